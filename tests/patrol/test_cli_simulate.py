import csv
import json
from pathlib import Path

import numpy as np
import pytest

from ddro_models.patrol import simulation

# Stored files of version 1, which every later release must read. The walk leaves a with
# chance 1/4 and b with chance 1/2, so it is at a 2/3 of the time.
TABLE = (
    'from,to,probability,version\n"a","a",0.75,1\n"a","b",0.25,1\n"b","a",0.5,1\n"b","b",0.5,1\n'
)
DOCUMENT = '{"version": 1, "nodes": ["a", "b"], "transition_matrix": [[0.75, 0.25], [0.5, 0.5]]}'
TIMES = [1 / 3 * 2, 2 / 3 * 4]


@pytest.fixture
def walk(cli):
    def walk_text(text, flags="--walks 2", encoding="utf-8"):
        Path("policy").write_text(text, encoding=encoding)
        return cli(f"simulate policy {flags}")

    return walk_text


def test_means_and_errors_match_the_geometric_law(walk, monkeypatch):
    monkeypatch.setattr(simulation, "CELLS_AT_ONCE", 30_000)  # so that batches are merged
    found = walk(TABLE, "--walks 40000 --json").json
    elsewhere, chance = np.array([1 / 3, 2 / 3]), np.array([0.5, 0.25])
    variances = elsewhere * (2 - chance) / chance**2 - np.square(TIMES)
    errors = np.sqrt(variances / 40_000)
    assert found["standard_errors"] == pytest.approx(errors, rel=0.04)
    assert (abs(np.subtract(found["simulated"], TIMES)) < 4 * errors).all()


def test_a_walk_need_not_be_reversible(walk):
    found = walk("from,to,probability\na,b,1\nb,c,1\nc,a,1\n", "--json").json
    assert found["hitting_times"] == pytest.approx([1, 1, 1])
    assert found["simulated"] == pytest.approx([1, 1, 1], abs=0.04)


def test_the_seed_decides_the_walks(walk):
    first, again, other = (walk(TABLE, f"--walks 50 --seed {seed}") for seed in (1, 1, 2))
    assert first.out == again.out and first.row("b") != other.row("b")
    assert first.row("b")[0] == 2.67


@pytest.mark.parametrize("name", ["policy.csv", "policy.json"])
def test_walking_a_solved_policy_gives_its_hitting_times(cli, name):
    Path("w.csv").write_text("".join(f"{node},{1 + node % 3}\n" for node in range(12)))
    solved = cli(f"solve rooms:12 --cvar 0.8 --frequencies w.csv --output {name} --json").json
    walked = cli(f"simulate {name} --walks 4000 --json").json
    assert walked["nodes"] == solved["nodes"]
    assert walked["hitting_times"] == pytest.approx(solved["hitting_times"], rel=1e-9)
    gaps = np.subtract(walked["simulated"], solved["hitting_times"]) / walked["standard_errors"]
    assert abs(gaps).max() < 4


def test_names_are_no_formulas_in_csv_and_come_back(cli):
    names = ["=1+1", "+A1", "-1", "@SUM(A1)", "'=x", "'tis", "#1", "# 2", "%", 'a, "b"; c', "\x07"]
    links = [{"source": names[0], "target": name} for name in names[1:]]
    Path("m.json").write_text(json.dumps({"nodes": names, "links": links}))
    solved = cli("solve m.json --cvar 0 --output policy.csv --json").json
    with open("policy.csv", newline="", encoding="utf-8") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert "'=1+1" in cells and not any(cell.startswith(tuple("=+-@")) for cell in cells)
    walked = cli("simulate policy.csv --walks 2 --json").json
    assert walked["nodes"] == solved["nodes"]
    assert set(walked["nodes"]) == {*names[:-1], r"\x07"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        DOCUMENT,
        TABLE.replace(",", ";").replace(".", ",").replace('"', ""),
        "Night shift\n\nProbability\tFrom\tTo\n75%\ta\ta\n25%\ta\tb\n0,500\tb\tb\n5E-1\tb\ta\n",
    ],
)
def test_stored_and_resaved_policies_are_read(walk, text, encoding):
    found = walk(text, "--walks 2 --json", encoding).json
    assert (found["nodes"], found["hitting_times"]) == (["a", "b"], pytest.approx(TIMES))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace(",1\n", ",2\n"), "line 2: the policy has version '2'"),
        (DOCUMENT.replace(": 1,", ": 2,"), "the policy has version '2'"),
        ("a,b\nb,c\n", "line 1: a policy has the header"),
        ('{"nodes": [], "links": []}', "a policy has the lists"),
        (DOCUMENT[:-9], "line 1: this is not valid JSON"),
        (DOCUMENT.replace('"b"', '"a"'), '"nodes" must name each row'),
        (DOCUMENT.replace("0.25", "NaN"), "the row of 'a'"),
        (DOCUMENT.replace(", 0.25", ""), "the row of 'a'"),
        (TABLE.replace("0.25", "-0.25"), "line 3: the probability '-0.25'"),
        (TABLE.replace("0.25", "0,25"), "line 3: there are more cells"),
        (TABLE + "a,b,0.3,1\n", "line 6: an earlier line"),
        (TABLE + ",b,0.3,1\n", "line 6: a step needs a node"),
        (TABLE.replace("0.25", "0.2"), "the probabilities of the steps from 'a' sum to 0.95"),
        ("from,to,probability\n", "the policy has fewer than two nodes"),
        ("from,to,probability\na,b,1\nb,b,1\n", "the policy cannot get from 'a' to 'b' and back"),
        ("from,to,probability\na,a,1\na,b,1e-9\nb,a,1\n", "a walk would take over"),
        ("from,to,probability\na,a,1\na,b,1e-30\nb,b,1\nb,a,1e-30\n", "a walk would take over"),
    ],
)
def test_a_bad_policy_is_explained(walk, text, message):
    run = walk(text)
    assert (run.code, run.out) == (2, "")
    assert f"policy: {message}" in run.err


def test_too_many_walks_are_refused(walk):
    run = walk(TABLE, f"--walks {10**400}")
    assert run.code == 2 and "or fewer" in run.err
