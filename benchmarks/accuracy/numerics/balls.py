"""The worst distribution in a ball: exact if it is polyhedral, and to rounding for L2 and KL."""

from fractions import Fraction
from math import exp, log, sqrt

from scipy.optimize import brentq

#: A grid finer than a float's precision. A common denominator keeps the exact programs quick.
_GRID = 2**60
#: The logarithms of the gentlest and the steepest tilt, for costs that span 1.
_LOG_RATES = -20, 100


def worst_mean(model, costs):
    return mean(worst_distribution(model, costs), costs)


def mean(distribution, costs):
    return sum(q * cost for q, cost in zip(distribution, costs, strict=True))


def spread(model, costs):
    """The standard deviation under the reference."""
    centre = mean(model.probabilities, costs)
    return sqrt(mean(model.probabilities, [(cost - centre) ** 2 for cost in costs]))


def exact_distribution(weights):
    """Nearly the same numbers, as Fractions that sum to exactly 1."""
    total = sum(max(weight, 0) for weight in weights)
    counts = [round(max(weight, 0) / total * _GRID) for weight in weights]
    counts[counts.index(max(counts))] += _GRID - sum(counts)
    return tuple(Fraction(count, _GRID) for count in counts)


def worst_distribution(model, costs):
    p, (kind, size) = model.probabilities, model.ball
    order = sorted(model.scenarios, key=costs.__getitem__, reverse=True)
    if kind == "mean":
        return p
    if kind == "ratio":
        return _poured(1, [(1 + size) * share for share in p], order)
    if kind == "CVaR":
        return _poured(
            1, [share / (1 - size) if size < 1 else int(share > 0) for share in p], order
        )
    if kind == "TV":
        taken = _poured(size / 2, p, order[::-1])
        return [p[s] - taken[s] + sum(taken) * (s == order[0]) for s in model.scenarios]
    support = [s for s in order if p[s]]
    top, span = costs[support[0]], costs[support[0]] - costs[support[-1]]
    if not span:
        return p
    falls = {s: Fraction(costs[s] - top) / span for s in support}
    weights = (_l2_weights if kind == "L2" else _kl_weights)(p, falls, size)
    return exact_distribution([weights.get(s, 0) for s in model.scenarios])


def _poured(total, room, order):
    poured = [0] * len(room)
    for s in order:
        poured[s] = min(room[s], total)
        total -= poured[s]
    return poured


def _l2_weights(p, costs, radius):
    """Ratios that are linear in the cost, on the largest support that keeps them nonnegative."""
    support = list(costs)
    while True:
        mass = sum(p[s] for s in support)
        centre = sum(p[s] * costs[s] for s in support) / mass
        squares = sum(p[s] * (costs[s] - centre) ** 2 for s in support)
        slope = sqrt(max(radius**2 + 1 - 1 / mass, 0) / squares) if squares else 0
        weights = {s: p[s] * (1 / mass + slope * (costs[s] - centre)) for s in support}
        if weights[support[-1]] >= 0:
            return weights
        support.pop()


def _kl_weights(p, costs, radius):
    """The exponential tilt whose divergence is the radius."""

    def tilted(log_rate):
        weights = {s: p[s] * exp(exp(log_rate) * cost) for s, cost in costs.items()}
        return {s: weight / sum(weights.values()) for s, weight in weights.items()}

    def excess(log_rate):
        return sum(q * log(q / p[s]) for s, q in tilted(log_rate).items() if q) - radius

    steepest = _LOG_RATES[1]
    return tilted(steepest if excess(steepest) <= 0 else brentq(excess, *_LOG_RATES, xtol=1e-15))
