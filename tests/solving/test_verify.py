"""verify(model), on values that the tests set by hand."""

import pyomo.environ as pyo
import pytest

import pyomo_ddro as ddro


def model(x, domain=pyo.Reals, sense=pyo.minimize):
    """The worse of (x − 1)² and (x − 5)² is least at x = 3, where it is 4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9), domain=domain, initialize=2)
    m.low = pyo.Constraint(expr=2 * m.x <= 16)
    sign, ball = int(sense), ddro.DensityRatioBall.cvar(0.5)
    m.risk = ddro.Expectation([sign * (m.x - k) ** 2 for k in (1, 5)], ball=ball, sense=sense)
    m.objective = pyo.Objective(expr=m.risk, sense=sense)
    pyo.TransformationFactory("ddro.dualize").apply_to(m)
    m.x.set_value(x, skip_validation=True)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_an_optimum_passes_and_nothing_changes(sense):
    m = model(3 + 1e-7, sense=sense)
    before = [x.value for x in m.component_data_objects(pyo.Var)]
    result = ddro.verify(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(4 * int(sense)))
    assert [x.value for x in m.component_data_objects(pyo.Var)] == before


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (3 + 2e-6, r"not optimal.* 4\.000008, and 4(\.0*\d)? can"),
        (8.5, "constraint 'low' is off by 1"),
        (-1, "'x' is -1, below its lower bound"),
        (None, "'x' has no value"),
    ],
)
def test_a_fault_is_named(x, words):
    with pytest.raises(ddro.SolveError, match=words):
        ddro.verify(model(x))


def test_a_gap_admits_a_rough_point():
    assert ddro.verify(model(3.01), gap=0.02).objective == pytest.approx(2.01**2)
    with pytest.raises(ddro.SolveError, match="not optimal"):
        ddro.verify(model(3.01), gap=0.005)


def test_a_nonlinear_integer_model_is_only_found_feasible():
    assert ddro.verify(model(2, pyo.Integers)).status == "feasible"
    with pytest.raises(ddro.SolveError, match="not in its domain"):
        ddro.verify(model(2.5, pyo.Integers))


def test_a_gain_from_a_relaxed_bound_is_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(9998, 10002))
    m.objective = pyo.Objective(expr=10000 - m.x)
    m.x.set_value(10002.0001, skip_validation=True)
    with pytest.raises(ddro.SolveError, match="'x' is just outside its bounds"):
        ddro.verify(m)


def test_an_optimum_of_0_is_judged_in_the_costs_units():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(bounds=(0, 1), initialize=0.01), pyo.Var(initialize=1e-8)
    m.risk = ddro.Expectation([1e-6 * m.x], ball=ddro.L2Ball(0))
    m.cap, m.objective = pyo.Constraint(expr=m.risk <= m.t), pyo.Objective(expr=m.t)
    with pytest.raises(ddro.SolveError, match="not optimal"):
        ddro.verify(m)
