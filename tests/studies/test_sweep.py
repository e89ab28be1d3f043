import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar
from study_models import DEMANDS, losses, newsvendor, optimum

from pyomo_ddro import (
    AffineCosts,
    DensityRatioBall,
    Expectation,
    InputError,
    KLBall,
    L2Ball,
    Sweep,
    SweepRow,
    TotalVariationBall,
    solve,
    sweep,
)
from pyomo_ddro.studies import resizing

RADII = [0.5, 0, 4, 0.2, 1.5]


def with_param(**options):
    m = pyo.ConcreteModel()
    m.radius = pyo.Param(initialize=0.7, mutable=True, **options)
    return newsvendor(DensityRatioBall(m.radius), model=m)


def transformed(model):
    return pyo.TransformationFactory("ddro.dualize").create_using(model)


def snapshot(model):
    parts = model.component_data_objects((pyo.Var, pyo.Param))
    return [(part.name, part.value) for part in parts], str(model.risk.expr)


def objectives(rows):
    return pytest.approx([row.objective for row in rows], rel=1e-6)


@pytest.mark.parametrize("prepare", [lambda model: model, transformed])
@pytest.mark.parametrize("build", [lambda: newsvendor(DensityRatioBall(0)), with_param])
def test_optima_from_one_translation_and_the_model_as_it_was(build, prepare, monkeypatch):
    readings, read = [], resizing.read_problem
    monkeypatch.setattr(resizing, "read_problem", lambda *a: readings.append(a) or read(*a))
    model = prepare(build())
    before = snapshot(model)
    rows = sweep(model, RADII)
    assert [optimum(radius) for radius in RADII] == objectives(rows)
    assert [row.case for row in rows] == [{"radius": radius} for radius in RADII]
    assert snapshot(model) == before and len(readings) == 1


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_statistics_of_costs_and_rewards(sense):
    rows = sweep(newsvendor(DensityRatioBall(1), sense=sense), RADII, beta=0.6, best_mean=True)
    sign = int(sense)
    for row in rows:
        costs = np.sort(losses(row.decisions["order"]))
        assert row.value == pytest.approx(sign * optimum(row.radius), rel=1e-6)
        assert row.objective == pytest.approx(row.value)
        expected = sign * costs.mean(), costs.std(), sign * costs[-2:].mean()
        assert (row.mean, row.std, row.cvar) == pytest.approx(expected, abs=1e-3)
    assert rows.front()[0].radius == 0


def test_many_scenarios_against_mean_plus_std():
    draws = np.random.default_rng(0).uniform(-1, 1, size=(2000, 2)) * [1, 3] - [1, 1.2]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.risk = Expectation(AffineCosts(draws, [m.x, 1 - m.x]), ball=L2Ball(1))
    m.objective = pyo.Objective(expr=m.risk)
    for row in sweep(m, np.linspace(0.1, 0.4, 4)):  # small enough that no weight reaches 0

        def value(x, radius=row.radius):
            return (draws @ [x, 1 - x]).mean() + radius * (draws @ [x, 1 - x]).std()

        best = minimize_scalar(value, bounds=(0, 1), options={"xatol": 1e-10})
        assert row.objective == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("use", ["objective", "constraint", "bound", "cost"])
def test_other_uses_of_the_param_follow_it(use):
    m = with_param()
    expected = [optimum(radius, largest_order=3 + radius) for radius in RADII]
    if use == "bound":
        m.order.setub(3 + m.radius)
    elif use == "constraint":
        m.room = pyo.Expression(expr=3 + m.radius)
        m.cap = pyo.Constraint(expr=m.order <= m.room)
    else:
        expected = [optimum(radius, price=radius) for radius in RADII]
        if use == "cost":
            m.del_component(m.risk)
            costs = [m.loss[s] + m.radius * m.order for s in m.S]
            m.risk = Expectation(costs, ball=DensityRatioBall(m.radius))
        m.objective.expr = m.risk + (0 if use == "cost" else m.radius * m.order)
    assert expected == objectives(sweep(m, RADII))
    assert m.radius.value == 0.7


