"""Quantities that are either numbers or expressions of mutable Params."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import pyomo.environ as pyo

from pyomo_ddro.errors import InputError


def is_mutable(quantity: Any) -> bool:
    return not isinstance(quantity, Real)


def number_or_param(quantity: Any, what: str) -> Any:
    """A float, or the Param expression itself if its value is not settled for good."""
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


def smaller(first: Any, second: Any) -> Any:
    if is_mutable(first) or is_mutable(second):
        return pyo.Expr_if(first <= second, first, second)
    return min(first, second)


def guard(quantity: Any) -> Any:
    """A constraint on Params alone, which makes the model infeasible if `quantity` turns negative.

    It is 1 >= 0 while it holds: an interior-point solver stalls on 0 >= 0.
    """
    return pyo.Expr_if(quantity >= 0, 1, -1) >= 0
