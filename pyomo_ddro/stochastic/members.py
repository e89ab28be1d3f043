"""Match a table's labels to the members of a Param or a Var, though a file made text of them."""

from __future__ import annotations

import ast
import datetime
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

from pyomo_ddro.errors import InputError

_Index = tuple[Any, ...]


class Members:
    """Finds keys among these, by equality or else by what they read as."""

    def __init__(self, keys: Iterable[Any], owner: str) -> None:
        self.keys, self._owner = {as_tuple(key): key for key in keys}, owner

    def key(self, label: Any) -> _Index | None:
        """The key that a label stands for, as a tuple, or None. Refuses an ambiguous label."""
        parts = as_tuple(label)
        with suppress(TypeError):  # it cannot be hashed
            if parts in self.keys:
                return as_tuple(self.keys[parts])
        found = self._by_reading.get(_reading(parts)) or self._by_reading.get(
            _reading(_split(parts))
        )
        if found and len(found) > 1:
            first, second = (self.keys[key] for key in found[:2])
            raise InputError(
                f"The label {label!r} could be {first!r} or {second!r} of {self._owner}. Give the "
                "table's labels the type that they have in the model, such as with dtype=str."
            )
        return found[0] if found else None

    @cached_property
    def _by_reading(self) -> dict[_Index, list[_Index]]:
        found = defaultdict(list)
        for key in self.keys:
            found[_reading(key)].append(key)
        return found


def as_tuple(label: Any) -> _Index:
    """A label's parts, with nested tuples spread out as Pyomo does."""
    if not isinstance(label, tuple):
        return (label,)
    return tuple(item for part in label for item in as_tuple(part))


def _split(parts: _Index) -> _Index:
    """The parts, with the text of a tuple read as that tuple."""
    if len(parts) != 1 or not isinstance(parts[0], str):
        return parts
    with suppress(ValueError, SyntaxError, RecursionError, MemoryError, TypeError):
        return as_tuple(ast.literal_eval(parts[0]))
    return tuple(parts[0].split(","))


def _reading(parts: _Index) -> _Index:
    return tuple(map(_read, parts))


def _read(part: Any) -> Any:
    """The number, the moment or else the text that a label's text stands for."""
    text = str(part).strip()
    for parse in (int, float, datetime.datetime.fromisoformat, datetime.time.fromisoformat):
        with suppress(ValueError):
            return parse(text)
    return text
