import numpy as np
import pytest
from program_models import GOODS, PATHS, bakery, bakery_costs, days, store_path, store_values

from pyomo_ddro import (
    DensityRatioBall,
    InputError,
    L2Ball,
    StochasticProgram,
    cross_validate,
    plot_distribution,
    plot_front,
    plot_radius,
    sweep,
)
from pyomo_ddro.algorithms.benders import benders, choice
from pyomo_ddro.stochastic import session

TABLE = days(9, seed=2)
NAMES, LEVELS = list(TABLE), [0, 0.5]
CVAR = DensityRatioBall.cvar
FOLDS = [(np.setdiff1d(range(9), part), part) for part in np.arange(9).reshape(3, 3)]


def build(table):
    return StochasticProgram.from_data(bakery(maximize=True), ["bake"], table)


def test_a_sweep_takes_balls_or_radii_and_a_kind_of_ball():
    program = build(TABLE)
    results = [program.solve(CVAR(level)) for level in LEVELS]
    for rows in (
        sweep(program, map(CVAR, LEVELS)),
        sweep(program, LEVELS, ball=CVAR),
        sweep(program, [0, 1], ball=DensityRatioBall(7), extract=lambda r: r.scenario("day 1")),
    ):
        assert [row.radius for row in rows] == [0, 1]
        for row, result in zip(rows, results, strict=True):
            assert (row.objective, row.mean) == pytest.approx(
                (result.objective, result.report.mean)
            )
            assert row.decisions == pytest.approx(result.decisions)
    assert rows[1].values == pytest.approx(results[1].scenario("day 1"))
    with pytest.raises(InputError, match="ball=L2Ball"):
        sweep(program, LEVELS)
    with pytest.raises(InputError, match="for a StochasticProgram"):
        sweep(program.model(L2Ball(0)), LEVELS, ball=CVAR)


def test_a_sweep_keeps_one_decomposition(monkeypatch):
    program, made, original = build(days(30)), [], benders.Benders
    expected = [row.objective for row in sweep(program, LEVELS, ball=CVAR)]
    monkeypatch.setattr(choice, "pays", lambda *_: True)
    monkeypatch.setattr(session, "Extensive", None)
    monkeypatch.setattr(benders, "Benders", lambda *args: made.append(1) or original(*args))
    rows = sweep(program, LEVELS, ball=CVAR)
    assert [row.objective for row in rows] == pytest.approx(expected, rel=2e-6) and made == [1]


def test_a_tree_is_swept_but_not_split():
    pytest.importorskip("mpisppy")
    program = StochasticProgram(store_path, PATHS)
    (row,) = sweep(program, [CVAR(0.5)], nested=True)
    assert row.objective == pytest.approx(min(store_values(CVAR(0.5))))
    with pytest.raises(InputError, match="paths of a tree"):
        cross_validate(program, [CVAR(0.5)])


def test_cross_validation_scores_a_program_by_itself():
    rewards = np.empty((len(LEVELS), len(FOLDS), 3))
    for j, fold in enumerate(FOLDS):
        training, held_out = ({NAMES[k]: TABLE[NAMES[k]] for k in part} for part in fold)
        for i, level in enumerate(LEVELS):
            decisions = build(training).solve(CVAR(level)).decisions
            rewards[i, j] = -bakery_costs([decisions[f"bake[{g}]"] for g in GOODS], held_out)

    def worst(result, held_out):
        return min(build(held_out).evaluate(result.decisions, L2Ball(0)).costs.values())

    for arguments, expected in (
        ((build(TABLE), LEVELS), rewards.mean(axis=2)),
        ((build, TABLE, LEVELS), rewards.mean(axis=2)),
        ((build(TABLE), CVAR(0.9), LEVELS), rewards.min(axis=2)),
        ((build, worst, TABLE, LEVELS), rewards.min(axis=2)),
    ):
        rows = cross_validate(*arguments, ball=CVAR, folds=FOLDS)
        assert np.array([row.values["folds"] for row in rows]) == pytest.approx(expected)
        assert rows.radius == LEVELS[expected.mean(axis=1).argmax()]


def test_a_held_out_scenario_with_no_recourse_fails_its_radius():
    model = bakery()
    model.buy.setub(0)
    table = {k: {"demand[bread]": k, "demand[rye cake]": 1} for k in (1, 2, 9)}
    (row,) = cross_validate(StochasticProgram.from_data(model, "bake", table), [L2Ball(0)], folds=3)
    assert row.status == "infeasible" and "scenario 9 has no feasible recourse" in row.error


def test_the_plots_take_a_program_s_results():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots(3)
    rows = sweep(build(TABLE), [0, 0.3, 0.8], ball=CVAR)
    assert list(plot_radius(rows, axes[0]).lines[0].get_xydata().ravel()) == pytest.approx(
        [number for row in rows for number in (row.case["radius"], row.value)]
    )
    assert plot_front(rows, axes[1]).lines[0].get_ydata()[0] == pytest.approx(rows[0].mean)
    result = build(TABLE).solve(CVAR(0.5))
    first = plot_distribution(result, axes[2]).get_xticklabels()[0].get_text()
    assert first == min(result.report.costs, key=result.report.costs.get)
