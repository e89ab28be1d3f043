"""Linear conditions on the probabilities: bounds, moments, or any A q ≤ b."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball, WorstCase, for_each
from pyomo_ddro.balls.params import is_mutable, number_or_param
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.errors import InputError, SolveError


class Polytope(Ball):
    """Distributions q with A q ≤ b. The reference plays no part, and there is no radius.

    `A` is dense or sparse, with a column for each scenario. `b` holds numbers or mutable Params.

    >>> Polytope([[0, 1]], [0.75]).worst_case([0, 4]).value
    3.0
    """

    forms = ("smooth", "linear", "conic")
    extends_support = True

    def __init__(self, A: Any, b: Any) -> None:
        try:
            matrix = sparse.csr_array(A, dtype=float, copy=True)
            limits = list(b.values() if hasattr(b, "is_indexed") else b)
        except (TypeError, ValueError) as error:
            raise InputError(f"Polytope needs a matrix A and a sequence b: {error}") from error
        if matrix.ndim != 2 or matrix.shape[0] != len(limits) or not matrix.shape[1]:
            raise InputError(
                f"Polytope's A has shape {matrix.shape} and b has {len(limits)} entries. Give A "
                "a row for each entry of b, and a column for each scenario."
            )
        self.A, self.radius = matrix, None
        self.b = tuple(number_or_param(limit, "An entry of Polytope's b") for limit in limits)
        if not any(map(is_mutable, self.b)):
            self.maximize(np.zeros(matrix.shape[1]), np.empty(0))  # refuses an empty set

    @classmethod
    def bounds(cls, lower: Any = None, upper: Any = None) -> Self:
        """lower ≤ q ≤ upper, each a sequence over the scenarios, or left out."""
        count = max(np.size(side) for side in (lower, upper))
        return cls.moments(sparse.eye_array(count), lower, upper)

    @classmethod
    def moments(cls, values: Any, lower: Any = None, upper: Any = None) -> Self:
        """lower ≤ the mean of `values` ≤ upper; `values` has one row for each such condition."""
        rows = sparse.csr_array(values if sparse.issparse(values) else np.atleast_2d(values))
        sides = [(sign, side) for sign, side in ((-1, lower), (1, upper)) if side is not None]
        if not sides or any(np.size(side) not in (1, rows.shape[0]) for _, side in sides):
            raise InputError(
                f"Give lower, upper or both, each one number or {rows.shape[0]} of them."
            )
        limits = [sign * np.broadcast_to(side, rows.shape[0]) for sign, side in sides]
        return cls(sparse.vstack([sign * rows for sign, _ in sides]), np.concatenate(limits))

    def maximize(self, costs: Array, reference: Array) -> WorstCase:
        A, b = self._normalised()
        if not (np.isfinite(A.data).all() and np.isfinite(b).all()):
            raise InputError("Polytope's A and b must be finite. Leave out rows with no limit.")
        top, spread = costs.max(), np.ptp(costs) or 1.0
        result = optimize.linprog(
            (top - costs) / spread,
            *(A, b, np.ones((1, len(costs))), [1]),
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if result.status == 2:
            raise InputError(
                "The Polytope is empty: no distribution has A q <= b. Loosen its conditions."
            )
        if result.status:
            raise SolveError(f"Could not find the worst case over a Polytope: {result.message}")
        distribution = np.maximum(result.x, 0)
        distribution /= distribution.sum()
        duals = {"price": np.maximum(-spread * result.ineqlin.marginals, 0)}
        duals["threshold"] = (costs - A.T @ duals["price"]).max()
        return WorstCase(float(distribution @ costs), distribution, duals)

    def dual(self, block: Any, costs: Mapping[Any, Any], reference: Reference, form: str) -> Any:
        """min s + bᵀμ  s.t.  J ≤ s + Aᵀμ, μ ≥ 0."""
        A, b = self._normalised()
        s = block.threshold = pyo.Var()
        price = block.price = pyo.Var(range(len(b)), domain=pyo.NonNegativeReals)
        charges = dict.fromkeys(costs, s)
        labels, entries = list(costs), A.tocoo()
        for row, column, value in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
            charges[labels[column]] += value * price[row]
        block.covers = for_each(block, lambda i: costs[i] <= charges[i])
        return s + pyo.quicksum(limit * price[row] for row, limit in enumerate(b))

    def violation(self, distribution: Array, reference: Array) -> float:
        A, b = self._normalised()
        return float((A @ distribution - b).max(initial=0))

    def describe(self, costs: Array, reference: Array, is_reward: bool) -> str:
        return f"the worst mean under {len(self.b)} linear conditions"

    def __repr__(self) -> str:
        return f"Polytope({len(self.b)} conditions on {self.A.shape[1]} scenarios)"

    def for_scenarios(self, labels: Sequence[Any]) -> Self:
        if self.A.shape[1] != len(labels):
            raise InputError(
                f"Polytope's A has {self.A.shape[1]} columns, but there are {len(labels)} "
                "scenarios. Give a column for each."
            )
        return self

    def current(self) -> Self:
        return self.changed(b=tuple(float(pyo.value(limit)) for limit in self.b))

    def _normalised(self) -> tuple[Any, list[Any]]:
        """The same conditions with rows of size 1, whatever the units of a moment."""
        sizes = abs(self.A).max(axis=1).toarray().ravel()
        sizes[sizes == 0] = 1
        limits = [limit / size for limit, size in zip(self.b, sizes.tolist(), strict=True)]
        return sparse.csr_array(self.A.multiply(1 / sizes[:, None])), limits
