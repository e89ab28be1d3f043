"""Change a program's units, since solvers' tolerances are absolute."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.candidate import Candidate
from pyomo_ddro.program.program import Program, first_row
from pyomo_ddro.reductions.base import Reduction


@dataclass(eq=False)
class Scaling(Reduction[Program, Program]):
    """Divide the rows, the objective's first, and the columns by these scale factors.

    Rows and columns beyond the factors keep their units. The objective loses its `constant`.
    """

    rows: Array
    columns: Array
    #: By column, what the variables are measured from, if not from 0.
    origin: Array | None = None
    constant: float = 0.0

    def apply(self, problem: Program) -> Program:
        if self.origin is not None:
            problem = problem.shifted(self.origin)
        self.constant = float(first_row(problem.rows)[0])
        height, width = len(problem.lower), len(problem.columns)
        return problem.scaled(padded(self.rows, height), padded(self.columns, width))

    def objective(self, scaled: float) -> float:
        """A value of the scaled objective in the program's own terms."""
        return float(scaled * self.rows[0] + self.constant)

    def invert(self, candidate: Candidate) -> Candidate:
        point, multipliers, bound = candidate.point, candidate.multipliers, candidate.bound
        if multipliers is not None:
            multipliers = multipliers * self.rows[0] / padded(self.rows, len(multipliers))
        return replace(
            candidate,
            point=None if point is None else self._point(point),
            multipliers=multipliers,
            bound=None if bound is None else self.objective(bound),
            pool=[self._point(other) for other in candidate.pool],
        )

    def _point(self, scaled: Array) -> Array:
        point = scaled * padded(self.columns, len(scaled))
        return point if self.origin is None else point + self.origin


def padded(factors: Array, count: int) -> Array:
    """The scale factors, with 1 for each further row or column."""
    return np.append(factors, np.ones(count - len(factors)))
