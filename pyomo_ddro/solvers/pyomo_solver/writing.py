"""Write a Program as a Pyomo model."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr import SumExpression, polynomial_degree

from pyomo_ddro.arrays import Array, Sparse
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.program import Columns, Family, Program, selector
from pyomo_ddro.walking import walking


def as_pyomo(program: Program, sos: Sequence[tuple[Any, Sparse]], offset: float) -> Any:
    """The program as a Pyomo model, with these SOS constraints and `offset` in its objective."""
    model = pyo.ConcreteModel()
    with walking():
        rows = as_expressions(program.rows, _columns(program, model))
        model.objective = pyo.Objective(expr=rows[0] + offset)
        is_limited = np.isfinite(program.lower) | np.isfinite(program.upper)
        model.rows = pyo.Constraint(program.constraints[is_limited[program.constraints]].tolist())
        for i in model.rows.index_set():
            lower, upper = _limit(program.lower[i]), _limit(program.upper[i])
            model.rows[i] = (rows[i], upper) if lower == upper else (lower, rows[i], upper)
        for k, (constraint, members) in enumerate(sos):
            _add_sos(model, f"sos{k}", constraint, members)
    return model


def first_row_above(program: Program, degree: float) -> int | None:
    """The first row that is no polynomial of at most this degree, or None."""
    if degree == np.inf or not program.used_families:
        return None
    with walking():
        values = _columns(program, pyo.ConcreteModel())
        degrees = {column: polynomial_degree(value) for column, value in values.items()}
    is_above = np.zeros(len(program.columns), dtype=bool)
    is_above[list(degrees)] = [own is None or own > degree for own in degrees.values()]
    return next(iter(np.flatnonzero(abs(program.rows) @ is_above).tolist()), None)


def with_kernel_ranges(program: Program, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The variables' ranges, with those of the kernels' outputs by Pyomo's interval arithmetic."""
    if not program.families:
        return lower, upper
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    outputs = np.concatenate([family.columns for family in program.families])
    every = replace(program, rows=selector(outputs, len(lower))).with_columns(
        lower=lower, upper=upper
    )
    lower, upper, model = lower.copy(), upper.copy(), pyo.ConcreteModel()
    with walking():
        values = _columns(every, model)
    for column in outputs.tolist():
        with suppress(PyomoException, ArithmeticError, ValueError):  # then it has no range
            least, most = np.array(compute_bounds_on_expr(values[column]), dtype=float)
            lower[column], upper[column] = (
                np.fmax(lower[column], least),
                np.fmin(upper[column], most),
            )
    return lower, upper


def _columns(program: Program, model: Any) -> dict[int, Any]:
    """Declare the variables on the model, and return each column as an expression."""
    columns = program.columns
    model.x = pyo.Var(
        program.variables.tolist(),
        bounds=lambda _, j: (_limit(columns.lower[j]), _limit(columns.upper[j])),
        domain=lambda _, j: _domain(columns, j),
    )
    for j, variable in model.x.items():
        variable.set_value(float(columns.start[j]), skip_validation=True)
    return with_kernels(program.used_families, {0: 1.0, **model.x})


def with_kernels(families: Sequence[Family], values: dict[int, Any]) -> dict[int, Any]:
    """Add the kernels' outputs to the columns' expressions, in place, and return those."""
    for family in families:
        outputs = family.kernel.expressions(as_expressions(family.inputs, values))
        values.update(zip(family.columns.tolist(), outputs, strict=True))
    return values


def _limit(value: Any) -> float | None:
    """A limit, or None if it is infinite: some interfaces take infinity for a second side."""
    return float(value) if np.isfinite(value) else None


def _domain(columns: Columns, j: int) -> Any:
    if not columns.integer[j]:
        return pyo.Reals
    return pyo.Binary if columns.lower[j] >= 0 and columns.upper[j] <= 1 else pyo.Integers


def _add_sos(model: Any, name: str, constraint: Any, members: Sparse) -> None:
    if members.nnz != members.shape[0] or 0 in members.indices:
        raise InputError(f"SOS constraint '{constraint.name}' has a fixed member. Use bounds.")
    index = members.indices.tolist()
    weights = dict(zip(index, (weight for _, weight in constraint.get_items()), strict=True))
    sos = pyo.SOSConstraint(var=model.x, index=index, weights=weights, sos=constraint.level)
    model.add_component(name, sos)


def as_expressions(matrix: Sparse, values: dict[int, Any]) -> list[Any]:
    """A matrix's rows as Pyomo expressions, given one for each column."""
    entries = zip(matrix.data.tolist(), matrix.indices.tolist(), strict=True)
    terms = [coefficient * values[column] for coefficient, column in entries]
    ends = matrix.indptr.tolist()
    rows = (terms[start:end] for start, end in pairwise(ends))
    return [SumExpression(row) if len(row) > 1 else row[0] if row else 0.0 for row in rows]
