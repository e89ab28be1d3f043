"""Follow up a solver's claim that a problem is infeasible or unbounded, until there is a proof."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_ddro.algorithms.benders.benders import DECLINED
from pyomo_ddro.algorithms.outer import outer_approximation
from pyomo_ddro.algorithms.search import search, verdicts
from pyomo_ddro.arrays import Indices, totals
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.problem import Problem, SomeNames, State
from pyomo_ddro.program.program import Columns, Program, selector, stack, widen
from pyomo_ddro.reductions.balancing import TYPICAL_QUANTITY, balanced
from pyomo_ddro.reductions.base import Reduction
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.runtime.deadline import TimeLimit
from pyomo_ddro.solving.plan import as_planned, with_own_solver
from pyomo_ddro.verification.rays import recession
from pyomo_ddro.verification.sizes import Sizes
from pyomo_ddro.verification.verifier import Verdict, verify

_LOCAL_CLAIMS = 3  # a local solver can call a feasible model infeasible, but seldom so often


def with_diagnosis(problem: Problem, start: State, context: Context) -> Iterator[Verdict]:
    """The planned algorithms' verdicts, with a proof or a refutation after each kind of claim."""
    claims, is_settled, has_sought_ray = 0, False, False
    for verdict in as_planned(problem, start, context):
        yield verdict
        claim, is_settled = verdict.candidate.status, is_settled or verdict.is_feasible
        if claim is Status.UNBOUNDED and not has_sought_ray:
            has_sought_ray, is_settled = True, is_settled or problem.is_linear
            yield from _unboundedness(verdict, start, context)
        if claim.is_infeasible:
            claims += _LOCAL_CLAIMS if problem.is_linear or claim is Status.INFEASIBLE else 1
        if claims >= _LOCAL_CLAIMS and not is_settled:
            is_settled = True
            yield from _infeasibility(problem, start, context)
    if not is_settled and (claims or problem.recourse is None):  # a solver may fail without a claim
        yield from _infeasibility(problem, start, context)


def _infeasibility(problem: Problem, start: State, context: Context) -> Iterator[Verdict]:
    """Prove the problem infeasible, or else solve it again from a feasible point."""
    yield (verdict := feasibility(problem, start, context))
    if verdict.is_feasible and verdict.state is not None:
        yield from as_planned(problem, verdict.state, replace(context, cache={DECLINED: True}))


def feasibility(problem: Problem, start: State, context: Context) -> Verdict:
    """The verdict on a feasible point, or on a certificate that there is none."""
    aimless, candidate = problem.with_rows(np.ones(len(problem.program.lower), dtype=bool)), None
    is_large = any(risk.is_condensable for risk in aimless.risks) or bool(aimless.round_risks)
    if not aimless.has_integers and (is_large or not aimless.is_linear):
        elastic = Elastic(aimless.at(start.point) or start)
        candidate = elastic.invert(
            _solved(elastic.apply(aimless), start, context, is_brief=aimless.is_linear).candidate
        )
    if candidate is None or (
        aimless.is_linear and verify(aimless, candidate).status is Status.FAILED
    ):
        candidate = _solved(aimless, start, context, by_simplex=not aimless.has_integers).candidate
    if candidate.status is Status.OPTIMAL:
        candidate = Candidate(Status.FEASIBLE, candidate.message, candidate.solver, candidate.point)
    return verify(problem, candidate, context.options.gap)


def _unboundedness(claim: Verdict, start: State, context: Context) -> Iterator[Verdict]:
    """Look for a feasible point and a ray. Without rays, a named solver's claim goes to IPOPT."""
    problem = claim.problem
    if not problem.is_linear:
        if context.options.solver is not None and not problem.has_integers:
            verdict = _solved(problem, start, context)
            yield from [verdict] if verdict.status is Status.UNBOUNDED else []
        return
    inside = feasibility(problem, start, context)
    doubt = f"{claim.candidate.message}, which could not be confirmed"
    yield _with_message(inside, doubt) if inside.is_feasible else inside
    if inside.is_feasible:
        directions = recession(problem, TYPICAL_QUANTITY * balanced(problem.program).columns)
        origin = directions.at(directions.program.columns.start)
        assert origin is not None
        for ray in as_planned(directions, origin, context.inner().in_process()):
            if ray.is_feasible and ray.objective < 0:
                candidate = replace(inside.candidate, message="there is a ray", ray=ray.point)
                yield verify(problem, candidate, context.options.gap)
            if ray.is_optimal and ray.objective >= -ray.allowed:
                return


def _with_message(verdict: Verdict, message: str) -> Verdict:
    return replace(verdict, candidate=replace(verdict.candidate, message=message))


def _solved(
    problem: Problem,
    start: State,
    context: Context,
    is_brief: bool = False,
    by_simplex: bool = False,
) -> Verdict:
    """Solve a problem made from the user's, from the same start."""
    point = np.pad(start.point, (0, len(problem.program.columns) - len(start.point)))
    context = with_own_solver(problem, context.inner(accept_feasible=False, tee=False))
    strategy = (
        partial(verdicts, [outer_approximation])
        if by_simplex
        else partial(as_planned, is_brief=is_brief)
    )
    verdict = search(strategy, problem, problem.at(point) or start, context)
    if verdict.is_late:
        raise TimeLimit
    return verdict


class Elastic(Reduction[Problem, Problem]):
    """Let each constraint give way by t times its size at a state, and minimise t.

    If t cannot be 0, the multipliers at the optimum are a Farkas ray.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    def apply(self, problem: Problem) -> Problem:
        program, width = problem.program, len(problem.program.columns) + 1
        at_start = Sizes(problem, self._state)
        sizes = np.maximum(at_start.rows, at_start.excess)
        sizes[len(sizes) - problem.helper_rows :] = 0
        capped, floored = (np.flatnonzero(np.isfinite(b)) for b in (program.upper, program.lower))
        self._given = program
        self._origins: Indices = np.concatenate([capped, floored])
        give = sparse.csr_array(np.concatenate([-sizes[capped], sizes[floored]])[:, None])
        rows = widen(program.rows[self._origins], width) + give @ selector([width - 1], width)
        elastic = Program(
            stack([selector([width - 1], width), rows], width),
            np.concatenate([np.full(1 + len(capped), -np.inf), program.lower[floored]]),
            np.concatenate([[np.inf], program.upper[capped], np.full(len(floored), np.inf)]),
            program.columns + replace(Columns.free(1), lower=np.zeros(1)),
            program.families,
        )
        return replace(problem.with_program(elastic), names=SomeNames(), helper_rows=0)

    def invert(self, candidate: Candidate) -> Candidate:
        """Claim that there is no feasible point, unless the verifier finds this one so."""
        if candidate.point is None:
            return Candidate(Status.FAILED, candidate.message)
        multipliers = candidate.multipliers
        if multipliers is not None:
            multipliers = totals(self._origins, multipliers[1:], len(self._given.lower))
        return replace(
            candidate,
            status=Status.LOCALLY_INFEASIBLE,
            point=candidate.point[: len(self._given.columns)],
            multipliers=multipliers,
            bound=None,
        )
