"""A Program's Jacobian and Hessian on fixed sparsity patterns, by the chain rule."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Sparse, totals
from pyomo_ddro.program.program import Program, widen
from pyomo_ddro.runtime.memory import require_memory

# Entries of a product: which kernel value, the row and column that it adds to, and the factor.
_Entries = tuple[Indices, Indices, Indices, Array]
_BYTES_PER_ENTRY = 120  # the index arrays that are alive while the entries are sorted
# The chain rule's products for a Hessian are listed once in advance, which is faster at each
# iteration but takes memory. With more than _WIDE_RATIO for each of the kernel's own entries, plus
# _WIDE_COUNT, sparse matrices are multiplied at each iteration instead.
_WIDE_RATIO, _WIDE_COUNT = 10, 1e5


class Derivatives:
    """Evaluates the Jacobian of a Program's rows and the Hessian of its Lagrangian."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._families = program.used_families
        width, variables = len(program.columns), program.variables
        # How the rows weigh each kernel's outputs, and how the variables move its inputs.
        self._uses = [program.rows[:, family.columns].T.tocsr() for family in self._families]
        self._moves = [widen(family.inputs, width)[:, variables] for family in self._families]

    @property
    def has_hessian(self) -> bool:
        return all(family.kernel.hessian_pattern is not None for family in self._families)

    @property
    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return self._jacobian_sum.pattern

    @property
    def hessian_pattern(self) -> tuple[Indices, Indices]:
        """The rows and columns of the Hessian's entries, in the lower triangle."""
        return self._hessian_sum.pattern

    def jacobian(self, point: Array) -> Array:
        """The first derivatives of all rows, the objective's first."""
        values = [family.kernel.jacobian(family.inputs_at(point)) for family in self._families]
        return self._jacobian_sum([np.ones(1), *values])

    def jacobian_matrix(self, point: Array) -> Sparse:
        shape = self._program.rows.shape[0], len(self._program.variables)
        return sparse.csr_array((self.jacobian(point), self.jacobian_pattern), shape=shape)

    def hessian(self, point: Array, multipliers: Array) -> Array:
        """The second derivatives of `multipliers @ rows`."""
        values = []
        for family, uses, wide in zip(self._families, self._uses, self._wide, strict=True):
            local = family.kernel.hessian(family.inputs_at(point), uses @ multipliers)
            values.append(local if wide is None else wide(local))
        return self._hessian_sum(values)

    @cached_property
    def _jacobian_sum(self) -> _Sum:
        linear = self._program.rows[:, self._program.variables].tocoo()
        parts = [(1, (np.zeros(linear.nnz, np.intp), linear.row, linear.col, linear.data))]
        for family, uses, moves in zip(self._families, self._uses, self._moves, strict=True):
            outputs, inputs = family.kernel.jacobian_pattern
            parts.append((len(outputs), _products(uses, outputs, moves, inputs)))
        return _Sum(parts, len(self._program.variables))

    @cached_property
    def _wide(self) -> list[_WideHessian | None]:
        wide: list[_WideHessian | None] = []
        for family, moves in zip(self._families, self._moves, strict=True):
            assert family.kernel.hessian_pattern is not None
            left, right = family.kernel.hessian_pattern
            reach = np.diff(moves.indptr).astype(float)
            is_wide = reach[left] @ reach[right] > _WIDE_RATIO * len(left) + _WIDE_COUNT
            wide.append(_WideHessian(moves, left, right) if is_wide else None)
        return wide

    @cached_property
    def _hessian_sum(self) -> _Sum:
        parts: list[tuple[int, _Entries]] = []
        for family, moves, wide in zip(self._families, self._moves, self._wide, strict=True):
            if wide is not None:
                count = len(wide.keys)
                rows, columns = np.divmod(wide.keys, moves.shape[1])
                parts.append((count, (np.arange(count), rows, columns, np.ones(count))))
                continue
            assert family.kernel.hessian_pattern is not None
            left, right = family.kernel.hessian_pattern
            source, rows, columns, factors = _products(moves, left, moves, right)
            # Fold into one triangle. A kernel's off-diagonal entry also stands for its mirror.
            factors *= np.where((left == right)[source], 0.5, 1) * np.where(rows == columns, 2, 1)
            folded = np.maximum(rows, columns), np.minimum(rows, columns)
            parts.append((len(left), (source, *folded, factors)))
        return _Sum(parts, len(self._program.variables))


class _Sum:
    """Adds kernels' values into one sparse matrix, as a single product with a fixed matrix."""

    def __init__(self, parts: list[tuple[int, _Entries]], width: int) -> None:
        nothing = np.empty(0, np.intp)
        sources, keys, factors, offset = [nothing], [nothing], [np.empty(0)], 0
        for count, (source, rows, columns, factor) in parts:
            sources.append(source + offset)
            keys.append(rows * np.intp(width) + columns)
            factors.append(factor)
            offset += count
        unique, target = np.unique(np.concatenate(keys), return_inverse=True)
        self.pattern: tuple[Indices, Indices] = np.divmod(unique, max(width, 1))
        entries = np.concatenate(factors), (target, np.concatenate(sources))
        self._matrix = sparse.csr_array(entries, shape=(len(unique), offset))

    def __call__(self, values: list[Array]) -> Array:
        return self._matrix @ np.concatenate([np.empty(0), *values])


class _WideHessian:
    """Uᵀ H U by multiplication, for inputs U so long that its products are too many to list."""

    def __init__(self, moves: Sparse, left: Indices, right: Indices) -> None:
        self._left, self._right = left, right
        reach = np.diff(moves.indptr).astype(float)
        _require_entries(min(reach[left] @ reach[right], float(moves.shape[1]) ** 2))
        self._moves = moves
        self.keys = np.sort(self._product(abs(moves), np.ones(len(left)))[0])

    def _product(self, moves: Sparse, local: Array) -> tuple[Indices, Array]:
        halved = np.where(self._left == self._right, local / 2, local)
        shape = (moves.shape[0],) * 2
        half = moves.T @ (sparse.csr_array((halved, (self._left, self._right)), shape) @ moves)
        triangle = sparse.tril(half + half.T)
        return triangle.row * np.intp(moves.shape[1]) + triangle.col, triangle.data

    def __call__(self, local: Array) -> Array:
        keys, values = self._product(self._moves, local)
        return totals(np.searchsorted(self.keys, keys), values, len(self.keys))


def _products(left: Sparse, left_rows: Indices, right: Sparse, right_rows: Indices) -> _Entries:
    """For each k, every entry of `left[left_rows[k]]` times every one of `right[right_rows[k]]`."""
    right_counts = np.diff(right.indptr)[right_rows]
    counts = np.diff(left.indptr)[left_rows].astype(np.intp) * right_counts
    _require_entries(float(counts.sum()))
    source = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    i, j = np.divmod(within, right_counts[source])
    i += left.indptr[left_rows][source]
    j += right.indptr[right_rows][source]
    return source, left.indices[i], right.indices[j], left.data[i] * right.data[j]


def _require_entries(count: float) -> None:
    require_memory(
        _BYTES_PER_ENTRY * count,
        f"A derivative with {count:,.0f} entries",
        "Give long sums inside nonlinear terms a variable of their own, or use fewer scenarios.",
    )
