"""Write piecewise-linear terms by their epigraphs: t ≥ each piece, where t = max(pieces).

`abs`, `max`, `min`, and an `Expr_if` that takes the larger or the smaller of its branches, are
such maxima, which the model must push down, or minima, which it must push up. The new problem is
always a relaxation, so its optimum is the true one if it is verified on the problem as written.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Mask, Sparse, row_max
from pyomo_ddro.program.candidate import Candidate
from pyomo_ddro.program.problem import Problem, SomeNames
from pyomo_ddro.program.program import (
    Columns,
    Family,
    Program,
    complete,
    constants,
    scale,
    selector,
    stack,
    widen,
)
from pyomo_ddro.program.templates import Template, TemplateKernel
from pyomo_ddro.reductions.base import Reduction
from pyomo_ddro.tolerances import ROUNDING

_PIECEWISE = ("abs", "max", "min", "if")


@dataclass(frozen=True)
class _Extreme:
    """`sign * point[columns]` is the largest of `sign * piece @ point`, row by row."""

    columns: Indices
    sign: Array
    pieces: list[Sparse]


class Epigraphs(Reduction[Problem, Problem]):
    """Replace piecewise-linear terms by epigraph variables and linear rows.

    The new problem starts with the given one's rows and columns.
    """

    #: False if a term is in an equality, where the relaxation may be loose.
    is_exact = True

    def accepts(self, problem: Problem) -> bool:
        families = problem.everything.used_families
        self._piecewise = [family for family in families if _outermost(family) in _PIECEWISE]
        if not self._piecewise:
            return False
        down, up, held = _pushes(problem)
        self._lifter = _Lifter(len(problem.program.columns))
        for family in self._piecewise:
            self._lifter.lift(family, down[family.columns], up[family.columns])
        self.is_exact = not any(held[family.columns].any() for family in self._piecewise)
        return bool(self._lifter.extremes)

    def apply(self, problem: Problem) -> Problem:
        program, width = problem.program, self._lifter.width
        rows = [
            scale(widen(piece, width) - selector(extreme.columns, width), extreme.sign, None)
            for extreme in self._lifter.extremes
            for piece in extreme.pieces
        ]
        count = sum(part.shape[0] for part in rows)
        others = [f for f in program.families if not any(f is own for own in self._piecewise)]
        self._given = program
        self._lifted = Program(
            stack([program.rows, *rows], width),
            np.concatenate([program.lower, np.full(count, -np.inf)]),
            np.concatenate([program.upper, np.zeros(count)]),
            program.columns + Columns.free(width - len(program.columns)),
            (*others, *self._lifter.families),
        )
        names = SomeNames(problem.names, len(program.lower), len(program.columns))
        return replace(problem.with_program(self._lifted), names=names, helper_rows=count)

    def point(self, given: Array) -> Array:
        """A point of the given problem as one of the new, with each epigraph variable tight."""
        point = np.pad(given, (0, len(self._lifted.columns) - len(given)))
        complete(point, self._lifted.families)
        for extreme in self._lifter.extremes:
            values = [extreme.sign * (piece @ point[: piece.shape[1]]) for piece in extreme.pieces]
            point[extreme.columns] = extreme.sign * np.max(values, axis=0)
        return point

    def invert(self, candidate: Candidate) -> Candidate:
        point, multipliers = candidate.point, candidate.multipliers
        return replace(
            candidate,
            point=None if point is None else point[: len(self._given.columns)],
            multipliers=None if multipliers is None else multipliers[: len(self._given.lower)],
        )


def _outermost(family: Family) -> str | None:
    """Return the name of the outermost operation of a family's template, if it has one."""
    return (
        family.kernel.template.steps[-1][0] if isinstance(family.kernel, TemplateKernel) else None
    )


def _pushes(problem: Problem) -> tuple[Mask, Mask, Mask]:
    """For each column, whether some row wants it low, wants it high, or holds it in an equality."""
    program = problem.program
    is_equality = program.lower == program.upper
    low, high = (np.isfinite(limit) & ~is_equality for limit in (program.upper, program.lower))
    low[0] = True
    lows, highs = [low], [high]
    for risk in problem.risks:  # a worst case rises with each cost, and is itself pushed down
        if risk.matrix is None:
            rises, falls = np.ones((2, risk.inputs.shape[0]), dtype=bool) * [[True], [False]]
        else:
            rises, falls = ((side).sum(axis=0) > 0 for side in (risk.matrix > 0, risk.matrix < 0))
        lows.append(rises if risk.sign > 0 else falls)
        highs.append(falls if risk.sign > 0 else rises)
    down, up = _passed_on(problem.everything.rows, np.concatenate(lows), np.concatenate(highs))
    return down, up, is_equality @ abs(program.rows) > 0


