"""Solve with each risk's explicit dual by an interior-point method, and refine until exact."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_ddro.algorithms.running import run
from pyomo_ddro.algorithms.search import Candidates
from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.shortcuts import Restriction
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.reductions.duals import Approximation, Duals, hull, in_full, restricted
from pyomo_ddro.reductions.scaling import Scaling
from pyomo_ddro.reductions.sensitivity import by_sensitivity
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solvers.base import Solver
from pyomo_ddro.tolerances import OFFSET
from pyomo_ddro.verification.verifier import Verdict

#: From a risk, its costs, their worst distribution and the last restriction, the next one.
Refine = Callable[[Risk, Array, Array, Restriction | None], Restriction]

_ROUNDS = 100  # of refining, which ends in a handful unless rounding makes it cycle
_RESCALINGS = 5  # each makes the objective's unit up to `_FINER` times finer
_FAILURES = 3  # runs in a row that do not converge, after which refining is not what is lacking
_FINER = 100  # a larger step could chase an optimum of 0 into rounding errors


def explicit_dual(
    problem: Problem,
    start: State,
    context: Context,
    solver: Solver,
    follow_sensitivity: bool = True,
    rescalings: int = _RESCALINGS,
) -> Candidates:
    """Solve with each risk's dual, in full unless its ball can do with fewer constraints."""
    for refine in (
        lambda risk, costs, _, previous: restricted(risk, costs, previous),
        lambda risk, *_: in_full(risk),
    ):
        arguments = problem, start, context, solver, refine
        if (yield from until_exact(*arguments, _ROUNDS, follow_sensitivity, rescalings)):
            return


def cutting_planes(
    problem: Problem, start: State, context: Context, solver: Solver, rounds: int
) -> Candidates:
    """Solve by cutting planes over the worst distributions seen. It is slow, but needs no dual."""

    def refine(risk: Risk, costs: Array, worst: Array, previous: Restriction | None) -> Restriction:
        return hull([worst] if previous is None else [*previous.mixing.toarray(), worst])  # type: ignore[union-attr]

    return until_exact(problem, start, context, solver, refine, rounds)


def until_exact(
    problem: Problem,
    state: State,
    context: Context,
    solver: Solver,
    refine: Refine,
    rounds: int = _ROUNDS,
    follow_sensitivity: bool = True,
    rescalings: int = _RESCALINGS,
) -> Candidates:
    """Solve, refine the restrictions or the scaling, whichever fell short, and solve again.

    Returns False if the restrictions left out so much that the problem became unbounded.
    """
    context.deadline.check()
    scaling, done, failed = by_sensitivity(problem, state, follow_sensitivity), 0, 0
    restrictions: Sequence[Restriction | None] = [None] * len(problem.risks)
    for _ in range(rounds):
        by_risk = zip(problem.risks, state.costs, state.worst, restrictions, strict=True)
        restrictions = [
            refine(risk, costs, worst.distribution, restriction)
            for risk, costs, worst, restriction in by_risk
        ]
        is_whole = all(restriction.is_whole for restriction in restrictions)
        candidate = solve_with(problem, restrictions, state, scaling, solver, context)
        if candidate.status is Status.UNBOUNDED and not is_whole:
            return False
        verdict = yield candidate
        if verdict.state is None or (verdict.lagrangian is None and candidate.bound is None):
            break
        gap = verdict.gap
        is_exact = is_whole or (
            verdict.is_feasible
            and gap.risk <= max(verdict.accuracy.sharp / 2, 2 * (gap.total - gap.risk))
        )
        done += is_exact
        failed = 0 if candidate.status is Status.OPTIMAL else failed + 1
        if done == rescalings or (failed and done > 1) or failed == _FAILURES:
            break
        state = verdict.state
        scaling = rescaled(verdict, done * is_exact, follow_sensitivity)
    return True


def solve_with(
    problem: Problem,
    approximations: Sequence[Approximation],
    state: State,
    scaling: Scaling,
    solver: Solver,
    context: Context,
) -> Candidate:
    """One run of the solver from this state, with each risk replaced by its approximation."""
    context.deadline.check()
    duals = Duals(
        approximations,
        state,
        scaling.columns[problem.risk_columns].tolist(),
        origins=[worst.value for worst in state.worst],
        forms=(context.options.form,) if context.options.form else solver.forms,
        has_exact_bounds=solver.has_exact_bounds,
    )
    program = duals.apply(problem)
    # A variable that lies very many of its units from 0 is measured from where it is.
    is_far = abs(state.point) > OFFSET * scaling.columns
    is_far &= np.isin(np.arange(len(is_far)), program.variables)
    origin = np.pad(state.point * is_far, (0, len(program.columns) - len(is_far)))
    scaling = replace(scaling, origin=origin if is_far.any() else None)
    candidate = run(program, scaling, solver, context)
    if candidate.status in (Status.LOCALLY_INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT):
        candidate = replace(candidate, multipliers=None)
    return duals.invert(candidate)


def rescaled(verdict: Verdict, times: int, follow_sensitivity: bool = True) -> Scaling:
    """Scale factors at a verdict's point, whose objective says how fine its unit must be."""
    assert verdict.state is not None
    if follow_sensitivity:
        is_solved = verdict.candidate.status is Status.OPTIMAL and verdict.lagrangian is not None
        multipliers = verdict.candidate.multipliers if is_solved else None
        scaling = by_sensitivity(verdict.problem, verdict.state, True, multipliers, is_start=False)
    else:
        scaling = by_sensitivity(verdict.problem, verdict.state, False)
    unit = scaling.rows[0]
    scaling.rows[0] = np.clip(verdict.accuracy.size, unit / _FINER**times, unit)
    return scaling
