"""Node-link JSON, as networkx and D3 write it."""

import json
from typing import Any

import networkx as nx

from ddro_models.patrol.maps.draft import Draft, check_declared
from ddro_models.patrol.maps.lengths import length_name
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.text import clean_label, quoted
from pyomo_ddro import InputError

ENDS = ("source", "target")


def read_node_link(text: str) -> Draft:
    """Read node-link JSON. Nodes with no id go by position, and are named by their "name"."""
    document = parse_json(text)
    nodes = _entries(document, "nodes")
    links = _entries(document, "links" if "links" in document else "edges")
    check_size(nodes=len(nodes), entries=len(links))
    nodes = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    by_place = not any("id" in node for node in nodes)
    nodes = [
        node | {"id": str(place) if by_place else _identifier(node, "id")}
        for place, node in enumerate(nodes)
    ]
    links = [{end: _identifier(link, end) for end in ENDS} | _lengths(link) for link in links]
    check_declared((link[end] for link in links for end in ENDS), (node["id"] for node in nodes))
    graph = nx.node_link_graph(
        {"nodes": nodes, "edges": links},
        directed=True,
        multigraph=True,
        edges="edges",
    )
    is_two_way = str(document.get("directed")).strip().lower() not in ("true", "1")
    return Draft.from_graph(graph, label="name" if by_place else "", is_two_way=is_two_way)


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: this is not valid JSON ({error.msg}).") from error
    except (ValueError, RecursionError) as error:
        raise InputError("the JSON is nested too deeply, or holds an overlong number.") from error


def _entries(document: Any, key: str) -> list[Any]:
    if not isinstance(document, dict) or not isinstance(document.get(key), list):
        raise InputError('node-link JSON is an object with lists "nodes" and "links" (or "edges").')
    return document[key]


def _identifier(entry: Any, key: str) -> str:
    """A node's id as text, so that 1, 1.0 and "1" are the same node."""
    value = entry.get(key) if isinstance(entry, dict) else None
    if value is None or isinstance(value, dict):
        raise InputError(f'the entry {quoted(entry)} needs a name or a number as its "{key}".')
    return clean_label(int(value) if isinstance(value, float) and value.is_integer() else value)


def _lengths(link: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in link.items() if length_name([key])[0]}
