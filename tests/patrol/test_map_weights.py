import pytest

from ddro_models.patrol.maps import read_node_weights
from pyomo_ddro import InputError

NODES = ["Café", "Main Hall", "lab"]


@pytest.fixture
def read(tmp_path):
    def read_text(text, nodes=NODES, saved_as="utf-8"):
        path = tmp_path / "weights.csv"
        path.write_text(text, encoding=saved_as)
        return read_node_weights(path, nodes)

    return read_text


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "lab,0\nCafé,1\nMain Hall,3\nlab,0.0\n",
        "Visits, 2024\n\nnode, weight\nCafé, .25\nMain Hall, 7.5e-1\nlab, 0\n",
        "Raum;Anteil\nCafé;0,25\nMain Hall;0,75\nlab;0\n",
        "Café;500,5\nMain Hall;1.501,5\nlab;0\n",
        'Café,"1,000"\nMain Hall,"3,000"\nlab,0\n',
        "Café\t25 %\nMain Hall\t75%\nlab\t0\n",
        'Café 0,5\n"Main Hall" 1,5\nlab 0\n',
        "area,weight,node\nm2,-,\n9,1,Café\n8,3,Main Hall\n7,0,lab\n",
        ",0\nCafé,1\nMain Hall,3\nlab,0\n",
        "Café,5e307,busy\nMain Hall,1.5e308,\nlab,0,shut\n",
    ],
)
def test_a_messy_file_gives_the_clean_weights(read, text, saved_as):
    weights = read(text, saved_as=saved_as)
    assert list(weights) == NODES
    assert list(weights.values()) == pytest.approx([0.25, 0.75, 0])


@pytest.mark.parametrize(
    "text", ["1,1\n0,3\n", "1.0 1.0\n0.0 3.0\n", ",node,weight\n0,1,1\n1,0,3\n"]
)
def test_numbered_nodes_are_told_from_weights(read, text):
    assert read(text, ["0", "1"]) == pytest.approx({"0": 0.75, "1": 0.25})


def test_a_name_with_a_hash_is_no_comment(read):
    assert read("# visits\n#1,1\n#2,1\n", ["#1", "#2"]) == {"#1": 0.5, "#2": 0.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Café,1\nlab,1\n", "no weight for 'Main Hall'"),
        ("Cafe,1\nlab,1\n", "line 1: .* no node 'Cafe'.*'Café'"),
        ("lab,1\nCafé,1\nlab,2\n", "line 3: .* line 1"),
        *(
            (f"lab,1\nCafé,{bad}\n", "line 2: .* not a number")
            for bad in ("-1", "nan", "1e999", "")
        ),
        ("lab;1,234\nCafé;500\n", "line 1: .* thousands or a decimal"),
        ("lab;0,5\nCafé;0.5\n", "line 2: .* not a number"),
        ("node,weight\nlab,0,25\n", "line 2: .* one number or two columns"),
        ("lab,25%\nCafé,30\n", "line 2: .* no %"),
        ("node,day,night\nlab,1,2\n", "line 1: .*'day' or 'night'"),
        ("lab,0\nCafé,0\nMain Hall,0\n", "every weight is 0"),
        ("node,weight\n", "a node and its weight"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=f"weights.csv: .*{message}"):
        read(text)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_node_weights(tmp_path / "absent.csv", NODES)
