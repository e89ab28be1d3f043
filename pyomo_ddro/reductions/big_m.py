"""Shrink big Ms and large penalties, and fold fixed integers into the constants."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ddro.arrays import Array, Mask, accurate_sums, by_row, entry_rows, totals
from pyomo_ddro.program.program import Program, scale, shift, with_constants

_MARGIN = 2.0  # an M is left this many times too large, which covers the errors in the ranges


def folded(program: Program) -> Program:
    """The program with its fixed whole numbers moved into the rows' constants, exactly."""
    columns = program.columns
    is_fixed = program.is_folded & (columns.lower == columns.upper)
    is_fixed[0] = False
    if not is_fixed.any():
        return program
    rows, lost = shift(program.rows, np.where(is_fixed, columns.lower, 0))
    rows = scale(rows, None, ~is_fixed)
    rows.eliminate_zeros()
    program = replace(program, rows=rows, lower=program.lower - lost, upper=program.upper - lost)
    start = np.where(is_fixed, columns.lower, columns.start)
    return program.with_columns(start=start, integer=columns.integer & ~is_fixed)


def capped(program: Program, most: Array, units: Array) -> Program | None:
    """A relaxation in which no penalty exceeds its row's `most`, per unit of its variable.

    A penalty is a continuous term that is 0 at its variable's bound, and otherwise tightens the
    row. An equation that holds one is kept only on that side. Returns None if there is none to cap.
    """
    matrix, columns = program.rows, program.columns
    row, column = entry_rows(matrix), matrix.indices
    sides = np.where(columns.lower == 0, 1, np.where(columns.upper == 0, -1, 0))[column]
    sides = sides * np.sign(matrix.data)
    limits = most[row] / units[column]
    is_large = (abs(matrix.data) > limits) & (row > 0) & ~program.is_folded[column]
    rises, falls = (totals(row, is_large & (sides == side), len(most)) > 0 for side in (1, -1))
    rises, falls = rises & np.isfinite(program.upper), falls & np.isfinite(program.lower)
    falls &= ~rises
    is_capped = is_large & np.where(sides > 0, rises[row], falls[row] & (sides < 0))
    if not is_capped.any():
        return None
    matrix = matrix.copy()
    matrix.data = np.where(is_capped, np.sign(matrix.data) * limits, matrix.data)
    lower, upper = np.where(rises, -np.inf, program.lower), np.where(falls, np.inf, program.upper)
    return replace(program, rows=matrix, lower=lower, upper=upper)


def tightened(program: Program, rows: Mask, lower: Array, upper: Array, least: Array) -> Program:
    """Tighten the integers' coefficients in these one-sided rows (Savelsbergh, 1994).

    If the row can be broken by at most some amount while the variables keep within `lower` and
    `upper`, then no step of an integer needs to loosen it by more. No M falls below its row's
    `least`. The integer points within those ranges stay the same.
    """
    matrix, columns = program.rows, program.columns
    row, column = entry_rows(matrix), matrix.indices
    signs = np.where(np.isfinite(program.upper), 1.0, -1.0)
    data, limits = signs[row] * matrix.data, np.where(signs > 0, program.upper, -program.lower)
    # Each integer is put at the end of its own bounds at which it tightens the row.
    is_integer = columns.integer[column]
    lower, upper = np.where(columns.integer, (columns.lower, columns.upper), (lower, upper))
    ends = np.where(data > 0, upper[column], lower[column])
    is_open = ~np.isfinite(ends) & (data != 0)
    ends[~np.isfinite(ends)] = 0
    is_exact = is_integer | (column == 0)
    high, low = accurate_sums(matrix, data * ends * is_exact)
    others = totals(row, data * ends * ~is_exact, len(limits))
    most = np.maximum(_MARGIN * ((high - limits) + low + others), least)
    most[~rows | (by_row(np.add, matrix, is_open * 1.0, 0) > 0)] = np.inf
    clipped = np.where(is_integer, np.clip(data, -most[row], most[row]), data)
    is_changed = totals(row, (clipped != data) * 1.0, len(limits)) > 0
    if not is_changed.any():
        return program
    # At those ends the row keeps its value, which its new limit is measured from.
    new_limits = (limits - high) - low + totals(row, clipped * ends * is_integer, len(limits))
    matrix = matrix.copy()
    matrix.data = signs[row] * clipped
    old_constants = totals(row, matrix.data * (column == 0), len(limits))
    return replace(
        program,
        rows=with_constants(matrix, np.where(is_changed, 0, old_constants)),
        lower=np.where(is_changed & (signs < 0), -new_limits, program.lower),
        upper=np.where(is_changed & (signs > 0), new_limits, program.upper),
    )
