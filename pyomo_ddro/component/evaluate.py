"""Evaluate Pyomo expressions with every Expectation exact, dualized or not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import LinearExpression, MonomialTermExpression, value

from pyomo_ddro.arrays import Array
from pyomo_ddro.component.node import UndualizedExpectation
from pyomo_ddro.errors import InputError
from pyomo_ddro.walking import Memo

EVALUATION_ERRORS = (ArithmeticError, ValueError, TypeError)


def node_behind(expression: Any) -> UndualizedExpectation | None:
    """The UndualizedExpectation that an expression is or stands for, or None.

    An Expectation stands for its node until it is set to another expression.
    """
    node = getattr(expression, "_node", expression)
    if node.__class__ is not UndualizedExpectation:
        return None
    return node if node is expression or expression.is_worst_case() else None


def _present_value(variable: Any) -> float:
    if variable.value is None:
        raise InputError(f"variable '{variable.name}' has no value")
    return float(variable.value)


class Evaluator:
    """Evaluates at the point that `read` gives, one variable at a time."""

    def __init__(self, read: Callable[[Any], float] = _present_value) -> None:
        self._read = read
        self._known: dict[int, float] = {}  # variables, by id
        self._memo = Memo(self._visit)

    def costs(self, node: UndualizedExpectation) -> Array:
        return node.costs([self.value(operand) for operand in node.operands])

    def value(self, node: Any) -> float:
        if node.__class__ in native_types:
            return node
        if node.__class__ is LinearExpression:
            return self._linear(node.args)
        if node.is_variable_type():
            if id(node) not in self._known:
                self._known[id(node)] = self._read(node)
            return self._known[id(node)]
        return self._memo(node) if node.is_expression_type() else value(node)

    def _visit(self, node: Any) -> float:
        if node.is_named_expression_type():
            exact = node_behind(node)
            return self.value(node.args[0] if exact is None else exact)
        return node._apply_operation([self.value(arg) for arg in node.args])

    def _linear(self, args: Sequence[Any]) -> float:
        """The value of a LinearExpression's terms. This is the hot loop of large models."""
        total, known, monomial = 0.0, self._known, MonomialTermExpression
        for arg in args:
            if type(arg) is monomial:
                coefficient, variable = arg.args
                if type(coefficient) in native_types and (key := id(variable)) in known:
                    total += coefficient * known[key]
                    continue
            total += self.value(arg)
        return total
