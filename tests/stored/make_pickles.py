"""Write the objects that test_released_pickles.py opens. Run it with the release that writes them.

PYTHONPATH=<the release>:tests python -P -m stored.make_pickles release-036172d.pickle.gz

The file holds a dict of pickles by name, so that each loads alone. Some of them name `Penalty`,
`penalty` and `penalty_slope` in this module, so those must keep their names.
"""

import contextlib
import gzip
import pickle
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy import sparse

import pyomo_ddro as ddro

DEMANDS = {"slow": 2.5, "usual": 4.25, "busy": 5.5, "peak": 8.0}
RADII = [0, 1, 3]  # of a DensityRatioBall: the mean, the mean of the worst two, and the worst
FOLDS = [([0, 2], [1, 3]), ([1, 3], [0, 2])]
BALL = ddro.DensityRatioBall(1)
TREE_BALL = ddro.DensityRatioBall.cvar(0.25)

SMPS = {
    "cor": """NAME vendor
ROWS
 N cost
 L room
 G meet
COLUMNS
 order cost 1 room 1
 order meet 1
 short cost 1.5 meet 1
RHS
 rhs room 8 meet 1
ENDATA
""",
    "tim": """TIME vendor
PERIODS
 order room first
 short meet second
ENDATA
""",
    "sto": """STOCH vendor
INDEP DISCRETE
 rhs meet 2.5 second 0.25
 rhs meet 4.25 second 0.25
 rhs meet 5.5 second 0.25
 rhs meet 8 second 0.25
ENDATA
""",
}


def penalty(short):
    return short**2 / 2


def penalty_slope(args, fixed):
    return [args[0]]


class Penalty(ExternalGreyBoxModel):
    """`penalty` as a grey box."""

    def input_names(self):
        return ["short"]

    def output_names(self):
        return ["penalty"]

    def set_input_values(self, values):
        self.short = values[0]

    def evaluate_outputs(self):
        return np.array([penalty(self.short)])

    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix(([self.short], ([0], [0])), shape=(1, 1))


def vendor(name="slow", kind="linear"):
    """Build one scenario: order at 1 a unit, and then pay for what is short of the demand."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=DEMANDS[name], mutable=True)
    m.order = pyo.Var(bounds=(0, 8), domain=pyo.Integers if kind == "integer" else pyo.Reals)
    m.short = pyo.Var(bounds=(0, None), initialize=1)
    supply, later = m.order + m.short, 1.5 * m.short
    if kind == "nonlinear":
        later = penalty(m.short)
    elif kind == "external function":
        m.penalty = pyo.ExternalFunction(function=penalty, gradient=penalty_slope)
        later = m.penalty(m.short)
    elif kind == "grey box":
        m.box = ExternalGreyBoxBlock()
        m.box.set_external_model(Penalty(), inputs=[m.short])
        later = m.box.outputs["penalty"]
    elif kind == "shapes" and name == "peak":
        m.borrowed = pyo.Var(bounds=(0, 1))
        supply, later = supply + m.borrowed, later + 1.25 * m.borrowed
    elif kind == "tree":
        m.more = pyo.Var(bounds=(0, 8))
        supply, later = supply + m.more, 1.25 * m.more + 2.25 * m.short
        m._mpisppy_node_list = [
            SimpleNamespace(name="ROOT", nonant_vardata_list=[m.order]),
            SimpleNamespace(name=f"ROOT_{int(DEMANDS[name] > 5)}", nonant_vardata_list=[m.more]),
        ]
    m.meet = pyo.Constraint(expr=supply >= m.demand)
    m.cost = pyo.Objective(expr=m.order + later)
    return m


def model(names=tuple(DEMANDS), kind="expressions", radius=1):
    """Build the vendor's problem with an Expectation. With DataCosts, a surplus costs too."""
    m = pyo.ConcreteModel()
    m.radius = pyo.Param(initialize=radius, mutable=True)
    m.order = pyo.Var(bounds=(0, 8), initialize=1)
    if kind == "data":
        rows = [[DEMANDS[name]] for name in names]
        costs = ddro.DataCosts(lambda row: m.order + penalty(row[0] - m.order), rows)
    else:
        m.short = pyo.Var(names, bounds=(0, None), initialize=8)
        m.meet = pyo.Constraint(names)
        for name in names:
            m.meet[name] = m.order + m.short[name] >= DEMANDS[name]
        costs = [m.order + 1.5 * m.short[name] for name in names]
    if kind == "affine":
        prices = np.c_[np.ones(len(names)), 1.5 * np.eye(len(names))]
        costs = ddro.AffineCosts(prices, [m.order, *m.short.values()])
    m.risk = ddro.Expectation(costs, scenarios=names, ball=ddro.DensityRatioBall(m.radius))
    m.objective = pyo.Objective(expr=m.risk)
    return m