def test_several_expectations():
    m = with_param()
    m.twin = Expectation(m.loss, ball=DensityRatioBall(m.radius))
    m.fixed = Expectation([1, 2, 3, 6], ball=DensityRatioBall(1))
    m.objective.expr = m.risk + m.twin + m.fixed
    with pytest.raises(InputError, match=r"several Expectations.*expectation='"):
        sweep(m, RADII)
    assert [2 * optimum(r) + 4.5 for r in RADII] == objectives(sweep(m, RADII, expectation=m.twin))
    rows = sweep(m, [0, 3], expectation="fixed")
    assert [row.value for row in rows] == pytest.approx([3, 6])
    assert [2 * optimum(0.7) + 3, 2 * optimum(0.7) + 6] == objectives(rows)


def test_an_infeasible_radius_is_a_row():
    m = newsvendor(DensityRatioBall(1))
    m.limit = pyo.Constraint(expr=m.risk <= (optimum(0.2) + optimum(4)) / 2)
    first, middle, last = rows = sweep(m, [0, 4, 0.2])
    assert (middle.status, middle.objective, middle.mean) == ("infeasible", None, None)
    assert "infeasible" in middle.error and middle not in rows.front()
    assert [optimum(0), optimum(0.2)] == objectives([first, last])


def test_balls_in_the_place_of_radii():
    balls = [DensityRatioBall.cvar(0.6), KLBall(0.1), TotalVariationBall(0.1) & L2Ball(0.3)]
    rows = sweep(with_param(), balls)
    assert [solve(newsvendor(ball)).objective for ball in balls] == objectives(rows)
    assert [row.radius for row in rows] == [pytest.approx(1.5), 0.1, None]


def test_integers_and_a_named_solver():
    m = newsvendor(DensityRatioBall(1))
    m.order.domain = pyo.Integers
    expected = [min(np.sort(losses(x))[-k:].mean() for x in range(21)) for k in (5, 2, 1)]
    assert expected == objectives(sweep(m, [0, 1.5, 4]))
    assert expected == objectives(sweep(m, [0, 1.5, 4], solver="appsi_highs"))
    assert m.order.value is None


def test_extract_sees_the_solution_and_its_radius():
    m = newsvendor(DensityRatioBall(0), DEMANDS)
    rows = sweep(m, RADII, extract=lambda m: {"seen": pyo.value(m.objective)})
    assert [row.values["seen"] for row in rows] == objectives(rows)


def test_an_interrupt_restores_the_model():
    def interrupt(model):
        raise KeyboardInterrupt

    before = snapshot(m := with_param())
    with pytest.raises(KeyboardInterrupt):
        sweep(m, RADII, extract=interrupt)
    assert snapshot(m) == before


@pytest.mark.parametrize(("sign", "expected"), [(1, [1, 3, 5]), (-1, [6, 5])])
def test_front(sign, expected):
    points = [(1 - 1e-9, 6), (1, 5), (2, 5), (2 + 1e-9, 3), (2, 3), (3, 1), (4, 2)]
    rows = [SweepRow(status="optimal", radius=i, mean=m, std=s) for i, (m, s) in enumerate(points)]
    assert [row.radius for row in Sweep(rows, 0.9, sign).front()] == expected


@pytest.mark.parametrize(
    ("model", "radii", "options", "message"),
    [
        (with_param(), [1, -1], {}, "radii is -1"),
        (with_param(), [np.nan], {}, "radii is nan"),
        (with_param(), ["1"], {}, "Give numbers"),
        (with_param(), 0.5, {}, "Give a list"),
        (with_param(), [1], {"beta": 90}, "beta is 90"),
        (with_param(), [1], {"expectation": "nope"}, "'nope' is not one of"),
        (with_param(), [1], {"extract": lambda m: {"x": m.order}}, r"\['x'\] holds a ScalarVar"),
        (with_param(), [1], {"extract": lambda m: 3}, "Return a mapping"),
        (with_param(within=pyo.UnitInterval), [0.5, 2], {}, "does not take the radius 2"),
        (transformed(with_param()), [1], {"extract": vars}, "before ddro.dualize"),
        (newsvendor(L2Ball(1) & KLBall(1)), [1], {}, "no single radius"),
    ],
)
def test_bad_input(model, radii, options, message):
    before = snapshot(model)
    with pytest.raises(InputError, match=message):
        sweep(model, radii, **options)
    assert snapshot(model) == before


def test_a_radius_that_another_transformation_has_fixed_is_refused():
    m = transformed(newsvendor(DensityRatioBall(1)))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    with pytest.raises(InputError, match="as it was before"):
        sweep(scaled, [0, 4])
