import networkx as nx
import pytest

from ddro_models.patrol.maps import load_map
from pyomo_ddro import InputError


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("grid:3x4", nx.grid_2d_graph(3, 4)),
        ("ring:12", nx.cycle_graph(12)),
        ("path:2", nx.path_graph(2)),
        ("star:6", nx.star_graph(5)),
        ("complete:5", nx.complete_graph(5)),
    ],
)
def test_shape_labels_and_positions(source, expected):
    floor = load_map(source)
    assert nx.is_isomorphic(floor.graph, expected)
    assert list(floor.graph) == [str(node) for node in range(len(expected))]
    assert len(set(nx.get_node_attributes(floor.graph, "pos").values())) == len(expected)
    assert (floor.name, floor.notes) == (source, ())


@pytest.mark.parametrize("count", [2, 3, 7, 50, 301])
def test_rooms_are_connected_and_repeatable(count):
    graph = load_map(f"rooms:{count}").graph
    assert len(graph) == count and nx.is_connected(graph)
    assert list(graph.edges) == list(load_map(f"rooms:{count}").graph.edges)


@pytest.mark.parametrize("source", ["grid:9999x9999", "complete:500", "rooms:10001"])
def test_oversized(source):
    with pytest.raises(InputError, match="too large"):
        load_map(source)


@pytest.mark.parametrize("source", ["grid:5", "ring:1", "ring:-3", "star:", "maze:4"])
def test_a_bad_name_lists_the_good_ones(source):
    with pytest.raises(InputError, match="grid:5x10, ring:N"):
        load_map(source)
