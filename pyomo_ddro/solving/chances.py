"""Solve a problem that has chance constraints, or say what probability is within reach."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ddro.errors import InfeasibleError, InputError, RefusalError, SolveError
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.chance import Chance
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.reductions.chances import Chances
from pyomo_ddro.reductions.epigraphs import Epigraphs
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.runtime.deadline import TimeLimit
from pyomo_ddro.solving.plan import has_own_solver
from pyomo_ddro.subproblems.subproblems import Solve
from pyomo_ddro.verification.verifier import Verdict, verify

_RESOLUTION = 1e-6  # to which the best probability is sought
_MOST_TRIALS = 60  # every other one halves the interval


def with_chances(problem: Problem, context: Context, decide: Solve) -> Verdict:
    """Solve the reformulation, and verify its solution by counting the scenarios that fail."""
    reduced = (chances := Chances()).apply(problem)
    _require_solver(problem, reduced, context)
    verdict = decide(reduced, replace(context, cache={}))
    if not verdict.is_feasible:
        return verdict
    candidate = chances.invert(verdict.for_point(verdict.point))
    return replace(verify(problem, candidate, context.options.gap), certified=verdict.certified)


def unreachable(
    problem: Problem, context: Context, decide: Solve, explain: Callable[[Verdict], InfeasibleError]
) -> InfeasibleError:
    """The error for an infeasible problem, with the best probability that can be reached."""
    context = context.inner(tee=False, accept_feasible=False)
    aimless = problem.with_rows(np.ones(len(problem.program.lower), dtype=bool))
    with suppress(TimeLimit, InputError, SolveError):
        if (verdict := decide(replace(aimless, chances=()), context)).status is Status.INFEASIBLE:
            return explain(verdict)
        for chance in problem.chances:
            if (best := _best_level(aimless, chance, context, decide)) is not None:
                how = "With approximation='cvar', the" if chance.approximation else "The"
                return InfeasibleError(
                    f"The model is infeasible: ChanceConstraint '{chance.name}' cannot hold with "
                    f"probability {chance.probability:g}. {how} best that can be reached is "
                    f"{best:.6g}. Lower the probability, or shrink the ball."
                )
    names = ", ".join(f"'{chance.name}'" for chance in problem.chances[:5])
    return InfeasibleError(
        f"The model is infeasible with its chance constraints ({names}). Lower their "
        "probabilities, or shrink their balls."
    )


def _best_level(problem: Problem, chance: Chance, context: Context, decide: Solve) -> float | None:
    """The highest level at which one chance constraint can hold, or None if it is not to blame."""
    others = [other for other in problem.chances if other is not chance]
    if not decide(replace(problem, chances=others), context).is_feasible:
        return None
    low, high = 0.0, chance.probability
    for trial in range(_MOST_TRIALS):
        if high - low <= 1.5 * _RESOLUTION:
            break
        # The exact levels are discrete, so a step just past the best one often ends the search.
        is_step = trial % 2 and not chance.approximation
        level = low + _RESOLUTION if is_step else (low + high) / 2
        chances = [*others, replace(chance, probability=level)]
        verdict = decide(replace(problem, chances=chances), context)
        if verdict.is_late:
            raise TimeLimit
        if not verdict.is_feasible:
            high = level
        else:
            low = level if chance.approximation else max(level, chance.reached(verdict.point))
    return low


def _require_solver(problem: Problem, reduced: Problem, context: Context) -> None:
    """Refuse an exact chance constraint whose binaries would make a nonlinear model too hard."""
    solver, epigraphs = context.options.solver, Epigraphs()
    if problem.has_integers or not reduced.has_integers:
        return
    if solver is not None:
        is_taken = solver.dialect.takes_integers
    else:
        is_taken = has_own_solver(
            epigraphs.apply(reduced) if epigraphs.accepts(reduced) else reduced
        )
    if not is_taken:
        cause = "the model is not linear" if solver is None else f"'{solver.name}' takes none"
        name = next(chance.name for chance in problem.chances if not chance.approximation)
        raise RefusalError(
            f"ChanceConstraint '{name}' needs integer variables, and {cause}. "
            "Give it approximation='cvar', which is safe and needs none, or name a solver such as "
            "solver='scip_direct' (pip install pyscipopt)."
        )
