"""Cut a linear program's rows and columns into scenarios, and gather those of one pattern."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.program.program import Columns, Program
from pyomo_ddro.program.tree import ScenarioSet, differences

# Scenarios with as many rows and columns share a pattern, unless the union of their nonzeros
# is this many times their own. They then list their variables in different orders.
_MOST_FILL = 2.0


@dataclass(frozen=True, eq=False)
class Piece:
    """A scenario set, and where its members' own columns and rows were, with a row a member."""

    scenarios: ScenarioSet
    columns: Indices
    rows: Indices


class Splitter:
    """Splits a program, given the scenario of each column and of each row, or -1.

    Every scenario has a column, and minimises `costs` over its own, plus its entry of `constants`.
    The scenarios' rows hold no other columns than those and the `shared` ones, which become the
    first stage.
    """

    def __init__(
        self,
        program: Program,
        shared: Indices,
        of_columns: Indices,
        of_rows: Indices,
        costs: Array,
        constants: Array | None = None,
    ) -> None:
        self._program, self._costs, self._constants = program, costs, constants
        self._first = np.append(0, shared)
        count = of_columns.max() + 1
        self._columns, self._rows = _Runs(of_columns, count), _Runs(of_rows, count)
        self._place = self._columns.places + len(self._first)
        self._place[self._first] = np.arange(len(self._first))

    def pieces(self) -> list[Piece]:
        """Return the scenario sets, each with the columns and rows that it came from."""
        shapes = self._rows.sizes * (self._columns.sizes.max() + 1) + self._columns.sizes
        return [piece for alike in _groups(shapes) for piece in self._pieces(alike)]

    def _pieces(self, scenarios: Indices, is_uniform: bool = False) -> list[Piece]:
        """Build the scenario sets of scenarios that have equally many rows and columns."""
        program, first, count = self._program, len(self._first), len(scenarios)
        columns, rows = self._columns.table(scenarios), self._rows.table(scenarios)
        height, width = rows.shape[1], first + columns.shape[1]
        entries = program.rows[rows.ravel()].tocoo()
        kept = entries.data != 0
        member, row = np.divmod(entries.row[kept].astype(np.intp), max(height, 1))
        keys = (row + 1) * width + self._place[entries.col[kept]]
        pattern, integer = np.unique(keys), program.columns.integer[columns]
        is_mixed = len(pattern) * count > _MOST_FILL * len(keys) or (integer != integer[0]).any()
        if is_mixed and not is_uniform:
            runs = zip(
                np.split(keys, np.searchsorted(member, np.arange(1, count))), integer, strict=True
            )
            kinds = [(np.sort(run).tobytes(), is_integer.tobytes()) for run, is_integer in runs]
            numbers = {kind: number for number, kind in enumerate(kinds)}
            groups = _groups(np.array([numbers[kind] for kind in kinds]))
            return [p for alike in groups for p in self._pieces(scenarios[alike], True)]
        data = np.zeros((count, len(pattern)))
        np.add.at(data, (member, np.searchsorted(pattern, keys)), entries.data[kept])
        with_cost = np.flatnonzero(self._costs[columns].any(axis=0))
        pattern, costs = np.append(first + with_cost, pattern), self._costs[columns[:, with_cost]]
        if self._constants is not None:
            pattern = np.append(0, pattern)
            costs = np.column_stack([self._constants[scenarios], costs])
        every = np.hstack([np.tile(self._first, (count, 1)), columns])
        rows_and_cost = np.hstack([np.zeros((count, 1), np.intp), rows])
        tables = {
            "rows": np.hstack([costs, data]),
            "row_lower": program.lower[rows_and_cost],
            "row_upper": program.upper[rows_and_cost],
            **{part: getattr(program.columns, part)[every] for part in ("start", "lower", "upper")},
        }
        own = {part: table[0].copy() for part, table in tables.items()}
        starts = np.searchsorted(pattern, width * np.arange(height + 2))
        template = Program(
            sparse.csr_array((own["rows"], pattern % width, starts), (height + 1, width)),
            own["row_lower"],
            own["row_upper"],
            Columns(own["start"], own["lower"], own["upper"], program.columns.integer[every[0]]),
            (),
        )
        scenario_set = ScenarioSet.unnamed(template, scenarios, differences(tables), first - 1)
        return [Piece(scenario_set, columns, rows)]


class _Runs:
    """Items sorted by their scenario."""

    def __init__(self, owners: Indices, count: int) -> None:
        items = np.flatnonzero(owners >= 0)
        self._items = items[np.argsort(owners[items], kind="stable")]
        self.sizes = np.bincount(owners[items], minlength=count)
        self._starts = np.cumsum(self.sizes) - self.sizes
        #: Each item's place among those of its scenario.
        self.places = np.zeros(len(owners), np.intp)
        self.places[self._items] = np.arange(len(items)) - self._starts[owners[self._items]]

    def table(self, scenarios: Indices) -> Indices:
        """The items of scenarios that have equally many."""
        return self._items[self._starts[scenarios, None] + np.arange(self.sizes[scenarios[0]])]


def _groups(kinds: Indices) -> list[Indices]:
    """Return the positions of each distinct value."""
    order = np.argsort(kinds, kind="stable")
    return np.split(order, 1 + np.flatnonzero(kinds[order][1:] != kinds[order][:-1]))
