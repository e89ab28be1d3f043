"""The values outside a function that it can reach, read from its bytecode."""

from __future__ import annotations

import dis
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from pyomo_ddro.batches.origins import is_library

Steps = Sequence[dis.Instruction]

_GLOBAL_LOADS = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
_CELL_LOADS = {"LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"}
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD"}
_READS_ANY_GLOBAL = {"globals", "eval", "exec"}
_IMPORTS_BY_NAME = {"import_module", "__import__"}
_RUNS_A_FILE = {"run_path", "run_module", "exec_module", "load_module", "addsitedir", "exec"}


class Library(NamedTuple):
    """A library module, identified by name so that it need not be loaded here."""

    module: str


class Source(NamedTuple):
    """A module of the user's, which a worker imports afresh from its file."""

    module: str


class Doubt(NamedTuple):
    """Code that is chosen as the function runs, and so cannot be followed."""

    reason: str


def reached_by(function: FunctionType) -> dict[str, Any]:
    """The outside values that a function uses, by name.

    These are its closure and, for the user's own functions, the globals and imports that they name.
    """
    code, scope = function.__code__, function.__globals__
    steps = [step for step in _instructions(code) if step.opname != "EXTENDED_ARG"]
    cells = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            cells[name] = cell.cell_contents
    reached = {name: value for name, value in cells.items() if not _is_own_module(value)}
    reached |= _loaded(steps, _CELL_LOADS, cells)
    if is_library(scope.get("__name__")):
        return reached
    reached |= {f"global {k}": value for k, value in _loaded(steps, _GLOBAL_LOADS, scope).items()}
    reached |= _imported(steps, scope.get("__package__"))
    reached |= _computed(steps, function)
    return reached


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_own_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and not is_library(value.__name__)


def _attributes_after(steps: Steps, position: int) -> list[str]:
    following = (steps[later] for later in range(position + 1, len(steps)))
    return [step.argval for step in takewhile(lambda s: s.opname in _ATTRIBUTE_LOADS, following)]


def _loaded(steps: Steps, loads: set[str], values: dict[str, Any]) -> dict[str, Any]:
    """The entries of `values` that these instructions load, by dotted name.

    For a user's module `config`, `config.CAP` yields only that value, so other edits to the module
    do not count. A bare `config` yields the whole module.
    """
    loaded = {}
    for position, step in enumerate(steps):
        if step.opname in loads and step.argval in values:
            path, value = step.argval, values[step.argval]
            for name in _attributes_after(steps, position):
                if not _is_own_module(value) or name.startswith("__") or not hasattr(value, name):
                    break
                loaded[f"{path} itself"] = Source(value.__name__)
                path, value = f"{path}.{name}", getattr(value, name)
            loaded[path] = value
    return loaded


def _imported(steps: Steps, package: str | None) -> dict[str, Any]:
    imported: dict[str, Any] = {}
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            imported |= _import("." * level.argval + step.argval, package, members.argval or ())
    return imported


def _import(name: str, package: str | None, members: Sequence[str] = ()) -> dict[str, Any]:
    try:
        name = importlib.util.resolve_name(name, package)
        if is_library(name):
            return {f"import {name}": Library(name)}
        outermost = __import__(name, fromlist=members)
    except ImportError as error:  # the case will report it
        return {f"import {name}": str(error)}
    module = sys.modules[name]
    if not members:
        return {f"import {name}": (outermost, module)}
    found = {f"import {name}.{member}": getattr(module, member, None) for member in members}
    return found | {f"import {name} itself": Source(name)}


def _computed(steps: Steps, function: FunctionType) -> dict[str, Any]:
    """What the function reaches dynamically, as by `eval`, `globals` or `import_module`."""
    scope, reached = function.__globals__, dict[str, Any]()
    for position, step in enumerate(steps):
        if step.opname not in _GLOBAL_LOADS | _ATTRIBUTE_LOADS | {"LOAD_FAST", "LOAD_FAST_BORROW"}:
            continue
        name, is_global = step.argval, step.opname in _GLOBAL_LOADS
        after = _attributes_after(steps, position)
        if is_global and name in _READS_ANY_GLOBAL and scope.get("__name__") != "__main__":
            reached["every global"] = sys.modules.get(scope.get("__name__", ""))
        if name in _IMPORTS_BY_NAME and (literal := _only_argument(steps, position)):
            reached |= _import(literal, None)
        elif name in _IMPORTS_BY_NAME | _RUNS_A_FILE or (
            name == "sys" and after[:1] in (["path"], ["modules"])
        ):
            used = ".".join([name, *after[:1]])
            reached["doubt"] = Doubt(f"{function.__qualname__} finds code with {used}")
    return reached


def _only_argument(steps: Steps, position: int) -> str | None:
    """The argument of the function loaded at `position`, if it is one string literal, or None."""
    following = (step for step in steps[position + 1 :] if step.opname != "PUSH_NULL")
    argument, call = next(following), next(following, None)
    is_literal = argument.opname == "LOAD_CONST" and isinstance(argument.argval, str)
    return argument.argval if is_literal and call and "CALL" in call.opname else None
