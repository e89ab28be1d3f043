"""Sparse matrices with a copy for each scenario."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Mask, Sparse
from pyomo_ddro.program.program import Family, Program


def entry_rows(matrix: Sparse) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def outputs_fed(family: Family, entries: Indices | Mask) -> Indices:
    """The columns of a family that depend on these entries of its inputs."""
    slots = entry_rows(family.inputs)[entries]
    if not hasattr(family.kernel, "template"):
        return family.columns if len(slots) else slots
    return family.columns[slots // (family.inputs.shape[0] // len(family.columns))]


def rows_holding(program: Program, columns: Mask) -> Mask:
    """Which rows hold one of these columns, if only inside a nonlinear term."""
    reached = columns.copy()
    for family in program.families:
        reached[outputs_fed(family, reached[family.inputs.indices])] = True
    holds = np.zeros(len(program.lower), dtype=bool)
    holds[entry_rows(program.rows)[reached[program.rows.indices]]] = True
    return holds


def with_entries(matrix: Sparse, rows: Indices, columns: Indices) -> tuple[Sparse, Indices]:
    """The matrix with these entries stored, as zeros if they are new, and their places in it."""
    height, width = matrix.shape
    old, new = entry_rows(matrix) * width + matrix.indices, rows * width + columns
    keys, places = np.unique(np.concatenate([old, new]), return_inverse=True)
    data = np.bincount(places[: len(old)], matrix.data, len(keys)).astype(float)
    starts = np.searchsorted(keys, np.arange(height + 1) * width)
    return sparse.csr_array((data, keys % width, starts), shape=matrix.shape), places[len(old) :]


def copies(pattern: Sparse, data: Array, columns: Indices, width: int) -> Sparse:
    """The pattern's rows, once for each row of `data`, and moved to that row of `columns`."""
    lengths = np.tile(np.diff(pattern.indptr), len(data))
    starts = np.concatenate([[0], np.cumsum(lengths)])
    indices = columns[:, pattern.indices].ravel()
    matrix = sparse.csr_array((data.ravel(), indices, starts), shape=(len(lengths), width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def first_alike(matrix: Sparse, *marks: Array) -> Indices:
    """For each row, the first that has exactly its entries and its marks."""
    count = matrix.shape[0]
    if not count:
        return np.arange(0)
    probe = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    keys = np.array([matrix @ probe, *marks])
    order = np.lexsort(keys)
    is_new = np.concatenate([[True], (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)])
    first = np.empty(count, dtype=np.intp)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    repeats = np.flatnonzero(first != np.arange(count))
    by_chance = repeats[np.diff((matrix[repeats] != matrix[first[repeats]]).indptr) > 0]
    first[by_chance] = by_chance
    return first
