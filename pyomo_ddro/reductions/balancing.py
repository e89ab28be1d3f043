"""Scale factors for the simplex method, from a linear program's data alone.

They are powers of two, so scaling rounds nothing.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ddro.arrays import Array, Indices, by_row, entry_rows, power_of_two, totals
from pyomo_ddro.program.program import Program, first_row
from pyomo_ddro.reductions.scaling import Scaling

#: A typical row's activity is scaled to this, so that a tolerance of 1e-7 is 1e-9 of it.
TYPICAL_QUANTITY = 128.0
# The smallest cost is scaled to the first, unless that takes the largest above the second, where
# its rounding errors would pass the tolerance.
_SMALLEST_COST, _LARGEST_COST = 16.0, 1e9
NOISE = 1e-13  # a number this far below the largest of its row sets no unit
_CANCELLED = 1e-3  # a limit that the given terms meet more nearly than this does so by chance
_PASSES = 6  # balancing converges linearly, and factors are rounded to powers of two anyway


def balanced(program: Program) -> Scaling:
    """Bring the continuous variables' coefficients near 1, by geometric means.

    That leaves one factor open for each connected component of the matrix. It is chosen so that
    the right-hand sides that force activity, such as demands, are of a typical size. Limits that
    need not bind, such as a big M, count only in a component that has no such demand.
    """
    matrix, columns = program.rows, program.columns
    height, width = matrix.shape
    row, column, sizes = entry_rows(matrix), matrix.indices, abs(matrix.data)
    is_scaled = ~columns.integer & (columns.lower < columns.upper)
    is_scaled[np.concatenate([[0], *(family.columns for family in program.families)])] = False
    largest = by_row(np.maximum, matrix, sizes * is_scaled[column], 0)
    kept = is_scaled[column] & (sizes > NOISE * largest[row]) & (row > 0)
    row_logs, column_logs = _balance(row[kept], column[kept], sizes[kept], height, width)
    links = np.ones(kept.sum()), (row[kept], height + column[kept])
    count, parts = connected_components(sparse.coo_array(links, (height + width,) * 2), False)

    # Rows and bounds alike, each less its value at the point nearest to 0.
    origin = np.clip(0, columns.lower, columns.upper)
    origin[0] = 1
    values = np.append(program.values(origin), np.zeros(width))
    lower = np.append(program.lower, columns.lower) - values
    upper = np.append(program.upper, columns.upper) - values
    for limits in (lower, upper):  # what is left of a large limit that is met there is no demand
        limits[abs(limits) <= NOISE * abs(values)] = 0
    logs = np.append(row_logs, column_logs)
    terms = np.append(abs(matrix) @ (abs(origin) * ~program.is_folded), np.zeros(width))
    steps = by_row(np.minimum, matrix, np.where(columns.integer[column], sizes, np.inf), np.inf)
    room = np.minimum(np.where(upper > 0, upper, np.inf), np.where(lower < 0, -lower, np.inf))
    demands, capacities = (
        np.where(size > 0, np.maximum(size, _CANCELLED * terms), 0)
        for size in (
            np.maximum(lower, -upper),
            np.minimum(room, np.append(steps, np.full(width, np.inf))),
        )
    )
    levels = _quantiles(parts, demands, logs, 0.5, count)
    levels = np.where(np.isnan(levels), _quantiles(parts, capacities, logs, 0, count), levels)
    factors = np.exp2(np.round(logs + np.nan_to_num(levels - np.log2(TYPICAL_QUANTITY))[parts]))

    rows, units = factors[:height], np.where(is_scaled, factors[height:], 1)
    has_no_unit = np.bincount(row[kept], minlength=height) == 0
    steps = np.where(np.isfinite(steps) & (steps > 0), np.minimum(steps, 1), 1)
    rows[has_no_unit] = power_of_two(steps)[has_no_unit]
    rows[0] = cost_unit(first_row(matrix)[1:] * units[1:])
    return Scaling(rows, units)


def cost_unit(costs: Array) -> float:
    """The scale factor for an objective with these coefficients."""
    sizes = abs(costs[abs(costs) > NOISE * abs(costs).max(initial=0)])
    if not len(sizes):
        return 1.0
    return float(power_of_two(max(sizes.min() / _SMALLEST_COST, sizes.max() / _LARGEST_COST)))


def _balance(
    row: Indices, column: Indices, sizes: Array, height: int, width: int
) -> tuple[Array, Array]:
    """The logarithms of factors that bring the entries' logarithms near 0."""
    logs = np.log2(sizes)
    in_row = np.maximum(np.bincount(row, minlength=height), 1)
    in_column = np.maximum(np.bincount(column, minlength=width), 1)
    column_logs = np.zeros(width)
    for _ in range(_PASSES):
        row_logs = totals(row, logs + column_logs[column], height) / in_row
        column_logs = totals(column, row_logs[row] - logs, width) / in_column
    return row_logs, column_logs


def _quantiles(parts: Indices, sizes: Array, logs: Array, level: float, count: int) -> Array:
    """For each part, a quantile of the logarithms of its scaled sizes; NaN if it has none."""
    is_size = (sizes > 0) & np.isfinite(sizes)
    parts, scaled = parts[is_size], np.log2(sizes[is_size]) - logs[is_size]
    counts, quantiles = np.bincount(parts, minlength=count), np.full(count, np.nan)
    places = np.cumsum(counts) - counts + (level * (counts - 1)).astype(np.intp)
    quantiles[counts > 0] = scaled[np.lexsort((scaled, parts))][places[counts > 0]]
    return quantiles
