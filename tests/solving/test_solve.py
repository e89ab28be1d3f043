"""solve(): its answers, its errors and its options."""

import os

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from small_models import (
    CVAR,
    LOSSES,
    best_portfolio,
    cvar,
    dualize,
    l2,
    minimum,
    portfolio,
    portfolio_costs,
    printed,
)

import pyomo_ddro as ddro
from benchmarks.accuracy.grading import error
from benchmarks.accuracy.problems import Case
from benchmarks.accuracy.references import optimum
from pyomo_ddro import DensityRatioBall, Expectation, InputError, L2Ball, solve

# A case for each ball, then those that have been hard.
GRID_SLICE = [0, 1, 2, 3, 7, 8, 9, 10, 12, 14, 15, 16, 17, 18, 19, 40, 196, 238, 258]


@pytest.mark.parametrize("seed", GRID_SLICE)
def test_a_slice_of_the_accuracy_grid(seed):
    case = Case.drawn(seed)
    assert error(case, optimum(case), "solve") <= 1e-6


def test_the_structure_is_left_alone_and_params_may_change():
    m = portfolio_costs()
    m.beta = pyo.Param(initialize=0.5, mutable=True)
    m.risk = Expectation(m.cost, ball=DensityRatioBall.cvar(m.beta))
    m.objective = pyo.Objective(expr=m.risk)
    components = list(m.component_map())
    for beta in (0.5, 0, 0.9):
        m.beta = beta
        result = solve(m)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(best_portfolio(cvar, beta), rel=1e-6)
        assert pyo.value(m.risk) == pytest.approx(result.objective, rel=1e-12)
        assert result.reports["risk"] is m.risk.report()
    assert list(m.component_map()) == components


@pytest.mark.parametrize("is_transformed", [False, True])
def test_the_value_is_exact_in_a_slack_constraint(is_transformed):
    m = portfolio(L2Ball(0.1))
    m.tail = Expectation(m.cost, ball=CVAR)
    m.limit = pyo.Constraint(expr=m.tail <= 50)
    result = solve(dualize(m) if is_transformed else m)
    worst_five = np.sort(LOSSES @ [x.value for x in m.x.values()])[-5:].mean()
    assert result.objective == pytest.approx(best_portfolio(l2, 0.1), rel=1e-6)
    assert (pyo.value(m.tail), m.tail.report().value) == pytest.approx((worst_five,) * 2, abs=1e-9)


def test_models_with_no_expectation_no_objective_or_no_choice():
    m = portfolio_costs()
    m.plain = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    assert solve(m).objective == pytest.approx(1 / 3)
    m = portfolio()
    m.objective.deactivate()
    m.limit = pyo.Constraint(expr=m.risk <= -0.003)
    solve(m)
    assert pyo.value(m.risk) <= -0.003 + 1e-9
    m = portfolio()
    m.x.fix()
    assert solve(m).objective == pytest.approx(np.sort(LOSSES.mean(axis=1))[-5:].mean())


def test_duals_of_the_users_constraints():
    """The worst case is homogeneous in the budget, so the budget's price is the optimum."""
    m = portfolio()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).objective == pytest.approx(m.dual[m.budget], rel=1e-5)


MANY = np.random.default_rng(3).normal(-0.3, 1, (2000, 3))


@pytest.mark.parametrize("losses", [LOSSES, MANY], ids=["lifted", "condensed"])
@pytest.mark.parametrize("ball", [CVAR, L2Ball(0.5)], ids=repr)
def test_failures_differ_and_leave_the_variables_alone(ball, losses):
    def assert_raises(kind, message, **options):
        with pytest.raises(ddro.SolveError, match=message) as caught:
            solve(m, **options)
        assert caught.type is kind
        assert [x.value for x in m.x.values()] == [1 / 3] * 3

    m = portfolio(ball, losses)
    assert_raises(ddro.SolveError, "time limit", timelimit=0)
    m.limit = pyo.Constraint(expr=m.risk <= -5)
    assert_raises(ddro.InfeasibleError, "infeasible")
    m = portfolio(ball, losses - 3)
    m.budget.deactivate()
    m.x.setub(None)
    assert_raises(ddro.UnboundedError, "without limit")


@pytest.mark.parametrize(
    "options", [{"max_iter": 0}, {"tol": 1, "compl_inf_tol": 1, "mu_min": 0.01}]
)
def test_a_crippled_solver_is_never_believed(options):
    best = solve(portfolio(L2Ball(1.5))).objective
    m = portfolio(L2Ball(1.5))
    assert solve(m, options=options).objective == pytest.approx(best, rel=1e-6)
    m = portfolio(L2Ball(1.5))
    m.ridge = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.5)  # only IPOPT takes this
    with pytest.raises(ddro.SolveError, match="No solution passed the check"):
        solve(m, options=options)


def test_a_start_at_which_the_costs_are_undefined():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.NonNegativeReals, initialize=0)
    m.risk = Expectation([k * m.x - pyo.log(m.x) for k in (1, 2, 3, 5)], ball=DensityRatioBall(1))
    m.objective = pyo.Objective(expr=m.risk)
    assert solve(m).objective == pytest.approx(1 + np.log(4))


