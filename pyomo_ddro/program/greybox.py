"""Pyomo's ExternalGreyBoxModel as a kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.errors import InputError
from pyomo_ddro.runtime.memory import require_memory

# Below this many entries a derivative is taken as dense, so zeros at the start do no harm.
_SMALL = 10_000
_BYTES_PER_ENTRY = 250  # our index arrays, and IPOPT's copies

# What a grey box computes: the methods for its values, Jacobian, Hessian and multipliers.
PARTS = {
    "outputs": (
        "evaluate_outputs",
        "evaluate_jacobian_outputs",
        "evaluate_hessian_outputs",
        "set_output_constraint_multipliers",
    ),
    "equalities": (
        "evaluate_equality_constraints",
        "evaluate_jacobian_equality_constraints",
        "evaluate_hessian_equality_constraints",
        "set_equality_constraint_multipliers",
    ),
    "objective": (
        "evaluate_objective",
        "evaluate_grad_objective",
        "evaluate_hessian_objective",
        None,
    ),
}


class GreyBox:
    """Wraps a grey box, setting its inputs only when they change so that it can cache its work."""

    def __init__(self, block: Any) -> None:
        self.block = block
        self.name: str = block.name
        self.model: Any = block.get_external_model() if hasattr(block, "inputs") else None
        if self.model is None:
            raise InputError(f"Grey box '{self.name}' has no model. Call set_external_model.")
        self._inputs = np.empty(0)

    def at(self, inputs: Array) -> Any:
        if not np.array_equal(inputs, self._inputs):
            self._inputs = np.empty(0)
            self.model.set_input_values(inputs.copy())
            self._inputs = inputs
        return self.model


class GreyBoxKernel:
    """The kernel for a grey box's outputs, equalities or objective.

    The derivatives that the grey box returns may be sparse matrices or dense arrays.
    """

    def __init__(self, box: GreyBox, part: str, count: int, start: Array) -> None:
        self._box, self._count = box, count
        self._values, self._jacobian, self._hessian, self._set_weights = PARTS[part]
        self.jacobian_pattern = self._pattern(self._first(start), (count, len(start)))
        self.hessian_pattern: tuple[Indices, Indices] | None = None
        if hasattr(box.model, self._hessian):
            second = self._second(start, np.ones(count))
            rows, columns = self._pattern(second, (len(start), len(start)))
            self.hessian_pattern = rows[rows >= columns], columns[rows >= columns]

    def values(self, inputs: Array) -> Array:
        values = np.asarray(getattr(self._box.at(inputs), self._values)(), dtype=float).ravel()
        self._check_shape(self._values, values.shape, (self._count,))
        return values

    def jacobian(self, inputs: Array) -> Array:
        return self._entries(self._first(inputs), self.jacobian_pattern)

    def hessian(self, inputs: Array, weights: Array) -> Array:
        assert self.hessian_pattern is not None
        second = self._second(inputs, weights)
        triangle = sparse.tril(second) if sparse.issparse(second) else second
        return self._entries(triangle, self.hessian_pattern)

    def expressions(self, inputs: Sequence[Any]) -> list[Any]:
        raise InputError(
            f"Grey box '{self._box.name}' has no algebra to send to another solver. "
            "Leave out solver=, to solve it in process."
        )

    def _first(self, inputs: Array) -> Any:
        first = getattr(self._box.at(inputs), self._jacobian)()
        return first if sparse.issparse(first) else np.atleast_2d(first)

    def _second(self, inputs: Array, weights: Array) -> Any:
        model = self._box.at(inputs)
        if self._set_weights is None:
            return weights[0] * getattr(model, self._hessian)()
        getattr(model, self._set_weights)(weights)
        return getattr(model, self._hessian)()

    def _check_shape(self, what: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
        if shape != expected:
            raise InputError(
                f"Grey box '{self._box.name}': {what} has shape {shape}. Return shape {expected}."
            )

    def _pattern(self, matrix: Any, shape: tuple[int, int]) -> tuple[Indices, Indices]:
        self._check_shape("a derivative", matrix.shape, shape)
        size = shape[0] * shape[1]
        if sparse.issparse(matrix) and size > _SMALL:
            entries = matrix.tocoo()
            return np.divmod(np.unique(entries.row * np.intp(shape[1]) + entries.col), shape[1])
        require_memory(
            _BYTES_PER_ENTRY * size,
            f"A dense {shape[0]:,} × {shape[1]:,} derivative of grey box '{self._box.name}'",
            "Return sparse derivatives, or use fewer inputs.",
        )
        return np.divmod(np.arange(size), shape[1])

    def _entries(self, matrix: Any, pattern: tuple[Indices, Indices]) -> Array:
        if not sparse.issparse(matrix):
            return np.asarray(matrix, dtype=float)[pattern]
        matrix = sparse.csr_array(matrix)
        entries = np.asarray(matrix[pattern], dtype=float) if len(pattern[0]) else np.empty(0)
        if np.count_nonzero(entries) != matrix.count_nonzero():
            raise InputError(
                f"Grey box '{self._box.name}': a derivative has entries that it lacked at the "
                "starting point. Return the same sparsity pattern every time, zeros included."
            )
        return entries
