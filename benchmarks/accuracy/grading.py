"""Solve a case by one route, and grade the answer against its reference."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_ddro as ddro
from benchmarks.accuracy.problems import Case
from benchmarks.accuracy.references import cached_optimum, worst_distribution
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.reader import read_model
from pyomo_ddro.solvers.ipopt import library

SECONDS = 60  # for a run after ddro.dualize


def by_solve(model, **options):
    try:
        return ddro.solve(model, **options).objective
    except ddro.SolveError:
        return None


def by_dualize(model):
    pyo.TransformationFactory("ddro.dualize").apply_to(model)
    solver = pyo.SolverFactory("ddro.ipopt")
    results = solver.solve(model, load_solutions=False, timelimit=SECONDS)
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return pyo.value(model.objective)


def by_plain_ipopt(model):
    """One run with no options and no check, as the ipopt executable would make it."""
    pyo.TransformationFactory("ddro.dualize").apply_to(model)
    for variable in model.x.values():  # one that the costs do not hold would keep no value
        variable.set_value(variable.value or 0, skip_validation=True)
    reading = read_model(model)
    program = reading.program
    program.columns.start[:] = np.nan_to_num(program.columns.start)
    if len(program.variables):
        candidate = library.run(program, Derivatives(program), {"max_wall_time": SECONDS})
        if candidate.status is not Status.OPTIMAL:
            return None
        for column in program.variables.tolist():
            reading.variables[column].set_value(
                float(candidate.point[column]), skip_validation=True
            )
    return pyo.value(model.objective)


def by_verify(model):
    """The same run, whose answer counts only if `verify` passes it."""
    if by_plain_ipopt(model) is None:
        return None
    try:
        return ddro.verify(model).objective
    except ddro.SolveError:
        return None


class Route(NamedTuple):
    title: str
    solve: Callable


ROUTES = {
    "solve": Route("solve", by_solve),
    "explicit": Route("solve, explicit dual", lambda model: by_solve(model, form="smooth")),
    "dualize": Route("dualize, ddro.ipopt", by_dualize),
    "defaults": Route("dualize, IPOPT's defaults", by_plain_ipopt),
    "verify": Route("dualize, IPOPT's defaults, verify", by_verify),
}


def graded(seed, routes, cache):
    """The case, and by route its error and the seconds that it took."""
    case, grades = Case.drawn(seed), {}
    optimum = cached_optimum(case, cache)
    for route in routes:
        started = time.process_time()
        grades[route] = error(case, optimum, route), time.process_time() - started
    return case, grades


def error(case, optimum, route):
    """The worse of two errors: in the reported objective, and in the true value of the decisions.

    It is relative to the optimum without its offset, or to the costs' spread at x = 0 if the
    optimum is under 1 % of that. NaN means that the route did not claim an optimum.
    """
    model = case.model()
    reported = ROUTES[route].solve(model)
    if reported is None:
        return np.nan
    x = np.array([variable.value or 0 for variable in model.x.values()])
    x = (x - case.x_units[1]) / case.x_units[0]
    costs, _ = case.costs(x)
    scale, offset = case.units
    values = [(case.sign * reported - offset) / scale, worst_distribution(case)(costs) @ costs]
    spread = case.costs(0 * x)[0].std() or abs(case.data[0]).mean() or 1
    size = abs(optimum) if abs(optimum) > 0.01 * spread else spread
    return max(abs(value - optimum) for value in values) / size
