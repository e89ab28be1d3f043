"""Points that pass a test of slopes, or hide behind a large term, and are not optimal."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from small_models import CVAR, dualize, minimising, portfolio, run

import pyomo_ddro as ddro
from pyomo_ddro import DensityRatioBall, KLBall, L2Ball, solve
from pyomo_ddro.program.translate import Translator
from pyomo_ddro.solving import refinements

# On [-1, 1]³, each is stationary at 0, and every local minimum has the value -1.
STATIONARY = {
    "saddle": lambda x, y, z: x * y,
    "maximum": lambda x, y, z: -(x**2),
    "inflection": lambda x, y, z: x**3 + y**2,
    "flat maximum": lambda x, y, z: -(x**4) + 50 * y**2,
    "third order": lambda x, y, z: x * y * z,
    "peak": lambda x, y, z: -abs(x) + y**2,
    "beside a steep term": lambda x, y, z: 1e6 * y**2 - x**2,
    "cosine": lambda x, y, z: pyo.cos(4 * x) + z**2,
}


@pytest.mark.parametrize("ball", [CVAR, L2Ball(3)], ids=repr)
@pytest.mark.parametrize("name", STATIONARY)
def test_a_stationary_start(name, ball):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 1))
    cost = STATIONARY[name](*m.x.values())
    assert solve(minimising(m, [cost, cost - 1], ball)).objective == pytest.approx(-1, abs=2e-6)


def test_a_maximum_along_a_constraint():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=1)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    assert solve(minimising(m, [m.y, m.y - 1])).objective == pytest.approx(-1)


def test_a_saddle_among_many_variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(400), bounds=(-1, 1))
    bowl = sum((m.x[j] - m.x[j + 1]) ** 2 for j in range(1, 399))
    assert solve(minimising(m, [bowl - m.x[0] ** 2])).objective == pytest.approx(-1)


def test_a_true_minimum_needs_no_restart(monkeypatch):
    monkeypatch.setattr(refinements, "search", None)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=3)
    m.line = pyo.Constraint(expr=m.x + m.y == 2)
    assert solve(minimising(m, [-m.x * m.y, -m.x * m.y - 1])).objective == pytest.approx(-1)


def penalised(penalty, place, domain, ball):
    """With `penalty=None`, the same model without the escape that it never pays to take."""
    gains = np.random.default_rng(3).uniform(0.2, 1, (5, 4))
    m = pyo.ConcreteModel()
    m.x, m.miss = pyo.Var(range(4), domain=domain), pyo.Var(domain=domain)
    m.fits = pyo.Constraint(expr=np.arange(4, 8) @ list(m.x.values()) <= 12 + 3 * m.miss)
    if penalty is None:
        m.miss.fix(0)
    term = (penalty or 0) * m.miss
    costs = [-(row @ list(m.x.values())) + (term if place == "costs" else 0) for row in gains]
    return minimising(m, costs, ball, plus=term if place == "objective" else 0)


@pytest.mark.parametrize("ball", [CVAR, KLBall(0.2)], ids=repr)
@pytest.mark.parametrize("domain", [pyo.Binary, pyo.NonNegativeReals])
@pytest.mark.parametrize("place", ["objective", "costs"])
@pytest.mark.parametrize("penalty", [1e7, 1e12])
def test_a_large_penalty(penalty, place, domain, ball):
    expected = solve(penalised(None, place, domain, ball)).objective
    assert expected < -0.5
    found = solve(penalised(penalty, place, domain, ball)).objective
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_large_penalty_on_a_binary():
    m = pyo.ConcreteModel()
    m.x, m.miss = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.fits = pyo.Constraint(expr=sum(m.x.values()) <= 2)
    costs = [-(0.2 * m.x[0] + 0.5 * m.x[1] + 0.7 * m.x[2])] * 2
    assert solve(minimising(m, costs, plus=1e12 * m.miss)).objective == pytest.approx(-1.2)


def test_a_windfall_far_below_the_tail():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    costs = [(m.x - 1) ** 2, (m.x - 2) ** 2, m.x - 1e11]
    assert solve(minimising(m, costs, DensityRatioBall(2))).objective == pytest.approx(0.25)


def test_a_big_m_excuses_nothing():
    m = pyo.ConcreteModel()
    m.flow, m.is_open = pyo.Var(bounds=(0, 5)), pyo.Var(domain=pyo.Binary)
    m.switch = pyo.Constraint(expr=m.flow <= 1e8 * m.is_open)
    assert solve(minimising(m, [-m.flow, -2 * m.flow], plus=7 * m.is_open)).objective == 0


def test_a_process_model_with_no_starting_values():
    def build():
        drift = np.linspace(0.5, 1.5, 12)
        m = pyo.ConcreteModel()
        m.t, m.S = ContinuousSet(bounds=(0, 1)), pyo.RangeSet(0, 11)
        m.u = pyo.Var(m.t)
        m.x, m.paid = pyo.Var(m.S, m.t, bounds=(0, 2)), pyo.Var(m.S, m.t, bounds=(0, 3))
        m.dx, m.rate = DerivativeVar(m.x, wrt=m.t), DerivativeVar(m.paid, wrt=m.t)
        m.moves = pyo.Constraint(m.S, m.t, rule=lambda m, s, t: m.dx[s, t] == drift[s] * m.u[t])
        m.pays = pyo.Constraint(
            m.S, m.t, rule=lambda m, s, t: m.rate[s, t] == m.x[s, t] ** 2 + m.u[t] ** 2
        )
        m.x[:, 0].fix(1), m.paid[:, 0].fix(0)
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=8, ncp=3)
        return minimising(m, [m.paid[s, 1] for s in m.S])

    found = solve(build(), options={"max_iter": 40}).objective
    assert found == pytest.approx(run(dualize(build())), rel=1e-5)


@pytest.mark.parametrize("misread", ["budget", "cost", "objective"])
def test_a_misreading_is_caught(misread, monkeypatch):
    m, terms = portfolio(), Translator.terms
    target = {"budget": m.budget.body, "cost": m.cost[3], "objective": m.objective.expr}[misread]

    def misreading(self, expression, *others, **named):
        factor = 1.01 if expression is target else 1
        return {c: factor * v for c, v in terms(self, expression, *others, **named).items()}

    monkeypatch.setattr(Translator, "terms", misreading)
    with pytest.raises(ddro.SolveError, match=f"as Pyomo evaluates it.*{misread}"):
        solve(m)
    assert m.x[0].value == 1 / 3
