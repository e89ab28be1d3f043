"""The highest CVaR over the distributions in another ball, which is itself a ball."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.balls.base import Ball, WorstCase, for_each, shown
from pyomo_ddro.balls.numeric import dual_model, solutions
from pyomo_ddro.balls.params import is_mutable, nonnegative, number_or_param, positive
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.balls.shortcuts import Restriction, groups_around
from pyomo_ddro.balls.stats import upper_tail
from pyomo_ddro.errors import InputError, SolveError

_EXACT = 1e-14  # the search's gap, over the costs' spread: a few roundings
_STEPS = 100  # each step quarters the gap times the bracket, so about 50 reach _EXACT
_INSIDE = 1e-12  # a violation that is only rounding
_BELOW_ONE = 1e-12  # how near to 1 a mutable level may come


class _Tangent(NamedTuple):
    """A tangent to g(t) = t + ρ(max(0, J − t)) / (1 − β), and the inner worst case at that t."""

    threshold: float
    value: float
    slope: float
    distribution: Array


class WorstCaseCVaR(Ball):
    """Distributions r with r ≤ q / (1 − beta) for some q in `ball`.

    Its worst case is the highest CVaR at level `beta` over `ball`, and its radius is that ball's.

    >>> from pyomo_ddro import TotalVariationBall
    >>> WorstCaseCVaR(TotalVariationBall(0.25), 0.5).worst_case([1, 2, 3, 7]).value
    6.0
    """

    starts_at_mean = False

    def __init__(self, ball: Ball, beta: Any) -> None:
        if not isinstance(ball, Ball):
            raise InputError(f"WorstCaseCVaR was given {ball!r}. Give a ball, such as L2Ball(0.5).")
        self.ball, self.beta = ball, number_or_param(beta, "The level of WorstCaseCVaR")
        if not is_mutable(self.beta):
            _checked(self.beta)

    @property
    def radius(self) -> Any:
        return self.ball.radius

    @property
    def forms(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.ball.forms

    @property
    def extends_support(self) -> bool:  # type: ignore[override]
        return self.ball.extends_support

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        if not self.beta:
            return self.ball.solve_inner(costs, reference)
        threshold, inner = self._saddle(costs, reference)
        distribution = upper_tail(costs, inner, 1 - self.beta)[1]
        distribution /= distribution.sum()
        return WorstCase(float(distribution @ costs), distribution, {"threshold": threshold})

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min t + ρ(u) / (1 − β)  s.t.  J ≤ t + u, u ≥ 0, with the inner ball's dual for ρ.

        At β = 0 any low t is optimal, so there t and the bound on u are switched off.
        """
        on = positive(self.beta)
        t = block.threshold = pyo.Var()
        excess = block.excess = pyo.Var(block.scenarios)
        block.covers = for_each(block, lambda i: costs[i] <= on * t + excess[i])
        if is_mutable(on):
            block.is_excess = for_each(block, lambda i: on - 1 <= on * excess[i])
        elif on:
            excess.setlb(0)
        block.inner = pyo.Block()
        inner = self.ball.attach(block.inner, {i: excess[i] for i in costs}, reference, form)
        return on * t + inner / (1 - self.beta)

    def violation(self, distribution: Array, reference: Array) -> float:
        """How far the inner ball falls short of having a member q ≥ (1 − β) × `distribution`."""
        needed = (1 - self.beta) * distribution
        if self.ball.violation(_nearest_above(needed, reference), reference) <= _INSIDE:
            return 0.0
        # By duality the shortfall is the maximum of needed·y − ρ(y) over 0 ≤ y ≤ 1.
        start = needed / needed.max()
        model = dual_model(self.ball, start, reference)
        self.ball.start(model.dual, dict(enumerate(start.tolist())), reference)
        y = list(model.cost.values())
        for variable in y:
            variable.bounds = 0, 1
        objective = model.worst - pyo.quicksum(map(pyo.prod, zip(needed.tolist(), y, strict=True)))
        for found, _ in solutions(model, objective, y):
            return float(needed @ found - self.ball.solve_inner(found, reference).value) / (
                1 - self.beta
            )
        raise SolveError(f"Could not tell whether a distribution lies in {self!r}.")

    def describe(self, costs: Array, reference: Array, is_reward: bool) -> str:
        return f"the worst CVaR at {100 * self.beta:.6g} % over {self.ball!r}"

    def event_limit(self, level: float) -> float | None:
        return self.ball.event_limit(level * (1 - self.beta)) if self.beta < 1 else None

    def __repr__(self) -> str:
        return f"WorstCaseCVaR({self.ball!r}, {shown(self.beta)})"

    def changed(self, **attributes: Any) -> Self:
        if "radius" in attributes:
            attributes["ball"] = self.ball.changed(radius=attributes.pop("radius"))
        return super().changed(**attributes)

    def for_scenarios(self, labels: Sequence[Any]) -> Self:
        return self.changed(ball=self.ball.for_scenarios(labels))

    def for_reference(self, reference: Reference) -> Self:
        return self.changed(ball=self.ball.for_reference(reference))

    def current(self) -> Self:
        return self.changed(ball=self.ball.current(), beta=_checked(self.beta))

    def shrinks_to_reference(self) -> bool:
        return False

    def _nonnegatives(self) -> list[Any]:
        return [self.beta, 1 - _BELOW_ONE - self.beta]

    def start(self, block: Any, costs: Mapping[Any, float], reference: Array) -> None:
        ball, values = self.current(), np.fromiter(costs.values(), float, len(costs))
        threshold = ball.solve_inner(values, reference).duals["threshold"] if ball.beta else 0.0
        excess = np.maximum(values - threshold, 0) if ball.beta else values
        by_label = dict(zip(costs, excess.tolist(), strict=True))
        block.threshold.set_value(threshold)
        block.excess.set_values({i: by_label[i] for i in block.scenarios})
        self.ball.start(block.inner, by_label, reference)

    def groups(self, costs: Array, reference: Array, size: int) -> Indices | None:
        """Merge the scenarios well below the threshold, and the others as the inner ball does."""
        if not self.beta:
            return self.ball.groups(costs, reference, size)
        threshold = self.solve_inner(costs, reference).duals["threshold"]
        inner = self.ball.groups(np.maximum(costs - threshold, 0), reference, size)
        if inner is None:
            return None
        own = groups_around(costs, [threshold], size)
        return np.where(own == 0, 0, own * (inner.max() + 1) + inner)

    def restrict(
        self, costs: Array, reference: Array, previous: Restriction | None
    ) -> Restriction | None:
        """Restrict the inner ball at successive thresholds, until the worst case is exact."""
        part = previous and replace(previous, ball=previous.ball.ball)
        worst = found = self.solve_inner(costs, reference)
        for _ in range(_STEPS):
            excess = np.maximum(costs - found.duals["threshold"], 0) if self.beta else costs
            if (part := self.ball.restrict(excess, reference, part)) is None:
                return None
            found = self.changed(ball=part.ball).solve_inner(costs, reference)
            if worst.value - found.value <= _INSIDE * np.ptp(costs) or part.is_whole:
                break
        assert part is not None
        return replace(part, ball=self.changed(ball=part.ball))

    def _saddle(self, costs: Array, reference: Array) -> tuple[float, Array]:
        """The t that minimises g, and the member of the inner ball with the highest CVaR.

        Two tangents to g meet below its minimum, and the mixture of their distributions with slope
        0 has at least that CVaR. So the search closes in from both sides.
        """
        level, spread = costs.min(), np.ptp(costs)
        relative, tail = (costs - level) / (spread or 1.0), 1 - self.beta

        def tangent(t: float) -> _Tangent:
            worst = self.ball.solve_inner(np.maximum(relative - t, 0), reference)
            slope = 1 - float(worst.distribution @ (relative >= t)) / tail
            return _Tangent(t, t + worst.value / tail, slope, worst.distribution)

        low = tangent(0.0)._replace(slope=-self.beta / tail)
        high = _Tangent(relative.max(), relative.max(), 1.0, low.distribution)
        for _ in range(_STEPS):
            width = high.threshold - low.threshold
            step = (low.value - high.value + high.slope * width) / (high.slope - low.slope)
            gap = min(low.value, high.value) - (low.value + low.slope * step)
            if gap <= _EXACT or not 0 < step < width:
                break
            new = tangent(low.threshold + step)
            low, high = (new, high) if new.slope < 0 else (low, new)
        share = high.slope / (high.slope - low.slope)
        best = min(low, high, key=lambda end: end.value)
        mixture = share * low.distribution + (1 - share) * high.distribution
        return float(level + spread * best.threshold), mixture


def _nearest_above(needed: Array, reference: Array) -> Array:
    """The distribution max(needed, c × reference), the nearest one in any φ-divergence."""
    factor = 1.0
    for _ in range(len(needed)):  # Newton's method, on a convex piecewise linear function
        is_free = factor * reference > needed
        if not is_free.any():
            break
        factor, before = (1 - needed[~is_free].sum()) / reference[is_free].sum(), factor
        if factor >= before:
            break
    return np.maximum(needed, factor * reference)


def _checked(beta: Any) -> float:
    value = nonnegative(beta, "The level of WorstCaseCVaR")
    if value >= 1:
        raise InputError(
            f"The level of WorstCaseCVaR is {value:g}. Give one from 0 to below 1, such as 0.9; "
            "for the worst scenario use DensityRatioBall.cvar(1)."
        )
    return value
