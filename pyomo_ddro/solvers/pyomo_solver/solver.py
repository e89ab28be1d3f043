"""Hand a Program to any Pyomo solver, as a new model in well-scaled units."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Sparse, unit_vector
from pyomo_ddro.errors import RefusalError
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program
from pyomo_ddro.solvers.base import Request, Solver
from pyomo_ddro.solvers.pyomo_solver.interfaces import Call, Interface, Outcome
from pyomo_ddro.solvers.pyomo_solver.writing import as_pyomo
from pyomo_ddro.tolerances import SOLVER_TOLERANCE

# A solver's clock starts once Pyomo has passed it the model, which takes about this many times
# as long as writing that model did.
_HANDOVER = 3
# Some interfaces report every limit alike. A run that took this share of its time met that limit.
_TIME_IS_UP = 0.9


class PyomoSolver(Solver):
    """A Solver that writes the Program as a Pyomo model and passes it to a Pyomo solver."""

    def __init__(
        self,
        interface: Interface,
        options: Mapping[str, Any],
        sos: Sequence[tuple[Any, Sparse]],
        forms: tuple[str, ...],
    ) -> None:
        self._interface, self._dialect, self._sos = interface, interface.dialect, sos
        self._options = {**self._dialect.defaults, **interface.options, **options}
        self.name, self.forms, self.is_global = interface.name, forms, self._dialect.is_global

    def accepts(self, program: Program) -> bool:
        """Accept every program. The solver itself refuses what it cannot take, when it runs."""
        return True

    def may_overrun(self, program: Program) -> bool:
        """Whether to run it in a fork that can be killed."""
        return self._dialect.can_fork and not self._interface.is_program

    def run(self, program: Program, request: Request) -> Candidate:
        has_integers = bool(self._sos or program.columns.integer[program.variables].any())
        started, dialect = time.monotonic(), self._dialect
        offset = 0.0 if request.gap is None else request.offset
        model = as_pyomo(program, self._sos, offset)
        if (seconds := request.seconds_left()) is not None:
            seconds = max(seconds - _HANDOVER * (time.monotonic() - started), seconds / 2)
        wants_duals = dialect.gives_duals and not has_integers
        call = Call(self._options_for(request, has_integers), request.tee, seconds, wants_duals)
        outcome = called(self._interface, model, call)
        status = outcome.status
        if outcome.condition == "other" and not (outcome.has_point or program.used_families):
            status = Status.UNBOUNDED  # GLPK's word for that. Like any claim, it will be checked
        candidate = Candidate(status, f"{self.name}: {outcome.condition}")
        if status is Status.INFEASIBLE and (dialect.is_global or has_integers):
            return replace(candidate, bound=np.inf, is_global=dialect.is_global)
        if status.is_infeasible:
            return replace(candidate, status=Status.LOCALLY_INFEASIBLE)
        if outcome.has_point and status is not Status.UNBOUNDED:
            point = program.columns.start.copy()
            point[program.variables] = [model.x[j].value for j in program.variables.tolist()]
            multipliers = _multipliers(model, outcome.duals, program, point)
            candidate = replace(candidate, point=point, multipliers=multipliers)
        if status is Status.FAILED and has_integers and outcome.has_point:
            candidate = replace(candidate, status=Status.ITERATION_LIMIT)  # such as one on nodes
        # Where multipliers were due, the interfaces give the objective itself as their "bound".
        if wants_duals or outcome.bound is None or status is Status.UNBOUNDED:
            return candidate
        return replace(candidate, bound=outcome.bound - offset, is_global=dialect.is_global)

    def _options_for(self, request: Request, has_integers: bool) -> dict[str, Any]:
        spellings = self._dialect.gap_options
        if not spellings or (request.gap is None and not has_integers):
            return dict(self._options)
        options = {name: value for name, value in self._options.items() if name not in spellings}
        return options | {spellings[0]: SOLVER_TOLERANCE if request.gap is None else request.gap}


def called(interface: Interface, model: Any, call: Call) -> Outcome:
    """Call a solver, and turn whatever it raises into an error of ours."""
    started = time.monotonic()
    try:
        outcome = interface.solve(model, call)
    except Exception as error:  # pyscipopt raises a bare Exception
        raise RefusalError(
            f"Solver '{interface.name}' could not take the model: {error}\nChoose another with "
            "solver=, or another form with form=."
        ) from error
    is_up = call.seconds is not None and time.monotonic() - started >= _TIME_IS_UP * call.seconds
    if is_up and outcome.status in (Status.ITERATION_LIMIT, Status.FAILED):
        return replace(outcome, condition="maxTimeLimit")
    return outcome


def _multipliers(
    model: Any, duals: Mapping[Any, float] | None, program: Program, point: Array
) -> Array | None:
    """The rows' multipliers, with the sign that fits the point: solvers differ in theirs."""
    if not duals:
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
