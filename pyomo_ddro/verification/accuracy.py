"""How large an error "optimal" allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.tolerances import OPTIMALITY, PROMISE
from pyomo_ddro.verification.optimality import Lagrangian

#: An objective below this share of the costs' spread is near 0, and is judged against that share.
NEAR_ZERO = 0.01
# An optimum of 0 with equal costs has no size. An objective counts as that if it is below the first
# share of what ordinary changes of the variables do to it, or the second of the terms that cancel
# in it. It may then be off by the third share of the larger, which solvers can just reach.
_OF_CHANGES, _OF_TERMS, _AT_ZERO = 1e-13, 1e-10, 1e-8
# An objective that only tends to 0, as a logistic loss does on separable data, never has an error
# that is small beside it. It is 0 below the square of what a float resolves.
_VANISHED = 1e-30
_PENALTY = 1e4  # a term this many times the least is a penalty, which must not hide the others
# An objective this many times what the decisions and the scenarios move is mostly a constant.
_MOSTLY_CONSTANT = 30


@dataclass(frozen=True)
class Accuracy:
    """The error that an objective may have, and the sizes that it is relative to."""

    allowed: float = 0.0
    #: The objective, or a share of the costs' spread if the objective is near 0.
    size: float = 0.0
    #: What would be allowed if the objective had no large constant.
    sharp: float = 0.0
    #: For an optimum of 0, how far each variable is looked along.
    furthest: Array | None = None
    #: The promised share of the objective's terms alone, since a constant hides rough decisions.
    of_decisions: float = np.inf


def allowed_error(objective: float, spread: float) -> float:
    """The error that an objective may have, given the costs' spread as it weighs on it."""
    return OPTIMALITY * max(abs(objective), NEAR_ZERO * spread)


def accuracy_of(objective: Lagrangian, risk_weights: Array) -> Accuracy:
    """The accuracy at a point, given the Lagrangian in which only the objective has a multiplier.

    `risk_weights` may also weigh the risks in constraints, whose spreads then count too.
    """
    state, sizes, problem = objective.state, objective.sizes, objective.problem
    spread = float(abs(risk_weights) @ sizes.spreads)
    size = max(abs(state.objective), NEAR_ZERO * spread)
    allowed, terms = allowed_error(state.objective, spread), float(sizes.terms[0])
    floor = objective.rounding()
    changes, cancelling = sensitivity(objective), min(terms, _terms_off_bounds(objective))
    if size <= max(_OF_CHANGES * changes, _OF_TERMS * cancelling, _VANISHED):
        allowed = max(_AT_ZERO * (max(changes, cancelling) or 1), _VANISHED, floor)
        # A curved objective can also look so small because its variables are large.
        sharp = allowed if problem.is_linear else allowed / max(1, objective.extents.max()) ** 2
        return Accuracy(allowed, size, max(sharp, floor), objective.extents)
    # A variable that only caps a risk carries the risk's constant, and moves no more than it does.
    capped = (abs(risk_weights) - abs(objective.risk_weights)).clip(0)
    direct = terms - abs(objective.risk_weights) @ sizes.variables[problem.risk_columns]
    direct -= capped @ abs(state.point[problem.risk_columns])
    moved = (spread + max(float(direct), 0)) or terms or size
    least = 0 if spread else _AT_ZERO * changes  # as for an optimum of 0, but for the constant
    sharp = min(allowed, max(OPTIMALITY * _MOSTLY_CONSTANT * moved, least))
    varying = moved + abs(risk_weights) @ sizes.variables[problem.risk_columns]
    of_decisions = max(PROMISE * float(varying), floor)
    return Accuracy(max(allowed, floor), size, max(sharp, floor), of_decisions=of_decisions)


def _terms_off_bounds(objective: Lagrangian) -> float:
    """The sizes of a linear objective's terms, with the variables measured from their bounds."""
    problem, point = objective.problem, objective.state.point
    if not problem.is_linear:
        return np.inf
    columns = problem.program.columns
    distances = np.minimum(point - columns.lower, columns.upper - point)
    sizes = np.minimum(objective.sizes.variables, distances)
    sizes[problem.risk_columns] = 0
    return float(objective.terms @ sizes)


def sensitivity(objective: Lagrangian) -> float:
    """How much the objective changes when the variables change by an ordinary amount."""
    gradient_sizes = objective.terms
    if not objective.problem.is_linear:
        gradient_sizes = objective.nearby_terms(np.zeros(len(gradient_sizes)))
    changes = gradient_sizes * objective.extents
    changes[objective.problem.risk_columns] = 0
    least = changes[changes > changes.max() * np.finfo(float).eps].min(initial=np.inf)
    return float(np.minimum(changes, _PENALTY * least).sum())
