"""A worst-case mean as one smooth function, so that a solver sees no scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Matrix
from pyomo_ddro.balls.shortcuts import Smoothing
from pyomo_ddro.program.predictors import weighted_products
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.runtime.memory import require_memory

_LARGEST = 1e150  # a cost beyond this overflows when it is squared


@dataclass(frozen=True, eq=False)
class Smooth:
    """The parameters of a smooth approximation of a risk; see `Ball.smooth`."""

    width: float
    centre: Array | None = None

    def of(self, risk: Risk, costs: Array) -> Smoothing | None:
        """The function at these costs. None if the ball has none, or the costs overflow."""
        if not abs(costs).max() < _LARGEST:
            return None
        return risk.ball.smooth(costs, risk.reference, self.width, self.centre)


class SmoothRisk:
    """A kernel for (ρ(costs) − shift) / unit, as a function of the risk's inputs."""

    def __init__(self, risk: Risk, smooth: Smooth, shift: float, unit: float) -> None:
        self._risk, self._smooth, self._shift, self._unit = risk, smooth, shift, unit
        self._inputs = np.empty(0)
        count = risk.inputs.shape[0]
        require_memory(100 * count**2, f"Condensing Expectation '{risk.name}'", "Use fewer inputs.")
        self.jacobian_pattern: tuple[Indices, Indices] = np.zeros(count, np.intp), np.arange(count)
        self._triangle: Any = np.tril_indices(count)
        self.hessian_pattern: tuple[Indices, Indices] | None = self._triangle

    def values(self, inputs: Array) -> Array:
        smoothing = self._at(inputs)
        return np.array([np.nan if smoothing is None else smoothing.value / self._unit])

    def jacobian(self, inputs: Array) -> Array:
        smoothing = self._at(inputs)
        assert smoothing is not None
        return self._risk.sign / self._unit * (smoothing.distribution @ self._gradients(inputs))

    def hessian(self, inputs: Array, weights: Array) -> Array:
        smoothing, risk = self._at(inputs), self._risk
        assert smoothing is not None
        hessian = _spread_of(self._gradients(inputs), smoothing)
        if risk.curved is not None:
            hessian += risk.sign * risk.curved.hessian(inputs, smoothing.distribution)
        return weights[0] / self._unit * hessian[self._triangle]

    def distribution(self, inputs: Array) -> Array | None:
        """The gradient by the costs, which is a distribution in the ball."""
        smoothing = self._at(inputs)
        return None if smoothing is None else smoothing.distribution

    def _gradients(self, inputs: Array) -> Matrix:
        risk = self._risk
        return risk.matrix if risk.curved is None else risk.curved.slopes(inputs).T

    def expressions(self, inputs: Sequence[Any]) -> list[Any]:
        raise AssertionError("only the in-process solver is given a smooth risk")

    def _at(self, inputs: Array) -> Smoothing | None:
        if not np.array_equal(inputs, self._inputs):
            self._inputs, costs = inputs, self._risk.costs_of(inputs) - self._shift
            self._smoothing = self._smooth.of(self._risk, costs)
        return self._smoothing


def _spread_of(gradients: Matrix, smoothing: Smoothing) -> Array:
    """The covariance of the costs' gradients under the curvature, less what the scores explain."""
    curvature, scores, width = smoothing.curvature, smoothing.scores, gradients.shape[1]
    bent = np.flatnonzero(curvature > 0)
    if not len(bent):
        return np.zeros((width, width))
    if 2 * len(bent) < len(curvature):
        gradients, curvature = gradients[bent], curvature[bent]
        scores = None if scores is None else scores[bent]
    basis = [curvature / np.sqrt(curvature.sum())]
    if scores is not None:
        centred = scores - curvature @ scores / curvature.sum()
        along = curvature * centred
        basis.append(along / (np.sqrt(along @ centred) or 1))
    explained = np.array([direction @ gradients for direction in basis])
    if sparse.issparse(gradients):
        moments = (gradients.T @ (gradients * curvature[:, None])).toarray()
    else:
        moments = weighted_products(gradients.T, curvature, gradients.T)
    return moments - explained.T @ explained
