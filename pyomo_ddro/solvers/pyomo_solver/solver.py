"""Hand a Program to any Pyomo solver, as a new model in well-scaled units."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Sparse, unit_vector
from pyomo_ddro.errors import SolveError
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program
from pyomo_ddro.solvers.base import Request, Solver
from pyomo_ddro.solvers.pyomo_solver.dialects import dialect_of, name_of, own_options
from pyomo_ddro.solvers.pyomo_solver.writing import as_pyomo
from pyomo_ddro.tolerances import NO_LIMIT, SOLVER_TOLERANCE

_STATUSES = dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), Status.OPTIMAL) | {
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "infeasibleOrUnbounded": Status.UNBOUNDED,
    "maxTimeLimit": Status.TIME_LIMIT,
    "maxIterations": Status.ITERATION_LIMIT,
    "minStepLength": Status.STALLED,
}
_NO_POINT = (Status.INFEASIBLE, Status.UNBOUNDED)
# A solver's clock starts once Pyomo has passed it the model, which takes about this many times
# as long as writing that model did.
_HANDOVER = 3


class PyomoSolver(Solver):
    """A Solver that writes the Program as a Pyomo model and passes it to a Pyomo solver."""

    def __init__(
        self,
        solver: Any,
        options: Mapping[str, Any],
        sos: Sequence[tuple[Any, Sparse]],
        has_integers: bool,
    ) -> None:
        dialect = self._dialect = dialect_of(solver)
        self._options = {**dialect.precise, **own_options(solver), **options}
        self._solver, self._sos = solver, sos
        self.name, self.is_global = name_of(solver), dialect.is_global
        prefers_cones = has_integers or dialect.prefers_cones
        self.forms = ("linear", "conic", "smooth") if prefers_cones else ("linear", "smooth")

    def accepts(self, program: Program) -> bool:
        """Accept every program. The solver itself refuses what it cannot take, when it runs."""
        return True

    def may_overrun(self, program: Program) -> bool:
        """Whether to run it in a fork that can be killed. Pyomo itself stops an executable."""
        return self._dialect.can_fork and not hasattr(self._solver, "executable")

    def run(self, program: Program, request: Request) -> Candidate:
        has_integers = bool(self._sos or program.columns.integer[program.variables].any())
        started = time.monotonic()
        offset = 0.0 if request.gap is None else request.offset
        model = as_pyomo(program, self._sos, offset)
        if self._dialect.gives_duals and not has_integers:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        arguments = {"options": self._options_for(request, has_integers), "tee": request.tee}
        if (left := request.seconds_left()) is not None:
            arguments["timelimit"] = max(left - _HANDOVER * (time.monotonic() - started), left / 2)
        try:
            with _unchanged(self._solver):
                results = self._solver.solve(model, load_solutions=False, **arguments)
            condition = str(results.solver.termination_condition)
            status = _STATUSES.get(condition, Status.FAILED)
            point = None if status in _NO_POINT else _point(model, results, program)
        except Exception as error:  # pyscipopt raises a bare Exception
            raise SolveError(
                f"Solver '{self.name}' could not take the model: {error}\nChoose another with "
                "solver=, or another form with form=."
            ) from error
        candidate = Candidate(status, f"{self.name}: {condition}", is_global=self.is_global)
        if status is Status.INFEASIBLE and self.is_global:
            return replace(candidate, bound=np.inf)
        if status in _NO_POINT:
            return replace(
                candidate, status=Status.LOCALLY_INFEASIBLE if status.is_infeasible else status
            )
        if point is not None and (multipliers := _multipliers(model, program, point)) is not None:
            return replace(candidate, point=point, multipliers=multipliers)
        if (bound := _bound(results)) is not None:
            return replace(candidate, point=point, bound=bound - offset, is_global=True)
        if point is None or status is not Status.OPTIMAL:
            return replace(candidate, point=point)
        # With neither multipliers nor a bound, trust the solver that the point is locally optimal.
        bound = pyo.value(model.objective) - offset
        return replace(candidate, point=point, bound=bound, is_global=False)

    def _options_for(self, request: Request, has_integers: bool) -> dict[str, Any]:
        spellings = self._dialect.gap_options
        if not spellings or (request.gap is None and not has_integers):
            return dict(self._options)
        options = {name: value for name, value in self._options.items() if name not in spellings}
        return options | {spellings[0]: SOLVER_TOLERANCE if request.gap is None else request.gap}


@contextmanager
def _unchanged(solver: Any) -> Iterator[None]:
    """Restore the solver's options and time limit on exit.

    Pyomo's newer solvers would keep those of one call for the next.
    """
    config = getattr(solver, "config", None)
    if not hasattr(config, "solver_options"):
        yield
        return
    assert config is not None
    options, time_limit = own_options(solver), config.time_limit
    try:
        yield
    finally:
        for name in own_options(solver).keys() - options.keys():
            del config.solver_options[name]
        config.solver_options.set_value(options)
        config.time_limit = time_limit


def _point(model: Any, results: Any, program: Program) -> Array | None:
    if not len(results.solution):
        return None
    results.solver.status = pyo.SolverStatus.ok  # or Pyomo warns when a limit was reached
    model.solutions.load_from(results)
    point = program.columns.start.copy()
    point[program.variables] = [model.x[j].value for j in program.variables.tolist()]
    return point


def _bound(results: Any) -> float | None:
    bound = results.problem.lower_bound
    return float(bound) if isinstance(bound, int | float) and abs(bound) < NO_LIMIT else None


def _multipliers(model: Any, program: Program, point: Array) -> Array | None:
    """The rows' multipliers, with the sign that fits the point: solvers differ in theirs."""
    if not (duals := getattr(model, "dual", None)):
        return None
    given = np.zeros(len(program.lower))
    given[list(model.rows)] = [duals.get(row, 0) for row in model.rows.values()]
    x, columns = point[program.variables], program.columns
    point = program.point(x)
    jacobian, values = Derivatives(program).jacobian_matrix(point), program.rows @ point
    bound_slacks = (
        abs(x - columns.lower[program.variables]),
        abs(columns.upper[program.variables] - x),
    )
    row_slacks = abs(program.upper - values), abs(values - program.lower)

    def misfit(multipliers: Array) -> float:
        """The violation of complementary slackness, with each slack capped at 1."""
        reduced = multipliers @ jacobian
        on_rows = abs(multipliers) @ np.where(multipliers > 0, *row_slacks).clip(max=1)
        return float(on_rows + abs(reduced) @ np.where(reduced > 0, *bound_slacks).clip(max=1))

    objective = unit_vector(len(given))
    return min((objective - given, objective + given), key=misfit)
