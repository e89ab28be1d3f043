"""Nonlinear terms of one shape, differentiated once by CasADi and evaluated together.

A model with 5,000 logistic losses has one template, log(c + exp(u)), and 5,000 sets of inputs.
Differentiating the whole model instead takes time that grows with the square of its size once it
has both a dense row and a dense column, as a sum over scenarios in a constraint does.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import casadi
import numpy as np
import pyomo.core.expr as pyomo_math

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.program.shapes import Template
from pyomo_ddro.runtime.memory import require_memory

# For the value, the gradient and the Hessian: a function for the nonzeros, and where they stand.
Parts = list[tuple[casadi.Function, Indices, Indices]]

_BYTES_PER_ENTRY = 500  # of CasADi's graph for a Hessian: several nodes, and their instructions
_TEMPLATES_KEPT = 256  # more shapes than a model has, so that a sweep differentiates each once
#: Only some builds of CasADi may make symbols in several threads at once.
SYMBOLICS = threading.RLock()


def _log_add_exp(a: Any, b: Any) -> Any:
    """log(exp(a) + exp(b)), without overflow.

    It branches, rather than use fmax and fabs, so that the derivatives are also right at a = b.
    """
    is_larger = a > b
    return casadi.if_else(is_larger, a, b) + casadi.log1p(casadi.exp((1 - 2 * is_larger) * (a - b)))


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "same": lambda value: value,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "square": lambda base: base**2,
    "le": operator.le,
    "lt": operator.lt,
    "eq": operator.eq,
}
CASADI = _ARITHMETIC | {
    "ne": operator.ne,
    "and": casadi.logic_and,
    "abs": casadi.fabs,
    "if": casadi.if_else,
    "max": lambda *args: reduce(casadi.fmax, args),
    "min": lambda *args: reduce(casadi.fmin, args),
    "logsumexp": lambda *args: reduce(_log_add_exp, args),
}
PYOMO = _ARITHMETIC | {
    "ne": lambda a, b: pyomo_math.Expr_if(a == b, 0, 1),
    "and": lambda a, b: pyomo_math.Expr_if(a, b, 0),
    "abs": abs,
    "if": pyomo_math.Expr_if,
    "max": lambda *args: pyomo_math.MaxExpression(args),
    "min": lambda *args: pyomo_math.MinExpression(args),
    "logsumexp": lambda *args: pyomo_math.log(sum(map(pyomo_math.exp, args))),
}


def differentiate(template: Template, value: Any, symbols: Any) -> Parts:
    """Functions for `value`, and for its gradient and Hessian in the template's variable slots.

    The slots are the first of `symbols`.
    """
    variable = np.flatnonzero(template.is_variable)
    require_memory(
        _BYTES_PER_ENTRY * _coupled_pairs(template),
        f"The Hessian of a nonlinear term with {len(variable):,} parts",
        "Give long sums and products inside nonlinear terms variables of their own.",
    )
    x = symbols[variable.tolist()]
    gradient = casadi.gradient(value, x)
    hessian = casadi.tril(casadi.hessian(value, x)[0])
    parts = []
    for part in (casadi.densify(value), gradient, hessian):
        rows, columns = (variable[np.array(i, dtype=int)] for i in part.sparsity().get_triplet())
        parts.append((casadi.Function("f", [symbols], [part]), rows, columns))
    return parts


def _coupled_pairs(template: Template) -> float:
    """About how many entries the Hessian has."""
    count = sum(template.is_variable)
    reaches: list[int] = []  # how many variable slots each step depends on
    pairs = 0
    for name, operands in template.steps:
        sizes = [
            sum(template.is_variable[slot] if step is None else reaches[step] for slot, step in op)
            for op in operands
        ]
        reaches.append(min(sum(sizes), count))
        if name not in ("abs", "if", "max", "min", "le", "lt"):
            pairs += sizes[0] * sizes[1] if name == "mul" else reaches[-1] ** 2
    return min(pairs, count**2)


@lru_cache(maxsize=_TEMPLATES_KEPT)
def _parts(template: Template) -> Parts:
    slots = casadi.SX.sym("u", len(template.is_variable))
    return differentiate(template, template.replay(casadi.vertsplit(slots), CASADI, casadi), slots)


def evaluate(function: casadi.Function, inputs: Array) -> Array:
    """The nonzeros of a function of one dense input."""
    result = np.empty(function.nnz_out(0))
    if result.size:
        inputs = np.ascontiguousarray(inputs, dtype=float)
        buffer, run = function.buffer()
        buffer.set_arg(0, inputs.data)
        buffer.set_res(0, result.data)
        run()
    return result


class TemplateKernel:
    """`count` instances of a template, whose slots follow one another in the inputs."""

    def __init__(self, template: Template, count: int) -> None:
        self.template, self._count = template, count
        self._algebra = PYOMO
        with SYMBOLICS:
            value, gradient, hessian = self._differentiate()
            self._functions = [part[0].map(count) for part in (value, gradient, hessian)]
        first_slot = len(template.is_variable) * np.arange(count)[:, None]
        self.jacobian_pattern: tuple[Indices, Indices] = (
            np.repeat(np.arange(count), len(gradient[1])),
            (first_slot + gradient[1]).ravel(),
        )
        self.hessian_pattern: tuple[Indices, Indices] | None = (
            (first_slot + hessian[1]).ravel(),
            (first_slot + hessian[2]).ravel(),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return TemplateKernel, (self.template, self._count)

    def like(self, template: Template, count: int) -> TemplateKernel:
        """A kernel for another template or count, which knows the same operations."""
        return TemplateKernel(template, count)

    def _differentiate(self) -> Parts:
        return _parts(self.template)

    def _evaluate(self, order: int, inputs: Array) -> Array:
        return evaluate(self._functions[order], inputs)

    def values(self, inputs: Array) -> Array:
        return self._evaluate(0, inputs)

    def jacobian(self, inputs: Array) -> Array:
        return self._evaluate(1, inputs)

    def hessian(self, inputs: Array, weights: Array) -> Array:
        second = self._evaluate(2, inputs).reshape(self._count, -1)
        second[weights == 0] = 0  # a term that no row uses may be undefined here
        return (second * weights[:, None]).ravel()

    def expressions(self, inputs: Sequence[Any]) -> list[Any]:
        size = len(self.template.is_variable)
        return [
            self.template.replay(inputs[first : first + size], self._algebra, pyomo_math)
            for first in range(0, len(inputs), size)
        ]
