"""Match labelled data to the scenarios, or to any other list of names.

- The same labels, in any order, are matched by label.
- Labels that match only in part are an error that names the odd ones.
- Data without labels go by position. So does a Series or a DataFrame whose labels say nothing:
  pandas' default 0, 1, 2, ..., or labels of which none is wanted.
- A mapping or an indexed Param has no order to fall back on, so its labels must match.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ddro.arrays import Indices
from pyomo_ddro.errors import InputError

_NAMED = 3  # odd labels that an error lists on each side
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labels:
    """The labels along one axis of some data."""

    names: tuple[Any, ...]
    #: Whether they are keys, which must match; if not, the data may be taken by position.
    are_keys: bool = False
    #: Whether they are the 0, 1, 2, ... that pandas gives to data without labels.
    are_default: bool = False

    def taken(self, order: Indices) -> Labels:
        return Labels(tuple(self.names[k] for k in order.tolist()))


def unsliced(data: Any) -> Any:
    """A Pyomo slice, such as `m.part[:].cost`, as a mapping from its wildcards' values."""
    return dict(data.wildcard_items()) if isinstance(data, IndexedComponent_slice) else data


def is_labelled(data: Any) -> bool:
    """Whether it is a Series, a DataFrame, a mapping or an indexed Pyomo component."""
    return hasattr(data, "keys") and (not hasattr(data, "is_indexed") or data.is_indexed())


def labels_of(data: Any, axis: int = 0) -> Labels | None:
    """The keys or the index, or with `axis=1` a DataFrame's columns. None if there are none."""
    if not is_labelled(data):
        return None
    if hasattr(data, "axes"):
        return listed(data.axes[axis].tolist())
    if hasattr(data, "is_indexed") and not data.parent_component().is_constructed():
        raise InputError(
            f"'{data.name}' has no values yet. In an AbstractModel, make the ball in a rule: "
            "ball=lambda model: ..."
        )
    names = tuple(data.keys())
    # Pyomo lets a component that is indexed from 0 pass for an array.
    return Labels(names, are_keys=not (hasattr(data, "is_indexed") and _count_from_zero(names)))


def listed(names: Sequence[Any]) -> Labels:
    """The labels of an axis of pandas data."""
    return Labels(tuple(names), are_default=_count_from_zero(names))


def values_of(data: Any) -> Any:
    """The entries in their own order, as an array or a list. Unlabelled data stay as they are."""
    if not is_labelled(data):
        return data
    return data.to_numpy() if hasattr(data, "axes") else [data[key] for key in data.keys()]  # noqa: SIM118


def match(
    given: Labels | None,
    wanted: Sequence[Any],
    what: str,
    of: str = "the scenarios",
    *,
    strict: bool = False,
    trust_default: bool = False,
) -> Indices | None:
    """Where each wanted label is among those given, or None to take the data as they come.

    `what` and `of` name the two sides in an error. A `range` as `wanted` stands for no labels. With
    `strict`, data are never taken by position. With `trust_default`, default labels count as
    labels if they are the wanted ones. After None, the caller still has to compare the lengths.
    """
    if given is None or given.names == tuple(wanted):
        return None
    strict = strict or given.are_keys
    if isinstance(wanted, range) and not strict:
        return None
    places, needed = {name: k for k, name in enumerate(given.names)}, set(wanted)
    if places.keys() == needed:
        _refuse_repeats(given.names, what)
        _refuse_repeats(wanted, what)
        if strict or trust_default or not given.are_default:
            return np.fromiter(map(places.__getitem__, wanted), np.intp, len(wanted))
        _logger.warning(
            "%s has the default labels 0, 1, 2, ..., and is taken by position, though %s have "
            "those labels in another order. To match by label, pass a mapping or sort both alike.",
            what,
            of,
        )
        return None
    is_numbered = _count_from_zero(given.names) or _count_from_zero(wanted)
    if not strict and (is_numbered or needed.isdisjoint(places)):
        return None
    missing = _some(name for name in wanted if name not in places)
    extra = _some(name for name in places if name not in needed)
    faults = [f"has no {missing}"] * bool(missing) + [f"has {extra}, which they lack"] * bool(extra)
    raise InputError(
        f"{what} has other labels than {of}: it {' and '.join(faults)}. Make the labels the same, "
        "or leave them off to go by position."
    )


