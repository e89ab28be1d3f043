import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from program_models import GOODS, bakery, bakery_costs, bakery_day, bakery_optimum, days

from pyomo_ddro import (
    DensityRatioBall,
    InfeasibleError,
    InputError,
    KLBall,
    L2Ball,
    StochasticProgram,
    TotalVariationBall,
    UnboundedError,
    WassersteinBall,
    solve,
)
from pyomo_ddro.algorithms.benders import choice
from pyomo_ddro.batches.fingerprint import row_keys
from pyomo_ddro.stochastic import session

TABLE = days(8)
CVAR = DensityRatioBall.cvar(0.7)
BALLS = [
    L2Ball(0),
    CVAR,
    L2Ball(0.6),
    KLBall(0.2),
    TotalVariationBall(0.4) & L2Ball(0.5),
    WassersteinBall(0.7, abs(np.subtract.outer(range(8), range(8)))),
]


def created(table=TABLE, reference=None, **options):
    kwargs = {"table": table, **options}
    return StochasticProgram(
        bakery_day, table, first_stage=["bake"], reference=reference, kwargs=kwargs
    )


def tabulated(table=TABLE, reference=None, **options):
    return StochasticProgram.from_data(bakery(**options), ["bake"], table, reference=reference)


def amounts(decisions):
    return [decisions[f"bake[{good}]"] for good in GOODS]


@pytest.fixture(params=[created, tabulated])
def make(request):
    return request.param


@pytest.mark.parametrize("ball", BALLS, ids=repr)
def test_the_optimum_and_every_cost_match_the_closed_form(make, ball):
    result = make().solve(ball)
    costs = bakery_costs(amounts(result.decisions), TABLE)
    assert result.objective == pytest.approx(ball.worst_case(costs).value, rel=1e-6)
    assert list(result.report.costs.values()) == pytest.approx(costs, abs=1e-4)
    assert list(result.report.costs) == list(TABLE)
    if ball in BALLS[:3]:
        assert result.objective == pytest.approx(bakery_optimum(ball, TABLE), rel=1e-5)
    assert solve(make().model(ball)).objective == pytest.approx(result.objective, rel=2e-6)


def test_a_reward_with_integers_and_an_impossible_scenario(make):
    reference = dict(zip(reversed(TABLE), [0.3, 0, 0.1, 0.2, 0.1, 0.1, 0.1, 0.1], strict=True))
    weights = [reference[name] for name in TABLE]
    result = make(reference=reference, maximize=True, integer=True).solve(CVAR)
    grid = [(a, b) for a in range(15, 46) for b in range(46 - a)]
    best = min(CVAR.worst_case(bakery_costs(bake, TABLE), weights).value for bake in grid)
    assert result.objective == pytest.approx(-best) == result.report.value
    rewards = -bakery_costs(amounts(result.decisions), TABLE)
    assert list(result.report.costs.values()) == pytest.approx(rewards)
    assert result.report.distribution["day 6"] == 0


@pytest.mark.parametrize("maximize", [False, True])
def test_the_decomposition_agrees_with_the_extensive_form(make, maximize, monkeypatch):
    table, sign = days(40, seed=1), -1 if maximize else 1
    program = make(table, maximize=maximize)
    whole = program.solve(CVAR)
    monkeypatch.setattr(choice, "pays", lambda *_: True)
    monkeypatch.setattr(session, "Extensive", None)
    result = pickle.loads(pickle.dumps(program.solve(CVAR)))
    assert (
        (result.solver, result.status) == ("decomposition", "optimal") != (whole.solver, "optimal")
    )
    assert result.objective == pytest.approx(whole.objective, rel=2e-6)
    assert result.bound == pytest.approx(whole.objective, rel=2e-6)
    costs = bakery_costs(amounts(result.decisions), table)
    assert list(result.report.costs.values()) == pytest.approx(sign * costs)
    values = result.scenario("day 7")
    demand = table["day 7"]["demand[bread]"]
    assert values["sell[bread]"] + values["buy[bread]"] == pytest.approx(demand)
    saddle = list(result.report.distribution.values())
    monkeypatch.undo()
    against = make(table, saddle, maximize=maximize).solve(L2Ball(0))
    assert against.objective == pytest.approx(result.objective, rel=1e-5)


def test_a_scenario_has_its_values_by_name(make):
    result = make().solve(CVAR)
    values, day = result.scenario("day 2"), TABLE["day 2"]
    assert values.items() >= result.decisions.items() and len(values) == 6
    sold = min(day["demand[bread]"], day["survival"] * values["bake[bread]"], day["shelf"])
    assert values["sell[bread]"] == pytest.approx(sold)
    with pytest.raises(InputError, match="no scenario 'day 9'"):
        result.scenario("day 9")


