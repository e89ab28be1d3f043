"""What a reader found, and the rules that make a map of it."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from ddro_models.patrol.maps.lengths import LENGTH, Listing, length_name, read_lengths
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.text import clean_label, quoted
from pyomo_ddro import InputError

#: Marks an edge of a directed graph that may be walked both ways.
TWO_WAY = "ddro two-way"
# Leading zeros, a zero fraction, thousands marks, stray punctuation and spaces.
INCIDENTAL = re.compile(r"^0+(?=\d)|[.,]0+$|(?<=\d)[.,'](?=\d{3}$)|[.,;:]$| ")


@dataclass(frozen=True)
class Map:
    """A simple undirected graph, a short name for it, and notes on how it was read.

    Nodes are strings in natural order, with `pos` = (x, y) if the source places them all.
    """

    graph: nx.Graph
    name: str
    notes: tuple[str, ...] = ()
    #: Whether the source has edge lengths. If they were asked for, each edge has a `length`.
    has_lengths: bool = False


@dataclass
class Draft:
    """Nodes and edges as a source lists them, with repeats, self-loops and one-way edges."""

    nodes: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    # Every direction that may be walked, and where the source says so, such as "line 3: ".
    arcs: dict[tuple[str, str], str] = field(default_factory=dict)
    listings: list[Listing] = field(default_factory=list)
    delimiter: str = ","  # of a table, which says how its numbers may be spelled
    notes: list[str] = field(default_factory=list)
    # These count only if the lengths are used.
    length_notes: list[str] = field(default_factory=list)
    length_fault: InputError | None = None

    @classmethod
    def from_graph(cls, graph: nx.Graph, *, label: str = "", is_two_way: bool = False) -> "Draft":
        """Nodes are named by their attribute `label`, if that tells them all apart.

        With `is_two_way`, the directions of the edges only say how the source lists them.
        """
        check_size(nodes=len(graph))
        names = {node: clean_label(name or "") for node, name in graph.nodes(label)}
        if len(set(names.values()) - {""}) < len(graph):
            names = {node: clean_label(node) for node in graph}
        for name, count in Counter(names.values()).items():
            if count > 1 or not name:
                raise InputError(f"the node id {quoted(name)} is empty or not unique.")
        draft = cls({names[node]: _position(data) for node, data in graph.nodes(data=True)})
        edges = list(graph.edges(data=True))
        key, draft.length_notes = length_name(name for *_, data in edges for name in data)
        for source, target, data in edges:
            one_way = graph.is_directed() and not (is_two_way or data.get(TWO_WAY))
            length = "" if data.get(key) is None else clean_label(data[key])
            draft.connect(names[source], names[target], one_way=one_way, length=length)
        return draft

    def connect(
        self, source: str, target: str, *, one_way: bool = False, line: int = 0, length: str = ""
    ) -> None:
        """Add an edge and its ends."""
        self.nodes.setdefault(source, None)
        self.nodes.setdefault(target, None)
        if source != target:
            where = f"line {line}: " if line else ""
            self.arcs.setdefault((source, target), where)
            self.listings.append(Listing(source, target, length, where))
            if not one_way:
                self.arcs.setdefault((target, source), "")

    def finish(self, name: str, *, two_way: bool, lengths: bool) -> Map:
        """The map, in an order that does not depend on the order of the source."""
        check_size(nodes=len(self.nodes), edges=len(self.arcs) // 2)
        if not self.arcs:
            raise InputError("there is no edge between two different nodes.")
        nodes = sorted(self.nodes, key=_natural_order)
        rank = {node: index for index, node in enumerate(nodes)}
        edges = {tuple(sorted((rank[source], rank[target]))) for source, target in self.arcs}
        check_size(edges=len(edges))
        graph = nx.Graph()
        graph.add_nodes_from(nodes)
        graph.add_edges_from((nodes[low], nodes[high]) for low, high in sorted(edges))
        if all(self.nodes.values()):
            nx.set_node_attributes(graph, self.nodes, "pos")
        notes = [
            *self.notes,
            *self._check_directions(two_way),
            *_note_lookalikes(nodes),
            *_note_stray_word(nodes),
        ]
        has_lengths = bool(self.length_fault) or any(listing.length for listing in self.listings)
        if lengths:
            notes += self._add_lengths(graph, has_lengths)
        elif has_lengths:
            notes.append("The edge lengths go unused. Pass --lengths to take them as travel times.")
        return Map(graph, name, tuple(notes), has_lengths)

    def _add_lengths(self, graph: nx.Graph, has_lengths: bool) -> list[str]:
        if self.length_fault:
            raise self.length_fault
        edges = list(graph.edges)
        if not has_lengths:
            raise InputError(
                f"the edge from {quoted(edges[0][0])} to {quoted(edges[0][1])} has no length, nor "
                "has any other. Add a column or an attribute named length, or leave out --lengths."
            )
        lengths, notes = read_lengths(self.listings, edges, self.delimiter)
        nx.set_edge_attributes(graph, dict(zip(edges, lengths, strict=True)), LENGTH)
        return [*self.length_notes, *notes]

    def _check_directions(self, two_way: bool) -> list[str]:
        one_way = [arc for arc in self.arcs if arc[::-1] not in self.arcs]
        if not one_way:
            return []
        if two_way:
            return [f"One-way edges ({len(one_way)}) are treated as two-way."]
        source, target = one_way[0]
        raise InputError(
            f"{self.arcs[source, target]}the edge from {quoted(source)} to {quoted(target)} is "
            f"one-way ({len(one_way)} in all), and one-way edges cannot be patrolled reversibly. "
            "Pass --two-way to walk every edge in both directions."
        )


def check_declared(ends: Iterable[Any], declared: Iterable[Any]) -> None:
    """Refuse an edge to an unlisted node, which networkx would create without a word."""
    listed = set(declared)
    for end in ends:
        if end not in listed:
            raise InputError(f"an edge ends at {quoted(end)}, which is not among the nodes.")


def _natural_order(label: str) -> tuple[list[Any], str]:
    """A sort key that puts v2 before v10."""
    parts = re.split(r"([0-9]{1,18})", label.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def _note_lookalikes(nodes: list[str]) -> list[str]:
    seen: dict[str, str] = {}
    for node in nodes:
        lookalike = seen.setdefault(INCIDENTAL.sub("", node.casefold()), node)
        if lookalike != node:
            return [f"{quoted(lookalike)} and {quoted(node)} are read as different nodes."]
    return []


def _note_stray_word(nodes: list[str]) -> list[str]:
    words = [node for node in nodes if not node.isdecimal()]
    if len(words) == 1 and len(nodes) > 3:
        return [f"{quoted(words[0])} is read as a node, though all the others are numbers."]
    return []


def _position(data: Mapping[str, Any]) -> tuple[float, float] | None:
    try:
        point = data.get("pos") or data.get("graphics") or data
        if isinstance(point, Mapping):
            point = point["x"], point["y"]
        elif isinstance(point, str):
            point = point.strip("()[]!").split(",")
        x, y = (float(str(value).replace(",", ".")) for value in point[:2])
    except (KeyError, TypeError, ValueError):
        return None  # Positions serve only for drawing, so odd ones need not stop anything.
    return (x, y) if math.isfinite(x + y) else None
