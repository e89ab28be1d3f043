"""Scenarios from one model and a table of its Params' values."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from scipy import sparse

from pyomo_ddro.arrays import Array, Sparse, entry_rows
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.matrices import outputs_fed, rows_holding
from pyomo_ddro.program.program import Family, selector, widen
from pyomo_ddro.program.tree import ScenarioSet, ScenarioTree, Varying, parts
from pyomo_ddro.stochastic.catalog import Catalog, components_of, expressions_of
from pyomo_ddro.stochastic.creators import sense_of
from pyomo_ddro.stochastic.forms import Form, forms_of, linear_form, lost_constants
from pyomo_ddro.stochastic.naming import Finder, aliases
from pyomo_ddro.stochastic.scenario_sets import shape_of
from pyomo_ddro.stochastic.symbolic import SymbolicReading
from pyomo_ddro.stochastic.table import Table, read_table

_logger = logging.getLogger(__name__)

#: By a ScenarioSet's part and position: a number, or an array with one for each scenario.
Entries = dict[str, dict[int, Any]]


def tabulate_scenarios(model: Any, first_stage: Any, data: Any, reference: Any) -> ScenarioTree:
    """A two-stage tree with a scenario for each row of `data`, from one reading of the model."""
    sense = sense_of(model)
    shared = Finder(model).variables(first_stage, "first_stage")
    table = read_table(model, data, reference)
    columns = set(map(id, table.params))
    for name in (variable.name for variable in shared if id(variable) in columns):
        raise InputError(f"'{name}' is both in first_stage and a column. Keep it in one of them.")
    symbolic = SymbolicReading(model, table.params)
    count = len(table.labels)
    with np.errstate(all="ignore"):  # what is undefined is named below
        values = np.column_stack([table.values, _means(table)])
        both = _shape(symbolic, list(map(symbolic.rewritten, shared)), values)
    shape, mean = (
        both.take(slice(count), np.arange(count)),
        both.take(slice(count, None), np.arange(1)),
    )
    _require_numbers(shape, table)
    undecided = _undecided(shape, symbolic, table)
    catalog = Catalog(
        components_of(model, pyo.Var) | components_of(model, pyo.Expression),
        expressions_of(model, symbolic.rewritten),
        {symbol.name: row[:count] for symbol, row in zip(symbolic.symbols, values, strict=True)},
        table.level_names,
    )
    nodes = np.zeros((count, 1), dtype=np.intp)
    return ScenarioTree(
        [shape],
        table.labels,
        table.probabilities,
        nodes,
        sense,
        None,
        aliases(model),
        [catalog],
        mean,
        (),
        undecided,
    )


def _means(table: Table) -> Array:
    """The columns' means. Rounding must not take one outside its column's range."""
    support = table.probabilities > 0
    values = table.values if support.all() else table.values[:, support]
    return np.clip(values @ table.probabilities[support], values.min(axis=1), values.max(axis=1))


def _shape(symbolic: SymbolicReading, shared: list[Any], data: Array) -> ScenarioSet:
    reading, old = symbolic.reading, symbolic.reading.program
    width = len(old.columns)
    column_of = {id(variable): column for column, variable in reading.variables.items()}
    known: dict[int, Form] = {}
    for symbol, values in zip(symbolic.symbols, data, strict=True):
        if id(symbol) in column_of:
            known[column_of[id(symbol)]] = Form({0: values})
    _warn_of_unused([s.name for s in symbolic.symbols if id(s) not in column_of])
    variables = {c: variable for c, variable in reading.variables.items() if c not in known}

    families, inputs = [], []
    for family in old.families:
        if (nonlinear := _nonlinear_part(family, known)) is not None:
            families.append(nonlinear[0])
            inputs.append(nonlinear[1])
    # With no rows yet: this only settles the columns.
    bare = replace(old, rows=sparse.csr_array(old.rows.shape), families=tuple(families))
    kept = replace(reading, program=bare, variables=variables)
    shape, numbers = shape_of(kept, symbolic.variables, [shared])

    entries: Entries = {}

    def matrix(part: str, forms: Sequence[Form]) -> Sparse:
        rows = [sorted((numbers[c], v) for c, v in f.items() if np.any(v)) for f in forms]
        entries[part] = dict(enumerate(value for row in rows for _, value in row))
        columns = np.array([column for row in rows for column, _ in row], dtype=np.intp)
        pattern = (np.zeros(len(columns)), columns, np.cumsum([0, *map(len, rows)]))
        return sparse.csr_array(pattern, shape=(len(rows), len(shape.stages)))

    program = replace(
        shape.program,
        rows=matrix("rows", forms_of(old.rows, known)),
        families=tuple(
            replace(family, inputs=matrix(f"inputs {k}", inputs[k]))
            for k, family in enumerate(shape.program.families)
        ),
    )
    place = {name: column for column, name in enumerate(shape.column_names)}
    for (part, where), extra in zip(symbolic.limits, reading.extras, strict=True):
        position = where if part.startswith("row") else place.get(where.name)
        if position is not None:  # or else the model never uses the variable
            (form,) = forms_of(widen(extra, width), known)
            if any(form):
                raise InputError(
                    "A limit holds an ExternalFunction of the table's data. Compute that number "
                    "in a column of its own."
                )
            tighter = np.maximum if part.endswith("lower") else np.minimum
            limit = tighter(form.data, parts(program)[part][position])
            entries.setdefault(part, {})[position] = limit
    for row, lost in lost_constants(old.rows, known).items():
        for part in ("row_lower", "row_upper"):
            limits = entries.setdefault(part, {})
            limits[row] = limits.get(row, parts(program)[part][row]) - lost
    varying = _stored(entries, parts(program))
    return replace(shape, program=program, scenarios=np.arange(data.shape[1]), varying=varying)


def _nonlinear_part(family: Family, known: dict[int, Form]) -> tuple[Family, list[Form]] | None:
    """Add the terms that are linear to `known`. Return the others, and their slots."""
    kernel: Any = family.kernel
    template, forms = kernel.template, forms_of(family.inputs, known)
    size = len(template.is_variable)
    columns, inputs = [], []
    for k, column in enumerate(family.columns.tolist()):
        slots = forms[k * size : (k + 1) * size]
        if (form := linear_form(template, slots)) is None:
            columns.append(column)
            inputs += slots
        else:
            known[column] = form
    if not columns:
        return None
    is_variable = [any(map(any, inputs[slot::size])) for slot in range(size)]
    if any(is_variable):
        template = template._replace(is_variable=tuple(is_variable))
    placeholder = selector([0] * len(inputs), family.inputs.shape[1])
    return Family(kernel.like(template, len(columns)), np.array(columns), placeholder), inputs


def _stored(entries: Entries, arrays: dict[str, Any]) -> dict[str, Varying]:
    """Write the first scenario's numbers into `arrays`, and return those that vary."""
    varying = {}
    for part, by_position in entries.items():
        changing = {}
        for position, value in by_position.items():
            arrays[part][position] = first = np.ravel(value)[0]
            if np.ndim(value) and (value != first).any():
                changing[position] = value
        if changing:
            varying[part] = Varying(np.array([*changing]), np.column_stack([*changing.values()]))
    return varying


