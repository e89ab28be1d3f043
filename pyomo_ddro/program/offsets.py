"""Find the variables that, like timestamps, differ from a large number only in their last digits."""

from __future__ import annotations

import numpy as np

from pyomo_ddro.arrays import Array, Mask, accurate_sums, entry_rows, totals
from pyomo_ddro.program.bounds import implied_bounds
from pyomo_ddro.program.program import Program, constants
from pyomo_ddro.tolerances import OFFSET, ROUNDING

# A variable whose rows all bind within this share of one value has that value as its offset.
_CLUSTER = 1e-3


def offsets(program: Program) -> Array:
    """For each variable, the value that it is best measured from, which for most is 0.

    That is another value if the variable must lie far from 0, or if its constraints all bind near
    one point. The second test does not depend on the units, and needs a linear program.
    """
    columns, is_linear = program.columns, not program.used_families
    if not (is_linear or _has_large_limits(program)):
        return np.zeros(len(columns))
    nearest = np.clip(np.clip(0, *implied_bounds(program)), columns.lower, columns.upper)
    nearest[~np.isfinite(nearest)] = 0
    for family in program.families:
        nearest[family.columns] = 0
    origin = np.where(abs(nearest) > OFFSET, nearest.round(), 0)
    if is_linear:
        trial = _trial_origin(program, nearest)
        origin = np.where((origin == 0) & _is_clustered(program, trial), trial, origin)
    return origin


def sizes_from(values: Array, origin: Array) -> Array:
    """The variables' distances from their offsets, or from 0 if that is nearer."""
    return np.minimum(abs(values), abs(values - origin)) if origin.any() else abs(values)


def _has_large_limits(program: Program) -> bool:
    columns, constant = program.columns, constants(program.rows)
    limits = program.lower - constant, program.upper - constant, columns.lower, columns.upper
    numbers = np.concatenate(limits)
    return bool((np.isfinite(numbers) & (abs(numbers) > OFFSET)).any())


def _trial_origin(program: Program, nearest: Array) -> Array:
    """Each continuous variable at its bound nearest 0. A free one goes to where a row first binds."""
    matrix, columns = program.rows, program.columns
    bound = np.where(abs(columns.lower) <= abs(columns.upper), columns.lower, columns.upper)
    is_free = ~np.isfinite(bound) & (nearest == 0)
    trial = np.where(nearest != 0, nearest, np.where(is_free, 0, bound))
    if is_free.any():
        entries = np.flatnonzero(is_free[matrix.indices] & (matrix.data != 0))
        steps = _slacks(program, trial)[entry_rows(matrix)[entries]] / matrix.data[entries]
        least = np.full(len(trial), np.inf)
        np.minimum.at(least, matrix.indices[entries], abs(steps))
        is_least = np.isfinite(steps) & (abs(steps) == least[matrix.indices[entries]])
        trial[matrix.indices[entries[is_least]]] = steps[is_least]
    return np.where(columns.integer | (np.arange(len(trial)) == 0), 0, trial)


def _slacks(program: Program, origin: Array) -> Array:
    """Each row's limit less its value at `origin`, with the integers set to tighten the row."""
    matrix, columns = program.rows, program.columns
    is_capped, column = np.isfinite(program.upper), matrix.indices
    is_raised = (matrix.data > 0) == is_capped[entry_rows(matrix)]
    ends = np.where(is_raised, columns.upper[column], columns.lower[column])
    values = np.where(columns.integer[column] & np.isfinite(ends), ends, origin[column])
    high, low = accurate_sums(matrix, matrix.data * np.where(column, values, 1))
    return (np.where(is_capped, program.upper, program.lower) - high) - low


def _is_clustered(program: Program, trial: Array) -> Mask:
    """Which variables' rows mostly bind near `trial`, but not at it, which shows no scale."""
    matrix, width = program.rows, len(trial)
    if not trial.any():
        return np.zeros(width, dtype=bool)
    row, column = entry_rows(matrix), matrix.indices
    terms = abs(matrix.data * trial[column])
    slacks, noise = abs(_slacks(program, trial))[row], ROUNDING * totals(row, terms)[row]
    is_apart = np.isfinite(slacks) & (slacks > noise) & (terms > 0)
    near, far = (
        totals(column, 1.0 * (is_apart & is_so), width)
        for is_so in (slacks < _CLUSTER * terms, slacks >= _CLUSTER * terms)
    )
    columns = program.columns
    widths = columns.upper - columns.lower
    near += (widths > 0) & (widths < _CLUSTER * abs(trial))
    is_clustered = (near > 0) & (near >= far)
    # A variable with no scale of its own follows those that it shares a row with.
    has_partner = totals(row, 1.0 * is_clustered[column], matrix.shape[0]) * np.isfinite(
        np.minimum(abs(program.lower), abs(program.upper))
    )
    return is_clustered | ((far == 0) & (totals(column, has_partner[row], width) > 0))
