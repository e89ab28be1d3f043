"""Any walk on a graph, reversible or not, and the naive walks that a policy is judged against."""

from __future__ import annotations

import numpy as np

from ddro_models.patrol.site import Array, Site


def visit_frequencies(matrix: Array) -> Array:
    """The share of its time that an irreducible walk spends at each node."""
    balance = np.eye(len(matrix)) - matrix + 1
    return np.linalg.solve(balance.T, np.ones(len(matrix)))


def hitting_times(matrix: Array, start: Array) -> Array:
    """The mean number of steps to each node, from a start drawn from `start`.

    With Z the fundamental matrix, the mean time from j to i is (Zᵢᵢ − Zⱼᵢ) / πᵢ.
    """
    frequencies = visit_frequencies(matrix)
    fundamental = np.linalg.inv(np.eye(len(matrix)) - matrix + frequencies)
    return (fundamental.diagonal() - start @ fundamental) / frequencies


def random_walk(site: Site) -> Array:
    """Step to any neighbour. It visits nodes in proportion to their degrees."""
    matrix = np.zeros((len(site.nodes),) * 2)
    matrix[site.tails, site.heads] = matrix[site.heads, site.tails] = 1
    return matrix / matrix.sum(axis=1, keepdims=True)


def metropolis_walk(site: Site) -> Array:
    """The random walk, declining just enough steps to keep the site's visit frequencies."""
    offered = site.frequencies[:, None] * random_walk(site)
    matrix = np.minimum(offered, offered.T) / site.frequencies[:, None]
    return matrix + np.diag(1 - matrix.sum(axis=1))
