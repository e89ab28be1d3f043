import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

from pyomo_ddro import DensityRatioBall, Expectation, InputError, SolveError, cross_validate

SAMPLE = np.random.default_rng(3).exponential(size=12)
RADII = [0, 1, 3]  # of 8 scenarios, the worst 8, 4 and 2
FOLDS = [(np.setdiff1d(range(12), part), part) for part in np.arange(12).reshape(3, 4)]


def build(sample, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    costs = [int(sense) * (m.x - point) ** 2 for point in sample]
    m.risk = Expectation(costs, ball=DensityRatioBall(0), sense=sense)
    m.objective = pyo.Objective(expr=m.risk, sense=sense)
    return m


def worst_error(model, held_out):
    return abs(model.x.value - held_out).max()


def by_hand(radius, training, held_out):
    def value(x):
        return np.sort((x - SAMPLE[training]) ** 2)[-8 // (1 + radius) :].mean()

    best = minimize_scalar(value, bounds=(0, 10), options={"xatol": 1e-10})
    return abs(best.x - SAMPLE[held_out]).max()


def test_scores_and_choice():
    expected = np.array([[by_hand(radius, *fold) for fold in FOLDS] for radius in RADII])
    result = cross_validate(build, worst_error, SAMPLE, RADII, folds=FOLDS)
    for row, scores in zip(result, expected, strict=True):
        assert row.values["folds"] == pytest.approx(scores, abs=1e-4)
        assert row.values["score"] == pytest.approx(scores.mean(), abs=1e-4)
        assert row.values["stderr"] == pytest.approx(scores.std(ddof=1) / 3**0.5, abs=1e-4)
    assert result.radius == RADII[expected.mean(axis=1).argmin()]
    assert f"lowest score is at radius {result.radius:g}." in repr(result)

    rewarded = (lambda sample: build(sample, pyo.maximize), worst_error, SAMPLE, RADII)
    highest = RADII[expected.mean(axis=1).argmax()]
    assert cross_validate(*rewarded, folds=FOLDS).radius == highest
    assert cross_validate(*rewarded, folds=FOLDS, sense=pyo.minimize).radius == result.radius


@pytest.mark.parametrize("kind", [list, np.array, dict.fromkeys, lambda v: pd.Series(v, v[::-1])])
def test_each_scenario_is_held_out_once_and_never_trained_on(kind):
    whole, trained, held = kind(list(range(7))), [], []
    cross_validate(
        lambda part: trained.append(part) or build(part),
        lambda model, part: held.append(part) or 0,
        *(whole, [0]),
        folds=3,
    )
    assert {type(part) for part in trained + held} == {type(whole)}
    assert sorted(s for part in held for s in part) == list(range(7))
    assert all(sorted([*a, *b]) == list(range(7)) for a, b in zip(trained, held, strict=True))


def test_a_radius_that_fails_in_one_fold_is_not_chosen():
    def limited(sample):
        m = build(sample)
        m.limit = pyo.Constraint(expr=m.risk <= 3.5)  # for 0, 0, 0, 4: mean 3, worst 4
        return m

    folds = [([0, 1, 2], [3]), ([0, 1, 2, 3], [4])]
    result = cross_validate(limited, worst_error, np.array([0, 0, 0, 4, 2]), [3, 0], folds=folds)
    assert result[0].error.startswith("Fold 2:") and not result[0].values
    assert result.radius == 0
    with pytest.raises(SolveError, match="No radius"):
        _ = result[:1].radius


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"folds": 1}, "Cannot make 1 folds"),
        ({"folds": 13}, "13 folds of 12"),
        ({"folds": 2.5}, "folds is 2.5"),
        ({"folds": [([0, 1], [1])]}, "position 1"),
        ({"folds": [([0, 1], [12])]}, "from 0 to 11"),
        ({"radii": []}, "no radii"),
        ({"sense": "max"}, "sense is"),
        ({"score": lambda model, part: np.nan}, "score returned nan"),
        ({"score": lambda model, part: model.x}, "pyo.value"),
    ],
)
def test_bad_input(change, message):
    arguments = {"build": build, "score": worst_error, "scenarios": SAMPLE, "radii": [0]}
    with pytest.raises(InputError, match=message):
        cross_validate(**arguments | change)
