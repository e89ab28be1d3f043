"""One chance constraint as numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices, Mask, Sparse, accurate_sums, row_max, totals
from pyomo_ddro.tolerances import PROMISE, ROUNDING, SOLVER_TOLERANCE

#: A probability may miss its level by this much, since 1 − 0.9 is not 0.1 in floating point.
LEVEL_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Chance:
    """With at least this probability, under every distribution in the ball, `rows @ point <= 0`."""

    name: str
    labels: Sequence[Any]
    ball: Any  # a Ball, which stands in a higher layer
    reference: Array
    probability: float
    rows: Sparse
    #: By row, its scenario. A scenario fails if any of its rows does.
    owners: Indices
    #: None for the exact constraint, or "cvar".
    approximation: str | None = None
    node: Any = None  # the UndualizedChance that it was read from

    def failing(self, point: Array) -> Mask:
        """Which scenarios fail at a point, by more than a solver's tolerance."""
        rows = self.rows
        products = rows.data * point[rows.indices]
        values, terms = accurate_sums(rows, products)[0], abs(rows) @ abs(point[: rows.shape[1]])
        # Terms that cancel in every scenario, as timestamps do, must not widen the tolerance.
        sizes = np.minimum(terms, max(abs(values).max(initial=0), 1))
        slopes = np.minimum(row_max(abs(rows), np.arange(rows.shape[1]) > 0), 1)
        allowed = PROMISE * sizes + SOLVER_TOLERANCE * slopes + ROUNDING * terms
        return totals(self.owners, ~(values <= allowed), len(self.reference)) > 0

    def worst_case(self, failing: Mask) -> Any:
        """The highest probability of these scenarios, with its distribution."""
        return self.ball.solve_inner(failing * 1.0, self.reference)

    def reached(self, point: Array) -> float:
        """The least probability with which the rows hold at a point."""
        return float(np.clip(1 - self.worst_case(self.failing(point)).value, 0, 1))

    def holds(self, point: Array) -> bool:
        return self.reached(point) >= self.probability - LEVEL_SLACK
