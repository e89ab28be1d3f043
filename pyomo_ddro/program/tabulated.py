"""One expression for every row of a table, translated once.

The result is in Terms as ever, but a coefficient may be an array with an entry for each row.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import casadi
import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.elementwise import Elementwise
from pyomo_ddro.program.shapes import Template, Terms, is_constant, shape_of
from pyomo_ddro.program.templates import CASADI, SYMBOLICS, TemplateKernel
from pyomo_ddro.program.translate import Translator


class _Varying(np.ndarray[Any, Any]):
    """A coefficient that differs by row, and so is never dropped as a zero."""

    def __bool__(self) -> bool:
        return True


def _varying(values: Array) -> Any:
    return values.view(_Varying)


class TableTranslator(Translator):
    """Translates one expression for all `count` rows of a table at once."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        self._kept: dict[int, tuple[str, list[Terms]]] = {}  # the operations on variables

    def tabulate(self, expression: Any, data: Mapping[int, Array]) -> Terms:
        """The expression's terms, with all that depends on the data alone evaluated.

        `data` has the table's columns, by the ids of the variables that stand for them.
        """
        terms = self.terms(expression)
        known: dict[int, Terms] = {
            column: {0: _varying(data[id(variable)])}
            for column, variable in self.variables.items()
            if id(variable) in data
        }
        with np.errstate(all="ignore"):
            for column, (name, operands) in self._operations.items():
                operands = [_substituted(operand, known) for operand in operands]
                if (folded := self._folded(name, operands)) is None:
                    self._kept[column] = name, operands
                else:
                    known[column] = folded
            return _substituted(terms, known)

    def is_nonlinear(self, column: int) -> bool:
        return column in self._kept

    def shape(self, terms: Terms) -> tuple[Template, list[Terms]]:
        """The template of a sum of terms, and its slots."""
        return shape_of(self.width, self._kept | {self.width: ("same", [terms])})

    def shape_of_column(self, column: int) -> tuple[Template, list[Terms]]:
        return shape_of(column, self._kept)

    def kernel(self, template: Template, count: int) -> TemplateKernel:
        return self._kernel(template, count)

    def _folded(self, name: str, operands: list[Terms]) -> Terms | None:
        """The operation as a linear combination, if the data make it one. May tidy `operands`."""
        numbers = [operand.get(0, 0.0) for operand in operands]
        if all(map(is_constant, operands)):
            return {0: _varying(self._computed(name, numbers))}
        if name == "mul" and is_constant(operands[0]):
            return _scaled(operands[1], numbers[0])
        if name in ("mul", "div") and is_constant(operands[1]):
            return _scaled(operands[0], numbers[1] if name == "mul" else 1 / numbers[1])
        if name == "if" and is_constant(operands[0]):
            # Where a branch is not taken, its data may be undefined.
            first, second = operands[1:] = [
                {c: _varying(np.where(is_taken, a, 0.0)) for c, a in branch.items()}
                for is_taken, branch in zip(
                    (numbers[0] != 0, numbers[0] == 0), operands[1:], strict=True
                )
            ]
            if not any(map(self.is_nonlinear, first | second)):  # a nonlinear term may be undefined
                return {c: first.get(c, 0.0) + second.get(c, 0.0) for c in first | second}
        return None

    def _computed(self, name: str, numbers: list[Any]) -> Array:
        if name not in self._callbacks:
            return _operation(name, len(numbers))(numbers, self.count)[0]
        rows = np.column_stack([np.broadcast_to(number, self.count) for number in numbers])
        return np.array([self._callbacks[name].taylor(row, 0)[0] for row in rows])


@lru_cache
def _operation(name: str, count: int) -> Elementwise:
    with SYMBOLICS:
        symbols = casadi.vertsplit(casadi.SX.sym("u", count))
        return Elementwise(symbols, [(CASADI.get(name) or getattr(casadi, name))(*symbols)])


def _times(first: Any, second: Any) -> Any:
    """The product, without copying an array where the other factor is 1."""
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


def _scaled(terms: Terms, factor: Any) -> Terms:
    return {column: _times(coefficient, factor) for column, coefficient in terms.items()}


def _substituted(terms: Terms, known: Mapping[int, Terms]) -> Terms:
    total: Terms = {}
    for column, factor in terms.items():
        for inner, part in (
            _scaled(known.get(column, {column: 1.0}), factor).items() if factor else ()
        ):
            total[inner] = total[inner] + part if inner in total else part
    return total
