"""Any walk on a graph, reversible or not, and the naive walks that a policy is judged against."""

from __future__ import annotations

import numpy as np

from ddro_models.patrol.graphs import Array
from ddro_models.patrol.site import Site


def step_frequencies(matrix: Array) -> Array:
    """The share of its steps that an irreducible walk takes from each node."""
    balance = np.eye(len(matrix)) - matrix + 1
    return np.asarray(np.linalg.solve(balance.T, np.ones(len(matrix))), dtype=float)


def visit_frequencies(matrix: Array, times: Array) -> Array:
    """The share of its time that a walk spends at each node, if a step takes `times[j, k]`."""
    spent = step_frequencies(matrix) * (matrix * times).sum(axis=1)
    return spent / spent.sum()


def hitting_times(matrix: Array, times: Array, start: Array) -> Array:
    """The mean time to each node, from a start drawn from `start`.

    With π the step frequencies, Z the fundamental matrix and d the mean time of a step from each
    node, the mean time from j to i is πᵀd (Zᵢᵢ − Zⱼᵢ) / πᵢ + (Zd)ⱼ − (Zd)ᵢ.
    """
    frequencies, durations = step_frequencies(matrix), (matrix * times).sum(axis=1)
    fundamental = np.linalg.inv(np.eye(len(matrix)) - matrix + frequencies)
    steps = (fundamental.diagonal() - start @ fundamental) / frequencies
    delays = fundamental @ durations
    return (frequencies @ durations) * steps + start @ delays - delays


def step_times(site: Site) -> Array:
    """The time of each step in the user's unit, with that of a wait on the diagonal."""
    return site.unit * (site.on_edges(site.durations) + np.eye(len(site.nodes)))


def random_walk(site: Site) -> Array:
    """The transition matrix of the simple random walk, which visits nodes by their degrees."""
    matrix = site.on_edges(np.ones(len(site.tails)))
    return matrix / matrix.sum(axis=1, keepdims=True)


def metropolis_walk(site: Site, frequencies: Array) -> Array:
    """The transition matrix of the Metropolis walk that has these visit frequencies."""
    offered = frequencies / site.time_moving(np.ones(len(site.tails)))
    return site.transition_matrix(np.minimum(offered[site.tails], offered[site.heads]), frequencies)
