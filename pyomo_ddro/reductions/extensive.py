"""The extensive form as matrices: a column for each variable at each node of the tree."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Sparse
from pyomo_ddro.program.matrices import copies, first_alike, rows_holding
from pyomo_ddro.program.program import Columns, Family, Program, stack, widen
from pyomo_ddro.program.tree import OWN, ScenarioSet, ScenarioTree
from pyomo_ddro.runtime.memory import require_memory

# The least that a solver takes for each entry, row and column, with the copies on the way there.
_BYTES_PER_NUMBER = 150


class Extensive:
    """Row 0 of `program` is empty, and `costs` has a row for each scenario's whole cost.

    What the scenarios through a node have in common is written once, since repeated equations
    would hinder a solver.
    """

    def __init__(self, scenarios: ScenarioTree) -> None:
        self.scenarios = scenarios
        size = sum(
            len(shape) * (shape.program.rows.nnz + len(shape.own) + len(shape.row_names))
            for shape in scenarios.sets
            if any(shape.column_names[column] for column in shape.own)
        )
        require_memory(
            _BYTES_PER_NUMBER * size,
            f"The extensive form of {len(scenarios):,} scenarios",
            "Use fewer scenarios, or a sample of them.",
        )
        #: By shape, with a row a member: the column that each of the shape's becomes.
        self.columns: list[Indices] = []
        self._width = 1
        self._number_variables()
        families = self._families()
        columns = self._limits()
        self.costs, rows, lower, upper = self._rows()
        self.program = Program(rows, lower, upper, columns, tuple(families)).without_huge_limits()

    def decisions(self, point: Array) -> Array:
        return point[self.columns[0][0, self.scenarios.sets[0].first_stage]]

    def stages(self) -> Indices:
        """By column: the stage that decides it, or OWN if it is no variable."""
        stages, last = np.full(self._width, OWN), self.scenarios.stage_count - 1
        for shape, columns in zip(self.scenarios.sets, self.columns, strict=True):
            own = np.where(shape.stages == OWN, last, shape.stages)
            stages[columns] = np.where(shape.is_computed, OWN, own)
        stages[0] = OWN
        return stages

    def owners(self) -> Indices:
        """By column: the one scenario that it belongs to, or -1."""
        owners = np.full(self._width, -1)
        for each, columns in zip(self.scenarios.sets, self.columns, strict=True):
            owners[columns[:, each.own]] = each.scenarios[:, None]
        return owners

    def row_origin(self, row: int) -> tuple[str, int | None]:
        """A row's name, and the first scenario with it; None for one of the first stage."""
        number, scenario, local = self._origins[:, row - 1].tolist()
        return self.scenarios.sets[number].row_names[local], None if scenario < 0 else scenario

    def row_name(self, row: int) -> str:
        if not 0 < row < len(self.program.lower):
            return "the objective" if row == 0 else "a constraint of the ball's dual"
        name, scenario = self.row_origin(row)
        where = "" if scenario is None else f" of scenario {self.scenarios.labels[scenario]!r}"
        return f"constraint '{name}'{where}"

    def column_name(self, column: int) -> str | None:
        for shape, columns in zip(self.scenarios.sets, self.columns, strict=True):
            for member, local in np.argwhere(columns == column):
                name, label = (
                    shape.column_names[local],
                    self.scenarios.labels[shape.scenarios[member]],
                )
                return (
                    name
                    if name is None or shape.stages[local] == 0
                    else f"scenario[{label}].{name}"
                )
        return None

    def _new_columns(self, *shape: int) -> Indices:
        first, self._width = self._width, self._width + int(np.prod(shape))
        return np.arange(first, self._width).reshape(shape)

    def _number_variables(self) -> None:
        nodes, shapes = self.scenarios.nodes, self.scenarios.sets
        sizes = np.zeros(nodes.max() + 1, dtype=np.intp)
        for shape in shapes:
            shared = shape.stages[shape.stages != OWN]
            sizes[nodes[shape.scenarios]] = np.bincount(shared, minlength=nodes.shape[1])
        starts = self._width + np.cumsum(sizes) - sizes
        self._width += int(sizes.sum())
        for shape in shapes:
            columns = np.zeros((len(shape), len(shape.stages)), dtype=np.intp)
            shared, own = shape.stages != OWN, shape.own[~shape.is_computed[shape.own]]
            passed = nodes[shape.scenarios][:, shape.stages[shared]]
            columns[:, shared] = starts[passed] + shape.places[shared]
            columns[:, own] = self._new_columns(len(shape), len(own))
            self.columns.append(columns)

    def _families(self) -> list[Family]:
        """Number the nonlinear terms. Those of one template share a kernel; equal ones merge."""
        alike: dict[Any, list[tuple[Indices, Family, Sparse]]] = defaultdict(list)
        families, width = [], self._width
        for shape, columns in zip(self.scenarios.sets, self.columns, strict=True):
            for k, family in enumerate(shape.program.families):
                inputs = copies(family.inputs, shape.table(f"inputs {k}"), columns, width)
                if hasattr(family.kernel, "template"):
                    alike[family.kernel.template].append((columns, family, inputs))
                else:  # a grey box, whose scenario is alone in its shape
                    columns[0, family.columns] = own = self._new_columns(len(family.columns))
                    families.append(Family(family.kernel, own, inputs))
        for template, found in alike.items():
            size = len(template.is_variable)
            inputs = stack([inputs for _, _, inputs in found], width)
            _, first, terms = np.unique(first_alike(inputs).reshape(-1, size), True, True, axis=0)
            own = self._new_columns(len(first))
            ends = np.cumsum([len(columns) * len(family.columns) for columns, family, _ in found])
            for (columns, family, _), part in zip(
                found, np.split(terms.ravel(), ends), strict=False
            ):
                columns[:, family.columns] = own[part].reshape(len(columns), -1)
            kernel: Any = found[0][1].kernel
            slots = (size * first[:, None] + np.arange(size)).ravel()
            families.append(Family(kernel.like(template, len(first)), own, inputs[slots]))
        return [Family(f.kernel, f.columns, widen(f.inputs, self._width)) for f in families]

    def _limits(self) -> Columns:
        """A shared variable keeps to every scenario's bounds, and starts where the first does."""
        whole = Columns.free(self._width)
        for shape, columns in reversed(list(zip(self.scenarios.sets, self.columns, strict=True))):
            whole.start[columns[::-1]] = shape.table("start")[::-1]
            np.maximum.at(whole.lower, columns.ravel(), shape.table("lower").ravel())
            np.minimum.at(whole.upper, columns.ravel(), shape.table("upper").ravel())
            whole.integer[columns[:, shape.program.columns.integer]] = True
        return whole

    def _rows(self) -> tuple[Sparse, Sparse, Array, Array]:
        costs, blocks, limits, origins = [], [], [], []
        for number, shape in enumerate(self.scenarios.sets):
            columns = self.columns[number]
            costs.append(self._copied(shape, columns, np.arange(1))[0])
            differs = (columns != columns[0]).any(axis=0)
            differs[shape.own] |= ~shape.is_computed[shape.own]
            is_many = (shape.varying_rows | rows_holding(shape.program, differs))[1:]
            is_first = ~rows_holding(shape.program, shape.stages > 0)
            for rows, members in ((~is_many, slice(1)), (is_many, slice(None))):
                some = shape.take(members, shape.scenarios[members])
                local = np.flatnonzero(rows) + 1
                block, *both = self._copied(some, columns[members], local)
                is_root = is_first[local] & (members.stop == 1)
                owners = np.where(is_root, -1, some.scenarios[:, None])
                origins.append(np.broadcast_arrays(number, owners, local))
                blocks.append(block)
                limits.append(both)
        order = np.argsort(np.concatenate([shape.scenarios for shape in self.scenarios.sets]))
        matrix, (lower, upper) = stack(blocks, self._width), np.concatenate(limits, axis=1)
        first = first_alike(matrix, lower, upper)
        kept = np.flatnonzero(first == np.arange(len(first)))
        numbers, owners, local = np.hstack([np.reshape(origin, (3, -1)) for origin in origins])
        # Only what every shape has belongs to the first stage as a whole.
        with_row = (
            np.bincount(np.unique([first, numbers], axis=1)[0], minlength=len(first))
            if len(self.columns) > 1
            else 1
        )
        firsts = np.array([shape.scenarios[0] for shape in self.scenarios.sets])
        owners = np.where((owners < 0) & (with_row < len(firsts)), firsts[numbers], owners)
        self._origins = np.array([numbers, owners, local])[:, kept]
        rows = stack([sparse.csr_array((1, self._width)), matrix[kept]], self._width)
        lower, upper = np.r_[-np.inf, lower[kept]], np.r_[np.inf, upper[kept]]
        return stack(costs, self._width)[order], rows, lower, upper

    def _copied(
        self, shape: ScenarioSet, columns: Indices, rows: Indices
    ) -> tuple[Sparse, Array, Array]:
        """These rows for each member, and their limits."""
        matrix = shape.program.rows
        is_taken = np.isin(np.arange(matrix.shape[0]), rows)
        entries = np.flatnonzero(np.repeat(is_taken, np.diff(matrix.indptr)))
        block = copies(matrix[rows], shape.table("rows", entries), columns, self._width)
        return block, shape.table("row_lower", rows).ravel(), shape.table("row_upper", rows).ravel()
