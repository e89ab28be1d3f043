"""A graph to patrol, checked and numbered, and the reversible walks on it.

Times here are in units of the mean edge length, which is also how long one wait takes. An edge's
*flow* is how often it is crossed each way in that time. A node's *frequency* is the share of all
time that is spent waiting there or on a move from there.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ddro_models.patrol.graphs import Array, checked_frequencies, checked_nodes, edge_lengths

_START_MOVING = 0.9  # the share of its time that the starting walk may move: well inside bounds


@dataclass(frozen=True, eq=False)
class Site:
    """A checked and numbered graph, on which a walk is a vector of *decisions*.

    Each decision is about 1 in size. There is a *move* for each edge, which is its flow over its
    capacity. With free frequencies, a *wait* follows for each node in `waiting`: the share of time
    spent so, over `frequencies`.
    """

    nodes: list[Hashable]
    tails: NDArray[np.intp]  # the two ends of each edge, as positions in `nodes`
    heads: NDArray[np.intp]
    frequencies: Array  # if they are free, a guess that sets the decisions' scale
    lengths: Array | None = None  # in the user's unit
    waiting: NDArray[np.intp] | None = None  # with free frequencies, where the walk may wait

    @classmethod
    def of(cls, graph: Any, frequencies: Any = None, length: Any = None) -> Site:
        nodes = checked_nodes(graph)
        position = {node: i for i, node in enumerate(nodes)}
        pairs = sorted({tuple(sorted((position[u], position[v]))) for u, v in graph.edges()})
        pairs = [(j, k) for j, k in pairs if j != k]
        tails, heads = np.array(pairs).T
        edges = [(nodes[j], nodes[k]) for j, k in pairs]
        lengths = None if length is None else edge_lengths(graph, length, edges)
        is_free = isinstance(frequencies, str) and frequencies == "free"
        shares = checked_frequencies(None if is_free else frequencies, nodes)
        site = cls(nodes, tails, heads, shares, lengths, np.arange(len(nodes)) if is_free else None)
        return replace(site, frequencies=site.time_moving(site.capacities)) if is_free else site

    @property
    def is_free(self) -> bool:
        return self.waiting is not None

    @property
    def unit(self) -> float:
        return 1.0 if self.lengths is None else float(self.lengths.mean())

    @property
    def durations(self) -> Array:
        return np.ones(len(self.tails)) if self.lengths is None else self.lengths / self.unit

    @property
    def capacities(self) -> Array:
        """Each edge's flow at a move of 1. At fixed frequencies, that fills one end's time."""
        if self.is_free:  # on a tree, the best flows fall as the square root of the length
            roots = np.sqrt(self.durations)
            return 1 / roots / (2 * roots.sum())
        shares = np.minimum(self.frequencies[self.tails], self.frequencies[self.heads])
        return shares / self.durations

    def time_moving(self, flows: Array) -> Array:
        """The share of all time that goes on moves from each node."""
        ends = np.concatenate([self.tails, self.heads])
        return np.bincount(ends, np.tile(flows * self.durations, 2)).astype(float)

    def time_by_decision(self) -> Any:
        """The sparse matrix from the decisions to the time that they take at each node."""
        waiting = np.arange(0) if self.waiting is None else self.waiting
        moves, waits = np.arange(len(self.tails)), len(self.tails) + np.arange(len(waiting))
        moving = self.capacities * self.durations
        times = np.concatenate([moving, moving, self.frequencies[waiting]])
        places = np.r_[self.tails, self.heads, waiting], np.r_[moves, moves, waits]
        return sparse.csr_array((times, places))

    def start(self) -> Array:
        """A walk that uses every edge and waits wherever it may: inside all bounds."""
        if self.waiting is not None:
            parts = np.repeat(
                [_START_MOVING, 1 - _START_MOVING], [len(self.tails), len(self.waiting)]
            )
            return parts / (self.time_by_decision() @ parts).sum()
        degrees = np.bincount(np.concatenate([self.tails, self.heads]))
        offered = _START_MOVING * self.frequencies / degrees
        shares = np.minimum(offered[self.tails], offered[self.heads])
        return shares / self.durations / self.capacities

    def flows_and_frequencies(self, decisions: Array) -> tuple[Array, Array]:
        flows = decisions[: len(self.tails)] * self.capacities
        return flows, self.time_by_decision() @ decisions if self.is_free else self.frequencies

    def on_edges(self, values: Array) -> Array:
        """The symmetric node-by-node matrix that has these values on the edges."""
        matrix = np.zeros((len(self.nodes),) * 2)
        matrix[self.tails, self.heads] = matrix[self.heads, self.tails] = values
        return matrix

    def transition_matrix(self, flows: Array, frequencies: Array) -> Array:
        """The transition matrix of the walk with these flows, which waits in the remaining time."""
        waits = np.maximum(frequencies - self.time_moving(flows), 0)
        steps = self.on_edges(flows) + np.diag(waits)
        return steps / steps.sum(axis=1, keepdims=True)
