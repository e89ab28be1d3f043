"""A nonlinear program as sparse matrices.

Everything is linear in one vector of *columns*. Column 0 is the constant 1, and each other
column is a variable or the output of a nonlinear kernel whose inputs are affine in the variables.
So substituting, scaling or averaging functions is a matrix product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import (
    Array,
    Indices,
    Mask,
    Sparse,
    accurate_sums,
    entry_rows,
    totals,
    unit_vector,
)
from pyomo_ddro.tolerances import NO_LIMIT, SAME

#: A row that misses by less than this share of its terms does so by the rounding of its data. It
#: leaves room for sums of a million terms.
DATA_SLACK = 1e-9
_LARGEST_SIZE = 1e3  # a larger number may be a timestamp, all of whose digits count


class Kernel(Protocol):
    """A vectorised function with exact derivatives, given as values on fixed patterns."""

    jacobian_pattern: tuple[Indices, Indices]  # (output, input)
    hessian_pattern: tuple[Indices, Indices] | None  # one triangle; None if not known

    def values(self, inputs: Array) -> Array: ...

    def jacobian(self, inputs: Array) -> Array: ...

    def hessian(self, inputs: Array, weights: Array) -> Array:
        """Second derivatives of `weights @ values`."""

    def expressions(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs as Pyomo expressions, for solvers that need algebra."""


@dataclass(frozen=True)
class Family:
    """Columns defined by `point[columns] = kernel(inputs @ point)`."""

    kernel: Kernel
    columns: Indices
    inputs: Sparse

    def inputs_at(self, point: Array) -> Array:
        """Return the kernel's inputs at a point."""
        return self.inputs @ point[: self.inputs.shape[1]]


@dataclass(frozen=True)
class Columns:
    """Starting values, bounds and integrality. They mean nothing for a kernel's columns."""

    start: Array
    lower: Array
    upper: Array
    integer: Mask

    def __len__(self) -> int:
        return len(self.start)

    def __add__(self, other: Columns) -> Columns:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Columns(*(np.concatenate(pair) for pair in pairs))

    @classmethod
    def free(cls, count: int) -> Columns:
        """Return unbounded continuous columns that start at 0."""
        unbounded = np.full(count, np.inf)
        return cls(np.zeros(count), -unbounded, unbounded, np.zeros(count, dtype=bool))


@dataclass(frozen=True)
class Program:
    """Minimise `rows[0] @ point` subject to `lower <= rows @ point <= upper`."""

    rows: Sparse
    lower: Array
    upper: Array
    columns: Columns
    families: tuple[Family, ...]

    @cached_property
    def used_families(self) -> list[Family]:
        """The families whose outputs appear in some row."""
        used = used_columns(self.rows, len(self.columns))
        return [family for family in self.families if used[family.columns].any()]

    @cached_property
    def variables(self) -> Indices:
        """The columns that a solver chooses."""
        used = used_columns(self.rows, len(self.columns))
        for family in self.used_families:
            used |= used_columns(family.inputs, len(used))
            used[family.columns] = False
        used[0] = False
        return np.flatnonzero(used)

    @cached_property
    def constraints(self) -> Indices:
        """The rows below the objective that depend on a variable."""
        return np.setdiff1d(np.flatnonzero(np.diff(self.rows[:, 1:].indptr)), [0])

    def broken_constant_row(self) -> int | None:
        """A row with no variable that is outside its bounds, which makes the program infeasible."""
        value = constants(self.rows)
        slack = relative_error(value) * np.maximum(1, abs(value))
        broken = ~((self.lower - slack <= value) & (value <= self.upper + slack))
        broken[0] = broken[self.constraints] = False
        return int(broken.argmax()) if broken.any() else None

    def farkas_ray(self, row: int, value: float) -> Array:
        """Multipliers that prove infeasibility by one row, which is stuck at this value."""
        return unit_vector(len(self.lower), row) * (1 if value > self.upper[row] else -1)

    def point(self, x: Array) -> Array:
        """All columns, given the variables."""
        point = self.columns.start.copy()
        point[self.variables] = x
        return complete(point, self.used_families)

    def values(self, point: Array) -> Array:
        """The rows' values, summed so that large terms which cancel cost no digits."""
        return accurate_sums(self.rows, self.rows.data * point[self.rows.indices])[0]

    @cached_property
    def is_folded(self) -> Mask:
        """By column: whether it is an integer or fixed at one, and so exact like a constant."""
        columns = self.columns
        is_whole = (columns.lower == columns.upper) & (columns.lower == np.round(columns.lower))
        is_folded = columns.integer | is_whole
        is_folded[0] = True
        return is_folded

    @property
    def is_linear_row(self) -> Mask:
        """By row: whether it holds no kernel's output."""
        is_computed = np.zeros(len(self.columns), dtype=bool)
        for family in self.families:
            is_computed[family.columns] = True
        return totals(entry_rows(self.rows), is_computed[self.rows.indices], len(self.lower)) == 0

    def excess(self, values: Array) -> Array:
        """How far each of these values of the rows lies outside its limits, or 0."""
        return np.maximum(self.lower - values, values - self.upper).clip(0)

    def with_columns(self, **changes: Any) -> Program:
        """The same rows, with other starting values, bounds or integers."""
        return replace(self, columns=replace(self.columns, **changes))

    def without_huge_limits(self) -> Program:
        """The same program, with bounds and linear rows' limits such as 1e20 made infinite.

        Nonlinear rows keep their limits, since a square can really be that large.
        """
        constant, columns = constants(self.rows), self.columns
        is_linear = self.is_linear_row
        lower = np.where(is_linear & (self.lower - constant <= -NO_LIMIT), -np.inf, self.lower)
        upper = np.where(is_linear & (self.upper - constant >= NO_LIMIT), np.inf, self.upper)
        least, most = without_huge(columns.lower, columns.upper)
        return replace(self, lower=lower, upper=upper).with_columns(lower=least, upper=most)

    def shifted(self, origin: Array) -> Program:
        """The same program over the variables less `origin`."""
        rows, lost = shift(self.rows, origin)
        old = self.columns
        return Program(
            rows,
            self.lower - lost,
            self.upper - lost,
            Columns(old.start - origin, old.lower - origin, old.upper - origin, old.integer),
            tuple(replace(f, inputs=shift(f.inputs, origin)[0]) for f in self.families),
        )

    def scaled(self, row_units: Array, column_units: Array) -> Program:
        """The same program in other units, with the rows' constants moved to their bounds."""
        constant = constants(self.rows)
        rows = scale(self.rows, 1 / row_units, np.concatenate([[0], column_units[1:]]))
        rows.eliminate_zeros()
        old = self.columns
        start, lower, upper = np.array([old.start, old.lower, old.upper]) / column_units
        return Program(
            rows,
            (self.lower - constant) / row_units,
            (self.upper - constant) / row_units,
            Columns(start, lower, upper, old.integer),
            tuple(
                replace(family, inputs=scale(family.inputs, None, column_units))
                for family in self.used_families
            ),
        )


