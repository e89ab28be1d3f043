"""Scale factors for interior-point methods, from the costs' derivatives at a point.

Solvers' tolerances are absolute, so units decide accuracy. The spread of the scenario costs is
the one natural unit. It passes to each variable, as the change that moves a cost by that much,
and on through the constraints.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Matrix, Sparse, row_max
from pyomo_ddro.balls.stats import mean_and_std
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import constants, first_row, scale
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.reductions.scaling import Scaling

_SAMPLE = 1000  # rows of a cost matrix that are enough to judge its size
_HOPS = 5  # how many constraints a unit is passed along
_ORDINARY = 1e3  # a factor too small to be worth passing along, or to mark an outlier
_PENALTY = 1e4  # a term this many times the least is a penalty, which may well end up 0
# Costs that are all but equal still get a unit of this share of their terms, and of this share of
# what the way to feasibility will add to them.
_OF_TERMS, _OF_MOVES = 1e-3, 0.1
_NEGLIGIBLE = 1e-12  # of a variable's or a cost's ordinary change: it is 0, as left by a solver
_NOISE = 1e-13  # of a sum: what rounding leaves of it after a solve
_FINEST = 1e-9  # of the costs' level; a finer unit would leave the solver too few digits
_STEEPEST = 1e6  # the largest coefficient that a scaled row may have
_NEARBY = 0.01  # of a variable's size: where gradients are sampled, since at an optimum they are 0
_NEAREST = 1e-4  # of that step, where the costs are steep


def by_sensitivity(
    problem: Problem,
    state: State,
    follow_sensitivity: bool = True,
    multipliers: Array | None = None,
    is_start: bool = True,
) -> Scaling:
    """Scale factors that suit the problem near this state. A risk's is the unit of its costs.

    Without `follow_sensitivity`, each variable's is its own size instead. `multipliers` say how a
    risk in a constraint affects the objective.
    """
    program, variables = problem.program, problem.everything.variables
    x = abs(state.point[variables])
    span = (program.columns.upper - program.columns.lower)[variables]
    span[span == 0] = 1
    typical = np.minimum(np.maximum(x, 1), span)
    levels, spreads = _levels_and_spreads(problem, state)
    jacobian, gradient_sizes, points = _gradient_sizes(problem, state, typical, spreads)
    count = len(program.lower)
    gradient, constraints = first_row(gradient_sizes), gradient_sizes[1:count]
    moves = np.minimum(_moves_to_feasibility(problem, state, constraints), span) * is_start
    typical = np.maximum(typical, moves)
    where = np.searchsorted(variables, problem.risk_columns)
    is_used = np.isin(problem.risk_columns, variables)
    risk_weights, by_risk = np.zeros(len(problem.risks)), jacobian[:count][:, where[is_used]]
    risk_weights[is_used] = abs(
        first_row(by_risk) if multipliers is None else multipliers @ by_risk
    )
    cost_gradients, reach = list(_cost_gradients(problem, gradient_sizes, points)), typical
    if not is_start:
        overall = gradient + sum(
            w * top for w, (_, top) in zip(risk_weights, cost_gradients, strict=True)
        )
        overall[where[is_used]] = 0
        reach = _without_penalties(typical, x, [overall, *(top for _, top in cost_gradients)])

    # For each variable, the most units of cost that a change of 1 can make.
    effect = np.zeros(len(variables))
    risk_units = np.zeros(len(problem.risks))
    for k, (mean_gradient, top_gradient) in enumerate(cost_gradients):
        swing = mean_gradient @ reach
        levels[k], spreads[k] = _without_outliers(problem, state, k, swing, levels[k], spreads[k])
        unit = max(spreads[k], _OF_TERMS * (mean_gradient @ x), _OF_MOVES * (mean_gradient @ moves))
        unit = unit if unit > _NEGLIGIBLE * swing else swing or levels[k] or 1.0
        risk_units[k] = max(unit, _FINEST * levels[k])
        effect = np.maximum(effect, top_gradient / risk_units[k])
        if is_used[k]:
            typical[where[k]] = reach[where[k]] = swing

    units = np.minimum(_reciprocal(effect), np.where(effect > 0, span, np.inf))
    fixed = program.columns.integer[variables].copy()
    if not follow_sensitivity:
        units, fixed[:] = typical.copy(), True
    units[program.columns.integer[variables]] = 1
    units[where[is_used]], fixed[where[is_used]] = risk_units[is_used], True

    limits = np.abs([program.lower[1:], program.upper[1:]] - constants(program.rows)[1:])
    terms = np.maximum(row_max(constraints, x), np.where(np.isinf(limits), 0, limits).max(axis=0))
    _pass_along(constraints, terms, units, span, typical)
    if reached := (gradient * np.where(np.isinf(units), 0, units)).max(initial=0):
        in_objective = np.isinf(units) & (gradient > 0)
        units[in_objective] = np.minimum(reached * _reciprocal(gradient), span)[in_objective]
        _pass_along(constraints, terms, units, span, typical)
    units = np.where(np.isinf(units), typical, units)

    # A variable that hardly moves the costs gets a huge unit, which its constraints correct.
    row_units = _row_units(constraints, terms, units)
    allowed = _reciprocal(row_max(constraints.T.tocsr(), _reciprocal(row_units)))
    units = np.where(fixed, units, np.minimum(units, np.maximum(allowed, typical)))
    row_units = np.maximum(row_units, row_max(constraints, units) / _STEEPEST)

    columns = np.ones(len(program.columns))
    columns[variables] = units
    columns[problem.risk_columns] = risk_units
    steps = np.where(reach < typical, np.minimum(units, reach), units)
    rows = np.concatenate([[(gradient * steps).max(initial=0)], row_units])
    rows[(rows == 0) | np.isinf(rows)] = 1
    return Scaling(rows, columns)


def _levels_and_spreads(problem: Problem, state: State) -> tuple[Array, Array]:
    """The size of each risk's mean cost, and the costs' spread if it is more than rounding."""
    levels, spreads = np.zeros((2, len(problem.risks)))
    for k, risk in enumerate(problem.risks):
        mixture = (risk.reference + state.worst[k].distribution) / 2
        levels[k], spreads[k] = np.abs(mean_and_std(state.costs[k], mixture))
    return levels, np.where(spreads > _NOISE * levels, spreads, 0)


def _without_penalties(typical: Array, x: Array, gradients: list[Array]) -> Array:
    """Each variable's ordinary change, but for a penalised one its present size.

    Otherwise a penalty that is not being paid would hide the rest of the objective.
    """
    reach = typical.copy()
    for gradient in gradients:
        swings = gradient * typical
        least = swings[swings > swings.max(initial=0) * np.finfo(float).eps].min(initial=np.inf)
        reach = np.minimum(reach, np.maximum(x, _PENALTY * least * _reciprocal(gradient)))
    return reach


def _without_outliers(
    problem: Problem, state: State, k: int, swing: float, level: float, spread: float
) -> tuple[float, float]:
    """Return the costs' mean size and spread, ignoring scenarios far below those with weight."""
    costs, worst = state.costs[k], state.worst[k]
    ordinary = _ORDINARY * max(abs(worst.value), swing)
    if not 0 < ordinary < spread:
        return level, spread
    is_near = costs >= costs[worst.distribution > 0].min() - ordinary
    mixture = problem.risks[k].reference * is_near + worst.distribution
    level, spread = mean_and_std(costs, mixture / mixture.sum())
    return abs(level), spread


