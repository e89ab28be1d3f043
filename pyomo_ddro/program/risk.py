"""One Expectation as numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Mask, Matrix, Sparse
from pyomo_ddro.program.condensing import as_curved
from pyomo_ddro.program.curved import Curved, MixedKernel
from pyomo_ddro.program.program import (
    Family,
    Program,
    constants,
    selector,
    shift,
    stack,
    used_columns,
    widen,
)
from pyomo_ddro.runtime.memory import require_memory

# Condensing pays when the scenarios are many, and many more than the variables that they share.
_MANY_SCENARIOS = 400
_SCENARIOS_PER_VARIABLE = 8
_SAMPLE = 1000  # scenarios that are enough to tell the size of a derivative
_DENSE = 0.2  # the share of nonzeros from which dense products are the faster


@dataclass(frozen=True, eq=False)
class Risk:
    """One Expectation, over the quantities `matrix @ inputs @ point + offset`.

    Its *costs* are `sign` times those, so that high is always bad. With no matrix, the inputs are
    the quantities themselves, unless those are a `curved` function of the inputs.
    """

    name: str
    labels: Sequence[Any]
    sign: int
    column: int
    ball: Any  # a Ball, which stands in a higher layer
    reference: Array
    inputs: Sparse
    matrix: Matrix = None
    offset: Array | float = 0.0
    is_condensable: bool = False
    node: Any = None  # the UndualizedExpectation, if it was read from a model
    curved: Curved | None = None
    rows: Sparse | None = None  # the curved quantities again, as rows over kernels' columns

    def costs(self, point: Array) -> Array:
        """The scenarios' costs, at a point that has its kernels' columns filled in."""
        if self.rows is not None:
            return self.sign * (self.rows @ point[: self.rows.shape[1]])
        return self.costs_of(self.inputs_at(point))

    def inputs_at(self, point: Array) -> Array:
        return self.inputs @ point[: self.inputs.shape[1]]

    def costs_of(self, inputs: Array) -> Array:
        """Return the scenarios' costs, given the values of the inputs."""
        if self.curved is not None:
            return self.sign * self.curved.values(inputs)
        if self.matrix is None:
            return self.sign * inputs
        costs = self.matrix @ (self.sign * inputs)
        return costs + self.offset if self.sign > 0 else costs - self.offset

    def cost_rows(self, mixing: Sparse | None) -> Sparse:
        """The costs, or `mixing` times them, as rows over the columns."""
        if self.matrix is None:
            rows = self.inputs if self.rows is None else widen(self.rows, self.inputs.shape[1])
            return self.sign * (rows if mixing is None else mixing @ rows).tocsr()
        matrix, offset = self.matrix, self.offset
        if mixing is not None:
            matrix, offset = mixing @ matrix, mixing @ offset
        require_memory(
            400 * matrix.size + 4000 * matrix.shape[0],
            f"The dual of Expectation '{self.name}', with {matrix.shape[0]:,} scenarios in full,",
            "Use fewer scenarios, or DensityRatioBall, L2Ball or KLBall, which can be condensed.",
        )
        extended = sparse.hstack([sparse.csr_array(matrix), np.reshape(offset, (-1, 1))], "csr")
        width = self.inputs.shape[1]
        return self.sign * extended @ stack([self.inputs, selector([0], width)], width)

    def mixed_rows(self, mixing: Sparse | None, first: int) -> tuple[Sparse, list[Family]]:
        """As `cost_rows`, but perhaps over a new family, whose columns begin at `first`."""
        if self.curved is None or mixing is None:
            return self.cost_rows(mixing), []
        own = first + np.arange(mixing.shape[0])
        kernel: Any = MixedKernel(self.curved, mixing)  # whose pattern is a property
        family = Family(kernel, own, self.inputs)
        return self.sign * selector(own, first + len(own)), [family]

    def shifted(self, origin: Array) -> Risk:
        """The same costs, over the variables less `origin`."""
        rows = None if self.rows is None else shift(self.rows, origin)[0]
        return replace(self, inputs=shift(self.inputs, origin)[0], rows=rows)

    def input_sizes(self, distribution: Array, point: Array) -> Array:
        """As `input_weights`, but of the derivatives' absolute values, and from a sample."""
        if self.curved is None and self.matrix is None:
            return distribution
        if sparse.issparse(self.matrix):
            return distribution @ abs(self.matrix)
        levels = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
        sample = np.searchsorted(np.cumsum(distribution), levels).clip(max=len(distribution) - 1)
        if self.curved is None:
            return abs(self.matrix[sample]).mean(axis=0)
        return abs(self.curved.slopes(self.inputs_at(point))[:, sample]).mean(axis=1)

    def input_weights(self, distribution: Array, point: Array) -> Array:
        """The derivative by the inputs of the quantities' mean under `distribution`."""
        if self.curved is not None:
            return self.curved.slopes(self.inputs_at(point)) @ distribution
        return distribution if self.matrix is None else distribution @ self.matrix


def is_many(scenarios: int, variables: int) -> bool:
    """Whether there are enough scenarios, for this many variables, to make condensing pay."""
    return scenarios >= max(_MANY_SCENARIOS, _SCENARIOS_PER_VARIABLE * variables)


def condensed_if_it_pays(risk: Risk, program: Program) -> Risk:
    """Rewrite many costs of a few variables as a matrix or a function of those, if that pays."""
    inputs, count = risk.inputs, len(risk.reference)
    nonlinear: Mask = np.zeros(len(program.columns), dtype=bool)
    for family in program.families:
        nonlinear[family.columns] = True
    shared: Indices = np.flatnonzero(used_columns(inputs, len(nonlinear))[1:]) + 1
    width = len(shared) if risk.matrix is None else inputs.shape[0]
    if nonlinear[shared].any():
        return _curved(risk, program) if risk.matrix is None and is_many(count, 1) else risk
    if not (is_many(count, width) and len(shared)):
        return risk
    if risk.matrix is not None:
        return replace(risk, is_condensable=True)
    matrix = inputs[:, shared]
    return replace(
        risk,
        inputs=selector(shared, len(nonlinear)),
        matrix=matrix.toarray() if matrix.nnz > _DENSE * count * width else matrix,
        offset=constants(inputs),
        is_condensable=True,
    )


def _curved(risk: Risk, program: Program) -> Risk:
    """Return the risk with its nonlinear costs condensed, or unchanged if they cannot be."""
    condensed = as_curved(risk.inputs, program, partial(is_many, len(risk.reference)))
    if condensed is None:
        return risk
    curved, shared = condensed
    inputs = selector(shared, len(program.columns))
    return replace(risk, inputs=inputs, curved=curved, rows=risk.inputs, is_condensable=True)