def relative_error(value: Any, share: float = DATA_SLACK) -> Any:
    """Return the relative error allowed in a value: `share` if it is small, and less if large."""
    return share * _LARGEST_SIZE / np.maximum(abs(value), _LARGEST_SIZE) + SAME


def without_huge(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Lower and upper limits, made infinite where they only say that there is none."""
    return np.where(lower <= -NO_LIMIT, -np.inf, lower), np.where(upper >= NO_LIMIT, np.inf, upper)


def shift(matrix: Sparse, origin: Array) -> tuple[Sparse, Array]:
    """Add the rows' values at `origin` to their constants. Also returns what rounding lost."""
    is_constant = matrix.indices == 0
    terms = matrix.data * np.where(is_constant, 1, origin[matrix.indices])
    sums, lost = accurate_sums(matrix, terms)
    return with_constants(matrix, sums), lost


def with_constants(matrix: Sparse, values: Array) -> Sparse:
    """The same rows, with these constants in place of their own."""
    width = matrix.shape[1]
    variable_part = scale(matrix, None, np.arange(width) > 0)
    return variable_part + scale(selector([0] * len(values), width), values, None)


def complete(point: Array, families: Sequence[Family]) -> Array:
    """Fill in the kernels' columns of `point`, in place."""
    for family in families:
        point[family.columns] = family.kernel.values(family.inputs_at(point))
    return point


def constants(matrix: Sparse) -> Array:
    """Return column 0 as a dense vector, without the overhead of SciPy's indexing."""
    entries = np.flatnonzero(matrix.indices == 0)
    rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
    return totals(rows, matrix.data[entries], matrix.shape[0])


def first_row(matrix: Sparse) -> Array:
    """Return row 0 as a dense vector, without the overhead of SciPy's indexing."""
    end = matrix.indptr[1]
    return totals(matrix.indices[:end], matrix.data[:end], matrix.shape[1])


def used_columns(matrix: Sparse, width: int) -> Mask:
    """Return a mask of the columns in which the matrix stores an entry."""
    used = np.zeros(width, dtype=bool)
    used[matrix.indices] = True
    return used


def widen(matrix: Sparse, width: int) -> Sparse:
    """The same rows, after more columns were declared."""
    return sparse.csr_array(
        (matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width)
    )


def stack(matrices: Sequence[Sparse], width: int) -> Sparse:
    """Stack matrices vertically, each widened to `width` columns."""
    return sparse.vstack([widen(matrix, width) for matrix in matrices], format="csr")


def scale(
    matrix: Sparse, row_factors: Array | Mask | None, column_factors: Array | Mask | None
) -> Sparse:
    """Return a copy of the matrix with its rows and columns multiplied by these factors."""
    scaled = matrix.copy()
    if row_factors is not None:
        scaled.data *= np.repeat(row_factors, np.diff(matrix.indptr))
    if column_factors is not None:
        scaled.data *= column_factors[matrix.indices]
    return scaled


def selector(columns: Indices | Sequence[int], width: int) -> Sparse:
    """Rows that each read one column."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def substitute(matrix: Sparse, columns: Indices | Sequence[int], definitions: Sparse) -> Sparse:
    """Replace each of `columns` by its row of `definitions`."""
    width = max(matrix.shape[1], definitions.shape[1])
    matrix = widen(matrix, width)
    kept = np.ones(width)
    kept[columns] = 0
    return scale(matrix, None, kept) + matrix[:, columns] @ widen(definitions, width)
