"""Choose the algorithms for a solver that the user has named."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from pyomo_ddro.algorithms.interior import named_dual
from pyomo_ddro.algorithms.outer import outer_approximation
from pyomo_ddro.algorithms.search import Algorithm, Candidates, search, verdicts
from pyomo_ddro.errors import RefusalError
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solvers.pyomo_solver.interfaces import Interface
from pyomo_ddro.solvers.pyomo_solver.solver import PyomoSolver
from pyomo_ddro.solvers.pyomo_solver.writing import first_row_above

_LINEAR = ("linear",)


def with_named_solver(
    problem: Problem, context: Context, own: Sequence[Algorithm]
) -> Iterator[Algorithm]:
    """The algorithms that use the user's solver. Our `own` solve the continuous relaxation.

    The solver gets each ball's dual in a form that it takes. Where it takes none, it is the LP or
    MILP solver of an outer approximation.
    """
    options = context.options
    dialect = options.solver.dialect
    solver = partial(PyomoSolver, options.solver, options.solver_options, problem.sos)
    if options.form:
        forms = (options.form, *_LINEAR)
    elif problem.has_integers:  # a search over the exponentials of a smooth dual seldom ends
        forms = tuple(form for form in dialect.forms if form != "smooth")
    else:
        forms = dialect.forms
    is_in_full = [not set(forms).isdisjoint(risk.ball.forms) for risk in problem.round_risks]
    continuous = own if problem.has_integers or not problem.is_linear else ()
    by_polytopes: Algorithm = partial(
        outer_approximation, solver=solver(_LINEAR), continuous=continuous
    )
    in_full: Algorithm = partial(outer_approximation, solver=solver(forms), continuous=own)
    if problem.has_integers:
        has_both = any(is_in_full)
    else:
        is_simplex = dialect.is_global and problem.is_linear and not problem.round_risks
        has_both = all(is_in_full) and not is_simplex
        in_full = partial(_finished, algorithm=partial(named_dual, solver=solver(forms)), own=own)
        by_polytopes = partial(_finished, algorithm=by_polytopes, own=own)
    if has_both and (options.form or not problem.round_risks):
        yield in_full
    else:
        if has_both:
            yield partial(_unless_refused, algorithm=in_full)
        yield by_polytopes


def _unless_refused(
    problem: Problem, start: State, context: Context, algorithm: Algorithm
) -> Candidates:
    """Run an algorithm on a dual in full, which some interfaces and licences do not take."""
    with suppress(RefusalError):
        yield from algorithm(problem, start, context)


def _finished(
    problem: Problem, start: State, context: Context, algorithm: Algorithm, own: Sequence[Algorithm]
) -> Candidates:
    """Run an algorithm, and then finish its last solution in process.

    A solver may stop a few digits short, or give no multipliers, so that nothing can be verified.
    """
    last = None
    try:
        with closing(algorithm(problem, start, context)) as candidates:
            candidate = next(candidates)
            while True:
                verdict = yield candidate
                if verdict.state is not None and candidate.status is not Status.ITERATION_LIMIT:
                    last = verdict.state
                    if candidate.multipliers is None and candidate.bound is None:
                        break
                candidate = candidates.send(verdict)
    except StopIteration:
        pass
    except RefusalError:  # a later, larger program may pass the size that a licence allows
        if last is None:
            raise
    if last is not None:
        warm = replace(context.in_process(), is_warm=True, cache={})
        finished = search(partial(verdicts, own), problem, last, warm).candidate
        yield replace(finished, solver=context.options.solver.name)


def require_capable(interface: Interface, problem: Problem) -> None:
    """Refuse a model of a kind that the solver is known not to take."""
    dialect, program, fault = interface.dialect, problem.everything, None
    integers = program.variables[program.columns.integer[program.variables]]
    if len(integers) and not dialect.takes_integers:
        fault = f"takes no integer variables, such as '{problem.names.column_name(integers[0])}'"
    elif problem.sos and not dialect.takes_sos:
        fault = f"takes no SOS constraints, such as '{problem.sos[0][0].name}'"
    elif (row := first_row_above(program, dialect.degree)) is not None:
        kind = "linear" if dialect.degree == 1 else "linear or quadratic"
        fault = f"takes only {kind} models, and {problem.place(row)} is not {kind}"
    if fault is not None:
        raise RefusalError(
            f"Solver '{interface.name}' {fault}. Leave out solver=, or name one that takes the "
            "model, such as 'scip_direct' (pip install pyscipopt)."
        )
