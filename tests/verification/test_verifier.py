"""The verifier, given candidates made by hand: true ones, and lies of each kind."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddro import DensityRatioBall, Expectation
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.matrices import VaryingMatrix
from pyomo_ddro.program.offsets import offsets
from pyomo_ddro.solving.reading import read_problem
from pyomo_ddro.verification.linear import Solutions
from pyomo_ddro.verification.verifier import verify


def point_of(problem, **values):
    columns = range(1, len(problem.program.columns))
    return np.array([1, *(values.get(problem.names.column_name(c), 0) for c in columns)], float)


def problem_of(m):
    return read_problem(m, assume_sound=False, takes_sos=False)[0]


def cover(unit=1.0, origin=0.0, most=9):
    """Minimise 2x + 3y with x + y >= 4 and x <= 3. The optimum is 9, and the multiplier is -3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(origin, origin + 3 * unit))
    m.y = pyo.Var(bounds=(0, most * unit))
    m.cost = pyo.Objective(expr=(2 * (m.x - origin) + 3 * m.y) / unit)
    m.need = pyo.Constraint(expr=m.x + m.y >= origin + 4 * unit)
    return problem_of(m)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("shift", [0, 1.7e8])
@pytest.mark.parametrize(
    ("x", "y", "multiplier", "status"),
    [
        (3, 1, -3, Status.OPTIMAL),
        (2.99, 1.01, -3, Status.FEASIBLE),
        (3, 1, -1, Status.FEASIBLE),
        (3, 0.999, -3, Status.FAILED),
    ],
)
def test_the_verdict_does_not_depend_on_units_or_origin(unit, shift, x, y, multiplier, status):
    problem = cover(unit, shift * unit)
    point = point_of(problem, x=(shift + x) * unit, y=y * unit)
    multipliers = np.array([1, multiplier / unit])
    verdict = verify(problem, Candidate(Status.OPTIMAL, point=point, multipliers=multipliers))
    assert verdict.status is status


def test_a_bound_above_a_feasible_objective_is_refuted():
    problem = cover()
    point = point_of(problem, x=3, y=1)
    verdicts = [verify(problem, Candidate(Status.OPTIMAL, point=point, bound=b)) for b in (9, 9.1)]
    assert [(v.status, v.bound) for v in verdicts] == [(Status.OPTIMAL, 9), (Status.FEASIBLE, None)]


@pytest.mark.parametrize(("most", "status"), [(0.999, Status.INFEASIBLE), (1, Status.FAILED)])
def test_infeasible_takes_a_farkas_ray(most, status):
    problem = cover(most=most)
    ray = Candidate(Status.INFEASIBLE, multipliers=np.array([0.0, -1.0]))
    assert verify(problem, ray).status is status
    word = Candidate(Status.INFEASIBLE, bound=np.inf, is_global=True)
    assert verify(problem, word).status is Status.FAILED


@pytest.mark.parametrize(("slope", "status"), [(1, Status.UNBOUNDED), (0.999, Status.FEASIBLE)])
def test_unbounded_takes_a_ray(slope, status):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cost, m.follow = pyo.Objective(expr=-m.x), pyo.Constraint(expr=m.x <= m.y)
    problem = problem_of(m)
    ray = point_of(problem, x=1, y=slope)
    candidate = Candidate(Status.UNBOUNDED, point=point_of(problem), ray=ray)
    assert verify(problem, candidate).status is status


@pytest.mark.parametrize("big", [1e3, 1e9, 1e15])
def test_a_big_m_buys_no_tolerance(big):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
    m.cost, m.setup = pyo.Objective(expr=m.on), pyo.Constraint(expr=m.x <= big * m.on)
    problem = problem_of(m)
    nearly_off = point_of(problem, x=1e-3, on=1e-3 / big)
    assert not verify(problem, Candidate(Status.OPTIMAL, point=nearly_off)).is_feasible


def test_a_distribution_outside_the_ball_proves_nothing():
    """The CVaR of (1 - x, 3x, 0) is least at 0, and the first two alone would be so at 1/4."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.risk = Expectation([1 - m.x, 3 * m.x, 0 * m.x], ball=DensityRatioBall(0.5))
    m.cost = pyo.Objective(expr=m.risk)
    problem = problem_of(m)
    outside = {problem.risks[0].column: np.array([0.75, 0.25, 0])}
    lie = Candidate(Status.OPTIMAL, "", "", point_of(problem, x=0.25), np.ones(1), outside)
    assert verify(problem, lie).status is Status.FEASIBLE


def test_ordinary_bounds_are_no_offsets():
    assert not offsets(cover(origin=-5).program).any()
    assert offsets(cover(1e-6, 1700).program).max() == 1700


def test_a_batch_is_judged_member_by_member():
    """Minimise y + 1e9 z with y + z >= need and y <= 5."""
    rows = cover().program.rows[1:, 1:]
    members = {
        "optimal": (4, [4, 0], -1),
        "too dear": (4, [4.1, 0], -1),
        "infeasible": (4, [3.9, 0], -1),
        "unpaid": (5 + 1e-7, [5, 0], -1),
    }
    needs, x, multipliers = (np.array(each, float) for each in zip(*members.values(), strict=True))
    solutions = Solutions(
        VaryingMatrix(rows, np.zeros(0, np.intp), np.zeros((4, 0))),
        np.arange(4),
        costs=np.array([[1, 1e9]]),
        bounds=(np.zeros((1, 2)), np.array([[5, np.inf]])),
        limits=(needs[:, None], np.full((4, 1), np.inf)),
        x=x,
        multipliers=multipliers[:, None],
    )
    assert solutions.are_optimal().tolist() == [True, False, False, False]
    assert solutions.lower_bounds[:2] == pytest.approx([4, 4])
