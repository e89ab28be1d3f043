"""Read a Pyomo model into a Program."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import EqualityExpression

from pyomo_ddro.arrays import Array, Sparse
from pyomo_ddro.errors import InfeasibleError, InputError
from pyomo_ddro.program.components import active, active_objective, grey_boxes
from pyomo_ddro.program.exact import exact_constant
from pyomo_ddro.program.flaws import forgive_rounding, rows_with_bad_data
from pyomo_ddro.program.greybox import GreyBox, GreyBoxKernel
from pyomo_ddro.program.program import Columns, Family, Program, selector, substitute
from pyomo_ddro.program.translate import Terms, Translator, number
from pyomo_ddro.program.variables import read_columns, require_fixed_in_range
from pyomo_ddro.tolerances import OFFSET
from pyomo_ddro.walking import walking

__all__ = ["Reader", "Reading", "active_objective", "grey_boxes", "interior", "read_model"]

# What Pyomo raises for data that are missing or no numbers, and for nodes that are no expressions.
_UNREADABLE = (ArithmeticError, ValueError, TypeError, AttributeError, PyomoException)


@dataclass(frozen=True)
class Reading:
    """A program, and the Pyomo components behind it."""

    program: Program
    sense: int  # 1 if the model minimises; -1 if it maximises, and row 0 is negated
    constraints: list[Any]  # behind rows 1, 2, ...; any further rows are grey boxes' equations
    variables: dict[int, Any]  # by column
    extras: list[Sparse]  # what `Reader.extra` was given
    objective: Any = 0.0  # the expression behind row 0, which also holds grey boxes' objectives
    boxes: Sequence[GreyBox] = ()
    #: By a constraint's id, the rounding error by which its limits were moved so that it can hold.
    forgiven: Mapping[int, float] = field(default_factory=dict)

    def row_name(self, row: int) -> str:
        if row == 0:
            return "the objective"
        if row <= len(self.constraints):
            return f"constraint '{self.constraints[row - 1].name}'"
        return "a grey box's equation"


def read_model(model: Any) -> Reading:
    """Everything that is active in a model, as it stands."""
    objective = active_objective(model)
    with walking():
        boxes = grey_boxes(model)
        reader = Reader(Translator())
        if objective is not None:
            reader.objective(objective.expr, objective.sense, objective)
        reader.constraints(active(model, pyo.Constraint))
        return reader.finish(boxes)


class Reader:
    """Collects an objective, constraints and grey boxes; `finish` makes them a Program."""

    def __init__(self, translator: Translator, earlier: Columns | None = None) -> None:
        self._translator = translator
        self._earlier = earlier or Columns.free(1)
        self._sense, self._objective = 1, 0.0
        self._rows: list[Terms] = [{}]
        self._lower, self._upper = [-math.inf], [math.inf]
        self._constraints: dict[int, Any] = {}  # by id
        self._extras: list[list[Terms]] = []
        self._owners: list[Any] = [None]  # of the objective, and then of each of the extras

    def objective(self, expression: Any, sense: int, owner: Any) -> None:
        """Read the objective. `owner` is the component that errors name."""
        if expression is None:
            raise InputError(f"Objective '{owner.name}' is empty. Give it an expression.")
        self._sense, self._objective, self._owners[0] = int(sense), expression, owner
        self._rows[0] = {c: self._sense * v for c, v in self._terms(expression, owner).items()}

    def constraints(self, constraints: Iterable[Any]) -> None:
        """Read these constraints, skipping any that was read before."""
        for constraint in constraints:
            if id(constraint) not in self._constraints:
                try:
                    self._relation(constraint.expr)
                except _UNREADABLE as error:
                    raise InputError(f"Cannot read '{constraint.name}': {error}") from error
                self._constraints[id(constraint)] = constraint

    def extra(self, expressions: Iterable[Any], owner: Any) -> None:
        """Translate functions that are neither objective nor constraint."""
        self._extras.append([self._terms(expression, owner) for expression in expressions])
        self._owners.append(owner)

    def finish(self, boxes: Sequence[Any] = ()) -> Reading:
        """Build the Program from all that was read.

        Raises InfeasibleError for a fixed variable out of its range, or limits that cross.
        """
        translator = self._translator
        for block in boxes:
            self.constraints(active(block, pyo.Constraint))
        opened = [GreyBox(block) for block in boxes]
        outputs: dict[int, int] = {}
        families = [family for box in opened for family in self._grey_box(box, outputs)]
        matrices = [translator.matrix(rows) for rows in (self._rows, *self._extras)]
        families += translator.families(matrices)
        columns = self._earlier + translator.columns()
        columns.start[0] = 1
        variables = dict(translator.variables)
        if outputs:
            # An output that is free and used only linearly need not be a variable of its own.
            inputs = np.concatenate([family.inputs.indices for family in families])
            bounded = np.isfinite(columns.lower) | np.isfinite(columns.upper) | columns.integer
            free = np.setdiff1d([c for c in outputs if not bounded[c]], inputs).astype(np.intp)
            definitions = selector([outputs[c] for c in free], translator.width)
            matrices = [substitute(matrix, free, definitions) for matrix in matrices]
            variables |= {outputs[c]: variables.pop(c) for c in free}
        limits = np.array(self._lower, dtype=float), np.array(self._upper, dtype=float)
        program = Program(matrices[0], *limits, columns, tuple(families)).without_huge_limits()
        constraints = list(self._constraints.values())
        reading = Reading(
            program, self._sense, constraints, variables, matrices[1:], self._objective, opened
        )
        self._require_numbers(reading)
        require_fixed_in_range(translator.fixed.values())
        forgiven = forgive_rounding(program, constraints)
        for row in np.flatnonzero(program.lower > program.upper).tolist():
            raise InfeasibleError(
                f"The model is infeasible: the limits of {reading.row_name(row)} cross."
            )
        return replace(reading, forgiven=forgiven)

    def _terms(self, expression: Any, owner: Any) -> Terms:
        try:
            return self._translator.terms(expression)
        except _UNREADABLE as error:
            raise InputError(f"Cannot read '{owner.name}': {error}") from error

    def _relation(self, relation: Any) -> None:
        """Read a relation. Its body is as in `to_bounded_expression`, as the duals' signs need."""
        if relation is None:
            raise InputError("it is empty; give it an expression")
        args = relation.args
        if len(args) == 3:
            lower, upper = self._limit(args[0], -math.inf), self._limit(args[2], math.inf)
            return self._body(args[1], lower, upper)
        left, right = args
        is_equation = relation.__class__ is EqualityExpression
        if right.__class__ in native_types or not right.is_potentially_variable():
            upper = math.inf if right is None else number(right)
            return self._body(left, upper if is_equation else -math.inf, upper)
        if left.__class__ in native_types or not left.is_potentially_variable():
            lower = -math.inf if left is None else number(left)
            return self._body(right, lower, lower if is_equation else math.inf)
        return self._body(left, 0.0 if is_equation else -math.inf, 0.0, minus=right)

    def _limit(self, side: Any, default: float) -> float:
        """Return the value of one limit of a ranged constraint, which must be constant."""
        terms = {0: default} if side is None else self._translator.terms(side)
        if any(coefficient for column, coefficient in terms.items() if column):
            raise InputError("a limit of its range is variable; write it as two constraints")
        return terms.get(0, 0.0)

    def _row(self, terms: Terms, lower: float, upper: float) -> None:
        self._rows.append(terms)
        self._lower.append(lower)
        self._upper.append(upper)

    def _body(self, body: Any, lower: float, upper: float, minus: Any = None) -> None:
        """Add a constraint's row. What a large constant loses to rounding goes to its limits."""
        terms, lost = self._translator.terms(body, minus), 0.0
        if abs(terms.get(0, 0.0)) > OFFSET:
            terms[0], lost = exact_constant(body, minus) or (terms[0], 0.0)
        self._row(terms, lower - lost, upper - lost)

    def _grey_box(self, box: GreyBox, outputs: dict[int, int]) -> list[Family]:
        """Add a grey box's rows, and note in `outputs` which column defines which variable."""
        translator, block = self._translator, box.block
        inputs = translator.matrix([self._terms(x, block) for x in block.inputs.values()])
        given = read_columns([x for x in block.inputs.values() if not x.fixed])
        start = np.array([x.value for x in block.inputs.values()], dtype=float)
        start[[not x.fixed for x in block.inputs.values()]] = np.where(
            np.isnan(given.start), interior(given.lower, given.upper), given.start
        )
        columns = {
            "outputs": translator.new_columns(box.model.n_outputs()),
            "equalities": translator.new_columns(box.model.n_equality_constraints()),
            "objective": translator.new_columns(int(box.model.has_objective())),
        }
        for column, variable in zip(columns["outputs"], block.outputs.values(), strict=True):
            self._row(self._terms(variable, block) | {column: -1.0}, 0, 0)
            if not variable.fixed:
                outputs.setdefault(translator.column(variable), column)
        for column in columns["equalities"]:
            self._row({column: 1.0}, 0, 0)
        self._rows[0] |= dict.fromkeys(columns["objective"], self._sense)
        return [
            Family(GreyBoxKernel(box, part, len(own), start), np.array(own), inputs)
            for part, own in columns.items()
            if own
        ]

    def _require_numbers(self, reading: Reading) -> None:
        """Raise InputError if any row holds a NaN or an infinite number."""
        program = reading.program
        bad, *extras = rows_with_bad_data([program.rows, *reading.extras], program)
        bad |= ~(program.lower < math.inf) | ~(program.upper > -math.inf)
        owners = zip(self._owners, [bad[:1], *extras], strict=True)
        names = [f"'{owner.name}'" for owner, rows in owners if rows.any()]
        names += [reading.row_name(int(bad.argmax()))] if bad.any() else []
        if names:
            raise InputError(f"There is a NaN or an infinite number in {names[0]}. Check its data.")


def interior(lower: Array, upper: Array, near: float = 0.0) -> Array:
    """A start for variables with no value: `near`, moved well inside the bounds."""
    margin = np.minimum(1, (upper - lower) / 2)
    return np.clip(near, lower + margin, upper - margin)
