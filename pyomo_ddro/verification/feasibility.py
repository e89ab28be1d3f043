"""Whether a point meets a problem's constraints."""

from __future__ import annotations

import numpy as np

from pyomo_ddro.arrays import Array, Sparse, by_row, entry_rows
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.tolerances import ROUNDING
from pyomo_ddro.verification.sizes import Sizes

#: A row that misses by this part of its terms could not be met better.
EXACT = float(np.finfo(float).eps)
_HOPS = 3  # rows through which a shortfall is followed to the penalty that it would cause


def state_at(problem: Problem, point: Array) -> State | None:
    """The exact state at a point, once that is moved into its bounds and its integers rounded."""
    columns = problem.program.columns
    point = np.clip(point[: len(columns)], columns.lower, columns.upper)
    point[0] = 1
    return problem.at(np.where(columns.integer, np.round(point), point))


def rounding(state: State, sizes: Sizes) -> Array:
    """For each of the program's rows, the error that floating point can put into its value."""
    return ROUNDING * (sizes.raw_terms[: len(state.rows)] + abs(state.rows))


def violations(state: State, sizes: Sizes) -> Array:
    """How far each row is outside its limits, beyond rounding and relative to its size."""
    excess = (sizes.excess - rounding(state, sizes)).clip(0)
    return np.divide(excess, sizes.rows, out=excess, where=excess > 0) if excess.any() else excess


def dearest_prices(slopes: Sparse, costs: Array) -> Array:
    """For each row, the most that it could cost to repair a violation of one unit.

    A shortfall within the tolerance has no multiplier, and may yet be worth a large penalty. The
    arguments are the absolute values of the constraints' coefficients and of the variables' costs.
    """
    rows, costs = entry_rows(slopes), costs.copy()
    entries = np.where(slopes.data > 0, slopes.data, np.inf)
    for _ in range(_HOPS):
        prices = by_row(np.maximum, slopes, costs[slopes.indices] / entries, 0)
        np.maximum.at(costs, slopes.indices, prices[rows] * slopes.data)
    return prices
