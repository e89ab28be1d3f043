"""Which rows of a sparse matrix are combinations of the others."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_ddro.arrays import Indices, Mask, Sparse
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.program import scale
from pyomo_ddro.runtime.deadline import Deadline, TimeLimit
from pyomo_ddro.runtime.stopping import in_own_thread
from pyomo_ddro.solvers.highs import BASIC, Highs

# A row of size 1 this near to the others' span is in it. That is far above rounding, and a solver
# could not meet such a row any better by being given it.
_DEPENDENT = 1e-9
_PEELINGS = 10  # enough for slack variables and trees; a long chain is left to the factorization
_QUICK = 1e7  # operations of a dense factorization that cost less than an iteration's overhead
_DENSE = 2e9  # and that take about a second


def dependent_rows(matrix: Sparse, seconds: float | None) -> Indices:
    """The rows that can be dropped without changing the rank.

    If `seconds` is None, they are sought only where that is quick.
    """
    rows = np.flatnonzero(_may_depend(matrix))
    core = matrix[rows]
    core.eliminate_zeros()
    core = core[:, np.unique(core.indices)]
    if not core.nnz:
        return rows
    for axis in (1, 0, 1):
        sizes = abs(core).max(axis=axis).toarray().ravel()
        factors = 1 / np.where(sizes > 0, sizes, 1)
        core = scale(core, factors, None) if axis else scale(core, None, factors)
    work = float(core.shape[0]) * core.shape[1] * min(core.shape)
    if work <= (_QUICK if seconds is None else _DENSE):
        return rows[_by_qr(core)]
    return rows[:0] if seconds is None else rows[_by_a_basis(core, seconds)]


def _may_depend(matrix: Sparse) -> Mask:
    """Which rows may be part of a linear dependence.

    A row that is alone in some column is not. Removing it may leave others alone in theirs.
    """
    owners = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))[matrix.data != 0]
    columns, is_left = matrix.indices[matrix.data != 0], np.ones(matrix.shape[0], dtype=bool)
    for _ in range(_PEELINGS):
        is_alone = np.bincount(columns)[columns] == 1
        if not is_alone.any():
            break
        is_left[owners[is_alone]] = False
        owners, columns = owners[is_left[owners]], columns[is_left[owners]]
    return is_left


def _by_qr(matrix: Sparse) -> Indices:
    from scipy.linalg import qr

    triangle, order = qr(matrix.T.toarray(), mode="r", pivoting=True)
    return np.sort(order[np.count_nonzero(abs(np.diagonal(triangle)) > _DEPENDENT) :])


def _by_a_basis(matrix: Sparse, seconds: float) -> Indices:
    """The dependent rows, from a simplex basis; none if the time runs out.

    In solving A x = A r for a random r, only the slacks of dependent rows can stay in the basis.
    """
    highs, free = Highs({}), np.full(matrix.shape[1], np.inf)
    target = matrix @ np.random.default_rng(0).uniform(1, 2, len(free))
    rows = matrix.indptr, matrix.indices, matrix.data
    with suppress(TimeLimit):
        is_loaded = highs.load(rows, np.zeros(len(free)), (-free, free), (target, target))
        deadline = Deadline.after(seconds)
        if is_loaded and in_own_thread(lambda: highs.resolve(deadline)) is Status.OPTIMAL:
            return np.flatnonzero(np.equal(highs.places()[1], BASIC))
    return np.empty(0, np.intp)
