"""The checks that every ball passes, for the built-in ones and for yours."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.component.expectation import Expectation

_EXACT = 1e-7  # for inner solutions, on costs that vary by about 1
_SOLVED = 2e-6  # for duals solved by IPOPT


def check_ball(
    make_ball: Callable[[float, Array], Ball],
    *,
    radii: Sequence[float] = (0, 0.02, 0.3, 1.5, 50),
    seed: int = 0,
) -> None:
    """Raise an AssertionError that names the first law that a ball breaks.

    `make_ball(radius, reference)` returns the ball around these probabilities; most balls
    ignore the second argument. The costs include ties, and the references a zero.
    """
    random = np.random.default_rng(seed)
    for costs, reference in _examples(random):
        smaller = -np.inf
        for radius in sorted(radii):
            ball = make_ball(radius, reference)
            value = ball.worst_case(costs, reference).value
            laws = dict(_inner_laws(ball, costs, reference, random))
            laws["a larger radius is no better"] = smaller - value
            if radius == 0 and ball.starts_at_mean:
                laws["radius 0 gives the mean"] = abs(value - float(reference @ costs))
            broken = [(law, error) for law, error in laws.items() if not error <= _EXACT]
            for form in () if broken else ball.forms:
                error = abs(_dual_optimum(ball, costs, reference, form) - value)
                if not error <= _SOLVED:
                    broken.append((f"the {form} dual equals the worst case", error))
            for law, error in broken:
                raise AssertionError(
                    f"{ball!r} breaks the law that {law}, by {error:.2g}, for the costs "
                    f"{costs.tolist()} and the reference {reference.tolist()}."
                )
            smaller = value


def _examples(random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    yield np.array([0.7]), np.ones(1)
    yield np.full(3, -0.4), np.full(3, 1 / 3)
    yield np.array([1.0, 0, 1, -1, 0]), np.full(5, 0.2)
    yield np.array([0.3, 2, -1, 0.5]), np.array([0.5, 0, 0.2, 0.3])
    for count in (2, 12):
        yield random.normal(size=count), random.dirichlet(np.full(count, 3))


def _inner_laws(
    ball: Ball, costs: Array, reference: Array, random: np.random.Generator
) -> Iterator[tuple[str, Any]]:
    """Each law, and by how much it is broken."""
    worst = ball.worst_case(costs, reference)
    value, q = worst.value, worst.distribution
    yield "the distribution is one", max(abs(q.sum() - 1), -q.min())
    on_numbers = ball.for_scenarios(range(len(costs))).current()
    yield "the distribution lies in the set", on_numbers.violation(q, reference)
    yield "the distribution attains the value", abs(q @ costs - value)
    higher = ball.worst_case(costs + random.uniform(0, 0.5, len(costs)), reference)
    yield "higher costs are no better", value - higher.value
    yield "no other member of the set is worse", higher.distribution @ costs - value
    shifted = ball.worst_case(costs + 1000, reference).value
    yield "a shift of the costs shifts the value", abs(shifted - 1000 - value)
    for factor in (1e-6, 1e6):
        scaled = ball.worst_case(factor * costs, reference).value
        yield "scaling the costs scales the value", abs(scaled / factor - value)


def _dual_optimum(ball: Ball, costs: Array, reference: Array, form: str) -> float:
    """The dual's optimal value by IPOPT, or infinity if it fails.

    The start is optimal for other costs, so that the solver has to find the solution itself.
    """
    model = pyo.ConcreteModel()
    model.cost = pyo.Var(range(len(costs)), initialize=dict(enumerate(-costs)))
    model.risk = Expectation(model.cost, ball=ball, reference=reference)
    model.objective = pyo.Objective(expr=model.risk)
    pyo.TransformationFactory("ddro.dualize").apply_to(model, form=form)
    for variable, cost in zip(model.cost.values(), costs.tolist(), strict=True):
        variable.fix(cost)
    solver = pyo.SolverFactory("ddro.ipopt", options={"bound_relax_factor": 0})
    for strategy in ("monotone", "adaptive"):
        results = solver.solve(model, options={"mu_strategy": strategy}, load_solutions=False)
        if pyo.check_optimal_termination(results):
            model.solutions.load_from(results)
            return float(pyo.value(model.objective))
    return np.inf
