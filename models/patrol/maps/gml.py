"""GML, through networkx."""

import re

import networkx as nx

from ddro_models.patrol.maps.draft import Draft
from ddro_models.patrol.maps.limits import check_size
from pyomo_ddro import InputError

GRAPH_OPENING = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)


def read_gml(text: str) -> Draft:
    """Read GML. Nodes are named by their labels if those are distinct, or else by their ids."""
    check_size(
        nodes=len(re.findall(r"\bnode\s*\[", text)), entries=len(re.findall(r"\bedge\s*\[", text))
    )
    # networkx accepts a repeated edge only in a multigraph.
    graph = _parse(text, "multigraph 1")
    is_two_way = not graph.is_directed()
    if is_two_way and graph.number_of_edges() > nx.Graph(graph).number_of_edges():
        graph = _parse(text, "multigraph 1 directed 1")  # a repeat may be the way back
    return Draft.from_graph(graph, label="label", is_two_way=is_two_way)


def _parse(text: str, settings: str) -> nx.Graph:
    text = GRAPH_OPENING.sub(rf"\g<0> {settings} ", text, count=1)
    try:
        return nx.parse_gml([line.strip() or "#" for line in text.split("\n")], label=None)
    except (nx.NetworkXError, AttributeError, TypeError, ValueError, RecursionError) as error:
        cause = re.sub(r"\((\d+), \d+\)$", r"line \1", str(error)[-200:])
        raise InputError(f"this is not valid GML: {cause}.") from error
