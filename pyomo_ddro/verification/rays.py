"""Certificates that a problem has no solution: Farkas rays, and directions without end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ddro.arrays import Array, Sparse, unit_vector
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import scale
from pyomo_ddro.program.start import starting_state
from pyomo_ddro.tolerances import FEASIBILITY, PROMISE, SOLVER_TOLERANCE
from pyomo_ddro.verification.accuracy import sensitivity
from pyomo_ddro.verification.feasibility import state_at, violations
from pyomo_ddro.verification.linear import charges
from pyomo_ddro.verification.optimality import Lagrangian
from pyomo_ddro.verification.sizes import Sizes

# Near a nonlinear problem's least violation, the gradient that remains may undo this share of it.
_STATIONARY = 1e-3
# How far a feasible objective must fall, in ordinary changes, to count as running away: where the
# solver saw its steps diverge, and where it merely gave up.
_DIVERGED, _RUN_AWAY = 10, 1e15


def proves_infeasible(farkas: Lagrangian) -> bool:
    """Whether the rows, summed with these multipliers, are broken all over the variables' box.

    For a nonlinear problem that is shown only near the point.
    """
    problem, point = farkas.problem, farkas.state.point
    weights = zip(farkas.risk_weights, problem.risks, strict=True)
    if any(weight < 0 and not risk.ball.is_point() for weight, risk in weights):
        return False
    margin = farkas.multipliers @ farkas.residuals - farkas.risk_weights @ farkas.risk_gaps()
    if not _is_linear(farkas):
        tolerance = FEASIBILITY * abs(farkas.multipliers) @ farkas.sizes.rows
        return margin > tolerance and farkas.gap(margin).stationarity <= _STATIONARY * margin
    columns, terms = problem.program.columns, farkas.magnitudes @ abs(farkas.sizes.jacobian)
    bounds = columns.lower, columns.upper
    charged = charges(farkas.reduced_costs, SOLVER_TOLERANCE * terms, point, *bounds).sum()
    return bool(margin - charged > farkas.rounding())


def _is_linear(farkas: Lagrangian) -> bool:
    """Whether all the rows and the costs that have a multiplier are linear."""
    problem = farkas.problem
    used = farkas.magnitudes @ abs(problem.everything.rows)
    weights = zip(farkas.risk_weights, problem.risks, strict=True)
    return not (
        any(used[family.columns].any() for family in problem.everything.used_families)
        or any(weight and risk.curved for weight, risk in weights)
    )


def recession(problem: Problem, box: Array) -> Problem:
    """A linear problem without its constants, whose points are its directions within ±`box`.

    A worst case scales with its costs, so far out nothing else matters.
    """
    program, columns = problem.program, problem.program.columns
    is_variable, box = np.arange(len(columns)) > 0, box.copy()
    box[problem.risk_columns] = np.inf

    def homogeneous(rows: Sparse) -> Sparse:
        return scale(rows, None, is_variable[: rows.shape[1]])

    def zero_or(limits: Array, otherwise: Array) -> Array:
        return np.where(np.isfinite(limits), 0, otherwise)

    directions = replace(
        program,
        rows=homogeneous(program.rows),
        lower=zero_or(program.lower, program.lower),
        upper=zero_or(program.upper, program.upper),
    ).with_columns(
        start=1.0 - is_variable,
        lower=np.where(is_variable, zero_or(columns.lower, -box), 1),
        upper=np.where(is_variable, zero_or(columns.upper, box), 1),
        integer=np.zeros_like(columns.integer),
    )
    risks = [replace(r, inputs=homogeneous(r.inputs), offset=0 * r.offset) for r in problem.risks]
    return Problem(directions, risks, problem.names)


def is_improving_ray(problem: Problem, ray: Array) -> bool:
    """Whether a linear problem's constraints hold, and its objective falls, all along the ray."""
    directions = recession(problem, np.full(len(ray), np.inf))
    if problem.sos or not problem.is_linear or (state := state_at(directions, ray)) is None:
        return False
    sizes = Sizes(directions, state)
    # However slightly a ray leaves a row, it ends up far outside. So only its own terms excuse it.
    excess = violations(state, sizes) * sizes.rows
    holds = (excess <= FEASIBILITY * sizes.terms[: len(state.rows)]).all()
    return bool(holds and state.objective < -PROMISE * sizes.terms[0])


def runs_away(problem: Problem, state: State, has_diverged: bool) -> bool:
    """Whether a feasible objective of a nonlinear problem is beyond all that its start suggests."""
    start = starting_state(problem)
    if state.objective >= start.objective - _DIVERGED * abs(start.objective):
        return False
    objective = Lagrangian(problem, start, Sizes(problem, start), unit_vector(len(start.rows)), {})
    ordinary = max(abs(start.objective), sensitivity(objective))
    return state.objective < start.objective - (_DIVERGED if has_diverged else _RUN_AWAY) * ordinary
