"""Scenario costs given as one expression and a table."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Any, Self

import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.component.formula import filled, separate
from pyomo_ddro.component.row import Row, symbol
from pyomo_ddro.errors import InputError
from pyomo_ddro.labels import chosen, labels_of
from pyomo_ddro.runtime.memory import require_memory
from pyomo_ddro.walking import walking

_BYTES_PER_CELL = 400  # of Pyomo's nodes, when a few of them are built on each number


class DataCosts:
    """The costs `rule(row)` over the rows of `data`, with no Pyomo expression for each scenario.

    `data` is a 2-D array or a DataFrame, whose index labels the scenarios. `rule` returns one Pyomo
    expression from `row[j]` or `row["name"]`. It is called once, on symbols, so it can branch on
    its row only by `Expr_if`.

    >>> import pyomo.environ as pyo
    >>> from pyomo_ddro import DensityRatioBall, Expectation
    >>> m = pyo.ConcreteModel()
    >>> m.slope = pyo.Var(initialize=2)
    >>> misses = DataCosts(lambda row: (m.slope * row[0] - row[1]) ** 2, [[1, 1], [2, 7]])
    >>> m.risk = Expectation(misses, ball=DensityRatioBall(0))
    >>> m.risk.report().costs
    {0: 1.0, 1: 9.0}
    """

    def __init__(self, rule: Callable[[Any], Any], data: Any) -> None:
        if not callable(rule):
            raise InputError("DataCosts takes a function of a row first, and then the data.")
        data, names = _table(data)
        self._rows = labels_of(data)
        self.labels: Sequence[Any] = list(self._rows.names) if self._rows else range(len(data))

        def column(j: int) -> Any:
            return data.iloc[:, j] if self._rows else data[:, j]

        row = Row(names, cache(lambda j: _is_numeric(column(j))))
        with walking():
            self._formula, used, self._operands = separate(row.cost(rule), row.columns)
        self._names = [names[j] for j in used]
        #: A row for each column of the data that the rule uses.
        self._cells = np.empty((len(used), len(data)))
        for cells, j in zip(self._cells, used, strict=True):
            self._read(column(j), names[j], cells)

    def for_scenarios(self, labels: Sequence[Any]) -> Self:
        """The costs of these scenarios, in their order."""
        costs = copy.copy(self)
        if (order := chosen(self._rows, labels, "DataCosts' data")) is not None:
            costs._cells, costs.labels = self._cells.take(order, axis=1), labels
        return costs

    def operands(self) -> list[Any]:
        """The parts of the rule's expression that hold no data."""
        return self._operands

    def at(self, operands: Array) -> Array:
        from pyomo_ddro.program.tabulated import TableTranslator

        with walking():
            terms = self.tabulated(TableTranslator(len(self.labels)), operands.tolist())
        return np.array(np.broadcast_to(terms.get(0, 0.0), len(self.labels)))

    def tabulated(self, translator: Any, operands: Sequence[Any]) -> dict[int, Any]:
        """The terms that a TableTranslator makes of the costs."""
        symbols = [symbol(name) for name in self._names]
        data = dict(zip(map(id, symbols), self._cells, strict=True))
        return translator.tabulate(filled(self._formula, symbols, operands), data)

    def over_its_range(self, operands: Sequence[Any]) -> Any:
        """The rule's expression, with each column as a variable bounded by that column's range."""
        symbols = [symbol(name) for name in self._names]
        for each, cells in zip(symbols, self._cells, strict=True):
            each.bounds = float(cells.min()), float(cells.max())
        return filled(self._formula, symbols, operands)

    def expressions(self, operands: Sequence[Any]) -> list[Any]:
        require_memory(
            _BYTES_PER_CELL * self._cells.size,
            f"Writing out DataCosts with {self._cells.size:,} entries as Pyomo expressions",
            "Use solve() on the untransformed model, which keeps them as a table.",
        )
        costs = []
        for label, cells in zip(self.labels, self._cells.T.tolist(), strict=True):
            try:
                costs.append(filled(self._formula, cells, operands))
            except (ArithmeticError, ValueError, TypeError) as error:
                raise InputError(
                    f"The rule of DataCosts is undefined in row {label!r}: {error}. Drop that row."
                ) from error
        return costs

    def _read(self, column: Any, name: Any, cells: Array) -> None:
        cells[:] = column.to_numpy(float, na_value=np.nan) if self._rows else column
        for row in np.flatnonzero(~np.isfinite(cells))[:1]:
            found = "a NaN" if np.isnan(cells[row]) else "an infinite number"
            raise InputError(
                f"DataCosts has {found} in row {self.labels[row]!r}, column {name!r}. Drop that "
                "row or fill it in."
            )


def _is_numeric(column: Any) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiub"
    entries = column.dropna() if hasattr(column, "dropna") else column
    return all(isinstance(entry, Real | Decimal | np.bool_ | None) for entry in entries)


def _table(data: Any) -> tuple[Any, list[Any]]:
    """A DataFrame or an array, and the names of its columns."""
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        names = data.columns.tolist()
    else:
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise InputError(f"DataCosts needs rows of equal length: {error}") from error
        names = list(range(data.shape[-1])) if data.ndim else []
    if data.ndim != 2 or not len(data):
        raise InputError(
            f"DataCosts' data has shape {data.shape}. Give a 2-D array or a DataFrame, with a row "
            "for each scenario."
        )
    return data, names
