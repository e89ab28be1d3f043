"""Let IPOPT see only the decisions, with each worst case as one function of them.

The worst case is smoothed, over an ever smaller width. Then scenarios whose order does not matter
are aggregated, and the small problem that remains is solved exactly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ddro.algorithms.explicit import cutting_planes, rescaled, solve_with, until_exact
from pyomo_ddro.algorithms.search import Candidates
from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.shortcuts import Restriction, merged
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.reductions.duals import Approximation, restricted
from pyomo_ddro.reductions.scaling import Scaling
from pyomo_ddro.reductions.sensitivity import by_sensitivity
from pyomo_ddro.reductions.smoothing import Smooth
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solvers.ipopt.precise import ADAPTIVE, MONOTONE
from pyomo_ddro.solvers.ipopt.solver import Ipopt
from pyomo_ddro.verification.verifier import Verdict

# As many scenarios as there are variables can tie at the optimum. With these margins around them,
# the first scenario aggregation is nearly always right.
_SPARE, _FOR_EACH_TIE = 60, 8
_STAGES = 10  # each narrows the smoothing about tenfold, and a float has few more digits to spare
# The first smoothing widths, in units of the costs. A wide one makes a CVaR's many kinks easy. A
# divergence ball has one kink, where all costs are equal, and is exact away from it.
_WIDE, _WIDE_IF_WARM, _NARROW = 0.3, 0.1, 0.03
_AIM, _ENOUGH = 0.7, 1.5  # scenarios within the width, over those that aggregation keeps apart
_FASTEST, _STEADY = 0.02, 0.1  # factors on the width that Newton's method follows in a few steps
_STUCK = 0.3  # if this share of the scenarios stays within a smaller width, they tie at the optimum
_EXACT_RUNS = 2  # the second is in better units; a third would not help
_CUTS = 60  # a few for each variable, beyond which the dual in full is the faster
# A smoothed problem only has to come near. The limits on steps are several times the usual number.
_ROUGH = {"tol": 1e-4, "compl_inf_tol": 1e-4, "max_iter": 40}
_PRECISE = {"max_iter": 60}
# Where curved costs cannot meet a limit, IPOPT wanders unless it is told to expect that.
_CURVED = {"max_iter": 200, "expect_infeasible_problem": "yes"}
_WARM = {"bound_push": 1e-4, "bound_frac": 1e-4, "slack_bound_push": 1e-4}


def condensed(problem: Problem, start: State, context: Context) -> Candidates:
    """Solve a continuous problem, some of whose risks have many costs of a few variables."""
    scaling, state = by_sensitivity(problem, start), start
    schedules = {
        k: _SmoothingSchedule(risk, start.costs[k], scaling.columns[risk.column], context.is_warm)
        for k, risk in enumerate(problem.risks)
        if risk.is_condensable and not risk.ball.is_point()
    }
    can_smooth = bool(schedules) and all(schedule.smoothing for schedule in schedules.values())
    if can_smooth:
        state = yield from _narrowing(problem, start, scaling, schedules, context)
    solver = Ipopt.tuned(ADAPTIVE, context)
    risks = zip(problem.risks, state.costs, state.worst, strict=True)
    if not all(
        _merged(risk, costs, worst.distribution, None).is_whole for risk, costs, worst in risks
    ):
        yield from until_exact(problem, state, context, solver, _merged)
    if can_smooth:
        yield from cutting_planes(problem, state, context, solver, _CUTS)


def _narrowing(
    problem: Problem,
    state: State,
    scaling: Scaling,
    schedules: dict[int, _SmoothingSchedule],
    context: Context,
) -> Candidates:
    """Solve with ever smaller smoothing widths, and return the last state."""
    exact_runs, all_schedules = 0, schedules.values()
    is_curved = any(schedule.risk.curved for schedule in all_schedules)
    for stage in range(_STAGES):
        approximations: list[Approximation] = [
            schedules[k].smooth if k in schedules else restricted(risk, state.costs[k], None)
            for k, risk in enumerate(problem.risks)
        ]
        is_rough = any(schedule.is_rough for schedule in all_schedules)
        options = ADAPTIVE | (_ROUGH if is_rough else _PRECISE)
        options |= _CURVED if is_curved else {}
        options |= _WARM if stage or context.is_warm else {}
        candidate = solve_with(
            problem, approximations, state, scaling, Ipopt.tuned(options, context), context
        )
        verdict = yield _without_claim(candidate)
        if is_curved and _is_lost(state, verdict):
            approximations = [
                schedules[k].centred if k in schedules else p for k, p in enumerate(approximations)
            ]
            solver = Ipopt.tuned(options | MONOTONE, context)
            candidate = solve_with(problem, approximations, state, scaling, solver, context)
            if candidate.status is Status.LOCALLY_INFEASIBLE:  # and this time of a relaxation
                candidate = replace(candidate, status=Status.INFEASIBLE)
            verdict = yield candidate
        if verdict.state is None or candidate.status is Status.UNBOUNDED:
            break
        if candidate.status is Status.OPTIMAL or verdict.is_feasible:
            state = verdict.state
        for k, schedule in schedules.items():
            schedule.move_to(verdict.state.costs[k])
        if candidate.status is not Status.OPTIMAL or not all(
            schedule.smoothing for schedule in all_schedules
        ):
            break
        exact_runs += all(schedule.is_exact for schedule in all_schedules)
        after = rescaled(verdict, 1)
        for schedule in all_schedules:
            schedule.narrow(after.columns[schedule.risk.column])
        if exact_runs == _EXACT_RUNS or (
            is_rough and all(schedule.is_settled for schedule in all_schedules)
        ):
            break
        # At a tie the costs' spread shrinks to 0 with the width, and is no use as a scale factor.
        if stage == 0 or not any(schedule.is_centred for schedule in all_schedules):
            scaling = after
    return state


def _without_claim(candidate: Candidate) -> Candidate:
    """Turn a claim of infeasibility into a failure.

    A smoothed worst case lies above the true one, so its being infeasible proves nothing.
    """
    return replace(candidate, status=Status.FAILED) if candidate.status.is_infeasible else candidate


def _is_lost(start: State, verdict: Verdict) -> bool:
    """Whether neither the start nor the run has met the constraints."""
    program = verdict.problem.program
    is_inside = ((program.lower <= start.rows) & (start.rows <= program.upper)).all()
    return not (is_inside or verdict.is_feasible or verdict.candidate.status is Status.OPTIMAL)


def _kept_apart(risk: Risk) -> int:
    """Return how many scenarios not to aggregate: several for each that can tie at the optimum."""
    return _SPARE + _FOR_EACH_TIE * risk.inputs.shape[0]


def _merged(risk: Risk, costs: Array, worst: Array, previous: Restriction | None) -> Restriction:
    """Aggregate the scenarios whose order does not matter, and split groups that proved wrong."""
    may_merge = previous is None or previous.groups is not None
    if risk.is_condensable and may_merge and not risk.ball.is_point():
        groups = risk.ball.groups(costs, risk.reference, _kept_apart(risk))
        if groups is not None:
            smaller = merged(risk.ball, risk.reference, groups, previous)
            if 2 * len(smaller.reference) < len(risk.reference):
                return smaller
    return restricted(risk, costs, previous)


class _SmoothingSchedule:
    """How one risk is smoothed, from stage to stage.

    Where many costs tie at the optimum, as at w = 0 in a classifier, no narrowing sets them apart.
    There the smoothing is centred on the last worst distribution: the method of multipliers. Its
    optimum is then a lower bound, and converges to the true one.
    """

    def __init__(self, risk: Risk, costs: Array, unit: float, is_warm: bool) -> None:
        self.risk, self._is_round = risk, risk.ball.divergence(np.ones(1)) is not None
        self._share = _NARROW if self._is_round else _WIDE_IF_WARM if is_warm else _WIDE
        self.smooth, self._crowding = Smooth(self._share * unit), np.inf
        self.move_to(costs)

    def move_to(self, costs: Array) -> None:
        """Evaluate the smoothed worst case at these costs."""
        self.smoothing = self.smooth.of(self.risk, costs - costs.max())

    @property
    def distribution(self) -> Array:
        assert self.smoothing is not None
        return self.smoothing.distribution

    @property
    def centred(self) -> Smooth:
        """A smoothing that is nowhere above the worst case."""
        return Smooth(self.smooth.width, self.distribution)

    @property
    def is_centred(self) -> bool:
        return self.smooth.centre is not None

    @property
    def is_exact(self) -> bool:
        assert self.smoothing is not None
        return self.smoothing.scores is not None and not self.is_centred

    @property
    def is_rough(self) -> bool:
        return not (self._is_round or self.is_centred)

    @property
    def is_settled(self) -> bool:
        """Whether scenario aggregation can take over."""
        return self._is_round or self._crowding < _ENOUGH

    def narrow(self, unit: float) -> None:
        """Shrink the smoothing width, and centre the smoothing if many costs tie."""
        assert self.smoothing is not None
        before = self._crowding
        self._crowding = np.count_nonzero(self.smoothing.curvature) / _kept_apart(self.risk)
        if self._is_round:
            is_tied, factor = self.smoothing.scores is None, _STEADY
        else:
            is_tied = bool(self._crowding >= max(_STUCK * before, _ENOUGH))
            factor = _STEADY if is_tied else np.clip(_AIM / max(self._crowding, _AIM), _FASTEST, 1)
        width = self.smooth.width * factor
        if before == np.inf:  # the unit at the start may have been far too large
            width = min(width, _WIDE * unit)
        self.smooth = Smooth(width, self.distribution if is_tied else None)
