"""The one verifier, which alone calls a candidate optimal, feasible, infeasible or unbounded.

It sees the problem, the point and the certificate, and nothing of how they were found. Every
Expectation is recomputed from its exact inner problem, so nothing rests on a ball's dual.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ddro.arrays import Array, unit_vector
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.chance import Chance
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.program.start import starting_state
from pyomo_ddro.tolerances import FEASIBILITY, NO_LIMIT, OPTIMALITY, PROMISE, SOLVER_TOLERANCE
from pyomo_ddro.verification.accuracy import Accuracy, accuracy_of
from pyomo_ddro.verification.feasibility import EXACT, dearest_prices, state_at, violations
from pyomo_ddro.verification.optimality import Gap, Lagrangian
from pyomo_ddro.verification.rays import is_improving_ray, proves_infeasible, runs_away
from pyomo_ddro.verification.sizes import Sizes

_NO_CERTIFICATE = Gap(np.inf)


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the verifier has established about a candidate."""

    problem: Problem
    candidate: Candidate
    status: Status = Status.FAILED
    state: State | None = None
    sizes: Sizes | None = None
    #: Of the candidate's multipliers, if it has any.
    lagrangian: Lagrangian | None = None
    violation: float = np.inf  # of the worst row, relative to its size
    worst_row: int = 0
    #: A chance constraint that does not hold.
    missed: Chance | None = None
    gap: Gap = _NO_CERTIFICATE
    accuracy: Accuracy = field(default_factory=Accuracy)
    #: For a linear problem, the most that it could cost to repair the tolerated violations.
    repair: float = 0.0
    #: The error that counts as optimal, with the user's own gap.
    allowed: float = 0.0
    #: No point has a lower objective. For a nonlinear problem that may hold only nearby.
    bound: float | None = None
    #: By a risk's column, a worst distribution against which the point is optimal too.
    saddles: Mapping[int, Array] = field(default_factory=dict)
    #: With `certify=True`, a bound that holds if the problem is convex.
    certified: float | None = None

    @property
    def is_optimal(self) -> bool:
        return self.status is Status.OPTIMAL

    @property
    def is_feasible(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.FEASIBLE)

    @property
    def objective(self) -> float:
        return np.inf if self.state is None else self.state.objective

    @property
    def point(self) -> Array:
        assert self.state is not None
        return self.state.point

    @property
    def error(self) -> float:
        return self.gap.total

    @property
    def is_sharp(self) -> bool:
        """Whether it would also be optimal without a large constant, and with no row broken."""
        if not self.is_optimal or self.repair > self.allowed:
            return False
        allowed = self.accuracy.sharp + self.allowed - self.accuracy.allowed
        return self.candidate.bound is not None or self.error <= allowed

    @property
    def refutes_bound(self) -> bool:
        """Whether the point is feasible and better than the candidate's own bound allows."""
        bound = self.candidate.bound
        return (
            self.is_feasible
            and bound is not None
            and bound > self.objective + self.accuracy.allowed
        )

    @property
    def global_bound(self) -> float | None:
        """The bound, if it holds everywhere."""
        is_proved = self.problem.is_linear and self.candidate.bound is None
        return self.bound if is_proved or self.candidate.is_global else None

    def for_point(self, point: Array) -> Candidate:
        """A candidate at another point, with the bound that this verdict proves."""
        is_global = self.global_bound is not None
        return replace(
            self.candidate,
            point=point,
            bound=self.bound,
            is_global=is_global,
            distributions=self.saddles,
        )

    def as_late(self) -> Verdict:
        """The verdict, marked as the best that there was at the time limit."""
        return replace(self, candidate=replace(self.candidate, status=Status.TIME_LIMIT))

    @property
    def is_late(self) -> bool:
        """Whether the time ran out before optimality was proved."""
        return self.candidate.status is Status.TIME_LIMIT and not self.is_optimal

    def shortfall(self) -> str:
        """Describe why the candidate did not pass."""
        candidate = self.candidate
        if self.state is None or candidate.status is not Status.OPTIMAL:
            return candidate.message
        if self.refutes_bound:
            return f"{candidate.solver} reported a bound that a feasible point refutes"
        if not self.is_feasible:
            name = self.problem.names.row_name(self.worst_row)
            name = name if self.missed is None else f"ChanceConstraint '{self.missed.name}'"
            return f"{candidate.solver} reported a solution at which {name} does not hold"
        return (
            f"{candidate.solver} reported a solution whose objective may be off by {self.error:.1e}"
        )


