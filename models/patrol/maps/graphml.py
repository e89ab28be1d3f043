"""GraphML and SimPatrol's XML, which differ only in what they leave out, through networkx."""

import re
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

import networkx as nx

from ddro_models.patrol.maps.draft import TWO_WAY, Draft, check_declared
from ddro_models.patrol.maps.lengths import LENGTH
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.text import clean_label, quoted
from pyomo_ddro import InputError

NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
AS_STRING = {"attr.type": "string"}


def read_graphml(text: str) -> Draft:
    """Read GraphML. Nodes are named by their ids, or by labels where an editor made up the ids."""
    root = _parse(text)
    try:
        graph = nx.parse_graphml(tostring(_standard_document(root), encoding="unicode"))
    except (nx.NetworkXError, TypeError, RecursionError) as error:
        raise InputError(f"this is not valid GraphML: {error}.") from error
    made_up_ids = all(re.fullmatch(r"n\d+(::n\d+)*", node) for node in graph)
    draft = Draft.from_graph(graph, label="label" if made_up_ids else "")
    if root.find(".//*[@is_enabled='false']") is not None:
        draft.notes.append("Nodes and edges that are marked as disabled are patrolled too.")
    return draft


def _parse(text: str) -> Element:
    if "<!ENTITY" in text:
        raise InputError("XML entities can expand without limit. Remove the <!ENTITY> lines.")
    check_size(nodes=len(re.findall(r"<node\s", text)), entries=len(re.findall(r"<edge\s", text)))
    check_size(entries=text.count("<") // 10)  # Few editors write over ten tags an edge.
    document = text.lstrip()
    try:
        root = fromstring(document)
    except ParseError as error:
        line = error.position[0] + text.count("\n", 0, len(text) - len(document))
        cause = str(error).partition(":")[0]
        raise InputError(f"line {line}: the XML is malformed or cut short ({cause}).") from error
    for element in root.iter():
        element.tag = re.sub(r"^\{http://graphml\.graphdrawing\.org[^}]*\}", "", element.tag)
    return root


def _standard_document(root: Element) -> Element:
    """The one flat, directed graph under a <graphml> root that networkx insists on."""
    graphs = [root] if root.tag == "graph" else root.findall("graph")
    if len(graphs) != 1:
        raise InputError(f"a map is one <graph> element, but the file has {len(graphs)}.")
    if root.find(".//hyperedge") is not None:
        raise InputError("a <hyperedge> cannot be walked. Replace it by edges.")
    document = Element("graphml", xmlns=NAMESPACE)
    for key in root.iter("key"):
        # As strings, so that a bad value in an attribute of no use here does no harm.
        name = key.get("attr.name", key.get("id", ""))
        SubElement(document, "key", {"id": key.get("id", ""), "attr.name": name, **AS_STRING})
    for name in (TWO_WAY, LENGTH):  # the second is an attribute of SimPatrol's edges
        SubElement(document, "key", {"id": f"ddro {name}", "attr.name": name, **AS_STRING})
    defaults = {
        key.get("id", ""): key.findtext("default", "")
        for key in root.iter("key")
        if key.get("for", "all") in ("edge", "all")
    }
    flat = SubElement(document, "graph", edgedefault="directed")
    for graph in root.iter("graph"):
        _copy_nodes_and_edges(graph, flat, defaults)
    check_declared(
        (edge.get(end) for edge in flat.iter("edge") for end in ("source", "target")),
        (node.get("id") for node in flat.iter("node")),
    )
    return document


def _copy_nodes_and_edges(graph: Element, flat: Element, defaults: dict[str, str]) -> None:
    for node in graph.findall("node"):
        if node.find("graph") is None:  # A node that holds a graph is a group, not a place.
            SubElement(flat, "node", id=_required(node, "id")).extend(node.findall("data"))
    one_way = str(graph.get("edgedefault", "").strip().lower() == "directed")
    for edge in graph.findall("edge"):
        source, target = _required(edge, "source"), _required(edge, "target")
        is_two_way = edge.get("directed", one_way).strip().lower() not in ("true", "1")
        own = {f"ddro {TWO_WAY}": "yes" * is_two_way, f"ddro {LENGTH}": edge.get(LENGTH, "")}
        copy = SubElement(flat, "edge", source=source, target=target)
        for key, value in (defaults | own).items():
            if value:
                SubElement(copy, "data", key=key).text = value
        copy.extend(edge.findall("data"))  # later, so that they replace the defaults


def _required(element: Element, attribute: str) -> str:
    if value := clean_label(element.get(attribute, "")):
        return value
    raise InputError(f"the <{element.tag}> with {quoted(element.attrib)} has no {attribute}.")
