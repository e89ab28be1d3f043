"""Each scenario's cuts, which bound its value from below at any x with no LP solved.

They do not depend on the ball, so they last from one solve to the next.
"""

from __future__ import annotations

import numpy as np

from pyomo_ddro.arrays import Array, Indices, Mask
from pyomo_ddro.tolerances import ROUNDING

# The cuts kept, on average for each scenario and in bytes. Every estimate reads them all.
_CUTS_PER_SCENARIO, _MOST_BYTES = 40, 160e6
# But each scenario has room for this many, or those of the best point would not last.
_FEWEST_PER_SCENARIO = 3
# A new cut must lift the estimate by more than the rounding in an LP's solution.
_LIFT = 100 * ROUNDING


class Estimates:
    """Lower estimates of the scenarios' costs, from their cuts.

    `values` are the estimates at the point last given to `move`, and `is_exact` where solved.
    """

    def __init__(self, scenarios: int, width: int) -> None:
        affordable = int(_MOST_BYTES / (8 * (width + 4)))
        self._room = max(
            min(_CUTS_PER_SCENARIO * scenarios, affordable), _FEWEST_PER_SCENARIO * scenarios
        )
        # The system gives these arrays memory only as they are written.
        self._subgradients, self._intercepts = np.empty((self._room, width)), np.empty(self._room)
        self._owners, self._used, self._serials = np.empty((3, self._room), np.intp)
        self._count = self._moves = self._made = 0
        self._x = np.zeros(width)
        self._highest = np.zeros(scenarios, np.intp)
        self.values = np.full(scenarios, -np.inf)
        #: How far a value that was solved for lies above its cut.
        self.gaps = np.zeros(scenarios)
        self.is_exact: Mask = np.zeros(scenarios, dtype=bool)

    def move(self, x: Array) -> bool:
        """Estimate every scenario at x. Returns whether that is another point."""
        if np.array_equal(x, self._x):
            return False
        self._x, self._moves = x, self._moves + 1
        owners = self._owners[: self._count]
        estimates = self._subgradients[: self._count] @ x + self._intercepts[: self._count]
        self.values = np.full(len(self.values), -np.inf)
        np.maximum.at(self.values, owners, estimates)
        highest = np.flatnonzero(estimates == self.values[owners])
        self._highest[owners[highest]] = highest
        self._used[highest] = self._moves
        self.is_exact = np.zeros(len(self.values), dtype=bool)
        self.gaps = np.zeros(len(self.values))
        return True

    def learn(self, scenarios: Indices, values: Array, bounds: Array, subgradients: Array) -> Mask:
        """Take in values at the present point, and their bounds. Returns which gave a new cut.

        Cuts are numbered in the order in which they are made.
        """
        is_new = bounds - self.values[scenarios] > _LIFT * abs(values)
        self.values[scenarios], self.is_exact[scenarios] = values, True
        self.gaps[scenarios] = values - bounds
        count = int(is_new.sum())
        if self._count + count > self._room:
            self._forget()
        new = slice(self._count, self._count + count)
        self._subgradients[new], self._owners[new] = subgradients[is_new], scenarios[is_new]
        self._intercepts[new] = bounds[is_new] - self._subgradients[new] @ self._x
        self._intercepts[new] -= np.finfo(float).eps * (abs(self._subgradients[new]) @ abs(self._x))
        self._used[new], self._serials[new] = self._moves, self._made + np.arange(count)
        self._highest[scenarios[is_new]] = np.arange(new.start, new.stop)
        self._count, self._made = new.stop, self._made + count
        return is_new

    def subgradient(self, weights: Array) -> Array:
        """A subgradient of `weights @ values`."""
        support = np.flatnonzero(weights)
        return np.asarray(
            weights[support] @ self._subgradients.take(self._highest[support], axis=0)
        )

    def serials(self, scenarios: Indices) -> Indices:
        """The numbers of the cuts that give these scenarios' estimates."""
        return np.asarray(self._serials[self._highest[scenarios]])

    def _forget(self) -> None:
        """Free half of the storage, keeping the cuts that are in use or were used last."""
        used = self._used[: self._count]
        used[self._highest[np.isfinite(self.values)].clip(max=self._count - 1)] = self._moves + 1
        kept = np.sort(np.argsort(-used, kind="stable")[: self._room // 2])
        self._highest = np.searchsorted(kept, self._highest)
        for array in (
            self._subgradients,
            self._intercepts,
            self._owners,
            self._used,
            self._serials,
        ):
            array[: len(kept)] = array[kept]
        self._count = len(kept)
