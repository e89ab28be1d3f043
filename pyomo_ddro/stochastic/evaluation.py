"""Judge first-stage decisions: fix them, and give each scenario its best recourse."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices, row_max
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.l2 import L2Ball
from pyomo_ddro.component.report import Report
from pyomo_ddro.errors import InfeasibleError, InputError, UnboundedError
from pyomo_ddro.program.program import complete
from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.program.two_stage import TwoStage
from pyomo_ddro.reductions.extensive import Extensive
from pyomo_ddro.solving.answer import answer
from pyomo_ddro.solving.check import violations
from pyomo_ddro.solving.decomposition import Decomposition
from pyomo_ddro.solving.problem import Problem
from pyomo_ddro.solving.settings import Settings
from pyomo_ddro.stochastic.decomposed import is_allowed
from pyomo_ddro.stochastic.measures import NAME, Measured, fitted, require_ball
from pyomo_ddro.stochastic.recourse import first_stage_limits, two_stage
from pyomo_ddro.stochastic.whole import solve_whole
from pyomo_ddro.tolerances import PROMISE

_NAMED = 5  # scenarios or variables that an error lists
# Decisions may come from another solver, and this is the loosest of their usual tolerances.
_SLACK = PROMISE


def evaluate(
    scenarios: ScenarioTree, decisions: Any, ball: Ball, nested: bool, settings: Settings
) -> Report:
    require_ball(ball)
    x = _checked(scenarios, decisions)
    if scenarios.stage_count > 2:
        measured, problem = _fixed(scenarios, x, ball, nested)
        try:
            report = solve_whole(measured, problem, ball, settings)[0].report
        except InfeasibleError as error:
            raise _without_recourse(scenarios, _infeasible(scenarios, x, settings)) from error
        report.is_saddle_point = False  # that would speak of the first stage too
        return report
    ball = fitted(ball, scenarios.labels, scenarios.probabilities)
    costs, reference = whole_costs(scenarios, x, settings), scenarios.probabilities
    worst = ball.solve_inner(costs, reference)
    return Report(NAME, scenarios.labels, ball, scenarios.sense, costs, reference, worst)


def whole_costs(scenarios: ScenarioTree, x: Array, settings: Settings) -> Array:
    has_recourse = any(not shape.is_computed[shape.own].all() for shape in scenarios.sets)
    program = two_stage(scenarios) if has_recourse and is_allowed(settings) else None
    if program is not None and len(x):
        return _linear_costs(scenarios, program, x, settings)
    measured, problem = _fixed(scenarios, x, L2Ball(0), nested=False)
    try:
        state = answer(measured.subtrees(1, problem), settings).state
    except InfeasibleError as error:
        raise _without_recourse(scenarios, _infeasible(scenarios, x, settings)) from error
    assert state is not None
    return measured.costs(state.point)


def _linear_costs(
    scenarios: ScenarioTree, program: TwoStage, x: Array, settings: Settings
) -> Array:
    _fixed(scenarios.take(np.arange(1)), x, L2Ball(0), nested=False)  # checks the first stage
    with Decomposition(program, settings.workers, settings.executor) as method:
        found = method.evaluate(x)
    if len(found.infeasible):
        raise _without_recourse(scenarios, found.infeasible, len(found.infeasible))
    for scenario in np.flatnonzero(np.isinf(found.costs)).tolist():
        raise UnboundedError(
            f"With these decisions, the recourse of scenario {scenarios.labels[scenario]!r} "
            "improves without limit. Add the bound or the constraint that is missing."
        )
    return found.costs


def _checked(scenarios: ScenarioTree, decisions: Any) -> Array:
    """The decisions in the first stage's order, moved exactly onto their bounds and integers."""
    names = scenarios.decision_names
    if not hasattr(decisions, "items"):
        raise InputError(
            f"decisions is {decisions!r:.60}. Give a mapping from the first stage's names to "
            "their values, such as result.decisions."
        )
    given: Mapping[str, Any] = dict(decisions.items())
    missing, extra = [name for name in names if name not in given], given.keys() - set(names)
    if missing or extra:
        faults = [f"lack {_listed(missing)}"] * bool(missing)
        faults += [f"have {_listed(sorted(extra, key=str))}, which it lacks"] * bool(extra)
        raise InputError(
            f"The decisions do not match the first stage: they {' and '.join(faults)}. Give a "
            f"value for each of {_listed(names)}."
        )
    lower, upper, integer = first_stage_limits(scenarios)
    x = np.array([_number(name, given[name]) for name in names])
    nearest = np.clip(np.where(integer, np.round(x), x), lower, upper)
    for k in np.flatnonzero(abs(x - nearest) > _SLACK * np.maximum(1, abs(x))):
        kind = "a whole number" if integer[k] else "a value"
        raise InfeasibleError(
            f"The decision '{names[k]}' is {x[k]:g}. The scenarios allow {kind} from "
            f"{lower[k]:g} to {upper[k]:g}."
        )
    return nearest


