"""Choose units in which a problem is well scaled, from what it looks like at a point.

Solvers' tolerances are absolute, so units decide accuracy. The spread of the scenario costs is
the one natural unit. It passes to each variable, as the change that moves a cost by that much,
and on through the constraints.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Sparse
from pyomo_ddro.balls.stats import mean_and_std
from pyomo_ddro.ipopt.program import scale
from pyomo_ddro.solving.problem import Problem, Risk, State

_SAMPLE = 1000  # rows of a cost matrix that are enough to judge its size
_HOPS = 5  # how many constraints a unit is passed along


@dataclass(frozen=True, eq=False)
class Units:
    columns: Array  # a risk's column holds the unit of its costs
    rows: Array  # the objective's first
    #: What an error in the objective is relative to: the objective, or the spread if it is near 0.
    size: float
    #: How much the objective changes when variables of ordinary size change by their size.
    sensitivity: float
    #: The objective's derivative by each risk's column.
    risk_weights: Array


def choose_units(problem: Problem, state: State, follow_sensitivity: bool = True) -> Units:
    program, variables = problem.program, problem.everything.variables
    x = abs(state.point[variables])
    span = (program.columns.upper - program.columns.lower)[variables]
    span[span == 0] = 1
    typical = np.minimum(np.maximum(x, 1), span)
    jacobian, slopes = _slopes(problem, state, typical)
    count = len(program.lower)
    gradient = slopes[[0]].toarray().ravel()

    # For each variable, the most units of cost that a change of 1 can make.
    effect = np.zeros(len(variables))
    risk_units, spreads, sensitivities = np.zeros((3, len(problem.risks)))
    where = np.searchsorted(variables, [risk.column for risk in problem.risks])
    is_used = np.isin([risk.column for risk in problem.risks], variables)
    first = count
    for k, risk in enumerate(problem.risks):
        mean_slope, top_slope = _cost_slopes(risk, slopes[first : first + risk.inputs.shape[0]])
        first += risk.inputs.shape[0]
        mixture = (risk.reference + state.worst[k].distribution) / 2
        mean, spreads[k] = mean_and_std(state.costs[k], mixture)
        sensitivities[k] = mean_slope @ typical
        unit = max(spreads[k], 1e-3 * (mean_slope @ x), 1e-9 * abs(mean))
        risk_units[k] = unit if unit > 1e-12 * sensitivities[k] else sensitivities[k] or 1.0
        effect = np.maximum(effect, top_slope / risk_units[k])
        if is_used[k]:
            typical[where[k]] = sensitivities[k]

    units = np.minimum(_reciprocal(effect), np.where(effect > 0, span, np.inf))
    fixed = program.columns.integer[variables].copy()
    if not follow_sensitivity:
        units, fixed[:] = typical.copy(), True
    units[program.columns.integer[variables]] = 1
    units[where[is_used]], fixed[where[is_used]] = risk_units[is_used], True

    constraints = slopes[1:count]
    limits = np.abs([program.lower[1:], program.upper[1:]] - _constants(program.rows)[1:])
    terms = np.maximum(_row_max(constraints, x), np.where(np.isinf(limits), 0, limits).max(axis=0))
    _pass_along(constraints, terms, units, span)
    if reached := (gradient * np.where(np.isinf(units), 0, units)).max(initial=0):
        in_objective = np.isinf(units) & (gradient > 0)
        units[in_objective] = np.minimum(reached * _reciprocal(gradient), span)[in_objective]
        _pass_along(constraints, terms, units, span)
    units = np.where(np.isinf(units), typical, units)

    # A variable that hardly moves the costs gets a huge unit, which its constraints correct.
    row_units = _row_units(constraints, terms, units)
    allowed = _reciprocal(_row_max(constraints.T.tocsr(), _reciprocal(row_units)))
    units = np.where(fixed, units, np.minimum(units, np.maximum(allowed, typical)))
    row_units = np.maximum(row_units, 1e-6 * _row_max(constraints, units))

    weights = np.zeros(len(problem.risks))
    weights[is_used] = jacobian[[0]].toarray().ravel()[where[is_used]]
    size = max(abs(state.objective), 0.01 * float(abs(weights) @ spreads))
    columns = np.ones(len(program.columns))
    columns[variables] = units
    columns[[risk.column for risk in problem.risks]] = risk_units
    rows = np.concatenate([[(gradient * units).max(initial=0)], row_units])
    rows[(rows == 0) | np.isinf(rows)] = 1
    return Units(columns, rows, size, float(gradient @ typical), weights)


def _slopes(problem: Problem, state: State, typical: Array) -> tuple[Sparse, Sparse]:
    """The Jacobian, and its size here or nearby: at a smooth optimum it is 0 here."""
    everything, derivatives = problem.everything, problem.derivatives
    with np.errstate(all="ignore"):
        jacobian = derivatives.jacobian_matrix(state.point)
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        slopes = abs(jacobian)
        if everything.used_families:
            x, upper = state.point[everything.variables], everything.columns.upper
            step = 0.01 * np.random.default_rng(0).uniform(0.5, 1, len(x))
            step *= np.where(abs(x) > 1e-12, np.minimum(abs(x), typical), typical)
            moved = np.where(x + step < upper[everything.variables], x + step, x - step)
            nearby = abs(derivatives.jacobian(everything.point(moved)))
            slopes.data = np.maximum(slopes.data, np.where(np.isfinite(nearby), nearby, 0))
    return jacobian, slopes


def _cost_slopes(risk: Risk, input_slopes: Sparse) -> tuple[Array, Array]:
    """The mean and the largest size of the costs' derivative by each variable."""
    if risk.matrix is None:
        likely = scale(input_slopes, (risk.reference > 0) | risk.ball.extends_support, None)
        top = _row_max(likely.T.tocsr(), np.ones(likely.shape[0]))
        return likely.sum(axis=0) / likely.shape[0], top
    is_dense = not sparse.issparse(risk.matrix)
    sample = abs(risk.matrix[:: 1 + risk.matrix.shape[0] // _SAMPLE] if is_dense else risk.matrix)
    mean = sample.sum(axis=0) / sample.shape[0]
    typical_entry = sample.sum(axis=0) / np.maximum((sample != 0).sum(axis=0), 1)
    return input_slopes.T @ mean, input_slopes.T @ typical_entry


def _pass_along(constraints: Sparse, terms: Array, units: Array, span: Array) -> None:
    """Give a unit to each variable that shares a constraint with one that has a unit."""
    for _ in range(_HOPS):
        if not np.isinf(units).any():
            return
        row_units = _row_units(constraints, terms, units)
        implied = _reciprocal(_row_max(constraints.T.tocsr(), _reciprocal(row_units)))
        new = np.isinf(units) & np.isfinite(implied)
        if not new.any():
            return
        units[new] = np.minimum(implied, span)[new]


def _row_units(constraints: Sparse, terms: Array, units: Array) -> Array:
    """The size of each row's terms, kept between the least and the most that a unit step moves it.

    Infinite for a row that has no variable with a unit.
    """
    most = _row_max(constraints, np.where(np.isinf(units), 0, units))
    inverse = constraints.copy()
    inverse.data = np.where(inverse.data > 0, _reciprocal(inverse.data), 0)
    least = _reciprocal(_row_max(inverse, _reciprocal(units)))
    return np.maximum(np.minimum(terms, most), least)


def _row_max(matrix: Sparse, factors: Array) -> Array:
    """The largest of `matrix[i, j] * factors[j]` in each row, or 0."""
    largest = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        products = matrix.data * factors[matrix.indices]
        largest[filled] = np.maximum.reduceat(products, matrix.indptr[:-1][filled])
    return largest


def _reciprocal(values: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / values


def _constants(rows: Sparse) -> Array:
    return rows[:, [0]].toarray().ravel()
