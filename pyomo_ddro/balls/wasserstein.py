"""The Wasserstein ball on the scenarios: a budget for the cost of transporting probability."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices, Mask, totals
from pyomo_ddro.balls.base import Ball, LabelsOfNumbers, WorstCase, for_each
from pyomo_ddro.balls.params import smaller
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.balls.shortcuts import Restriction
from pyomo_ddro.errors import InputError
from pyomo_ddro.labels import Labels, is_labelled, match, table, unsliced
from pyomo_ddro.runtime.memory import require_memory
from pyomo_ddro.tolerances import FEASIBILITY, ROUNDING, SOLVER_TOLERANCE

_MOST_MOVES = 1_500**2  # beyond this the explicit dual, with a row for each, takes gigabytes
_FEW_SCENARIOS = 80  # below this, the dual in full is as fast as a restriction
_NUDGE = 1e-9  # a relative change of the multiplier that finds both sides of a tie between moves
_BEST_MOVES = 4  # how many destinations a restriction adds for each scenario


class _Plan(NamedTuple):
    """Where each scenario sends its probability, the mean cost there and the distance covered."""

    destinations: Indices
    value: float
    distance: float


class WassersteinBall(Ball):
    """Distributions reached by moving probability a mean distance of at most `radius`.

    `distance` is a matrix, from row to column, or a function of two scenario labels. The matrix
    is in scenario order, or labelled: a DataFrame, a mapping of mappings, or a mapping or Param
    indexed by pairs. Weight can move onto a scenario of reference probability 0.

    >>> WassersteinBall(0.5, [[0, 2], [2, 0]]).worst_case([0, 4]).value  # moves 0.25
    3.0
    """

    forms = ("smooth", "linear", "conic")
    extends_support = True
    _moves: Mask | None = None  # the pairs that a restriction allows
    _labels: tuple[Labels, ...] = ()  # those of the matrix's rows and columns, if it has any

    def __init__(self, radius: Any, distance: Any) -> None:
        super().__init__(radius)
        distance = unsliced(distance)
        if is_labelled(distance) or not callable(distance):
            distance, labels = _square(distance)
            if labels:
                self._labels = labels
        self.distance = distance

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        """The worst case: a mix of the two best transport plans at the optimal multiplier.

        Each plan gives a cut below the dual function, so the cutting-plane method on the multiplier
        ends in finitely many steps.
        """
        sources = np.arange(len(costs))

        def plan(scores: Array) -> _Plan:
            chosen = scores.argmax(axis=1)
            covered = reference @ self.distance[sources, chosen]
            return _Plan(chosen, reference @ relative[chosen], covered)

        relative = costs - costs.max()
        far, price = plan(np.broadcast_to(relative, self.distance.shape)), 0.0
        near, share = far, 1.0
        if far.distance > self.radius:
            near = plan(np.where(self.distance == 0, relative, -np.inf))
            while True:
                price = max(far.value - near.value, 0) / (far.distance - near.distance)
                best = plan(relative - price * self.distance)
                gain = best.value - near.value - price * (best.distance - near.distance)
                if gain <= -ROUNDING * relative.min():
                    break
                far, near = (best, near) if best.distance > self.radius else (far, best)
            share = (self.radius - near.distance) / (far.distance - near.distance)
        distribution = totals(far.destinations, share * reference, len(costs))
        distribution += totals(near.destinations, (1 - share) * reference, len(costs))
        duals = {"price": price * self._unit, "cost": costs}
        duals["reach"] = (costs - price * self.distance).max(axis=1)
        return WorstCase(float(distribution @ costs), distribution, duals)

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min λ d + E[t]  s.t.  tᵢ ≥ yⱼ − λ Dᵢⱼ, y ≥ J, λ ≥ 0.

        y keeps each cost, which may be a long expression, out of the m² constraints.
        """
        count = len(costs) ** 2 if self._moves is None else self._moves.sum()
        if count > _MOST_MOVES:
            raise InputError(
                f"The explicit dual of a WassersteinBall on {len(costs):,} scenarios has {count:,} "
                f"constraints, and the limit is {_MOST_MOVES:,}. Use solve() on the untransformed "
                "model, which adds only those it needs, or use fewer scenarios."
            )
        price = block.price = pyo.Var(domain=pyo.NonNegativeReals)
        block.reach = pyo.Var(block.scenarios)
        block.cost = pyo.Var(block.scenarios)
        block.covers = for_each(block, lambda i: costs[i] <= block.cost[i])
        block.moves = pyo.ConstraintList()
        reach, cost = list(block.reach.values()), list(block.cost.values())
        pairs = np.nonzero(np.ones_like(self.distance) if self._moves is None else self._moves)
        lengths = (self.distance[pairs] / self._unit).tolist()
        for i, j, length in zip(*pairs, lengths, strict=True):
            block.moves.add(cost[j] - length * price - reach[i] <= 0)
        budget = smaller(self.radius, float(self.distance.max())) / self._unit
        return budget * price + reference.mean(reach)

    def violation(self, distribution: Array, reference: Array) -> float:
        from pyomo_ddro.balls.transport import transport_cost  # which loads the solvers

        moved = transport_cost(self.distance / self._unit, reference, distribution)
        return float(moved - self.radius / self._unit)

    def contains_near_worst(self, distribution: Array, reference: Array, costs: Array) -> bool:
        """Look for a cheap enough plan, first among the moves that suit the costs."""
        from pyomo_ddro.balls.transport import transport_cost  # which loads the solvers

        restriction = self.restrict(costs, reference, None)
        moves = None if restriction is None else restriction.ball._moves
        most = self.radius / self._unit * (1 + FEASIBILITY) + SOLVER_TOLERANCE
        return (
            transport_cost(self.distance / self._unit, reference, distribution, moves, most) <= most
        )

    def describe(self, costs: Array, reference: Array, is_reward: bool) -> str:
        return f"the worst mean after moving probability a mean distance of {self.radius:g}"

    def for_scenarios(self, labels: Sequence[Any]) -> Self:
        count, distance = len(labels), self.distance
        require_memory(40 * count**2, f"A WassersteinBall on {count:,} scenarios", "Use fewer.")
        if callable(distance):
            return self.changed(distance=_tabulated(distance, labels))
        if self._labels:
            wanted = set(labels)
            own = max(self._labels, key=lambda axis: len(wanted.intersection(axis.names)))
            order = match(own, labels, "The distance matrix")
            if order is not None or own.are_keys:
                moved = distance if order is None else _checked(distance[np.ix_(order, order)])
                return self.changed(distance=moved, _labels=(Labels(tuple(labels)),))
        if len(distance) != count:
            raise InputError(
                f"The distance matrix is {len(distance)} × {len(distance)}, but there are {count} "
                "scenarios. Give one row and one column for each."
            )
        return self

    def shrinks_to_reference(self) -> bool:
        """Whether distinct scenarios are all apart. At distance 0, probability moves freely."""
        return np.count_nonzero(self.distance == 0) == len(self.distance)

    def is_point(self) -> bool:
        return isinstance(self.radius, float) and self.radius == 0 and self.shrinks_to_reference()

    def restrict(
        self, costs: Array, reference: Array, previous: Restriction | None
    ) -> Restriction | None:
        """Restrict transport to staying put and each scenario's few best moves at these costs."""
        if len(costs) < _FEW_SCENARIOS:
            return None
        price = self.maximize(costs, reference).duals["price"] / self._unit
        moves = np.eye(len(costs), dtype=bool) if previous is None else previous.ball._moves.copy()
        best = np.argpartition(price * self.distance - costs, _BEST_MOVES)[:, :_BEST_MOVES]
        np.put_along_axis(moves, best, True, axis=1)
        for nudged in (price * (1 - _NUDGE), price * (1 + _NUDGE) + np.finfo(float).tiny):
            moves[np.arange(len(costs)), (costs - nudged * self.distance).argmax(axis=1)] = True
        return Restriction(self.changed(_moves=moves), reference)

    @property
    def _unit(self) -> float:
        return float(self.distance.mean()) or 1.0


