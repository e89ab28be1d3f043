"""What planning for uncertainty bought: four plans, side by side."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.l2 import L2Ball
from pyomo_ddro.component.report import Report
from pyomo_ddro.errors import InfeasibleError, InputError, UnboundedError
from pyomo_ddro.extras import import_extra
from pyomo_ddro.printing import html_table, text_table
from pyomo_ddro.program.tree import OWN, ScenarioTree
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.stochastic.evaluation import evaluate
from pyomo_ddro.stochastic.measures import NAME, fitted
from pyomo_ddro.stochastic.session import Session

_MEAN = L2Ball(0)
_COLUMNS = ("mean", "std", "worst case", "worst scenario")
_AVERAGE, _STOCHASTIC, _ROBUST = "mean scenario", "stochastic", "robust"
_FORESIGHT = "perfect information"


@dataclass(frozen=True)
class _Failure:
    """Why a plan has no costs, and what its mean cost then counts as."""

    reason: str
    cost: float


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The costs of four plans on the same scenarios. It prints as a table."""

    ball: Ball
    #: The value of the stochastic solution: what it gains on average over the mean scenario's plan.
    vss: float
    #: The expected value of perfect information, over the stochastic plan.
    evpi: float
    #: By plan, the first stage's values. Perfect information has none of its own.
    decisions: dict[str, dict[str, float]]
    _outcomes: dict[str, Report | _Failure]
    _sense: int
    _is_in_sample: bool

    @property
    def reports(self) -> dict[str, Report]:
        """By plan, the Report on its costs, if it has a recourse in every scenario."""
        return {plan: each for plan, each in self._outcomes.items() if isinstance(each, Report)}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row a plan. It has a "note" column if a plan has no costs."""
        return import_extra("pandas", "pandas").DataFrame(self._columns()).set_index("plan")

    def __repr__(self) -> str:
        return text_table(self._columns(), self._notes())

    def _repr_html_(self) -> str:
        return html_table(self._columns(), self._notes())

    def _columns(self) -> dict[str, list[Any]]:
        rows = [
            (each.mean, each.std, each.value, each.cvar(1))
            if isinstance(each, Report)
            else (cost := self._sense * each.cost, math.nan, cost, cost)
            for each in self._outcomes.values()
        ]
        columns: dict[str, list[Any]] = {"plan": list(self._outcomes)}
        columns |= dict(zip(_COLUMNS, map(list, zip(*rows, strict=True)), strict=True))
        notes = [getattr(each, "reason", "") for each in self._outcomes.values()]
        return columns | ({"note": notes} if any(notes) else {})

    def _notes(self) -> list[str]:
        where = "" if self._is_in_sample else " on the scenarios that were planned for"
        return [
            f"The worst case is over {self.ball}.",
            f"The VSS is {self.vss:.6g} and the EVPI is {self.evpi:.6g}{where}.",
        ]


def compare(
    tree: ScenarioTree, ball: Ball, on: ScenarioTree | None, context: Context
) -> Comparison:
    """Make the plans on `tree`, and judge them there or `on` other scenarios."""
    if on is not None and (
        on.sense != tree.sense or {*on.decision_names} != {*tree.decision_names}
    ):
        raise InputError(
            "The program given as on= has another first stage or sense. Use the same model."
        )
    judged, session = tree if on is None else on, Session(tree, nested=False)
    fitted(ball, judged.labels, judged.probabilities)  # refuses a misfit before any solve
    stochastic, robust = (session.solve(each, context) for each in (_MEAN, ball))
    average = _attempt(partial(_mean_scenarios_plan, tree, context))
    plans = {_AVERAGE: average, _STOCHASTIC: stochastic.decisions, _ROBUST: robust.decisions}

    def outcome(plan: str, scenarios: ScenarioTree) -> Report | _Failure:
        decisions = plans.get(plan, {})
        if isinstance(decisions, _Failure):
            return decisions
        scenarios = _with_foresight(scenarios) if plan == _FORESIGHT else scenarios
        # With more than two stages, a plan's later decisions follow its own view of risk.
        view = ball if plan == _ROBUST else _MEAN
        return _attempt(partial(evaluate, scenarios, decisions, view, False, _fresh(context)))

    outcomes = {plan: outcome(plan, judged) for plan in (*plans, _FORESIGHT)}
    ends = [outcomes[p] if on is None else outcome(p, tree) for p in (_AVERAGE, _FORESIGHT)]
    vss, evpi = (
        (tree.sense * each.mean if isinstance(each, Report) else each.cost)
        - tree.sense * stochastic.objective
        for each in ends
    )
    return Comparison(
        ball,
        float(np.maximum(vss, 0)),
        float(np.maximum(-evpi, 0)),
        {plan: each for plan, each in plans.items() if not isinstance(each, _Failure)},
        {plan: _under(ball, each, judged) for plan, each in outcomes.items()},
        tree.sense,
        on is None,
    )


def _attempt(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except InfeasibleError as error:
        reason = str(error).removeprefix("With these decisions, ").partition(". ")[0]
        return _Failure(f"infeasible: {reason}", math.inf)
    except UnboundedError:
        return _Failure("unbounded", -math.inf)


def _fresh(context: Context) -> Context:
    """The context for another tree, which must not meet what was learnt of the last."""
    return replace(context, cache={})


def _mean_scenarios_plan(tree: ScenarioTree, context: Context) -> dict[str, float] | _Failure:
    """The best first stage for the one scenario that has the mean of the data."""
    if (mean := tree.mean_scenario()) is None:
        return _Failure("these scenarios have no mean scenario", math.nan)
    alone = replace(
        tree.take(np.arange(1)), sets=[mean], labels=[_AVERAGE], probabilities=np.ones(1)
    )
    try:
        return Session(alone, nested=False).solve(_MEAN, _fresh(context)).decisions
    except (InfeasibleError, UnboundedError):
        return _Failure("the mean scenario has no optimum", math.nan)


def _with_foresight(tree: ScenarioTree) -> ScenarioTree:
    """The same scenarios, each with a first stage of its own."""
    sets = [replace(each, stages=np.full(len(each.stages), OWN)) for each in tree.sets]
    return replace(tree, sets=sets, nodes=tree.nodes[:, :1], node_names=None)


def _under(ball: Ball, outcome: Report | _Failure, tree: ScenarioTree) -> Report | _Failure:
    """The report on the same costs, with the worst case over this ball."""
    if isinstance(outcome, _Failure):
        return outcome
    ball, costs = fitted(ball, tree.labels, tree.probabilities), outcome._costs
    worst = ball.solve_inner(costs, tree.probabilities)
    return Report(NAME, tree.labels, ball, tree.sense, costs, tree.probabilities, worst)
