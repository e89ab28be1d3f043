"""A model's Vars and named Expressions by their own labels, kept without the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices, Mask
from pyomo_ddro.errors import DDROError
from pyomo_ddro.program.matrices import rows_holding
from pyomo_ddro.program.program import Program, complete
from pyomo_ddro.program.reader import Reader
from pyomo_ddro.program.translate import Translator
from pyomo_ddro.walking import walking


class Component(NamedTuple):
    """A Var or a named Expression."""

    keys: list[Any]
    #: The members' own names.
    names: list[str]
    #: The names of the Sets that index it.
    sets: list[str]


class Expressions(NamedTuple):
    """Named Expressions as the rows of a Program, whose columns are variables and data."""

    program: Program
    rows: dict[str, int]
    columns: dict[int, str]

    def values(self, rows: Indices, inputs: Mapping[str, Array], count: int) -> Array:
        """These rows at `count` points, given by name. An input that is missing gives NaN."""
        points = np.ones((count, len(self.program.columns)))
        for column, name in self.columns.items():
            points[:, column] = inputs.get(name, np.nan)
        if self.program.families:
            with np.errstate(all="ignore"):
                for point in points:
                    complete(point, self.program.families)
        return np.asarray(self.program.rows[rows] @ points.T).T

    def hold_only(self, names: Any) -> Mask:
        """By row: whether it depends on nothing but the inputs of these names."""
        others = np.zeros(len(self.program.columns), dtype=bool)
        others[[column for column, name in self.columns.items() if name not in names]] = True
        return ~rows_holding(self.program, others)


@dataclass(frozen=True, eq=False)
class Catalog:
    """What it takes to give a scenario's values under the model's own labels."""

    components: Mapping[str, Component]
    expressions: Sequence[Expressions]
    #: The table's columns by name, each with a value for every scenario.
    data: Mapping[str, Array] = field(default_factory=dict)
    #: What the table calls its scenarios, under None, and the model's Sets.
    level_names: Mapping[str | None, Any] = field(default_factory=dict)

    def take(self, scenarios: Indices) -> Catalog:
        """The Catalog of some of the scenarios."""
        return replace(self, data={name: values[scenarios] for name, values in self.data.items()})

    def mean(self, probabilities: Array) -> Catalog:
        """The Catalog of the scenario that has the mean of the data."""
        kept = probabilities > 0
        means = {name: probabilities[kept] @ v[kept, None] for name, v in self.data.items()}
        return replace(self, data=means)


def components_of(model: Any, kind: type) -> dict[str, Component]:
    """The model's components of one kind, by name."""
    return {
        each.name: Component(
            list(each.keys()),
            [member.name for member in each.values()],
            [subset.name for subset in each.index_set().subsets()] if each.is_indexed() else [],
        )
        for each in model.component_objects(kind)
    }


def expressions_of(model: Any, rewritten: Callable[[Any], Any] = lambda e: e) -> list[Expressions]:
    """The model's named Expressions, but for those that cannot be read."""
    components = list(model.component_objects(pyo.Expression))
    with walking():
        if (together := next(_read(components, rewritten), None)) is not None or not components:
            return [together] if together else []
        return [read for each in components for read in _read([each], rewritten)]


def _read(components: list[Any], rewritten: Callable[[Any], Any]) -> Iterator[Expressions]:
    """Yield the components' members as one Program, unless one of them cannot be read."""
    members = [e for each in components for e in each.values() if e.expr is not None]
    if not members:
        return
    with suppress(DDROError):
        reader = Reader(Translator())
        reader.extra(map(rewritten, members), components[0])
        reading = reader.finish()
        limits, old = np.full(len(members), np.inf), reading.program
        program = Program(reading.extras[0], -limits, limits, old.columns, old.families)
        rows = {member.name: row for row, member in enumerate(members)}
        yield Expressions(program, rows, {c: x.name for c, x in reading.variables.items()})
