"""The objective and the risk constraints, as functions of x and the scenarios' costs Q(x)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import scale


class Functions:
    """The rows of a first-stage problem that depend on Q, signed so that high is bad.

    The first is minimised, and the others must be at most 0. All rise with each scenario's cost,
    so lower estimates of those costs give lower estimates of the functions.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.recourse is not None
        self.problem, program = problem, problem.program
        self._x, self._costs = problem.recourse.first_stage, problem.recourse.costs
        is_later = np.ones(len(program.columns))
        is_later[0] = is_later[self._x] = 0
        self.rows = np.union1d([0], np.flatnonzero(abs(program.rows) @ is_later))
        self.signs = np.where(np.isfinite(program.lower[self.rows]), -1.0, 1.0)
        limits = np.where(self.signs > 0, program.upper[self.rows], program.lower[self.rows])
        self._limits = np.append(0, limits[1:])
        self._matrix = scale(program.rows[self.rows], self.signs, None)
        self._transposed, self._sizes = self._matrix.T, abs(self._matrix)
        signs = [risk.sign for risk in problem.risks]
        #: For each function, the weight of each risk's worst case.
        self.weights = self._matrix[:, problem.risk_columns].toarray() * signs
        self._inputs = [(risk.sign * risk.inputs).T for risk in problem.risks]

    def at(self, x: Array, costs: Array) -> State:
        """The problem's state, if these were the scenarios' costs."""
        point = np.ones(len(self.problem.program.columns))
        point[self._x], point[self._costs] = x, costs
        state = self.problem.at(point)
        assert state is not None
        return state

    def values(self, state: State) -> Array:
        """Return the functions' values at a state."""
        return np.asarray(self.signs * (state.rows[self.rows] - self._limits))

    def gradient(self, weights: Array, distributions: Sequence[Array]) -> tuple[Array, Array]:
        """The derivatives of a weighted sum of the functions: by x directly, and by Q."""
        gradient = self._transposed @ weights
        for weight, inputs, q in zip(
            weights @ self.weights, self._inputs, distributions, strict=True
        ):
            gradient += inputs @ (weight * q)
        return gradient[self._x], gradient[self._costs]

    def magnitudes(self, state: State) -> Array:
        """For each function, the sum of the sizes of its terms."""
        sizes = abs(state.point)
        for risk, costs, worst in zip(self.problem.risks, state.costs, state.worst, strict=True):
            sizes[risk.column] = worst.distribution @ abs(costs)
        return np.asarray(self._sizes @ sizes + abs(self._limits))