def dualized(m):
    pyo.TransformationFactory("ddro.dualize").apply_to(m)
    return m


def held_out_mean(m, names):
    order = m.order.value
    return np.mean([order + 1.5 * max(DEMANDS[name] - order, 0) for name in names])


def raised(function, *args, **options):
    try:
        function(*args, **options)
    except ddro.DDROError as error:
        return error
    raise AssertionError("It raised no error.")


def read_smps(files):
    """Read the files by a relative path, so that no message names their folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for suffix, text in files.items():
            Path(f"vendor.{suffix}").write_text(text)
        return ddro.read_smps("vendor")


def of_models():
    """Yield the names and objects that come of models."""
    for kind in ["expressions", "affine", *["data"] * hasattr(ddro, "DataCosts")]:
        yield f"new model: {kind}", (m := model(kind=kind))
        yield f"result: {kind}", ddro.solve(m)
        yield f"solved model: {kind}", m
        yield f"dualized model: {kind}", dualized(m := model(kind=kind))
        (solver := pyo.SolverFactory("ddro.ipopt", options={"max_iter": 321})).solve(m)
        yield f"dualized and solved model: {kind}", m
    yield "solver", solver
    yield "result: certified", ddro.solve(model(), certify=True)
    yield "sweep: model", ddro.sweep(model(), RADII)
    validation = ddro.cross_validate(model, held_out_mean, list(DEMANDS), RADII, folds=FOLDS)
    yield "validation: model", validation
    cases = [{"radius": radius} for radius in [*RADII, -1]]
    yield "table", ddro.solve_batch(model, cases, workers=1)


def errors():
    """Yield the names and errors of solves that fail."""
    m = model()
    m.too_much = pyo.Constraint(expr=m.order >= 9)
    yield "error: infeasible", raised(ddro.solve, m)
    m = model()
    m.gift = pyo.Var()
    m.objective.expr = m.risk - m.gift
    yield "error: unbounded", raised(ddro.solve, m)
    m = model()
    m.objective.sense = pyo.maximize
    yield "error: unsound", raised(ddro.solve, m)
    yield "error: input", raised(ddro.solve, model(), form="round")
    yield "error: time limit", raised(ddro.solve, model(), timelimit=1e-9)


def programs():
    """Yield the two-stage programs, by name."""
    data = {name: {"demand": demand} for name, demand in DEMANDS.items()}
    for kind in ("linear", "integer", "nonlinear", "external function"):
        yield kind, ddro.StochasticProgram.from_data(vendor(kind=kind), ["order"], data)
    for kind in ("shapes", "grey box"):
        options = {"first_stage": ["order"], "kwargs": {"kind": kind}}
        yield kind, ddro.StochasticProgram(vendor, DEMANDS, **options)
    yield "smps", read_smps(SMPS)


def of_programs():
    """Yield the names and objects that come of stochastic programs."""
    for kind, program in programs():
        yield f"new program: {kind}", program
        yield f"extensive result: {kind}", program.solve(BALL)
        if kind in ("linear", "integer", "shapes", "smps"):
            with mock.patch("pyomo_ddro.stochastic.session.pays", return_value=True):
                yield f"decomposed result: {kind}", program.solve(BALL)
        yield f"report: {kind}", program.evaluate({"order": 3}, BALL)
        yield f"used program: {kind}", program  # which now holds what it has cached
        if kind in ("linear", "nonlinear"):
            yield f"extensive model: {kind}", program.model(BALL)
        if kind == "linear":
            ball = ddro.DensityRatioBall
            yield "sweep: program", ddro.sweep(program, RADII, ball=ball)
            yield "validation: program", ddro.cross_validate(program, RADII, ball=ball, folds=FOLDS)
    yield "new tree", (tree := ddro.StochasticProgram(vendor, DEMANDS, kwargs={"kind": "tree"}))
    for measure, nested in (("paths", False), ("nested", True)):
        yield f"tree result: {measure}", tree.solve(TREE_BALL, nested=nested)
        yield f"tree report: {measure}", tree.evaluate({"order": 3}, TREE_BALL, nested=nested)
        yield f"tree model: {measure}", tree.model(TREE_BALL, nested=nested)
    yield "used tree", tree
    yield "error: smps", raised(read_smps, SMPS | {"sto": SMPS["sto"].replace("4.25", "four")})


def write(path):
    """Pickle each object as soon as it is made, since the next step may change it."""
    groups = [of_models, errors, *[of_programs] * hasattr(ddro, "StochasticProgram")]
    pickles = {name: pickle.dumps(item) for group in groups for name, item in group()}
    Path(path).write_bytes(gzip.compress(pickle.dumps(pickles), mtime=0))


if __name__ == "__main__":
    from stored import make_pickles  # so that the pickles name this module, and not __main__

    make_pickles.write(sys.argv[1])
