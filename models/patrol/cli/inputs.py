"""A map and its node weights, as the command line names them."""

from argparse import Namespace
from dataclasses import dataclass

import networkx as nx

from ddro_models.patrol.cli import terminal
from ddro_models.patrol.graphs import Array, node_shares
from ddro_models.patrol.maps import load_map, read_node_weights
from ddro_models.patrol.maps.lengths import LENGTH
from ddro_models.patrol.maps.text import blaming
from ddro_models.patrol.site import Site


@dataclass(frozen=True)
class Area:
    """What is to be patrolled, checked before any solve starts."""

    name: str
    graph: nx.Graph
    site: Site
    reference: Array
    has_unused_lengths: bool

    def __str__(self) -> str:
        return f"{self.name}: {len(self.graph):,} nodes, {self.graph.number_of_edges():,} edges"

    @property
    def length(self) -> str | None:
        """The edge attribute that is in use as the travel time."""
        return None if self.site.lengths is None else LENGTH

    @property
    def measure(self) -> str:
        return "time" if self.length else "steps"


def load_area(source: str, arguments: Namespace) -> Area:
    """Read a map, and the frequencies and the reference that the arguments name."""
    encoding, lengths = arguments.encoding, arguments.lengths
    found = load_map(source, two_way=arguments.two_way, encoding=encoding, lengths=lengths)
    for note in found.notes:
        terminal.note(f"{source}: {note}")
    weights, reference = (
        None
        if path is None
        else read_node_weights(path, found.graph, encoding=encoding, positive=positive)
        for path, positive in ((arguments.frequencies, True), (arguments.reference, False))
    )
    frequencies = "free" if arguments.free_frequencies else weights
    with blaming(source):
        site = Site.of(found.graph, frequencies, LENGTH if lengths else None)
    believed = node_shares(reference, site.nodes, "reference")
    if site.is_free and not believed.all():
        terminal.note(
            f"Nodes whose reference is 0 ({(believed == 0).sum()}) may be visited only rarely. "
            "Give them a weight to have them patrolled."
        )
    return Area(found.name, found.graph, site, believed, found.has_lengths and not lengths)


def input_paths(sources: list[str], arguments: Namespace) -> list[str]:
    return [*sources, *filter(None, (arguments.frequencies, arguments.reference))]
