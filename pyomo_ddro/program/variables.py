"""Read a variable's bounds and domain: an interval of real numbers or of integers."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Mask
from pyomo_ddro.errors import InfeasibleError, InputError
from pyomo_ddro.program.program import Columns, relative_error
from pyomo_ddro.tolerances import NO_LIMIT, SAME

# How far a fixed value may lie beyond a limit, relative to its size or 1. Such values mostly come
# from an earlier solve, and this is what HiGHS allows itself.
FIXED_SLACK = 1e-7
# How far a fixed integer may lie from a whole number: the loosest default of the MIP solvers.
_FIXED_FRACTION = 1e-5


def read_columns(variables: Collection[Any]) -> Columns:
    """Return the variables' starts, bounds and integrality. A missing value starts at NaN."""
    integer, (lower, upper) = by_domain(variables, _has_integer_domain), all_bounds(variables)
    with np.errstate(invalid="ignore"):
        slack = SAME * np.maximum(1, abs(np.nan_to_num([lower, upper])))
        lower = np.where(integer, np.ceil(lower - slack[0]) + 0.0, lower)
        upper = np.where(integer, np.floor(upper + slack[1]), upper)
        touch = (upper < lower) & (lower - upper <= SAME * abs(lower))
    return Columns(_starts(variables), np.where(touch, upper, lower), upper, integer)


def by_domain(variables: Collection[Any], question: Callable[[Any], bool]) -> Mask:
    """Apply a test of the domain to each variable, evaluating it once for each distinct domain."""
    domains = [id(variable.domain) for variable in variables]
    answers = {key: question(x) for key, x in dict(zip(domains, variables, strict=True)).items()}
    return np.fromiter(map(answers.__getitem__, domains), bool, len(domains))


def all_bounds(variables: Collection[Any]) -> tuple[Array, Array]:
    """Return the variables' lower and upper bounds.

    Pyomo is slow to resolve bounds, so a run of variables with the very same ones asks once.
    """
    pairs: list[tuple[float | None, float | None]] = []
    counts: list[int] = []
    lower = upper = domain = object()
    for x in variables:
        if x._lb is lower and x._ub is upper and x._domain is domain:
            counts[-1] += 1
        else:
            lower, upper, domain = x._lb, x._ub, x._domain
            pairs.append(bounds(x))
            counts.append(1)
    limits = np.repeat(np.array(pairs, dtype=float).reshape(-1, 2), counts, axis=0)
    return np.fmax(limits[:, 0], -np.inf), np.fmin(limits[:, 1], np.inf)


def bounds(variable: Any) -> tuple[float | None, float | None]:
    """The tighter of the variable's own bounds and its domain's."""
    try:
        return variable.bounds
    except (ArithmeticError, ValueError, TypeError) as error:
        cause = str(error).replace("(nan)", "(NaN)")
        raise InputError(f"Cannot read the bounds of '{variable.name}': {cause}") from error


def require_fixed_in_range(variables: Iterable[Any]) -> None:
    for variable in variables:
        if (fault := range_fault(variable, variable.value, FIXED_SLACK)) is not None:
            raise InfeasibleError(
                f"The model is infeasible: '{variable.name}' is fixed at {fault}. Fix it at "
                "another value, or widen its range."
            )


def range_fault(variable: Any, value: float, tolerance: float) -> str | None:
    """Describe how `value` misses the variable's bounds or domain, or return None."""
    slack = relative_error(value, tolerance) * max(1, abs(value))
    lower, upper = bounds(variable)
    if lower is not None and lower > -NO_LIMIT and not value >= lower - slack:
        return f"{value}, below its lower bound of {lower}"
    if upper is not None and upper < NO_LIMIT and not value <= upper + slack:
        return f"{value}, above its upper bound of {upper}"
    if variable.is_continuous():
        return None
    if variable.is_integer():
        is_member = abs(value - round(value)) <= _FIXED_FRACTION
    else:
        domain = variable.domain
        is_member = value in domain or (
            domain.isfinite() and any(abs(value - member) <= slack for member in domain)
        )
    return None if is_member else f"{value}, which is not in its domain {variable.domain}"


def _starts(variables: Collection[Any]) -> Array:
    try:
        values = np.array([variable.value for variable in variables], dtype=float)
    except (TypeError, ValueError):
        odd = next(x for x in variables if not isinstance(x.value, Real | None))
        raise InputError(f"'{odd.name}' has the value {odd.value!r}. Give it a number.") from None
    return np.where(np.isfinite(values), values, np.nan)


def _has_integer_domain(variable: Any) -> bool:
    domain = variable.domain
    try:
        if domain is pyo.Any or variable.is_continuous():
            return False
        if variable.is_integer():
            return True
        if domain.isfinite() and len(domain) == 1 and math.isfinite(domain.bounds()[0]):
            return False
    except (LookupError, ValueError, TypeError):  # it is empty, or holds more than numbers
        pass
    raise InputError(
        f"The domain of '{variable.name}', {domain}, is no interval of real or of whole numbers. "
        "Write the variable as a multiple of an integer one, or choose its value with binaries."
    )
