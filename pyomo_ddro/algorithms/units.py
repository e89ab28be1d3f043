"""Scale factors for a linear program that holds the duals of a problem's risks."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ddro.algorithms.branching import BIG
from pyomo_ddro.arrays import Array, power_of_two, row_max
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.reductions.balancing import NOISE, TYPICAL_QUANTITY, cost_unit
from pyomo_ddro.reductions.scaling import Scaling
from pyomo_ddro.tolerances import SOLVER_TOLERANCE
from pyomo_ddro.verification.sizes import Sizes, unit_sizes
from pyomo_ddro.verification.verifier import Verdict

_ORDINARY = 2.0**10  # scale factors within this of 1 gain nothing over the user's own units
_DEAREST = 1e12  # a larger scaled cost would leave a solver too few digits for the others
_COST_RANGE = 1e3  # how far below the lower quartile a cost coefficient still sets the unit


def as_written(problem: Problem) -> Scaling:
    """Scale factors that change nothing."""
    return Scaling(np.ones(len(problem.program.lower)), np.ones(len(problem.program.columns)))


def by_sizes(problem: Problem, sizes: Sizes) -> Scaling:
    """Scale factors from the sizes that the variables and the rows had at a point."""
    columns = np.maximum(sizes.variables, unit_sizes(sizes.typical))
    columns = np.where(problem.program.is_folded, 1, power_of_two(columns / TYPICAL_QUANTITY))
    return Scaling(power_of_two(np.append(1, sizes.rows[1:]) / TYPICAL_QUANTITY), columns)


def is_ordinary(problem: Problem, balanced: Scaling) -> bool:
    """Whether the user's own rows suit a solver, whose tolerances were made for such rows."""
    program, factors = problem.program, np.append(balanced.rows[1:], balanced.columns)
    on_integers = row_max(abs(program.rows), program.columns.integer)[1:]
    has_big_m = (on_integers > BIG * np.minimum(balanced.rows[1:], 1)).any()
    return bool(not has_big_m and (abs(np.log2(factors)) <= np.log2(_ORDINARY)).all())


def risk_unit(problem: Problem, k: int, columns: Array, last: Verdict | None) -> float:
    """What risk `k` is measured in: its size at the last point, or else its small coefficients.

    The large ones are penalties, which are seldom paid.
    """
    risk, bounds = problem.risks[k], problem.program.columns
    if last is not None and last.sizes is not None:
        value = max(last.sizes.spreads[k], abs(last.point[risk.column]))
        if (size := min(last.sizes.variables[risk.column], value)) > 0:
            return float(power_of_two(size / TYPICAL_QUANTITY))
    costs = abs(risk.inputs)
    if risk.matrix is not None:
        costs = sparse.csr_array(risk.input_sizes(risk.reference, columns)[None, :]) @ costs
    is_variable = (bounds.lower < bounds.upper)[costs.indices] & (costs.indices > 0)
    sizes = abs(costs.data * columns[costs.indices])[is_variable]
    if not len(sizes := sizes[sizes > NOISE * sizes.max(initial=0)]):
        return 1.0
    small = min(np.quantile(sizes, 0.25, method="lower"), _COST_RANGE * sizes.min())
    # A search over integers lowers the penalties. An LP keeps them, and must resolve them too.
    least = 0 if problem.has_integers else SOLVER_TOLERANCE * sizes.max()
    return float(power_of_two(max(small, least)))


def objective_unit(costs: Array, last: Verdict | None) -> float:
    """What the objective is measured in. A search over integers must resolve the allowed error."""
    unit = cost_unit(costs)
    if last is None or not (last.is_feasible and last.problem.has_integers and last.allowed):
        return unit
    needed = max(last.allowed / (10 * SOLVER_TOLERANCE), abs(costs).max(initial=0) / _DEAREST)
    return min(unit, float(power_of_two(needed)))


def risk_origin(problem: Problem, k: int, last: Verdict | None) -> float:
    """What risk `k` is measured from: its last worst case, or else its costs' least constant."""
    risk, columns = problem.risks[k], problem.program.columns
    if last is not None:
        return float(risk.sign * last.point[risk.column])
    point = np.where(columns.lower == columns.upper, columns.lower, 0)
    point[0] = 1
    costs = risk.costs(point) if problem.is_linear else np.zeros(1)
    return float(np.clip(0, costs.min(), costs.max()))


def with_risks(problem: Problem, scaling: Scaling, units: list[float]) -> Scaling:
    """The scaling with these units for the risks, and for the constraints that limit them."""
    rows, columns = scaling.rows.copy(), scaling.columns.copy()
    columns[problem.risk_columns] = units
    of_risks = np.zeros(len(columns))
    of_risks[problem.risk_columns] = units
    sizes = row_max(abs(problem.program.rows), of_risks)
    rows[sizes > 0] = power_of_two(sizes[sizes > 0])
    return Scaling(rows, columns)