def verify(
    problem: Problem, candidate: Candidate, gap: float | None = None, leeway: float = 0.0
) -> Verdict:
    """Judge a candidate. The user's `gap` and `leeway` widen the two tolerances, relatively."""
    with np.errstate(all="ignore"):
        verdict = Verdict(problem, candidate)
        if candidate.point is not None:
            verdict = _with_point(verdict, candidate.point, leeway)
        if candidate.status.is_infeasible and not verdict.is_feasible:
            return _as_infeasible(verdict)
        if verdict.is_feasible and _is_unbounded(verdict):
            return replace(verdict, status=Status.UNBOUNDED)
        if (state := verdict.state) is None:
            return verdict
        verdict = _with_gap(verdict, gap or 0.0)
        # A solver can stop short of its own test for divergence, where the gradients vanish.
        is_far = verdict.status is Status.FEASIBLE and abs(verdict.point).max() > NO_LIMIT
        if is_far and not problem.is_linear and runs_away(problem, state, False):
            return replace(verdict, status=Status.UNBOUNDED)
        return verdict


def _with_point(verdict: Verdict, point: Array, leeway: float) -> Verdict:
    """Evaluate the point exactly, and add its feasibility to the verdict."""
    if (state := state_at(verdict.problem, point)) is None:
        undefined = Candidate(Status.FAILED, "a cost is undefined at the solution")
        return replace(verdict, candidate=undefined)
    sizes = Sizes(verdict.problem, state)
    broken = violations(state, sizes)
    worst = int(broken.argmax())
    status = Status.FEASIBLE if broken[worst] <= FEASIBILITY + leeway else Status.FAILED
    missed = next((c for c in verdict.problem.chances if not c.holds(state.point)), None)
    if missed is not None:
        verdict, status = replace(verdict, missed=missed), Status.FAILED
    return replace(
        verdict, status=status, state=state, sizes=sizes, violation=broken[worst], worst_row=worst
    )


def _as_infeasible(verdict: Verdict) -> Verdict:
    """Verify infeasibility by a Farkas ray, or by a global search where there can be no ray."""
    problem, candidate = verdict.problem, verdict.candidate
    if candidate.multipliers is None or candidate.multipliers[0]:
        has_no_ray = problem.has_integers or not problem.is_linear
        is_proved = has_no_ray and candidate.is_global and candidate.bound == np.inf
        return replace(verdict, status=Status.INFEASIBLE) if is_proved else verdict
    state = verdict.state or starting_state(problem)
    sizes = verdict.sizes or Sizes(problem, state)
    farkas = Lagrangian(problem, state, sizes, candidate.multipliers, candidate.distributions)
    if proves_infeasible(farkas) and not _outside_balls(farkas):
        return replace(verdict, status=Status.INFEASIBLE, lagrangian=farkas)
    return verdict


def _is_unbounded(verdict: Verdict) -> bool:
    """Whether there is an improving ray, or a nonlinear objective has diverged."""
    problem, candidate, state = verdict.problem, verdict.candidate, verdict.state
    assert state is not None
    if problem.is_linear:
        return candidate.ray is not None and is_improving_ray(problem, candidate.ray)
    has_ended = candidate.status in (Status.OPTIMAL, Status.FEASIBLE)
    return not has_ended and runs_away(problem, state, candidate.status is Status.UNBOUNDED)


def _with_gap(verdict: Verdict, users_gap: float) -> Verdict:
    """Add the duality gap to the verdict, and make it optimal if that is small enough."""
    problem, candidate = verdict.problem, verdict.candidate
    state, sizes = verdict.state, verdict.sizes
    assert state is not None and sizes is not None
    objective = Lagrangian(problem, state, sizes, unit_vector(len(state.rows)), {})
    lagrangian, has_objective = None, bool(sizes.jacobian.indptr[1])
    if not has_objective:  # then any multipliers are only noise
        lagrangian = objective
    elif candidate.multipliers is not None and candidate.multipliers[0] == 1:
        multipliers = candidate.multipliers[: len(state.rows)]
        lagrangian = Lagrangian(problem, state, sizes, multipliers, candidate.distributions)
    accuracy = accuracy_of(objective, (lagrangian or objective).risk_weights)
    allowed = accuracy.allowed + users_gap * abs(state.objective)
    verdict = replace(verdict, lagrangian=lagrangian, accuracy=accuracy, allowed=allowed)
    if not has_objective:
        verdict = replace(verdict, gap=Gap(), bound=state.objective)
    elif candidate.bound is not None:
        verdict = _by_bound(verdict, candidate.bound)
    elif lagrangian is not None and not problem.has_integers:
        verdict = _by_multipliers(verdict, lagrangian)
    if not (verdict.is_feasible and verdict.error <= allowed and verdict.bound is not None):
        return verdict
    repair = _repair(objective) if problem.is_linear else 0.0
    return replace(verdict, status=Status.OPTIMAL, saddles=_saddles(verdict), repair=repair)


