"""Whether a template that branches is nevertheless differentiable, as the Huber loss is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import casadi
import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.elementwise import Elementwise
from pyomo_ddro.program.shapes import Template, Terms
from pyomo_ddro.program.templates import CASADI, SYMBOLICS

_BRANCHES = ("abs", "max", "min", "le", "lt", "eq", "ne")
_JUMPS = ("ceil", "floor")
_INSTANCES = 12  # how many are tested, each along a random line of its own
# Where the lines are searched for a change of branch: either way, and over any ordinary scale.
_GRID = np.sinh(np.linspace(-30, 30, 241)) / 1e4
_PIECES, _ZOOMS = 128, 6  # which narrow a change down to 2e-13 of a step of the grid
_CONTINUOUS = 1e-6  # the largest jump that counts as none, relative to the value or derivative


def is_smooth(template: Template, slots: Sequence[Terms], count: int) -> bool:
    """Whether the value and derivative were continuous at every switch of branch found.

    The slots' coefficients are numbers, or arrays over `count` instances.
    """
    names = {name for name, _ in template.steps}
    if names.isdisjoint(_BRANCHES + _JUMPS):
        return True
    if not names.isdisjoint(_JUMPS) or has_callbacks(template):
        return False
    along = _along_lines(template, slots, count)
    lines = np.arange(_INSTANCES)
    seen = along(lines, np.tile(_GRID, (_INSTANCES, 1)))
    switches = seen[2:]
    kind, line, step = np.nonzero(_changes(switches))
    is_moving = (np.abs(np.diff(switches)) > 0).any(axis=(1, 2))
    if not np.isin(np.flatnonzero(is_moving), kind).all():
        return False
    sizes = np.fmax(abs(seen[:2, line, step]), abs(seen[:2, line, step + 1]))
    low, high, each = _GRID[step], _GRID[step + 1], np.arange(len(kind))
    jumps = np.zeros_like(sizes)
    for _ in range(_ZOOMS):
        points = np.linspace(low, high, _PIECES + 1, axis=1)
        seen = along(line, points)
        step = _changes(seen[2 + kind, each]).argmax(axis=1)
        low, high = points[each, step], points[each, step + 1]
        jumps = abs(seen[:2, each, step] - seen[:2, each, step + 1])
    return not (jumps > _CONTINUOUS * sizes).any()


def has_callbacks(template: Template) -> bool:
    return any(name.startswith("call") for name, _ in template.steps)


def _changes(switches: Array) -> Any:
    is_defined = np.isfinite(switches)
    return np.diff(switches > 0) & is_defined[..., 1:] & is_defined[..., :-1]


def _along_lines(template: Template, slots: Sequence[Terms], count: int) -> Callable[..., Array]:
    """A function that evaluates the template at given places on random lines.

    It returns the value, the directional derivative, and then each quantity whose sign selects a
    branch.
    """
    random = np.random.default_rng(0)
    chosen = random.integers(count, size=_INSTANCES)
    columns = {column for slot in slots for column in slot}
    moves = {column: random.normal(size=(2, _INSTANCES)) for column in sorted(columns)}
    moves[0] = np.outer([1, 0], np.ones(_INSTANCES))
    ends = np.zeros((len(slots), 2, _INSTANCES))  # each slot's start and direction
    for end, slot in zip(ends, slots, strict=True):
        for column, coefficient in slot.items():
            end += np.broadcast_to(coefficient, count)[chosen] * moves[column]

    switches: list[Any] = []

    def noting(name: str) -> Callable[..., Any]:
        def operation(*args: Any) -> Any:
            switches.extend([a - b for a, b in combinations(args, 2)] or args)
            return CASADI[name](*args)

        return operation

    with SYMBOLICS:
        t, symbols = casadi.SX.sym("t"), casadi.vertsplit(casadi.SX.sym("u", 2 * len(slots)))
        moved = [a + t * b for a, b in zip(symbols[::2], symbols[1::2], strict=True)]
        noted = {name: noting(name) for name in _BRANCHES}
        value = template.replay(moved, CASADI | noted, casadi)
        function = Elementwise([t, *symbols], [value, casadi.gradient(value, t), *switches])

    def along(lines: Any, places: Array) -> Array:
        data = np.repeat(ends.reshape(-1, _INSTANCES)[:, lines], places.shape[1], axis=1)
        results = function([places.ravel(), *data], places.size)
        return results.reshape(len(results), *places.shape)

    return along
