"""The built-in maps, such as grid:5x10. Nodes are numbered from 0."""

import math
import random
import re
from collections.abc import Callable

import networkx as nx

from ddro_models.patrol.maps.draft import Draft
from ddro_models.patrol.maps.limits import check_size
from pyomo_ddro import InputError

BUILT_INS = "grid:5x10, ring:N, path:N, star:N, complete:N and rooms:N"
EXTRA_DOOR_SHARE = 0.2


def is_built_in(source: str) -> bool:
    """Whether `source` names a family of built-in maps, with a good size or not."""
    family, colon, _ = source.lower().partition(":")
    return bool(colon) and family in FAMILIES


def generate(source: str) -> Draft:
    """The built-in map that `source` names."""
    family, _, size = source.lower().partition(":")
    form = r"(\d{1,30})[x×](\d{1,30})" if family == "grid" else r"(\d{1,30})"
    match = re.fullmatch(form, size.replace(" ", ""))
    sides = [int(side) for side in match.groups()] if match else [0]
    count = math.prod(sides)
    if count < 2:
        raise InputError(f"the built-in maps are {BUILT_INS}, with at least 2 nodes.")
    check_size(nodes=count, edges=math.comb(count, 2) if family == "complete" else 0)
    return Draft.from_graph(FAMILIES[family](*sides))


def _grid(rows: int, columns: int) -> nx.Graph:
    graph = nx.grid_2d_graph(rows, columns)
    nx.set_node_attributes(graph, {(row, column): (column, -row) for row, column in graph}, "pos")
    return nx.convert_node_labels_to_integers(graph, ordering="sorted")


def _on_circle(graph: nx.Graph, *, centred: int = 0) -> nx.Graph:
    for node in graph:
        angle = math.tau * node / (len(graph) - centred)
        graph.nodes[node]["pos"] = (0, 0) if node < centred else (math.cos(angle), math.sin(angle))
    return graph


def _rooms(count: int) -> nx.Graph:
    """A floor of rooms: just enough doors to reach them all, and a few more that close loops."""
    columns = math.ceil(math.sqrt(1.5 * count))
    walls = _grid(math.ceil(count / columns), columns)
    walls.remove_nodes_from(range(count, len(walls)))
    # Random.random is the one method whose stream Python keeps the same between versions.
    draw = random.Random(count).random
    floor = nx.create_empty_copy(walls)
    wings = nx.utils.UnionFind()
    for room, neighbour in sorted(sorted(walls.edges), key=lambda _: draw()):
        if wings[room] != wings[neighbour] or draw() < EXTRA_DOOR_SHARE:
            wings.union(room, neighbour)
            floor.add_edge(room, neighbour)
    return floor


FAMILIES: dict[str, Callable[..., nx.Graph]] = {
    "grid": _grid,
    "ring": lambda count: _on_circle(nx.cycle_graph(count)),
    "path": lambda count: _grid(1, count),
    "star": lambda count: _on_circle(nx.star_graph(count - 1), centred=1),
    "complete": lambda count: _on_circle(nx.complete_graph(count)),
    "rooms": _rooms,
}
