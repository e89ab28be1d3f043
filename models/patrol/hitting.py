"""All hitting times of a reversible walk, and their derivatives, from one factorisation.

With L the Laplacian of the flows and cᵢ = eᵢ − π, the mean time to reach node i is cᵢᵀ L⁺ cᵢ.
"""

from __future__ import annotations

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy.linalg import lapack

from ddro_models.patrol.site import Array, Site


def green_matrix(flows: Array) -> Array:
    """L⁺ plus a constant, for symmetric flows; NaN where they leave a node out of reach."""
    laplacian = np.diag(flows.sum(axis=1)) - flows
    factor, failed = lapack.dpotrf(laplacian + laplacian.trace() / len(flows) ** 2)
    if failed:
        return np.full_like(flows, np.nan)
    upper = lapack.dpotri(factor)[0]
    return upper + np.triu(upper, 1).T


def mean_hitting_times(green: Array, frequencies: Array) -> Array:
    """The mean number of steps to each node, from a start drawn from `frequencies`."""
    pull = green @ frequencies
    return green.diagonal() - 2 * pull + frequencies @ pull


class HittingTimes(ExternalGreyBoxModel):
    """The grey box from a site's moves to its mean hitting times."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def input_names(self) -> list[int]:
        return list(range(len(self._site.tails)))

    def output_names(self) -> list[int]:
        return list(range(len(self._site.nodes)))

    def set_input_values(self, input_values: Array) -> None:
        site = self._site
        flows = np.zeros((len(site.nodes),) * 2)
        flows[site.tails, site.heads] = input_values * site.capacities
        self._green = green_matrix(flows + flows.T)

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Array) -> None:
        self._weights = output_con_multiplier_values

    def evaluate_outputs(self) -> Array:
        return mean_hitting_times(self._green, self._site.frequencies)

    def evaluate_jacobian_outputs(self) -> Array:
        """∂Jᵢ/∂wₑ = −Aₑᵢ²."""
        return -(self._drops()[1] ** 2).T

    def evaluate_hessian_outputs(self) -> Array:
        """∇² Σ yᵢ Jᵢ = 2 (Bᵀ L⁺ B) ∘ (A diag(y) Aᵀ)."""
        site, (across, drops) = self._site, self._drops()
        hessian = across[:, site.tails] - across[:, site.heads]
        hessian *= 2 * np.sqrt(site.capacities)
        hessian *= (drops * self._weights) @ drops.T
        return hessian

    def _drops(self) -> tuple[Array, Array]:
        """Bᵀ L⁺ and A = Bᵀ L⁺ [c₁ … cₘ], for the incidence matrix B scaled from flows to moves."""
        site = self._site
        across = self._green[site.tails] - self._green[site.heads]
        across *= np.sqrt(site.capacities)[:, None]
        return across, across - (across @ site.frequencies)[:, None]
