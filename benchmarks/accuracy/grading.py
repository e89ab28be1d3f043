"""Solve a case by one route, and grade the answer against its reference."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ddro as ddro
from benchmarks.accuracy.references import worst_distribution

IPOPT_DEFAULTS = {
    "compl_inf_tol": 1e-4,
    "bound_relax_factor": 1e-8,
    "honor_original_bounds": "no",
    "obj_scaling_factor": 1,
}


def by_solve(model, **options):
    try:
        return ddro.solve(model, **options).objective
    except ddro.SolveError:
        return None


def by_dualize(model, **options):
    pyo.TransformationFactory("ddro.dualize").apply_to(model)
    solver = pyo.SolverFactory("ddro.ipopt")
    results = solver.solve(model, options=options, load_solutions=False, timelimit=60)
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return pyo.value(model.objective)


ROUTES = {
    "solve": by_solve,
    "solve, explicit dual": lambda model: by_solve(model, form="smooth"),
    "dualize, ddro.ipopt": by_dualize,
    "dualize, IPOPT's defaults": lambda model: by_dualize(model, **IPOPT_DEFAULTS),
}


def error(case, optimum, route):
    """The worse of two errors: in the reported objective, and in the true value of the decisions.

    It is relative to the optimum without its offset, or to the costs' spread at x = 0 if the
    optimum is under 1 % of that. NaN means that the route did not claim an optimum.
    """
    model = case.model()
    reported = ROUTES[route](model)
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