def test_nonlinear_integer_models_are_told_what_to_pass():
    m = portfolio(L2Ball(1))
    m.x[0].domain = pyo.Binary
    m.curved = pyo.Constraint(expr=m.x[1] ** 2 <= 1)
    with pytest.raises(
        InputError, match=r"integer variables \('x\[0\]'\).*not linear.*solver='scip"
    ):
        solve(m)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "no_such_solver"}, "not available"),
        ({"solver": 3}, "Give a Pyomo solver"),
        ({"form": "exact"}, "form is 'exact'"),
        ({"form": "linear"}, "no linear form"),
        ({"model": pyo.AbstractModel()}, "create_instance"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        solve(**{"model": portfolio(L2Ball(1))} | options)


def test_other_solvers(nl_executable):
    assert solve(portfolio(), "appsi_highs").objective == pytest.approx(best_portfolio(), rel=1e-6)
    solver = pyo.SolverFactory("ipopt", executable=nl_executable)
    tiny = solve(portfolio(L2Ball(1.5), 1e-6 * LOSSES), solver)
    assert 1e6 * tiny.objective == pytest.approx(best_portfolio(l2, 1.5), rel=1e-6)


@pytest.mark.skipif(os.name == "nt", reason="makes a symbolic link")
@pytest.mark.parametrize("variable", ["PATH", "IDAES_DATA"])
def test_ipopt_is_found_by_name(variable, nl_executable, tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "ipopt").symlink_to(nl_executable)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv(variable, str(tmp_path / "bin" if variable == "PATH" else tmp_path))
    result = solve(portfolio(), "ipopt")
    assert (result.solver, result.objective) == ("ipopt", pytest.approx(best_portfolio(), rel=1e-6))


@pytest.mark.parametrize("losses", [LOSSES, MANY], ids=["lifted", "condensed"])
@pytest.mark.parametrize(
    "ball", [CVAR, L2Ball(1.5), ddro.KLBall(0.5), ddro.TotalVariationBall(0.5)], ids=repr
)
def test_the_saddle_point_and_the_certificate(ball, losses):
    result = solve(portfolio(ball, losses), certify=True)
    report = result.reports["risk"]
    q = np.array(list(report.distribution.values()))
    assert report.is_saddle_point
    assert ball.violation(q, np.full(len(q), 1 / len(q))) < 1e-6
    best_reply = (q @ losses).min()  # all in one asset
    assert (best_reply, result.bound) == pytest.approx((result.objective,) * 2, rel=1e-5)
    assert 0 <= result.objective - result.bound == result.gap


def test_the_certificate_of_a_reward_is_an_upper_bound():
    m = portfolio(losses=-LOSSES, sense=pyo.maximize)
    m.objective.sense = pyo.maximize
    result = solve(m, certify=True)
    assert result.objective <= result.bound == pytest.approx(-best_portfolio(), rel=1e-5)


def test_the_certificate_of_integers_is_the_bound_of_the_search():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Binary)
    m.risk = Expectation([m.x, 1 - m.x], ball=DensityRatioBall(1))
    m.objective = pyo.Objective(expr=m.risk)
    result = solve(m, certify=True)
    assert result.objective == 1 == pytest.approx(result.bound)


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_best_mean_settles_the_recourse(domain):
    demand = np.arange(10.0, 30)
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(domain=domain)
    m.rush = pyo.Var(range(20), bounds=(0, 50))
    m.meet = pyo.Constraint(range(20), rule=lambda m, s: m.stock + m.rush[s] >= demand[s])
    m.risk = Expectation([3 * rush for rush in m.rush.values()], ball=CVAR)
    m.objective = pyo.Objective(expr=2.5 * m.stock + m.risk)
    stock = cp.Variable(nonneg=True)
    expected = minimum(2.5 * stock + cvar(3 * cp.pos(demand - stock)))
    assert solve(m, best_mean=True).objective == pytest.approx(expected, rel=1e-6)
    needed = np.maximum(demand - m.stock.value, 0)
    assert [rush.value for rush in m.rush.values()] == pytest.approx(needed, abs=1e-3)


def test_a_failed_solve_changes_nothing():
    m = dualize(portfolio())
    m.limit = pyo.Constraint(expr=m.x[0] >= 2)
    before = printed(m)
    with pytest.raises(ddro.InfeasibleError):
        solve(m)
    assert printed(m) == before


@pytest.mark.parametrize(
    ("ball", "options", "solver"),
    [
        (CVAR, {}, "HiGHS"),
        (L2Ball(1), {}, "Clarabel"),
        (ddro.KLBall(1), {}, "IPOPT"),
        (CVAR, {"options": {"mu_init": 0.2}}, "IPOPT"),
        (CVAR, {"solver": "ddro.ipopt"}, "IPOPT"),
        (CVAR, {"form": "smooth"}, "IPOPT"),
    ],
)
def test_the_solver_that_is_chosen(ball, options, solver):
    result = solve(portfolio(ball), **options)
    assert result.solver == solver
    assert result.bound == pytest.approx(result.objective, rel=1e-6)
