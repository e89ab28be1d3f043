"""Each scenario's exact best recourse, with the first stage fixed."""

from itertools import product
from math import inf
from typing import NamedTuple

from benchmarks.accuracy.numerics.feasibility import leeway
from benchmarks.accuracy.numerics.model import at
from benchmarks.accuracy.numerics.references import add_variables, define_cost
from benchmarks.accuracy.numerics.simplex import OBJECTIVE, UNBOUNDED, LinearProgram


class Recourse(NamedTuple):
    """The range of the inside cost that can be called the best.

    It is wide only if the decisions are within the feasibility tolerance of sparing a fixed charge.
    A penalty gets no such grace: a shortfall that can be paid for is paid for.
    """

    low: object
    high: object
    noise: float  # what the rounding of the data leaves unknown
    is_strict: bool  # whether it is feasible with no tolerance


def best_recourse(model, decisions, scenario):
    """None if there is none. An unbounded one has costs of -inf."""
    integers = [v for v in model.stage(2) if v.is_integer]
    ranges = [range(int(at(v.lower, scenario)), int(at(v.upper, scenario)) + 1) for v in integers]
    found = []
    for choice in product(*ranges):
        fixed = decisions | {v.name: k for v, k in zip(integers, choice, strict=True)}
        lp, columns = _program(model, fixed, scenario)
        if not (is_strict := lp.solve() is not None):
            if (slacks := _least_slacks(model, fixed, scenario)) is None:
                continue
            lp, columns = _program(model, fixed, scenario, slacks)
        if (cost := lp.solve()) < UNBOUNDED:
            return Recourse(-inf, -inf, 0.0, is_strict)
        found.append(
            (cost, is_strict, lp, {columns[v.name] for v in model.variables if v.is_integer})
        )
    if not found:
        return None
    low = min(cost for cost, *_ in found)
    # A choice that pays a penalty on a rounding error may be the best one in exact arithmetic.
    noise = max(lp.noise(exact) - float(cost - low) for cost, _, lp, exact in found)
    strict = [cost for cost, is_strict, *_ in found if is_strict]
    return Recourse(low, min(strict, default=low), noise, bool(strict))


def _columns(lp, model, fixed, scenario):
    free = add_variables(lp, [v for v in model.variables if v.name not in fixed], scenario)
    return free | {name: lp.add_variable(value, value) for name, value in fixed.items()}


def _program(model, fixed, scenario, slacks=None):
    lp = LinearProgram()
    columns = _columns(lp, model, fixed, scenario)
    for row in model.stage_rows(2):
        terms, lower, upper = row.in_scenario(scenario)
        slack = slacks[row.name] if slacks else 0
        lp.add_row({columns[name]: a for name, a in terms.items()}, lower - slack, upper + slack)
    inside, cost = [v for v in model.variables if not v.is_outside], lp.add_variable()
    define_cost(lp, cost, inside, columns, scenario, at(model.constant, scenario))
    lp.add_row({cost: 1, OBJECTIVE: -1}, upper=0)
    return lp, columns


def _least_slacks(model, fixed, scenario):
    """The elastic program: how little the rows must give, within their leeway. None if more."""
    lp, shares = LinearProgram(), {}
    columns = _columns(lp, model, fixed, scenario)
    for row in model.stage_rows(2):
        terms, lower, upper = row.in_scenario(scenario)
        most, share = leeway(model, terms, (lower, upper), fixed), lp.add_variable(0, 1)
        numbered = {columns[name]: a for name, a in terms.items()}
        lp.add_row(numbered | {share: most}, lower=lower)
        lp.add_row(numbered | {share: -most}, upper=upper)
        shares[row.name] = share, most
    lp.add_row({share: 1 for share, _ in shares.values()} | {OBJECTIVE: -1}, upper=0)
    if lp.solve() is None:
        return None
    return {name: most * lp.values[share] for name, (share, most) in shares.items()}
