"""Many nonlinear functions of a few variables, with dense derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Sparse
from pyomo_ddro.program.predictors import TemplatePart
from pyomo_ddro.program.program import Kernel

_SAMPLE = 1000  # functions that are enough to judge the size of their gradients
_STEP = 1.5e-8  # for a Hessian by differences of the gradient: the root of machine precision


class Part(Protocol):
    """Some functions of x. Each array of derivatives has a row for each of x[`columns`]."""

    columns: Indices

    def values(self, x: Array) -> Array: ...

    def slopes(self, x: Array) -> Array: ...

    def hessian(self, x: Array, weights: Array) -> Array: ...

    def expressions(self, x: Sequence[Any]) -> list[Any]: ...


class Curved:
    """A vector of `count` nonlinear functions of `width` variables.

    It is the sum of `spread @ part` over the parts, where a `spread` of None is the identity.
    """

    def __init__(self, parts: Sequence[tuple[Sparse | None, Part]], count: int, width: int) -> None:
        self._parts, self.count, self.width = parts, count, width
        self._values = self._slopes = np.empty(0), np.empty(0)  # each with the x that it is for

    def values(self, x: Array) -> Array:
        if not np.array_equal(x, self._values[0]):
            terms = [p.values(x) if s is None else s @ p.values(x) for s, p in self._parts]
            self._values = x.copy(), sum(terms[1:], terms[0])
        return self._values[1]

    def slopes(self, x: Array) -> Array:
        """The transposed Jacobian, with a row for each variable. It must not be changed."""
        if not np.array_equal(x, self._slopes[0]):
            self._slopes = np.empty(0), np.empty(0)  # frees the old one first
            self._slopes = x.copy(), self._summed_gradients(x)
        return self._slopes[1]

    def hessian(self, x: Array, weights: Array) -> Array:
        """The Hessian of `weights @ values`, as a full matrix."""
        total = np.zeros((self.width, self.width))
        for spread, part in self._parts:
            own = weights if spread is None else spread.T @ weights
            total[np.ix_(part.columns, part.columns)] += part.hessian(x, own)
        return total

    def expressions(self, x: Sequence[Any]) -> list[Any]:
        terms = [combined(spread, part.expressions(x)) for spread, part in self._parts]
        return [sum(each) for each in zip(*terms, strict=True)]

    def thinned(self, step: int) -> Curved | None:
        """Every `step`th function, if they can be taken apart."""
        parts = [
            p.thinned(step) for s, p in self._parts if s is None and isinstance(p, TemplatePart)
        ]
        if len(parts) < len(self._parts):
            return None
        return Curved([(None, part) for part in parts], len(range(0, self.count, step)), self.width)

    def sampled_slopes(self, x: Array) -> Array:
        """The gradients of an evenly spread sample of the functions, one in each column."""
        return self.slopes(x)[:, :: self._step] if self._sample is None else self._sample.slopes(x)

    @property
    def _step(self) -> int:
        return 1 + self.count // _SAMPLE

    @cached_property
    def _sample(self) -> Curved | None:
        return self.thinned(self._step)

    def _summed_gradients(self, x: Array) -> Array:
        (spread, part), *others = self._parts
        if not others and spread is None and len(part.columns) == self.width:
            return part.slopes(x)
        total = np.zeros((self.width, self.count))
        for spread, part in self._parts:
            for column, row in zip(part.columns, part.slopes(x), strict=True):
                total[column] += row if spread is None else spread @ row
        return total


class MixedKernel:
    """The kernel for `mixing @ curved`, or for `curved` itself if `mixing` is None."""

    def __init__(self, curved: Curved, mixing: Sparse | None) -> None:
        self._curved, self._mixing = curved, mixing
        self.count = curved.count if mixing is None else mixing.shape[0]
        self._triangle: Any = np.tril_indices(curved.width)
        self.hessian_pattern: tuple[Indices, Indices] | None = self._triangle

    @cached_property
    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        """The dense Jacobian's indices, made on demand since they are twice its size."""
        inputs, outputs = np.divmod(np.arange(self.count * self._curved.width), self.count)
        return outputs, inputs

    def values(self, inputs: Array) -> Array:
        return self._mixed(self._curved.values(inputs))

    def jacobian(self, inputs: Array) -> Array:
        return np.concatenate([self._mixed(row) for row in self._curved.slopes(inputs)])

    def hessian(self, inputs: Array, weights: Array) -> Array:
        weights = weights if self._mixing is None else self._mixing.T @ weights
        return self._curved.hessian(inputs, weights)[self._triangle]

    def expressions(self, inputs: Sequence[Any]) -> list[Any]:
        return combined(self._mixing, self._curved.expressions(inputs))

    def _mixed(self, values: Array) -> Array:
        return values if self._mixing is None else self._mixing @ values


