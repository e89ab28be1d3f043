"""The density-ratio ball, whose worst case is the CVaR."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.balls.base import Ball, WorstCase, for_each, shown
from pyomo_ddro.balls.params import is_mutable, number_or_param, smaller
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.balls.shortcuts import Smoothing, groups_around
from pyomo_ddro.balls.stats import upper_quantile, upper_tail
from pyomo_ddro.errors import InputError


class DensityRatioBall(Ball):
    """Distributions q with floor ≤ qᵢ/pᵢ ≤ 1 + radius.

    With no floor the worst case is the CVaR at level radius / (1 + radius). With one, it is
    a blend that gives the mean the weight `floor`.

    >>> DensityRatioBall.cvar(0.5).worst_case([1, 2, 3, 4]).value
    3.5
    """

    forms = ("smooth", "linear", "conic")
    floor: float

    def __init__(self, radius: Any, floor: float = 0) -> None:
        super().__init__(radius)
        if not (isinstance(floor, Real) and 0 <= floor <= 1):
            raise InputError(f"The floor of DensityRatioBall is {floor}. Give a number in [0, 1].")
        self.floor = float(floor)

    @classmethod
    def cvar(cls, beta: Any, floor: float = 0) -> Self:
        """The CVaR at level `beta`: the mean over the worst 1 − `beta` of the probability.

        With a floor, floor × mean + (1 − floor) × that CVaR.
        """
        beta = number_or_param(beta, "The CVaR level")
        if not (is_mutable(beta) or 0 <= beta < 1):
            raise InputError(
                f"The CVaR level is {beta:g}. Give a level from 0 to below 1, such as 0.9; for "
                "the single worst scenario use DensityRatioBall.worst(1, of=m)."
            )
        floor = cls(0, floor).floor
        return cls((1 - floor) * beta / (1 - beta), floor)

    @classmethod
    def worst(cls, count: float, of: int) -> Self:
        """The mean of the `count` worst of `of` equally likely scenarios."""
        if not 1 <= count <= of:
            raise InputError(f"Cannot take the worst {count} of {of}. Give a count from 1 to {of}.")
        return cls(of / count - 1)

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        """Every scenario gets the floor, and the highest costs are filled to the cap."""
        threshold, tail = upper_tail(costs, reference, self._tail)
        distribution = self.floor * reference + self._headroom * tail
        duals = {"threshold": threshold, "excess": np.maximum(costs - threshold, 0), "exponent": 1}
        return WorstCase(float(distribution @ costs), distribution, duals)

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min f E[J] + (1−f) s + (1+d−f) E[λ exp(z−1)]  s.t.  λ z ≥ J − s, λ ≥ 0, ½ ≤ z ≤ 2.

        This is exact because exp(z−1) ≥ z, with equality at z = 1, which the linear form fixes.
        """
        s = block.threshold = pyo.Var()
        excess = block.excess = pyo.Var(block.scenarios, domain=pyo.NonNegativeReals)
        if form != "smooth":
            block.covers = for_each(block, lambda i: costs[i] <= s + excess[i])
            penalties = excess.values()
        else:
            z = block.exponent = pyo.Var(block.scenarios, bounds=(0.5, 2))
            block.covers = for_each(block, lambda i: costs[i] <= s + excess[i] * z[i])
            penalties = (excess[i] * pyo.exp(z[i] - 1) for i in costs)
        # Past this the cap binds nowhere, and a larger weight only magnifies the solver's error.
        headroom = smaller(self._headroom, (1 - self.floor) / reference.smallest)
        tail = (1 - self.floor) * s + headroom * reference.mean(penalties)
        return tail + self.floor * reference.mean(costs.values()) if self.floor else tail

    def violation(self, distribution: Array, reference: Array) -> float:
        above = distribution - (1 + self.radius) * reference
        return float(np.maximum(above, self.floor * reference - distribution).max())

    def describe(self, costs: Array, reference: Array, is_reward: bool) -> str:
        if self.is_point():
            return "the mean"
        words = f"CVaR at {100 * (1 - self._tail):.6g} %"
        count = self._tail * len(costs)
        if self._tail <= reference[reference > 0].min() * (1 + 1e-9):
            words += ", the worst scenario"
        elif np.ptp(reference) < 1e-12 and abs(count - round(count)) < 1e-6:
            words += f", the mean of the {round(count)} worst of {len(costs)}"
        return f"{self.floor:g} × mean + {1 - self.floor:g} × {words}" if self.floor else words

    def __repr__(self) -> str:
        floor = f", floor={self.floor:g}" if self.floor else ""
        return f"DensityRatioBall({shown(self.radius)}{floor})"

    def is_point(self) -> bool:
        return self.floor == 1 or super().is_point()

    def smooth(self, costs: Array, reference: Array, width: float) -> Smoothing:
        """Round max(0, J − s) to a parabola over |J − s| < width / 2."""
        from scipy.optimize import brentq

        threshold = upper_quantile(costs, reference, self._tail)
        above = costs >= threshold + 1.5 * width
        near = np.flatnonzero((costs > threshold - 1.5 * width) & ~above)
        band, band_mass = (costs[near] - threshold) / width + 0.5, reference[near]
        distribution = reference * above
        needed = self._tail - distribution.sum()

        def surplus(shift: float) -> float:
            return float(band_mass @ (band - shift).clip(0, 1) - needed)

        shift = brentq(surplus, -1, 1, xtol=1e-14) if surplus(-1) > 0 > surplus(1) else 0.0
        filled = (band - shift).clip(0, 1)
        distribution[near] = band_mass * filled
        distribution *= self._headroom
        if self.floor:
            distribution += self.floor * reference
        unfilled, curvature = band_mass * filled * (1 - filled), np.zeros(len(costs))
        curvature[near] = (unfilled > 0) * band_mass * (self._headroom / width)
        value = distribution @ costs + self._headroom * width / 2 * unfilled.sum()
        return Smoothing(float(value), distribution, curvature, is_exact=False)

    def groups(self, costs: Array, reference: Array, size: int) -> Indices:
        """Only the scenarios near the VaR can change sides, so the others merge."""
        threshold = upper_quantile(costs, reference, self._tail)
        return groups_around(costs, [threshold], size)

    @property
    def _headroom(self) -> Any:
        return 1 + self.radius - self.floor

    @property
    def _tail(self) -> float:
        """The reference probability of the scenarios that are filled to the cap."""
        return (1 - self.floor) / self._headroom
