"""A model as numbers, with a column standing in for each Expectation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Mask, Sparse
from pyomo_ddro.program.chance import Chance
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.offsets import offsets
from pyomo_ddro.program.program import Program, complete, scale, stack, used_columns, widen
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.program.tree import ScenarioTree


class Names(Protocol):
    """What errors call a problem's rows and columns."""

    def row_name(self, row: int) -> str:
        """The row with its kind, such as "constraint 'budget'"."""

    def column_name(self, column: int) -> str | None:
        """The variable's bare name, or None if the column is not one of the user's."""


@dataclass(frozen=True)
class SomeNames:
    """The names in a problem made from another, whose first rows and columns it keeps."""

    names: Any = None
    rows: int = 0
    columns: int = 0

    def row_name(self, row: int) -> str:
        return self.names.row_name(row) if row < self.rows else "a constraint"

    def column_name(self, column: int) -> str | None:
        return self.names.column_name(column) if column < self.columns else None


@dataclass(frozen=True, eq=False)
class State:
    """A point, with every Expectation and every row recomputed exactly."""

    point: Array
    costs: list[Array]
    worst: list[Any]  # a WorstCase for each risk
    rows: Array

    @property
    def objective(self) -> float:
        return float(self.rows[0])


@dataclass(frozen=True, eq=False)
class Recourse:
    """The second stage of a problem that holds only the first, and each scenario's optimal cost."""

    tree: ScenarioTree
    first_stage: Indices  # the problem's columns for the tree's first stage
    costs: Indices  # its columns for the scenarios' optimal costs


