"""Whether values meet a model's rows and bounds, with no slack from big Ms or timestamps."""

from fractions import Fraction

from benchmarks.accuracy.numerics.model import at, is_finite
from benchmarks.accuracy.numerics.simplex import ROUNDING

#: How far a row may be broken, relative to its continuous terms: ten times solvers' own tolerance.
FEASIBILITY = Fraction(1, 10**6)


def leeway(model, terms, limits, values):
    """By how much a row may be broken. A variable that has no value yet counts as one unit.

    Terms are measured from their origins, and integers count as data. So a big M or a timestamp
    adds only its rounding.
    """
    size = magnitude = 0
    rests = [limit for limit in limits if is_finite(limit)]
    for v in model.variables:
        if a := terms.get(v.name):
            value = values.get(v.name, v.origin)
            magnitude += abs(a * value)
            rests = [rest - a * (value if v.is_integer else v.origin) for rest in rests]
            if not v.is_integer:
                size += abs(a) * max(abs(value - v.origin), v.unit)
    return FEASIBILITY * (size + min(map(abs, rests), default=0)) + 2 * ROUNDING * magnitude


def broken(model, stage, values, scenario=0, strictly=False):
    """In words, the first of a stage's bounds and rows that the values break, or None."""
    conditions = [
        (f"a bound of {v.name}", {v.name: 1}, at(v.lower, scenario), at(v.upper, scenario))
        for v in model.stage(stage)
    ]
    conditions += [(f"row {r.name}", *r.in_scenario(scenario)) for r in model.stage_rows(stage)]
    for name, terms, lower, upper in conditions:
        total = sum(a * values[key] for key, a in terms.items())
        excess = max(lower - total, total - upper)
        if excess > 0 and (strictly or excess > leeway(model, terms, (lower, upper), values)):
            return f"{name} broken by {float(excess):.3g}"
    return None
