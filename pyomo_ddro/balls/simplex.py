"""Every distribution on the reference's scenarios: what a large ball amounts to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, unit_vector
from pyomo_ddro.balls.base import Ball, WorstCase, for_each
from pyomo_ddro.balls.reference import Reference


class Simplex(Ball):
    """All distributions on the reference's support. The worst case is the highest cost."""

    forms = ("smooth", "linear", "conic")

    def __init__(self) -> None:
        self.radius = None

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        top = float(costs.max())
        return WorstCase(top, unit_vector(len(costs), int(costs.argmax())), {"threshold": top})

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min s  s.t.  J ≤ s."""
        block.threshold = pyo.Var()
        block.covers = for_each(block, lambda i: costs[i] <= block.threshold)
        return block.threshold

    def violation(self, distribution: Array, reference: Array) -> float:
        return float(distribution[reference == 0].sum())

    def __repr__(self) -> str:
        return "Simplex()"
