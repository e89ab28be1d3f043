"""Further solves from an optimum: restarts at a saddle, a certificate, and the best mean."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_ddro.algorithms.search import search
from pyomo_ddro.balls.l2 import L2Ball
from pyomo_ddro.errors import SolveError
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.program.program import first_row, selector, stack
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.runtime.deadline import TimeLimit
from pyomo_ddro.solving.diagnosis import with_diagnosis
from pyomo_ddro.solving.plan import as_planned
from pyomo_ddro.tolerances import PROMISE
from pyomo_ddro.verification.curvature import may_be_a_saddle, nudged
from pyomo_ddro.verification.verifier import Verdict, verify

_NUDGE = 3e-2  # of a variable's size: far enough for a solver to see a nonzero gradient
_DESCENTS = 20  # from one stationary point to a lower one; each frees most variables at once
# Of the mean, added to the objective. Below the last, a solver could not tell it from nothing.
_SHARES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def local_optimum(verdict: Verdict, context: Context) -> Verdict:
    """Start again near a point that may be a saddle, until no restart finds a better one."""
    for descent in range(_DESCENTS):
        if not (verdict.is_optimal and may_be_a_saddle(verdict)):
            return verdict
        if (lower := _lower_nearby(verdict, context, descent)) is None:
            return verdict
        verdict = lower
    raise SolveError(
        "Each restart near the solution finds a better one. Give the variables initial values "
        "nearer to the optimum that you want, or bounds."
    )


def _lower_nearby(verdict: Verdict, context: Context, seed: int) -> Verdict | None:
    """A verdict that shows the point not to be a local minimum, or None if none was found."""
    problem, enough = verdict.problem, verdict.objective - verdict.allowed
    assert verdict.state is not None
    for share in (_NUDGE, -_NUDGE):
        if (start := problem.at(nudged(problem, verdict.state, share, seed))) is None:
            continue
        other = search(partial(as_planned, is_brief=True), problem, start, context.inner())
        if other.is_late:
            unproved = replace(verdict.candidate, multipliers=None, bound=None)
            return verify(problem, unproved).as_late()
        margin = 0 if other.is_optimal else PROMISE * abs(enough)
        if other.status is Status.UNBOUNDED or (
            other.is_feasible and other.objective < enough - margin
        ):
            return other
    return None


def certified_bound(verdict: Verdict, context: Context) -> float:
    """The optimum against one fixed distribution from each ball, which no design can beat."""
    problem, state = verdict.problem, verdict.state
    assert state is not None
    risks = [
        replace(
            risk, ball=L2Ball(0), reference=verdict.saddles.get(risk.column, worst.distribution)
        )
        for risk, worst in zip(problem.risks, state.worst, strict=True)
    ]
    relaxed = _solved_again(problem.with_balls(risks), verdict, context.inner(form=None))
    return -np.inf if relaxed.bound is None else min(relaxed.bound, state.objective)


def with_best_mean(verdict: Verdict, context: Context) -> Verdict:
    """Add a little of the mean to the objective: as much as leaves the optimum where it is.

    Capping the objective at its optimum instead would leave the solver no interior.
    """
    problem, sizes = verdict.problem, verdict.sizes
    assert sizes is not None
    if not problem.risks:
        return verdict
    program, width = problem.program, len(problem.program.columns)
    pull = sparse.csr_array((1, width))
    for risk, weight in zip(
        problem.risks, first_row(sizes.jacobian)[problem.risk_columns], strict=True
    ):
        mean = risk.cost_rows(sparse.csr_array(risk.reference[None, :]))
        if weight:  # the objective with this mean in place of the worst case
            pull += abs(weight) * mean - weight * selector([risk.column], width)
        else:
            pull += (sizes.terms[0] or 1) / (sizes.variables[risk.column] or 1) * mean
    for share in _SHARES:
        rows = stack([program.rows[[0]] + share * pull, program.rows[1:]], width)
        blended = problem.with_program(replace(program, rows=rows))
        solved = _solved_again(blended, verdict, replace(context.inner(), is_warm=True))
        if solved.is_optimal:
            # Every optimum of a convex model shares its multipliers with the first.
            candidate = replace(verdict.for_point(solved.point), has_true_costs=False)
            better = verify(problem, candidate, context.options.gap)
            if (
                better.is_optimal
                and better.objective <= verdict.objective + verdict.accuracy.allowed / 3
            ):
                return better
    raise SolveError(
        "Could not improve the mean without leaving the optimum. Leave out best_mean=True."
    )


def _solved_again(problem: Problem, verdict: Verdict, context: Context) -> Verdict:
    """Solve a variant of a verdict's problem, from its point. It must be optimal or unbounded."""
    assert verdict.state is not None
    solved = search(with_diagnosis, problem, problem.at(verdict.point) or verdict.state, context)
    if solved.is_late:
        raise TimeLimit
    if solved.status not in (Status.OPTIMAL, Status.UNBOUNDED):
        raise SolveError(f"The solve that follows the optimum failed: {solved.shortfall()}.")
    return solved