def _tabulated(distance: Any, labels: Sequence[Any]) -> Array:
    try:
        matrix = [[distance(i, j) for j in labels] for i in labels]
    except (LookupError, TypeError):
        if not isinstance(labels, LabelsOfNumbers):
            raise
        return _tabulated(distance, range(len(labels)))
    return _checked(matrix, labels)


def _square(distance: Any) -> tuple[Array, tuple[Labels, ...]]:
    """The matrix with its columns in the order of its rows, and the labels that say which."""
    matrix, rows, columns = table(distance, "the distances")
    if rows is None or columns is None:
        labels = rows or columns
        return (_checked(matrix, labels.names), (labels,)) if labels else (_checked(matrix), ())
    matrix = _numbers(matrix)
    is_misplaced = matrix.ndim == 2 and bool(matrix.diagonal().any())
    order = match(
        columns, rows.names, "The distances' header", "their rows", trust_default=is_misplaced
    )
    if order is not None and matrix.ndim == 2:
        matrix, columns = matrix[:, order], columns.taken(order)
    if rows.are_keys and matrix.ndim == 2:  # pairs (s, s) may be left out
        np.fill_diagonal(matrix, np.nan_to_num(matrix.diagonal()))
    named = tuple(axis for axis in (rows, columns) if not axis.are_default)
    return _checked(matrix, rows.names), named or (rows,)


def _numbers(distance: Any) -> Array:
    try:
        return np.array(distance, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _checked(distance: Any, labels: Sequence[Any] | None = None) -> Array:
    matrix = _numbers(distance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"The distance must be a square matrix of numbers, or a function of two scenarios; "
            f"its shape is {matrix.shape}."
        )
    wrong = ~np.isfinite(matrix) | (matrix < 0) | np.diag(matrix.diagonal() != 0)
    for i, j in np.argwhere(wrong)[:1].tolist():
        names = labels or range(len(matrix))
        raise InputError(
            f"The distance from scenario {names[i]!r} to {names[j]!r} is {matrix[i, j]:g}. Make "
            "distances finite and not negative, and 0 from a scenario to itself."
        )
    matrix.flags.writeable = False
    return matrix