def _moves_to_feasibility(problem: Problem, state: State, constraints: Sparse) -> Array:
    """How far each variable has to go, if all those in a broken constraint go equally far."""
    program = problem.program
    excess = program.excess(state.rows)[1:]
    reach = constraints.sum(axis=1)
    return row_max((constraints > 0).T.tocsr(), excess / np.where(reach > 0, reach, np.inf))


def _gradient_sizes(
    problem: Problem, state: State, typical: Array, spreads: Array
) -> tuple[Sparse, Sparse, list[Array]]:
    """Return the Jacobian, its largest absolute values here or nearby, and the points used.

    A nearby point is needed because at a smooth optimum the gradient is 0.
    """
    everything, derivatives = problem.everything, problem.derivatives
    with np.errstate(all="ignore"):
        jacobian = derivatives.jacobian_matrix(state.point)
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        sizes, points = abs(jacobian), [state.point]
        if not problem.is_linear:
            x, upper = state.point[everything.variables], everything.columns.upper
            step = longest = _NEARBY * np.where(
                abs(x) > _NEGLIGIBLE, np.minimum(abs(x), typical), typical
            )
            here = _cost_gradients(problem, sizes, points)
            for spread, (_, top_gradient) in zip(spreads, here, strict=True):
                step = np.fmin(step, (spread or np.inf) / top_gradient)
            jitter = np.random.default_rng(0).uniform(0.5, 1, len(x))
            step = np.maximum(step, _NEAREST * longest) * jitter
            moved = np.where(x + step < upper[everything.variables], x + step, x - step)
            points.append(everything.point(moved))
            nearby = abs(derivatives.jacobian(points[-1]))
            sizes.data = np.maximum(sizes.data, np.where(np.isfinite(nearby), nearby, 0))
    return jacobian, sizes, points


