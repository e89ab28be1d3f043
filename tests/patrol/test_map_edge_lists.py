import pytest

from ddro_models.patrol.maps import load_map
from pyomo_ddro import InputError

CLEAN = "Café,Main Hall\nMain Hall,v10\nv10,v2\n"
NODES = ["Café", "Main Hall", "v2", "v10"]
EDGES = [("Café", "Main Hall"), ("Main Hall", "v10"), ("v2", "v10")]


@pytest.fixture
def load(tmp_path):
    def load_content(content, **options):
        path = tmp_path / "floor.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_map(path, **options)

    return load_content


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ", ",\t")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,\n")),
        CLEAN.replace("é", "e\u0301").replace(" ", "\xa0", 1),
        "Source,Target\n" + CLEAN,
        "room_from,room_to\n-,-\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "Floor 2, east wing\n\nfrom,to\n" + CLEAN,
        "Floor plan\n# drawn in May\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "v2,v10\nv2,v2\n" + CLEAN + "Main Hall,Café\n",
        "Hier;Dort;Länge\n" + CLEAN.replace(",", ";").replace("\n", ";1,5\n"),
        ",length,to,from\n,m,,\n0,1,Café,Main Hall\n1,1,v10,Main Hall\n2,1,v2,v10\n",
        'Café  "Main Hall" 1,5\n"Main Hall" v10 2,5\nv10 v2 3\n',
    ],
)
def test_a_messy_file_gives_the_clean_map(load, content):
    graph = load(content).graph
    assert (list(graph), list(graph.edges)) == (NODES, EDGES)


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n2 3\n",
        "1 2 0,5\n2 3 1,5\n",
        "1 2 {'weight': 1, 'door': 2}\n2 3 {'weight': 1, 'door': 2}\n",
        "From hall to lab\n1 2 7\n2 3 7\n",
        "1.000000e+00 2.000000e+00\n2.000000e+00 3.000000e+00\n",
        "i,j\n1,2.0\n２,3\n",
        "1,2\n#1,3\n2,3\n",
        "edge,i,j\n7,1,2\n8,2,3\n",
        "1 2 1\n2 3 2\n3 2 2\n",
    ],
)
def test_numbered_nodes(load, content):
    assert list(load(content).graph.edges) == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize(
    ("content", "nodes"),
    [
        ("start,end\nend,hall\n", ["end", "hall", "start"]),
        ("#1,#2\n#2,#3\n", ["#1", "#2", "#3"]),
        ("%a,%b\n%b,c\n", ["%a", "%b", "c"]),
        ("1.0,1.1\n1.1,1.10\n", ["1.0", "1.1", "1.10"]),
        ("Hall, east;Hall, west\n", ["Hall, east", "Hall, west"]),
    ],
)
def test_names_that_resemble_syntax_are_kept(load, content, nodes):
    assert list(load(content).graph) == nodes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n\nb\nb,c\n", "line 3: an edge needs two ends"),
        ("1,2\n#REF!,2\n2,3\n", "line 2: an edge needs two ends"),
        ("hier,dort\na,b\nb,c\n", "line 1: .* header"),
        ("Floor 2\n1 2\n2 3\n", "line 1: .* title"),
        ("a,b\nsource,target\nb,c\n", "line 1: .* above the header"),
        ("Room 1 Room 2\nRoom 2 Room 3\n", "line 1: .* double quotes"),
        ("source,target\nHall, east,lab\n", "line 2: .* double quotes"),
        ('a,b\nb,"c\nc,d\n', "line 2: a quotation mark"),
        ("0,1,1\n1,0,1\n1,1,0\n", "adjacency matrix"),
        ("0,1,0\n0,0,1\n1,0,0\n", "adjacency matrix"),
        ("1 2 3\n2 1 3 4\n3 1 2\n4 2\n", "line 1: .* further neighbour"),
        ("1 2 4\n2 1 3\n3 2 4\n4 1 3\n", "line 1: .* further neighbour"),
        ("4 5\n1 2\n2 3\n3 4\n4 1\n1 3\n", "line 1: .* numbers of nodes and edges"),
        ("node,x,y\n1,0,0\n2,1,0\n3,2,5\n", "line 1: .* describes nodes"),
        ("node,weight\n1,2\n2,3\n3,2\n", "line 1: .* describes nodes"),
        ("1 -> 2\n2 -> 3\n", "line 1: an edge needs two ends"),
        ("1,2\n2,None\n", "line 2: an edge needs two ends"),
        ("from,to,oneway\na,b,no\nb,c,-1\n", "line 3: .*--two-way"),
        ("Source,Target,Type\na,b,Undirected\nb,c,Directed\n", "line 3: .*--two-way"),
        (CLEAN.encode() + b"v2,\xff\n", "line 4 is not utf-8.*--encoding"),
        ("source,target\n", "no edge"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(load, content, message):
    with pytest.raises(InputError, match=f"floor.csv: .*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("a,b,2.5\n", "lengths"),
        (CLEAN.encode("cp1252"), "cp1252"),
        ("a,b\nb,A\n", "different"),
        ("a,b\nb,a.\n", "different"),
        ("1,2\n2,3\n3,NA\n", "'NA' is read as a node"),
    ],
)
def test_notes_say_what_was_assumed(load, content, note):
    (only,) = load(content).notes
    assert note in only


def test_a_named_encoding_is_used(load):
    floor = load("зал,вход\n".encode("cp1251"), encoding="cp1251")
    assert (list(floor.graph), floor.name, floor.notes) == (["вход", "зал"], "floor", ())
    with pytest.raises(InputError, match="not a text encoding"):
        load(CLEAN, encoding="klingon")
