"""What identifies a stored row: a digest of everything that went into it.

A pickle will not do. It names a module's function without its code, and it differs from run to
run with the order of sets and with which equal strings happen to be one object.
"""

from __future__ import annotations

import hashlib
import sys
import uuid
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pyomo_ddro.balls.base import Ball
from pyomo_ddro.batches.origins import is_library, is_standard
from pyomo_ddro.batches.reach import Doubt, Library, Source, reached_by
from pyomo_ddro.batches.releases import Releases, edit_since_import, file_digest
from pyomo_ddro.errors import InputError

_SCALARS = (type(None), bool, float, complex, str)
# Python's own bookkeeping attributes of a class. Some appear only once it has been pickled.
_CLASS_NOTES = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__slotnames__", "__firstlineno__"),
    *("__annotations__", "__annotations_cache__", "__annotate_func__", "__orig_bases__"),
    *("__dataclass_fields__", "__dataclass_params__", "_abc_impl"),
}
# The same for a module: where it was found, and which warnings it has given.
_MODULE_NOTES = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__", "__doc__"),
    *("__annotations__", "__annotate__", "__conditional_annotations__", "__warningregistry__"),
}
_IMMUTABLE_TYPE = 1 << 8  # in a class's __flags__: it is written in C


class Key(NamedTuple):
    """The primary key of a stored row."""

    setup: str  # build, extract and the options of solve
    case: str
    repeat: int  # how many equal cases came before it in its batch


def row_keys(
    build: Any, extract: Any, solve_options: Mapping[str, Any], cases: Sequence[Mapping[str, Any]]
) -> list[Key]:
    """The store's key for each case. Warns if code is found whose changes cannot be detected."""
    releases, doubts = Releases(), set[str]()

    def fingerprint(value: Any, what: str) -> str:
        try:
            return _Digests(releases, doubts).of(value).hex()
        except Exception as error:
            raise InputError(
                f"The store cannot tell whether {what} has changed, since it cannot read all that "
                f"this uses: {error}. Create that object inside build, or leave out store=."
            ) from error

    options = sorted(item for item in solve_options.items() if item[0] != "tee")
    setup = fingerprint(
        (build, extract, options, Library("pyomo_ddro")), "build, extract or an option of solve"
    )
    keys, seen = [], Counter[str]()
    for position, case in enumerate(cases):
        digest = fingerprint(sorted(case.items()), f"case {position}")
        keys.append(Key(setup, digest, seen[digest]))
        seen[digest] += 1
    if doubts:
        warnings.warn(
            f"Stored rows are solved again, since {min(doubts)}, and the store cannot tell whether "
            "that code has changed. To resume, use import statements, and set sys.path beforehand.",
            stacklevel=3,
        )
    return keys


class _Digests:
    def __init__(self, releases: Releases, doubts: set[str]) -> None:
        self._releases, self._doubts = releases, doubts
        self._known: dict[int, tuple[Any, bytes]] = {}  # keeps values alive, so ids stay unique
        self._depth = 0

    def of(self, value: Any) -> bytes:
        kind = type(value)
        if kind in _SCALARS:
            return _hash(kind, ascii(value).encode())
        if kind is int:
            return _hash(kind, hex(value).encode())
        if kind in (bytes, bytearray):
            return _hash(kind, value)
        if id(value) not in self._known:
            # A placeholder, which ends the recursion in a value that contains itself.
            self._known[id(value)] = value, _hash(slice, str(self._depth).encode())
            self._depth += 1
            digests = list(map(self.of, self._parts(value)))
            self._depth -= 1
            if isinstance(value, set | frozenset):
                digests.sort()
            self._known[id(value)] = value, _hash(kind, b"".join(digests))
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> Sequence[Any]:
        kind = type(value)
        if kind is Library:
            return [value.module, self._releases.of(value.module)]
        if kind is Source:
            return [edit_since_import(sys.modules.get(value.module))]
        if kind is Doubt:
            self._doubts.add(value.reason)
            return [uuid.uuid4().hex]
        if isinstance(value, ModuleType) and not is_library(value.__name__):
            members = sorted(item for item in vars(value).items() if item[0] not in _MODULE_NOTES)
            digests = {name: self._of_member(member, value) for name, member in members}
            return [digests, Source(value.__name__)]
        return _parts(value)

    def _of_member(self, member: Any, module: ModuleType) -> bytes:
        """The digest of a module's member, or of the module's file if the member is unreadable."""
        count, depth = len(self._known), self._depth
        try:
            return self.of(member)
        except Exception:
            if not (digest := file_digest(module)):
                raise
            self._known, self._depth = dict(list(self._known.items())[:count]), depth
            return digest.encode()


