"""The row of symbols on which the rule of DataCosts is called."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException

from pyomo_ddro.errors import InputError

_SHOWN = 8  # names of columns in an error
# Text in an error from Python, NumPy or Pyomo that shows that a symbol was used as a number.
_SIGNS_OF_A_SYMBOL = ("row[", "ScalarVar", "Expression")


def symbol(name: Any) -> Any:
    """A variable that stands for the column `name`."""
    variable = pyo.Var(name=f"row[{name!r}]")
    variable.construct()
    return variable


class Row:
    """A symbol for each column, by name or by position."""

    def __init__(self, names: Sequence[Any], is_numeric: Callable[[int], bool]) -> None:
        self._names, self._is_numeric = names, is_numeric
        self._symbols = np.fromiter(map(symbol, names), object, len(names))
        #: The position of each symbol, by its id.
        self.columns = {id(each): j for j, each in enumerate(self._symbols)}
        self._places: dict[Any, list[int]] = {}
        for j, name in enumerate(names):
            self._places.setdefault(name, []).append(j)
        self._has_numbered_columns = any(isinstance(name, Integral) for name in names)

    def cost(self, rule: Callable[[Any], Any]) -> Any:
        try:
            cost = rule(self)
        except InputError:
            raise
        except (PyomoException, TypeError, RuntimeError, KeyError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            if not (
                isinstance(error, PyomoException) or any(s in reason for s in _SIGNS_OF_A_SYMBOL)
            ):
                raise
            raise InputError(
                "The rule of DataCosts is called once, on symbols, so Python cannot branch on its "
                "row or take numbers from it. Write pyo.Expr_if(condition, a, b) in place of if, "
                f"max and min, and Pyomo's functions in place of math's and NumPy's. ({reason})"
            ) from error
        if isinstance(cost, Real) and not isinstance(cost, bool):
            return float(cost)
        if not (
            hasattr(cost, "is_numeric_type") and cost.is_numeric_type() and not cost.is_indexed()
        ):
            raise InputError(
                f"The rule of DataCosts returns {cost!s:.60}. Return one Pyomo expression."
            )
        return cost

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self[:]

    def __matmul__(self, other: Any) -> Any:
        return self[:] @ other

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return self._symbols[list(map(self._numeric, range(len(self))[key]))]
        if not isinstance(key, str | tuple) and hasattr(key, "__iter__"):
            return self._symbols[[self._numeric(self._place(each)) for each in key]]
        return self._symbols[self._numeric(self._place(key))]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._places:
            raise AttributeError(f"The data of DataCosts have no column {name!r}.")
        return self[name]

    def _place(self, key: Any) -> int:
        places = self._places.get(key, [])
        if len(places) > 1:
            raise InputError(f"DataCosts' data has two columns {key!r}. Give each its own name.")
        if places:
            return places[0]
        if isinstance(key, int | np.integer) and -len(self) <= key < (
            0 if self._has_numbered_columns else len(self)
        ):
            return int(key)
        shown = ", ".join(map(repr, self._names[:_SHOWN])) + ", ..." * (len(self) > _SHOWN)
        raise InputError(f"The rule asks for row[{key!r}], and the data's columns are {shown}.")

    def _numeric(self, place: int) -> int:
        """Return `place` if that column is numeric, and raise otherwise.

        A symbol for text would silently differ from every text that the rule compares it with.
        """
        if not self._is_numeric(place):
            raise InputError(
                f"DataCosts needs real numbers in column {self._names[place]!r}. Drop it, or turn "
                "it into numbers, such as 0 and 1 to multiply by or to test with pyo.Expr_if."
            )
        return place
