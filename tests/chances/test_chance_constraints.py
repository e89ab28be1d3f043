"""Chance constraints against the enumeration of the scenarios that may fail."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_ddro as ddro
from pyomo_ddro import ChanceConstraint, DensityRatioBall, KLBall, L2Ball, TotalVariationBall

MEAN = L2Ball(0)
BALLS = [
    MEAN,
    DensityRatioBall(0.5, floor=0.3),
    L2Ball(0.2),
    KLBall(0.02),
    TotalVariationBall(0.1),
    KLBall(0.3) & DensityRatioBall(0.25),
    ddro.WorstCaseCVaR(L2Ball(0.1), 0.2),
    ddro.WassersteinBall(0.1, lambda a, b: abs(a - b)),
    ddro.Polytope.bounds(upper=[0.3] * 7),
]


def drawn(seed):
    """Minimise c x over x ≥ 0, where A x ≥ b should hold. Whole numbers make ties."""
    rng = np.random.default_rng(seed)
    a = rng.integers(1, 4, (7 if seed % 2 else 1, 2, 2)) * np.ones((7, 1, 1))
    b, c = rng.integers(1, 9, (7, 2)) * 1.0, rng.integers(1, 4, 2) * 1.0
    if seed % 4 == 3:  # a packing problem, whose variables have no upper bounds
        a, b, c = -a, -b, -c
    weights = rng.integers(0, 4, 7) + np.eye(7)[0] if seed % 3 else np.ones(7)
    return a, b, c, weights / weights.sum(), [0.6, 5 / 7, 0.8, 1][seed % 5 % 4]


def model(seed, ball, **options):
    a, b, c, reference, level = drawn(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, None))
    m.cost = pyo.Objective(expr=c[0] * m.x[0] + c[1] * m.x[1])
    m.met = ChanceConstraint(
        lambda m, s: [a[s, k, 0] * m.x[0] + a[s, k, 1] * m.x[1] >= b[s, k] for k in range(2)],
        scenarios=range(7),
        probability=level,
        ball=ball,
        reference=reference,
        **options,
    )
    return m


def enumerated(seed, ball):
    a, b, c, reference, level = drawn(seed)
    allowed = []
    for fails in sorted(itertools.product((0, 1), repeat=7), key=sum, reverse=True):
        is_maximal = not any((np.array(fails) <= other).all() for other in allowed)
        if is_maximal and reference @ fails <= 0.5:
            allowed += [fails] * bool(ball.worst_case(fails, reference).value <= 1 - level + 1e-9)
    held = (np.array(fails) == 0 for fails in allowed)
    return min(linprog(c, -a[h].reshape(-1, 2), -b[h].ravel()).fun for h in held)


@pytest.mark.parametrize("seed", range(36))
def test_the_optimum_is_that_of_enumeration(seed):
    ball = BALLS[seed % len(BALLS)]
    m, best = model(seed, ball), enumerated(seed, ball)
    assert ddro.solve(m).objective == pytest.approx(best, rel=1e-6)
    assert m.met.report().probability >= drawn(seed)[4] - 1e-9
    pyo.TransformationFactory("ddro.dualize").apply_to(m := model(seed, ball))
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("ball", "limit"),
    [(L2Ball(0.1), 0.073848), (KLBall(0.01), 0.062911), (DensityRatioBall(0.5), 0.1 / 1.5)],
)
def test_the_adjusted_level(ball, limit):
    assert ball.event_limit(0.1) == pytest.approx(limit, abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_cvar_approximation_is_safe_on_both_routes(seed):
    m = model(seed, KLBall(0.02), approximation="cvar")
    written = pyo.TransformationFactory("ddro.dualize").create_using(m)
    assert ddro.solve(m).objective >= enumerated(seed, KLBall(0.02)) - 1e-6
    pyo.SolverFactory("ddro.ipopt").solve(written)
    assert pyo.value(written.cost) == pytest.approx(pyo.value(m.cost), rel=1e-5)
    assert m.met.report().probability >= drawn(seed)[4]


def stock(most=None, power=1, **options):
    """Demand is 1 to 10, so the level 0.8 needs a stock of 8."""
    m = pyo.ConcreteModel()
    m.level, m.extra = (pyo.Param(mutable=True, initialize=value) for value in (0.8, 0))
    m.x = pyo.Var(bounds=(0, most))
    m.cost = pyo.Objective(expr=m.x)
    rows = {d: m.x**power >= d + m.extra for d in range(1, 11)}
    m.met = ChanceConstraint(rows, probability=m.level, ball=MEAN, **options)
    return m


def test_a_copy_follows_its_params():
    for m in (stock().clone(), pickle.loads(pickle.dumps(stock()))):
        assert ddro.solve(m).objective == pytest.approx(8)
        m.level, m.extra = 0.9, 2
        assert ddro.solve(m).reports["met"].violated == [10] and m.x.value == pytest.approx(11)


def test_a_transformed_constraint_is_not_solved_with_old_data():
    dualize = pyo.TransformationFactory("ddro.dualize").apply_to
    dualize(m := stock())
    m.extra = 2
    assert ddro.solve(m).objective == pytest.approx(10) and not m.met.active
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
    assert not pyo.check_optimal_termination(results)
    dualize(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == pytest.approx(10)


@pytest.mark.parametrize(
    ("needs", "yields", "best"),
    [
        ([*range(1, 10), 1e12], [1] * 10, 8),
        ([*range(1, 9), 900, 1e15], [1] * 10, 8),
        ([1] * 10, [0, 0, 1, 2, 4, 5, 6, 7, 8, 9], 1),
    ],
)
def test_scenarios_that_can_hardly_hold(needs, yields, best):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=m.x)
    rows = [(need, share * m.x, None) for need, share in zip(needs, yields, strict=True)]
    m.met = ChanceConstraint(rows, probability=0.8, ball=MEAN)
    assert ddro.solve(m).objective == pytest.approx(best)


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_direct", "ddro.ipopt"])
def test_an_untransformed_constraint_is_never_ignored(name):
    with pytest.raises(Exception, match=r"Chance|not been transformed"):
        pyo.SolverFactory(name).solve(stock())


def test_a_family_with_a_level_for_each_member():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"])
    m.cost = pyo.Objective(expr=m.x["a"] + m.x["b"])
    m.met = ChanceConstraint(
        lambda m, k, d: m.x[k] >= d,
        index=["a", "b"],
        scenarios=range(1, 11),
        probability={"b": 0.5, "a": 0.9},
        ball=MEAN,
    )
    assert ddro.solve(m).objective == pytest.approx(14) and m.met["a"].report().violated == [10]


def test_an_impossible_level_gives_the_best():
    with pytest.raises(ddro.InfeasibleError, match=r"best that can be reached is 0\.6\."):
        ddro.solve(stock(most=6.5))


def test_a_nonlinear_model_is_never_approximated_silently():
    with pytest.raises(ddro.InputError, match="approximation='cvar'"):
        ddro.solve(_curved())
    assert ddro.solve(_curved(), "scip_direct").objective == pytest.approx(np.log(8), rel=1e-5)
    assert ddro.solve(stock(9, 2, approximation="cvar")).objective == pytest.approx(9.5**0.5)


def _curved():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.1, 5))
    m.cost = pyo.Objective(expr=m.x)
    rows = [d * pyo.exp(-m.x) <= 1 for d in range(1, 11)]
    m.met = ChanceConstraint(rows, probability=0.8, ball=MEAN)
    return m


def test_a_variable_that_needs_a_bound_is_named():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(4))
    m.cost = pyo.Objective(expr=sum(y for y in m.y.values()))
    m.met = ChanceConstraint([y >= 1 for y in m.y.values()], probability=0.75, ball=MEAN)
    with pytest.raises(ddro.InputError, match=r"'y\[0\]' a lower bound"):
        ddro.solve(m)


@pytest.mark.parametrize("seed", range(6))
def test_the_least_value_at_risk_under_a_budget(seed):
    losses, is_spent = np.random.default_rng(seed).normal(0, 1, (8, 3)), seed % 2
    m = pyo.ConcreteModel()
    m.w, m.t = pyo.Var(range(3), bounds=(-0.2 * (seed > 3), None)), pyo.Var()
    m.budget = pyo.Constraint(expr=(2 if is_spent else None, m.w[0] + 2 * m.w[1] + m.w[2], 2))
    rows = [sum(a * m.w[j] for j, a in enumerate(row)) <= m.t for row in losses.tolist()]
    m.level, m.cost = ChanceConstraint(rows, probability=0.75, ball=MEAN), pyo.Objective(expr=m.t)

    def value(held):
        a = np.vstack(
            [np.column_stack([losses[[*held]], -np.ones(6)]), [1, 2, 1, 0], [-1, -2, -1, 0]]
        )
        limits = [*[0] * 6, 2, -2 if is_spent else 9]
        return linprog([0, 0, 0, 1], a, limits, bounds=[m.w[0].bounds] * 3 + [(None, None)]).fun

    best = min(map(value, itertools.combinations(range(8), 6)))
    assert ddro.solve(m).objective == pytest.approx(best, rel=1e-6, abs=1e-9)
