"""Run algorithms until the verifier has proved something."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pyomo_ddro.arrays import unit_vector
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.reductions.offsets import Offsets
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.runtime.deadline import TimeLimit
from pyomo_ddro.verification.verifier import Verdict, verify

#: An algorithm yields candidates, and is sent the verdict on each.
Candidates: TypeAlias = Generator[Candidate, Verdict, Any]
Algorithm: TypeAlias = Callable[[Problem, State, Context], Candidates]
Strategy: TypeAlias = Callable[[Problem, State, Context], Iterator[Verdict]]

# Optimal candidates that gain nothing, after which a constant in the objective has to be borne.
_SHARPENINGS = 3


def verdicts(
    algorithms: Iterable[Algorithm], problem: Problem, start: State, context: Context
) -> Iterator[Verdict]:
    """The verdicts on the candidates of one algorithm after another."""
    for algorithm in algorithms:
        with closing(algorithm(problem, start, context)) as candidates, suppress(StopIteration):
            candidate = next(candidates)
            while True:
                yield (verdict := verify(problem, candidate, context.options.gap))
                if candidate.status is Status.TIME_LIMIT:
                    raise TimeLimit
                candidate = candidates.send(verdict)


def search(strategy: Strategy, problem: Problem, start: State, context: Context) -> Verdict:
    """The first verdict that settles the problem, or else the best that there was."""
    if not (offsets := Offsets()).accepts(problem):
        return _first_proof(strategy, problem, start, context)
    shifted = offsets.apply(problem)
    shifted_start = shifted.at(start.point - offsets.origin) or start
    verdict = _first_proof(strategy, shifted, shifted_start, context)
    return verify(problem, offsets.invert(verdict.candidate), context.options.gap)


def _first_proof(strategy: Strategy, problem: Problem, start: State, context: Context) -> Verdict:
    """Run the strategy until a verdict is conclusive, or else return the incumbent."""
    if (verdict := _without_a_choice(problem, start)) is not None:
        return verdict
    incumbent = _Incumbent(problem, context)
    try:
        for verdict in strategy(problem, start, context):
            is_refuted = verdict.status is Status.INFEASIBLE and incumbent.best.is_feasible
            if verdict.status in (Status.INFEASIBLE, Status.UNBOUNDED) and not is_refuted:
                return verdict
            incumbent.update(verdict)
            if incumbent.best.is_sharp or incumbent.idle >= _SHARPENINGS:
                break
        else:
            context.deadline.check()
    except TimeLimit:
        if not incumbent.best.is_optimal:
            # Where the recourse is left out, a start has no scenario costs.
            if context.options.accept_feasible and problem.recourse is None:
                unchanged = Candidate(Status.FEASIBLE, "", "none", start.point)
                incumbent.update(verify(problem, unchanged))
            return incumbent.best.as_late()
    return incumbent.best


def _without_a_choice(problem: Problem, start: State) -> Verdict | None:
    """The verdict on the only point, if every variable is fixed."""
    program = problem.program
    variables = np.setdiff1d(problem.everything.variables, problem.risk_columns)
    if problem.sos or (program.columns.lower < program.columns.upper)[variables].any():
        return None
    objective = unit_vector(len(start.rows))
    only = Candidate(Status.OPTIMAL, "there is nothing to choose", "none", start.point, objective)
    verdict = verify(problem, replace(only, bound=start.objective, is_global=True))
    if verdict.is_feasible:
        return verdict
    ray = program.farkas_ray(verdict.worst_row, start.rows[verdict.worst_row])
    return verify(problem, replace(only, status=Status.INFEASIBLE, multipliers=ray))


class _Incumbent:
    """The best point and the best bound so far, which may come from different candidates."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self._context, self._bounds = context, list[float]()
        self.best = Verdict(problem, Candidate(Status.FAILED, "no algorithm applies"))
        #: How many optimal candidates in a row have failed to halve the error.
        self.idle = -1

    def update(self, verdict: Verdict) -> None:
        best = self.best
        if verdict.is_optimal:
            self.idle = self.idle + 1 if best.is_optimal and 2 * verdict.error > best.error else 0
        if verdict.candidate.is_global and (bound := verdict.candidate.bound) is not None:
            self._bounds.append(bound)
        self.best = best = min(verdict, best, key=_merit)
        if not best.is_feasible:
            return
        # A bound above a feasible objective is refuted.
        limit = best.objective + best.accuracy.allowed
        bound = max((bound for bound in self._bounds if bound <= limit), default=-np.inf)
        if not best.is_optimal and bound > (-np.inf if best.bound is None else best.bound):
            joined = replace(best.candidate, bound=bound, is_global=True, distributions={})
            self.best = verify(best.problem, joined, self._context.options.gap)
        self._context.progress.show(best.objective, self.best.global_bound)


def _merit(verdict: Verdict) -> tuple[Any, ...]:
    """Return a sort key that is lower for the better answer, or the more telling failure."""
    if verdict.is_optimal:
        # A constraint that is broken within its tolerance must not make a point look better.
        owed = 2 * verdict.gap.complementarity + verdict.repair
        return 0, not verdict.is_sharp, verdict.objective + owed
    if verdict.is_feasible:
        return 1, verdict.objective
    return 2 + (verdict.candidate.solver == ""), verdict.error
