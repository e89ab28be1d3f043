"""Replace chance constraints by binary variables, or by their CVaR approximation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ddro.arrays import Sparse
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.worst_case_cvar import WorstCaseCVaR
from pyomo_ddro.program.candidate import Candidate
from pyomo_ddro.program.chance import LEVEL_SLACK, Chance
from pyomo_ddro.program.problem import Problem, SomeNames
from pyomo_ddro.program.program import Columns, selector, stack, widen
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.reductions.base import Reduction
from pyomo_ddro.reductions.owners import SHARED, scenario_of_columns
from pyomo_ddro.transformation.indicators import indicators


class Chances(Reduction[Problem, Problem]):
    """The problem with ordinary rows and risks in place of its chance constraints."""

    def accepts(self, problem: Problem) -> bool:
        return bool(problem.chances)

    def apply(self, problem: Problem) -> Problem:
        program = problem.program
        self._width = len(program.columns)
        names = SomeNames(problem.names, len(program.lower), self._width)
        plain = replace(problem, chances=(), names=names)
        reduced = plain
        for chance in problem.chances:
            if chance.approximation and 0 < chance.probability < 1:  # or it is exact anyway
                reduced = _with_cvar(reduced, chance)
            else:
                reduced = _with_indicators(reduced, chance)
        if not problem.risks:
            return reduced
        # The new columns tie all scenarios together, so the old ones' owners are found first.
        owners = scenario_of_columns(
            _extended(plain, Columns.free(0), *(c.rows for c in problem.chances))
        )
        extra = len(reduced.program.columns) - self._width
        return replace(reduced, owners=np.pad(owners, (0, extra), constant_values=SHARED))

    def invert(self, candidate: Candidate) -> Candidate:
        point = candidate.point
        return replace(candidate, point=None if point is None else point[: self._width])


def _with_indicators(problem: Problem, chance: Chance) -> Problem:
    found = indicators(chance, problem.program, problem.names.column_name)
    zeros, ones = np.zeros(found.count), np.ones(found.count)
    problem = _extended(problem, Columns(zeros, zeros, ones, ones > 0), found.rows)
    if found.failures is None or not found.count:
        return problem
    level = 1 - chance.probability + LEVEL_SLACK / 2
    return _with_limit(problem, chance, chance.ball, found.failures, level)


def _with_cvar(problem: Problem, chance: Chance) -> Problem:
    """The worst-case CVaR of each scenario's largest violation is at most 0."""
    violations, count = chance.rows, len(chance.reference)
    if violations.shape[0] > count:
        first = len(problem.program.columns)
        width = first + count
        covers = widen(violations, width) - selector(first + chance.owners, width)
        problem = _extended(problem, Columns.free(count), covers)
        violations = selector(np.arange(first, width), width)
    return _with_limit(
        problem, chance, WorstCaseCVaR(chance.ball, chance.probability), violations, 0
    )


def _with_limit(
    problem: Problem, chance: Chance, ball: Ball, costs: Sparse, limit: float
) -> Problem:
    """The problem with a limit on the worst-case mean of these costs."""
    column = len(problem.program.columns)
    row = selector([column], column + 1) - limit * selector([0], column + 1)
    problem = _extended(problem, Columns.free(1), row)
    risk = Risk(
        chance.name, chance.labels, 1, column, ball, chance.reference, widen(costs, column + 1)
    )
    return replace(problem, risks=[*problem.risks, risk])


def _extended(problem: Problem, columns: Columns, *rows: Sparse) -> Problem:
    """The problem with more columns, and with rows that are at most 0."""
    old = problem.program
    matrix = stack([old.rows, *rows], len(old.columns) + len(columns))
    count = matrix.shape[0] - len(old.lower)
    lower, upper = (
        np.append(old.lower, np.full(count, -np.inf)),
        np.append(old.upper, np.zeros(count)),
    )
    return problem.with_program(
        replace(old, rows=matrix, lower=lower, upper=upper, columns=old.columns + columns)
    )
