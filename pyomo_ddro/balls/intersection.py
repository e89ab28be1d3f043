"""The intersection of two balls, written `a & b`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball, WorstCase
from pyomo_ddro.balls.numeric import dual_model, solutions
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.errors import InputError, SolveError

# The costs are scaled to [0, 1] where these apply.
_INSIDE = 1e-12  # a violation that is only rounding
_NEARLY_INSIDE = 1e-6  # a violation that is within IPOPT's accuracy; so is a value this far below 0
_GAP = 2e-8  # between the value and its bound, left by the dual variables' lower bounds
_FAR = 1e6  # with the shares within this, the dual of an empty set is finite, and very negative


class Intersection(Ball):
    """Distributions in both balls. The dual splits the costs into a share for each ball."""

    extends_support = True  # each part leaves out the scenarios that it cannot reach

    def __init__(self, first: Ball, second: Ball) -> None:
        self.first, self.second, self.radius = first, second, None

    @property
    def forms(self) -> tuple[str, ...]:  # type: ignore[override]
        """The forms that both balls have. A linear form also serves as a conic one."""
        return tuple(form for form in self.first.forms if form in self.second.forms)

    @property
    def starts_at_mean(self) -> bool:  # type: ignore[override]
        return self.first.starts_at_mean or self.second.starts_at_mean

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        """One ball's worst case if it lies in the other ball, or else the dual's solution."""
        for ball, other, part in ((self.first, self.second, 1), (self.second, self.first, 0)):
            worst = ball.solve_inner(costs, reference)
            if other.violation(worst.distribution, reference) <= _INSIDE:
                return WorstCase(worst.value, worst.distribution, {"share": part * costs})
        spread = np.ptp(costs) or 1.0
        relative = (costs - costs.min()) / spread
        for share, distribution in self._solutions(relative, reference):
            # Any share bounds the value from above, by two exact inner solutions.
            bound = self.first.solve_inner(share, reference).value
            bound += self.second.solve_inner(relative - share, reference).value
            if bound < -_NEARLY_INSIDE:
                raise InputError(f"{self!r} is empty: the two sets do not meet. Enlarge one.")
            outside = self.violation(distribution, reference)
            if abs(bound - distribution @ relative) < _GAP and outside < _NEARLY_INSIDE:
                return WorstCase(
                    float(distribution @ costs), distribution, {"share": spread * share}
                )
        raise SolveError(
            f"Could not find the worst case over {self!r}. The two sets may barely meet; "
            "enlarge one."
        )

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min over y of ρ₁(y) + ρ₂(J − y). Adding a constant to y changes nothing, so y₁ = 0."""
        share = block.share = pyo.Var(block.scenarios)
        share[block.scenarios.first()].setlb(0)
        share[block.scenarios.first()].setub(0)
        block.first, block.second = pyo.Block(), pyo.Block()
        first = self.first.attach(block.first, {i: share[i] for i in costs}, reference, form)
        rest = {i: cost - share[i] for i, cost in costs.items()}
        return first + self.second.attach(block.second, rest, reference, form)

    def violation(self, distribution: Array, reference: Array) -> float:
        return max(ball.violation(distribution, reference) for ball in (self.first, self.second))

    def __repr__(self) -> str:
        return f"{self.first!r} & {self.second!r}"

    def event_limit(self, level: float) -> float | None:
        """An event is within the level if either ball keeps it there."""
        first, second = self.first.event_limit(level), self.second.event_limit(level)
        return None if first is None or second is None else max(first, second)

    def __str__(self) -> str:
        return f"{self.first} & {self.second}"

    def for_scenarios(self, labels: Sequence[Any]) -> Self:
        first, second = (ball.for_scenarios(labels) for ball in (self.first, self.second))
        return self.changed(first=first, second=second)

    def for_reference(self, reference: Reference) -> Self:
        first, second = (ball.for_reference(reference) for ball in (self.first, self.second))
        return self.changed(first=first, second=second)

    def current(self) -> Self:
        return self.changed(first=self.first.current(), second=self.second.current())

    def start(self, block: Any, costs: Mapping[Any, float], reference: Array) -> None:
        values = np.fromiter(costs.values(), float, len(costs))
        share = self.current().maximize(values, reference).duals["share"]
        self._start_parts(block, costs, (share - share[0]).tolist(), reference)

    def _start_parts(
        self, block: Any, costs: Mapping[Any, float], share: Sequence[float], reference: Array
    ) -> None:
        shares = dict(zip(costs, share, strict=True))
        block.share.set_values(shares)
        self.first.start(block.first, shares, reference)
        self.second.start(block.second, {i: costs[i] - shares[i] for i in costs}, reference)

    def _solutions(self, costs: Array, reference: Array) -> Iterator[tuple[Array, Array]]:
        """Shares and distributions from the dual, by one method after another."""
        model = dual_model(self, costs, reference)
        model.given = pyo.Constraint(range(len(costs)), rule=lambda m, i: m.cost[i] == costs[i])
        self._start_parts(model.dual, dict(enumerate(costs)), (costs - costs[0]) / 2, reference)
        shares = list(model.dual.share.values())
        for share in shares[1:]:
            share.bounds = -_FAR, _FAR
        for values, multipliers in solutions(model, model.worst, shares):
            weights = np.maximum(-multipliers[1 : 1 + len(costs)], 0)
            yield values, weights / weights.sum()
