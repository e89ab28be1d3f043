"""The layouts that a table of scenarios may have, each brought to one: a column for each member."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Indices
from pyomo_ddro.errors import InputError
from pyomo_ddro.printing import label_text
from pyomo_ddro.stochastic.creators import checked_labels
from pyomo_ddro.stochastic.members import Members, as_tuple
from pyomo_ddro.stochastic.naming import Finder

_UNNAMED = "Unnamed: "  # how pandas reads an empty header cell


class Column(NamedTuple):
    """The cells of one member in every scenario. Its key is empty if its name is the member's."""

    name: Any
    key: tuple[Any, ...]
    cells: Any

    def __str__(self) -> str:
        name = getattr(self.name, "name", self.name)
        return f"'{name}[{','.join(map(label_text, self.key))}]'" if self.key else f"'{name}'"


@dataclass
class Wide:
    """A table with a row for each scenario."""

    labels: Sequence[Any]
    columns: list[Column]
    #: What the table calls its scenarios, under None, and the model's Sets, under their names.
    level_names: dict[str | None, Any] = field(default_factory=dict)


def as_wide(data: Any, find: Finder) -> Wide:
    """Any table that `from_data` takes."""
    if hasattr(data, "iloc"):
        return _frame(data if hasattr(data, "columns") else data.to_frame(), find)
    is_list = isinstance(data, list | tuple)
    rows: list[Any] = [*data.values()] if isinstance(data, Mapping) else data if is_list else [None]
    if not all(hasattr(row, "items") for row in rows):
        raise InputError(
            f"data is {data!r:.60}. Give a DataFrame, or a mapping from each scenario to its "
            "Params' values, such as {'dry': {'yield[wheat]': 2.0}}."
        )
    if not is_list and _is_by_param(data, find):
        return _joined({name: _of_one_param(name, table, find) for name, table in data.items()})
    return _of_rows(checked_labels(list(range(len(rows)) if is_list else data)), rows)


def _frame(frame: Any, find: Finder) -> Wide:
    headers = [_header(column) for column in frame.columns]
    if headers[:1] == [(f"{_UNNAMED}0", ())] and frame.index.nlevels == 1:  # its saved index
        frame, headers = frame.set_index(frame.columns[0]).rename_axis(None), headers[1:]
    columns = [Column(*header, frame.iloc[:, k].to_numpy()) for k, header in enumerate(headers)]
    if frame.index.nlevels > 1 and any(_is_whole(find(c.name), c) for c in columns):
        return _pivoted(frame.index, columns, find)
    labels: Sequence[Any] = range(len(frame))
    if (
        not len(frame)
        or frame.index.dtype.kind != "i"
        or (frame.index != np.arange(len(frame))).any()
    ):
        labels = checked_labels(frame.index.tolist())
    wide = Wide(labels, columns, {None: frame.index.name})
    for name in {column.name: None for column in columns if column.key}:
        names = frame.columns.names[1:]
        if (order := _order(find(name), names)) is not None and len(order) == len(names):
            names = [names[place] for place in order]
            wide.columns = [
                c._replace(key=tuple(c.key[k] for k in order))
                if c.name == name and len(c.key) == len(order)
                else c
                for c in wide.columns
            ]
        _name_levels(wide, find(name), names)
    return wide


def _header(column: Any) -> tuple[Any, tuple[Any, ...]]:
    """A column's name and index, without the header cells that were empty."""
    name, *index = column if isinstance(column, tuple) and column else (column,)
    kept = (part for part in index if not _is_blank(part))
    return name.strip() if isinstance(name, str) else name, as_tuple(tuple(kept))


def _is_blank(part: Any) -> bool:
    if isinstance(part, str):
        return not part or part.startswith(_UNNAMED)
    return isinstance(part, float) and np.isnan(part)


def _is_whole(component: Any, column: Column) -> bool:
    """Whether the column names an indexed component, and no member of it."""
    return isinstance(component, pyo.Param | pyo.Var) and component.is_indexed() and not column.key


