"""Hold each claim of an answer against the exact references."""

from fractions import Fraction
from math import inf, isfinite

from benchmarks.accuracy.numerics.balls import exact_distribution, spread, worst_mean
from benchmarks.accuracy.numerics.feasibility import FEASIBILITY, broken
from benchmarks.accuracy.numerics.model import Ball, at
from benchmarks.accuracy.numerics.recourse import best_recourse
from benchmarks.accuracy.numerics.references import optimum
from benchmarks.accuracy.numerics.simplex import ROUNDING

#: What "optimal" promises, relative to the objective.
PROMISE = 1e-6
#: An objective counts as no smaller than this share of the costs' spread, or of one unit of money.
NEAR_ZERO = 0.01
#: How many units from the decisions a saddle point is tried. Along a flat ray, the last digit of a
#: probability would otherwise be worth any amount.
_REACH = 100


class Wrong(Exception):
    """A claim is false. The message gives what was claimed against what is true."""


def check_solution(answer, reference):
    """Raise Wrong unless all that a solve claims is true."""
    model = answer.model
    _require_verdict(answer, reference.verdict)
    if answer.verdict != "optimal":
        return
    decisions = _exact(model.stage(1), answer.decisions)
    point = _Point(model, decisions)
    if point.verdict != "optimal":
        raise Wrong(f"decisions {_shown(decisions)} with {point.flaw}, expected feasible ones")
    best = reference.value
    allowed = point.allowed(best) + reference.noise + point.noise
    _require("objective", answer.objective, best, best, allowed)
    risk = point.risk
    if answer.costs is None:  # it claims its whole point, and nothing of the best recourse
        risk = worst_mean(model, [_cost_of_values(answer, point, s) for s in model.scenarios])
    value = point.outside + model.prices_risk * risk
    _require("true value of the decisions", value, best, best, allowed)
    if model.cap is not None:
        slack = point.allowed(model.cap) + point.risk_noise
        _require("true risk under the cap", risk, -inf, model.cap, slack)
    if answer.bound is not None:
        _require("bound", answer.bound, -inf, best, allowed)
    if answer.costs is not None:
        _check_scenarios(answer, point)
    if answer.saddle is not None:
        _check_saddle(answer, decisions, best, allowed)


def check_evaluation(answer, reference):
    """Raise Wrong unless all that is claimed of given decisions is true."""
    decisions = _exact(answer.model.stage(1), answer.decisions)
    point = _Point(answer.model, decisions)
    # Either verdict will do within the tolerance, but an optimum rounded to floats is feasible.
    is_open = not point.is_strict and answer.decisions != reference.decisions
    try:
        if not (is_open and answer.verdict == "infeasible"):
            _require_verdict(answer, point.verdict, point.flaw)
        if answer.verdict == "optimal":
            allowed = point.allowed(point.low) + point.noise
            _require("value", answer.objective, point.low, point.high, allowed)
            _check_scenarios(answer, point)
    except Wrong as wrong:
        raise Wrong(f"at {_shown(decisions)}: {wrong}") from None


class _Point:
    """What some decisions are truly worth."""

    def __init__(self, model, decisions):
        self.model, self.decisions = model, decisions
        self.verdict, self.flaw, self.is_strict = "infeasible", broken(model, 1, decisions), False
        if self.flaw:
            return
        self.recourses = [best_recourse(model, decisions, s) for s in model.scenarios]
        if None in self.recourses:
            self.flaw = f"no recourse in scenario {self.recourses.index(None)}"
            return
        lows, highs, noises, are_strict = zip(*self.recourses, strict=True)
        self.is_strict = all(are_strict) and not broken(model, 1, decisions, strictly=True)
        if -inf in lows:
            self.verdict, self.flaw = "unbounded", "an unbounded recourse"
            return
        self.verdict, self.spread = "optimal", spread(model, lows)
        self.outside, self.risk = model.outside_cost(decisions), worst_mean(model, lows)
        self.low = self.outside + model.prices_risk * self.risk
        self.high = self.outside + model.prices_risk * worst_mean(model, highs)
        noisy = [low + Fraction(noise) for low, noise in zip(lows, noises, strict=True)]
        self.risk_noise = float(worst_mean(model, noisy) - self.risk)
        outside = [v for v in model.variables if v.is_outside]
        self.outside_noise = _rounding_of_cost(outside, decisions, 0)
        self.noise = self.outside_noise + model.prices_risk * self.risk_noise

    def allowed(self, *values):
        floor = NEAR_ZERO * max(self.spread, self.model.money)
        return PROMISE * max(floor, *map(abs, values))


