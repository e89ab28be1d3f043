"""The total-variation ball, which moves probability from the best scenarios to the worst."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.balls.base import Ball, WorstCase, for_each
from pyomo_ddro.balls.params import smaller
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.balls.shortcuts import groups_around
from pyomo_ddro.balls.stats import chi_square, upper_quantile, upper_tail


class TotalVariationBall(Ball):
    """Distributions q with Σ |qᵢ − pᵢ| ≤ radius, which is twice the usual TV distance.

    Weight can move onto a scenario of reference probability 0.

    >>> TotalVariationBall(0.5).worst_case([0, 4]).value  # moves 0.25
    3.0
    """

    is_law_invariant = True
    forms = ("smooth", "linear", "conic")
    extends_support = True

    @classmethod
    def from_confidence(cls, level: float, samples: int, outcomes: int | None = None) -> Self:
        """The ball for an estimated reference, with the arguments of `L2Ball.from_confidence`.

        With `outcomes` it is valid for any number of samples, by a union of Hoeffding bounds over
        the 2^outcomes sets of scenarios.
        """
        squared = chi_square(level, samples, outcomes)  # this ball holds the L2 ball
        if outcomes is not None:
            squared = 2 * (outcomes * math.log(2) - math.log(1 - level)) / samples
        return cls(math.sqrt(squared))

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        threshold, distribution = upper_tail(costs, reference, 1 - self._moved)
        distribution[costs.argmax()] += self._moved
        duals = {"threshold": threshold, "excess": np.maximum(costs - threshold, 0)}
        return WorstCase(float(distribution @ costs), distribution, duals | {"peak": costs.max()})

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min (d/2) t + (1 − d/2) s + E[u]  s.t.  J ≤ s + u ≤ t, u ≥ 0."""
        s = block.threshold = pyo.Var()
        peak = block.peak = pyo.Var()
        excess = block.excess = pyo.Var(block.scenarios, domain=pyo.NonNegativeReals)
        block.covers = for_each(block, lambda i: costs[i] <= s + excess[i])
        block.below_peak = for_each(block, lambda i: s + excess[i] <= peak)
        return self._moved * peak + (1 - self._moved) * s + reference.mean(excess.values())

    def violation(self, distribution: Array, reference: Array) -> float:
        return float(abs(distribution - reference).sum() - self.radius)

    def describe(self, costs: Array, reference: Array, is_reward: bool) -> str:
        return f"the mean with the best {100 * self._moved:.6g} % moved to the worst scenario"

    def groups(self, costs: Array, reference: Array, size: int) -> Indices:
        """Merge all but the scenarios near the highest cost, or near the last to lose weight."""
        thresholds = [upper_quantile(costs, reference, 1 - self._moved), costs.max()]
        return groups_around(costs, thresholds, size)

    @property
    def _moved(self) -> Any:
        return smaller(self.radius / 2, 1)
