"""An expression in a row of data, kept apart from any model so that it can be filled in."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pyomo.core.expr as pyomo_math
from pyomo.common.numeric_types import native_types

from pyomo_ddro.errors import InputError
from pyomo_ddro.walking import Memo

_OPERATORS: dict[type, Callable[..., Any]] = {
    pyomo_math.ProductExpression: operator.mul,
    pyomo_math.MonomialTermExpression: operator.mul,
    pyomo_math.DivisionExpression: operator.truediv,
    pyomo_math.PowExpression: operator.pow,
    pyomo_math.NegationExpression: operator.neg,
    pyomo_math.AbsExpression: abs,
    pyomo_math.EqualityExpression: operator.eq,
    pyomo_math.Expr_ifExpression: pyomo_math.Expr_if,
}


class Cell(NamedTuple):
    """The value in one of the columns that the formula uses."""

    number: int


class Operand(NamedTuple):
    """A part that is the same in every row: a variable, a Param, or an expression of them."""

    number: int


class Step(NamedTuple):
    """One operation of a formula: a function and its arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]


def separate(expression: Any, symbols: Mapping[int, int]) -> tuple[Any, list[int], list[Any]]:
    """The formula, the table's columns that it uses, and its operands.

    `symbols` gives the column that each symbol stands for, by the symbol's id.
    """
    columns: list[int] = []
    operands: list[Any] = []

    def visit(node: Any) -> Any:
        if id(node) in symbols:
            columns.append(symbols[id(node)])
            return Cell(len(columns) - 1)
        if node.is_named_expression_type():
            return part(node.args[0])
        return Step(_function_of(node), tuple(map(part, node.args)))

    def part(node: Any) -> Any:
        return formula(node) if has_data(node) else operand(node)

    def new_operand(node: Any) -> Any:
        if node.__class__ in native_types or node.is_constant():
            return node
        if not node.is_numeric_type():  # a condition
            return Step(_function_of(node), tuple(map(operand, node.args)))
        operands.append(node)
        return Operand(len(operands) - 1)

    has_data: Memo[bool] = Memo(
        lambda node: id(node) in symbols or any(map(has_data, getattr(node, "args", ())))
    )
    formula, operand = Memo(visit), Memo(new_operand)
    return part(expression), columns, operands


def filled(formula: Any, cells: Sequence[Any], operands: Sequence[Any]) -> Any:
    """The formula as a Pyomo expression, or as a number."""
    known: dict[int, Any] = {}

    def build(node: Any) -> Any:
        kind = node.__class__
        if kind is not Step:
            return (
                cells[node[0]] if kind is Cell else operands[node[0]] if kind is Operand else node
            )
        if id(node) not in known:
            function, args = node
            if (
                function is pyomo_math.Expr_if
                and (test := build(args[0])).__class__ in native_types
            ):
                known[id(node)] = build(args[1 if test else 2])  # the other may be undefined
            else:
                known[id(node)] = function(*[build(arg) for arg in args])
        return known[id(node)]

    return build(formula)


def _function_of(node: Any) -> Callable[..., Any]:
    """The function that builds such a node, or evaluates it if its arguments are numbers."""
    if isinstance(node, pyomo_math.SumExpression):
        return _total
    if (kind := node.__class__) in _OPERATORS:
        return _OPERATORS[kind]
    if kind is pyomo_math.InequalityExpression:
        return operator.lt if node.strict else operator.le
    if kind is pyomo_math.UnaryFunctionExpression and hasattr(pyomo_math, node.getname()):
        return getattr(pyomo_math, node.getname())
    if kind in (pyomo_math.MaxExpression, pyomo_math.MinExpression, pyomo_math.RangedExpression):
        return partial(_like, node.create_node_with_local_data((0,) * node.nargs()))
    if kind is pyomo_math.ExternalFunctionExpression:
        return partial(_call, node._fcn)
    raise InputError(f"The rule's expression holds a {kind.__name__}, which is not algebra.")


def _total(*terms: Any) -> Any:
    return sum(terms)


def _like(node: Any, *args: Any) -> Any:
    built = node.create_node_with_local_data(args)
    return built() if all(arg.__class__ in native_types for arg in args) else built


def _call(function: Any, *args: Any) -> Any:
    return pyomo_math.ExternalFunctionExpression(args, function)
