"""Quantities that are either numbers or expressions of mutable Params."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import NPV_UnaryFunctionExpression

from pyomo_ddro.errors import InputError

# Added to a divisor that may be 0. It vanishes beside any number that a model holds.
TINY = 1e-300


def is_mutable(quantity: Any) -> bool:
    """Whether the quantity is a Param expression, as opposed to a number."""
    return not isinstance(quantity, Real)


def number_or_param(quantity: Any, what: str) -> Any:
    """A float, or the Param expression itself if its value can change."""
    if isinstance(quantity, Real):
        return float(quantity)
    if not hasattr(quantity, "is_potentially_variable") or quantity.is_potentially_variable():
        shown = f"'{quantity}'" if hasattr(quantity, "is_expression_type") else repr(quantity)
        raise InputError(f"{what} must be a number or a Param, not {shown}.")
    if quantity.is_indexed():
        raise InputError(f"{what} is the indexed '{quantity.name}'. Pass one of its members.")
    return float(pyo.value(quantity)) if quantity.is_constant() else quantity


def nonnegative(quantity: Any, what: str) -> float:
    """The current value, which must be finite and at least 0."""
    try:
        value = float(quantity() if is_mutable(quantity) else quantity)
    except (ArithmeticError, ValueError, TypeError):
        value = math.nan
    if not 0 <= value < math.inf:
        source = f" (from {quantity})" if is_mutable(quantity) else ""
        raise InputError(f"{what} is {value:g}{source}. Make it a finite number, 0 or more.")
    return value


def positive(quantity: Any) -> Any:
    """1 if the quantity is above 0, and otherwise 0.

    By arithmetic and a plain function, since Pyomo's interfaces to HiGHS and SCIP take neither
    `Expr_if`, `min` nor the node that `abs` makes, even of Params alone.
    """
    if not is_mutable(quantity):
        return int(quantity > 0)
    size = NPV_UnaryFunctionExpression((quantity,), "abs", abs)
    return (quantity + size) / (2 * size + TINY)


def either(switch: Any, if_on: Any, if_off: Any) -> Any:
    """`if_on` where `switch` is 1 and `if_off` where it is 0, by arithmetic alone."""
    return switch * if_on + (1 - switch) * if_off


def smaller(first: Any, second: Any) -> Any:
    """The minimum of two numbers or Param expressions."""
    if is_mutable(first) or is_mutable(second):
        return either(positive(second - first), first, second)
    return min(first, second)


def guard(block: Any, name: str, quantities: Sequence[Any]) -> None:
    """Make the model infeasible for as long as any of these Param expressions is negative.

    The rows hold a variable, since some solvers' interfaces take no row without one.
    """
    if not quantities:
        return
    guards = pyo.Block(concrete=True)
    block.add_component(name, guards)
    guards.witness = pyo.Var(bounds=(0, 1), initialize=0.5)
    guards.holds = pyo.ConstraintList()
    for quantity in quantities:
        guards.holds.add(guards.witness <= 2 - 4 * positive(-quantity))
