"""The ways to name a variable: slices, Blocks, References, dates, and fixed Vars as columns."""

import datetime
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.environ import units

from pyomo_ddro import DensityRatioBall, Expectation, InputError, StochasticProgram

MEAN, DAY = DensityRatioBall(0), datetime.date(2030, 1, 1)
TABLE = [{"need": 4}, {"need": 9}]


def shop(need=5):
    """Stock costs 1 and a rush 3, so the best plan for a need of 4 or 9 costs 9."""
    m = pyo.ConcreteModel()
    m.early = pyo.Block()
    m.early.stock = pyo.Var(["salt"], [DAY], bounds=(0, None))
    m.rush, m.need = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 20))
    m.need.fix(need)
    m.alias = pyo.Reference(m.early.stock["salt", :])
    m.meet = pyo.Constraint(expr=m.alias[DAY] + m.rush >= m.need)
    m.cost = pyo.Objective(expr=m.alias[DAY] + 3 * m.rush)
    return m


@pytest.mark.parametrize(
    "name",
    [
        lambda m: m.early,
        lambda m: "early",
        lambda m: m.early.stock[:, DAY],
        lambda m: m.early.stock["salt", DAY].name,
        lambda m: "alias",
    ],
)
def test_the_first_stage_by_any_name(name):
    m = shop()
    for program in (
        StochasticProgram.from_data(m, [name(m)], TABLE),
        StochasticProgram(shop, [4, 9], first_stage=[name(m)]),
    ):
        assert program.solve(MEAN).objective == pytest.approx(9)
        alias = m.early.stock["salt", DAY].name.replace("early.stock[salt,", "alias[")
        assert program.evaluate({alias: 4}, MEAN).value == pytest.approx(4 + 15 / 2)
    assert m.need.fixed and m.need.value == 5


@pytest.mark.parametrize(
    ("first_stage", "table", "words"),
    [
        ("early", [{"rush": 1}], "Var 'rush' is not fixed"),
        ("early", [{"need": 21}], "fixes 'need' at 21.0, above its upper bound"),
        ("need", TABLE, "both in first_stage and a column"),
    ],
)
def test_a_var_that_cannot_be_a_column(first_stage, table, words):
    with pytest.raises(InputError, match=words):
        StochasticProgram.from_data(shop(), [first_stage], table)


def test_a_nodes_variables_are_matched_by_name():
    def winter(goods):
        m = pyo.ConcreteModel()
        m.stock = pyo.Var(goods.split(), bounds=lambda _, good: (len(good), None))
        m.cost = pyo.Objective(expr=m.stock["ash"] + 10 * m.stock["gravel"])
        m._mpisppy_node_list = [SimpleNamespace(name="ROOT", nonant_list=[m.stock])]
        return m

    assert StochasticProgram(winter, ["ash gravel", "gravel ash"]).solve(MEAN).objective == 63


def test_dualize_takes_prices_without_units():
    m = pyo.ConcreteModel()
    m.volume = pyo.Var(bounds=(1, 9), units=units.m**3)
    m.duty = pyo.Var(bounds=(2, 9), units=units.kW)
    m.risk = Expectation([m.volume + k * m.duty for k in (1, 2)], ball=DensityRatioBall(1))
    m.objective = pyo.Objective(expr=m.risk)
    pyo.TransformationFactory("ddro.dualize").apply_to(m)
    pyo.SolverFactory("ddro.ipopt").solve(m)
    assert pyo.value(m.objective) == pytest.approx(5)
