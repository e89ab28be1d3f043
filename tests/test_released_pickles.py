"""What the releases pickled still loads and works. stored/make_pickles.py wrote it.

The optima are found by enumeration, on a grid that holds them.
"""

import gzip
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyomo.version
import pytest

import pyomo_ddro as ddro

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.skipif(
    pyomo.version.version_info < (6, 11) or np.lib.NumpyVersion(np.__version__) < "2.0.0",
    reason="Pyomo and NumPy do not read the pickles of their later versions",
)

FIRST, SECOND = "647e19d", "036172d"
NAMES = ["slow", "usual", "busy", "peak"]
DEMANDS = np.array([2.5, 4.25, 5.5, 8])
RADII = [0, 1, 3]
ORDERS = np.arange(129) / 16
CURVED = ["nonlinear", "external function", "grey box"]
LINEAR = ["linear", "integer", "shapes", "smps"]
MODELS = [(r, kind) for r in (FIRST, SECOND) for kind in ("expressions", "affine")]
MODELS += [(SECOND, "data")]
STUDIES = [(FIRST, "model"), (SECOND, "model"), (SECOND, "program")]
TREE_BALL = ddro.DensityRatioBall.cvar(0.25)
AS_LOADED = pytest.mark.parametrize("load", ["as loaded"], indirect=True)


@cache
def pickles(release):
    return pickle.loads(gzip.decompress((STORED / f"release-{release}.pickle.gz").read_bytes()))


@pytest.fixture(params=["as loaded", "pickled again"])
def load(request):
    """A function that loads an object by name."""

    def load(name, release=SECOND):
        loaded = pickle.loads(pickles(release)[name])
        return loaded if request.param == "as loaded" else pickle.loads(pickle.dumps(loaded))

    return load


def close(expected):
    return pytest.approx(expected, abs=1e-5)


def costs(order, kind="linear"):
    """The whole costs of one order or of many, with the scenarios on the last axis."""
    order = np.asarray(order)[..., None]
    short = np.maximum(DEMANDS - order, 0)
    if kind == "data":
        return order + (DEMANDS - order) ** 2 / 2
    if kind in CURVED:
        return order + short**2 / 2
    borrowed = np.minimum(short, [0, 0, 0, kind == "shapes"])
    return order + 1.25 * borrowed + 1.5 * (short - borrowed)


def worst(costs, radius):
    """The worst mean under a DensityRatioBall, of equally likely costs on the last axis."""
    count = costs.shape[-1]
    shares = np.minimum((1 + radius) * np.arange(count + 1) / count, 1)
    return -np.sort(-costs) @ np.diff(shares)


def optimum(kind="linear", radius=1, among=slice(None)):
    """The best order, and its worst-case mean."""
    orders = np.arange(9) if kind == "integer" else ORDERS
    values = worst(costs(orders, kind)[:, among], radius)
    return orders[values.argmin()], values.min()


def tree_optimum(measure, orders=ORDERS[::4]):
    """The best order, what each of the two nodes adds to it, the costs, and their measure."""
    plans = np.stack(np.meshgrid(orders, ORDERS[::4], ORDERS[::4]), axis=-1).reshape(-1, 3)
    order, more = plans[:, :1], plans[:, [1, 1, 2, 2]]
    whole = order + 1.25 * more + 2.25 * np.maximum(DEMANDS - order - more, 0)
    values = worst(worst(whole.reshape(-1, 2, 2), 1 / 3) if measure == "nested" else whole, 1 / 3)
    best = values.argmin()
    return order[best, 0], more[best], whole[best], values[best]


def check_report(report, expected, radius=1, names=NAMES):
    assert report.costs == close(dict(zip(names, expected, strict=True)))
    assert report.reference == close(dict.fromkeys(names, 0.25))
    assert report.ball == ddro.DensityRatioBall(radius)
    assert report.value == close(worst(expected, radius))
    assert [report.distribution[name] for name in names] @ expected == close(report.value)
    assert (report.mean, report.std) == close((expected.mean(), expected.std()))
    assert report.cvar(0.75) == close(expected.max())
    assert report.reading in repr(report)