def _hash(kind: type, content: Any) -> bytes:
    digest = hashlib.sha256(kind.__name__.encode() + b"\0")
    digest.update(content)
    return digest.digest()


def _parts(value: Any) -> Sequence[Any]:
    """The values that together determine this one."""
    kind = type(value)
    if kind in (list, tuple, set, frozenset):
        return list(value)
    if isinstance(value, set | frozenset):
        return [(kind, getattr(value, "__dict__", None)), *value]
    if kind is dict:
        return [part for item in value.items() for part in item]
    if kind in (np.ndarray, np.memmap):
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [str(value.dtype), value.shape, content]
    if kind is CodeType:
        counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        return [value.co_code, value.co_exceptiontable, value.co_consts, *counts, *names]
    if kind is FunctionType:
        return _function_parts(value)
    if kind is cached_property:
        return [value.func]
    if isinstance(value, ModuleType):
        return [Library(value.__name__)]
    if isinstance(value, type):
        return _class_parts(value)
    return _object_parts(value)


def _home(module: str | None) -> Library | Source:
    return Library(module) if module and is_library(module) else Source(module or "")


def _class_parts(kind: type) -> list[Any]:
    home = _home(kind.__module__)
    if isinstance(home, Library) and not _is_made_on_request(kind):
        return [home, kind.__qualname__]
    if kind.__flags__ & _IMMUTABLE_TYPE:
        return [file_digest(sys.modules.get(kind.__module__)), kind.__qualname__]
    members = sorted(item for item in vars(kind).items() if item[0] not in _CLASS_NOTES)
    return [home, kind.__qualname__, type(kind), kind.__bases__, members]


def _is_made_on_request(kind: type) -> bool:
    """Whether the standard library made the class for the user, as make_dataclass does.

    Such a class names a standard module, but is not found in it.
    """
    if kind.__flags__ & _IMMUTABLE_TYPE or not is_standard(kind.__module__):
        return False
    path, module = kind.__qualname__.split("."), sys.modules.get(kind.__module__)
    return reduce(lambda owner, name: getattr(owner, name, None), path, module) is not kind


def _object_parts(value: Any) -> list[Any]:
    """The values from which pickle would rebuild the object."""
    kind = type(value)
    if kind.__name__ in ("member_descriptor", "getset_descriptor", "_tuplegetter"):
        return [getattr(value, "__name__", value.__doc__)]
    reducer = cloudpickle.Pickler.dispatch_table.get(kind)
    if isinstance(value, Ball) and "_label" in vars(value):  # how it prints is no part of a case
        value = value.changed()
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):  # it goes by name, as a function under lru_cache does
        home, wrapped = (
            _home(getattr(value, "__module__", None)),
            getattr(value, "__wrapped__", None),
        )
        is_opaque = isinstance(home, Source) and wrapped is None  # as the user's compiled code is
        return [recipe, home, wrapped, is_opaque and file_digest(sys.modules.get(home.module))]
    maker, arguments, state, members, items = (*recipe, None, None, None)[:5]
    if type(state) is dict and is_library(kind.__module__):
        state = {name: part for name, part in state.items() if not _is_cache(kind, name)}
    return [maker, arguments, state, list(members or ()), list(items or ())]


def _is_cache(kind: type, name: Any) -> bool:
    """Whether the attribute is only a cache, such as a networkx graph gains when it is read."""
    is_view = isinstance(getattr(kind, str(name), None), cached_property)
    return is_view or name == "__networkx_cache__"


def _function_parts(function: FunctionType) -> list[Any]:
    code, home = function.__code__, _home(function.__globals__.get("__name__"))
    is_named = is_library(function.__module__) and "<" not in function.__qualname__
    if isinstance(home, Library) and is_named and not hasattr(function, "__wrapped__"):
        return [home, function.__qualname__, code]
    defaults = function.__defaults__, function.__kwdefaults__
    return [home, code, defaults, vars(function), reached_by(function)]
