"""Translate Pyomo expressions into rows over the columns of a Program."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyomo.core.expr as pyomo_math
from pyomo.common.numeric_types import native_types
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from pyomo_ddro.arrays import Sparse
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.callbacks import Callback, CallbackKernel
from pyomo_ddro.program.exponentials import without_overflow
from pyomo_ddro.program.program import Columns, Family
from pyomo_ddro.program.shapes import Template, Terms, is_constant, shape_of
from pyomo_ddro.program.templates import TemplateKernel
from pyomo_ddro.program.variables import read_columns
from pyomo_ddro.walking import Memo

# The allow-list of nodes. Classes match exactly, since a subclass may mean something else.
_PRODUCTS = (pyomo_math.ProductExpression, MonomialTermExpression)
_FUNCTIONS = (pyomo_math.UnaryFunctionExpression, pyomo_math.AbsExpression)
_OPERATIONS = dict.fromkeys(_PRODUCTS, "mul") | {
    pyomo_math.PowExpression: "pow",
    pyomo_math.DivisionExpression: "div",
    pyomo_math.EqualityExpression: "eq",
    pyomo_math.NotEqualExpression: "ne",
    pyomo_math.MaxExpression: "max",
    pyomo_math.MinExpression: "min",
}
_INTRINSICS = {"abs", "ceil", "floor", "exp", "log", "log10", "sqrt", "sin", "cos", "tan"}
_INTRINSICS |= {"asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}

_FOLDED: dict[str, Callable[..., Any]] = {
    "mul": operator.mul,
    "div": operator.truediv,
    "le": operator.le,
    "lt": operator.lt,
    "eq": operator.eq,
    "ne": operator.ne,
    "abs": abs,
    "max": lambda *values: max(values),
    "min": lambda *values: min(values),
}


class Translator:
    """Translates expressions, giving variables and nonlinear terms columns from `first_column`.

    Mutable Params and fixed variables are read as the constants that they are now, unless
    `frees_fixed` gives fixed variables columns too. Each node is translated once, so Terms that
    come from an overridden method must not be changed afterwards.
    """

    def __init__(self, first_column: int = 1, *, frees_fixed: bool = False) -> None:
        self.width = self._first_column = first_column
        self.variables: dict[int, Any] = {}  # by column
        self.fixed: dict[int, Any] = {}  # the fixed variables that were met, by id
        self._frees_fixed = frees_fixed
        self._column_of: dict[int, int] = {}  # by id
        self._compound = Memo(self._compound_terms)
        self._operations: dict[int, tuple[str, list[Terms]]] = {}  # by column
        self._callbacks: dict[str, Callback] = {}  # by the name of their operation

    def new_columns(self, count: int) -> range:
        self.width += count
        return range(self.width - count, self.width)

    def column(self, variable: Any) -> int:
        column = self._column_of.get(id(variable))
        if column is None:
            column = self._column_of[id(variable)] = self.width
            self.variables[column] = variable
            self.width += 1
        return column

    def has_met(self, variable: Any) -> bool:
        return id(variable) in self._column_of

    def terms(self, expression: Any, minus: Any = None) -> Terms:
        terms: Terms = {}
        if expression.__class__ is LinearExpression:
            self._add_linear(expression.args, 1.0, terms)
        else:
            self._add(expression, 1.0, terms)
        if minus is not None:
            self._add(minus, -1.0, terms)
        return terms

    def matrix(self, rows: Sequence[Terms]) -> Sparse:
        ends = np.cumsum([0, *map(len, rows)])
        columns = np.fromiter(chain.from_iterable(rows), np.intp, ends[-1])
        values = np.fromiter(chain.from_iterable(map(dict.values, rows)), float, ends[-1])
        matrix = sparse.csr_array((values, columns, ends), shape=(len(rows), self.width))
        matrix.eliminate_zeros()
        return matrix

    def columns(self) -> Columns:
        """The columns numbered here. A variable with no value starts at NaN."""
        columns = Columns.free(self.width - self._first_column)
        where = np.fromiter(self.variables, np.intp) - self._first_column
        for name, values in vars(read_columns(self.variables.values())).items():
            getattr(columns, name)[where] = values
        return columns

    def families(self, matrices: Iterable[Sparse]) -> list[Family]:
        """The nonlinear terms that these matrices use, grouped by shape."""
        if not self._operations:
            return []
        used = np.unique(np.concatenate([matrix.indices for matrix in matrices])).tolist()
        groups: dict[Template, tuple[list[int], list[Terms]]] = defaultdict(lambda: ([], []))
        for column in filter(self._operations.__contains__, used):
            template, slots = shape_of(column, self._operations)
            columns, inputs = groups[template]
            columns.append(column)
            inputs.extend(slots)
        return [
            Family(self._kernel(template, len(columns)), np.array(columns), self.matrix(inputs))
            for template, (columns, inputs) in groups.items()
        ]

    def named_terms(self, named: Any) -> Terms:
        if named.expr is None:
            raise InputError(f"Expression '{named.name}' is empty; give it a value")
        return self.terms(named.expr)

    def other_terms(self, node: Any) -> Terms:
        """Terms of a node that is not algebra. A node may explain itself by `refusal()`."""
        if hasattr(node, "refusal"):
            raise node.refusal()
        if node.is_expression_type() and node.is_logical_type() and node.is_fixed():
            return {0: float(pyomo_math.value(node))}
        raise InputError(
            f"it holds the {type(node).__name__} '{node.getname()}', which is not algebra. Apply "
            "the transformation that expands it, or write it as an ExternalFunction"
        )

    def _kernel(self, template: Template, count: int) -> TemplateKernel:
        if any(name in self._callbacks for name, _ in template.steps):
            return CallbackKernel(template, count, self._callbacks)
        return TemplateKernel(template, count)

    def _add(self, node: Any, factor: float, terms: Terms) -> None:
        """Add `factor * node` to `terms`."""
        pending: list[tuple[Any, float]] = []
        while True:
            kind = node.__class__
            if kind is LinearExpression:
                self._add_linear(node.args, factor, terms)
            elif kind is pyomo_math.SumExpression:
                pending += [(arg, factor) for arg in reversed(node.args)]
            elif kind is pyomo_math.NegationExpression:
                pending.append((node.args[0], -factor))
            elif kind in _PRODUCTS and (constant := self._constant(node.args[0])) is not None:
                pending.append((node.args[1], factor * constant))
            elif (constant := self._constant(node)) is not None:
                terms[0] = terms.get(0, 0.0) + factor * constant
            elif isinstance(node, VarData):
                column = self.column(node)
                terms[column] = terms.get(column, 0.0) + factor
            else:
                for column, coefficient in self._compound(node).items():
                    terms[column] = terms.get(column, 0.0) + factor * coefficient
            if not pending:
                return
            node, factor = pending.pop()

    def _add_linear(self, args: Iterable[Any], factor: float, terms: Terms) -> None:
        """Add `factor` times a LinearExpression's terms. This is the hot loop of large models."""
        column_of = self._column_of.get
        for arg in args:
            if arg.__class__ is MonomialTermExpression:
                coefficient, variable = arg.args
                if coefficient.__class__ is not float and coefficient.__class__ is not int:
                    coefficient = self._constant(coefficient)
            else:
                coefficient, variable = 1.0, arg
            column = column_of(id(variable))
            if column is None and variable.__class__ is VarData and not variable.fixed:
                column = self.column(variable)
            if column is None or coefficient is None:
                self._add(arg, factor, terms)
            elif column in terms:
                terms[column] += factor * coefficient
            else:
                terms[column] = factor * coefficient

    def _constant(self, node: Any) -> float | None:
        """The value of a number, a fixed variable or an expression of Params; otherwise None."""
        if node.__class__ in native_types or isinstance(node, np.generic):
            return float(node)
        if node.is_variable_type():
            if not node.fixed or self._frees_fixed:
                return None
            if node.value is None or not math.isfinite(node.value):
                given = "no value" if node.value is None else "a NaN or an infinite value"
                raise InputError(f"variable '{node.name}' is fixed with {given}; give it a number")
            if isinstance(node, VarData):
                self.fixed[id(node)] = node
            return float(node.value)
        return None if node.is_potentially_variable() else number(node)

    def _compound_terms(self, node: Any) -> Terms:
        kind = node.__class__
        if (name := _OPERATIONS.get(kind)) is not None:
            return self._apply(name, [self.terms(arg) for arg in node.args])
        if kind in _FUNCTIONS and node.getname() in _INTRINSICS:
            return self._apply(node.getname(), [self.terms(node.args[0])])
        if node.is_named_expression_type():
            return self.named_terms(node)
        if kind is pyomo_math.Expr_ifExpression:
            condition = self.terms(node.args[0])
            if is_constant(condition):
                return self.terms(node.args[1 if condition.get(0) else 2])
            return self._apply("if", [condition, *[self.terms(arg) for arg in node.args[1:]]])
        if kind is pyomo_math.InequalityExpression:
            return self._apply("lt" if node.strict else "le", [self.terms(a) for a in node.args])
        if kind is pyomo_math.RangedExpression:
            low, middle, high = [self.terms(arg) for arg in node.args]
            below, above = ("lt" if strict else "le" for strict in node.strict)
            both = [self._apply(below, [low, middle]), self._apply(above, [middle, high])]
            return self._apply("mul" if any(map(is_constant, both)) else "and", both)
        if kind is pyomo_math.ExternalFunctionExpression:
            return self._call(Callback(node), node)
        return self.other_terms(node)

    def _call(self, callback: Callback, node: Any) -> Terms:
        operands = [self.terms(node.args[i]) for i in callback.positions]
        if all(map(is_constant, operands)):
            return {0: callback.value([operand.get(0, 0.0) for operand in operands])}
        callback.require_gradient()
        self._callbacks.setdefault(callback.name, callback)
        return self._apply(callback.name, operands)

    def _apply(self, name: str, operands: list[Terms]) -> Terms:
        if all(map(is_constant, operands)):
            values = [operand.get(0, 0.0) for operand in operands]
            if any(map(math.isnan, values)):  # which a comparison or a maximum would hide
                return {0: math.nan}
            return {0: float((_FOLDED.get(name) or getattr(math, name))(*values))}
        if name == "mul" and is_constant(operands[0]):
            operands = operands[::-1]
        if name in ("mul", "div", "pow") and is_constant(operands[1]):
            number = operands[1].get(0, 0.0)
            if name != "pow" or number == 1:
                factor = 1 / number if name == "div" else number
                return {column: factor * value for column, value in operands[0].items()}
            if number == 0:
                return {0: 1.0}
            if number == 2:
                name, operands = "square", operands[:1]
        if name in ("log", "log10", "div", "pow"):
            safe = without_overflow(name, operands, self._operations, self._apply)
            if safe is not None:
                return safe
        (column,) = self.new_columns(1)
        self._operations[column] = (name, operands)
        return {column: 1.0}


def number(data: Any) -> float:
    """The value of a number or an expression of Params. Raises, naming it, if a Param is NaN."""
    if data.__class__ in native_types:
        return float(data)
    if not isinstance(data, ParamData):
        value = float(pyomo_math.value(data))
        for param in pyomo_math.identify_mutable_parameters(data) if value != value else ():
            number(param)
        return value
    if math.isnan(value := float(data())):
        raise InputError(f"Param '{data.name}' is NaN; check its data")
    return value
