"""Draw a model: its family, the features that any family may have, the probabilities and a ball."""

from fractions import Fraction
from math import inf

from benchmarks.accuracy.numerics.draft import Draft
from benchmarks.accuracy.numerics.families import FAMILIES
from benchmarks.accuracy.numerics.model import Ball, Model
from benchmarks.accuracy.numerics.variants import rescaled

_SIZES = {
    "mean": ["0"],
    "CVaR": ["0.5", "0.8", "0.95", "1"],
    "ratio": ["0.1", "0.5", "3"],
    "TV": ["0.05", "0.3", "1"],
    "L2": ["0.1", "0.5", "2"],
    "KL": ["0.01", "0.2", "3"],
}


def drawn_ball(random):
    kind = random.choice(list(_SIZES))
    return Ball(kind, Fraction(random.choice(_SIZES[kind])))


def drawn_model(random):
    """The model, the name of its family, and its features."""
    d, family = Draft(random), random.choice(FAMILIES)
    family(d)
    _add_idle_variables(d)
    if d.has("large idle supply", 0.12):
        _add_idle_supply(d)
    has_ray = _add_ray(d)
    model = Model((), tuple(d.rows), _probabilities(d), drawn_ball(random), d.constant)
    if d.usual_risk and not has_ray and d.has("cap", 0.25):
        # The odd factor keeps the cap from tying with the least risk that can be reached.
        cap = d.usual_risk * d.price(0.3, 1.5) * Fraction(1009, 1000)
        model = model._replace(cap=cap, prices_risk=not d.has("risk only capped", 0.4))
    is_split = model.cap is not None or random.random() < 0.5
    variables = tuple(
        v._replace(is_outside=is_split and v.stage == 1 and not isinstance(v.cost, tuple))
        for v in d.variables
    )
    # A ray that ends at 1e20 would leave the verdict a matter of convention.
    no_limit = random.choice([None, None, inf] if has_ray else [None, None, inf, 1e20, 1e20])
    if no_limit:
        d.features.append(f"no limit {no_limit:g}")
    model = model._replace(variables=variables, sign=d.sign, no_limit=no_limit)
    if d.has("money in millions", 0.15):
        model = rescaled(model, money=Fraction(10**6))
    return model, family.__name__, d.features


def _probabilities(d):
    is_unequal = d.has("unequal", 0.6)
    weights = [d.random.choice([1, 2, 3, 5, 20]) if is_unequal else 1 for _ in range(d.count)]
    if d.has("zero probability", 0.2):
        weights[d.random.randrange(d.count)] = 0
    return tuple(Fraction(weight, sum(weights)) for weight in weights)


def _add_idle_variables(d):
    """Variables that drop out of the model as it is read."""
    if d.has("unused", 0.15):
        d.variable("unused", d.random.randint(1, 2), upper=d.random.choice([5, inf]))
    if d.has("zero coefficient", 0.15):
        d.random.choice(d.rows).terms[d.variable("muted", 1, upper=5)] = 0
    if d.has("fixed", 0.15):
        level = d.amount(1, 5)
        d.variable("given", d.random.randint(1, 2), d.price(1, 3), lower=level, upper=level)


def _add_idle_supply(d):
    """A large need that is met for free, so that its penalty is never paid."""
    unit = d.power("supply", 3, 9)
    grid = d.variable("grid", 2, upper=3 * unit, unit=unit)
    blackout = d.variable("blackout", 2, d.penalty(), unit=unit)
    d.row("lights", {grid: 1, blackout: 1}, ">=", tuple(unit * a for a in d.amounts(1, 2)))


def _add_ray(d):
    """Perhaps a trade with no limit. Whether a forward sale pays can depend on the ball."""
    if d.has("forward sale", 0.08):
        sold = d.variable("forward", 1, -Fraction("3.0037"))
        d.row("deliver", {d.variable("cover", 2, d.prices(1, 4)): 1, sold: -1}, ">=")
        return True
    if d.has("recourse ray", 0.02):
        d.variable("resale", 2, -d.price(0.01, 1))
        return True
    return False
