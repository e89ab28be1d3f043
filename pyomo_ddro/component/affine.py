"""Scenario costs given as a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression

from pyomo_ddro.arrays import Array, Matrix
from pyomo_ddro.errors import InputError
from pyomo_ddro.memory import require_memory

_BYTES_PER_TERM = 130


class AffineCosts:
    """The costs A x + b, with no Pyomo expression for each scenario unless a solver needs one.

    `A` has a row for each scenario: an array, a SciPy sparse matrix or a DataFrame, whose index
    labels the scenarios. It is not copied. `x` is an indexed Var, or a sequence of variables or
    expressions. `b` is a number or a vector.
    """

    def __init__(self, A: Any, x: Any, b: Any = 0) -> None:
        self._x = x
        is_frame = hasattr(A, "columns")
        self._column_labels = list(A.columns) if is_frame else None
        try:
            self.A: Matrix = _as_matrix(A)
            if self.A.ndim != 2:
                raise ValueError(f"A has shape {self.A.shape}")
            if is_frame and hasattr(b, "reindex") and not b.index.equals(A.index):
                b = b.reindex(A.index)
            self.b: Array = np.broadcast_to(np.asarray(b, dtype=float), self.A.shape[:1])
        except (TypeError, ValueError) as error:
            raise InputError(
                f"AffineCosts needs a matrix A of numbers with a row for each scenario, and "
                f"b as one number or one for each row: {error}"
            ) from error
        self.labels: Sequence[Any] = list(A.index) if is_frame else range(self.A.shape[0])
        for row in np.flatnonzero(~np.isfinite(self.at(np.ones(self.A.shape[1]))))[:1]:
            raise InputError(
                f"AffineCosts has a NaN or an infinite number in scenario {self.labels[row]!r}. "
                "Drop that row or fill it in."
            )

    def operands(self) -> list[Any]:
        """The members of x, in the order of A's columns."""
        x = self._x
        if hasattr(x, "keys") and hasattr(x, "values"):
            by_label = self._column_labels is not None and set(self._column_labels) == set(x.keys())
            members = [x[key] for key in (self._column_labels if by_label else None) or x.keys()]
        else:
            members = list(x)
        if len(members) != self.A.shape[1]:
            raise InputError(
                f"AffineCosts has {self.A.shape[1]} columns in A but {len(members)} members in x. "
                "Give A a row for each scenario and a column for each member."
            )
        return members

    def at(self, x: Array) -> Array:
        return self.A @ x + self.b

    def expressions(self, x: Sequence[Any]) -> list[Any]:
        from scipy import sparse

        require_memory(
            _BYTES_PER_TERM * self.A.size,
            f"Writing out AffineCosts with {self.A.size:,} entries as Pyomo expressions",
            "Use solve() on the untransformed model, which keeps them as a matrix.",
        )
        if all(hasattr(member, "fixed") for member in x):
            term, total = MonomialTermExpression, LinearExpression
        else:
            term, total = (lambda pair: pair[0] * pair[1]), SumExpression
        A = sparse.csr_array(self.A)
        members = map(x.__getitem__, A.indices.tolist())
        terms = list(map(term, zip(A.data.tolist(), members, strict=True)))
        ends = A.indptr.tolist()
        return [
            total([*terms[start:end], b] if b else terms[start:end]) if end > start else b
            for start, end, b in zip(ends, ends[1:], self.b.tolist(), strict=False)
        ]


def _as_matrix(A: Any) -> Matrix:
    if not hasattr(A, "tocsr"):
        return np.asarray(A, dtype=float)
    from scipy import sparse

    return sparse.csr_array(A, dtype=float)
