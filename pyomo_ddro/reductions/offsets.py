"""Measure variables from their offsets, so that a solver does not see timestamps."""

from __future__ import annotations

from dataclasses import replace

from pyomo_ddro.program.candidate import Candidate
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.reductions.base import Reduction


class Offsets(Reduction[Problem, Problem]):
    """Shift each variable that has an offset. Rows and objective keep their values."""

    def accepts(self, problem: Problem) -> bool:
        return problem.recourse is None and bool(problem.offsets.any())

    def apply(self, problem: Problem) -> Problem:
        self.origin = problem.offsets
        return problem.shifted

    def invert(self, candidate: Candidate) -> Candidate:
        if candidate.point is None:
            return candidate
        return replace(candidate, point=candidate.point[: len(self.origin)] + self.origin)
