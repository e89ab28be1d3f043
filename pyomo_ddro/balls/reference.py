"""The reference distribution, at the centre of a ball."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.params import nonnegative, number_or_param, positive
from pyomo_ddro.errors import InputError

_ROUNDING = 0.0101  # accepts 0.33 three times
_LEAST = 1e-70  # added to a probability, so that its fourth power cannot underflow


class Reference:
    """Probabilities in scenario order, as numbers or mutable Params, normalised to sum to 1."""

    def __init__(self, given: Any, labels: Sequence[Any]) -> None:
        self._labels = labels
        self.params: list[Any] | None = None
        self._numbers = np.full(len(labels), 1 / len(labels))
        if given is None:
            return
        if len(given) != len(labels):
            raise InputError(
                f"The reference has {len(given)} probabilities for {len(labels)} scenarios. "
                "Give one for each scenario."
            )
        if not (isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "fiu"):
            given = [number_or_param(p, "A reference probability") for p in given]
            if not all(isinstance(p, float) for p in given):
                self.params = given
                return
        self._numbers = self._normalised(np.asarray(given, dtype=float))

    def probabilities(self) -> Array:
        """The current values."""
        if self.params is None:
            return self._numbers
        return self._normalised(np.array([self._checked(*pair) for pair in enumerate(self.params)]))

    def mean(self, terms: Iterable[Any]) -> Any:
        """The expression Σ pᵢ termᵢ, for terms in scenario order."""
        if self.params is None and not np.ptp(self._numbers):
            return float(self._numbers[0]) * pyo.quicksum(terms)
        weights = self.params or self._numbers.tolist()
        total = pyo.quicksum(p * term for p, term in zip(weights, terms, strict=True))
        return total if self.params is None else total / sum(self.params)

    @property
    def smallest(self) -> Any:
        """The smallest positive probability.

        For m Params, it is an expression for a lower bound, too low by a factor of at most m^¼.
        """
        if self.params is None:
            return float(self._numbers[self._numbers > 0].min())
        inverses = sum(positive(p) / (p + _LEAST) ** 4 for p in self.params)
        return inverses**-0.25 / sum(self.params)

    def _checked(self, position: int, probability: Any) -> float:
        what = f"The reference probability of scenario {self._labels[position]!r}"
        return nonnegative(probability, what)

    def _normalised(self, values: Array) -> Array:
        for position in np.flatnonzero(~(values >= 0)).tolist():
            self._checked(position, values[position])
        total = values.sum()
        if abs(total - 1) > _ROUNDING:
            raise InputError(
                f"The reference probabilities sum to {total:g}, not 1. Divide them by their sum."
            )
        return values / total
