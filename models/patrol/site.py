"""A graph to patrol, checked and numbered, and the reversible walks on it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyomo_ddro import InputError

Array: TypeAlias = NDArray[np.float64]

_WIDEST_RATIO = 1e10  # between visit frequencies; the Laplacian is at least as ill-conditioned


@dataclass(frozen=True, eq=False)
class Site:
    """A walk is one *move* for each edge: the chance of taking it from its less visited end."""

    nodes: list[Hashable]
    tails: NDArray[np.intp]  # the two ends of each edge, as positions in `nodes`
    heads: NDArray[np.intp]
    frequencies: Array

    @classmethod
    def of(cls, graph: Any, frequencies: Any = None) -> Site:
        nodes = _checked_nodes(graph)
        position = {node: i for i, node in enumerate(nodes)}
        pairs = {tuple(sorted((position[u], position[v]))) for u, v in graph.edges() if u != v}
        tails, heads = np.array(sorted(pairs)).T
        shares = node_shares(frequencies, nodes, "visit frequency")
        for i in np.flatnonzero(shares == 0)[:1].tolist():
            raise InputError(
                f"The visit frequency of node {nodes[i]!r} is 0, so the patrol would never reach "
                "it. Make it positive, or remove the node."
            )
        if shares.max() > _WIDEST_RATIO * shares.min():
            raise InputError(
                f"The visit frequency of node {nodes[shares.argmin()]!r} is under "
                f"{1 / _WIDEST_RATIO:g} of that of node {nodes[shares.argmax()]!r}, so rounding "
                "would spoil the hitting times. Raise it, or remove the node."
            )
        return cls(nodes, tails, heads, shares)

    @property
    def capacities(self) -> Array:
        """The share of all steps that cross each edge one way, if its move is 1."""
        return np.minimum(self.frequencies[self.tails], self.frequencies[self.heads])

    def cautious_moves(self) -> Array:
        """A walk that uses every edge and may stay at every node: a start inside all bounds."""
        degrees = np.bincount(np.concatenate([self.tails, self.heads]))
        offered = 0.9 * self.frequencies / degrees
        return np.minimum(offered[self.tails], offered[self.heads]) / self.capacities

    def transition_matrix(self, moves: Array) -> Array:
        flows = np.zeros((len(self.nodes),) * 2)
        flows[self.tails, self.heads] = np.maximum(moves, 0) * self.capacities
        matrix = (flows + flows.T) / self.frequencies[:, None]
        matrix /= max(1, matrix.sum(axis=1).max())  # a solver may overshoot by its tolerance
        np.fill_diagonal(matrix, np.maximum(1 - matrix.sum(axis=1), 0))
        return matrix


def node_shares(weights: Any, nodes: list[Hashable], what: str) -> Array:
    """Weights by node, or in the nodes' order, divided by their sum. Equal by default."""
    if weights is None:
        return np.full(len(nodes), 1 / len(nodes))
    if hasattr(weights, "keys"):
        for node in {*nodes} ^ {*weights.keys()}:
            problem = "has no" if node in nodes else "is not in the graph, but has a"
            raise InputError(f"Node {node!r} {problem} {what}. Give one for each node.")
        weights = [weights[node] for node in nodes]
    try:
        values = np.array(weights, dtype=float).reshape(len(nodes))
    except (TypeError, ValueError):
        raise InputError(f"Give one number as the {what} of each of {len(nodes)} nodes.") from None
    for i in np.flatnonzero(~((values >= 0) & np.isfinite(values)))[:1].tolist():
        raise InputError(
            f"The {what} of node {nodes[i]!r} is {values[i]:g}. Make it finite and not negative."
        )
    if not values.any():
        raise InputError(f"Every {what} is 0. Make at least one positive.")
    return values / values.sum()


def _checked_nodes(graph: Any) -> list[Hashable]:
    import networkx

    if not isinstance(graph, networkx.Graph):
        raise InputError(f"The graph is a {type(graph).__name__}. Give a networkx graph.")
    if len(graph) < 2:
        raise InputError("The graph has fewer than two nodes, so there is nothing to patrol.")
    for u, v in graph.edges() if graph.is_directed() else ():
        if not graph.has_edge(v, u):
            raise InputError(
                f"The edge from {u!r} to {v!r} is one-way, and a reversible patrol takes each edge "
                "both ways. Pass graph.to_undirected() to treat it as two-way."
            )
    first, *others = networkx.connected_components(graph.to_undirected(as_view=True))
    if others:
        here, there = (next(node for node in graph if node in part) for part in (first, others[0]))
        raise InputError(
            f"The graph is not connected: it has {1 + len(others)} parts, and no path leads from "
            f"{here!r} to {there!r}. Add edges between the parts, or patrol each on its own."
        )
    return list(graph)
