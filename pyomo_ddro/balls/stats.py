"""Statistics of costs under a distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral
from statistics import NormalDist

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.errors import InputError
from pyomo_ddro.tolerances import ROUNDING, SAME


def mean_and_std(costs: Array, probabilities: Array) -> tuple[float, float]:
    mean = float(probabilities @ costs)
    return mean, math.sqrt(probabilities @ (costs - mean) ** 2)


def ratios(distribution: Array, reference: Array) -> Array:
    """q/p, and 1 where p is 0."""
    return np.divide(distribution, reference, out=np.ones(len(reference)), where=reference > 0)


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """A root of `function` between `low` and `high`, as exactly as floats allow."""
    from scipy.optimize import brentq

    # SciPy's wrapper is in a reference cycle, which would hold on to the function's arrays.
    return float(brentq(lambda x, f: f(x), low, high, args=(function,), xtol=ROUNDING))


def upper_quantile(costs: Array, probabilities: Array, tail: float) -> float:
    """The least cost with probability at most `tail` above it: the VaR at level 1 − `tail`."""
    tail *= 1 + SAME  # so that 10 × 0.01 counts as 0.1
    count = len(costs)
    if probabilities.min() == probabilities.max():
        position = max(count - 1 - int(tail * count), 0)
        return float(np.partition(costs, position)[position])
    order = np.argsort(-costs)
    order = order[probabilities[order] > 0]
    position = int(np.searchsorted(np.cumsum(probabilities[order]), tail, side="right"))
    return float(costs[order[min(position, len(order) - 1)]])


def upper_tail(costs: Array, probabilities: Array, tail: float) -> tuple[float, Array]:
    """The VaR, and the part of `probabilities` of total `tail` on the highest costs."""
    threshold = upper_quantile(costs, probabilities, tail)
    mass = np.where(costs > threshold, probabilities, 0.0)
    tied = np.flatnonzero(costs == threshold)
    mass[tied] = max(tail - mass.sum(), 0) * (probabilities[tied] / probabilities[tied].sum())
    return threshold, mass


def chi_square(confidence: float, samples: int, outcomes: int | None) -> float:
    """The χ² distance from the observed frequencies that the truth stays within, asymptotically.

    With `outcomes=None` it covers one mean from above, instead of the whole distribution.
    """
    if not 0.5 <= confidence < 1:
        raise InputError(f"The confidence is {confidence}. Give a level from 0.5 to below 1.")
    for name, count in (("samples", samples), ("outcomes", 1 if outcomes is None else outcomes)):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} is {count!r}. Give a whole number, 1 or more.")
    if outcomes is None:
        return NormalDist().inv_cdf(confidence) ** 2 / samples
    from scipy.special import chdtri

    return float(chdtri(outcomes - 1, 1 - confidence)) / samples if outcomes > 1 else 0.0
