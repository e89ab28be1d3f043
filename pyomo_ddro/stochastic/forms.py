"""Linear functions of the variables, with a coefficient for each scenario.

A model is translated with its data as further variables, so that `cost * x` is a nonlinear term.
Replayed on Forms, such a term is linear again, in all scenarios at once.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Sparse, two_sum
from pyomo_ddro.program.shapes import Template
from pyomo_ddro.tolerances import OFFSET


class _Nonlinear(Exception):
    """Raised where an operation on Forms is not linear in the variables."""


class Form(dict[int, Any]):
    """A linear function of the variables, in all scenarios at once.

    By column: a number, or an array with one for each scenario. Column 0 is the constant.
    """

    @property
    def data(self) -> Any:
        """Its value, which must not depend on a variable."""
        if any(self):
            raise _Nonlinear
        return self.get(0, np.float64(0))

    def __add__(self, other: Form) -> Form:
        return Form(self | {c: self[c] + v if c in self else v for c, v in other.items()})

    def __mul__(self, other: Form) -> Form:
        terms, factor = (other, self.data) if any(other) else (self, other.data)
        return Form({column: factor * value for column, value in terms.items()})


def forms_of(matrix: Sparse, known: Mapping[int, Form]) -> list[Form]:
    """The rows, with `known` columns replaced."""
    forms = []
    columns, values, ends = matrix.indices.tolist(), matrix.data, matrix.indptr.tolist()
    for row in range(matrix.shape[0]):
        form = Form()
        for k in range(ends[row], ends[row + 1]):
            for column, value in known.get(columns[k], {columns[k]: 1.0}).items():
                form[column] = form.get(column, 0.0) + values[k] * value
        forms.append(form)
    return forms


def lost_constants(matrix: Sparse, known: Mapping[int, Form]) -> dict[int, Any]:
    """Return, by row, what `forms_of` loses to rounding when it adds data to a large constant."""
    lost = {}
    parts = {0: 1.0} | {column: form[0] for column, form in known.items() if 0 in form}
    for row, (first, end) in enumerate(pairwise(matrix.indptr.tolist())):
        entries = zip(matrix.indices[first:end].tolist(), matrix.data[first:end], strict=True)
        terms = [value * parts[column] for column, value in entries if column in parts]
        if len(terms) > 1 and any(np.max(np.abs(term)) > OFFSET for term in terms):
            total, lost[row] = 0.0, 0.0
            for term in terms:
                total, error = two_sum(total, term)
                lost[row] = lost[row] + np.nan_to_num(error)
    return lost


def linear_form(template: Template, slots: Sequence[Form]) -> Form | None:
    """A term's value, or None if it is not linear in the variables."""
    try:
        return Form(template.replay(slots, _LINEAR, _OnData()))
    except _Nonlinear:
        return None


def _choose(condition: Form, first: Form, second: Form) -> Form:
    """Evaluate an `Expr_if` whose condition is data, scenario by scenario."""
    holds = condition.data != 0
    columns = sorted(first.keys() | second.keys())
    return Form({c: np.where(holds, first.get(c, 0.0), second.get(c, 0.0)) for c in columns})


_LINEAR: dict[str, Callable[..., Form]] = {
    "same": lambda form: form,
    "mul": operator.mul,
    "div": lambda top, bottom: Form({c: np.divide(v, bottom.data) for c, v in top.items()}),
    "if": _choose,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "floor", "exp", "log", "log10")},
    **{name: getattr(np, name) for name in ("sqrt", "square", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    **{name: getattr(operator, name) for name in ("le", "lt", "eq", "ne")},
    "pow": np.power,
    "and": np.logical_and,
    "max": lambda *args: reduce(np.maximum, args),
    "min": lambda *args: reduce(np.minimum, args),
    "logsumexp": lambda *args: reduce(np.logaddexp, args),
}


class _OnData:
    """The operations that are linear only if all their operands are data."""

    def __getattr__(self, name: str) -> Callable[..., Form]:
        if name not in _FUNCTIONS:
            raise _Nonlinear
        return partial(self._apply, _FUNCTIONS[name])

    @staticmethod
    def _apply(function: Callable[..., Any], *operands: Form) -> Form:
        values = [operand.data for operand in operands]
        undefined = reduce(np.logical_or, map(np.isnan, values))  # which a comparison would hide
        return Form({0: np.where(undefined, np.nan, function(*values))})
