"""Many scenarios of linear costs, which solve() keeps from IPOPT."""

import re

import cvxpy as cp
import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from scipy import sparse
from small_models import best_portfolio, cvar, dualize, l2, minimum, portfolio, run

import pyomo_ddro as ddro
from pyomo_ddro import AffineCosts, DensityRatioBall, Expectation, L2Ball, solve
from pyomo_ddro.solving import plan
from pyomo_ddro.solving.options import context_of

LOSSES = np.random.default_rng(5).standard_t(4, (3000, 5)) * np.linspace(1, 2, 5) - np.linspace(
    0, 1, 5
)
BALLS = {"DR": (DensityRatioBall.cvar(0.9), cvar, 0.9), "L2": (L2Ball(1), l2, 1)}


def matrix_model(ball, losses=LOSSES):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(losses.shape[1]), domain=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.risk = Expectation(AffineCosts(losses, m.x), ball=ball)
    m.objective = pyo.Objective(expr=m.risk)
    return m


def most_variables(capsys):
    """In any problem that the log of IPOPT or of Clarabel shows."""
    found = re.findall(
        r"(?:Total number of variables\.*:|variables +=) *(\d+)", capsys.readouterr().out
    )
    return max(map(int, found))


@pytest.mark.parametrize("name", BALLS)
@pytest.mark.parametrize(
    "build", [matrix_model, portfolio, lambda ball, A: matrix_model(ball, sparse.csc_matrix(A))]
)
def test_in_the_objective(build, name, capsys):
    ball, *peer = BALLS[name]
    result = solve(build(ball, LOSSES), tee=True)
    assert result.objective == pytest.approx(best_portfolio(*peer, losses=LOSSES), rel=1e-6)
    assert most_variables(capsys) < 400


@pytest.mark.parametrize("name", BALLS)
def test_in_a_constraint(name, capsys):
    ball, risk, radius = BALLS[name]
    limit = 1.05 * best_portfolio(risk, radius, losses=LOSSES)
    m = matrix_model(ball)
    m.limit = pyo.Constraint(expr=m.risk <= limit)
    m.objective.expr = LOSSES.mean(axis=0) @ list(m.x.values())
    x = cp.Variable(5, nonneg=True)
    expected = minimum(LOSSES.mean(axis=0) @ x, risk(LOSSES @ x, radius) <= limit, cp.sum(x) == 1)
    assert solve(m, tee=True).objective == pytest.approx(expected, rel=1e-6)
    assert most_variables(capsys) < len(LOSSES) / 3


@pytest.mark.parametrize(
    "ball",
    [ddro.KLBall(0.3), ddro.TotalVariationBall(0.3), DensityRatioBall(4, floor=0.5)],
    ids=repr,
)
def test_other_balls_agree_with_their_explicit_dual(ball):
    expected = run(dualize(matrix_model(ball, LOSSES[:600])))
    assert solve(matrix_model(ball, LOSSES[:600])).objective == pytest.approx(expected, rel=1e-6)


def test_the_lifted_dual_takes_over(monkeypatch, capsys):
    real = plan.condensed

    def stalling(problem, start, context):
        yield from real(problem, start, context_of(options={"max_iter": 0}))

    monkeypatch.setattr(plan, "condensed", stalling)
    result = solve(matrix_model(L2Ball(1), LOSSES[:500]), tee=True)
    assert result.objective == pytest.approx(best_portfolio(l2, 1, losses=LOSSES[:500]), rel=1e-6)
    assert most_variables(capsys) > 500


def test_wasserstein_adds_only_the_moves_that_it_needs(capsys):
    losses = LOSSES[:100]
    ball = ddro.WassersteinBall(0.5, np.linalg.norm(losses[:, None] - losses, axis=2))
    expected = run(dualize(matrix_model(ball, losses), form="linear"), "appsi_highs")
    assert solve(matrix_model(ball, losses), tee=True).objective == pytest.approx(
        expected, rel=1e-6
    )
    rows = re.findall(r"LP has (\d+) rows", capsys.readouterr().out)
    assert max(map(int, rows)) < 100**2 / 4


def test_what_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    memory = psutil.virtual_memory()._replace(available=10**8)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    m = matrix_model(L2Ball(1), np.tile(LOSSES, (200, 1)))
    with pytest.raises(ddro.InputError, match=r"needs about 0\.4 GB.*Use solve"):
        dualize(m)
