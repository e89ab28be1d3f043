"""A scenario's Pyomo model as a ScenarioSet, and scenarios that are alike as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Indices, Sparse, entry_rows
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.matrices import with_entries
from pyomo_ddro.program.program import Columns, Family, Program
from pyomo_ddro.program.reader import Reading
from pyomo_ddro.program.tree import OWN, ScenarioSet, differences, parts
from pyomo_ddro.program.variables import read_columns

# Scenarios whose matrices differ in their zeros share a pattern, up to this many times as full.
_MOST_PADDING = 3


def shape_of(
    reading: Reading, variables: Sequence[Any], shared: Sequence[Sequence[Any]]
) -> tuple[ScenarioSet, Indices]:
    """Return one scenario as a ScenarioSet, and the new number of each of the reading's columns.

    `variables` are the model's, whose order the columns take; `shared` lists those of each node.
    """
    old = reading.program
    met = {id(variable): column for column, variable in reading.variables.items()}
    slots = {id(v): (stage, k) for stage, node in enumerate(shared) for k, v in enumerate(node)}
    everyone = [*variables, *reading.variables.values(), *(v for node in shared for v in node)]
    kept = [
        variable
        for key, variable in {id(variable): variable for variable in everyone}.items()
        if key in met or key in slots or (variable.fixed and variable.value is not None)
    ]
    outputs = [column for family in old.families for column in family.columns.tolist()]
    width = 1 + len(kept) + len(outputs)
    numbers = np.zeros(len(old.columns), dtype=np.intp)
    numbers[outputs] = np.arange(1 + len(kept), width)
    computed = set(outputs)  # a grey box's output is a variable and a kernel's column at once
    names: list[str | None] = [None] * width
    stages, places = np.full(width, OWN), np.zeros(width, dtype=np.intp)
    for column, variable in enumerate(kept, 1):
        key = id(variable)
        if met.get(key) in computed:
            column = numbers[met[key]]
        else:
            stages[column], places[column] = slots.get(key, (OWN, 0))
            numbers[met.get(key, 0)] = column
        names[column] = variable.name
    numbers[0] = 0

    def moved(matrix: Sparse) -> Sparse:
        entries = (matrix.data, (entry_rows(matrix), numbers[matrix.indices]))
        return sparse.csr_array(entries, shape=(matrix.shape[0], width))

    columns = Columns.free(1) + _columns(kept) + Columns.free(len(outputs))
    columns.start[0] = 1
    families = tuple(Family(f.kernel, numbers[f.columns], moved(f.inputs)) for f in old.families)
    program = Program(moved(old.rows), old.lower, old.upper, columns, families)
    row_names = ["objective", *(constraint.name for constraint in reading.constraints)]
    row_names += [f"grey box equation {k}" for k in range(len(old.lower) - len(row_names))]
    return ScenarioSet(program, np.zeros(1, np.intp), {}, stages, places, names, row_names), numbers


def _columns(variables: Sequence[Any]) -> Columns:
    """Return the variables as Columns, with both bounds of a fixed one at its value."""
    is_fixed = np.array([variable.fixed for variable in variables], dtype=bool)
    columns = Columns.free(len(variables))
    free = read_columns([variable for variable in variables if not variable.fixed])
    for name, values in vars(free).items():
        getattr(columns, name)[~is_fixed] = values
    for column in np.flatnonzero(is_fixed).tolist():
        variable = variables[column]
        if variable.value is None:
            raise InputError(f"Variable '{variable.name}' is fixed with no value. Give it one.")
        columns.start[column] = columns.lower[column] = columns.upper[column] = variable.value
    return columns


class Gatherer:
    """Collects single scenarios. Those that differ only in their numbers become one ScenarioSet."""

    def __init__(self) -> None:
        self._alike: dict[object, list[ScenarioSet]] = {}

    def add(self, shape: ScenarioSet, scenario: int) -> None:
        """Add one scenario, given as a set of one member, under this number."""
        program = shape.program
        arrays = [shape.stages, shape.places, program.columns.integer]
        for family in program.families:
            arrays += [family.columns, family.inputs.indptr, family.inputs.indices]
        kernels = tuple(getattr(f.kernel, "template", f.kernel) for f in program.families)
        names = tuple(shape.column_names), tuple(shape.row_names)
        members = self._alike.setdefault((*names, kernels, *(a.tobytes() for a in arrays)), [])
        first = members[0] if members else shape  # so that the names are held once
        members.append(replace(first, program=program, scenarios=np.array([scenario])))

    def sets(self) -> list[ScenarioSet]:
        return [
            scenario_set for members in self._alike.values() for scenario_set in _joined(members)
        ]


def _joined(members: list[ScenarioSet]) -> list[ScenarioSet]:
    """Join single scenarios into sets, halving the group while its joint pattern is too sparse."""
    matrices = [member.program.rows for member in members]
    rows = np.concatenate([entry_rows(matrix) for matrix in matrices])
    columns = np.concatenate([matrix.indices for matrix in matrices])
    pattern, places = with_entries(matrices[0], rows, columns)
    if len(pattern.data) * len(members) > _MOST_PADDING * len(rows):
        half = len(members) // 2
        return _joined(members[:half]) + _joined(members[half:])
    tables = {
        part: np.array([parts(member.program)[part] for member in members])
        for part in parts(members[0].program)
        if part != "rows"
    }
    tables["rows"] = np.zeros((len(members), len(pattern.data)))
    owners = np.repeat(np.arange(len(members)), [matrix.nnz for matrix in matrices])
    tables["rows"][owners, places] = np.concatenate([matrix.data for matrix in matrices])
    program = replace(members[0].program, rows=pattern)
    scenarios = np.concatenate([member.scenarios for member in members])
    return [replace(members[0], program=program, scenarios=scenarios, varying=differences(tables))]