def test_the_model_keeps_the_names_and_can_be_extended_and_written(make, tmp_path):
    model = make().model(CVAR)
    model.little = pyo.Constraint(expr=model.bake["bread"] <= 3)
    objective = solve(model).objective
    assert model.bake["bread"].value == pytest.approx(3)
    costs = bakery_costs([model.bake[good].value for good in GOODS], TABLE)
    assert pyo.value(model.cost["day 1"]) == pytest.approx(costs[1])
    assert model.scenario["day 1"].sell["bread"].ub == TABLE["day 1"]["shelf"]
    assert list(model.constraints) == ["capacity"]
    pyo.TransformationFactory("ddro.dualize").apply_to(model, form="linear")
    model.write(str(tmp_path / "bakery.lp"), io_options={"symbolic_solver_labels": True})
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.objective) == pytest.approx(objective)


@pytest.mark.parametrize("options", [{}, {"form": "linear"}])
def test_evaluate_on_fresh_scenarios(make, options):
    fresh = days(30, seed=5)
    decisions = {"bake[rye cake]": 12, "bake[bread]": 20.5}
    report = make(fresh, maximize=True).evaluate(decisions, CVAR, **options)
    costs = bakery_costs([20.5, 12], fresh)
    assert list(report.costs.values()) == pytest.approx(-costs)
    assert report.value == pytest.approx(-CVAR.worst_case(costs).value)


@pytest.mark.parametrize(
    ("decisions", "error", "message"),
    [
        ({"bake[bread]": 1}, InputError, r"lack 'bake\[rye cake\]'"),
        ({"bake[bread]": 1, "bake[rye cake]": 1, "x": 1}, InputError, "have 'x'"),
        ({"bake[bread]": None, "bake[rye cake]": 1}, InputError, r"bake\[bread\]' is None"),
        ({"bake[bread]": -1, "bake[rye cake]": 1}, InfeasibleError, "from 0 to inf"),
        ({"bake[bread]": 1.5, "bake[rye cake]": 1}, InfeasibleError, "whole number"),
        ({"bake[bread]": 40, "bake[rye cake]": 6}, InfeasibleError, "constraint 'capacity',"),
        ([1, 2], InputError, "Give a mapping"),
    ],
)
def test_bad_decisions_are_named(decisions, error, message):
    with pytest.raises(error, match=message):
        tabulated(integer=True).evaluate(decisions, CVAR)


def shipping(need, curved=False, bounded=True):
    m = pyo.ConcreteModel()
    m.stock, m.ship = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, None))
    m.have = pyo.Constraint(expr=m.ship <= m.stock if bounded else m.ship >= m.stock)
    m.need = pyo.Constraint(expr=m.ship >= need)
    m.cost = pyo.Objective(expr=m.stock + (m.ship**2 if curved else m.ship if bounded else -m.ship))
    return m


@pytest.mark.parametrize("curved", [False, True])
def test_a_scenario_with_no_recourse_is_named(curved):
    program = StochasticProgram(
        shipping, [1, 2, 7, 3], first_stage="stock", kwargs={"curved": curved}
    )
    with pytest.raises(InfeasibleError, match="scenario 7 has no feasible recourse"):
        program.evaluate({"stock": 5}, CVAR)
    power = 2 if curved else 1
    costs = {need: 8 + need**power for need in program.names}
    assert program.evaluate({"stock": 8}, CVAR).costs == pytest.approx(costs, rel=1e-6)


def test_programs_with_no_optimum_say_why():
    with pytest.raises(InfeasibleError, match="'need' of scenario 11"):
        StochasticProgram(shipping, [1, 11, 3], first_stage="stock").solve(CVAR)
    program = StochasticProgram(shipping, [1, 2], first_stage="stock", kwargs={"bounded": False})
    with pytest.raises(UnboundedError):
        program.solve(CVAR)
    with pytest.raises(UnboundedError, match="scenario 1"):
        program.evaluate({"stock": 1}, CVAR)


def test_bad_arguments_to_solve():
    program = tabulated()
    with pytest.raises(InputError, match="Give a ball"):
        program.solve(0.9)
    with pytest.raises(TypeError, match="time_limit"):
        program.solve(CVAR, time_limit=3)
    with pytest.raises(InputError, match="workers"):
        program.solve(CVAR, workers=0)


def fingerprint(program):
    return row_keys(dict, None, {}, [{"program": program}])


def test_a_program_pickles_and_keeps_its_fingerprint(make):
    program = make()
    before = fingerprint(program)
    result = pickle.loads(pickle.dumps(program.solve(CVAR)))
    program.evaluate(result.decisions, CVAR)
    copy = pickle.loads(pickle.dumps(program))
    assert copy.solve(CVAR).scenario("day 1") == result.scenario("day 1")
    assert before == fingerprint(program) == fingerprint(copy)
    assert before == fingerprint(make()) != fingerprint(make(days(8, 1)))
