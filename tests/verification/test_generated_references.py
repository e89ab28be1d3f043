"""The generated models' references and grading are right, so a wrong answer is the package's."""

from fractions import Fraction
from math import inf

import numpy as np
import pytest

from benchmarks.accuracy.numerics.answers import Answer
from benchmarks.accuracy.numerics.balls import worst_mean
from benchmarks.accuracy.numerics.cases import VARIANTS, Case
from benchmarks.accuracy.numerics.grading import Wrong, check_evaluation, check_solution
from benchmarks.accuracy.numerics.model import Ball, Model, Row, Switch, Variable, at, is_finite
from benchmarks.accuracy.numerics.recourse import best_recourse
from benchmarks.accuracy.numerics.references import optimum

SEEDS = range(40)


def is_tame(case):
    """Whether its numbers are small enough for a solver in floats to be trusted."""
    powers = [int(feature.split("1e")[1]) for feature in case.features if " 1e" in feature]
    is_large = {"timestamps", "money in millions"} & set(case.features)
    return not is_large and all(power <= 4 or power == 20 for power in powers)


def has_solver(model):
    return model.ball.kind not in ("L2", "KL") or not any(v.is_integer for v in model.variables)


def dual_risk(cp, model, costs, rows):
    """The textbook dual of each ball."""
    kind, size = model.ball.kind, float(model.ball.size)
    p, level = np.array(model.probabilities, float), cp.Variable()
    if kind == "TV":
        rate = cp.Variable(nonneg=True)
        rows.append(costs <= level + rate)
        return level + size * rate + p @ cp.maximum(costs - level, -rate)
    costs, p = costs[np.flatnonzero(p)], p[p > 0]
    if kind == "L2":
        return level + np.hypot(1, size) * cp.norm(cp.multiply(p**0.5, cp.pos(costs - level)))
    if kind == "KL":
        rate, tilt = cp.Variable(nonneg=True), cp.Variable(len(p))
        rows += [cp.ExpCone(costs - level, rate * np.ones(len(p)), tilt), p @ tilt <= rate]
        return level + size * rate
    if model.ball == ("CVaR", 1):
        return cp.max(costs)
    return level + (1 / (1 - size) if kind == "CVaR" else 1 + size) * (p @ cp.pos(costs - level))


def by_cvxpy(model):
    """The optimum by SciPy's milp or by Clarabel: inf if infeasible, and -inf if unbounded."""
    cp = pytest.importorskip("cvxpy")
    first, rows, costs = {v.name: cp.Variable(integer=v.is_integer) for v in model.stage(1)}, [], []

    def cost(x, s, is_outside):
        chosen = [v for v in model.variables if v.is_outside == is_outside]
        return sum(float(at(v.cost, s)) * (x[v.name] - float(v.origin)) for v in chosen)

    for s in model.scenarios:
        x = first | {v.name: cp.Variable(integer=v.is_integer) for v in model.stage(2)}
        bounds = [({v.name: 1}, at(v.lower, s), at(v.upper, s)) for v in model.variables]
        for terms, lower, upper in bounds + [row.in_scenario(s) for row in model.rows]:
            total = sum(float(a) * x[name] for name, a in terms.items())
            rows += [total >= float(lower)] if is_finite(lower) else []
            rows += [total <= float(upper)] if is_finite(upper) else []
        costs.append(cost(x, s, False) + float(at(model.constant, s)))
    risk = dual_risk(cp, model, cp.hstack(costs), rows)
    rows += [] if model.cap is None else [risk <= float(model.cap)]
    problem = cp.Problem(cp.Minimize(cost(first, 0, True) + int(model.prices_risk) * risk), rows)
    if model.ball.kind in ("L2", "KL"):
        return problem.solve("CLARABEL")
    # The presolve cannot tell infeasible from unbounded.
    return problem.solve("SCIPY", scipy_options={"mip_rel_gap": 0, "presolve": False})


TAME = [case.seed for case in map(Case, range(150)) if is_tame(case) and has_solver(case.model)]


