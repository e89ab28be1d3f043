"""Models of kinds that the generator does not draw, each against a closed form or a search."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_ddro as ddro

TAIL = ddro.DensityRatioBall.cvar(0.75)


def minimising(m, costs, ball=TAIL, plus=0):
    m.risk = ddro.Expectation(costs, ball=ball)
    m.objective = pyo.Objective(expr=m.risk + plus)
    return m


def least_tail(costs, low, high):
    def tail(x):
        values = np.sort(costs(x))
        return values[-len(values) // 4 :].mean()

    return minimize_scalar(tail, bounds=(low, high), options={"xatol": 1e-11}).fun


@pytest.mark.parametrize("pascal", [1e-5, 1, 1e3])
def test_an_equation_that_the_objective_does_not_feel(pascal):
    """The dew point lies above every outlet, so the smooth minimum never takes it."""
    m, loads = pyo.ConcreteModel(), np.linspace(0, 1, 12)
    m.duty = pyo.Var(bounds=(0, 50), initialize=5)
    m.dew, m.outlet = pyo.Var(range(12), initialize=400), pyo.Var(range(12), initialize=300)
    m.rows = pyo.ConstraintList()
    for dew, outlet, load in zip(m.dew.values(), m.outlet.values(), loads, strict=True):
        m.rows.add(pascal * pyo.exp(23 - 4200 / dew) == pascal * (2e5 + 3e4 * load))
        heated = 290 + m.duty
        m.rows.add(2 * outlet == heated + dew - pyo.sqrt((heated - dew) ** 2 + 1e-10))
    costs = [(m.outlet[s] - 305 - 12 * load) ** 2 + 2 * m.duty for s, load in enumerate(loads)]
    best = least_tail(lambda duty: (duty - 15 - 12 * loads) ** 2 + 2 * duty, 0, 50)
    assert ddro.solve(minimising(m, costs)).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("outlier", [1e2, 1e4, 1e6])
def test_a_huber_loss_with_an_outlier(outlier):
    data = np.append(np.random.default_rng(1).normal(size=39), outlier)
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    costs = [pyo.Expr_if(abs(m.x - y) <= 1, (m.x - y) ** 2, 2 * abs(m.x - y) - 1) for y in data]

    def losses(x):
        return np.where(abs(x - data) <= 1, (x - data) ** 2, 2 * abs(x - data) - 1)

    found = ddro.solve(minimising(m, costs)).objective
    assert found == pytest.approx(least_tail(losses, -3, 3), rel=1e-6)


def test_no_saddle_point_is_claimed_with_integers():
    """Either choice costs 1 at worst, yet against any one distribution some choice costs less."""
    m = pyo.ConcreteModel()
    m.z = pyo.Var(domain=pyo.Binary)
    result = ddro.solve(minimising(m, [m.z, 1 - m.z]))
    assert result.objective == 1 and not result.reports["risk"].is_saddle_point


def test_a_fixed_timestamp_keeps_its_seconds():
    now, m = 1.7e9, pyo.ConcreteModel()
    m.start, m.y = pyo.Var(), pyo.Var(bounds=(0, 1))
    m.due = pyo.Constraint(expr=m.start + m.y <= now + 60)
    minimising(m, [m.y + 1, m.y + 2])
    m.start.fix(now + 60)
    assert ddro.solve(m).objective == 2
    m.start.fix(now + 61)
    with pytest.raises(ddro.InfeasibleError):
        ddro.solve(m)


def test_a_failure_names_the_coefficient_that_is_out_of_range():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.mix = pyo.Constraint(expr=1e18 * m.x + m.z >= 0.5)
    minimising(m, [pyo.exp(m.z) + m.x, 2 * m.z + m.x])
    with pytest.raises(ddro.SolveError, match=r"1e\+18 of 'x' in constraint 'mix'") as caught:
        ddro.solve(m, options={"max_iter": 0})
    assert isinstance(caught.value, ddro.InputError) and m.x.value is None
