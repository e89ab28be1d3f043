"""Solvers that the user names. Those that are not installed are skipped."""

import io
import itertools
import shutil
from contextlib import redirect_stdout
from functools import cache

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.gdp import Disjunction

import pyomo_ddro as ddro
from pyomo_ddro.solvers.pyomo_solver.finding import find_named

RETURNS = np.random.default_rng(1).normal(0.05, 0.1, (12, 4)) + np.linspace(0, 0.04, 4)
BALLS = {"cvar": ddro.DensityRatioBall.cvar(0.75), "l2": ddro.L2Ball(0.2), "kl": ddro.KLBall(0.1)}
PERSISTENT = ["appsi_highs", "gurobi_persistent", "appsi_gurobi", "gurobi_persistent_v2"]
PERSISTENT += ["cplex_persistent", "xpress_persistent"]
MILP = ["highs", "glpk", "cbc", "scip_direct", "gurobi", "gurobi_direct_v2", "cplex_direct"]
NLP = ["ipopt", "ipopt_v2", "appsi_ipopt"]


def installed(name):
    try:
        find_named(name)
    except ddro.InputError:
        pytest.skip(f"{name} is not installed")
    return name


def minimise(m, costs, ball=BALLS["cvar"], plus=0):
    m.risk = ddro.Expectation(costs, ball=ball)
    m.objective = pyo.Objective(expr=m.risk + plus)
    return m


def portfolio(ball, has_integers=False):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(4), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.w.values()) == 1)
    if has_integers:
        m.held = pyo.Var(range(4), domain=pyo.Binary)
        m.only_held = pyo.Constraint(range(4), rule=lambda m, i: m.w[i] <= m.held[i])
        m.few = pyo.Constraint(expr=sum(m.held.values()) <= 2)
    losses = [-sum(r * m.w[i] for i, r in enumerate(row)) for row in RETURNS.tolist()]
    return minimise(m, losses, BALLS[ball])


@cache
def optimum(ball, has_integers):
    """The adversary's side of the saddle point, for each choice of the assets."""

    def value(assets):
        q, p = cp.Variable(12, nonneg=True), np.full(12, 1 / 12)
        inside = {
            "cvar": q <= 4 * p,
            "l2": cp.norm((q - p) / np.sqrt(p)) <= 0.2,
            "kl": cp.sum(cp.rel_entr(q, p)) <= 0.1,
        }
        least = cp.min(-RETURNS[:, assets].T @ q)
        return cp.Problem(cp.Maximize(least), [cp.sum(q) == 1, inside[ball]]).solve("CLARABEL")

    return min(map(value, map(list, itertools.combinations(range(4), 2 if has_integers else 4))))


@pytest.mark.parametrize("has_integers", [False, True])
@pytest.mark.parametrize("ball", BALLS)
@pytest.mark.parametrize("name", MILP + PERSISTENT)
def test_an_lp_solver_serves_every_ball(name, ball, has_integers):
    result = ddro.solve(portfolio(ball, has_integers), installed(name))
    assert result.objective == pytest.approx(optimum(ball, has_integers), rel=2e-6)


@pytest.mark.parametrize("name", NLP)
def test_the_ipopt_program_solves_kl_and_refuses_integers(name):
    result = ddro.solve(portfolio("kl"), installed(name), timelimit=60)
    assert result.objective == pytest.approx(optimum("kl", False), rel=2e-6)
    with pytest.raises(ddro.InputError, match=r"no integer variables, such as 'held\[0\]'"):
        ddro.solve(portfolio("kl", has_integers=True), name)


def test_an_object_of_the_new_interface_keeps_its_options():
    solver = NewFactory("highs")
    result = ddro.solve(portfolio("l2", True), solver, timelimit=60)
    assert result.objective == pytest.approx(optimum("l2", True), rel=2e-6)
    assert not dict(solver.config.solver_options) and solver.config.time_limit is None


def test_an_lp_solver_refuses_a_nonlinear_cost_by_name():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    with pytest.raises(ddro.SolveError, match="a cost of Expectation 'risk' is not linear"):
        ddro.solve(minimise(m, [pyo.exp(m.x), -m.x]), "highs")


def trucks(ball):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(bounds=(1, 8), domain=pyo.Integers, initialize=1)
    return minimise(m, [m.n + k / m.n for k in (4, 9, 30)], ball)


