import json

import networkx as nx
import pytest

from ddro_models.patrol.maps import load_map
from pyomo_ddro import InputError

NODES = '<node id="a"/><node id="b"/>'
EDGE = '<edge source="a" target="b"/>'
SIM_HEAD = "2 10 10 0,05 0 0\n"
WRITERS = {
    "graphml": nx.write_graphml,
    "gml": nx.write_gml,
    "json": lambda graph, path: path.write_text(
        json.dumps(nx.node_link_data(graph, edges="edges"))
    ),
}


def saved(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("suffix", WRITERS)
def test_what_networkx_writes_is_read_whatever_its_name(tmp_path, suffix, encoding):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([("lab", {"x": 1.5, "y": 2}), ("Café", {"x": 0, "y": 0})])
    graph.add_edges_from([("lab", "Café"), ("Café", "lab"), ("lab", "lab")] * 2, length=3)
    path = tmp_path / f"floor.{suffix}.txt"
    WRITERS[suffix](graph, path)
    path.write_text("\n" + path.read_text("utf-8"), encoding)
    floor = load_map(path)
    assert list(floor.graph.nodes("pos")) == [("Café", (0, 0)), ("lab", (1.5, 2))]
    assert list(floor.graph.edges(data=True)) == [("Café", "lab", {})]
    assert "lengths" in floor.notes[0]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.graphml", f'<graph edgedefault="directed">{NODES}{EDGE}</graph>'),
        ("m.xml", f'<graph>{NODES}<edge source="a" target="b" directed="true"/></graph>'),
        ("m.gml", "graph [ directed 1 node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ]"),
        ("m.json", '{"directed": true, "nodes": [0, 1], "links": [{"source": 0, "target": "1"}]}'),
        ("m.graph", SIM_HEAD + "0 1 1 1 1 E 5\n1 2 2 0"),
    ],
)
def test_one_way_edges_need_the_flag(tmp_path, name, text):
    path = saved(tmp_path, name, text)
    with pytest.raises(InputError, match=r"from '[a0]' to '[b1]'.*reversibly.*--two-way"):
        load_map(path)
    floor = load_map(path, two_way=True)
    assert floor.graph.number_of_edges() == 1
    assert "two-way" in floor.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 0, "target": 1}]}',
        f'<graph><node id="wing"><graph>{NODES}</graph></node>{EDGE}</graph>',
        '<graphml xmlns:y="http://www.yworks.com/xml/graphml">'
        '<key id="d" yfiles.type="nodegraphics"/><graph>'
        + "".join(
            f'<node id="n{index}"><data key="d"><y:ShapeNode><y:NodeLabel>{label}</y:NodeLabel>'
            "</y:ShapeNode></data></node>"
            for index, label in enumerate("ab")
        )
        + '<edge source="n0" target="n1"/></graph></graphml>',
    ],
    ids=["d3", "groups", "yEd"],
)
def test_dialects(tmp_path, text):
    graph = load_map(saved(tmp_path, "m", text)).graph
    assert (list(graph), list(graph.edges)) == (["a", "b"], [("a", "b")])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.xml", f"\n<graph>\n{NODES}<ed", "line 3: .* cut short"),
        ("m.xml", f'<graph><node id="a"/>{EDGE}</graph>', "'b', which is not among"),
        ("m.xml", "<graph><node/></graph>", "has no id"),
        ("m.xml", "<html/>", "one <graph>"),
        ("m.xml", '<!DOCTYPE g [<!ENTITY a "aa">]><graph>&a;</graph>', "entities"),
        ("m.json", '{"nodes": [],\n"links": [', "line 2"),
        ("m.json", "[[1, 2]]", '"nodes"'),
        ("m.json", '{"nodes": [1], "links": [{"source": 1}]}', '"target"'),
        pytest.param("m.json", "[" * 100_000, "nested", id="deep"),
        ("m.gml", "graph [\nnode [ id ] ]", "GML"),
        ("m.gml", "graph [ node 3 ]", "GML"),
        ("m.graph", SIM_HEAD + "0 1 1 1 1 E", "line 2: .* a cost"),
        ("m.graph", SIM_HEAD + "0 1 1 1 7 E 5 1 2 2 0", "'7', which is not among"),
        ("m.graph", "999999999999 1 1 1 0 0", "10,000 nodes"),
        ("m.csv", " \n", "empty"),
        ("m.csv", "\x7fELF\x02\x01\x01", "control character"),
        ("m.xlsx", "PK\x03\x04", "Save it as CSV"),
    ],
)
def test_broken_files(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        load_map(saved(tmp_path, name, text))


def test_control_characters_in_names_are_spelled_out(tmp_path):
    ends = ["\x1b[2J", "\ud800"]
    text = json.dumps({"nodes": ends, "links": [{"source": ends[0], "target": ends[1]}]})
    assert list(load_map(saved(tmp_path, "m.json", text)).graph) == [r"\ud800", r"\x1b[2J"]


def test_paths_that_are_no_map(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(33 * 2**20)
    saved(tmp_path, "long.csv", "".join(f"{node},{node + 1}\n" for node in range(10_000)))
    causes = {
        "absent": "no such file",
        "": "cannot be read",
        "huge.csv": "MiB",
        "long.csv": "nodes",
    }
    for name, message in causes.items():
        with pytest.raises(InputError, match=message):
            load_map(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("map_a.xml", 50, 105),
        ("map_b.xml", 50, 69),
        ("map_grid.xml", 50, 91),
        ("map_islands.xml", 50, 84),
        ("cumberland.graph", 40, 44),
        ("DIAG_floor1.graph", 60, 63),
    ],
)
def test_public_maps(maps, name, nodes, edges):
    floor = load_map(maps / name)
    assert (len(floor.graph), floor.graph.number_of_edges()) == (nodes, edges)
    assert len(floor.notes) == 1 and "lengths" in floor.notes[0]


def test_public_street_map_has_one_way_streets(maps):
    with pytest.raises(InputError, match="--two-way"):
        load_map(maps / "city_traffic.graphml")
    assert nx.is_connected(load_map(maps / "city_traffic.graphml", two_way=True).graph)
