"""Models of kinds that the generator does not draw, each against a closed form or a search."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_ddro as ddro
import pyomo_ddro.solving.plan
from pyomo_ddro.program.candidate import Candidate, Status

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


@pytest.mark.parametrize("penalty", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("ball", [ddro.DensityRatioBall.cvar(0.5), ddro.L2Ball(0.5)], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_whole_packs_beside_a_huge_penalty(seed, ball, penalty):
    random = np.random.default_rng(seed)
    sizes, needs = random.integers(5, 40, 3), random.uniform(20, 90, 4).round(1)
    prices = (sizes * random.uniform(0.9, 1.2, 3)).round(2)
    m = pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True, initialize=1)
    m.packs = pyo.Var(range(3), domain=pyo.NonNegativeIntegers)
    m.short = pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=sizes @ list(m.packs.values()) + m.short >= m.need)
    m.cost = pyo.Objective(expr=prices @ list(m.packs.values()) + penalty * m.short)
    program = ddro.StochasticProgram.from_data(m, ["packs[0]"], [{"need": d} for d in needs])
    plans = np.array(list(product(range(19), repeat=3)))

    def worst(first):
        own = plans[plans[:, 0] == first]
        return ball.worst_case([(own @ prices)[own @ sizes >= d].min() for d in needs]).value

    assert program.solve(ball).objective == pytest.approx(min(map(worst, range(19))), rel=1e-6)


def test_a_bound_that_the_true_costs_refute_is_no_answer(monkeypatch):
    """The solver is made to stop at its first point, and to call that optimal."""
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(4), domain=pyo.Integers, bounds=(1, 5), initialize=5)
    minimising(m, list(m.y.values()))

    def lying(problem, start, context):
        yield Candidate(Status.OPTIMAL, "", "liar", start.point, bound=start.objective)

    def plan(problem, *others):
        return [lying] if problem.risks else honest(problem, *others)

    honest = pyomo_ddro.solving.plan.plan
    monkeypatch.setattr(pyomo_ddro.solving.plan, "plan", plan)
    with pytest.raises(ddro.SolveError, match="a feasible point refutes"):
        ddro.solve(m)


@pytest.mark.parametrize("now", [0, 1.7e9, 1.7e12])
@pytest.mark.parametrize("has_start", [False, True])
def test_a_quadratic_in_timestamps(now, has_start):
    m = pyo.ConcreteModel()
    m.begin, m.end = (pyo.Var(initialize=now if has_start else None) for _ in range(2))
    m.length = pyo.Constraint(expr=m.end >= m.begin + 40)
    m.cost = pyo.Objective(expr=(m.begin - now - 5) ** 2 + (m.end - m.begin - 30) ** 2)
    assert ddro.solve(m).objective == pytest.approx(100, rel=1e-5)


@pytest.mark.parametrize("radius", [1e3, 1e10])
def test_a_square_may_have_a_limit_of_1e20(radius):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=radius / 9), pyo.Var(initialize=radius / 9)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= radius**2)
    m.gain = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=pyo.maximize)
    assert ddro.solve(m).objective == pytest.approx(5 * radius, rel=1e-6)


def test_a_root_grows_without_limit():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 1e20))
    m.gain = pyo.Objective(expr=pyo.sqrt(m.x), sense=pyo.maximize)
    with pytest.raises(ddro.UnboundedError):
        ddro.solve(m)


def test_a_program_with_abs_has_true_costs():
    m, needs = pyo.ConcreteModel(), [1, 2, 4, 6, 9, 25, 3, 5]
    m.need = pyo.Param(mutable=True, initialize=1)
    m.plan, m.actual = pyo.Var(bounds=(0, None)), pyo.Var()
    m.meet = pyo.Constraint(expr=m.actual >= m.need)
    m.cost = pyo.Objective(expr=abs(m.actual - m.plan) + 0.6 * m.plan + m.need)
    result = ddro.StochasticProgram.from_data(m, ["plan"], [{"need": d} for d in needs]).solve(TAIL)
    plan = result.decisions["plan"]
    costs = [max(d - plan, 0) + 0.6 * plan + d for d in needs]
    assert list(result.report.costs.values()) == pytest.approx(costs)


@pytest.mark.parametrize("need", [1e12, 1e15])
def test_a_small_saving_beside_a_huge_one_is_not_lost(need):
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(bounds=(0, None)), pyo.Var([1, 2], domain=pyo.Binary)
    m.meet = pyo.Constraint(expr=m.x + (need - 9) * m.w[1] + m.w[2] >= need)
    m.order = pyo.Constraint(expr=m.w[2] <= m.w[1])
    m.cost = pyo.Objective(expr=m.x)
    assert ddro.solve(m).objective == pytest.approx(8)
