"""with_chance and with_limit, on a newsvendor whose demand is 1 to 10."""

import pickle

import pyomo.environ as pyo
import pytest

from pyomo_ddro import DensityRatioBall, InputError, StochasticProgram, cross_validate, solve, sweep

MEAN = DensityRatioBall(0)


def program(demands=range(1, 11), has_recourse=False):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=0)
    m.stock, m.sent = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.room = pyo.Constraint(expr=m.sent <= m.stock)
    m.most = pyo.Constraint(expr=m.sent <= m.demand)
    m.meet = pyo.Constraint(expr=(m.sent if has_recourse else m.stock) >= m.demand)
    m.short = pyo.Expression(expr=m.demand - m.sent)
    m.cost = pyo.Objective(expr=m.stock + 0.1 * m.sent)
    if has_recourse is None:  # then demand need not be met at all
        m.meet.deactivate()
    return StochasticProgram.from_data(m, ["stock"], [{"demand": d} for d in demands])


def test_uncertain_data_on_the_first_stage_are_refused_at_the_solve():
    with pytest.raises(InputError, match=r"with_chance\(\['meet'\], 0.95\)"):
        program().solve(MEAN)


@pytest.mark.parametrize(("has_recourse", "cost"), [(False, 8), (True, 8 + 0.1 * 36 / 10)])
def test_a_chance_constraint(has_recourse, cost):
    limited = pickle.loads(
        pickle.dumps(program(has_recourse=has_recourse).with_chance("meet", 0.8))
    )
    result = limited.solve(MEAN)
    assert result.objective == pytest.approx(cost) == solve(limited.model(MEAN)).objective
    assert result.reports["meet"].violated == [8, 9] and result.scenario(0)["stock"] == 8
    unseen = program([2, 7, 9, 12], has_recourse).with_chance("meet", 0.8)
    report = unseen.evaluate(result.decisions, DensityRatioBall(0.5)).reports["meet"]
    assert (report.nominal, report.probability) == pytest.approx((0.5, 0.25))


def test_a_sweep_moves_the_chance_constraints_ball():
    rows = sweep(program().with_chance(["meet"], 0.6), [0, 1, 3], ball=DensityRatioBall)
    assert [row.decisions["stock"] for row in rows] == pytest.approx([6, 8, 9])


def test_a_limit_on_a_named_expression():
    """The worst fifth of the shortfalls is 9.5 − stock."""
    limited = program(has_recourse=None).with_limit(
        "short", upper=2, ball=DensityRatioBall.cvar(0.8)
    )
    result = limited.solve(MEAN)
    assert result.decisions["stock"] == pytest.approx(7.5)
    assert limited.evaluate(result.decisions, MEAN).value == pytest.approx(result.objective)
    assert limited.evaluate({"stock": 5}, MEAN).reports["short"].value == pytest.approx(4.5, 1e-5)


def test_comparison_and_cross_validation_judge_the_promise():
    limited = program().with_chance("meet", 0.8)
    comparison = limited.compare(DensityRatioBall(1))
    assert comparison.to_frame()["meet reached"].tolist() == pytest.approx([0.5, 0.8, 0.9, 0.8])
    assert comparison.vss == float("inf") and comparison.evpi == pytest.approx(8 - 3.6)
    # At radius 0 the held-out demands 9 and 10 are missed, and at radius 9 only 10 is.
    rows = cross_validate(
        program().with_chance("meet", 0.85), [0, 9], ball=DensityRatioBall, folds=10
    )
    assert [row.values["margin of meet"] for row in rows] == pytest.approx([-0.05, 0.05])
    assert rows.radius == 9


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: p.with_chance("met", 0.9), "no active constraint 'met'. Choose from 'room'"),
        (lambda p: p.with_chance("meet", 95), "probability is 95"),
        (lambda p: p.with_chance("meet", 0.9).with_chance("meet", 0.8), "may fail already"),
        (lambda p: p.with_limit("short"), "Give a number as lower= or upper="),
        (lambda p: p.with_limit("long", upper=1), "no Var or named Expression 'long'"),
    ],
)
def test_bad_requirements_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(program())