def _pivoted(index: Any, columns: list[Column], find: Finder) -> Wide:
    """A long table, whose index has the scenario and then the members' labels."""
    codes = np.array(index.codes, dtype=np.intp)
    for level, row in np.argwhere(codes < 0)[:1].tolist():
        raise InputError(
            f"Row {row + 1} of the table has no label for {index.names[level] or 'its index'}. "
            "Fill it in, or drop that row."
        )
    scenarios, labels = _distinct(index, codes, [0])
    wide = Wide(checked_labels([label for (label,) in labels]), [], {None: index.names[0]})
    groups: dict[tuple[int, ...], tuple[Indices, list[Any]]] = {(): (0 * scenarios, [()])}

    def grouped(levels: tuple[int, ...]) -> tuple[Indices, list[Any]]:
        if levels not in groups:
            groups[levels] = _distinct(index, codes, list(levels))
        return groups[levels]

    every = tuple(range(1, index.nlevels))
    cells = grouped(every)[0] * len(labels) + scenarios
    if np.bincount(cells).max() > 1:
        row = int(index.duplicated().argmax())
        raise InputError(f"The table has two rows for ({label_text(index[row])}). Keep one.")
    for column in columns:
        levels: tuple[int, ...] = ()
        if _is_whole(component := find(column.name), column):
            choices = list(combinations(every, min(component.dim() or len(every), len(every))))
            if (order := _order(component, index.names[1:])) is not None:
                choices = [tuple(1 + place for place in order)]
            elif len(choices) > 1:  # it has fewer indices than the table, so its labels must tell
                members = Members(component.index_set(), f"'{component.name}'")
                choices = [c for c in choices if all(map(members.key, grouped(c)[1]))]
            if len(choices) != 1:
                raise InputError(
                    f"The labels do not show which levels of the table index {column}. Give it a "
                    "table of its own, in a mapping from each Param to its table."
                )
            _name_levels(wide, component, [index.names[level] for level in choices[0]])
            levels = choices[0]
        wide.columns += _spread(column, scenarios, *grouped(levels), wide.labels)
    return wide


def _distinct(index: Any, codes: Indices, levels: list[int]) -> tuple[Indices, list[Any]]:
    """Each row's group by these levels, in the order of appearance, and the groups' labels."""
    import pandas

    groups = np.zeros(codes.shape[1], np.intp)
    for level in levels:
        size = len(index.levels[level])
        groups = pandas.factorize(groups * size + codes[level], size_hint=size)[0]
    first = np.empty(groups.max(initial=-1) + 1, np.intp)
    first[groups[::-1]] = np.arange(len(groups))[::-1]
    parts = (index.levels[level][codes[level, first]].tolist() for level in levels)
    return groups, list(zip(*parts, strict=True))


def _spread(
    column: Column, scenarios: Indices, groups: Indices, keys: list[Any], labels: Sequence[Any]
) -> Iterator[Column]:
    """A long column as one for each group. A cell that has no row is empty."""
    cells = column.cells if column.cells.dtype.kind in "fiub" else column.cells.astype(object)
    table = np.full((len(keys), len(labels)), np.nan, object if cells.dtype == object else float)
    places, is_given = groups * len(labels) + scenarios, cells == cells
    if not is_given.all():  # a value may stand in only one of the rows that share it
        places, cells, groups, scenarios = (a[is_given] for a in (places, cells, groups, scenarios))
    table.ravel()[places] = cells
    for row in np.flatnonzero(table.ravel()[places] != cells)[:1].tolist():
        member = column._replace(key=(*column.key, *keys[groups[row]]))
        raise InputError(
            f"The table's column {member} has several values in scenario "
            f"{label_text(labels[scenarios[row]])!r}. Give it one, or index it as the table is."
        )
    for key, own in zip(keys, table, strict=True):
        yield Column(column.name, (*column.key, *as_tuple(key)), own)


