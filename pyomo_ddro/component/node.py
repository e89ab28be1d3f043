"""The node that stands for a worst-case mean in a Pyomo expression, until it is dualized."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.component.affine import AffineCosts
from pyomo_ddro.component.data import DataCosts
from pyomo_ddro.component.registration import register_unwritable
from pyomo_ddro.errors import InputError


@contextmanager
def naming(expectation: Any) -> Iterator[None]:
    """Say in any InputError which Expectation it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Expectation '{expectation.name}': {error}") from None


@dataclass(frozen=True, eq=False)
class Definition:
    """All of an Expectation but the expressions that it is taken over."""

    owner: Any  # the component that declared it
    labels: Sequence[Any]
    ball: Ball
    reference: Reference
    sign: int  # 1 for costs, -1 for rewards
    affine: AffineCosts | None
    data: DataCosts | None = None

    @property
    def table(self) -> AffineCosts | DataCosts | None:
        """The AffineCosts or DataCosts over the node's operands; None if they are the costs."""
        return self.affine or self.data

    def __post_init__(self) -> None:
        object.__setattr__(self, "ball", self.ball.for_reference(self.reference))

    def current(self) -> tuple[Ball, Array]:
        """The ball and the reference at their Params' present values."""
        with naming(self.owner):
            ball = self.ball.for_reference(self.reference)  # whose Params may have changed
            return ball.current(), self.reference.probabilities()


class OverOperands(NumericExpression):
    """An expression node whose children are its `operands`."""

    __slots__ = ()
    operands: Any

    @property
    def args(self) -> tuple[Any, ...]:
        return self.operands

    def arg(self, i: int) -> Any:
        return self.operands[i]

    def nargs(self) -> int:
        return len(self.operands)


class UndualizedExpectation(OverOperands):
    """The expression node for a worst-case mean. It evaluates exactly; no solver can write it.

    Its children are the costs (or what AffineCosts or DataCosts make them of), so that other
    transformations can substitute into them. Some solvers' errors show only the class name.
    """

    __slots__ = ("_args_", "definition", "operands", "saddle")
    PRECEDENCE = None

    def __init__(self, operands: Sequence[Any], definition: Definition) -> None:
        self._args_ = None  # unused; before 6.11 the base class has it, and copying reads it
        self.operands = tuple(operands)
        self.definition = definition
        self.saddle: Any = None  # the Report that the last solve() left

    def getname(self, *args: Any, **kwds: Any) -> str:
        return "worst_case_mean"

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return UndualizedExpectation(args, self.definition)

    def cost_expressions(self) -> Sequence[Any]:
        table = self.definition.table
        return self.operands if table is None else table.expressions(self.operands)

    def costs(self, operand_values: Sequence[float]) -> Array:
        values, table = np.array(operand_values, dtype=float), self.definition.table
        return values if table is None else table.at(values)

    def refusal(self) -> InputError:
        return InputError(
            f"Expectation '{self.definition.owner.name}' has not been transformed. Call "
            "pyomo_ddro.solve(model), or apply TransformationFactory('ddro.dualize') first."
        )

    def _apply_operation(self, result: Sequence[float]) -> float:
        (ball, reference), sign = self.definition.current(), self.definition.sign
        costs = self.costs(result)
        if not np.isfinite(costs).all():
            return np.nan
        return sign * ball.solve_inner(sign * costs, reference).value

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        if smap is not None:  # the GAMS and BARON writers print expressions
            raise self.refusal()
        shown = ", ".join(values if len(values) <= 4 else [*values[:2], "...", values[-1]])
        costs = f"[{shown}]" if self.definition.affine is None else f"A @ [{shown}] + b"
        if self.definition.data is not None:
            costs = f"rule(row; {shown}) for {len(self.definition.labels):,} rows"
        return f"worst_case_mean({costs}, {self.definition.ball!r})"


register_unwritable(UndualizedExpectation)
