"""A stochastic program as numbers, whichever form it came in.

Scenarios whose deterministic programs differ only in their numbers share a ScenarioSet: one
Program, and tables of the entries that vary. So a scenario costs a row of numbers, and no object.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices, Mask
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.matrices import entry_rows, outputs_fed, rows_holding
from pyomo_ddro.program.program import Program
from pyomo_ddro.program.two_stage import Varying

#: The stage of a column that no other scenario shares.
OWN = -1


def parts(program: Program) -> dict[str, Array]:
    """The arrays of a Program that may vary, by name."""
    return {
        "rows": program.rows.data,
        "row_lower": program.lower,
        "row_upper": program.upper,
        "start": program.columns.start,
        "lower": program.columns.lower,
        "upper": program.columns.upper,
        **{f"inputs {k}": family.inputs.data for k, family in enumerate(program.families)},
    }


def among(varying: Varying | None, positions: Indices) -> Varying | None:
    """What varies at these positions, numbered by their order."""
    if varying is None:
        return None
    _, found, where = np.intersect1d(varying.where, positions, return_indices=True)
    if not len(found):
        return None
    if len(found) == len(varying.where):
        return Varying(where[np.argsort(found)], varying.values)
    return Varying(where, varying.values[:, found])


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """Scenarios of one pattern. Row 0 of `program` is the whole cost, which is minimised."""

    program: Program
    scenarios: Indices
    #: By the names in `parts`. The matrices store every varying entry, if only as a zero.
    varying: Mapping[str, Varying]
    #: By column: the stage that decides it, from 0, or OWN.
    stages: Indices
    #: By column: its place among the variables of its stage's node.
    places: Indices
    #: By column; None for one that is no variable.
    column_names: Sequence[str | None]
    row_names: Sequence[str]

    def __len__(self) -> int:
        return len(self.scenarios)

    def table(self, part: str, positions: Indices | None = None) -> Array:
        """A part in full or at some positions, with a row a scenario."""
        shared = parts(self.program)[part]
        positions = np.arange(len(shared)) if positions is None else positions
        table = np.tile(shared[positions], (len(self), 1))
        if (varying := among(self.varying.get(part), positions)) is not None:
            table[:, varying.where] = varying.values
        return table

    def take(self, members: Indices | slice, scenarios: Indices) -> ScenarioSet:
        """Some of the members, under new numbers."""
        varying = {part: Varying(v.where, v.values[members]) for part, v in self.varying.items()}
        return replace(self, scenarios=scenarios, varying=varying)

    @cached_property
    def first_stage(self) -> Indices:
        """The root's columns, in the order of their places."""
        columns = np.flatnonzero(self.stages == 0)
        return columns[np.argsort(self.places[columns])]

    @cached_property
    def varying_rows(self) -> Mask:
        program = self.program
        columns = np.zeros(len(self.stages), dtype=bool)
        for k, family in enumerate(program.families):
            if f"inputs {k}" in self.varying:
                columns[outputs_fed(family, self.varying[f"inputs {k}"].where)] = True
        varies = rows_holding(program, columns)
        for part in self.varying.keys() & {"rows", "row_lower", "row_upper"}:
            where = self.varying[part].where
            varies[entry_rows(program.rows)[where] if part == "rows" else where] = True
        return varies

    @cached_property
    def is_computed(self) -> Mask:
        """By column: whether it is a kernel's."""
        outputs = [column for family in self.program.families for column in family.columns]
        return np.isin(np.arange(len(self.stages)), outputs)

    @cached_property
    def own(self) -> Indices:
        return np.flatnonzero(self.stages[1:] == OWN) + 1


@dataclass(frozen=True, eq=False)
class ScenarioTree:
    """The scenarios of a program, and the tree whose leaves they are."""

    sets: Sequence[ScenarioSet]
    labels: Sequence[Any]
    probabilities: Array
    #: A row a scenario: its node at each stage but the last. The root is 0, and the numbers run
    #: on, stage after stage.
    nodes: Indices
    #: 1 for a cost; -1 for a reward, whose negative the shapes hold.
    sense: int = 1
    node_names: Sequence[Any] | None = None

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def stage_count(self) -> int:
        return int(self.nodes.shape[1]) + 1

    @property
    def decision_names(self) -> list[str]:
        shape = self.sets[0]
        return [str(shape.column_names[column]) for column in shape.first_stage]

    def take(self, kept: Indices) -> ScenarioTree:
        """Some of the scenarios, with their probabilities scaled up, or equal if all are 0."""
        shapes = []
        for shape in self.sets:
            members = np.full(len(self), -1)
            members[shape.scenarios] = np.arange(len(shape))
            if len(numbers := np.flatnonzero(members[kept] >= 0)):
                shapes.append(shape.take(members[kept[numbers]], numbers))
        weights = self.probabilities[kept] if self.probabilities[kept].any() else np.ones(len(kept))
        labels = [self.labels[scenario] for scenario in kept.tolist()]
        nodes = numbered(self.nodes[kept])
        return ScenarioTree(shapes, labels, weights / weights.sum(), nodes, self.sense)

    def node_name(self, node: int) -> Any:
        if self.node_names is not None:
            return self.node_names[node]
        return f"node {node}" if node else "ROOT"

    def number(self, label: Any) -> int:
        try:
            return self.labels.index(label)
        except ValueError:
            raise InputError(
                f"There is no scenario {label!r}. The names run from {self.labels[0]!r} to "
                f"{self.labels[-1]!r}."
            ) from None

    def locate(self, scenario: int) -> tuple[int, int]:
        """The number of a scenario's shape, and its place in it."""
        return next(
            (number, int(member))
            for number, shape in enumerate(self.sets)
            for member in np.flatnonzero(shape.scenarios == scenario)
        )


def numbered(histories: Indices) -> Indices:
    """Number a tree's nodes, given columns in which the children of a node have distinct marks."""
    nodes = np.zeros_like(histories)
    for stage in range(1, histories.shape[1]):
        earlier = nodes[:, stage - 1]
        nodes[:, stage] = earlier.max() + 1 + refined(earlier, histories[:, stage])
    return nodes


def refined(groups: Indices, marks: Indices) -> Indices:
    """The groups, split by the marks and numbered from 0."""
    return np.unique(groups * (marks.max() + 1) + marks, return_inverse=True)[1]