class LinearPart:
    """The Part `matrix @ x + offset`."""

    def __init__(self, matrix: Sparse, offset: Array) -> None:
        self.columns = np.unique(matrix.indices).astype(np.intp)
        self._slopes, self._offset = matrix[:, self.columns].T.toarray(order="C"), offset

    def values(self, x: Array) -> Array:
        return x[self.columns] @ self._slopes + self._offset

    def slopes(self, x: Array) -> Array:
        return self._slopes

    def hessian(self, x: Array, weights: Array) -> Array:
        return np.zeros((len(self.columns),) * 2)

    def expressions(self, x: Sequence[Any]) -> list[Any]:
        linear = combined(self._slopes.T, [x[column] for column in self.columns])
        return [
            terms + constant for terms, constant in zip(linear, self._offset.tolist(), strict=True)
        ]


class KernelPart:
    """The Part that applies any kernel to `matrix @ x + offset`.

    Finite differences never step above the bounds `upper`.
    """

    def __init__(
        self, kernel: Kernel, count: int, matrix: Sparse, offset: Array, upper: Array
    ) -> None:
        self._kernel, self._count, self._upper = kernel, count, upper
        self._matrix, self._offset = matrix, offset
        self.columns = np.arange(matrix.shape[1])

    def values(self, x: Array) -> Array:
        return self._kernel.values(self._matrix @ x + self._offset)

    def slopes(self, x: Array) -> Array:
        entries = self._kernel.jacobian(self._matrix @ x + self._offset)
        shape = self._count, len(self._offset)
        jacobian = sparse.coo_array((entries, self._kernel.jacobian_pattern), shape)
        if len(self._offset) == len(x):  # a grey box, whose own Jacobian is no larger
            return self._matrix.T @ jacobian.T.toarray()
        return (jacobian.tocsr() @ self._matrix).T.toarray()

    def hessian(self, x: Array, weights: Array) -> Array:
        if self._kernel.hessian_pattern is None:
            half = self._differences(x, weights) / 2
        else:
            left, right = self._kernel.hessian_pattern
            entries = self._kernel.hessian(self._matrix @ x + self._offset, weights)
            halved, shape = np.where(left == right, entries / 2, entries), (len(self._offset),) * 2
            local = sparse.csr_array((halved, (left, right)), shape)
            half = (self._matrix.T @ local @ self._matrix).toarray()
        return half + half.T

    def expressions(self, x: Sequence[Any]) -> list[Any]:
        inputs = zip(combined(self._matrix, x), self._offset.tolist(), strict=True)
        return self._kernel.expressions([linear + constant for linear, constant in inputs])

    def _differences(self, x: Array, weights: Array) -> Array:
        steps = _STEP * np.maximum(1, abs(x))
        steps[x + steps > self._upper] *= -1
        here = self.slopes(x) @ weights
        moved = np.array([self.slopes(x + step) @ weights for step in np.diag(steps)])
        return (moved - here) / steps[:, None]


def combined(matrix: Sparse | None, terms: Sequence[Any]) -> list[Any]:
    """`matrix @ terms`, for Pyomo expressions."""
    if matrix is None:
        return list(terms)
    matrix = sparse.csr_array(matrix)
    products = [a * terms[k] for a, k in zip(matrix.data.tolist(), matrix.indices, strict=True)]
    return [sum(products[a:b], 0.0) for a, b in zip(matrix.indptr, matrix.indptr[1:], strict=False)]
