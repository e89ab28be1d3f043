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
    """A scenario tree's extensive form.

    Row 0 of `program` is empty, and `costs` has a row for each scenario's whole cost.

    What the scenarios through a node have in common is written once, since repeated equations
    would hinder a solver.
    """

    def __init__(self, scenarios: ScenarioTree) -> None:
        self.scenarios = scenarios
        size = sum(
            len(scenario_set)
            * (scenario_set.program.rows.nnz + len(scenario_set.own) + len(scenario_set.row_names))
            for scenario_set in scenarios.sets
            if any(scenario_set.column_names[column] for column in scenario_set.own)
        )
        require_memory(
            _BYTES_PER_NUMBER * size,
            f"The extensive form of {len(scenarios):,} scenarios",
            "Use fewer scenarios, or a sample of them.",
        )
        #: By scenario set, with a row a member: the column that each of the set's columns becomes.
        self.columns: list[Indices] = []
        self._width = 1
        self._number_variables()
        families = self._families()
        columns = self._limits()
        self.costs, rows, lower, upper = self._rows()
        self.program = Program(rows, lower, upper, columns, tuple(families)).without_huge_limits()

    @property
    def first_stage(self) -> Indices:
        """The first stage's columns."""
        return self.columns[0][0, self.scenarios.sets[0].first_stage]

    def decisions(self, point: Array) -> Array:
        """Return the first-stage values in a point of the extensive form."""
        return point[self.first_stage]

    def stages(self) -> Indices:
        """By column: the stage that decides it, or OWN if it is no variable."""
        stages, last = np.full(self._width, OWN), self.scenarios.stage_count - 1
        for scenario_set, columns in zip(self.scenarios.sets, self.columns, strict=True):
            own = np.where(scenario_set.stages == OWN, last, scenario_set.stages)
            stages[columns] = np.where(scenario_set.is_computed, OWN, own)
        stages[0] = OWN
        return stages

    def owners(self) -> Indices:
        """By column: the one scenario that it belongs to, or -1."""
        owners = np.full(self._width, -1)
        for scenario_set, columns in zip(self.scenarios.sets, self.columns, strict=True):
            owners[columns[:, scenario_set.own]] = scenario_set.scenarios[:, None]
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
        for scenario_set, columns in zip(self.scenarios.sets, self.columns, strict=True):
            for member, local in np.argwhere(columns == column):
                name = scenario_set.column_names[local]
                label = self.scenarios.labels[scenario_set.scenarios[member]]
                is_bare = name is None or scenario_set.stages[local] == 0
                return name if is_bare else f"scenario[{label}].{name}"
        return None

    def _new_columns(self, *shape: int) -> Indices:
        first, self._width = self._width, self._width + int(np.prod(shape))
        return np.arange(first, self._width).reshape(shape)

    def _number_variables(self) -> None:
        """Give each variable at each node a column, and fill in `columns`."""
        nodes, sets = self.scenarios.nodes, self.scenarios.sets
        sizes = np.zeros(nodes.max() + 1, dtype=np.intp)
        for scenario_set in sets:
            shared = scenario_set.stages[scenario_set.stages != OWN]
            sizes[nodes[scenario_set.scenarios]] = np.bincount(shared, minlength=nodes.shape[1])
        starts = self._width + np.cumsum(sizes) - sizes
        self._width += int(sizes.sum())
        for scenario_set in sets:
            columns = np.zeros((len(scenario_set), len(scenario_set.stages)), dtype=np.intp)
            shared, own = (
                scenario_set.stages != OWN,
                scenario_set.own[~scenario_set.is_computed[scenario_set.own]],
            )
            passed = nodes[scenario_set.scenarios][:, scenario_set.stages[shared]]
            columns[:, shared] = starts[passed] + scenario_set.places[shared]
            columns[:, own] = self._new_columns(len(scenario_set), len(own))
            self.columns.append(columns)

    def _families(self) -> list[Family]:
        """Number the nonlinear terms. Those of one template share a kernel; equal ones merge."""
        alike: dict[Any, list[tuple[Indices, Family, Sparse]]] = defaultdict(list)
        families, width = [], self._width
        for scenario_set, columns in zip(self.scenarios.sets, self.columns, strict=True):
            for k, family in enumerate(scenario_set.program.families):
                inputs = copies(family.inputs, scenario_set.table(f"inputs {k}"), columns, width)
                if hasattr(family.kernel, "template"):
                    alike[family.kernel.template].append((columns, family, inputs))
                else:  # a grey box, whose scenario is alone in its set
                    columns[0, family.columns] = own = self._new_columns(len(family.columns))
                    families.append(Family(family.kernel, own, inputs))
        for template, uses in alike.items():
            size = len(template.is_variable)
            inputs = stack([inputs for _, _, inputs in uses], width)
            _, first, terms = np.unique(first_alike(inputs).reshape(-1, size), True, True, axis=0)
            own = self._new_columns(len(first))
            ends = np.cumsum([len(columns) * len(family.columns) for columns, family, _ in uses])
            for (columns, family, _), numbers in zip(
                uses, np.split(terms.ravel(), ends), strict=False
            ):
                columns[:, family.columns] = own[numbers].reshape(len(columns), -1)
            kernel: Any = uses[0][1].kernel
            slots = (size * first[:, None] + np.arange(size)).ravel()
            families.append(Family(kernel.like(template, len(first)), own, inputs[slots]))
        return [Family(f.kernel, f.columns, widen(f.inputs, self._width)) for f in families]

    def _limits(self) -> Columns:
        """Return the columns' starts, bounds and integrality.

        A shared variable keeps to every scenario's bounds, and starts where the first does.
        """
        merged = Columns.free(self._width)
        for scenario_set, columns in reversed(
            list(zip(self.scenarios.sets, self.columns, strict=True))
        ):
            merged.start[columns[::-1]] = scenario_set.table("start")[::-1]
            np.maximum.at(merged.lower, columns.ravel(), scenario_set.table("lower").ravel())
            np.minimum.at(merged.upper, columns.ravel(), scenario_set.table("upper").ravel())
            merged.integer[columns[:, scenario_set.program.columns.integer]] = True
        return merged

    def _rows(self) -> tuple[Sparse, Sparse, Array, Array]:
        """Return the scenarios' cost rows, and the distinct constraint rows with their limits."""
        costs, blocks, limits, origins = [], [], [], []
        for number, scenario_set in enumerate(self.scenarios.sets):
            columns = self.columns[number]
            costs.append(self.copied(scenario_set, columns, np.arange(1))[0])
            differs = (columns != columns[0]).any(axis=0)
            differs[scenario_set.own] |= ~scenario_set.is_computed[scenario_set.own]
            is_many = (scenario_set.varying_rows | rows_holding(scenario_set.program, differs))[1:]
            is_first = ~rows_holding(scenario_set.program, scenario_set.stages > 0)
            for rows, members in ((~is_many, slice(1)), (is_many, slice(None))):
                some = scenario_set.take(members, scenario_set.scenarios[members])
                local = np.flatnonzero(rows) + 1
                block, *both = self.copied(some, columns[members], local)
                is_root = is_first[local] & (members.stop == 1)
                owners = np.where(is_root, -1, some.scenarios[:, None])
                origins.append(np.broadcast_arrays(number, owners, local))
                blocks.append(block)
                limits.append(both)
        order = np.argsort(
            np.concatenate([scenario_set.scenarios for scenario_set in self.scenarios.sets])
        )
        matrix, (lower, upper) = stack(blocks, self._width), np.concatenate(limits, axis=1)
        first = first_alike(matrix, lower, upper)
        kept = np.flatnonzero(first == np.arange(len(first)))
        numbers, owners, local = np.hstack([np.reshape(origin, (3, -1)) for origin in origins])
        # Only a row that every scenario set has belongs to the first stage.
        with_row = (
            np.bincount(np.unique([first, numbers], axis=1)[0], minlength=len(first))
            if len(self.columns) > 1
            else 1
        )
        firsts = np.array([scenario_set.scenarios[0] for scenario_set in self.scenarios.sets])
        owners = np.where((owners < 0) & (with_row < len(firsts)), firsts[numbers], owners)
        self._origins = np.array([numbers, owners, local])[:, kept]
        rows = stack([sparse.csr_array((1, self._width)), matrix[kept]], self._width)
        lower, upper = np.r_[-np.inf, lower[kept]], np.r_[np.inf, upper[kept]]
        return stack(costs, self._width)[order], rows, lower, upper

    def copied(
        self, scenario_set: ScenarioSet, columns: Indices, rows: Indices
    ) -> tuple[Sparse, Array, Array]:
        """These rows for each member, and their limits."""
        matrix = scenario_set.program.rows
        is_taken = np.isin(np.arange(matrix.shape[0]), rows)
        entries = np.flatnonzero(np.repeat(is_taken, np.diff(matrix.indptr)))
        block = copies(matrix[rows], scenario_set.table("rows", entries), columns, self._width)
        return (
            block,
            scenario_set.table("row_lower", rows).ravel(),
            scenario_set.table("row_upper", rows).ravel(),
        )
