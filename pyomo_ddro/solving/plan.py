"""Choose the algorithms for a problem, from the fastest to the most robust."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_ddro.algorithms.benders.benders import DECLINED, benders
from pyomo_ddro.algorithms.condensed import condensed
from pyomo_ddro.algorithms.interior import conic_dual, last_resorts, smooth_dual
from pyomo_ddro.algorithms.outer import outer_approximation
from pyomo_ddro.algorithms.search import Algorithm, verdicts
from pyomo_ddro.balls.faceted import faceted
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solvers.pyomo_solver.finding import find_named
from pyomo_ddro.solvers.pyomo_solver.solver import PyomoSolver
from pyomo_ddro.solving.named import require_capable, with_named_solver
from pyomo_ddro.verification.verifier import Verdict


def as_planned(
    problem: Problem, start: State, context: Context, is_brief: bool = False
) -> Iterator[Verdict]:
    """The verdicts on the candidates of the planned algorithms."""
    return verdicts(plan(problem, context, is_brief), problem, start, context)


def plan(problem: Problem, context: Context, is_brief: bool = False) -> Iterator[Algorithm]:
    """The algorithms that apply. A brief plan leaves out those that cost many times a solve."""
    options, is_polyhedral = context.options, problem.is_linear and not problem.round_risks
    if problem.recourse is not None:
        yield benders
        return
    if options.solver is not None:
        require_capable(options.solver, problem)
    else:
        _require_own_solver(problem)
        is_condensable = any(risk.is_condensable for risk in problem.risks)
        if is_condensable and not (problem.has_integers or options.form):
            yield condensed
    if (
        options.allows_decomposition
        and problem.risks
        and problem.is_linear
        and DECLINED not in context.cache
    ):
        yield benders
    if options.solver is not None:
        own = list(plan(problem.relaxed(), context.in_process(), problem.has_integers))
        yield from with_named_solver(problem, context, own)
    elif problem.has_integers:
        if not options.solver_options and (scip := _scip_if_faster(problem)):
            yield partial(outer_approximation, solver=scip)
        continuous = (
            list(plan(problem.relaxed(), context.in_process(), True)) if problem.round_risks else []
        )
        yield partial(outer_approximation, continuous=continuous)
    elif is_polyhedral and options.allows_any_solver:
        yield outer_approximation
    else:
        if problem.is_linear and options.allows_any_solver and _is_conic(problem):
            yield conic_dual
        yield smooth_dual
        if problem.is_linear and (is_polyhedral or not is_brief):
            yield outer_approximation
        if not (is_brief or is_polyhedral):
            yield last_resorts


def has_own_solver(problem: Problem) -> bool:
    """Whether the solvers that come with the package can take the problem."""
    return not problem.sos and (problem.is_linear or not problem.has_integers)


def with_own_solver(problem: Problem, context: Context) -> Context:
    """The context without the user's solver, unless the problem needs it."""
    return context.in_process() if has_own_solver(problem) else context


def _require_own_solver(problem: Problem) -> None:
    if not has_own_solver(problem):
        integers = np.flatnonzero(problem.program.columns.integer)[:4].tolist()
        names = [f"'{problem.names.column_name(column)}'" for column in integers]
        raise InputError(
            f"The model has integer variables ({', '.join(names[:3] + ['...'] * len(names[3:]))}) "
            "and is not linear, so HiGHS cannot solve it. Pass a solver for nonlinear integer "
            "models, such as solver='scip_direct' (pip install pyscipopt) or solver='gurobi'."
        )


def _is_conic(problem: Problem) -> bool:
    return all("conic" in risk.ball.forms for risk in problem.round_risks)


def _scip_if_faster(problem: Problem) -> PyomoSolver | None:
    """SCIP, for a conic ball that outer approximation knows only by single cuts.

    Those can be ten times slower. On the built-in balls outer approximation is as fast or faster.
    """
    risks = problem.round_risks
    if _is_conic(problem) and any(
        faceted(r.ball, r.reference, [r.reference]) is None for r in risks
    ):
        with suppress(InputError):  # it is not installed
            return PyomoSolver(find_named("scip_direct"), {}, (), ("linear", "conic"))
    return None
