"""What it takes to walk a Pyomo model and its expressions."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from pyomo_ddro.errors import InputError
from pyomo_ddro.runtime.sharing import shared

T = TypeVar("T")

# Levels that a Memo recurses before it starts afresh. At up to 6 frames a level, that leaves most
# of Python's default limit of 1,000 to the caller.
_LEVELS = 60
# A recursion through C takes up to 400 bytes a frame, and this many fit in a stack of 8 MB.
_FRAMES = 15_000


def require_model(model: Any) -> None:
    if not (hasattr(model, "component_data_objects") and model.parent_component().is_constructed()):
        raise InputError(
            f"Expected a constructed Pyomo model, not this {type(model).__name__}. Pass a "
            "ConcreteModel, or the result of create_instance()."
        )


@shared
@contextmanager
def _room() -> Iterator[None]:
    limit, was_collecting = sys.getrecursionlimit(), gc.isenabled()
    sys.setrecursionlimit(max(limit, _FRAMES))
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        sys.setrecursionlimit(limit)


@contextmanager
def walking() -> Iterator[None]:
    """Raise the recursion limit and pause garbage collection, for a walk over expressions.

    Expressions may be deep, and have many small objects. A RecursionError becomes an InputError.
    """
    try:
        with _room():
            yield
    except RecursionError:
        raise InputError(
            "An expression is nested too deeply, or holds itself. Give some of its intermediate "
            "results variables of their own."
        ) from None


class _TooDeep(BaseException):
    """Carries a node to the top of the stack, past handlers of ordinary errors."""


class Memo(Generic[T]):
    """`memo(node)` is `visit(node)`, computed once for each node, at any depth.

    `visit` calls the memo on a node's children. Far down, it is abandoned, and run again once
    the deeper nodes are known.
    """

    def __init__(self, visit: Callable[[Any], T]) -> None:
        self._visit = visit
        self._known: dict[int, T] = {}
        self._nodes: list[Any] = []  # kept alive, so that their ids stay theirs
        self._depth = 0

    def remember(self, node: Any, result: T) -> T:
        self._known[id(node)] = result
        self._nodes.append(node)
        return result

    def __call__(self, node: Any) -> T:
        if id(node) in self._known:
            return self._known[id(node)]
        if self._depth == _LEVELS:
            raise _TooDeep(node)
        self._depth += 1
        try:
            return self.remember(node, self._visit(node))
        except _TooDeep as deep:
            if self._depth > 1:
                raise
            pending = {id(node): node, id(deep.args[0]): deep.args[0]}
        finally:
            self._depth -= 1
        self._finish(pending)
        return self._known[id(node)]

    def _finish(self, pending: dict[int, Any]) -> None:
        """Visit the abandoned nodes, deepest first."""
        self._depth = 1
        try:
            while pending:
                node = pending[next(reversed(pending))]
                try:
                    self.remember(node, self._visit(node))
                    pending.popitem()
                except _TooDeep as deep:
                    if id(deep.args[0]) in pending:
                        raise InputError("an Expression holds itself; break the cycle") from None
                    pending[id(deep.args[0])] = deep.args[0]
        finally:
            self._depth = 0
