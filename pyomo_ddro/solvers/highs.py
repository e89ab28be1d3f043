"""HiGHS, for a linear Program with or without integers."""

from __future__ import annotations

import logging
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program, constants, first_row
from pyomo_ddro.runtime.stopping import in_own_thread, interruptibly
from pyomo_ddro.solvers.base import Outcome, Request, Solver
from pyomo_ddro.tolerances import SOLVER_TOLERANCE

logger = logging.getLogger("pyomo.ddro")

_CONDITIONS = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "infeasibleOrUnbounded",
    "kTimeLimit": "maxTimeLimit",
}
_MAGNIFY = 1e3  # HiGHS's tolerances are absolute, so a larger objective makes them finer
_QUICK_SIZE = 5_000  # an LP with fewer nonzeros ends before anyone could press Ctrl-C
_PRECISE = {
    "primal_feasibility_tolerance": SOLVER_TOLERANCE,
    "dual_feasibility_tolerance": 10 * SOLVER_TOLERANCE,
    "mip_feasibility_tolerance": SOLVER_TOLERANCE,
    "mip_rel_gap": SOLVER_TOLERANCE,
    "mip_abs_gap": SOLVER_TOLERANCE,
    "small_matrix_value": 1e-12,  # the least that it allows; it drops smaller coefficients
}
# Options may also be spelt as for scipy.optimize.linprog.
_SCIPY_NAMES = {"disp": "output_flag", "maxiter": "simplex_iteration_limit"}
_SCIPY_VALUES: dict[str, dict[Any, Any]] = {
    "presolve": {True: "on", False: "off"},
    "simplex_dual_edge_weight_strategy": {
        "steepest-devex": -1,
        "dantzig": 0,
        "devex": 1,
        "steepest": 2,
    },
}


class Highs(Solver):
    name = "HiGHS"
    forms = ("linear",)
    is_global = True

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options

    def accepts(self, program: Program) -> bool:
        return not program.used_families

    def may_overrun(self, program: Program) -> bool:
        """Its heuristics at the root of a search can run long on a model of any size."""
        return super().may_overrun(program) or bool(program.columns.integer.any())

    def run(self, program: Program, derivatives: Derivatives, request: Request) -> Outcome:
        return run_highs(program, self._options, request)


def run_highs(
    program: Program, options: Mapping[str, Any], request: Request | None = None
) -> Outcome:
    request = request or Request()
    offset = 0.0 if request.gap is None else _MAGNIFY * request.offset
    has_integers = bool(program.columns.integer[program.variables].any())
    highs = _loaded(program, options, request, offset)
    if has_integers or program.rows.nnz > _QUICK_SIZE:
        stop = _listen(highs, request, offset, has_integers)
        interruptibly(highs.run, stop)
    else:
        in_own_thread(highs.run)

    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    condition = _CONDITIONS.get(status.name, "solverFailure")
    message = f"HiGHS: {highs.modelStatusToString(status).lower()}"
    is_feasible = highs.solutionStatusToString(info.primal_solution_status) == "Feasible"
    has_point = condition == "optimal" or (is_feasible and "nbounded" not in condition)
    x = np.array(solution.col_value) if has_point else None
    if has_integers:
        bound = (info.mip_dual_bound - offset) / _MAGNIFY
        is_known = condition in ("optimal", "maxTimeLimit") or has_point
        return Outcome(condition, message, x, bound=bound if is_known else None)
    multipliers: Array | None = None
    if condition == "optimal":
        multipliers = np.eye(1, len(program.lower))[0]
        multipliers[program.constraints] = np.array(solution.row_dual) / -_MAGNIFY
    return Outcome(condition, message, x, multipliers, iterations=info.simplex_iteration_count)


def _loaded(program: Program, options: Mapping[str, Any], request: Request, offset: float) -> Any:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    chosen = {"output_flag": request.tee, **_PRECISE, **options}
    if request.gap is not None:
        chosen["mip_rel_gap"] = request.gap
    if (left := request.seconds_left()) is not None:
        chosen["time_limit"] = left
    for name, value in chosen.items():
        value = _SCIPY_VALUES.get(name, {}).get(value, value)
        if value is not None and not _is_set(highs, _SCIPY_NAMES.get(name, name), value):
            logger.warning("HiGHS ignores the option %s=%r.", name, value)
    if highs.getOptionValue("output_flag")[1]:  # through Python, so that a notebook shows it
        highs.cbLogging.subscribe(lambda event: print(event.message, end=""))

    variables, rows, columns = program.variables, program.constraints, program.columns
    matrix, constant = program.rows[rows][:, variables], constants(program.rows)[rows]
    highs.passModel(
        *(len(variables), len(rows), matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), offset),
        _MAGNIFY * first_row(program.rows)[variables],
        *(columns.lower[variables], columns.upper[variables]),
        *(program.lower[rows] - constant, program.upper[rows] - constant),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
        columns.integer[variables].astype(np.int32),
    )
    return highs


def _is_set(highs: Any, name: str, value: Any) -> bool:
    text = str(value).lower() if isinstance(value, bool | np.bool_) else str(value)
    return bool(highs.setOptionValue(name, text).name != "kError")


def _listen(highs: Any, request: Request, offset: float, has_integers: bool) -> threading.Event:
    """Pass on its progress. Setting the event that is returned stops it."""
    stop = threading.Event()

    def on_step(event: Any) -> None:
        if stop.is_set():
            event.interrupt()
        elif has_integers and request.report is not None:
            found = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
            request.report(*((value - offset) / _MAGNIFY for value in found))

    kinds = ["cbMipInterrupt"] if has_integers else ["cbSimplexInterrupt", "cbIpmInterrupt"]
    for kind in kinds:
        getattr(highs, kind).subscribe(on_step)
    return stop
