"""The independent sources of randomness that a stoch file describes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.stochastic.smps.core import Entry
from pyomo_ddro.stochastic.smps.records import Record

Draw = Callable[[np.random.Generator, float, float, int], Array]

#: By name: what the two parameters must be, a test of that, and the sampler.
LAWS: dict[str, tuple[str, Callable[[float, float], bool], Draw]] = {
    "NORMAL": (
        "a mean and a variance of 0 or more",
        lambda mean, variance: variance >= 0,
        lambda rng, mean, variance, size: rng.normal(mean, math.sqrt(variance), size),
    ),
    "LOGNORM": (
        "the logarithm's mean and its variance, of 0 or more",
        lambda mean, variance: variance >= 0,
        lambda rng, mean, variance, size: rng.lognormal(mean, math.sqrt(variance), size),
    ),
    "UNIFORM": (
        "the lower end and then the upper",
        lambda low, high: low <= high,
        lambda rng, low, high, size: rng.uniform(low, high, size),
    ),
    "GAMMA": (
        "a positive scale and shape",
        lambda scale, shape: min(scale, shape) > 0,
        lambda rng, scale, shape, size: rng.gamma(shape, scale, size),
    ),
    "BETA": (
        "two positive shapes",
        lambda a, b: min(a, b) > 0,
        lambda rng, a, b, size: rng.beta(a, b, size),
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Factor:
    """A set of the core's entries that are random together, and independent of all others."""

    #: Its first record in the file.
    record: Record
    entries: list[Entry]
    #: REPLACE, ADD or MULTIPLY: what its values do to the core's.
    mode: str
    #: The first stage at which any of it is revealed.
    stage: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Discrete(Factor):
    """A Factor with finitely many outcomes."""

    #: A row for each outcome, and a column for each entry.
    values: Array
    probabilities: Array
    #: By outcome and stage. Outcomes with equal numbers are indistinguishable at that stage.
    histories: Indices
    names: list[str] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Continuous(Factor):
    """A Factor with one of the distributions in `LAWS`."""

    law: str
    parameters: tuple[float, float]

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return LAWS[self.law][2](rng, *self.parameters, size)[:, None]
