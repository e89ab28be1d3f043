"""Pyomo's ExternalFunction, inside a template.

CasADi sees each call as its Taylor polynomial of degree 2, whose coefficients are further inputs.
At the point of expansion the two have the same value, gradient and Hessian, so CasADi's chain rule
is exact however the call is nested.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import casadi
import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import value
from pyomo.core.expr.numvalue import NonNumericValue

from pyomo_ddro.arrays import Array
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.shapes import Template
from pyomo_ddro.program.templates import (
    CASADI,
    PYOMO,
    Parts,
    TemplateKernel,
    differentiate,
    evaluate,
)

# The relative step for a Hessian by differences of the gradient: the root of machine precision.
_STEP = 1.5e-8


class Callback:
    """An external function of the numeric arguments at `positions`; the others are as in `node`."""

    def __init__(self, node: Any) -> None:
        self._node, self._function = node, node._fcn
        is_python = isinstance(self._function, PythonCallbackFunction)
        own = node.args[:-1] if is_python else node.args  # Pyomo appends the function's number
        self.positions = [i for i, arg in enumerate(own) if _is_numeric(arg)]
        self._others = [None if i in self.positions else value(a) for i, a in enumerate(node.args)]
        texts = [id(a) if isinstance(a, NonNumericValue) else a for a in self._merged([], own)]
        self.name = f"call {id(self._function)} {texts}"
        # Pyomo has no public way to ask which callbacks a function was given.
        is_whole = not is_python or self._function._fgh is not None
        self._has_gradient = is_whole or self._function._grad is not None
        self._has_hessian = is_whole or self._function._hess is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, with the number that Pyomo has given a Python function in this process."""
        vars(self).update(state)
        if isinstance(self._function, PythonCallbackFunction):
            self._others[-1] = self._function._fcn_id

    def require_gradient(self) -> None:
        if not self._has_gradient:
            raise InputError(
                f"ExternalFunction '{self._function.name}' has no derivatives; give it "
                "gradient= or fgh="
            )

    def value(self, numbers: Sequence[float]) -> float:
        return float(self._function.evaluate(self._merged(numbers, self._others)))

    def expression(self, *args: Any) -> Any:
        return self._node.create_node_with_local_data(self._merged(args, self._node.args))

    def taylor(self, at: Array, order: int) -> Array:
        """The value, the gradient and the full Hessian in one vector; 0 beyond `order`."""
        size = len(at)
        coefficients = np.zeros(1 + size + size**2)
        try:
            if order == 0:
                coefficients[0] = self.value(at.tolist())
                return coefficients
            asked = order if self._has_hessian else 1
            args = self._merged(at.tolist(), self._others)
            coefficients[0], gradient, triangle = self._function.evaluate_fgh(args, fgh=asked)
            coefficients[1 : 1 + size] = [gradient[i] for i in self.positions]
        except (ArithmeticError, ValueError):  # outside its domain: the solver steps back
            return coefficients + np.nan
        if asked == 2:
            pairs = [sorted((i, j)) for i in self.positions for j in self.positions]
            coefficients[1 + size :] = [triangle[i + j * (j + 1) // 2] for i, j in pairs]
        elif order == 2:
            coefficients[1 + size :] = self._differences(at, coefficients[1 : 1 + size]).ravel()
        return coefficients

    def _differences(self, at: Array, gradient: Array) -> Array:
        hessian = np.zeros((len(at), len(at)))
        for i, step in enumerate(np.diag(_STEP * np.maximum(1, abs(at)))):
            for sign in (1, -1):
                moved = self.taylor(at + sign * step, 1)[1 : 1 + len(at)]
                hessian[i] = (moved - gradient) / (sign * step[i])
                if np.isfinite(moved).all():
                    break
        return (hessian + hessian.T) / 2

    def _merged(self, numbers: Sequence[Any], others: Sequence[Any]) -> list[Any]:
        given = dict.fromkeys(self.positions) | dict(zip(self.positions, numbers, strict=False))
        return [given.get(i, other) for i, other in enumerate(others)]


def _is_numeric(arg: Any) -> bool:
    if arg.__class__ in native_types:
        return arg.__class__ in native_numeric_types
    if isinstance(arg, NonNumericValue):
        return False
    return arg.is_potentially_variable() or not isinstance(value(arg), str)


class CallbackKernel(TemplateKernel):
    """The kernel of a template that calls the external functions in `callbacks`."""

    def __init__(self, template: Template, count: int, callbacks: Mapping[str, Callback]) -> None:
        self._callbacks = callbacks
        #: For each call in turn: its function, and its arguments from the inputs before it.
        self._calls: list[tuple[Callback, casadi.Function]] = []
        super().__init__(template, count)
        self._algebra = PYOMO | {name: each.expression for name, each in callbacks.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return CallbackKernel, (self.template, self._count, self._callbacks)

    def like(self, template: Template, count: int) -> TemplateKernel:
        return CallbackKernel(template, count, self._callbacks)

    def _differentiate(self) -> Parts:
        symbols = [casadi.SX.sym("u", len(self.template.is_variable))]

        def polynomial(callback: Callback, *args: Any) -> Any:
            size, arguments = len(args), casadi.densify(casadi.vertcat(*args))
            function = casadi.Function("arguments", [casadi.vertcat(*symbols)], [arguments])
            self._calls.append((callback, function.map(self._count)))
            sizes = (size, 1, size, size**2)
            symbols.extend(casadi.SX.sym("c", size) for size in sizes)
            centre, level, slope, curvature = symbols[-len(sizes) :]
            step = arguments - centre
            bend = casadi.bilin(casadi.reshape(curvature, size, size), step, step)
            return level + casadi.dot(slope, step) + bend / 2

        calls = {name: partial(polynomial, each) for name, each in self._callbacks.items()}
        result = self.template.replay(casadi.vertsplit(symbols[0]), CASADI | calls, casadi)
        return differentiate(self.template, result, casadi.vertcat(*symbols))

    def _evaluate(self, order: int, inputs: Array) -> Array:
        table = inputs.reshape(self._count, -1)
        for callback, arguments in self._calls:
            centres = evaluate(arguments, table.ravel()).reshape(self._count, -1)
            coefficients = np.array([callback.taylor(centre, order) for centre in centres])
            table = np.hstack([table, centres, coefficients])
        return super()._evaluate(order, table.ravel())
