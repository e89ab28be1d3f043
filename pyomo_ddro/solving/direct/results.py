"""Pyomo's Suffixes and results, for ddro.ipopt.

A dual is the derivative of the objective by a bound, as in Pyomo's own ipopt interface.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder, active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, TerminationCondition

from pyomo_ddro.arrays import Array
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.program import complete
from pyomo_ddro.program.reader import Reading, active_objective
from pyomo_ddro.solvers.ipopt.library import Hints

# For each status, Pyomo's termination condition and the status of the point, if one is returned.
_ENDINGS = {
    Status.OPTIMAL: ("optimal", SolutionStatus.optimal),
    Status.FEASIBLE: ("other", SolutionStatus.other),
    Status.INFEASIBLE: ("infeasible", SolutionStatus.infeasible),
    Status.LOCALLY_INFEASIBLE: ("infeasible", SolutionStatus.infeasible),
    Status.UNBOUNDED: ("unbounded", SolutionStatus.unbounded),
    Status.ITERATION_LIMIT: ("maxIterations", SolutionStatus.stoppedByLimit),
    Status.TIME_LIMIT: ("maxTimeLimit", SolutionStatus.stoppedByLimit),
    Status.STALLED: ("minStepLength", SolutionStatus.stoppedByLimit),
    Status.FAILED: ("solverFailure", None),
}


def wants_multipliers(model: Any) -> bool:
    return any(True for _ in active_import_suffix_generator(model))


def hints_from_suffixes(model: Any, reading: Reading, options: Mapping[str, Any]) -> Hints:
    """Read IPOPT's scale factors and warm-start multipliers from the model's Suffixes."""
    program, sense = reading.program, reading.sense
    variables = [reading.variables[column] for column in program.variables.tolist()]
    rows = [active_objective(model), *reading.constraints]
    rows += [None] * (len(program.lower) - len(rows))

    def read(name: str, components: list[Any], default: float) -> Array:
        """Return a Suffix's values. With a positive default, they must be positive too."""
        finder, values = SuffixFinder(name, default, model), np.full(len(components), default)
        for k, component in enumerate(components):
            given = None if component is None else finder.find(component)
            try:
                values[k] = default if given is None else pyo.value(given)
            except (TypeError, ValueError):
                values[k] = np.nan
            if not np.isfinite(values[k]) or values[k] <= 0 < default:
                raise InputError(
                    f"Suffix '{name}' is {given!r} for '{component.name}'. Give a "
                    f"{'positive ' if default else ''}number."
                )
        return values

    scaling = multipliers = None
    if f"{options.get('nlp_scaling_method')}".lower() == "user-scaling":
        scaling = read("scaling_factor", rows, 1.0), read("scaling_factor", variables, 1.0)
    if f"{options.get('warm_start_init_point')}".lower() == "yes":
        lower, upper = (read(name, variables, 0.0) for name in ("ipopt_zL_in", "ipopt_zU_in"))
        multipliers = -sense * read("dual", rows, 0.0), sense * lower, -sense * upper
    return Hints(scaling, multipliers)


def results_of(
    model: Any, reading: Reading | None, candidate: Candidate, seconds: float
) -> SolverResults:
    """Pyomo's results. A model that was seen to be infeasible as it was read has no `reading`."""
    name, point_status = _ENDINGS[candidate.status]
    results, condition = SolverResults(), TerminationCondition(name)
    results.solver.name = "ddro.ipopt"
    results.solver.termination_condition = condition
    results.solver.status = TerminationCondition.to_solver_status(condition)
    results.solver.message = candidate.message
    results.solver.iterations = candidate.iterations
    results.solver.time = seconds
    results.problem.name = model.name
    if point_status is not None and candidate.status is not Status.OPTIMAL:
        results.solver.status = pyo.SolverStatus.warning
    if reading is not None:
        results.problem.sense = pyo.minimize if reading.sense > 0 else pyo.maximize
        results.problem.number_of_variables = len(reading.program.variables)
        results.problem.number_of_constraints = len(reading.program.constraints)
        if point_status is not None and candidate.point is not None:
            _attach_solution(results, reading, candidate)
    return results


def _attach_solution(results: SolverResults, reading: Reading, candidate: Candidate) -> None:
    """Add the candidate's values and multipliers to Pyomo's results."""
    assert candidate.point is not None and candidate.multipliers is not None
    program, sense = reading.program, reading.sense
    symbols, solution = SymbolMap(), Solution()
    solution.status = _ENDINGS[candidate.status][1]
    solution._cuid = False  # entries are named by the symbol map
    columns = program.columns
    point = np.clip(np.nan_to_num(columns.start), columns.lower, columns.upper)
    point[program.variables] = candidate.point[program.variables]
    with np.errstate(all="ignore"):
        values = complete(
            np.where(columns.integer, point.round(), point), program.families
        ).tolist()
    on_bounds = np.zeros((2, len(point)))
    if candidate.bound_multipliers is not None:
        on_bounds[:, program.variables] = candidate.bound_multipliers
    lower, upper = (on_bounds * [[sense], [-sense]]).tolist()
    for column, variable in reading.variables.items():
        symbols.addSymbol(variable, f"v{column}")
        solution.variable[f"v{column}"] = {
            "Value": values[column],
            "ipopt_zL_out": lower[column],
            "ipopt_zU_out": upper[column],
        }
    duals = (-sense * candidate.multipliers).tolist()
    for row, constraint in enumerate(reading.constraints, start=1):
        symbols.addSymbol(constraint, f"c{row}")
        solution.constraint[f"c{row}"] = {"Dual": duals[row]}
    results.solution.insert(solution)
    results._smap = symbols
