"""ddro.ipopt: run IPOPT on a model as it is written, check that, and go on as solve() would."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import SolverResults

from pyomo_ddro.errors import InfeasibleError, InputError, SolveError, UnboundedError
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program
from pyomo_ddro.program.reader import Reading, read_model
from pyomo_ddro.runtime.context import Context, IterationLimit, Iterations
from pyomo_ddro.runtime.deadline import Deadline
from pyomo_ddro.solvers.base import Request
from pyomo_ddro.solvers.ipopt.defaults import with_defaults
from pyomo_ddro.solvers.ipopt.evaluation import Halted
from pyomo_ddro.solvers.ipopt.library import Hints, one_blas_thread
from pyomo_ddro.solvers.ipopt.options import number, positive_number, with_option_file
from pyomo_ddro.solvers.ipopt.redundancy import run
from pyomo_ddro.solvers.ipopt.solver import Ipopt
from pyomo_ddro.solving.answer import accepted, answer
from pyomo_ddro.solving.direct.results import hints_from_suffixes, results_of, wants_multipliers
from pyomo_ddro.solving.direct.written import WrittenModel
from pyomo_ddro.solving.options import context_of
from pyomo_ddro.solving.refinements import local_optimum
from pyomo_ddro.verification.audit import require_faithful
from pyomo_ddro.verification.verifier import Verdict, verify

_IPOPTS_TOLERANCE = 1e-8  # its default. The verifier gives way to a user who asks for less
_TOLERANCES = ("tol", "compl_inf_tol", "mu_target", "acceptable_tol", "bound_relax_factor")
_TIME_LIMITS = ("max_wall_time", "max_cpu_time")
# These speak of the model as written, and a retry solves another.
_FIRST_RUN_ONLY = {"warm_start_init_point", "halt_on_ampl_error", "derivative_test", "max_iter"}
_FIRST_RUN_ONLY |= {"nlp_scaling_method", "obj_scaling_factor", *_TIME_LIMITS}
# A well-scaled dual takes a few dozen iterations. After this many, or this share of the time, it is
# quicker to scale it anew.
_DUAL_ITERATIONS, _DUAL_TIME_SHARE = 200, 0.3
_NAMES_SHOWN = 5


class _AsWritten(Ipopt):
    """IPOPT with no options of ours for a scaled program, and with the user's Suffixes."""

    def __init__(self, options: Mapping[str, Any], iterations: Iterations, hints: Hints) -> None:
        super().__init__(options, iterations)
        self._hints = hints

    def run(self, program: Program, request: Request) -> Candidate:
        derivatives, left = Derivatives(program), request.seconds_left()
        options = with_defaults(program, derivatives, self._options)
        options |= {} if left is None else {"max_wall_time": left}
        return run(program, derivatives, options, request.tee, self._hints)


def solve_directly(
    model: Any, options: Mapping[str, Any], timelimit: float | None, tee: bool
) -> SolverResults:
    """Solve a model as `SolverFactory("ddro.ipopt")` does, and return Pyomo's results."""
    started, options = time.monotonic(), with_option_file(options)
    limits = [positive_number(options, name) for name in _TIME_LIMITS if name in options]
    retries = {name: value for name, value in options.items() if name not in _FIRST_RUN_ONLY}
    context = context_of(
        "ddro.ipopt",
        options=retries | {"file_append": "yes"},
        timelimit=min(limits if timelimit is None else [*limits, timelimit], default=None),
        tee=tee,
    )
    context.iterations.limit = number(options, "max_iter", math.inf)
    reading = None
    try:
        reading = read_model(model)
        _refuse_integers(reading)
        _require_consistent(reading)
        with one_blas_thread():
            candidate = _Solve(WrittenModel(model, reading), options, context).result()
    except InfeasibleError as error:
        candidate = Candidate(Status.INFEASIBLE, str(error))
    candidate = replace(candidate, iterations=context.iterations.spent)
    return results_of(model, reading, candidate, time.monotonic() - started)


def _refuse_integers(reading: Reading) -> None:
    program = reading.program
    integer = program.variables[program.columns.integer[program.variables]]
    if len(integer):
        names = ", ".join(f"'{reading.variables[c].name}'" for c in integer[:_NAMES_SHOWN])
        more = f" and {len(integer) - _NAMES_SHOWN} more" if len(integer) > _NAMES_SHOWN else ""
        raise InputError(
            f"IPOPT solves continuous models, and these variables are integer: {names}{more}. "
            "Fix them, relax them with core.relax_integer_vars, or choose an integer solver."
        )


def _require_consistent(reading: Reading) -> None:
    """Raise InfeasibleError if a constant row is false or a variable's bounds cross."""
    program, columns = reading.program, reading.program.columns
    if (row := program.broken_constant_row()) is not None:
        raise InfeasibleError(f"{reading.row_name(row)} is false and has no free variable")
    for column in np.flatnonzero(columns.lower > columns.upper).tolist():
        raise InfeasibleError(f"the bounds of '{reading.variables[column].name}' cross")