def _order(component: Any, names: Sequence[Any]) -> list[int] | None:
    """The levels that are named after the Sets of a component, in the Sets' order, if all are."""
    if not (isinstance(component, pyo.Param | pyo.Var) and component.is_indexed()):
        return None
    given = [str(name).lower().removesuffix("s") for name in names]
    sets = [s.local_name.lower().removesuffix("s") for s in component.index_set().subsets()]
    is_named = len(set(sets)) == component.dim() and all(given.count(name) == 1 for name in sets)
    return list(map(given.index, sets)) if is_named else None


def _name_levels(wide: Wide, component: Any, names: Sequence[Any]) -> None:
    """Note what the table calls the Sets that index a component."""
    if isinstance(component, pyo.Param | pyo.Var) and component.is_indexed():
        sets = list(component.index_set().subsets())
        if len(sets) == len(names):
            wide.level_names |= {s.name: name for s, name in zip(sets, names, strict=True) if name}


def _of_rows(labels: Sequence[Any], rows: list[Any]) -> Wide:
    cells = [dict(_cells(row)) for row in rows]
    names = {name: None for row in cells for name in row}
    return Wide(labels, [Column(*_header(n), [row.get(n) for row in cells]) for n in names])


def _cells(row: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[Any, Any]]:
    """A row's columns and values. A mapping or a Series gives one for each of its members."""
    for key, cell in row.items():
        key = key.name if hasattr(key, "ctype") else key
        if isinstance(cell, Mapping) or hasattr(cell, "iloc"):
            yield from _cells(cell, (*path, key))
        else:
            yield as_tuple((*path, key)) if path else key, cell


def _is_by_param(data: Mapping[Any, Any], find: Finder) -> bool:
    """Whether a mapping's keys are Params, and not scenarios that happen to have their names."""

    def names_data(key: Any) -> bool:
        name = _header(key)[0]
        found = find(name.partition("[")[0] if isinstance(name, str) else name) is not None
        return getattr(find(name), "ctype", None) in (pyo.Param, pyo.Var) or (
            isinstance(name, str) and "[" in name and found
        )

    if any(hasattr(table, "columns") for table in data.values()):
        return True
    inner = (key for table in [*data.values()][:1] for key, _ in table.items())
    return any(map(names_data, data)) and not any(map(names_data, inner))


def _of_one_param(name: Any, table: Any, find: Finder) -> Wide:
    """One Param's own table: scenarios by members, a Series, or a mapping by scenario."""
    name = name.name if hasattr(name, "ctype") else name
    if not hasattr(table, "iloc"):
        return _of_rows(checked_labels(list(table)), [{name: cell} for cell in table.values()])
    if not hasattr(table, "columns"):
        return _frame(table.to_frame(name), find)
    if table.shape[1] == 1 and not _is_whole(find(name), Column(name, (), None)):
        return _frame(table.set_axis([name], axis=1), find)
    if list(table.columns) == [name]:
        return _frame(table, find)
    import pandas

    return _frame(pandas.concat({name: table}, axis=1), find)


def _joined(tables: Mapping[Any, Wide]) -> Wide:
    """Several tables side by side, with their scenarios in the first one's order."""
    (first, joined), *others = tables.items()
    wanted = Members(joined.labels, f"the scenarios of '{first}'")
    for name, table in others:
        rows = {wanted.key(label) or (None, label): k for k, label in enumerate(table.labels)}
        for odd in [*(key for key in wanted.keys if key not in rows), *rows.keys() - wanted.keys][
            :1
        ]:
            raise InputError(
                f"Only one of the tables for '{first}' and '{name}' has scenario "
                f"{label_text(wanted.keys.get(odd, odd[-1]))!r}. Give both the same scenarios."
            )
        order = [rows[key] for key in wanted.keys]
        for column in table.columns:
            cells = column.cells
            cells = cells[order] if isinstance(cells, np.ndarray) else [cells[k] for k in order]
            joined.columns.append(column._replace(cells=cells))
        joined.level_names = table.level_names | joined.level_names
    return joined
