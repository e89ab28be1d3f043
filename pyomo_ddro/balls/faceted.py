"""A polyhedral inner approximation of a divergence ball, which has a linear dual."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball, WorstCase, for_each
from pyomo_ddro.balls.intersection import Intersection
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.balls.worst_case_cvar import WorstCaseCVaR, _nearest_above

# Ratios this close, relative to their distance from 0 and from 1, count as one breakpoint. The
# error from leaving one out is about the square of this.
_RESOLUTION = 1e-6


def faceted(ball: Ball, reference: Array, touching: Sequence[Array]) -> Ball | None:
    """A subset of `ball` with a linear dual that contains `touching`, or None if none is known."""
    if "linear" in ball.forms or ball.is_point():
        return ball
    if isinstance(ball, Intersection):
        first, second = (faceted(part, reference, touching) for part in (ball.first, ball.second))
        return first and second and _FacetedIntersection(first, second)
    if isinstance(ball, WorstCaseCVaR):
        around = [_nearest_above((1 - ball.beta) * q, reference) for q in touching]
        inner = faceted(ball.ball, reference, around)
        return inner and ball.changed(ball=inner)
    if ball.divergence(np.ones(1)) is None:
        return None
    kept = reference > 0
    return _Faceted(ball, [q[kept] / reference[kept] for q in touching])


class _FacetedIntersection(Intersection):
    @property
    def forms(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("linear",)

    def start(self, block: Any, costs: Mapping[Any, float], reference: Array) -> None:
        """Do nothing, since a simplex method needs no starting point."""


class _Faceted(Ball):
    """The ball E[φ(q/p)] ≤ 1, with φ replaced by its chords between each scenario's `ratios`.

    Only its dual is approximate. Its inner problem is solved over the original ball.
    """

    forms = ("linear",)

    def __init__(self, ball: Ball, ratios: Sequence[Array]) -> None:
        """Approximate `ball`. `ratios` are vectors over the scenarios of positive probability."""
        self.ball, self.radius = ball, None
        self.ratios = np.column_stack([np.zeros_like(ratios[0]), np.ones_like(ratios[0]), *ratios])

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min s + λ + Σ u  s.t.  w ≥ J − s,  u ≥ p (r w − λ φ(r)) for each ratio r,  λ ≥ 0."""
        s = block.threshold = pyo.Var()
        multiplier = block.multiplier = pyo.Var(domain=pyo.NonNegativeReals)
        excess = block.excess = pyo.Var(block.scenarios)
        share = block.share = pyo.Var(block.scenarios)
        block.covers = for_each(block, lambda i: costs[i] <= s + excess[i])
        block.facets = pyo.ConstraintList()
        probabilities = reference.probabilities()
        count = len(probabilities)
        for i, p, ratios in zip(costs, count * probabilities, self.ratios, strict=True):
            corners = np.unique(ratios)
            room = _RESOLUTION * np.minimum(corners, abs(corners - 1))
            corners = corners[np.diff(corners, prepend=-1) > room]
            penalties = self.ball.divergence(corners)
            assert penalties is not None
            for slope, penalty in zip(
                (p * corners).tolist(), (p * penalties).tolist(), strict=True
            ):
                block.facets.add(slope * excess[i] - penalty * multiplier - share[i] <= 0)
        return s + multiplier + pyo.quicksum(share.values()) / count

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        worst = self.ball.maximize(costs, reference)
        return WorstCase(worst.value, worst.distribution)

    def violation(self, distribution: Array, reference: Array) -> float:
        return self.ball.violation(distribution, reference)
