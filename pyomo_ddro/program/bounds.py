"""The bounds on variables that a program's linear rows imply."""

from __future__ import annotations

import numpy as np

from pyomo_ddro.arrays import Array, Indices, Sparse, entry_rows, totals
from pyomo_ddro.program.program import Program
from pyomo_ddro.tolerances import OFFSET, ROUNDING

_ROUNDS = 30  # each follows a chain of rows one link further


def implied_bounds(program: Program, rounds: int = _ROUNDS) -> tuple[Array, Array]:
    """Tighten the columns' bounds by interval arithmetic on each row, again and again.

    It stops once a round gives no variable a first bound or an offset. Bounds may cross if the
    program is infeasible.
    """
    rows, columns = program.rows, program.columns
    lower, upper = columns.lower.copy(), columns.upper.copy()
    is_variable = (rows.indices > 0) & (rows.data != 0)
    for family in program.families:
        lower[family.columns], upper[family.columns] = -np.inf, np.inf
    lower[0] = upper[0] = 1
    row, known = entry_rows(rows), -1
    for _ in range(rounds):
        for sign, limits in ((1, program.upper), (-1, program.lower)):
            data = sign * rows.data
            room = sign * limits[row] - _least_of_the_others(rows, row, data, lower, upper)
            with np.errstate(all="ignore"):
                ends = room / data
            rises, falls = is_variable & (data > 0), is_variable & (data < 0)
            np.minimum.at(upper, rows.indices[rises], ends[rises])
            np.maximum.at(lower, rows.indices[falls], ends[falls])
        before = known
        known = np.isfinite([lower, upper]).sum() + ((lower > OFFSET) | (upper < -OFFSET)).sum()
        if known == before:
            break
    return lower, upper


def _least_of_the_others(
    rows: Sparse, row: Indices, data: Array, lower: Array, upper: Array
) -> Array:
    """For each entry, a lower bound on the sum of the other terms of its row."""
    least = data * np.where(data > 0, lower[rows.indices], np.where(data, upper[rows.indices], 0))
    is_open, count = ~np.isfinite(least), rows.shape[0]
    least[is_open] = 0
    sums = totals(row, least - ROUNDING * abs(least), count)
    return np.where(totals(row, is_open * 1.0, count)[row] > is_open, -np.inf, sums[row] - least)
