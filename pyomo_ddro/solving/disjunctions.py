"""Solve a model that has Disjunctions, for the solvers whose users expect that."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_ddro.errors import InputError
from pyomo_ddro.walking import require_model

Solved = TypeVar("Solved")


def solved_by_big_m(model: Any, solve: Callable[[Any], Solved]) -> Solved:
    """Solve a copy whose Disjunctions are big-M constraints, and load its values into the model."""
    require_model(model)
    if not any(True for _ in model.component_data_objects(Disjunction, active=True)):
        return solve(model)
    copy = model.clone()
    pairs, booleans = (
        list(zip(_members(model, kind), _members(copy, kind), strict=True))
        for kind in (pyo.Var, pyo.BooleanVar)
    )
    try:
        pyo.TransformationFactory("gdp.bigm").apply_to(copy)
    except GDP_Error as error:
        raise InputError(f"The Disjunctions cannot be written with big Ms. {error}") from error
    result = solve(copy)
    for variable, solved in pairs:
        variable.set_value(solved.value, skip_validation=True)
    for original, solved in booleans:
        if (binary := solved.get_associated_binary()) is not None and binary.value is not None:
            original.set_value(bool(round(binary.value)))
    return result


def _members(model: Any, kind: type) -> list[Any]:
    return list(model.component_data_objects(kind, descend_into=(pyo.Block, Disjunct)))