def chosen(
    given: Labels | None, wanted: Sequence[Any], what: str, *, strict: bool = False
) -> Indices | None:
    """The positions of the wanted labels, as in `match`, but they may be a subset of `given`."""
    if given is not None and len(set(wanted)) < len(given.names) == len(set(given.names)):
        places = {name: k for k, name in enumerate(given.names)}
        if all(name in places for name in wanted):
            return np.fromiter(map(places.__getitem__, wanted), np.intp, len(wanted))
    return match(given, wanted, what, strict=strict)


def aligned(
    data: Any, wanted: Sequence[Any], what: str, of: str = "the scenarios", *, strict: bool = False
) -> Any:
    """The entries of labelled data, or a DataFrame's rows, in the order of `wanted`.

    >>> aligned({"wet": 0.3, "dry": 0.7}, ["dry", "wet"], "The reference")
    [0.7, 0.3]
    """
    data = unsliced(data)
    return take(values_of(data), match(labels_of(data), wanted, what, of, strict=strict))


def take(values: Any, order: Indices | None) -> Any:
    """The rows of an array, or the entries of a list, in the order that `match` gave."""
    if order is None:
        return values
    return [values[k] for k in order.tolist()] if isinstance(values, list) else values[order]


def table(
    data: Any, what: str, missing: float = np.nan
) -> tuple[Any, Labels | None, Labels | None]:
    """A matrix, with the labels of its rows and of its columns.

    Labelled matrices are a DataFrame, a mapping or a list of labelled rows, and anything labelled
    by pairs (row, column), where an absent pair is `missing`.
    """
    data = unsliced(data)
    if hasattr(data, "columns"):
        return np.asarray(data), labels_of(data), labels_of(data, 1)
    keys, rows = labels_of(data), values_of(data)
    if keys is not None and not (keys.names and is_row(rows[0])):
        return _from_pairs(keys.names, rows, what, missing)
    if not isinstance(rows, list | tuple):
        return rows, None, None
    columns = next(filter(None, map(labels_of, rows)), None)
    if columns is not None:
        rows = [aligned(row, columns.names, f"A row of {what}", "the other rows") for row in rows]
        rows = [constants(row, what) for row in rows]
    return rows, keys, columns


def is_row(entry: Any) -> bool:
    """Whether an entry holds several numbers, so that the data are a matrix."""
    return (
        is_labelled(entry)
        or isinstance(entry, list | tuple | range)
        or getattr(entry, "ndim", 0) > 0
    )


def _from_pairs(
    keys: Sequence[Any], entries: Any, what: str, missing: float
) -> tuple[Any, Labels, Labels]:
    rows: dict[Any, int] = {}
    columns: dict[Any, int] = {}
    cells = []
    for key in keys:
        if not isinstance(key, tuple) or len(key) % 2:
            raise InputError(f"There is a label {key!r} in {what}. Give pairs (row, column).")
        half = len(key) // 2  # Pyomo flattens a pair of tuples
        row, column = key if half == 1 else (key[:half], key[half:])
        cells.append((rows.setdefault(row, len(rows)), columns.setdefault(column, len(columns))))
    _refuse_repeats(keys, what)
    matrix = np.full((len(rows), len(columns)), missing)
    for cell, number in zip(cells, constants(entries, what), strict=True):
        matrix[cell] = number
    return matrix, Labels(tuple(rows), are_keys=True), Labels(tuple(columns), are_keys=True)


def constants(entries: Any, what: str) -> Any:
    """The entries, which must not be mutable Params."""
    for entry in entries if isinstance(entries, list) else ():
        if hasattr(entry, "is_constant") and not entry.is_constant():
            raise InputError(
                f"'{entry}' can change, and {what} would not follow it. Give numbers, such as a "
                "Param's extract_values()."
            )
    return entries


def _count_from_zero(names: Sequence[Any]) -> bool:
    return all(
        isinstance(name, int | np.integer) and name == position
        for position, name in enumerate(names)
    )


def _refuse_repeats(names: Sequence[Any], what: str) -> None:
    if len(set(names)) < len(names):
        repeated = Counter(names).most_common(1)[0][0]
        raise InputError(
            f"{what} cannot be matched by label: {repeated!r} is listed twice. Give each its own "
            "label."
        )


def _some(names: Iterable[Any]) -> str:
    odd = list(names)
    more = f" and {len(odd) - _NAMED:,} more" if len(odd) > _NAMED else ""
    return ", ".join(map(repr, odd[:_NAMED])) + more