def _repair(objective: Lagrangian) -> float:
    """The most that it could cost to meet every constraint exactly."""
    sizes, count = objective.sizes, len(objective.state.rows)
    excess = (sizes.excess - EXACT * sizes.raw_terms[:count]).clip(0)[1:]
    if not excess.any():
        return 0.0
    return float(excess @ dearest_prices(sizes.slopes[1:count], objective.terms))


def _by_bound(verdict: Verdict, bound: float) -> Verdict:
    """Take the gap from a bound. One above a feasible objective is refuted, and is dropped."""
    if verdict.refutes_bound:
        return replace(verdict, gap=Gap(bound - verdict.objective))
    gap = Gap(abs(verdict.objective - bound))
    return replace(
        verdict, gap=gap, bound=min(bound, verdict.objective) if bound > -np.inf else None
    )


def _by_multipliers(verdict: Verdict, lagrangian: Lagrangian) -> Verdict:
    """Take the gap from weak duality, with the candidate's distributions or else the worst ones."""
    judged = _by_lagrangian(verdict, lagrangian)
    if judged.error - judged.gap.risk > verdict.allowed:
        return judged
    given = verdict.candidate.distributions
    if judged.error > verdict.allowed:
        worst = _by_lagrangian(verdict, lagrangian.with_distributions({})) if given else judged
        return worst if worst.error <= verdict.allowed else judged
    if not (outside := _outside_balls(lagrangian)):
        return judged
    kept = {column: q for column, q in given.items() if column not in outside}
    return _by_lagrangian(verdict, lagrangian.with_distributions(kept))


def _by_lagrangian(verdict: Verdict, lagrangian: Lagrangian) -> Verdict:
    """Take the gap from one Lagrangian, with a bound if the gap is small enough to trust."""
    accuracy, problem = verdict.accuracy, verdict.problem
    spread = abs(lagrangian.risk_weights) @ lagrangian.sizes.spreads
    gap = lagrangian.gap(max(accuracy.allowed / OPTIMALITY, spread), accuracy.furthest)
    # The charge for reduced costs is an estimate, which is close only while they are nearly 0.
    is_bound = gap.stationarity <= (accuracy.allowed if problem.is_linear else verdict.allowed)
    is_bound = is_bound and gap.total <= verdict.allowed
    bound = verdict.objective - gap.total if is_bound else None
    return replace(verdict, lagrangian=lagrangian, gap=gap, bound=bound)


def _outside_balls(lagrangian: Lagrangian) -> list[int]:
    """The columns of the risks whose distributions have weight, and do not lie in their balls."""
    problem, state = lagrangian.problem, lagrangian.state
    return [
        risk.column
        for k, risk in enumerate(problem.risks)
        if lagrangian.risk_weights[k]
        and not _is_in_ball(risk, lagrangian.distributions[k], state, k)
    ]


def _is_in_ball(risk: Risk, distribution: Array, state: State, k: int) -> bool:
    """Whether the ball of the problem's risk number `k` holds the distribution."""
    if abs(distribution - state.worst[k].distribution).sum() <= SOLVER_TOLERANCE:
        return True
    is_distribution = distribution.min() >= 0 and abs(distribution.sum() - 1) <= SOLVER_TOLERANCE
    if risk.ball.is_point() or not is_distribution:
        return False
    return bool(risk.ball.contains_near_worst(distribution, risk.reference, state.costs[k]))


def _saddles(verdict: Verdict) -> dict[int, Array]:
    """The candidate's distributions, where they are worst ones and the point is best against them.

    With integers the best mix of decisions can beat every single one, so there need be no saddle.
    """
    problem, lagrangian = verdict.problem, verdict.lagrangian
    state, sizes = verdict.state, verdict.sizes
    assert state is not None and sizes is not None
    if problem.has_integers or verdict.error > verdict.accuracy.allowed:
        return {}
    saddles = {}
    for k, (risk, worst) in enumerate(zip(problem.risks, state.worst, strict=True)):
        if (distribution := verdict.candidate.distributions.get(risk.column)) is None:
            continue
        if verdict.candidate.bound is None and lagrangian is not None:
            distribution, size = lagrangian.distributions[k], sizes.typical[risk.column] or 1
            if lagrangian.risk_weights[k] * size <= verdict.accuracy.allowed / 10:
                continue  # the risk is slack, and its weight is an interior-point method's noise
        elif not _is_in_ball(risk, distribution, state, k):
            continue
        shortfall = abs((distribution - worst.distribution) @ (state.costs[k] - worst.value))
        is_slight = shortfall <= PROMISE * max(sizes.variables[risk.column], abs(worst.value))
        if is_slight or (verdict.accuracy.furthest is not None and shortfall <= verdict.allowed):
            saddles[risk.column] = distribution
    return saddles
