"""Run a scalar CasADi function over long arrays, one NumPy call for each of its instructions.

CasADi's own map interprets the instructions anew for every element, at several times the cost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.templates import SYMBOLICS

_CHUNK = 8192  # elements at once, so that the intermediate results stay in the cache


def _as_number(test: Any) -> Callable[..., Any]:
    return lambda *args: test(*args).astype(float)


_BY_NAME: dict[str, Callable[..., Any]] = {
    "ASSIGN": lambda a: a,
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "NEG": np.negative,
    "POW": np.power,
    "CONSTPOW": np.power,
    "SQ": np.square,
    "TWICE": lambda a: a + a,
    "INV": np.reciprocal,
    "IF_ELSE_ZERO": lambda condition, a: np.where(condition != 0, a, 0.0),
    "LT": _as_number(np.less),
    "LE": _as_number(np.less_equal),
    "EQ": _as_number(np.equal),
    "NE": _as_number(np.not_equal),
    "NOT": _as_number(np.logical_not),
    "AND": _as_number(np.logical_and),
    "OR": _as_number(np.logical_or),
}
for _name in "sin cos tan sinh cosh tanh".split():  # noqa: SIM905
    _BY_NAME |= {_name.upper(): getattr(np, _name), f"A{_name.upper()}": getattr(np, f"arc{_name}")}
for _name in "exp expm1 log log1p sqrt floor ceil fabs sign copysign fmin fmax".split():  # noqa: SIM905
    _BY_NAME[_name.upper()] = getattr(np, _name)
_OPERATIONS = {getattr(casadi, f"OP_{name}"): function for name, function in _BY_NAME.items()}


class Elementwise:
    """`outputs` as functions of `symbols`, all of them scalar SX."""

    def __init__(self, symbols: Sequence[Any], outputs: Sequence[Any]) -> None:
        with SYMBOLICS:
            stacked = casadi.cse(casadi.densify(casadi.vertcat(casadi.SX(0, 1), *outputs)))
            function = casadi.Function("f", [casadi.vertcat(casadi.SX(0, 1), *symbols)], [stacked])
        self._count, self._registers = len(outputs), function.sz_w()
        self._steps: list[tuple[int, Any, Any]] = [
            (
                code := function.instruction_id(k),
                function.instruction_output(k),
                np.float64(function.instruction_constant(k))
                if code == casadi.OP_CONST
                else function.instruction_input(k),
            )
            for k in range(function.n_instructions())
        ]

    def __call__(self, inputs: Sequence[Any], length: int) -> Array:
        """Evaluate, with a row for each output. An input is a number or an array of `length`."""
        results = np.empty((self._count, length))
        work: list[Any] = [None] * self._registers
        with np.errstate(all="ignore"):
            for first in range(0, length, _CHUNK):
                part = slice(first, first + _CHUNK)
                for code, target, source in self._steps:
                    if code == casadi.OP_CONST:
                        work[target[0]] = source
                    elif code == casadi.OP_INPUT:
                        given = inputs[source[1]]
                        work[target[0]] = given[part] if np.ndim(given) else np.float64(given)
                    elif code == casadi.OP_OUTPUT:
                        results[target[1], part] = work[source[0]]
                    else:
                        work[target[0]] = _OPERATIONS[code](*[work[k] for k in source])
        return results
