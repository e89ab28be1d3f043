"""Find the variables that, like timestamps, vary only in the last digits of a large number."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ddro.arrays import Array, Mask, Sparse, accurate_sums, entry_rows, totals
from pyomo_ddro.program.bounds import implied_bounds
from pyomo_ddro.program.program import Program, constants, stack
from pyomo_ddro.tolerances import OFFSET, SAME

# A variable whose rows all bind within this share of one value has that value as its offset.
_CLUSTER = 1e-3
_LINKS = 5  # differences through which an offset is passed on


@np.errstate(all="ignore")  # bounds may be infinite
def offsets(program: Program, costs: Sequence[Sparse] = ()) -> Array:
    """For each variable, the value that it is best measured from, which for most is 0.

    It is nonzero if the variable must lie far from 0, or a nonlinear term says so. In a linear
    program it is also nonzero, whatever the units, if its constraints all bind near one point, or
    if its term there cancels the constants of the objective or of the `costs`.
    """
    columns, is_linear = program.columns, not program.used_families
    is_large = _has_large_limits(program)
    if not (is_linear or is_large):
        return _with_centres(program, np.zeros(len(columns)))
    # Following chains of rows costs several times as much, and seldom finds a small offset.
    lower, upper = implied_bounds(program) if is_large else implied_bounds(program, rounds=1)
    nearest = np.clip(np.clip(0, lower, upper), columns.lower, columns.upper)
    nearest[~np.isfinite(nearest)] = 0
    for family in program.families:
        nearest[family.columns] = 0
    origin = np.where(abs(nearest) > OFFSET, nearest.round(), 0)
    if is_linear:
        trial = _trial_origin(program, nearest)
        if trial.any():
            all_costs = stack([program.rows[[0]], *costs], len(columns))
            is_offset = _is_clustered(program, trial) | _cancels(all_costs, trial)
            origin = np.where(is_offset, trial, origin)
    return _with_centres(program, origin)


def sizes_from(values: Array, origin: Array) -> Array:
    """The variables' distances from their offsets, or from 0 if that is nearer."""
    return np.minimum(abs(values), abs(values - origin)) if origin.any() else abs(values)


def _has_large_limits(program: Program) -> bool:
    columns, constant = program.columns, constants(program.rows)
    limits = program.lower - constant, program.upper - constant, columns.lower, columns.upper
    numbers = np.concatenate(limits)
    return bool((np.isfinite(numbers) & (abs(numbers) > OFFSET)).any())


def _with_centres(program: Program, origin: Array) -> Array:
    """Add the offsets that nonlinear terms show, as (t − T)² shows that t lies near a large T.

    All the arguments in which a variable stands alone must vanish near one point. From there the
    offset passes through differences such as end − start, in arguments and in linear constraints.
    """
    families, columns = program.used_families, program.columns
    if not any((abs(constants(family.inputs)) > OFFSET).any() for family in families):
        return origin
    limits = np.where(np.isfinite(program.upper), program.upper, program.lower)
    linear = np.flatnonzero(np.isfinite(limits) & program.is_linear_row)
    inputs = stack([program.rows[linear], *(family.inputs for family in families)], len(origin))
    row, column, origin = entry_rows(inputs), inputs.indices, origin.copy()
    is_centred = np.zeros(len(origin), dtype=bool)
    for _ in range(_LINKS):
        is_open = (origin[column] == 0) & (column > 0) & (inputs.data != 0)
        counts = (row >= len(linear)) | (totals(row, is_centred[column])[row] > 0)
        entries = np.flatnonzero(counts & is_open & (totals(row, is_open)[row] == 1))
        values = inputs @ origin + constants(inputs)
        values[: len(linear)] -= limits[linear]
        zeros = -values[row[entries]] / inputs.data[entries]
        least, most = np.full(len(origin), np.inf), np.full(len(origin), -np.inf)
        np.minimum.at(least, column[entries], zeros)
        np.maximum.at(most, column[entries], zeros)
        least[~np.isfinite(least)] = 0
        apart = np.maximum(most, columns.lower) - np.minimum(least, columns.upper)
        is_new = (abs(least) > OFFSET) & (apart < _CLUSTER * abs(least)) & ~columns.integer
        if not is_new.any():
            break
        origin[is_new], is_centred[is_new] = least[is_new].round(), True
    return origin


def _trial_origin(program: Program, nearest: Array) -> Array:
    """Each continuous variable at its bound nearest 0, or failing that, where a row first binds."""
    matrix, columns = program.rows, program.columns
    # Of two near bounds the lower is taken: a switch pins a variable there, which must stay exact.
    is_lower = abs(columns.lower) <= 2 * abs(columns.upper)
    bound = np.where(is_lower, columns.lower, columns.upper)
    is_implied = (nearest != 0) & ~(abs(bound - nearest) < abs(nearest) / 2)
    is_loose = (is_implied | ~np.isfinite(bound)) & ~columns.integer
    trial = np.where(is_loose, nearest, bound)
    if is_loose.any():
        entries = np.flatnonzero(is_loose[matrix.indices] & (matrix.data != 0))
        steps = _slacks(program, trial)[entry_rows(matrix)[entries]] / matrix.data[entries]
        least = np.full(len(trial), np.inf)
        np.minimum.at(least, matrix.indices[entries], abs(steps))
        is_least = np.isfinite(steps) & (abs(steps) == least[matrix.indices[entries]])
        trial[matrix.indices[entries[is_least]]] += steps[is_least]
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
    """Which variables' rows mostly bind near `trial`. A row that binds at it shows no scale."""
    matrix, columns = program.rows, program.columns
    row, column = entry_rows(matrix), matrix.indices
    terms, slacks = abs(matrix.data * trial[column]), abs(_slacks(program, trial))[row]
    is_limited = np.isfinite(slacks)
    counts = is_limited & (terms > 0) & (slacks > SAME * totals(row, terms)[row])
    near, far = _votes(matrix, counts, slacks < _CLUSTER * terms)
    widths = columns.upper - columns.lower
    near += (widths > 0) & (widths < _CLUSTER * abs(trial))
    is_clustered = (near > 0) & (near >= far)
    # A variable with no scale of its own follows those that it shares a row with.
    partners = totals(row, is_limited & is_clustered[column])
    return is_clustered | ((far == 0) & (totals(column, partners[row], len(trial)) > 0))


def _cancels(costs: Sparse, trial: Array) -> Mask:
    """Which variables' terms at `trial` are far larger than most of the costs that hold them."""
    row, terms = entry_rows(costs), costs.data * np.where(costs.indices, trial[costs.indices], 1)
    values = abs(accurate_sums(costs, terms)[0])[row]
    near, far = _votes(costs, constants(costs)[row] != 0, values < _CLUSTER * abs(terms))
    return near > far


def _votes(matrix: Sparse, counts: Mask, is_near: Mask) -> tuple[Array, Array]:
    """For each column, how many of its entries that count are near, and how many are not."""
    column, width = matrix.indices, matrix.shape[1]
    near = totals(column, counts & is_near, width)
    return near, totals(column, counts, width) - near
