"""Many instances of one template, as a function of a few linear predictors.

A logistic loss has one predictor, z = row · x. Its derivatives by x are those by z times the rows,
so the work is a few passes over the table, and matrix products.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.core.expr as pyomo_math

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.program.elementwise import Elementwise
from pyomo_ddro.program.shapes import Template, Terms
from pyomo_ddro.program.smoothness import has_callbacks
from pyomo_ddro.program.templates import CASADI, PYOMO, SYMBOLICS

_CHUNK = 2**15  # matrix entries handled at once, which then stay in the cache
_MOST_SLOTS = 48  # each pair of predictors may take an array over all the instances
_LEAST_CHUNK = 512  # columns, below which a product of wide matrices loses its speed
_PROPORTIONAL = 1e-15  # two slots that differ from a multiple by this share differ by rounding


class _Predictor(NamedTuple):
    places: Indices  # among the part's columns
    matrix: Array  # a row for each of those, and a column for each instance


def suits(template: Template) -> bool:
    """Whether TemplatePart can take this template: few variable slots, no external functions."""
    return sum(template.is_variable) <= _MOST_SLOTS and not has_callbacks(template)


class TemplatePart:
    """The Part made of `count` instances of one template.

    The slots' coefficients are numbers or arrays. `position` maps their columns to places in x.
    """

    def __init__(
        self, template: Template, slots: Sequence[Terms], count: int, position: Mapping[int, int]
    ) -> None:
        self._template, self._count = template, count
        self.columns = np.array(sorted({position[c] for slot in slots for c in slot if c}), np.intp)
        self._predictors: list[_Predictor] = []
        self._offsets: list[Array] = []
        #: For each slot: its multiple of which predictor, and its offset or that offset's number.
        self._slots = [(*self._predictor(slot, position), self._offset(slot)) for slot in slots]
        with SYMBOLICS:
            z, offsets = (
                [casadi.SX.sym("u") for _ in s] for s in (self._predictors, self._offsets)
            )
            value = template.replay([*map(casadi.SX, self._filled(z, offsets))], CASADI, casadi)
            second, first = casadi.hessian(value, casadi.vertcat(casadi.SX(0, 1), *z))
            second = casadi.tril(second)
            self._pairs = list(zip(*second.sparsity().get_triplet(), strict=True))
            self._value = Elementwise(z + offsets, [value])
            self._derivatives = Elementwise(
                z + offsets, [*casadi.vertsplit(first), *second.nonzeros()]
            )
        self._known = np.empty(0), np.empty(0)  # the last x, and the derivatives there

    def values(self, x: Array) -> Array:
        return self._value(self._inputs(x), self._count)[0]

    def slopes(self, x: Array) -> Array:
        first = self._derivatives_at(x)
        if len(self._predictors) == 1:
            return self._predictors[0].matrix * first[0]
        total = np.zeros((len(self.columns), self._count))
        for (places, matrix), slope in zip(self._predictors, first, strict=False):
            for place, row in zip(places, matrix, strict=True):
                total[place] += row * slope
        return total

    def hessian(self, x: Array, weights: Array) -> Array:
        half = np.zeros((len(self.columns),) * 2)
        second = self._derivatives_at(x)[len(self._predictors) :]
        for (j, k), bend in zip(self._pairs, second, strict=True):
            left, right, bend = self._predictors[j], self._predictors[k], weights * bend
            if not np.isfinite(bend.sum()):
                bend[weights == 0] = 0  # a term with no weight may be undefined here
            block = weighted_products(left.matrix, bend, right.matrix)
            half[np.ix_(left.places, right.places)] += block / 2 if j == k else block
        return half + half.T

    def expressions(self, x: Sequence[Any]) -> list[Any]:
        def linear(predictor: _Predictor) -> list[Any]:
            members = [x[column] for column in self.columns[predictor.places]]
            rows = predictor.matrix.T.tolist()
            return [sum(a * member for a, member in zip(r, members, strict=True)) for r in rows]

        z, offsets = [*map(linear, self._predictors)], [each.tolist() for each in self._offsets]
        filled = (
            self._filled([a[i] for a in z], [b[i] for b in offsets]) for i in range(self._count)
        )
        return [self._template.replay(slots, PYOMO, pyomo_math) for slots in filled]

    def thinned(self, step: int) -> TemplatePart:
        """Every `step`th instance."""
        part = copy.copy(self)
        part._predictors = [
            _Predictor(p, matrix[:, ::step].copy()) for p, matrix in self._predictors
        ]
        part._offsets = [offset[::step].copy() for offset in self._offsets]
        part._count, part._known = len(range(0, self._count, step)), (np.empty(0), np.empty(0))
        return part

    def _filled(self, z: Sequence[Any], offsets: Sequence[Any]) -> list[Any]:
        return [
            (offsets[offset] if isinstance(offset, int) else offset) + (ratio and ratio * z[k])
            for ratio, k, offset in self._slots
        ]

    def _inputs(self, x: Array) -> list[Array]:
        own = x[self.columns]
        return [own[places] @ matrix for places, matrix in self._predictors] + self._offsets

    def _derivatives_at(self, x: Array) -> Array:
        if not np.array_equal(x, self._known[0]):
            self._known = x.copy(), self._derivatives(self._inputs(x), self._count)
        return self._known[1]

    def _predictor(self, slot: Terms, position: Mapping[int, int]) -> tuple[float, int]:
        """The slot's linear part as a multiple and a predictor's number, adding one if needed.

        Slots that are multiples of one another share a predictor.
        """
        keys = sorted(slot.keys() - {0}, key=position.__getitem__)
        if not keys:
            return 0.0, 0
        places = np.searchsorted(self.columns, [position[column] for column in keys])
        rows = [np.broadcast_to(slot[column], self._count) for column in keys]
        for k, known in enumerate(self._predictors):
            if np.array_equal(places, known.places) and (ratio := _ratio(rows, known.matrix)):
                return ratio, k
        self._predictors.append(_Predictor(places, np.array(rows)))
        return 1.0, len(self._predictors) - 1

    def _offset(self, slot: Terms) -> float | int:
        offset = np.asarray(slot.get(0, 0.0), dtype=float)
        if offset.min() == offset.max():
            return float(offset.min())
        for k, known in enumerate(self._offsets):
            if np.array_equal(offset, known):
                return k
        self._offsets.append(np.ascontiguousarray(offset))
        return len(self._offsets) - 1


def weighted_products(left: Array, weights: Array, right: Array) -> Array:
    """left diag(weights) rightᵀ."""
    total, step = np.zeros((len(left), len(right))), max(_CHUNK // len(left), _LEAST_CHUNK)
    for first in range(0, len(weights), step):
        part = slice(first, first + step)
        total += (left[:, part] * weights[part]) @ right[:, part].T
    return total


def _ratio(rows: Sequence[Array], matrix: Array) -> float:
    """The multiple of `matrix` that `rows` are, or 0."""
    largest = abs(matrix[0]).argmax()
    ratio = float(rows[0][largest] / matrix[0, largest]) if matrix[0, largest] else 0.0
    for row, known in zip(rows, matrix, strict=True):
        multiple = ratio * known
        is_equal = np.array_equal(row, multiple)
        if not (is_equal or (abs(row - multiple) <= _PROPORTIONAL * abs(multiple)).all()):
            return 0.0
    return ratio
