"""All hitting times of a reversible walk, and their derivatives, from one factorisation.

With L = B diag(w) Bᵀ the Laplacian of the flows w, and cᵢ = eᵢ − π for the frequencies π, the mean
time to reach node i is Jᵢ = cᵢᵀ L⁺ cᵢ. That is convex in w and π together.
"""

from __future__ import annotations

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy.linalg import lapack

from ddro_models.patrol.graphs import Array
from ddro_models.patrol.site import Site


class Network:
    """A walk as an electrical network. All is NaN if the flows leave a node out of reach."""

    def __init__(self, site: Site, flows: Array, frequencies: Array) -> None:
        self.flows, self.frequencies = flows, frequencies
        #: L⁺
        self.green = _pseudoinverse_of_laplacian(site.on_edges(flows))
        #: X = L⁺ [c₁ … cₙ]
        self.potentials = self.green - (self.green @ frequencies)[:, None]
        #: A = Bᵀ X
        self.drops = self.potentials[site.tails] - self.potentials[site.heads]

    def hitting_times(self) -> Array:
        """The mean time to reach each node.

        It is computed as 2 cᵀx − xᵀLx, where the rounding errors in x count only by their squares.
        """
        work = self.potentials.diagonal() - self.frequencies @ self.potentials
        return 2 * work - self.flows @ self.drops**2

    def times_between(self) -> Array:
        """The mean time from each row's node to each column's."""
        return self.potentials.diagonal() - self.potentials


def _pseudoinverse_of_laplacian(flows: Array) -> Array:
    """Ground the node with the most flow, invert the rest, and centre the result."""
    degrees = flows.sum(axis=1)
    laplacian, ground = np.diag(degrees) - flows, degrees.argmax()
    laplacian[ground] = laplacian[:, ground] = 0
    laplacian[ground, ground] = 1
    factor, failed = lapack.dpotrf(laplacian)
    if failed:
        return np.full_like(flows, np.nan)
    upper = lapack.dpotri(factor)[0]
    inverse = upper + np.triu(upper, 1).T
    inverse[ground, ground] = 0
    means = inverse.mean(axis=1)
    return inverse - means - (means - means.mean())[:, None]


class HittingTimes(ExternalGreyBoxModel):
    """The grey box from a site's decisions to its mean hitting times."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def input_names(self) -> list[int]:
        return list(range(len(self._site.start())))

    def output_names(self) -> list[int]:
        return list(range(len(self._site.nodes)))

    def set_input_values(self, input_values: Array) -> None:
        self._network = Network(self._site, *self._site.flows_and_frequencies(input_values))

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Array) -> None:
        self._weights = output_con_multiplier_values

    def evaluate_outputs(self) -> Array:
        return self._network.hitting_times()

    def evaluate_jacobian_outputs(self) -> Array:
        """The Jacobian, from ∂Jᵢ/∂wₑ = −Aₑᵢ² and ∂Jᵢ/∂πⱼ = −2 Xⱼᵢ."""
        site, network = self._site, self._network
        by_move = -site.capacities[:, None] * network.drops**2
        if not site.is_free:
            return by_move.T
        by_decision = -2 * site.time_by_decision().T @ network.potentials
        by_decision[: len(by_move)] += by_move
        return by_decision.T

    def evaluate_hessian_outputs(self) -> Array:
        """The Hessian of Σ yᵢ Jᵢ, for the multipliers y.

        The second differential of Jᵢ is 2 rᵀ L⁺ r, for r = B (Aᵢ ∘ dw) + dπ.
        """
        site, green, weights = self._site, self._network.green, 2 * self._weights
        drops = site.capacities[:, None] * self._network.drops
        across = green[site.tails] - green[site.heads]
        by_moves = across[:, site.tails] - across[:, site.heads]
        by_moves *= (drops * weights) @ drops.T
        if not site.is_free:
            return by_moves
        spending, moves = site.time_by_decision().T, len(by_moves)
        hessian = spending @ (spending @ (weights.sum() * green)).T
        mixed = spending @ (across.T * (drops @ weights))
        hessian[:, :moves] += mixed
        hessian[:moves] += mixed.T
        hessian[:moves, :moves] += by_moves
        return hessian
