"""Find where a model uses its Expectations, and in which direction each use pushes them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pyomo.core.expr as pyomo_math
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.expression import ExpressionData

from pyomo_ddro.component.evaluate import node_behind
from pyomo_ddro.component.node import UndualizedExpectation
from pyomo_ddro.transformation.places import roots
from pyomo_ddro.walking import Memo

__all__ = ["Slope", "UseFinder", "roots"]

_INCREASING = {"exp", "log", "log10", "sqrt", "sinh", "tanh", "asin", "atan", "asinh", "acosh"}
_INCREASING |= {"atanh", "ceil", "floor"}
_ARITHMETIC = (
    pyomo_math.SumExpression,
    pyomo_math.NegationExpression,
    pyomo_math.ProductExpression,
    pyomo_math.DivisionExpression,
    pyomo_math.PowExpression,
)


@dataclass(frozen=True, eq=False)
class Slope:
    """The derivative of an expression with respect to a part of it, or that derivative's sign.

    `weight` is a number or an expression of Params, and None if not even its sign is known. It is
    the derivative itself if `is_linear`, and otherwise only has its sign.
    """

    weight: Any = 1
    is_linear: bool = True

    def times(self, factor: Any) -> Slope:
        unknown = self.weight is None or factor is None
        return replace(self, weight=None if unknown else self.weight * factor)

    def bent(self, sign: Any) -> Slope:
        return replace(self.times(sign), is_linear=False)


_RELATIONS = (pyomo_math.InequalityExpression, pyomo_math.EqualityExpression)


class UseFinder:
    """Follows every path from an expression down to an Expectation."""

    def __init__(self) -> None:
        self._holds: Memo[bool] = Memo(lambda node: any(map(self.holds, node.args)))
        self._data: Memo[Any] = Memo(self._in_params)
        self._substituted: Memo[Any] = Memo(self._with_variables)

    def holds(self, expression: Any) -> bool:
        """Whether there is an Expectation in it."""
        kind = expression.__class__
        if kind in native_types or kind is pyomo_math.LinearExpression:
            return False
        if kind is ExpressionData and expression.args[0].__class__ is pyomo_math.LinearExpression:
            return False  # the usual cost of a scenario, which is not worth remembering
        if kind in _RELATIONS:  # a constraint is met only once
            return any(map(self.holds, expression.args))
        if not expression.is_expression_type():
            return False
        return node_behind(expression) is not None or self._holds(expression)

    def paths(self, expression: Any, slope: Slope) -> Iterator[tuple[UndualizedExpectation, Slope]]:
        """Each Expectation in an expression, with the Slope of each path to it, inner first."""
        pending = [(expression, slope, False)] if self.holds(expression) else []
        while pending:
            part, slope, is_searched = pending.pop()
            if is_searched:
                yield part, slope
                continue
            if (node := node_behind(part)) is not None:
                part = node
                pending.append((node, slope, True))
            holding = [(k, arg) for k, arg in enumerate(part.args) if self.holds(arg)]
            if holding and node is not None and node.definition.data is not None:
                holding = [(0, node.definition.data.over_its_range(node.operands))]
            pending += [(arg, self._through(part, k, slope), False) for k, arg in holding[::-1]]

    def _through(self, parent: Any, position: int, slope: Slope) -> Slope:
        """The slope after one more step, from `parent` to its child at `position`."""
        args = parent.args
        if isinstance(parent, pyomo_math.SumExpression) or parent.is_named_expression_type():
            return slope
        if isinstance(parent, pyomo_math.NegationExpression):
            return slope.times(-1)
        if isinstance(parent, pyomo_math.ProductExpression):
            return self._times(slope, args[1 - position])
        if isinstance(parent, pyomo_math.DivisionExpression):
            if position == 1:
                one_sided = self._sign(args[1]) is not None
                return self._times(slope, args[0]).bent(-1 if one_sided else None)
            if (divisor := self._data(args[1])) is not None and pyo.value(divisor):
                return slope.times(1 / divisor)
            return self._times(slope, args[1]).bent(1)
        if isinstance(parent, pyomo_math.PowExpression):
            return slope.bent(self._power_sign(args[0], args[1], position))
        if isinstance(parent, pyomo_math.UnaryFunctionExpression):
            name = parent.getname()
            if name in ("abs", "cosh"):
                return slope.bent(self._sign(args[0]))
            return slope.bent(1 if name in _INCREASING else -1 if name == "acos" else None)
        if isinstance(parent, pyomo_math.Expr_ifExpression):
            return slope.bent(1 if position else None)
        if isinstance(parent, pyomo_math.MaxExpression | pyomo_math.MinExpression):
            return slope.bent(1)
        if isinstance(parent, UndualizedExpectation):
            affine = parent.definition.affine
            column = None if affine is None else affine.A[:, [position]]
            return slope.bent(1 if column is None else _sign_of(column.min(), column.max()))
        return slope.bent(None)

    def _times(self, slope: Slope, factor: Any) -> Slope:
        if (data := self._data(factor)) is not None:
            return slope.times(data)
        if isinstance(factor, pyomo_math.ProductExpression):
            left, right = factor.args
            if left is not right:
                return self._times(self._times(slope, left), right)
        if factor.is_named_expression_type() and node_behind(factor) is None:
            return self._times(slope, factor.args[0])
        return slope.bent(self._sign(factor))

    def _power_sign(self, base: Any, exponent: Any, position: int) -> Any:
        lower, upper = self._range(base)
        if position == 1:
            return 1 if lower >= 1 else -1 if lower > 0 and upper <= 1 else None
        if self._data(exponent) is None:
            return self._sign(exponent) if lower >= 0 else None
        exponent = self._data(exponent)
        power = pyo.value(exponent)
        if lower >= 0 or power % 1 or (power > 0 and power % 2):  # a root needs a base >= 0
            return exponent
        return exponent * (-1) ** (power - 1) if upper <= 0 else None

    def _in_params(self, expression: Any) -> Any:
        """The expression in numbers and Params alone, or None if it holds a variable."""
        if _is_data(expression):
            return expression
        if expression.is_named_expression_type():
            return None if node_behind(expression) is not None else self._data(expression.args[0])
        if not isinstance(expression, (*_ARITHMETIC, pyomo_math.UnaryFunctionExpression)):
            return None
        args = []
        for arg in expression.args:
            args.append(self._data(arg))
            if args[-1] is None:
                return None
        if isinstance(expression, _ARITHMETIC):
            return expression._apply_operation(args)
        name = expression.getname()
        return (abs if name == "abs" else getattr(pyo, name))(args[0])

    def _sign(self, expression: Any) -> int | None:
        return _sign_of(*self._range(expression))

    def _range(self, expression: Any) -> tuple[float, float]:
        """Bounds that hold wherever the solver may go, from the variables' bounds."""
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        if _is_data(expression):
            return pyo.value(expression), pyo.value(expression)
        lower, upper = compute_bounds_on_expr(self._substituted(expression))
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def _with_variables(self, expression: Any) -> Any:
        """The expression with each Expectation as a variable, unbounded where a dual overshoots."""
        if not self.holds(expression):
            return expression
        if (node := node_behind(expression)) is None:
            args = [self._substituted(arg) for arg in expression.args]
            return expression.create_node_with_local_data(args)
        data = node.definition.data
        costs = node.cost_expressions() if data is None else [data.over_its_range(node.operands)]
        lowers, uppers = zip(*map(self._range, costs), strict=True)
        bounds = (min(lowers), None) if node.definition.sign > 0 else (None, max(uppers))
        variable_for_node = pyo.Var(bounds=bounds)
        variable_for_node.construct()
        return variable_for_node


def _is_data(expression: Any) -> bool:
    return expression.__class__ in native_types or not expression.is_potentially_variable()


def _sign_of(lower: float, upper: float) -> int | None:
    return 1 if lower >= 0 else -1 if upper <= 0 else None
