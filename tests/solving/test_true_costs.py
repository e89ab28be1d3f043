"""After a solve, no scenario's cost can be lowered by its own variables alone."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from small_models import CVAR, cvar, minimising, minimum, values

from pyomo_ddro import DensityRatioBall, Expectation, KLBall, L2Ball, read_smps, solve, sweep
from pyomo_ddro.solving import true_costs

DEMAND = np.random.default_rng(0).integers(5, 40, 24).astype(float)
S = range(len(DEMAND))
SOLVERS = {"own": {}, "IPOPT": {"options": {"max_iter": 300}}, "named": {"solver": "appsi_highs"}}


def stocking(domain=pyo.NonNegativeReals):
    """Stock at 1, rush in what is missing at 3, and pay 0.5 for what is left."""
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(bounds=(0, None))
    m.rush, m.left = pyo.Var(S, domain=domain, bounds=(0, 90)), pyo.Var(S, bounds=(0, 90))
    m.meet = pyo.Constraint(S, rule=lambda m, s: m.stock + m.rush[s] - m.left[s] == DEMAND[s])
    m.cost = pyo.Expression(S, rule=lambda m, s: 3 * m.rush[s] + 0.5 * m.left[s])
    return m


def least_costs(stock):
    return 3 * np.maximum(DEMAND - stock, 0) + 0.5 * np.maximum(stock - DEMAND, 0)


def costs_of(result):
    return list(result.reports["risk"].costs.values())


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("smallest", [1, 1e-12, 0])
def test_whatever_the_probability(solver, smallest):
    weights = np.where(np.arange(len(S)) % 3, 1, smallest)
    m = stocking()
    minimising(m, m.cost, plus=m.stock, reference=weights / weights.sum())
    result = solve(m, **SOLVERS[solver])
    stock = cp.Variable(nonneg=True)
    costs = 3 * cp.pos(DEMAND - stock) + 0.5 * cp.pos(stock - DEMAND)
    expected = minimum(stock + cvar(costs, reference=weights / weights.sum()))
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert costs_of(result) == pytest.approx(least_costs(m.stock.value), abs=1e-5)
    assert values(m.rush) == pytest.approx(np.maximum(DEMAND - m.stock.value, 0), abs=1e-5)


@pytest.mark.parametrize("ball", [L2Ball(2), KLBall(2), DensityRatioBall.cvar(1)], ids=repr)
def test_every_ball_and_a_reward(ball):
    m = stocking()
    m.risk = Expectation([-c for c in m.cost.values()], ball=ball, sense=pyo.maximize)
    m.objective = pyo.Objective(expr=m.risk - m.stock, sense=pyo.maximize)
    assert costs_of(solve(m)) == pytest.approx(-least_costs(m.stock.value), abs=1e-5)


def test_a_cost_variable_behind_a_chain_of_rows_and_a_stock_in_no_cost():
    m = stocking()
    m.bill, m.total = pyo.Var(S), pyo.Var(S)
    m.billed = pyo.Constraint(S, rule=lambda m, s: m.bill[s] >= m.cost[s])
    m.totalled = pyo.Constraint(S, rule=lambda m, s: m.total[s] == m.bill[s])
    m.stock.setub(25)
    assert costs_of(solve(minimising(m, m.total))) == pytest.approx(least_costs(m.stock.value))


def test_a_copy_of_the_first_stage_in_each_scenario():
    m = pyo.ConcreteModel()
    m.stock, m.rush = pyo.Var(S, bounds=(0, None)), pyo.Var(S, bounds=(0, 90))
    m.meet = pyo.Constraint(S, rule=lambda m, s: m.stock[s] + m.rush[s] >= DEMAND[s])
    m.same = pyo.Constraint(S[1:], rule=lambda m, s: m.stock[s] == m.stock[s - 1])
    result = solve(minimising(m, [2.5 * m.stock[s] + 3 * m.rush[s] for s in S]))
    stock = m.stock[0].value
    assert costs_of(result) == pytest.approx(2.5 * stock + 3 * np.maximum(DEMAND - stock, 0))


def test_a_row_that_joins_the_scenarios():
    m = stocking()
    m.in_all = pyo.Constraint(expr=sum(m.rush.values()) <= 2000)
    result = solve(minimising(m, m.cost, plus=m.stock))
    assert costs_of(result) == pytest.approx(least_costs(m.stock.value), abs=1e-6)


def test_a_slack_limit_and_a_second_quantity():
    m = stocking()
    m.risk, m.waste = Expectation(m.cost, ball=CVAR), Expectation(m.left, ball=L2Ball(0.2))
    m.limits = pyo.Constraint([0, 1], rule=[m.risk <= 500, m.waste <= 80])
    m.objective = pyo.Objective(expr=(m.stock - 20) ** 2)
    assert costs_of(solve(m)) == pytest.approx(least_costs(20), abs=1e-4)


def test_recourse_that_the_objective_also_wants_is_not_spent():
    m = stocking()
    result = solve(minimising(m, m.cost, plus=m.stock - 0.2 * m.left[0]))
    assert m.left[0].value > max(m.stock.value - DEMAND[0], 0) + 1
    assert costs_of(result)[1:] == pytest.approx(least_costs(m.stock.value)[1:], abs=1e-6)


def test_integer_recourse():
    m = stocking(pyo.NonNegativeIntegers)
    m.stock.bounds = 20.5, 20.5
    result = solve(minimising(m, m.cost))
    rush = np.ceil(np.maximum(DEMAND - 20.5, 0))
    assert costs_of(result) == pytest.approx(3 * rush + 0.5 * (20.5 + rush - DEMAND))


def test_nonlinear_recourse():
    m = pyo.ConcreteModel()
    m.stock, m.rush = pyo.Var(bounds=(0, 20)), pyo.Var(S, bounds=(0, 90))
    m.meet = pyo.Constraint(S, rule=lambda m, s: m.stock + m.rush[s] >= DEMAND[s])
    result = solve(minimising(m, [m.stock + pyo.exp(m.rush[s] / 9) + m.rush[s] for s in S]))
    rush = np.maximum(DEMAND - m.stock.value, 0)
    assert costs_of(result) == pytest.approx(m.stock.value + np.exp(rush / 9) + rush, abs=1e-5)


def test_a_cost_with_no_least_value_spoils_no_other(caplog):
    m = stocking()
    m.gift = pyo.Var(bounds=(0, None))
    costs = [m.cost[s] - (m.gift if s == 3 else 0) for s in S]
    result = solve(minimising(m, costs, plus=m.stock))
    others = np.delete(costs_of(result) - least_costs(m.stock.value), 3)
    assert others == pytest.approx(0, abs=1e-6)
    assert "best recourse" in caplog.text


def test_in_a_sweep():
    m = stocking()
    for row in sweep(minimising(m, m.cost, plus=m.stock), [0, 2, 9]):
        assert row.mean == pytest.approx(least_costs(row.decisions["stock"]).mean())


def test_a_model_without_recourse_is_solved_once(monkeypatch):
    monkeypatch.setattr(true_costs, "Subproblems", None)
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    assert solve(minimising(m, [(m.x - 1) ** 2, (m.x + 1) ** 2])).objective == pytest.approx(1)


def test_a_recourse_that_the_solver_left_huge(smps, caplog):
    """IPOPT drifts to 1e10 along a free direction here, and misses an equation by its rounding."""
    program = read_smps(smps / "pltexpa2_6")
    result = program.solve(KLBall(0.1), form="smooth")
    again = program.evaluate(result.decisions, KLBall(0.1))
    assert result.report.costs == pytest.approx(again.costs, rel=1e-6) and not caplog.records
