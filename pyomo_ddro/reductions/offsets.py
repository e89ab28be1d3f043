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
        risks = [risk.shifted(self.origin) for risk in problem.risks]
        return replace(problem, program=problem.program.shifted(self.origin), risks=risks)

    def invert(self, candidate: Candidate) -> Candidate:
        if candidate.point is None:
            return candidate
        return replace(candidate, point=candidate.point[: len(self.origin)] + self.origin)