def check_program_result(result, kind, radius=1):
    order, value = optimum(kind, radius)
    names = list(result.report.costs) if kind == "smps" else NAMES
    assert isinstance(result, ddro.Result) and repr(result).startswith("Result(optimal")
    assert result.objective == close(value) and result.decisions == close({"order": order})
    check_report(result.report, costs(order, kind), radius, names)
    for name, short in zip(names, np.maximum(DEMANDS - order, 0), strict=True):
        values = result.scenario(name)
        assert ("borrowed" in values) == (kind == "shapes" and name == "peak")
        assert values["order"] == close(order)
        # A square is flat at 0, so there the optimum says little of its argument.
        slack = 1e-3 if kind in CURVED else 1e-6
        assert values["short"] + values.get("borrowed", 0) == pytest.approx(short, abs=slack)


@pytest.mark.parametrize(
    ("load", "state"), [("as loaded", "used"), ("pickled again", "new")], indirect=["load"]
)
@pytest.mark.parametrize("kind", [*LINEAR, "nonlinear", "grey box"])
def test_a_program_solves_and_evaluates(load, state, kind):
    program = load(f"{state} program: {kind}")
    assert isinstance(program, ddro.StochasticProgram) and program.first_stage == ["order"]
    assert "4 scenarios, 2 stages" in repr(program)
    check_program_result(program.solve(ddro.DensityRatioBall(0)), kind, radius=0)
    report = program.evaluate({"order": 5}, ddro.DensityRatioBall(1))
    check_report(report, costs(5, kind), names=program.names)


def test_a_program_with_an_external_function_solves(load):
    load("new program: external function")  # the first in a process gets the stored number
    result = load("used program: external function").solve(ddro.DensityRatioBall(1))
    check_program_result(result, "external function")


@AS_LOADED
@pytest.mark.parametrize("kind", [*LINEAR, "nonlinear", "external function"])
def test_a_program_gives_its_model(load, kind):
    m = load(f"used program: {kind}").model(ddro.DensityRatioBall(1))
    assert ddro.solve(m).objective == close(optimum(kind)[1])


@AS_LOADED
def test_a_program_can_be_studied(load):
    program = load("used program: linear")
    check_sweep(ddro.sweep(program, RADII, ball=ddro.DensityRatioBall))
    folds = [([0, 2], [1, 3]), ([1, 3], [0, 2])]
    check_validation(ddro.cross_validate(program, RADII, ball=ddro.DensityRatioBall, folds=folds))


@pytest.mark.parametrize("kind", LINEAR + CURVED)
def test_a_result_of_the_extensive_form(load, kind):
    result = load(f"extensive result: {kind}")
    assert "decomposition" not in result.solver
    check_program_result(result, kind)


@pytest.mark.parametrize("kind", LINEAR)
def test_a_decomposed_result_solves_its_scenarios(load, kind):
    result = load(f"decomposed result: {kind}")
    assert "decomposition" in result.solver and result.gap == close(0)
    check_program_result(result, kind)


@pytest.mark.parametrize("kind", LINEAR + CURVED)
def test_a_report_of_evaluate(load, kind):
    report = load(f"report: {kind}")
    assert isinstance(report, ddro.Report)
    check_report(report, costs(3, kind), names=list(report.costs) if kind == "smps" else NAMES)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_the_model_of_a_program(load, kind):
    m = load(f"extensive model: {kind}")
    objective = ddro.solve(m).objective
    assert (m.order.value, objective) == close(optimum(kind))
    assert m.scenario["peak"].short.value == close(8 - m.order.value)


@pytest.mark.parametrize("measure", ["paths", "nested"])
def test_a_tree(load, measure):
    nested = measure == "nested"
    order, more, whole, value = tree_optimum(measure)
    trees = load("new tree"), load("used tree")
    results = [tree.solve(TREE_BALL, nested=nested) for tree in trees]
    for result in (load(f"tree result: {measure}"), *results):
        assert result.objective == close(value) and result.decisions == close({"order": order})
        assert [result.scenario(name)["more"] for name in NAMES] == close(more)
        assert list(result.report.costs.values()) == close(whole)
        assert ("nested" in repr(result.report)) == nested
    for m in (load(f"tree model: {measure}"), trees[1].model(TREE_BALL, nested=nested)):
        assert ddro.solve(m).objective == close(value)
        assert m.node["ROOT_1"].more.value == close(more[-1])
    fresh = trees[1].evaluate({"order": 3}, TREE_BALL, nested=nested)
    for report in (load(f"tree report: {measure}"), fresh):
        assert report.value == close(tree_optimum(measure, [3])[-1])


