"""Flaws in a model's data: NaNs, infinities, and limits that miss by a rounding error."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core.expr import identify_variables

from pyomo_ddro.arrays import Array, Mask, Sparse, entry_rows, totals
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.program import Program, relative_error
from pyomo_ddro.program.templates import TemplateKernel
from pyomo_ddro.program.translate import Translator
from pyomo_ddro.program.variables import FIXED_SLACK
from pyomo_ddro.tolerances import SAME


def rows_with_bad_data(matrices: Sequence[Sparse], program: Program) -> list[Mask]:
    """For each matrix, the rows with a NaN or an infinite number, also inside nonlinear terms."""
    is_bad = np.zeros(len(program.columns), dtype=bool)
    for family in program.families:
        inputs, count = family.inputs, len(family.columns)
        if isinstance(family.kernel, TemplateKernel) and not np.isfinite(inputs.data).all():
            slots = inputs @ np.ones(inputs.shape[1])
            has_nan = np.isnan(slots).reshape(count, -1).any(axis=1)
            has_infinity = np.isinf(slots).reshape(count, -1).any(axis=1)
            # Infinity is harmless where it only says "no limit", as in min(x, inf).
            is_harmless = np.isfinite(family.kernel.values(slots))
            is_bad[family.columns] = has_nan | (has_infinity & ~is_harmless)
    return [
        _row_sums(rows, ~np.isfinite(rows.data) | is_bad[rows.indices]) > 0 for rows in matrices
    ]


def forgive_rounding(program: Program, constraints: Sequence[Any]) -> dict[int, float]:
    """Move, in place, the limits of rows that the variables' ranges miss by a rounding error.

    Returns how far, by the id of each such constraint.
    """
    rows, lower, upper = program.rows, program.lower, program.upper
    least, most = program.columns.lower.copy(), program.columns.upper.copy()
    least[0] = most[0] = 1
    with np.errstate(all="ignore"):
        ends = rows.data * least[rows.indices], rows.data * most[rows.indices]
        lowest, highest = np.minimum(*ends), np.maximum(*ends)
        over, under = _row_sums(rows, lowest) - upper, lower - _row_sums(rows, highest)
        cross = lower - upper
        misses = np.flatnonzero((over > 0) | (under > 0) | (cross > 0)).tolist()

    forgiven = {}
    for row in misses:
        if row > len(constraints):
            break
        entries, constraint = slice(*rows.indptr[row : row + 2]), constraints[row - 1]
        if cross[row] > 0:
            miss, terms, moves = cross[row], np.zeros(entries.stop - entries.start), (-1, 0)
        elif over[row] > 0:
            miss, terms, moves = over[row], lowest[entries], (1, 1)
        else:
            miss, terms, moves = under[row], highest[entries], (-1, -1)
        # Integers are exact, so M(1 − z) counts only by what remains after cancellation.
        is_term = ~program.is_folded[rows.indices[entries]] & (terms != 0)
        constant = abs(lower[row] if cross[row] > 0 else terms[~is_term].sum())
        sizes, spans = abs(terms[is_term]), (highest - lowest)[entries][is_term]
        shares = relative_error(sizes / abs(rows.data[entries][is_term]))
        rounding = shares @ np.minimum(sizes, np.where(spans > 0, spans, np.inf))
        rounding += SAME * sizes.sum() + relative_error(constant) * constant
        rounding += np.finfo(float).eps * abs(terms).sum()
        if miss > rounding and miss > _play(constraint, constant + sizes.sum()):
            break  # the model is infeasible whatever the other rows do
        lower[row] += moves[0] * miss
        upper[row] += moves[1] * miss
        lower[row] = min(lower[row], upper[row])
        forgiven[id(constraint)] = float(miss)
    return forgiven


def _play(constraint: Any, size: float) -> float:
    """About how far a constraint with terms of this size moves, if its fixed values are off."""
    fixed = [
        x
        for x in identify_variables(constraint.expr)
        if x.fixed and not (x.is_integer() and x.value == round(x.value))
    ]
    if not fixed:
        return 0.0
    translator = Translator(frees_fixed=True)
    with suppress(InputError):  # it is algebra only while those values are fixed
        for terms in [translator.terms(side) for side in constraint.expr.args if side is not None]:
            size += sum(
                abs(terms.get(translator.column(x), 0)) * max(1, abs(x.value)) for x in fixed
            )
    return float(relative_error(max(abs(x.value) for x in fixed), FIXED_SLACK) * size)


def _row_sums(matrix: Sparse, entries: Any) -> Array:
    return totals(entry_rows(matrix), entries, matrix.shape[0])
