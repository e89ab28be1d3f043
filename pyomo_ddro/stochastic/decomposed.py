"""Solve a two-stage linear program a scenario at a time. No extensive form is built."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.stats import mean_and_std
from pyomo_ddro.component.report import Report
from pyomo_ddro.errors import SolveError
from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.program.two_stage import TwoStage
from pyomo_ddro.solving import decomposition
from pyomo_ddro.solving.check import Verdict, allowed_error
from pyomo_ddro.solving.settings import Settings, TimeLimit
from pyomo_ddro.stochastic.measures import NAME, fitted
from pyomo_ddro.stochastic.result import ProgramResult, decisions_by_name


def is_allowed(settings: Settings) -> bool:
    """Whether the caller left the choice of the route to us."""
    return settings.is_free and not (settings.form or settings.options or settings.best_mean)


def solve_decomposed(
    scenarios: ScenarioTree, method: decomposition.Decomposition, ball: Ball, settings: Settings
) -> ProgramResult | None:
    """None if the extensive form must tell, as it must for an infeasible program."""
    ball, sense = fitted(ball, scenarios.labels, scenarios.probabilities), scenarios.sense
    settings.watch.restart(sense)
    solution = method.solve(ball, settings)
    is_late = solution.status == "limit"
    if solution.status == "undecided":
        return None
    if solution.x is None or solution.costs is None:
        raise SolveError(str(TimeLimit()))

    costs, reference = solution.costs, scenarios.probabilities
    worst = ball.solve_inner(costs, reference)
    verdict = Verdict(
        violation=solution.violation,
        solver_gap=max(worst.value - solution.bound, 0),
        model_gap=0.0,
        allowed=allowed_error(worst.value, mean_and_std(costs, reference)[1], settings.gap),
    )
    if not (verdict.is_optimal or is_late):
        return None
    if not (verdict.is_optimal or (verdict.is_feasible and settings.accept_feasible)):
        offer = " There is a feasible one, which accept_feasible=True would return."
        raise SolveError(f"{TimeLimit()}{offer * verdict.is_feasible}")

    is_saddle = verdict.is_optimal and not method.program.first.integer.any()
    saddle = solution.distribution if is_saddle and not settings.gap else None
    bound = min(solution.bound, worst.value)
    return ProgramResult(
        objective=sense * worst.value + 0,
        reports={
            NAME: Report(NAME, scenarios.labels, ball, sense, costs, reference, worst, saddle)
        },
        solver=decomposition.NAME,
        bound=sense * float(bound) + 0 if np.isfinite(bound) else None,
        status="optimal" if verdict.is_optimal else "feasible",
        _is_certified=settings.certify,
        decisions=decisions_by_name(scenarios, solution.x),
        _scenarios=scenarios,
        _values=partial(_values, scenarios, method.program, solution.x),
    )


def _values(
    scenarios: ScenarioTree, program: TwoStage, x: Array, number: int, member: int
) -> Array:
    """One scenario's recourse is solved for when it is asked for."""
    shape, family = (
        scenarios.sets[number],
        program.families[number].take(slice(member, member + 1)),
    )
    alone = TwoStage(program.first, [replace(family, scenarios=np.arange(1))], np.ones(1))
    values = np.ones(len(shape.stages))
    with decomposition.Decomposition(alone) as method:
        values[shape.first_stage], values[shape.own] = x, method.recourse(x, 0)
    return values
