"""The constant of a linear expression, in exact arithmetic.

In x ≥ 10.1 − M(1 − z), a float cannot hold 10.1 − M, and what it loses is missing once z = 1.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import pyomo.core.expr as pyomo_math
from pyomo.common.numeric_types import native_types

_LINEAR = (
    pyomo_math.SumExpression,
    pyomo_math.NegationExpression,
    pyomo_math.ProductExpression,
    pyomo_math.DivisionExpression,
)


def exact_constant(expression: Any, minus: Any = None) -> tuple[float, float] | None:
    """Return the constant of `expression − minus` and its rounding error; None if nonlinear."""
    try:
        exact = _constant(expression)[0] - (0 if minus is None else _constant(minus)[0])
        return float(exact), float(exact - Fraction(float(exact)))
    except (ArithmeticError, ValueError, TypeError, RecursionError):
        return None


def _constant(node: Any) -> tuple[Fraction, bool]:
    """The value with all free variables at 0, and whether there are any."""
    if node.__class__ in native_types or not hasattr(node, "is_expression_type"):
        return Fraction(float(node)), False
    if node.is_variable_type() and not node.fixed:
        return Fraction(0), True
    if not (node.is_expression_type() and node.is_potentially_variable()):
        return Fraction(float(pyomo_math.value(node))), False
    if node.is_named_expression_type():
        return _constant(node.expr)
    if not isinstance(node, _LINEAR):
        raise TypeError
    values, varies = zip(*map(_constant, node.args), strict=True)
    is_product = isinstance(node, pyomo_math.ProductExpression) and all(varies)
    if is_product or (isinstance(node, pyomo_math.DivisionExpression) and varies[1]):
        raise TypeError
    return Fraction(node._apply_operation(values)), any(varies)
