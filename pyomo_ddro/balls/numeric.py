"""Solve a ball's dual numerically, for problems that have no closed form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pyomo.environ as pyo

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.reference import Reference


def dual_model(ball: Ball, costs: Array, reference: Array) -> Any:
    """A model with the variables `cost`, the block `dual` over them, and its value `worst`."""
    labels = range(len(costs))
    model = pyo.ConcreteModel()
    model.cost = pyo.Var(labels, initialize=dict(enumerate(costs.tolist())))
    model.dual = pyo.Block()
    form = "linear" if "linear" in ball.forms else "smooth"
    worst = ball.attach(model.dual, dict(model.cost.items()), Reference(reference, labels), form)
    model.worst = pyo.Expression(expr=worst)
    return model


def solutions(model: Any, objective: Any, wanted: Sequence[Any]) -> Iterator[tuple[Array, Array]]:
    """The wanted variables and the rows' multipliers, by one method after another.

    Row 0 is the objective, and the model's own constraints come before those of its blocks.
    """
    from pyomo_ddro.program.reader import Reader
    from pyomo_ddro.program.translate import Translator
    from pyomo_ddro.solvers.ipopt.precise import solve_by_each_method

    translator = Translator()
    reader = Reader(translator)
    reader.objective(objective, pyo.minimize, model)
    reader.constraints(model.component_data_objects(pyo.Constraint))
    columns = [translator.column(variable) for variable in wanted]
    program = reader.finish().program
    for candidate in solve_by_each_method(program):
        if candidate.point is not None and candidate.multipliers is not None:
            yield candidate.point[columns], candidate.multipliers