@pytest.mark.parametrize(
    ("release", "kind"), [*MODELS, (FIRST, "certified"), (SECOND, "certified")]
)
def test_a_result(load, release, kind):
    result, (order, value) = load(f"result: {kind}", release), optimum(kind)
    assert isinstance(result, ddro.Result) and repr(result).startswith("Result(optimal")
    assert result.objective == close(value) and result.reports["risk"].is_saddle_point
    check_report(result.reports["risk"], costs(order, kind))
    if kind == "certified":
        assert (result.bound, result.gap) == close((value, 0))


@pytest.mark.parametrize(
    ("load", "state"),
    [
        *[("as loaded", state) for state in ("new", "solved", "dualized")],
        ("pickled again", "dualized and solved"),
    ],
    indirect=["load"],
)
@pytest.mark.parametrize(("release", "kind"), MODELS)
def test_a_model_solves_at_another_radius(load, release, kind, state):
    m = load(f"{state} model: {kind}", release)
    assert (m.risk.dual_block is not None) == ("dualized" in state)
    if "solved" in state:
        assert (m.order.value, m.risk.report().value) == close(optimum(kind))
    m.radius = 3
    assert ddro.solve(m).objective == close(optimum(kind, 3)[1])


@pytest.mark.parametrize("release", [FIRST, SECOND])
def test_a_solver_keeps_its_options_and_solves(load, release):
    solver, m = load("solver", release), load("dualized model: expressions", release)
    assert type(solver) is type(pyo.SolverFactory("ddro.ipopt"))
    assert solver.options["max_iter"] == 321
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.order.value, pyo.value(m.objective)) == close(optimum())


def check_sweep(sweep):
    assert isinstance(sweep, ddro.Sweep) and [row.radius for row in sweep] == RADII
    for row in sweep:
        order, value = optimum(radius=row.radius)
        assert isinstance(row, ddro.SweepRow) and row.status == "optimal"
        assert (row.decisions["order"], row.objective, row.value) == close((order, value, value))
        check_report(row.report, costs(order), row.radius)
    assert [row.radius for row in sweep.front()] == RADII  # each buys a lower std with its mean
    assert "cvar is at 90 %" in repr(sweep[1:])


@pytest.mark.parametrize(("release", "kind"), STUDIES)
def test_a_sweep(load, release, kind):
    check_sweep(load(f"sweep: {kind}", release))


def check_validation(validation):
    assert isinstance(validation, ddro.CrossValidation)
    folds = ([0, 2], [1, 3]), ([1, 3], [0, 2])
    scores = [
        [costs(optimum(radius=radius, among=seen)[0])[unseen].mean() for seen, unseen in folds]
        for radius in RADII
    ]
    assert np.array([row.values["folds"] for row in validation]) == close(np.array(scores))
    assert validation.best.values["score"] == close(np.mean(scores, axis=1).min())
    assert f"lowest score is at radius {validation.radius:g}" in repr(validation)


@pytest.mark.parametrize(("release", "kind"), STUDIES)
def test_a_cross_validation(load, release, kind):
    check_validation(load(f"validation: {kind}", release))


@pytest.mark.parametrize("release", [FIRST, SECOND])
def test_the_table_of_a_batch(load, release, tmp_path):
    table = load("table", release)
    assert isinstance(table, ddro.Table) and isinstance(table[0], ddro.Row)
    assert [row.case["radius"] for row in table] == [*RADII, -1]
    assert [row.objective for row in table[:3]] == close([optimum(radius=r)[1] for r in RADII])
    assert table[3].status == "error" and "radius" in table[3].error and "error" in repr(table)
    table.to_csv(tmp_path / "table.csv")
    assert len((tmp_path / "table.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize("release", [FIRST, SECOND])
@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("infeasible", ddro.InfeasibleError, "feasible"),
        ("unbounded", ddro.UnboundedError, "without limit"),
        ("unsound", ddro.UnsoundModelError, "risk"),
        ("input", ddro.InputError, "round"),
        ("time limit", ddro.SolveError, "time limit"),
    ],
)
def test_an_error(load, release, name, kind, words):
    with pytest.raises(kind, match=words):
        raise load(f"error: {name}", release)


def test_an_error_in_an_smps_file(load):
    with pytest.raises(ddro.InputError, match=r"vendor\.sto, line 4"):
        raise load("error: smps")