@pytest.mark.parametrize("seed", TAME)
def test_references_agree_with_other_solvers_on_tame_models(seed):
    model = Case(seed).model
    found = optimum(model)
    value = {"infeasible": inf, "unbounded": -inf}.get(found.verdict, found.value)
    assert value == pytest.approx(by_cvxpy(model), rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_variant_has_the_same_verdict_and_value(seed):
    models = [Case(seed, variant).model for variant in VARIANTS]
    original, variant = map(optimum, models)
    assert variant.verdict == original.verdict
    if original.verdict == "optimal":
        converted = variant.value * models[0].money / models[1].money
        assert converted == pytest.approx(original.value, rel=1e-9)


def in_floats(model):
    """The model as a solver gets it: rounded, with each big M folded into its right-hand side."""

    def rounded(entry):
        if isinstance(entry, tuple):
            return tuple(map(rounded, entry))
        return Fraction(float(entry)) if is_finite(entry) else entry

    def row(r):
        terms, lowers, uppers = zip(*map(r.in_scenario, model.scenarios), strict=True)
        columns = {name: rounded(tuple(each[name] for each in terms)) for name in terms[0]}
        return Row(r.name, columns, r.sense, rounded(uppers if r.sense == "<=" else lowers))

    variables = [
        v._replace(**{key: rounded(getattr(v, key)) for key in ("cost", "lower", "upper")})
        for v in model.variables
    ]
    return model._replace(variables=tuple(variables), rows=tuple(map(row, model.rows)))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_best_that_floats_allow_is_graded_right(seed, variant):
    model = Case(seed, variant).model
    rounded = in_floats(model)
    found = optimum(rounded)
    answer = Answer(model, found.verdict, "", found.value, found.value, found.decisions)
    if found.verdict == "optimal":
        decisions = {name: Fraction(value) for name, value in found.decisions.items()}
        costs = [float(best_recourse(rounded, decisions, s).low) for s in model.scenarios]
        answer = answer._replace(costs=costs)
    check_solution(answer, optimum(model))


#: Make nothing or at least 5, at 1 each, and pay 3 for each unit of the need that is missing.
BATCH = Model(
    (
        Variable("batch", 1, 1, upper=20),
        Variable("on", 1, upper=1, is_integer=True),
        Variable("short", 2, 3),
    ),
    (
        Row("least", {"batch": 1}, ">=", 5, Switch(-(10**9), "on", True)),
        Row("most", {"batch": 1}, "<=", 0, Switch(10**9, "on")),
        Row("meet", {"batch": 1, "short": 1}, ">=", (3, 7)),
    ),
    (Fraction(1, 2), Fraction(1, 2)),
    Ball("CVaR", Fraction(1, 2)),
)
BEST = Answer(BATCH, "optimal", "", 7, 7, {"batch": 7, "on": 1}, costs=[7, 7], saddle=[0.5, 0.5])


@pytest.mark.parametrize(
    ("claim", "complaint"),
    [
        ({"verdict": "infeasible"}, "expected optimal"),
        ({"objective": 7.0001}, "objective"),
        ({"bound": 7.0001}, "bound"),
        ({"decisions": {"batch": 7.1, "on": 1}}, "true value"),
        ({"decisions": {"batch": 7, "on": 1e-8}}, "row most"),
        ({"costs": [7.1, 7]}, "cost of scenario 0"),
        ({"saddle": [1, 0]}, "saddle point"),
        ({"scenarios": [{"short": 0}, {"short": -0.1}]}, "bound of short"),
        ({"scenarios": [{"short": 1}, {"short": 0}]}, "cost of the values"),
    ],
)
def test_each_false_claim_is_caught(claim, complaint):
    check_solution(BEST, optimum(BATCH))
    with pytest.raises(Wrong, match=complaint):
        check_solution(BEST._replace(**claim), optimum(BATCH))


def test_a_big_m_does_not_excuse_an_infeasible_evaluation():
    costs = [4.9, 4.9 + 3 * 2.1]
    decisions, value = {"batch": 4.9, "on": 1}, worst_mean(BATCH, costs)
    answer = Answer(BATCH, "optimal", objective=value, decisions=decisions, costs=costs)
    with pytest.raises(Wrong, match="row least"):
        check_evaluation(answer, optimum(BATCH))