def _warn_of_unused(names: list[str]) -> None:
    if names:
        _logger.warning(
            "The table has columns that no constraint, bound or objective uses: %s. If the model "
            "took pyo.value() of such a Param, use the Param itself there.",
            ", ".join(names[:10]),
        )


def _owner(shape: ScenarioSet, part: str, position: int) -> str:
    """The name of the bound, constraint or objective that holds an entry, for a message."""
    program = shape.program
    if part in ("lower", "upper"):
        return f"the {part} bound of '{shape.column_names[position]}'"
    if part.startswith("inputs"):
        family = program.families[int(part.split()[1])]
        (column,) = outputs_fed(family, np.array([position]))
        part, position = "rows", int(np.argmax(program.rows.indices == column))
    row = entry_rows(program.rows)[position] if part == "rows" else position
    return f"constraint '{shape.row_names[row]}'" if row else "the objective"


def _require_numbers(shape: ScenarioSet, table: Table) -> None:
    for part, first in parts(shape.program).items():
        if part == "start":
            continue
        absent = -np.inf if part.endswith("lower") else np.inf if part.endswith("upper") else 0.0
        found = [Varying(np.arange(len(first)), first[None]), shape.varying.get(part)]
        for varying in filter(None, found):
            for k, j in np.argwhere(~np.isfinite(varying.values) & (varying.values != absent)):
                raise InputError(
                    f"In scenario {table.labels[k]!r}, {_owner(shape, part, varying.where[j])} "
                    "has a NaN or an infinite number. Check that row of the table, for a division "
                    "by 0 or the like."
                )


def _undecided(shape: ScenarioSet, symbolic: SymbolicReading, table: Table) -> dict[str, str]:
    """By name, the error for each first-stage constraint that differs between scenarios.

    Such a constraint may yet become a chance constraint. A bound cannot, so it is refused here.
    First-stage costs may differ, since they are paid once the scenario is known.
    """
    program, is_first = shape.program, shape.stages == 0
    is_own = np.array([name is not None for name in shape.column_names]) & ~is_first
    rows = shape.varying_rows & rows_holding(program, is_first) & ~rows_holding(program, is_own)
    columns = zip(table.params, table.values, strict=True)
    uncertain = {id(param): param for param, values in columns if (values != values[0]).any()}

    def fault(owner: str, expression: Any) -> str:
        leaves = [*identify_mutable_parameters(expression), *identify_variables(expression)]
        names = [f"'{leaf.name}'" for leaf in leaves if id(leaf) in uncertain]
        return (
            f"{', '.join(names[:5])} differs between scenarios, but stands in {owner}, which "
            "belongs to the first stage and must be known when that is decided. Drop that column, "
            "or let a later variable, such as a shortfall, take up the difference."
        )

    for part in shape.varying.keys() & {"lower", "upper"}:
        for column in filter(is_first.__getitem__, shape.varying[part].where):
            bound = getattr(symbolic.bounded[str(shape.column_names[column])], part)
            raise InputError(fault(_owner(shape, part, column), bound))
    undecided = {}
    for row in np.flatnonzero(rows[1:]).tolist():
        name, constraint = shape.row_names[row + 1], symbolic.constraints[row]
        undecided[name] = (
            f"{fault(f'constraint {name!r}', constraint.expr)} Or let it fail with a small "
            f"probability: program.with_chance([{constraint.parent_component().name!r}], 0.95)."
        )
    return undecided
