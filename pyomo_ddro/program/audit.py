"""Evaluate the user's own components at a point, by Pyomo's arithmetic and not our translation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pyomo.core.expr as pyomo_math
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_ddro.arrays import Array
from pyomo_ddro.errors import DDROError
from pyomo_ddro.program.reader import Reading
from pyomo_ddro.program.variables import FIXED_SLACK, all_bounds, by_domain, range_fault
from pyomo_ddro.walking import Memo


class Audit:
    """Evaluates a model's components with `variables`, by column, at `point`. It only reads.

    A variable that is fixed has its own value, and any other is undefined.
    """

    def __init__(self, variables: Mapping[int, Any], point: Array) -> None:
        self._variables = variables.values()
        values = point[np.fromiter(variables, np.intp)].tolist()
        self._point = dict(zip(map(id, self._variables), values, strict=True))
        self._compound = Memo(self._compound_value)

    def assume(self, node: Any, value: float) -> None:
        """Take `value` for a named expression or any other node, and do not look inside it."""
        self._compound.remember(node, float(value))

    def value(self, expression: Any, on_overflow: float = math.nan) -> float:
        """The value of an expression: NaN where it is undefined, `on_overflow` if it overflows.

        Pyomo cannot evaluate past an overflow, even where the result is finite, as in log(1 +
        e⁸⁰⁰).
        """
        try:
            return float(self._value(expression))
        except OverflowError:
            return on_overflow
        except DDROError:
            raise
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    def values(self, expressions: Iterable[Any], on_overflow: Array) -> Array:
        pairs = zip(expressions, on_overflow.tolist(), strict=True)
        return np.array([self.value(*pair) for pair in pairs], dtype=float)

    def objective(self, reading: Reading, on_overflow: float) -> float:
        """The objective's value, in the sign of the program's row 0, as `on_overflow` is."""
        own = reading.sense * self.value(reading.objective, math.inf)
        if math.isinf(own):
            return on_overflow
        for box in reading.boxes:
            if (model := box.model).has_objective():
                box.at(np.array([self.value(x) for x in box.block.inputs.values()]))
                own += reading.sense * float(model.evaluate_objective())
        return own

    def excess(self, reading: Reading, constraints: Sequence[Any] | None = None) -> Array:
        """How far each constraint is from holding: 0 if it holds, infinite if it is undefined.

        By default the constraints are those behind the program's rows 1, 2, ...
        """
        constraints = reading.constraints if constraints is None else constraints
        excess = np.array([self._excess(each.expr) for each in constraints], dtype=float)
        if reading.forgiven:
            excess -= [reading.forgiven.get(id(each), 0) for each in constraints]
        return np.where(np.isnan(excess), np.inf, np.maximum(excess, 0))

    def stray_variable(self) -> str | None:
        """Describe a variable that is outside its bounds or its domain, or return None."""
        values = np.fromiter(self._point.values(), float)
        lower, upper = all_bounds(self._variables)
        is_plain = by_domain(self._variables, lambda variable: variable.is_continuous())
        is_doubtful = ~(is_plain & (lower <= values) & (values <= upper))
        pairs = zip(self._variables, self._point.values(), strict=True)
        for variable, value in compress(pairs, is_doubtful.tolist()):
            if (fault := range_fault(variable, value, FIXED_SLACK)) is not None:
                return f"'{variable.name}' is {fault}"
        return None

    def _excess(self, relation: Any) -> float:
        try:
            sides = relation.args
            middle = self._value(sides[1])
            first = float(self._value(sides[0]) - middle)
            if len(sides) == 3:
                second = float(middle - self._value(sides[2]))
                return second if math.isnan(second) else max(first, second)
            return abs(first) if relation.__class__ is pyomo_math.EqualityExpression else first
        except OverflowError:
            return 0.0
        except DDROError:
            raise
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    def _value(self, node: Any) -> Any:
        kind = node.__class__
        if kind is LinearExpression:
            return self._linear(node.args)
        if kind in native_types:
            return node
        if (value := self._point.get(id(node))) is not None:
            return value
        if isinstance(node, np.generic):
            return node.item()
        if node.is_expression_type():
            return self._compound(node)
        if node.is_variable_type() and not node.fixed:
            return math.nan
        return pyomo_math.value(node)

    def _linear(self, args: Sequence[Any]) -> float:
        """The value of a LinearExpression's terms. This is the hot loop of large models."""
        total, known = 0.0, self._point.get
        for arg in args:
            if arg.__class__ is MonomialTermExpression:
                coefficient, variable = arg.args
                if coefficient.__class__ not in native_types:
                    coefficient = self._value(coefficient)
            else:
                coefficient, variable = 1.0, arg
            value = known(id(variable))
            total += coefficient * (self._value(variable) if value is None else value)
        return total

    def _compound_value(self, node: Any) -> Any:
        args = node.args
        if isinstance(node, pyomo_math.Expr_ifExpression):  # the other branch may be undefined
            return self._value(args[1 if self._value(args[0]) else 2])
        try:
            return node._apply_operation([self._value(arg) for arg in args])
        except (ValueError, ZeroDivisionError):
            # Like Pyomo's writers, we drop a term whose coefficient is 0, defined or not.
            if isinstance(node, pyomo_math.ProductExpression) and any(map(_is_zero, args)):
                return 0.0
            raise


def _is_zero(factor: Any) -> bool:
    is_data = factor.__class__ in native_types or factor.is_fixed()
    return is_data and pyomo_math.value(factor) == 0
