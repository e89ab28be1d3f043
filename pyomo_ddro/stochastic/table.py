"""A table of scenarios, matched to a model's Params."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from pyomo_ddro.arrays import Array
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.variables import FIXED_SLACK, range_fault
from pyomo_ddro.stochastic.creators import checked_labels
from pyomo_ddro.stochastic.naming import Finder


class Table(NamedTuple):
    """The scenarios' labels, the Params that vary, and their values."""

    labels: Sequence[Any]
    params: list[Any]
    #: A row for each Param, and a column for each scenario.
    values: Array


def read_table(model: Any, data: Any) -> Table:
    """Match a DataFrame or mappings to the model's Params, and check the values."""
    labels, columns = _frame(data) if hasattr(data, "iloc") else _mappings(data)
    if not columns:
        raise InputError("The table has no columns. Give one for each Param that varies.")
    find = Finder(model)
    params = [_param(find, name) for name, _ in columns]
    first: dict[int, int] = {}
    for k, param in enumerate(params):
        if first.setdefault(id(param), k) != k:
            raise InputError(f"The table has two columns for Param '{param.name}'. Keep one.")
    values = np.array([_numbers(*column, labels) for column in columns])
    for param, numbers in zip(params, values, strict=True):
        _check_domain(param, numbers, labels)
    return Table(labels, params, values)


def _frame(data: Any) -> tuple[Sequence[Any], list[tuple[Any, Any]]]:
    if not hasattr(data, "columns"):
        data = data.to_frame()
    labels: Sequence[Any] = range(len(data))
    if (
        not len(data)
        or data.index.dtype.kind != "i"
        or not np.array_equal(data.index, np.arange(len(data)))
    ):
        labels = checked_labels(data.index.tolist())
    return labels, [(name, data.iloc[:, k].to_numpy()) for k, name in enumerate(data.columns)]


def _mappings(data: Any) -> tuple[Sequence[Any], list[tuple[Any, Any]]]:
    is_list = isinstance(data, list | tuple)
    rows: list[Any] = [*data.values()] if isinstance(data, Mapping) else data if is_list else [None]
    if not all(hasattr(row, "items") for row in rows):
        raise InputError(
            f"data is {data!r:.60}. Give a DataFrame, or a mapping from each scenario to its "
            "Params' values, such as {'dry': {'yield[wheat]': 2.0}}."
        )
    labels = checked_labels(list(range(len(rows)) if is_list else data))
    rows = [dict(_cells(row)) for row in rows]
    names = {name: None for row in rows for name in row}
    return labels, [(name, [row.get(name) for row in rows]) for name in names]


def _cells(row: Any) -> Iterator[tuple[Any, Any]]:
    """A row's columns and values. A mapping for an indexed Param gives one for each member."""
    for name, cell in row.items():
        if isinstance(cell, Mapping):
            yield from (((name, index), value) for index, value in cell.items())
        else:
            yield name, cell


def _param(find: Finder, column: Any) -> Any:
    """The Param or fixed Var that a column names: by text, or by a name and an index."""
    name, *index = column if isinstance(column, tuple) and column else (column,)
    name = str(getattr(name, "name", name)).strip()
    index = [part for part in index if part != ""]
    shown = _shown(column)
    whole = find(name.rpartition("[")[0] if name.endswith("]") else name)
    if isinstance(whole, pyo.Param) and not whole.mutable:
        raise InputError(
            f"The table has the column {shown}, but Param '{whole.name}' is not mutable, so its "
            "value is built into the model. Declare it with mutable=True."
        )
    try:
        found = whole[tuple(index)] if index else find(name)
    except (KeyError, TypeError, ValueError):
        found = None
    if found is None and isinstance(whole, pyo.Param | pyo.Var):  # Pyomo's parser trips on a space
        wanted = name[len(whole.name) :].replace(", ", ",")
        found = next((whole[k] for k in whole.index_set() if wanted == _brackets(k)), None)
    if isinstance(found, pyo.Var) and len(found) == 1:  # as a steady-state flowsheet's inputs are
        (found,) = found.values()
    if isinstance(found, VarData) and not found.fixed:
        raise InputError(
            f"The table has the column {shown}, but Var '{found.name}' is not fixed, so it is a "
            "decision. Fix it to make it data, or drop the column."
        )
    if isinstance(found, ParamData | VarData):
        return found
    if isinstance(whole, pyo.Param | pyo.Var) and whole.is_indexed():
        members = [
            f"'{whole.name}{_brackets(k)}'"
            for k, _ in zip(whole.index_set(), range(3), strict=False)
        ]
        raise InputError(
            f"The table has the column {shown}, which is no member of {whole.ctype.__name__} "
            f"'{whole.name}'. Name "
            f"one member in each column{', such as ' * bool(members)}{', '.join(members)}."
        )
    known = [
        f"'{param.name}'" for param in find.model.component_objects(pyo.Param) if param.mutable
    ]
    choices = (
        f"Its mutable Params are {', '.join(known[:10])}" if known else "It has no mutable one"
    )
    raise InputError(
        f"The table has the column {shown}, which is no Param of the model. {choices}. Rename the "
        "column or drop it; probabilities go in reference=."
    )


def _brackets(index: Any) -> str:
    return f"[{','.join(map(str, index if isinstance(index, tuple) else (index,)))}]"


def _shown(column: Any) -> str:
    if isinstance(column, tuple) and len(column) > 1:
        return f"'{column[0]}{_brackets(column[1:] if len(column) > 2 else column[1])}'"
    return f"'{column}'"


def _numbers(name: Any, cells: Any, labels: Sequence[Any]) -> Array:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub":
        numbers = cells.astype(float)
    else:
        numbers = np.array([_number(cell) for cell in cells])
    for k in np.flatnonzero(np.isnan(numbers)).tolist():
        text = str(cells[k]).strip()
        fault = "is empty" if text in ("", "None", "nan", "<NA>") else f"has '{text:.40}'"
        raise InputError(
            f"The table's column {_shown(name)} {fault} in scenario {labels[k]!r}. Give a number "
            "there, or drop that row."
        )
    return numbers


def _number(cell: Any) -> float:
    try:
        return np.nan if isinstance(cell, np.datetime64 | np.timedelta64 | complex) else float(cell)
    except (TypeError, ValueError):
        return np.nan


def _check_domain(param: Any, numbers: Array, labels: Sequence[Any]) -> None:
    """Refuse values outside the Param's domain.

    Only the extremes and the value with the largest fractional part are tested.
    """
    fractions = abs(np.modf(numbers)[0])
    for k in map(int, (numbers.argmin(), numbers.argmax(), fractions.argmax())):
        if isinstance(param, VarData):
            if (fault := range_fault(param, float(numbers[k]), FIXED_SLACK)) is not None:
                raise InputError(
                    f"In scenario {labels[k]!r}, the table fixes '{param.name}' at {fault}. "
                    "Correct the cell, or widen the variable's range."
                )
        elif float(numbers[k]) not in (domain := param.parent_component().domain):
            raise InputError(
                f"The table has {numbers[k]:g} for Param '{param.name}' in scenario "
                f"{labels[k]!r}, which is outside its domain {domain}. Correct the cell, or widen "
                "the domain."
            )
