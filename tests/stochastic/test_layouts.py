"""Tables in every layout, values under the model's labels, and the comparison of plans."""

import datetime
import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_ddro import DensityRatioBall, InputError, StochasticProgram, plot_radius, sweep

MEAN = DensityRatioBall(0)
DAYS = [datetime.date(2030, 1, 1), datetime.date(2030, 1, 2)]


def shop(index=(0, 1), domain=pyo.NonNegativeReals):
    """Stock costs 1 and a rush 3, so with two scenarios it pays to stock the larger demands."""
    m = pyo.ConcreteModel()
    m.T = pyo.Set(initialize=list(index))
    m.demand = pyo.Param(m.T, mutable=True, initialize=0)
    m.fee = pyo.Param(mutable=True, initialize=0.1)
    m.stock, m.rush = pyo.Var(m.T, bounds=(0, None)), pyo.Var(m.T, domain=domain)
    m.meet = pyo.Constraint(m.T, rule=lambda m, *t: m.stock[t] + m.rush[t] >= m.demand[t])
    m.bill = pyo.Expression(expr=m.fee * sum(m.rush.values()))
    m.squared = pyo.Expression(m.T, rule=lambda m, *t: m.stock[t] ** 2)
    m.cost = pyo.Objective(expr=sum(m.stock.values()) + m.bill)
    return m


def long(index=(0, 1)):
    keys = [(s, *(t if isinstance(t, tuple) else [t])) for s in "ab" for t in index]
    return pd.DataFrame({"demand": [1, 5, 4, 2], "fee": 3}, pd.MultiIndex.from_tuples(keys))


def wide(index):
    demand = pd.DataFrame([[1, 5], [4, 2]], ["a", "b"], pd.Index(index, tupleize_cols=False))
    return pd.concat({"demand": demand, "fee": pd.DataFrame({"": 3}, ["a", "b"])}, axis=1)


def saved(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv()), **options)


LAYOUTS = {
    "long": long,
    "long, shuffled": lambda index: long(index).iloc[[3, 0, 2, 1]],
    "long, saved": lambda index: saved(long(index), index_col=[*range(long(index).index.nlevels)]),
    "wide, saved": lambda index: saved(wide(index), header=[0, 1], index_col=0),
    "by Param": lambda index: {"demand": wide(index)["demand"], "fee": pd.Series(3, ["b", "a"])},
    "by Param, long": lambda index: {"demand": long(index)["demand"], "fee": {"a": 3, "b": 3}},
    "Series": lambda index: {
        s: {"demand": r, "fee": 3} for s, r in wide(index)["demand"].iterrows()
    },
}


@pytest.mark.parametrize("index", [[0, 1], [0.5, 1.0], DAYS, [("n", 1), ("s", 1)]], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_plan(layout, index, caplog):
    result = StochasticProgram.from_data(shop(index), ["stock"], LAYOUTS[layout](index)).solve(MEAN)
    assert result.values("stock").to_dict() == pytest.approx(dict(zip(index, [4, 5], strict=True)))
    assert not caplog.text


def test_a_column_of_probabilities():
    table = long().assign(p=[0.9, 0.9, 0.1, 0.1])
    program = StochasticProgram.from_data(shop(), ["stock"], table, reference="p")
    assert program.solve(MEAN).objective == pytest.approx(1 + 5 + 0.1 * 3 * 3)


@pytest.mark.parametrize(
    ("index", "table", "words"),
    [
        ([0, 1], long().iloc[[0, 1, 2, 3, 3]], r"two rows for \(b, 1\)"),
        ([0, 1], long().iloc[:3], r"'demand\[1\]' is empty in scenario 'b'"),
        ([0, 1], long().assign(demand=["1", "1,5", "4", "2"]), r"'1,5' in scenario 'a'.*decimal="),
        ([0, 1], long().assign(fee=[3, 4, 3, 3]), "'fee' has several values in scenario 'a'"),
        (["1", "01"], long([1, 2]), "could be '1' or '01'"),
        ([0, 1], {"demand": wide([0, 1])["demand"], "fee": {"a": 3}}, "has scenario 'b'"),
    ],
)
def test_a_faulty_cell_is_named(index, table, words):
    with pytest.raises(InputError, match=words):
        StochasticProgram.from_data(shop(index), ["stock"], table)


def test_nothing_is_dropped_silently(caplog):
    StochasticProgram.from_data(shop([0, 1, 2]), ["stock"], [{"demand[0]": 1}])
    assert not caplog.text
    StochasticProgram.from_data(shop([0, 1, 2]), ["stock"], long())
    assert "'demand[2]'" in caplog.text and "placeholder" in caplog.text
    with pytest.raises(InputError, match="first_stage is a mapping"):
        StochasticProgram.from_data(shop(), {"stock[0]": 1}, long())


def created(domain):
    def creator(name):
        m = shop(domain=domain)
        m.demand.store_values(long()["demand"][name].to_dict())
        m.fee = 3
        return m

    return StochasticProgram(creator, ["a", "b"], first_stage=["stock"])


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers], ids=str)
@pytest.mark.parametrize("is_table", [True, False])
def test_values_and_the_extensive_form_have_the_named_expressions(is_table, domain):
    m = shop(domain=domain)
    program = StochasticProgram.from_data(m, ["stock"], long()) if is_table else created(domain)
    report = pickle.loads(pickle.dumps(program.evaluate({"stock[0]": 2, "stock[1]": 3}, MEAN)))
    assert report.values(m.rush).unstack().to_numpy() == pytest.approx(np.array([[0, 2], [2, 0]]))
    assert report.values("bill").to_dict() == pytest.approx({"a": 6, "b": 6})
    assert program.solve(MEAN).values("squared").to_dict() == pytest.approx({0: 16, 1: 25})
    with pytest.raises(InputError, match="no Var or named Expression 'meet'"):
        report.values("meet")
    whole = program.model(MEAN)
    whole.scenario["b"].rush.set_values({0: 1, 1: 4})
    assert pyo.value(whole.scenario["b"].bill) == 15