@pytest.mark.parametrize("name", ["scip_direct", "mindtpy", "gdpopt"])
def test_kl_with_a_nonlinear_integer_model(name):
    if name == "mindtpy" and not shutil.which("ipopt"):
        pytest.skip("MindtPy needs the ipopt program")
    ball = BALLS["kl"]
    best = min(ball.worst_case([n + k / n for k in (4, 9, 30)]).value for n in range(1, 9))
    assert ddro.solve(trucks(ball), installed(name), timelimit=60).objective == pytest.approx(best)


@pytest.mark.parametrize("name", ["gdpopt", "scip_direct"])
def test_disjunctions(name):
    m = pyo.ConcreteModel()
    m.made, m.used = pyo.Var(bounds=(1, 3), initialize=2), pyo.Var(bounds=(0, 30), initialize=9)
    m.unit = Disjunction(expr=[[m.used >= k + pyo.exp(k * m.made)] for k in (1, 2)])
    minimise(m, [m.used / 2, m.used])
    if name != "gdpopt":
        pyo.TransformationFactory("gdp.hull").apply_to(m)
    assert ddro.solve(m, installed(name)).objective == pytest.approx(1 + np.e, rel=1e-5)
    assert m.unit.disjuncts[0].indicator_var.value and m.made.value == pytest.approx(1, rel=1e-5)


def network(count):
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.need = pyo.Param(range(10), mutable=True, initialize=0)
    m.size, m.short = pyo.Var(range(5), bounds=(0, None)), pyo.Var(range(10), bounds=(0, None))
    m.ship = pyo.Var(range(5), range(10), bounds=(0, None))
    m.room = pyo.Constraint(range(5), rule=lambda m, p: sum(m.ship[p, :]) <= m.size[p])
    m.meet = pyo.Constraint(
        range(10), rule=lambda m, k: sum(m.ship[:, k]) + m.short[k] >= m.need[k]
    )
    shipping = sum(rng.uniform(1, 9) * x for x in m.ship.values())
    m.cost = pyo.Objective(expr=3 * sum(m.size[:]) + shipping + 30 * sum(m.short[:]))
    table = [{"need": dict(enumerate(row))} for row in rng.lognormal(3, 0.5, (count, 10))]
    return ddro.StochasticProgram.from_data(m, ["size"], table)


@pytest.mark.parametrize("name", PERSISTENT)
def test_a_persistent_solver_solves_the_subproblems(name, monkeypatch):
    program, ball = network(140), ddro.DensityRatioBall.cvar(0.9)
    extensive = program.solve(ball, form="linear")
    monkeypatch.setattr("pyomo_ddro.stochastic.session.solve_extensive", None)
    monkeypatch.setattr("pyomo_ddro.algorithms.benders.benders.search", None)  # HiGHS's mending
    result = program.solve(ball, solver=installed(name))
    assert result.objective == pytest.approx(extensive.objective, rel=1e-6)


def knapsacks():
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), domain=pyo.Binary)
    weights = rng.uniform(1, 9, (8, 40))
    m.fits = pyo.Constraint(range(8), rule=lambda m, k: weights[k] @ list(m.x.values()) <= 90)
    gains = weights.mean(axis=0) + rng.uniform(0, 1, (3, 40))
    return minimise(m, [-(row @ list(m.x.values())) for row in gains])


def test_a_node_limit_keeps_the_incumbent():
    result = ddro.solve(knapsacks(), options={"mip_max_nodes": 1}, accept_feasible=True)
    assert result.status == "feasible" and result.bound < result.objective < 0
    with pytest.raises(ddro.SolveError, match=r"Raise the limit.*accept_feasible"):
        ddro.solve(knapsacks(), options={"mip_max_nodes": 1})


@pytest.mark.parametrize("name", ["glpk", "cbc", "gurobi_direct", "cplex_direct", "xpress"])
def test_a_time_limit_is_passed_in_the_solvers_own_terms(name):
    result = ddro.solve(portfolio("cvar", True), installed(name), timelimit=59.5)
    assert result.objective == pytest.approx(optimum("cvar", True), rel=2e-6)


def test_the_log_of_a_forked_solver_reaches_the_caller():
    with redirect_stdout(io.StringIO()) as log:
        ddro.solve(portfolio("cvar", True), tee=True, timelimit=60)
    assert "HiGHS" in log.getvalue()