def _number(name: str, value: Any) -> float:
    try:
        if np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"The decision '{name}' is {value!r:.40}. Give a finite number.")


def _fixed(scenarios: ScenarioTree, x: Array, ball: Ball, nested: bool) -> tuple[Measured, Problem]:
    """The extensive form at x, whose rows with no later variable are checked here."""
    measured = Measured(Extensive(scenarios), nested)
    problem = measured.problem(ball)
    program = problem.program
    point = np.eye(1, len(program.columns))[0]
    point[measured.stages() == 0] = x
    with np.errstate(all="ignore"):
        values = program.rows @ complete(point, program.families)
        sizes = row_max(abs(program.rows), np.maximum(abs(point), 1))
        is_broken = ~(violations(values, program.lower, program.upper, sizes) <= _SLACK)
    for row in np.flatnonzero((is_broken & ~measured.open_rows(1, problem))[1:]) + 1:
        name = problem.names.row_name(int(row))
        raise InfeasibleError(f"The decisions break {name}, which no recourse can mend.")
    return measured, measured.fixed_before(1, problem, point)


def _infeasible(scenarios: ScenarioTree, x: Array, settings: Settings) -> Indices:
    """By halving: a scenario with no recourse, or a second-stage node's if none fails alone."""
    groups = np.arange(len(scenarios)) if scenarios.stage_count == 2 else scenarios.nodes[:, 1]

    def fails(members: Indices) -> bool:
        measured, problem = _fixed(scenarios.take(members), x, L2Ball(0), nested=False)
        try:
            answer(measured.subtrees(1, problem), replace(settings.aside(), certify=False))
        except InfeasibleError:
            return True
        except UnboundedError:
            pass
        return False

    suspects = np.unique(groups)
    while len(suspects) > 1:
        first, second = np.array_split(suspects, 2)
        suspects = first if fails(np.flatnonzero(np.isin(groups, first))) else second
    members = np.flatnonzero(groups == suspects[0])
    while len(members) > 1:
        half = next(filter(fails, np.array_split(members, 2)), None)
        if half is None:
            break
        members = half
    return members


def _without_recourse(scenarios: ScenarioTree, members: Indices, count: int = 0) -> InfeasibleError:
    """`count` is how many fail alone, if that is known."""
    names = _listed([scenarios.labels[k] for k in members[: _NAMED + 1]])
    if len(members) == 1:
        fault = f"scenario {names} has no feasible recourse"
    elif count:
        fault = f"{count:,} scenarios have no feasible recourse: {names}"
    else:
        fault = f"the scenarios {names}, which share a node, have no feasible recourse together"
    return InfeasibleError(
        f"With these decisions, {fault}. To judge them anyway, let the model pay a penalty for "
        "what it cannot meet."
    )


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:_NAMED])) + (", ..." if len(names) > _NAMED else "")
