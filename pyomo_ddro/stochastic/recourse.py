"""Linear scenarios with two stages, in the form that the decomposition takes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Mask, Sparse
from pyomo_ddro.program.matrices import first_alike, rows_holding
from pyomo_ddro.program.program import constants, first_row
from pyomo_ddro.program.tree import ScenarioSet, ScenarioTree, among
from pyomo_ddro.program.two_stage import Family, Part, Stage, TwoStage, Varying


def two_stage(scenarios: ScenarioTree) -> TwoStage | None:
    """The same program, or None if it has more stages or nonlinear terms.

    A family's own columns are its shape's `own`. Tables are shared with the shapes, not copied.
    """
    shapes = scenarios.sets
    if scenarios.stage_count > 2 or any(shape.program.families for shape in shapes):
        return None
    common = _common_rows(scenarios)
    shape, rows = shapes[0], common[0]
    program, columns = shape.program, shape.first_stage
    constant = constants(program.rows)[rows]
    lower, upper, integer = first_stage_limits(scenarios)
    # The first stage's costs stay apart unless they vary, so that the master problem has them.
    cost = first_row(program.rows)[columns] * ~_varying_costs(shape)[columns]
    first = Stage(
        program.rows[rows][:, columns],
        program.lower[rows] - constant,
        program.upper[rows] - constant,
        lower,
        upper,
        integer,
        cost,
    )
    families = [_family(*pair, cost) for pair in zip(shapes, common, strict=True)]
    return TwoStage(first, families, scenarios.probabilities)


def first_stage_limits(scenarios: ScenarioTree) -> tuple[Array, Array, Mask]:
    """The tightest bounds that any scenario sets, and whether any wants an integer."""
    lower, upper, integer = [], [], []
    for shape in scenarios.sets:
        columns = shape.program.columns
        low, high = columns.lower.copy(), columns.upper.copy()
        for limits, part, tightest in ((low, "lower", np.max), (high, "upper", np.min)):
            if part in shape.varying:
                limits[shape.varying[part].where] = tightest(shape.varying[part].values, axis=0)
        lower.append(low[shape.first_stage])
        upper.append(high[shape.first_stage])
        integer.append(columns.integer[shape.first_stage])
    return np.max(lower, axis=0), np.min(upper, axis=0), np.any(integer, axis=0)


def _varying_costs(shape: ScenarioSet) -> Mask:
    rows = shape.program.rows
    varies = np.zeros(rows.shape[1], dtype=bool)
    if "rows" in shape.varying:
        where = shape.varying["rows"].where
        varies[rows.indices[where[where < rows.indptr[1]]]] = True
    return varies


def _common_rows(scenarios: ScenarioTree) -> list[Indices]:
    """By shape: the rows that hold only first-stage variables and are the same in all scenarios."""
    candidates, matrices, limits = [], [], []
    for shape in scenarios.sets:
        program = shape.program
        is_own = np.isin(np.arange(len(shape.stages)), shape.own)
        kept = np.flatnonzero(~(shape.varying_rows | rows_holding(program, is_own))[1:]) + 1
        candidates.append(kept)
        matrices.append(program.rows[kept][:, np.concatenate([[0], shape.first_stage])])
        limits.append([program.lower[kept], program.upper[kept]])
    first = first_alike(sparse.vstack(matrices, "csr"), *np.concatenate(limits, axis=1))
    by_shape = np.split(first, np.cumsum([len(kept) for kept in candidates])[:-1])
    shapes_with = np.bincount(np.concatenate([np.unique(own) for own in by_shape]))
    return [
        kept[shapes_with[own] == len(by_shape)]
        for kept, own in zip(candidates, by_shape, strict=True)
    ]


def _family(shape: ScenarioSet, common: Indices, first_cost: Array) -> Family:
    program, own = shape.program, shape.own
    rows = np.setdiff1d(np.arange(1, len(program.lower)), common)
    columns = np.concatenate([shape.first_stage, own])
    places = _places(program.rows)
    body = places[rows][:, columns]
    body.sort_indices()
    entries = body.data - 1
    matrix = sparse.csr_array((program.rows.data[entries], body.indices, body.indptr), body.shape)
    constant, constant_entries = constants(program.rows), places[:, [0]].toarray().ravel() - 1
    paid_first = np.concatenate([first_cost, np.zeros(len(own))])
    template = Stage(
        matrix,
        (program.lower - constant)[rows],
        (program.upper - constant)[rows],
        program.columns.lower[own],
        program.columns.upper[own],
        program.columns.integer[own],
        first_row(program.rows)[columns] - paid_first,
        float(constant[0]),
    )

    numbers = shape.varying.get("rows")
    moved = among(numbers, constant_entries[rows])
    found: Mapping[Part, Varying | None] = {
        "matrix": among(numbers, entries),
        "row_lower": _limits(shape, "row_lower", rows, constant[rows], moved),
        "row_upper": _limits(shape, "row_upper", rows, constant[rows], moved),
        "lower": among(shape.varying.get("lower"), own),
        "upper": among(shape.varying.get("upper"), own),
        "cost": _less(among(numbers, places[[0]].toarray()[0, columns] - 1), paid_first),
        "constant": among(numbers, constant_entries[:1]),
    }
    varying = {part: table for part, table in found.items() if table is not None}
    return Family(template, shape.scenarios, varying)


def _places(matrix: Sparse) -> Sparse:
    """Each entry's place in `matrix.data`, counted from 1 so that slicing keeps it."""
    numbers = np.arange(1, len(matrix.data) + 1)
    return sparse.csr_array((numbers, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


def _less(varying: Varying | None, amounts: Array) -> Varying | None:
    if varying is None or not amounts[varying.where].any():
        return varying
    return Varying(varying.where, varying.values - amounts[varying.where])


def _limits(
    shape: ScenarioSet, part: str, rows: Indices, constant: Array, moved: Varying | None
) -> Varying | None:
    """The rows' limits, after their constants have moved there."""
    limits = among(shape.varying.get(part), rows)
    if moved is None:
        return _less(limits, constant)
    shared = (shape.program.lower if part == "row_lower" else shape.program.upper)[rows]
    where = moved.where if limits is None else np.union1d(moved.where, limits.where)
    where = np.sort(
        where[np.isfinite(shared[where]) | np.isin(where, limits.where if limits else [])]
    )
    if not len(where):
        return None

    def table(base: Array, varying: Varying | None) -> Array:
        values = np.tile(base[where], (len(shape), 1))
        if (found := among(varying, where)) is not None:
            values[:, found.where] = found.values
        return values

    return Varying(where, table(shared, limits) - table(constant, moved))
