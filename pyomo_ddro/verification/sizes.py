"""The sizes of a problem's variables and rows at a point, to which tolerances are relative.

They come from the problem and the point alone, and follow a change of units or of origin.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ddro.arrays import Array, Sparse, by_row, entry_rows
from pyomo_ddro.balls.stats import mean_and_std
from pyomo_ddro.program.offsets import sizes_from
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import scale
from pyomo_ddro.tolerances import ROUNDING

# Where all around a variable is smaller than this, it is a solver's 0 and shows no unit.
_NOISE = 1e-10
_HOPS = 2  # rows through which a size is passed on; further away it says little


def unit_sizes(typical: Array) -> Array:
    """What a variable that is about 0 is measured against: 1, or less if its model is small."""
    return np.where(typical < _NOISE, 1, np.minimum(typical, 1))


class Sizes:
    """The sizes of a problem's variables, rows and risks at one point.

    Integers and fixed whole numbers count as constants, so M(1 − z) adds nothing to a size.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self._state = problem, state
        program, point = problem.program, state.point
        self.jacobian = problem.jacobian(point)
        #: The Jacobian's absolute values, over the continuous variables.
        self.slopes = self.absolute(self.jacobian)
        #: For each risk, the standard deviation of its costs.
        self.spreads = np.array(
            [
                mean_and_std(costs, (risk.reference + worst.distribution) / 2)[1]
                for risk, costs, worst in zip(problem.risks, state.costs, state.worst, strict=True)
            ]
        )
        #: For each variable, its distance from 0 or from its offset. For a risk, its terms.
        self.variables = sizes_from(point, problem.offsets)
        computed = np.zeros(len(point))
        for family in problem.everything.used_families:
            computed[family.columns] = abs(point[family.columns])
        nonlinear = np.zeros(self.slopes.shape[0])
        if computed.any():
            nonlinear = abs(problem.everything.rows) @ computed
        #: For each risk, the rows of `problem.everything` that are its inputs.
        self.inputs: list[slice] = []
        self._input_sizes, self.variables[problem.risk_columns] = [], 0
        end, terms = len(program.lower), np.maximum(self.slopes @ self.variables, nonlinear)
        for risk, worst, spread in zip(problem.risks, state.worst, self.spreads, strict=True):
            self.inputs.append(slice(end, end := end + risk.inputs.shape[0]))
            self._input_sizes.append(np.nan_to_num(risk.input_sizes(worst.distribution, point)))
            self.variables[risk.column] = max(
                spread, self._input_sizes[-1] @ terms[self.inputs[-1]]
            )
        #: For each row of `problem.everything`, the sum of the sizes of its terms.
        self.terms = np.maximum(self.slopes @ self.variables, nonlinear)
        #: The same with the variables' whole values, to which rounding errors are relative.
        self.raw_terms = np.maximum(self.slopes @ abs(point), self.terms)
        if problem.offsets.any():  # whose rounding also reaches the rows through the risks
            of_risks = np.zeros(len(point))
            for risk, inputs, weights in self._risks():
                of_risks[risk.column] = weights @ self.raw_terms[inputs]
            self.raw_terms += self.slopes @ of_risks * (np.finfo(float).eps / ROUNDING)
        #: How far each of the program's rows lies outside its limits.
        self.excess = program.excess(state.rows)

    def absolute(self, jacobian: Sparse) -> Sparse:
        """A Jacobian's finite absolute values, without the columns that count as constants."""
        slopes = scale(jacobian, None, ~self._problem.program.is_folded)
        slopes.data = np.where(np.isfinite(slopes.data), abs(slopes.data), 0)
        slopes.eliminate_zeros()
        return slopes

    @cached_property
    def typical(self) -> Array:
        """For each variable, how large it would have to be to rival the other terms of its rows."""
        slopes, rows, typical = self.slopes, entry_rows(self.slopes), self.variables.copy()
        sizes = self.terms.copy()
        sizes[: len(self.excess)] = np.maximum(sizes[: len(self.excess)], self.excess)
        sizes[0] = max(sizes[0], abs(self._state.objective))
        for _ in range(_HOPS):
            for risk, inputs, weights in self._risks():
                is_listed = risk.matrix is None and risk.curved is None
                slope = 1 if is_listed else np.where(weights > 0, weights, np.inf)
                own = max(typical[risk.column], abs(self._state.point[risk.column]))
                sizes[inputs] = np.maximum(sizes[inputs], own / slope)
            with np.errstate(over="ignore"):
                np.maximum.at(typical, slopes.indices, sizes[rows] / slopes.data)
            sizes = np.maximum(sizes, self.least_terms(typical))
        return typical

    def least_terms(self, variables: Array) -> Array:
        """Each row's smallest term if the variables had these sizes. It is 0 if there is none."""
        return by_row(np.minimum, self.slopes, self.slopes.data * variables[self.slopes.indices], 0)

    def _risks(self) -> zip:
        return zip(self._problem.risks, self.inputs, self._input_sizes, strict=True)

    @cached_property
    def rows(self) -> Array:
        """What each constraint's violation is relative to: its terms, or a floor if they are 0."""
        count, jacobian = len(self.excess), self.jacobian
        floors = self.least_terms(unit_sizes(self.typical))[:count]
        if not floors[1:].all():  # a row of integers has a least step instead
            entries = np.where(abs(jacobian.data) > 0, abs(jacobian.data), np.inf)
            steps = np.minimum(by_row(np.minimum, jacobian, entries, 1)[:count], 1)
            floors = np.where(floors > 0, floors, steps)
        return np.maximum(self.terms[:count], floors)
