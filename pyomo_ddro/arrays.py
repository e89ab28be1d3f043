"""The arrays that the layers pass to each other."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array
Matrix: TypeAlias = Any  # an Array or a Sparse


def totals(groups: Indices, values: Array | Mask, count: int = 0) -> Array:
    """The sum of `values`, or the number of true ones, in each of at least `count` groups."""
    return np.asarray(np.bincount(groups, values, count), dtype=float)


def unit_vector(length: int, index: int = 0) -> Array:
    """A vector with a single 1. As multipliers, the first one picks out the objective."""
    vector = np.zeros(length)
    vector[index] = 1
    return vector


def entry_rows(matrix: Sparse) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def by_row(reduction: np.ufunc, matrix: Sparse, entries: Array, empty: float) -> Array:
    """Reduce one number for each stored entry to one for each row, such as their minimum."""
    reduced = np.full(matrix.shape[0], empty, dtype=float)
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        reduced[filled] = reduction.reduceat(entries, matrix.indptr[:-1][filled])
    return reduced


def row_max(matrix: Sparse, factors: Array | Mask) -> Array:
    """The largest of `matrix[i, j] * factors[j]` in each row, or 0."""
    return by_row(np.maximum, matrix, matrix.data * factors[matrix.indices], 0)


def accurate_sums(matrix: Sparse, terms: Array) -> tuple[Array, Array]:
    """Sum each row's terms, one for each stored entry. Returns the sums and their rounding errors.

    In M(1 − z) the large terms cancel, and must not take the digits of the small ones with them.
    Each term is split so that the leading parts add up exactly (Rump, Ogita and Oishi, 2008).
    """
    lengths = np.diff(matrix.indptr)
    pivots = np.repeat(np.ldexp(2.0, np.frexp(by_row(np.add, matrix, abs(terms), 0))[1]), lengths)
    leading = (pivots + terms) - pivots
    high, low = (by_row(np.add, matrix, part, 0) for part in (leading, terms - leading))
    return two_sum(high, low)


def two_sum(first: Any, second: Any) -> tuple[Any, Any]:
    """The rounded sum of two numbers or arrays, and exactly what the rounding lost (Knuth)."""
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)


def power_of_two(sizes: Any) -> Any:
    """The nearest power of two, by which scaling rounds nothing."""
    return np.exp2(np.round(np.log2(sizes)))