def _cost_gradients(
    problem: Problem, gradient_sizes: Sparse, points: list[Array]
) -> Iterator[tuple[Array, Array]]:
    """For each risk, the mean and the largest size of its costs' derivative by each variable."""
    end = len(problem.program.lower)
    for risk in problem.risks:
        own, end = gradient_sizes[end : end + risk.inputs.shape[0]], end + risk.inputs.shape[0]
        if risk.matrix is None and risk.curved is None:
            likely = scale(own, (risk.reference > 0) | risk.ball.extends_support, None)
            top = row_max(likely.T.tocsr(), np.ones(likely.shape[0]))
            yield likely.sum(axis=0) / likely.shape[0], top
        else:
            sample = _sample(risk.matrix) if risk.curved is None else _curved_sample(risk, points)
            totals, filled = sample.sum(axis=0), np.maximum((sample != 0).sum(axis=0), 1)
            yield own.T @ (totals / sample.shape[0]), own.T @ (totals / filled)


def _sample(matrix: Matrix) -> Matrix:
    """Return the absolute values of a sample of the matrix's rows, or of all if it is sparse."""
    return abs(matrix if sparse.issparse(matrix) else matrix[:: 1 + len(matrix) // _SAMPLE])


def _curved_sample(risk: Risk, points: list[Array]) -> Array:
    """Return the largest absolute gradients at these points, for a sample of nonlinear costs."""
    assert risk.curved is not None
    with np.errstate(all="ignore"):
        sizes = np.abs([risk.curved.sampled_slopes(risk.inputs_at(point)) for point in points])
    return np.where(np.isfinite(sizes), sizes, 0).max(axis=0).T


def _pass_along(
    constraints: Sparse, terms: Array, units: Array, span: Array, typical: Array
) -> None:
    """Give a unit to each variable that shares a constraint with one that has a unit."""
    pattern = constraints > 0
    for _ in range(_HOPS):
        if not np.isinf(units).any():
            return
        row_units = _row_units(constraints, terms, units)
        implied = _reciprocal(row_max(constraints.T.tocsr(), _reciprocal(row_units)))
        new = np.isinf(units) & np.isfinite(implied)
        if not new.any():
            return
        # Along a chain, such as the steps of a differential equation, small factors would compound.
        is_ordinary = (implied < typical) & (typical < _ORDINARY * implied)
        beside = _reciprocal(row_max(pattern.T.tocsr(), row_max(pattern, _reciprocal(units))))
        implied = np.where((implied < beside) & (beside < _ORDINARY * implied), beside, implied)
        units[new] = np.where(is_ordinary, typical, np.minimum(implied, span))[new]


def _row_units(constraints: Sparse, terms: Array, units: Array) -> Array:
    """The size of each row's terms, kept between the least and the most that a unit step moves it.

    Infinite for a row that has no variable with a unit.
    """
    most = row_max(constraints, np.where(np.isinf(units), 0, units))
    inverse = constraints.copy()
    inverse.data = np.where(inverse.data > 0, _reciprocal(inverse.data), 0)
    least = _reciprocal(row_max(inverse, _reciprocal(units)))
    return np.maximum(np.minimum(terms, most), least)


def _reciprocal(values: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / values
