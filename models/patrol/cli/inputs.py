"""A map and its node weights, as the command line names them."""

from argparse import Namespace
from dataclasses import dataclass

import networkx as nx

from ddro_models.patrol.cli import terminal
from ddro_models.patrol.maps import load_map, read_node_weights
from ddro_models.patrol.maps.text import blaming
from ddro_models.patrol.site import Array, Site, node_shares


@dataclass(frozen=True)
class Area:
    """What is to be patrolled, checked before any solve starts."""

    name: str
    graph: nx.Graph
    site: Site
    reference: Array

    def __str__(self) -> str:
        return f"{self.name}: {len(self.graph):,} nodes, {self.graph.number_of_edges():,} edges"


def load_area(source: str, arguments: Namespace) -> Area:
    encoding = arguments.encoding
    found = load_map(source, two_way=arguments.two_way, encoding=encoding)
    for note in found.notes:
        terminal.note(f"{source}: {note}")
    frequencies, reference = (
        None
        if path is None
        else read_node_weights(path, found.graph, encoding=encoding, positive=positive)
        for path, positive in ((arguments.frequencies, True), (arguments.reference, False))
    )
    with blaming(source):
        site = Site.of(found.graph, frequencies)
    return Area(found.name, found.graph, site, node_shares(reference, site.nodes, "reference"))


def input_paths(sources: list[str], arguments: Namespace) -> list[str]:
    return [*sources, *filter(None, (arguments.frequencies, arguments.reference))]
