"""Optima that owe nothing to the package.

Branch and bound enumerates the integers over exact linear programs, and Kelley's cutting planes
bring in the ball, one worst distribution at a time.
"""

import hashlib
import json
import os
from math import ceil, floor, inf
from pathlib import Path
from typing import NamedTuple

from benchmarks.accuracy.numerics.balls import mean, spread, worst_distribution
from benchmarks.accuracy.numerics.model import at
from benchmarks.accuracy.numerics.simplex import OBJECTIVE, UNBOUNDED, LinearProgram

#: Where the cutting planes stop, relative to the optimum: far inside the 1e-9 that is claimed.
_GAP = 1e-11
#: What the floats in an L2 or KL distribution leave of the costs' spread, where the gap stalls.
_STALL = 1e-14


class Optimum(NamedTuple):
    verdict: str  # "optimal", "infeasible" or "unbounded"
    value: float | None = None
    decisions: dict[str, float] | None = None
    noise: float = 0.0  # what the rounding of the data leaves unknown of the value


def cached_optimum(model, folder):
    """Kept under a name that changes with the model and with the code that solves it."""
    names = ("balls.py", "model.py", "references.py", "simplex.py")
    key = repr((model, [Path(__file__).with_name(name).read_bytes() for name in names]))
    path = folder / hashlib.sha256(key.encode()).hexdigest()
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(optimum(model)))
        draft.replace(path)
    return Optimum(*json.loads(path.read_text()))


def optimum(model):
    form = _ExtensiveForm(model)
    best, least, nodes = None, inf, [form.root]
    while nodes:
        lp = nodes.pop()
        while (value := lp.solve()) is not None and value < least:
            if children := _branches(lp, form.integers):
                nodes += children
                break
            if not form.add_broken_cut(lp):
                best, least = lp, value
                break
        if least < UNBOUNDED:
            return Optimum("unbounded")
    if best is None:
        return Optimum("infeasible")
    for j in form.integers:
        best.set_bounds(j, best.values[j], best.values[j])
    decisions = {name: float(best.values[j]) for name, j in form.first.items()}
    return Optimum("optimal", float(least), decisions, best.noise(form.integers))


def _branches(lp, integers):
    for j in integers:
        if (value := lp.values[j]).denominator > 1:
            down, up, (lower, upper) = lp.copy(), lp.copy(), lp.bounds[j]
            down.set_bounds(j, lower, floor(value))
            up.set_bounds(j, ceil(value), upper)
            return [down, up]
    return []


def add_variables(lp, variables, scenario):
    return {
        v.name: lp.add_variable(at(v.lower, scenario), at(v.upper, scenario)) for v in variables
    }


def add_rows(lp, rows, columns, scenario):
    for terms, lower, upper in (row.in_scenario(scenario) for row in rows):
        lp.add_row({columns[name]: a for name, a in terms.items()}, lower, upper)


def define_cost(lp, column, variables, columns, scenario, constant=0):
    """Make a column equal to the constant plus the cost of some variables."""
    terms = {columns[v.name]: at(v.cost, scenario) for v in variables}
    level = sum(at(v.cost, scenario) * v.origin for v in variables) - constant
    lp.add_row(terms | {column: -1}, level, level)


class _ExtensiveForm:
    def __init__(self, model):
        self.model, self.root, self.costs = model, (lp := LinearProgram()), []
        self.first = add_variables(lp, model.stage(1), 0)
        self.integers = [self.first[v.name] for v in model.stage(1) if v.is_integer]
        add_rows(lp, model.stage_rows(1), self.first, 0)
        inside = [v for v in model.variables if not v.is_outside]
        for s in model.scenarios:
            columns = self.first | add_variables(lp, model.stage(2), s)
            self.integers += [columns[v.name] for v in model.stage(2) if v.is_integer]
            add_rows(lp, model.stage_rows(2), columns, s)
            self.costs.append(lp.add_variable())
            define_cost(lp, self.costs[-1], inside, columns, s, at(model.constant, s))
        cap, outside = inf if model.cap is None else model.cap, lp.add_variable()
        self.risk = lp.add_variable(-inf if model.prices_risk else cap, cap)
        define_cost(lp, outside, [v for v in model.variables if v.is_outside], self.first, 0)
        lp.add_row({outside: 1, self.risk: int(model.prices_risk), OBJECTIVE: -1}, upper=0)
        self._add_cut(lp, model.probabilities)

    def add_broken_cut(self, lp):
        """Whether the worst distribution at the solution showed its risk to be too low."""
        costs, risk = [lp.values[j] for j in self.costs], lp.values[self.risk]
        distribution = worst_distribution(self.model, costs)
        size = max(min(abs(risk), abs(lp.values[OBJECTIVE])), self.model.money / 100)
        allowed = _GAP * size + _STALL * spread(self.model, costs)
        if is_broken := mean(distribution, costs) - risk > allowed:
            self._add_cut(lp, distribution)
        return is_broken

    def _add_cut(self, lp, distribution):
        lp.add_row(dict(zip(self.costs, distribution, strict=True)) | {self.risk: -1}, upper=0)
