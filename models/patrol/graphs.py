"""A user's graph, and the numbers on its nodes and edges, checked."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyomo_ddro import InputError

Array: TypeAlias = NDArray[np.float64]
Edge: TypeAlias = tuple[Any, Any]

# The Laplacian is at least as ill-conditioned as the ratio between two visit frequencies, or
# between two lengths. Beyond these, rounding spoils the hitting times.
WIDEST_FREQUENCY_RATIO = 1e10
WIDEST_LENGTH_RATIO = 1e8
_SAME_LENGTH = 1e-9  # relative: two directions that differ by less differ only by rounding


def checked_nodes(graph: Any) -> list[Hashable]:
    """The graph's nodes. It must have two or more, be connected and have no one-way edge."""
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


def checked_frequencies(weights: Any, nodes: list[Hashable]) -> Array:
    """The visit frequencies, scaled to sum to 1. Each must be positive, and not too small."""
    if isinstance(weights, str):
        raise InputError(f"frequencies is {weights!r}. Give 'free', or a weight for each node.")
    shares = node_shares(weights, nodes, "visit frequency")
    for i in np.flatnonzero(shares == 0)[:1].tolist():
        raise InputError(
            f"The visit frequency of node {nodes[i]!r} is 0, so the patrol would never reach "
            "it. Make it positive, or remove the node."
        )
    if shares.max() > WIDEST_FREQUENCY_RATIO * shares.min():
        raise InputError(
            f"The visit frequency of node {nodes[shares.argmin()]!r} is under "
            f"{1 / WIDEST_FREQUENCY_RATIO:g} of that of node {nodes[shares.argmax()]!r}, so "
            "rounding would spoil the hitting times. Raise it, or remove the node."
        )
    return shares


def edge_lengths(graph: Any, attribute: Any, edges: list[Edge]) -> Array:
    """The length of each of `edges`, from the graph's edge attribute of this name."""
    if isinstance(attribute, bool) or not isinstance(attribute, Hashable):
        raise InputError(f"length is {attribute!r:.60}. Name an edge attribute, such as 'length'.")
    arcs: dict[Edge, float] = {}
    for u, v, data in graph.edges(data=True):
        if u != v:  # of parallel edges, the patrol takes the shortest
            arcs[u, v] = min(_length(u, v, data, attribute), arcs.get((u, v), math.inf))
    found, notes = two_way_lengths(arcs, edges)
    for note in notes:
        warnings.warn(note, stacklevel=4)
    lengths = np.array(found)
    if lengths.max() > WIDEST_LENGTH_RATIO * lengths.min():
        short, long = edges[lengths.argmin()], edges[lengths.argmax()]
        raise InputError(
            f"The edge from {short[0]!r} to {short[1]!r} is under {1 / WIDEST_LENGTH_RATIO:g} of "
            f"the length of that from {long[0]!r} to {long[1]!r}, so rounding would spoil the "
            "hitting times. Lengthen it, or merge its ends."
        )
    return lengths


def two_way_lengths(arcs: Mapping[Edge, float], edges: list[Edge]) -> tuple[list[float], list[str]]:
    """The mean of the directions that have a length, and a note if any two differ."""
    pairs = [[arcs[arc] for arc in (edge, edge[::-1]) if arc in arcs] for edge in edges]
    notes = [
        f"The edge from {u!r} to {v!r} has length {pair[0]:g} one way and {pair[-1]:g} the other."
        for (u, v), pair in zip(edges, pairs, strict=True)
        if not math.isclose(pair[0], pair[-1], rel_tol=_SAME_LENGTH)
    ]
    rule = f"Where the two directions differ ({len(notes)} in all), their mean is taken."
    return [pair[0] / 2 + pair[-1] / 2 for pair in pairs], [f"{n} {rule}" for n in notes[:1]]


def _length(u: Hashable, v: Hashable, data: Mapping[Any, Any], attribute: Any) -> float:
    edge, value = f"The edge from {u!r} to {v!r}", data.get(attribute)
    if value is None:
        others = f" It has {', '.join(map(repr, data))}." if data else ""
        raise InputError(f"{edge} has no {attribute!r}. Give every edge a length.{others}")
    try:  # some graph readers leave numbers as text
        is_number = isinstance(value, Number | str) and not isinstance(value, bool)
        length = float(value) if is_number else math.nan
    except (TypeError, ValueError, OverflowError):
        length = math.nan
    if not 0 < length < math.inf:
        raise InputError(f"{edge} has the length {value!s:.60}. Make it a finite number above 0.")
    return length