def farmer(sense):
    """Birge and Louveaux's, Introduction to Stochastic Programming, section 1.1."""
    m = pyo.ConcreteModel()
    m.harvest = pyo.Param(range(3), mutable=True, initialize=0)
    m.acres, m.sold = pyo.Var(range(3), bounds=(0, None)), pyo.Var(range(4), bounds=(0, None))
    m.bought = pyo.Var(range(2), bounds=(0, None))
    m.land = pyo.Constraint(expr=sum(m.acres[:]) <= 500)
    m.feed = pyo.Constraint(
        range(2),
        rule=lambda m, c: m.harvest[c] * m.acres[c] + m.bought[c] - m.sold[c] >= (200, 240)[c],
    )
    m.beets = pyo.Constraint(expr=m.sold[2] + m.sold[3] <= m.harvest[2] * m.acres[2])
    m.sold[2].setub(6000)
    prices = {m.acres: (150, 230, 260), m.bought: (238, 210), m.sold: (-170, -150, -36, -10)}
    cost = sum(price * x[k] for x, each in prices.items() for k, price in enumerate(each))
    m.objective = pyo.Objective(expr=int(sense) * cost, sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_farmers_vss_and_evpi(sense):
    table = {"harvest": pd.DataFrame(np.outer([0.8, 1, 1.2], [2.5, 3, 20]))}
    program = StochasticProgram.from_data(farmer(sense), ["acres"], table)
    comparison = program.compare(DensityRatioBall.cvar(1))
    assert (comparison.vss, comparison.evpi) == pytest.approx((1150, 7015.56), abs=0.01)
    profits = -int(sense) * comparison.to_frame()
    assert profits["mean"].drop("robust").tolist() == pytest.approx([107240, 108390, 115405.56])
    assert profits.loc["robust", "worst case"] == pytest.approx(59950)


def test_a_plan_without_recourse_is_a_row_that_says_so():
    m = shop()
    m.rush.setub(0)
    program = StochasticProgram.from_data(m, ["stock"], long())
    comparison = program.compare(MEAN, on=StochasticProgram.from_data(m, ["stock"], long() / 2))
    assert comparison.vss == np.inf and comparison.to_frame()["mean"].tolist() == [6, 9, 9, 3]
    assert program.compare(MEAN).to_frame().loc["mean scenario", "note"].startswith("infeasible")


def test_balls_are_shown_as_they_were_made():
    program = StochasticProgram.from_data(shop(), ["stock"], long())
    rows = sweep(program, [DensityRatioBall.cvar(beta) for beta in (0, 0.9, 1)])
    ticks = [tick.get_text() for tick in plot_radius(rows).get_xticklabels()]
    assert ticks == ["CVaR 0 %", "CVaR 90 %", "CVaR 100 %"] and "CVaR 90 %" in repr(rows)
    assert (
        DensityRatioBall.cvar(0.5) == DensityRatioBall(1)
        and str(DensityRatioBall(1)) != "CVaR 50 %"
    )


@pytest.mark.parametrize("is_long", [True, False])
def test_levels_that_are_named_after_sets_may_come_in_any_order(is_long):
    m = pyo.ConcreteModel()
    m.plants, m.hours = pyo.RangeSet(2), pyo.RangeSet(2)
    m.need, m.x = pyo.Var(m.plants, m.hours), pyo.Var()
    m.need.fix(0)
    m.y = pyo.Var(m.plants, m.hours)
    m.meet = pyo.Constraint(m.plants, m.hours, rule=lambda m, *k: m.y[k] >= m.need[k])
    m.cost = pyo.Objective(expr=sum(m.y.values()))
    index = pd.MultiIndex.from_product([["a"], [1, 2], [1, 2]], names=["day", "hour", "plant"])
    table = pd.DataFrame({"need": [11, 21, 12, 22]}, index)
    table = table if is_long else table.unstack(["hour", "plant"])
    values = StochasticProgram.from_data(m, ["x"], table).solve(MEAN).values("y")
    assert values["a", 1, 2] == 12 and values.index.names == ["day", "plant", "hour"]


def test_the_extensive_form_keeps_dates_as_labels():
    days = pd.to_datetime(DAYS).tolist()
    whole = StochasticProgram.from_data(shop(days), ["stock"], long(days)).model(MEAN)
    assert list(whole.stock) == list(whole.scenario["a"].squared) == days
