"""Plain `solve` on models with scenario indices, against the same models' extensive forms."""

import os

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddro as ddro
from pyomo_ddro.algorithms.benders import benders, choice

COUNT = 40
CVAR = ddro.DensityRatioBall.cvar(0.8)


@pytest.fixture(autouse=True)
def on_any_size(monkeypatch):
    monkeypatch.setattr(choice, "_FEWEST_NONZEROS", 0)


def mill(integer=False, seed=0):
    """Buy three ores, and once the yields and orders are known, smelt, buy in and sell off."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    orders = random.uniform(20, 60, (COUNT, 2))
    yields = random.uniform(0.3, 1, (COUNT, 3, 2)) * (
        random.random((COUNT, 3, 2)) < [[0.8], [1], [1]]
    )
    m.S, m.ores, m.metals = pyo.RangeSet(0, COUNT - 1), pyo.RangeSet(0, 2), pyo.RangeSet(0, 1)
    m.buy = pyo.Var(m.ores, domain=pyo.Integers if integer else pyo.Reals, bounds=(0, None))
    m.store = pyo.Constraint(expr=sum(m.buy.values()) <= 95.5)
    m.smelt = pyo.Var(m.S, m.ores, m.metals, bounds=(0, None))
    m.extra = pyo.Var(m.S, m.metals, bounds=(0, 45))
    m.has = pyo.Constraint(m.S, m.ores, rule=lambda m, s, o: sum(m.smelt[s, o, :]) <= m.buy[o])
    m.meets = pyo.Constraint(
        m.S,
        m.metals,
        rule=lambda m, s, k: (
            sum(yields[s, o, k] * m.smelt[s, o, k] for o in m.ores) + m.extra[s, k] == orders[s, k]
        ),
    )
    m.first = pyo.Expression(expr=sum((2 + 0.3 * o) * m.buy[o] for o in m.ores))
    m.second = pyo.Expression(
        m.S, rule=lambda m, s: 0.2 * sum(m.smelt[s, :, :]) + (7 + s % 3) * sum(m.extra[s, :]) + s
    )
    return m


def outside(m, ball=CVAR):
    m.risk = ddro.Expectation(m.second, ball=ball)
    m.objective = pyo.Objective(expr=m.first + 2 * m.risk + 5)


def reward(m):
    profits = {s: 900 - m.first - m.second[s] for s in m.S}
    m.risk = ddro.Expectation(profits, ball=ddro.L2Ball(0.5), sense=pyo.maximize)
    m.objective = pyo.Objective(expr=m.risk, sense=pyo.maximize)


def cost_variables(m):
    m.total = pyo.Var(m.S)
    m.adds = pyo.Constraint(m.S, rule=lambda m, s: m.total[s] == m.first + m.second[s])
    m.risk = ddro.Expectation(m.total, ball=CVAR)
    m.objective = pyo.Objective(expr=m.risk)


def capped(m, ball=CVAR):
    m.risk = ddro.Expectation(m.second, ball=ball)
    m.cap = pyo.Constraint(expr=0.5 * m.risk <= 280)
    m.objective = pyo.Objective(expr=m.first)


def mean_under_a_cap(m):
    m.risk = ddro.Expectation(m.second, ball=CVAR)
    m.cap = pyo.Constraint(expr=560 - m.risk >= 0)
    m.objective = pyo.Objective(expr=4 * m.first + sum(m.second.values()) / COUNT)


def blend(m):
    m.risk = ddro.Expectation(m.second, ball=CVAR)
    whole = {s: 3 * m.second[s] + m.first for s in m.S}
    m.other = ddro.Expectation(whole, ball=ddro.KLBall(0.1))
    m.objective = pyo.Objective(expr=m.first + 0.3 * m.risk + 0.2 * m.other)


def with_permits(m):
    """Each scenario must be able to stock its share in two yards, at no cost."""
    outside(m)
    m.yard = pyo.Var(m.S, [0, 1], bounds=(0, 60))
    m.fits = pyo.Constraint(m.S, rule=lambda m, s: sum(m.yard[s, :]) == (3 + s / 10) * m.buy[1])
    m.spare = pyo.Var(range(200), bounds=(0, 1))
    m.idle = pyo.Constraint(range(200), rule=lambda m, k: m.spare[k] <= m.buy[2])


def both_ways(build, monkeypatch, **keywords):
    models = mill(**keywords), mill(**keywords)
    for m in models:
        build(m)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ours = ddro.solve(models[0])
    monkeypatch.setattr(choice, "_FEWEST_NONZEROS", np.inf)
    whole = ddro.solve(models[1])
    assert whole.solver != "decomposition"
    assert ours.objective == pytest.approx(whole.objective, rel=1e-6)
    return ours, *models


@pytest.mark.parametrize(
    "build", [outside, reward, cost_variables, capped, mean_under_a_cap, blend, with_permits]
)
def test_the_structure_is_found(build, monkeypatch):
    result, m, whole = both_ways(build, monkeypatch)
    assert result.solver == "decomposition" and result.gap <= 1e-6 * abs(result.objective)
    costs = [[pyo.value(cost) for cost in model.second.values()] for model in (m, whole)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-2)  # the optimum is flat
    assert m.dual[m.store] == pytest.approx(whole.dual[whole.store], rel=0.02, abs=1e-3)
    if hasattr(m, "cap"):
        assert m.dual[m.cap] == pytest.approx(whole.dual[whole.cap], rel=1e-3)
        assert abs(m.dual[m.cap]) > 1e-3


def test_the_duals_are_those_of_the_extensive_form(monkeypatch):
    _, m, whole = both_ways(outside, monkeypatch, seed=2)
    # An ore that is not bought has a range of prices.
    rows = [row.name for (_, ore), row in m.has.items() if m.buy[ore].value > 0]
    for names in (rows, [row.name for row in m.meets.values()]):
        duals = [[model.dual[model.find_component(n)] for n in names] for model in (m, whole)]
        assert duals[0] == pytest.approx(duals[1], abs=1e-5) and np.any(duals[0])


class OwnBall(ddro.Ball):
    """The reference, mixed with any distribution."""

    def maximize(self, costs, reference):
        q = (1 - self.radius) * reference + self.radius * (np.arange(len(costs)) == costs.argmax())
        return ddro.WorstCase(float(q @ costs), q)

    def dual(self, block, costs, reference, form):
        block.top = pyo.Var()
        block.covers = pyo.Constraint(block.scenarios, rule=lambda b, s: costs[s] <= b.top)
        return (1 - self.radius) * reference.mean(costs.values()) + self.radius * block.top

    def violation(self, distribution, reference):
        return ((1 - self.radius) * reference - distribution).max()


@pytest.mark.parametrize(
    "ball",
    [
        ddro.TotalVariationBall(0.3),
        ddro.WassersteinBall(2.0, abs(np.subtract.outer(*[np.arange(COUNT)] * 2))),
        ddro.L2Ball(0.6) & ddro.DensityRatioBall(1),
        OwnBall(0.2),
    ],
    ids=lambda ball: type(ball).__name__,
)
def test_any_ball(ball, monkeypatch):
    assert both_ways(lambda m: outside(m, ball), monkeypatch)[0].solver == "decomposition"


@pytest.mark.parametrize("build", [outside, capped])
def test_first_stage_integers(build, monkeypatch):
    result, m, _ = both_ways(build, monkeypatch, integer=True)
    assert result.solver == "decomposition" and all(x.value % 1 == 0 for x in m.buy.values())


def test_a_smooth_cap(monkeypatch):
    result = both_ways(lambda m: capped(m, ddro.L2Ball(1)), monkeypatch)[0]
    assert result.solver == "decomposition"


def linked(m):
    outside(m)
    m.link = pyo.Constraint(expr=sum(m.smelt[:, 0, 0]) <= 50)


def two_costs(m):
    outside(m)
    m.bought = ddro.Expectation({s: m.extra[s, 0] for s in m.S}, ball=CVAR)
    m.cap = pyo.Constraint(expr=m.bought <= 25)


def integer_recourse(m):
    outside(m)
    m.extra[3, 0].domain = pyo.Integers


@pytest.mark.parametrize("build", [linked, two_costs, integer_recourse])
def test_anything_else_takes_the_extensive_form(build):
    build(m := mill())
    assert ddro.solve(m).solver != "decomposition"


def test_infeasible_and_unbounded_models_get_their_errors():
    outside(m := mill())
    m.store.set_value(sum(m.buy.values()) <= 1)
    with pytest.raises(ddro.InfeasibleError, match="store"):
        ddro.solve(m)
    m.store.deactivate()
    m.objective.set_value(m.risk - m.first)
    with pytest.raises(ddro.UnboundedError):
        ddro.solve(m)


def test_a_sweep_keeps_one_decomposition(monkeypatch):
    made, make = [], benders.Benders
    monkeypatch.setattr(benders, "Benders", lambda *a, **k: made.append(1) or make(*a, **k))
    outside(m := mill(), ddro.L2Ball(1))
    points = ddro.sweep(m, [0.1, 0.5, 2])
    assert len(made) == 1
    monkeypatch.setattr(choice, "_FEWEST_NONZEROS", np.inf)
    for point, radius in zip(points, [0.1, 0.5, 2], strict=True):
        outside(m := mill(), ddro.L2Ball(radius))
        assert point.objective == pytest.approx(ddro.solve(m).objective, rel=1e-6)


@pytest.mark.parametrize("fewest", [0, np.inf], ids=["decomposed", "whole"])
def test_the_user_can_still_choose_the_threads_of_highs(fewest, monkeypatch):
    monkeypatch.setattr(choice, "_FEWEST_NONZEROS", fewest)
    highspy.Highs.resetGlobalScheduler(True)
    outside(m := mill())
    ddro.solve(m)
    theirs = highspy.Highs()
    theirs.silent()
    theirs.setOptionValue("threads", os.cpu_count() + 1)
    theirs.addVariable(1, 2)
    status = theirs.run()
    highspy.Highs.resetGlobalScheduler(True)
    assert status == highspy.HighsStatus.kOk
