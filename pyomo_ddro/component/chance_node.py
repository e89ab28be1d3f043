"""The node that stands for a chance constraint in a Pyomo expression, until it is written out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices, Sparse
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.component.chance_report import ChanceReport
from pyomo_ddro.component.node import OverOperands
from pyomo_ddro.component.registration import register_unwritable
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.chance import Chance
from pyomo_ddro.program.program import complete
from pyomo_ddro.program.reader import Reader
from pyomo_ddro.program.translate import Translator
from pyomo_ddro.walking import walking


@dataclass(frozen=True, eq=False)
class ChanceDefinition:
    """All of a chance constraint but its inequalities."""

    owner: Any
    labels: Sequence[Any]
    ball: Ball
    reference: Reference
    probability: Any
    #: By inequality, its scenario.
    owners: Indices
    approximation: str | None

    def current(self) -> tuple[Ball, Array, float]:
        """The ball, the reference and the level, at their Params' present values."""
        try:
            ball = self.ball.for_reference(self.reference).current()
            return ball, self.reference.probabilities(), checked_level(pyo.value(self.probability))
        except InputError as error:
            raise InputError(f"ChanceConstraint '{self.owner.name}': {error}") from None


class UndualizedChance(OverOperands):
    """The worst-case probability that some operand of a scenario is positive.

    No solver can write it, so a chance constraint that was not transformed is never ignored.
    """

    __slots__ = ("_args_", "definition", "operands")
    PRECEDENCE = None

    def __init__(self, operands: Sequence[Any], definition: ChanceDefinition) -> None:
        self._args_, self.operands, self.definition = None, tuple(operands), definition

    def getname(self, *args: Any, **kwds: Any) -> str:
        return "worst_case_failure_probability"

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return UndualizedChance(args, self.definition)

    def as_numbers(self, rows: Sparse) -> Chance:
        """The chance constraint, given its operands as rows."""
        known = self.definition
        ball, reference, level = known.current()
        name, labels = known.owner.name, known.labels
        return Chance(
            name, labels, ball, reference, level, rows, known.owners, known.approximation, self
        )

    def report(self) -> ChanceReport:
        """The probability that is reached at the variables' values."""
        with walking():
            reader = Reader(Translator())
            reader.extra(self.operands, self.definition.owner)
            reading = reader.finish()
        for variable in reading.variables.values():
            if variable.value is None:
                raise InputError(
                    f"Cannot report on ChanceConstraint '{self.definition.owner.name}': "
                    f"'{variable.name}' has no value. Solve the model first."
                )
        with np.errstate(all="ignore"):
            point = complete(reading.program.columns.start, reading.program.families)
        return report_of(self.as_numbers(reading.extras[0]), point)

    def refusal(self) -> InputError:
        return InputError(
            f"ChanceConstraint '{self.definition.owner.name}' has not been transformed. Call "
            "pyomo_ddro.solve(model), or apply TransformationFactory('ddro.dualize') first."
        )

    def _apply_operation(self, result: Sequence[float]) -> float:
        return 1 - self.report().probability

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        if smap is not None:  # the GAMS and BARON writers print expressions
            raise self.refusal()
        shown = values if len(values) <= 3 else [values[0], "...", values[-1]]
        return (
            f"{self.getname()}([{', '.join(f'{v} <= 0' for v in shown)}], {self.definition.ball!r})"
        )


register_unwritable(UndualizedChance)


def chance_node(constraint: Any) -> UndualizedChance | None:
    """The node of a chance constraint, or None for any other constraint."""
    args = getattr(constraint.expr, "args", ())
    return args[0] if args and args[0].__class__ is UndualizedChance else None


def report_of(chance: Chance, point: Array) -> ChanceReport:
    failing = chance.failing(point)
    return ChanceReport(
        chance.name, chance.labels, chance.ball, chance.reference, chance.probability, failing
    )


def require_approximation(approximation: Any) -> None:
    if approximation not in (None, "cvar"):
        raise InputError(f"approximation is {approximation!r}. Give 'cvar', or leave it out.")


def checked_level(probability: Any) -> float:
    if not (isinstance(probability, int | float | np.number) and 0 <= probability <= 1):
        raise InputError(f"The probability is {probability}. Give one from 0 to 1, such as 0.95.")
    return float(probability)
