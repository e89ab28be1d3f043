"""Write a model in Pyomo: with scenario indices and an Expectation, or as a StochasticProgram."""

import operator
from math import copysign, inf

import pyomo.environ as pyo

import pyomo_ddro as ddro
from benchmarks.accuracy.numerics.model import at, is_finite

_RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
_BALLS = {
    "mean": ddro.DensityRatioBall,
    "CVaR": ddro.DensityRatioBall.cvar,
    "ratio": ddro.DensityRatioBall,
    "TV": ddro.TotalVariationBall,
    "L2": ddro.L2Ball,
    "KL": ddro.KLBall,
}


def ball_of(model):
    return _BALLS[model.ball.kind](float(model.ball.size))


def plain_model(model):
    """Its Expectation is `risk`, and its recourse is indexed by the scenarios' numbers."""
    m, scenarios = pyo.ConcreteModel(), model.scenarios
    writers = [_Writer(model, m, s) for s in scenarios]
    for v in model.variables:
        m.add_component(v.name, pyo.Var() if v.stage == 1 else pyo.Var(scenarios))
        for writer in writers:
            writer.declare(v)
    first = model.stage_rows(1)
    for row in model.rows:
        if row in first:
            m.add_component(row.name, pyo.Constraint(expr=writers[0].relation(row)))
        else:
            relations = {s: writers[s].relation(row) for s in scenarios}
            m.add_component(row.name, pyo.Constraint(scenarios, rule=relations))
    costs = [writer.cost(is_outside=False) for writer in writers]
    sense = _sense(model)
    m.risk = ddro.Expectation(costs, ball=ball_of(model), reference=_reference(model), sense=sense)
    outside = writers[0].cost(is_outside=True)
    m.objective = pyo.Objective(
        expr=outside + m.risk if model.prices_risk else outside, sense=sense
    )
    if model.cap is not None:
        m.cap = pyo.Constraint(expr=model.sign * m.risk <= float(model.cap))
    return m


def program_from_data(model):
    m, table = _one_scenario(model, None)
    return ddro.StochasticProgram.from_data(m, _first(model), table, reference=_reference(model))


def program_from_creator(model):
    return ddro.StochasticProgram(
        lambda s: _one_scenario(model, s)[0],
        model.scenarios,
        first_stage=_first(model),
        reference=_reference(model),
    )


def _first(model):
    return [v.name for v in model.stage(1)]


def _reference(model):
    return [float(p) for p in model.probabilities]


def _sense(model):
    return pyo.minimize if model.sign > 0 else pyo.maximize


def _one_scenario(model, scenario):
    """A deterministic model. With no scenario, what varies is a Param, and the table has it."""
    m = pyo.ConcreteModel()
    writer = _Writer(model, m, scenario)
    for v in model.variables:
        m.add_component(v.name, pyo.Var())
        writer.declare(v)
    for row in model.rows:
        m.add_component(row.name, pyo.Constraint(expr=writer.relation(row)))
    whole = writer.cost(is_outside=True) + writer.cost(is_outside=False)
    m.objective = pyo.Objective(expr=whole, sense=_sense(model))
    return m, writer.table


class _Writer:
    """Writes one scenario's expressions."""

    def __init__(self, model, m, scenario):
        self.model, self.m, self.scenario = model, m, scenario
        self.table = [{} for _ in model.scenarios]

    def declare(self, v):
        variable = self._variable(v.name)
        if v.is_fixed:
            variable.fix(float(v.lower))
        elif v.is_integer and (v.lower, v.upper) == (0, 1):
            variable.domain = pyo.Binary
        else:
            variable.domain = pyo.Integers if v.is_integer else pyo.Reals
            variable.bounds = tuple(
                None if bound in (-inf, inf) and not self.model.no_limit else self._number(bound)
                for bound in (v.lower, v.upper)
            )

    def relation(self, row):
        left = sum(self._number(a) * self._variable(name) for name, a in row.terms.items())
        right = self._number(row.rhs)
        if row.switch:
            binary = self._variable(row.switch.binary)
            right += float(row.switch.m) * (1 - binary if row.switch.is_complement else binary)
        return _RELATIONS[row.sense](left, right)

    def cost(self, is_outside):
        total = 0 if is_outside else self._number(self.model.constant)
        for v in self.model.variables:
            if v.is_outside == is_outside and v.cost != 0:
                total += self._number(v.cost) * (self._variable(v.name) - float(v.origin))
        return self.model.sign * total

    def _variable(self, name):
        component = self.m.component(name)
        return component[self.scenario] if component.is_indexed() else component

    def _number(self, entry):
        if self.scenario is not None or not isinstance(entry, tuple):
            return self._float(at(entry, self.scenario))
        name = f"datum{len(self.table[0])}"
        for cells, number in zip(self.table, entry, strict=True):
            cells[name] = self._float(number)
        self.m.add_component(name, pyo.Param(mutable=True, initialize=1.0))
        return self.m.component(name)

    def _float(self, number):
        return float(number) if is_finite(number) else copysign(self.model.no_limit or inf, number)