@dataclass(frozen=True, eq=False)
class Problem:
    """A Program and its risks, inner ones first. To the Program, a risk is a free variable."""

    program: Program
    risks: list[Risk] = field(default_factory=list)
    names: Names = field(default_factory=SomeNames)
    sense: int = 1  # 1 if the user minimises; -1 if they maximise, and row 0 is negated
    sos: Sequence[tuple[Any, Sparse]] = ()
    #: How many rows at the end only define helper columns, and are not the user's.
    helper_rows: int = 0
    #: For the first columns, the scenario that each belongs to or -1, where that is known.
    owners: Indices | None = None
    recourse: Recourse | None = None
    chances: Sequence[Chance] = ()

    @cached_property
    def everything(self) -> Program:
        """The program's rows, and then each risk's inputs."""
        parts = [self.program.rows, *(risk.inputs for risk in self.risks)]
        return replace(self.program, rows=stack(parts, len(self.program.columns)))

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.everything)

    @cached_property
    def offsets(self) -> Array:
        """By column, the value that a variable is measured from. It is 0 except for timestamps."""
        origin = offsets(self.program, [risk.inputs for risk in self.risks])
        origin[self.risk_columns] = 0
        origin[[column for _, members in self.sos for column in members.indices]] = 0
        return origin

    @cached_property
    def shifted(self) -> Problem:
        """The same problem over the variables less their offsets."""
        risks = [risk.shifted(self.offsets) for risk in self.risks]
        shifted = replace(self, program=self.program.shifted(self.offsets), risks=risks)
        vars(shifted).update(offsets=np.zeros(len(self.offsets)))
        return shifted

    @property
    def risk_columns(self) -> list[int]:
        return [risk.column for risk in self.risks]

    @property
    def is_linear(self) -> bool:
        """Whether the problem is linear, apart from its balls."""
        return not (self.everything.used_families or any(risk.curved for risk in self.risks))

    @property
    def round_risks(self) -> list[Risk]:
        """The risks whose balls are no polytopes, so that their duals cannot be linear."""
        return [r for r in self.risks if "linear" not in r.ball.forms and not r.ball.is_point()]

    @cached_property
    def has_integers(self) -> bool:
        return bool(self.sos or self.program.columns.integer[self.everything.variables].any())

    def place(self, row: int) -> str:
        """What an error calls a row of `everything`."""
        ends = np.cumsum([len(self.program.lower), *(r.inputs.shape[0] for r in self.risks)])
        if row < ends[0]:
            return self.names.row_name(row)
        return f"a cost of Expectation '{self.risks[np.searchsorted(ends, row, 'right') - 1].name}'"

    def with_program(self, program: Program) -> Problem:
        """The problem with other rows or bounds, over the same columns and perhaps some more."""
        width = len(program.columns)
        risks = [replace(r, inputs=widen(r.inputs, width)) for r in self.risks]
        return replace(self, program=program, risks=risks)

    def with_columns(self, **changes: Any) -> Problem:
        """The problem with other starting values, bounds or integers."""
        return replace(self, program=self.program.with_columns(**changes))

    def with_balls(self, risks: list[Risk]) -> Problem:
        """The same costs under other balls or references. What depends on neither is kept."""
        other = replace(self, risks=risks)
        vars(other).update(
            everything=self.everything, derivatives=self.derivatives, offsets=self.offsets
        )
        if self.offsets.any():
            pairs = zip(self.shifted.risks, risks, strict=True)
            moved = [replace(old, ball=new.ball, reference=new.reference) for old, new in pairs]
            vars(other).update(shifted=self.shifted.with_balls(moved))
        return other

    def relaxed(self) -> Problem:
        """The continuous relaxation."""
        integer = np.zeros_like(self.program.columns.integer)
        return replace(self.with_columns(integer=integer), sos=())

    def with_rows(self, is_kept: Mask, objective: Sparse | None = None) -> Problem:
        """The problem with only these constraints, and this objective or none.

        The other rows are emptied, so all keep their numbers. Risks that lose their use go too.
        """
        old, width = self.program, len(self.program.columns)
        first = sparse.csr_array((1, width)) if objective is None else objective
        rows = stack([first, scale(old.rows, is_kept, None)[1:]], width)
        rows.eliminate_zeros()
        lower, upper = np.where(is_kept, old.lower, -np.inf), np.where(is_kept, old.upper, np.inf)
        program = replace(old, rows=rows, lower=lower, upper=upper)
        used = used_columns(rows, width)
        for family in old.families:
            used |= used_columns(family.inputs, width)
        risks: list[Risk] = []
        for risk in reversed(self.risks):  # an outer risk keeps its inner ones
            if used[risk.column]:
                risks.insert(0, risk)
                used[risk.inputs.indices] = True
        fewer = replace(self, program=program, risks=risks)
        vars(fewer).update(offsets=self.offsets)
        return fewer

    def jacobian(self, point: Array) -> Sparse:
        """The derivatives of the rows of `everything`, by column. Column 0 is empty."""
        if not self.everything.used_families:
            return self._constant_jacobian
        with np.errstate(all="ignore"):
            matrix = self.derivatives.jacobian_matrix(point)
        entries = matrix.data, self.everything.variables[matrix.indices], matrix.indptr
        return sparse.csr_array(entries, (matrix.shape[0], len(point)))

    @cached_property
    def _constant_jacobian(self) -> Sparse:
        jacobian = scale(self.everything.rows, None, np.arange(len(self.program.columns)) > 0)
        jacobian.eliminate_zeros()
        return jacobian

    def at(self, point: Array) -> State | None:
        """The exact state at the variables in `point`, or None where something is undefined."""
        families, costs, worst = self.program.families, [], []
        with np.errstate(all="ignore"):
            point = complete(point.copy(), families)
            for risk in self.risks:
                costs.append(risk.costs(point))
                if not np.isfinite(costs[-1]).all():
                    return None
                worst.append(risk.ball.solve_inner(costs[-1], risk.reference))
                point[risk.column] = risk.sign * worst[-1].value
                complete(point, [f for f in families if risk.column in f.inputs.indices])
            rows = self.program.values(point)
        return State(point, costs, worst, rows) if np.isfinite(rows).all() else None
