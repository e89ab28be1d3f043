"""Whether a point meets a problem's constraints."""

from __future__ import annotations

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.tolerances import ROUNDING
from pyomo_ddro.verification.sizes import Sizes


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