def _check_scenarios(answer, point):
    model = answer.model
    offset = point.outside * answer.has_whole_costs
    for s, (low, high, noise, _) in enumerate(point.recourses):
        allowed = point.allowed(low + offset, point.low) + noise + point.outside_noise
        _require(f"cost of scenario {s}", answer.costs[s], low + offset, high + offset, allowed)
        if answer.scenarios is not None:
            values = point.decisions | _exact(model.stage(2), answer.scenarios[s], s)
            cost, claimed = _cost_of_values(answer, point, s) + offset, answer.costs[s]
            allowed += _rounding_of_cost(model.variables, values, s)
            _require(f"cost of the values of scenario {s}", cost, claimed, claimed, allowed)


def _cost_of_values(answer, point, s):
    """The inside cost of the values given for a scenario, which must be feasible."""
    values = point.decisions | _exact(answer.model.stage(2), answer.scenarios[s], s)
    if flaw := broken(answer.model, 2, values, s):
        raise Wrong(f"values of scenario {s} with {flaw}, expected feasible ones")
    return answer.model.inside_cost(values, s)


def _check_saddle(answer, decisions, best, allowed):
    def confined(v):
        if v.stage == 2:
            return v
        value = decisions[v.name]
        reach = _REACH * max(v.unit, abs(value - v.origin))
        return v._replace(lower=max(v.lower, value - reach), upper=min(v.upper, value + reach))

    if not (all(map(isfinite, answer.saddle)) and abs(sum(answer.saddle) - 1) <= PROMISE):
        raise Wrong(f"saddle point {answer.saddle}, expected a distribution")
    against = optimum(
        answer.model._replace(
            variables=tuple(map(confined, answer.model.variables)),
            probabilities=exact_distribution(answer.saddle),
            ball=Ball("mean"),
        )
    )
    value = against.value if against.verdict == "optimal" else -inf
    # The decisions and the distribution may each be off by the promise.
    _require("best value against the saddle point", value, best, inf, 2 * allowed + against.noise)


def _exact(variables, given, scenario=0):
    """The values as Fractions, with integers rounded. One that dropped out may have none."""
    values = {}
    for v in variables:
        value = given.get(v.name)
        if value is None:
            value = min(max(v.origin, at(v.lower, scenario)), at(v.upper, scenario))
        if not isfinite(value) or (v.is_integer and abs(value - round(value)) > FEASIBILITY):
            raise Wrong(f"{v.name} = {value}, expected a value in its domain")
        values[v.name] = Fraction(round(value) if v.is_integer else value)
    return values


def _rounding_of_cost(variables, values, scenario):
    terms = (abs(at(v.cost, scenario)) * (abs(values[v.name]) + abs(v.origin)) for v in variables)
    return float(ROUNDING * sum(terms))


def _require_verdict(answer, verdict, reason=None):
    if answer.verdict != verdict:
        got = answer.verdict if answer.objective is None else f"the value {answer.objective:.10g}"
        raise Wrong(f"{got}, expected {verdict}" + (f" ({reason})" if reason else ""))


def _require(what, got, low, high, allowed):
    if not low - allowed <= got <= high + allowed:
        nearest = float(low if got < low else high)
        raise Wrong(f"{what} {float(got):.10g}, expected {nearest:.10g} to within {allowed:.1e}")


def _shown(values):
    return "{" + ", ".join(f"{name}: {float(value)!r}" for name, value in values.items()) + "}"