def _passed_on(rows: Sparse, down: Mask, up: Mask) -> tuple[Mask, Mask]:
    """Propagate from rows to columns whether the model pushes them down or up."""
    rising, falling = (rows > 0).astype(float), (rows < 0).astype(float)
    return down @ rising + up @ falling > 0, up @ rising + down @ falling > 0


class _Lifter:
    """Gives each step of a template a column, and works inwards from the outermost step."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.extremes: list[_Extreme] = []
        self.families: list[Family] = []  # for the steps that stay nonlinear

    def lift(self, family: Family, down: Mask, up: Mask) -> None:
        assert isinstance(family.kernel, TemplateKernel)
        template, count = family.kernel.template, len(family.columns)
        last, size = len(template.steps) - 1, len(template.is_variable)
        columns = [*(self.width + np.arange(last * count)).reshape(last, count), family.columns]
        width = self.width = self.width + last * count
        slots = [widen(family.inputs[slot::size], width) for slot in range(size)]

        def operands(step: int) -> list[Sparse]:
            def term(slot: int, inner: int | None) -> Sparse:
                if inner is None:
                    return slots[slot]
                return scale(selector(columns[inner], width), constants(slots[slot]), None)

            empty = sparse.csr_array((count, width))
            return [
                sum((term(*part) for part in parts), empty) for parts in template.steps[step][1]
            ]

        is_low, is_high, is_used = np.zeros((3, width), dtype=bool)
        is_low[family.columns], is_high[family.columns], is_used[family.columns] = down, up, True
        for step in reversed(range(last + 1)):
            own = columns[step]
            sign, pieces = _as_extreme(template, step, operands, count)
            is_lifted = is_used[own] & (sign != 0) & ~np.where(sign > 0, is_high[own], is_low[own])
            if len(kept := np.flatnonzero(is_used[own] & ~is_lifted)):
                kernel = family.kernel.like(
                    template._replace(steps=template.steps[: step + 1]), len(kept)
                )
                inputs = family.inputs[(size * kept[:, None] + np.arange(size)).ravel()]
                self.families.append(Family(kernel, own[kept], inputs))
            if len(lifted := np.flatnonzero(is_lifted)):
                extreme = _Extreme(own[lifted], sign[lifted], [piece[lifted] for piece in pieces])
                self.extremes.insert(0, extreme)
                for piece in extreme.pieces:
                    low, high = _passed_on(piece, extreme.sign > 0, extreme.sign < 0)
                    is_low, is_high, is_used = is_low | low, is_high | high, is_used | low | high


def _as_extreme(
    template: Template, step: int, operands: Any, count: int
) -> tuple[Array, list[Sparse]]:
    """For each instance 1 if the step is the largest of the pieces, -1 if the least, or else 0."""
    name, parts = template.steps[step]
    if name == "abs":
        (inside,) = operands(step)
        return np.ones(count), [inside, -inside]
    if name in ("max", "min"):
        return np.full(count, 1.0 if name == "max" else -1.0), operands(step)
    test = parts[0][0][1] if name == "if" and len(parts[0]) == 1 else None
    if test is None or template.steps[test][0] not in ("le", "lt"):
        return np.zeros(count), []
    # The first branch is taken where `margin` is positive, so it must lead by a multiple of that.
    (smaller, larger), (_, first, second) = operands(test), operands(step)
    margin, lead, ones = larger - smaller, first - second, np.ones(first.shape[1])
    norms = margin.multiply(margin).sum(axis=1)
    multiple = margin.multiply(lead).sum(axis=1) / np.where(norms > 0, norms, 1)
    misfit = row_max(abs(lead - scale(margin.tocsr(), multiple, None)).tocsr(), ones)
    fits = misfit <= ROUNDING * row_max((abs(first) + abs(second)).tocsr(), ones)
    return np.where(fits, np.sign(multiple), 0), [first, second]
