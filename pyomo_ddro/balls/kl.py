"""The Kullback–Leibler ball, whose worst case is the entropic value at risk."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.balls.base import POSITIVE, Ball, WorstCase, for_each
from pyomo_ddro.balls.params import TINY, smaller
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.balls.shortcuts import Restriction, Smoothing, groups_around
from pyomo_ddro.balls.simplex import Simplex
from pyomo_ddro.balls.stats import chi_square, ratios, root

_WEIGHTLESS = 1e-16  # a weight that a sum of probabilities cannot show
_REACHED = 1e-13  # rounding, in nats, in the radius that puts all weight on the highest costs
_LARGEST_EXPONENT = 700  # exp overflows soon after
_NEAR_ONE = 0.9  # from here on, log1p keeps more digits than log


class KLBall(Ball):
    """Distributions q with Σ qᵢ log(qᵢ/pᵢ) ≤ radius, in nats.

    >>> KLBall(math.log(2)).worst_case([1, 3]).value  # reaches the distribution (0, 1)
    3.0
    """

    is_law_invariant = True

    @classmethod
    def from_confidence(cls, level: float, samples: int, outcomes: int | None = None) -> Self:
        """The ball for an estimated reference, with the arguments of `L2Ball.from_confidence`.

        Near the reference, the KL divergence is half the χ² distance.
        """
        return cls(chi_square(level, samples, outcomes) / 2)

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        """The worst case, whose ratios are exp((J − s) / λ) with λ set to reach the boundary."""
        distribution, s, temperature = self._tilt(costs, reference)
        scaled = max(temperature * _stretch(self._capped(reference.min())), POSITIVE)
        duals = {"threshold": s, "multiplier": scaled}
        duals["weight"] = np.maximum(scaled * distribution / reference, POSITIVE)
        return WorstCase(float(distribution @ costs), distribution, duals)

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min s + λ (d − 1) + E[u]  s.t.  J ≤ s + λ log(u/λ), u > 0, λ > 0.

        The constraint is u ≥ λ exp((J − s)/λ), in a form that cannot overflow as λ goes to 0.
        """
        radius = self._capped(reference.smallest)
        stretch = _stretch(radius)
        s = block.threshold = pyo.Var()
        multiplier = block.multiplier = pyo.Var(bounds=(POSITIVE, None))
        u = block.weight = pyo.Var(block.scenarios, bounds=(POSITIVE, None))
        block.covers = for_each(
            block, lambda i: costs[i] <= s + multiplier * pyo.log(u[i] / multiplier) / stretch
        )
        return s + ((radius - 1) * multiplier + reference.mean(u.values())) / stretch

    def violation(self, distribution: Array, reference: Array) -> float:
        kept = (reference > 0) & (distribution > 0)
        divergence = distribution[kept] @ np.log(distribution[kept] / reference[kept])
        return max(divergence - self.radius, distribution[reference == 0].sum())

    def describe(self, costs: Array, reference: Array, is_reward: bool) -> str:
        if self._holds_all(reference):
            return "the worst scenario"
        return f"entropic value at risk at {-100 * math.expm1(-self.radius):.6g} %"

    def smooth(
        self, costs: Array, reference: Array, width: float, centre: Array | None = None
    ) -> Smoothing:
        """The worst case, smoothed by a lower bound on λ.

        The bound is the optimal λ, at a small radius, for costs whose std is `width`.
        """
        radius = self._capped(reference[reference > 0].min())
        least = width / math.sqrt(2 * radius)
        prior = 0 if centre is None else np.log(np.maximum(ratios(centre, reference), _WEIGHTLESS))
        scores = costs if centre is None else costs + least * prior
        distribution, _, temperature = self._tilt(scores, reference)
        is_at_edge = temperature >= least
        if not is_at_edge:
            drop = np.where(reference > 0, scores - scores[reference > 0].max(), 0.0)
            distribution, temperature = reference * np.exp(drop / least), least
            distribution /= distribution.sum()
        value = distribution @ costs
        if centre is not None or not is_at_edge:
            logs = np.log(np.maximum(ratios(distribution, reference), TINY))
            value -= least * (distribution @ (logs - prior) - (radius if centre is None else 0))
        curvature = distribution / temperature
        return Smoothing(float(value), distribution, curvature, scores if is_at_edge else None)

    def divergence(self, ratios: Array) -> Array:
        from scipy.special import kl_div

        return kl_div(ratios, 1) / self.radius

    def groups(self, costs: Array, reference: Array, size: int) -> Indices:
        """Merge the scenarios whose worst-case weights are negligible."""
        weighted = int(np.count_nonzero(self._tilt(costs, reference)[0] > _WEIGHTLESS))
        return groups_around(costs, [costs[reference > 0].max()], weighted + size)

    def restrict(
        self, costs: Array, reference: Array, previous: Restriction | None
    ) -> Restriction | None:
        return (
            Restriction(Simplex(), reference, is_whole=True) if self._holds_all(reference) else None
        )

    def _holds_all(self, reference: Array) -> bool:
        return bool(self.radius >= -math.log(reference[reference > 0].min()))

    def _capped(self, smallest: Any) -> Any:
        """The radius, capped somewhat above that at which the ball holds every distribution."""
        return smaller(self.radius, 1 - pyo.log(smallest))

    def _tilt(self, costs: Array, reference: Array) -> tuple[Array, float, float]:
        """The worst distribution, with the s and λ of the dual."""
        top = costs[reference > 0].max()
        drop = np.where(reference > 0, costs - top, 0.0)

        def tilted(log_rate: float) -> tuple[Array, float]:
            exponent = math.exp(log_rate) * drop
            weights = reference * np.exp(exponent)
            total = weights.sum()
            # Near rate 0 the total is near 1, and its logarithm needs the digits that 1 hides.
            log_total = math.log1p(reference @ np.expm1(exponent)) if total > _NEAR_ONE else None
            return weights / total, math.log(total) if log_total is None else log_total

        def outside(log_rate: float) -> float:
            distribution, log_total = tilted(log_rate)
            return math.exp(log_rate) * (distribution @ drop) - log_total - self.radius

        peak = np.where(drop == 0, reference, 0.0)
        if not drop.any() or self.radius >= -math.log(peak.sum()) - _REACHED:
            return peak / peak.sum(), top, 0.0
        # Hoeffding's lemma puts this rate inside the ball.
        low = math.log(math.sqrt(self.radius) / -drop.min())
        high = low + 2
        while outside(high) < 0 and high < _LARGEST_EXPONENT:
            low, high = high, high + 2
        log_rate = root(outside, low, high) if outside(low) < 0 else low
        distribution, log_total = tilted(log_rate)
        temperature = math.exp(-log_rate)
        return distribution, top + temperature * log_total, temperature


def _stretch(radius: Any) -> Any:
    """The factor sqrt(d) by which the dual's variables λ and u are scaled.

    It keeps them near the costs' spread as the radius d shrinks.
    """
    return radius**0.5