class _Solve:
    """One call of ddro.ipopt: the run on the model as written, and any further solves."""

    def __init__(self, model: WrittenModel, options: dict[str, Any], context: Context) -> None:
        self._model, self._options = model, options
        program = model.written.program
        loosest = max(number(options, name, 0) for name in _TOLERANCES)
        # IPOPT may leave each variable and each row as far off as its tolerance.
        count = len(program.variables) + len(program.constraints)
        self._leeway = count * loosest if loosest > _IPOPTS_TOLERANCE else 0.0
        self._context = replace(context, options=replace(context.options, gap=self._leeway or None))

    def result(self) -> Candidate:
        """Solve, and return a candidate for the model as written with its status verified."""
        program = self._model.written.program
        if not len(program.variables):
            point, multipliers = np.nan_to_num(program.columns.start), np.zeros(len(program.lower))
            return Candidate(Status.OPTIMAL, "nothing to choose", "IPOPT", point, multipliers)
        is_brief = bool(self._model.problem.risks) and "max_iter" not in self._options
        first = self._as_written(is_brief)
        if number(self._options, "obj_scaling_factor", 1) < 0:  # the user has turned the sense
            return first
        best = self._improved(first, may_start_over=True)
        was_cut = is_brief and first.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
        if was_cut and best is first and not self._context.deadline.has_passed:
            return self._improved(self._as_written(is_brief=False), may_start_over=False)
        return best

    def _as_written(self, is_brief: bool) -> Candidate:
        """Run IPOPT on the model as written, with few iterations and little time if `is_brief`."""
        written, context, options = self._model.written, self._context, dict(self._options)
        columns, deadline = written.program.columns, context.deadline
        start = np.clip(np.nan_to_num(columns.start), columns.lower, columns.upper)
        if is_brief:
            options["max_iter"] = _DUAL_ITERATIONS
            deadline = Deadline.after(_DUAL_TIME_SHARE * deadline.seconds_left)
        if context.iterations.spent:
            options["file_append"] = "yes"
        hints = hints_from_suffixes(self._model.model, written, options)
        solver = _AsWritten(options, context.iterations, hints)
        request = Request(context.options.tee, deadline)
        try:
            return solver.solve(written.program.with_columns(start=start), request)
        except Halted as halt:
            raise SolveError(
                f"IPOPT tried a point at which {written.row_name(halt.row)} or its derivative is "
                "undefined, and halt_on_ampl_error is set. Bound the variables, or start elsewhere."
            ) from None

    def _improved(self, first: Candidate, may_start_over: bool) -> Candidate:
        """Verify the first run, and solve again if it falls short. Returns the best candidate."""
        model, iterations, verdict = self._model, self._context.iterations, None
        if first.status is Status.OPTIMAL:
            verdict = verify(model.problem, model.as_exact(first), self._leeway, self._leeway)
        elif not (may_start_over and iterations.spent < iterations.limit):
            return _unconfirmed(first, "")
        try:
            best = self._best(verdict)
            if not self._leeway:  # the audit holds the constraints to our tolerance
                require_faithful(model.exact, best)
            return model.as_written(
                best, first if best is verdict else None, wants_multipliers(model.model)
            )
        except IterationLimit:
            return replace(first, status=Status.ITERATION_LIMIT, message="IPOPT: out of iterations")
        except (SolveError, InputError) as error:
            if self._context.deadline.has_passed:
                return replace(
                    first, status=Status.TIME_LIMIT, message="IPOPT: reached the time limit"
                )
            for kind, status in (
                (InfeasibleError, Status.INFEASIBLE),
                (UnboundedError, Status.UNBOUNDED),
            ):
                if isinstance(error, kind):
                    return replace(first, status=status, message=str(error))
            return _unconfirmed(first, str(error))

    def _best(self, verdict: Verdict | None) -> Verdict:
        """Return an accepted verdict, solving the exact problem if this one is not good enough."""
        problem, context = self._model.problem, self._context
        if verdict is None or verdict.state is None:
            return answer(problem, context)
        if not verdict.is_optimal:
            return answer(problem, context, verdict.point)
        # Beside offsets, the model as written rounds away what may decide even its feasibility.
        if problem.risks and problem.offsets.any() and not self._leeway:
            return answer(problem, context, verdict.point)
        # A large constant, or an optimum of 0 with equal costs, lets a rough point pass.
        is_at_zero = problem.risks and verdict.accuracy.furthest is not None and verdict.error > 0
        if (is_at_zero or not verdict.is_sharp) and not self._leeway:
            with suppress(SolveError, IterationLimit):
                return answer(problem, context, verdict.point)
        return accepted(local_optimum(verdict, context), context)


def _unconfirmed(run: Candidate, reason: str) -> Candidate:
    """Downgrade a claim that the verifier could not confirm to a mere stop of the solver."""
    claims = {
        Status.OPTIMAL: "optimal",
        Status.LOCALLY_INFEASIBLE: "infeasible",
        Status.UNBOUNDED: "unbounded",
    }
    if run.status not in claims:
        return run
    message = (
        f"IPOPT stopped at a point that could not be confirmed as {claims[run.status]}. {reason}"
    )
    return replace(run, status=Status.FEASIBLE, message=message)
