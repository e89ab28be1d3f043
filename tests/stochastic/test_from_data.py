import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from program_models import bakery, days

from pyomo_ddro import DensityRatioBall, InputError, L2Ball, StochasticProgram, solve

CVAR = DensityRatioBall.cvar(0.6)
TABLE = days(5)
FRAME = pd.DataFrame(TABLE).T


def awkward(curved):
    """Params in products, quotients, functions, conditions, ranges, bounds and exponents."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Param(mutable=True, initialize=0), pyo.Param([(1, "u")], mutable=True)
    m.cap, m.steady = pyo.Param(mutable=True), pyo.Param(mutable=True, initialize=2)
    a, b = m.a, m.b[1, "u"]
    m.x = pyo.Var([1, 2], bounds=(0, 4), initialize=1)
    m.unit = pyo.Block(["k"])
    y = m.unit["k"].y = pyo.Var(bounds=(-a * b, m.cap))
    m.z, m.given = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(initialize=1.5)
    m.given.fix()
    m.flow = pyo.Expression(expr=(a + b) * (m.x[1] + a * m.x[2] + 1) / pyo.exp(b))
    m.band = pyo.Constraint(expr=pyo.inequality(a**2 - 3, m.flow - y, pyo.sqrt(b) + m.steady))
    m.either = pyo.Constraint(expr=m.z >= pyo.Expr_if(a > 1, 3 - m.x[1], b * (2 - m.x[2])))
    m.limit = pyo.Constraint(expr=m.z + y <= 9 + m.cap)
    cost = (
        abs(a - 1) * m.x[1] + m.x[2] / b - pyo.log(1 + pyo.exp(a)) * y + m.given * b * m.z + a * b
    )
    if curved:
        m.circle = pyo.Constraint(expr=m.x[1] ** 2 + m.steady * m.x[2] ** 2 == 4)
        cost += b * (a * m.x[1] - y) ** 2 + (m.x[2] + 1) ** (1 + b) + pyo.exp(m.flow / 9)
    m.cost = pyo.Objective(expr=cost)
    return m


@pytest.mark.parametrize("curved", [False, True])
def test_params_may_stand_anywhere(curved):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.uniform(0.3, 2, (6, 3)), columns=["a", "b[1,u]", "cap"])
    frame.loc[0, "a"], frame.loc[2, "cap"] = 0, np.inf

    def filled(row):
        m = awkward(curved)
        m.a, m.b[1, "u"], m.cap = frame.loc[row]
        return m

    program = StochasticProgram.from_data(awkward(curved), ["x"], frame)
    result = program.solve(CVAR)
    assert curved or "ipopt" not in result.solver.lower()
    one_by_one = StochasticProgram(filled, frame.index, first_stage=["x"]).solve(CVAR)
    assert result.objective == pytest.approx(one_by_one.objective, rel=2e-6)
    assert solve(program.model(CVAR)).objective == pytest.approx(result.objective, rel=2e-6)
    assert program.evaluate(result.decisions, CVAR).value == pytest.approx(result.objective, 2e-6)
    for row in frame.index:
        m = filled(row)
        for name, value in result.scenario(row).items():
            m.find_component(name).set_value(value, skip_validation=True)
        assert pyo.value(m.cost) == pytest.approx(result.report.costs[row])
        for each in m.component_data_objects(pyo.Constraint):
            assert min(each.lslack(), each.uslack()) > -1e-6


def test_the_model_is_left_as_it_was_and_not_read_again():
    model, before, after = bakery(), io.StringIO(), io.StringIO()
    model.demand.store_values(1)
    model.pprint(before)
    program = StochasticProgram.from_data(model, [model.bake], FRAME)
    objective = program.solve(CVAR).objective
    model.pprint(after)
    assert before.getvalue() == after.getvalue()
    model.oven = 0
    assert program.solve(CVAR).objective == objective


def test_every_form_of_table_gives_the_same():
    nested = {
        name: {"demand": {"bread": a, "rye cake": b}, "price[bread]": c, "survival": d, "shelf": e}
        for name, (a, b, c, d, e) in FRAME.iterrows()
    }
    levels = [("demand", "bread"), ("demand", "rye cake"), ("price", "bread"), ("survival", "")]
    levelled = FRAME.set_axis(pd.MultiIndex.from_tuples([*levels, ("shelf", "")]), axis=1)
    tables = [TABLE, FRAME, FRAME.iloc[::-1, ::-1], nested, levelled, list(TABLE.values())]
    found = [StochasticProgram.from_data(bakery(), "bake", t).solve(CVAR).objective for t in tables]
    assert found == pytest.approx([found[0]] * len(tables))


def test_a_hundred_thousand_rows_of_random_first_stage_costs():
    returns = np.random.default_rng(0).normal([0.05, 0.02], [0.2, 0.05], (100_000, 2))
    m = pyo.ConcreteModel()
    m.r, m.share = pyo.Param([0, 1], mutable=True), pyo.Var([0, 1], bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.gain = pyo.Objective(expr=sum(m.r[k] * m.share[k] for k in m.share), sense=pyo.maximize)
    program = StochasticProgram.from_data(
        m, ["share"], pd.DataFrame(returns, columns=["r[0]", "r[1]"])
    )
    result = program.solve(L2Ball(0.2))
    gains = [returns @ (s, 1 - s) for s in np.linspace(0.1, 0.5, 201)]
    assert result.objective == pytest.approx(max(g.mean() - 0.2 * g.std() for g in gains), 1e-5)
    assert program.evaluate(result.decisions, L2Ball(0.2)).value == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.assign(colour=1), "'colour', which is no Param.*'survival'"),
        (
            FRAME.assign(**{"demand[bun]": 1}),
            r"'demand\[bun\]', which is no member.*demand\[bread\]",
        ),
        (FRAME.assign(demand=1), "'demand', which is no member"),
        (FRAME.assign(steady=1), "Param 'steady' is not mutable"),
        (FRAME.assign(shelf=[1, 2, None, 4, 5]), "'shelf' is empty in scenario 'day 2'"),
        (FRAME.assign(shelf=[1, "2,5", 3, 4, 5]), "'shelf' has '2,5' in scenario 'day 1'"),
        (TABLE | {"day 5": {"shelf": 3}}, r"'demand\[bread\]' is empty in scenario 'day 5'"),
        (FRAME.assign(survival=[1, 1, 1, -1, 1]), "'survival' in scenario 'day 3'.*domain"),
        (FRAME.assign(survival=[1, np.inf, 1, 1, 1]), r"'day 1', constraint 'stock\[bread\]'"),
        (FRAME.assign(oven=range(5)), "'oven' differs.*constraint 'capacity'"),
        (FRAME.assign(most=range(5)), r"'most' differs.*upper bound of 'bake\[bread\]'"),
        (FRAME.drop(columns="demand[bread]"), r"demand\[bread\]"),
        (FRAME.iloc[[0, 0]], "'day 0' is listed twice"),
        (FRAME.iloc[:, [0, 1, 1]], "two columns"),
        (FRAME.iloc[:0], "no scenarios"),
        (FRAME.iloc[:, :0], "no columns"),
        (FRAME.to_numpy(), "Give a DataFrame"),
    ],
)
def test_a_bad_table_is_named(table, message):
    model = bakery()
    model.steady, model.most = pyo.Param(initialize=1), pyo.Param(mutable=True, initialize=99)
    model.bake["bread"].setub(model.most)
    with pytest.raises(InputError, match=message):
        StochasticProgram.from_data(model, ["bake"], table).solve(DensityRatioBall(0))


def test_first_stage_data_may_stand_in_the_table_if_they_agree(caplog):
    model = bakery()
    model.idle = pyo.Param(mutable=True)
    program = StochasticProgram.from_data(model, ["bake"], FRAME.assign(oven=10, idle=range(5)))
    assert sum(program.solve(CVAR).decisions.values()) == pytest.approx(10)
    assert "no constraint, bound or objective uses: idle" in caplog.text
