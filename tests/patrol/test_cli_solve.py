import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog, minimize, minimize_scalar
from scipy.special import logsumexp

from ddro_models import patrol
from pyomo_ddro import SolveError

# A square with a tail: the hitting times differ, and the robust design is not the mean's.
KITE = nx.Graph([("a", "b"), ("b", "c"), ("c", "d"), ("d", "a"), ("d", "e")])
EVEN = np.full(5, 0.2)
HOPS = nx.floyd_warshall_numpy(KITE)


@pytest.fixture
def kite(cli):
    nx.write_edgelist(KITE, "kite.csv", delimiter=",", data=False)
    return lambda flags: cli(f"solve kite.csv {flags}")


def times_by_definition(matrix, start):
    times = []
    for target in range(len(matrix)):
        rest = np.arange(len(matrix)) != target
        system = np.eye(rest.sum()) - matrix[np.ix_(rest, rest)]
        times.append(start[rest] @ np.linalg.solve(system, np.ones(rest.sum())))
    return np.array(times)


def worst_between(times, low, high):
    return -linprog(-times, A_eq=np.ones((1, 5)), b_eq=[1], bounds=(low, high)).fun


def worst_after_moving(times, distance, budget):
    sent = np.kron(np.eye(5), np.ones(5))
    return -linprog(-np.tile(times, 5), [distance.ravel()], [budget], sent, EVEN).fun


def entropic_risk(times, radius):
    def bound(scale):
        return scale * (radius + logsumexp(times / scale, b=EVEN))

    return minimize_scalar(bound, bounds=(1e-3, 1e3), method="bounded").fun


MEASURES = {
    "--cvar 0": np.mean,
    "--cvar 0.6": lambda times: np.sort(times)[-2:].mean(),
    "--worst 1": np.max,
    "--worst 2 --floor 0.25": lambda times: 0.25 * times.mean() + 0.75 * np.sort(times)[-2:].mean(),
    "--cvar 0.8 --floor 0.5": lambda times: 0.5 * times.mean() + 0.5 * times.max(),
    "--dr 1 --floor 0.5": lambda times: worst_between(times, 0.1, 0.4),
    "--l2 0.3": lambda times: times.mean() + 0.3 * times.std(),
    "--tv 0.3": lambda times: worst_after_moving(times, 1 - np.eye(5), 0.15),
    "--kl 0.1": lambda times: entropic_risk(times, 0.1),
    "--wasserstein 0.5": lambda times: worst_after_moving(times, HOPS, 0.5),
    "--cap 0.3": lambda times: worst_between(times, 0, 0.3),
    "--cap 0.3 --dr 3 --floor 0.5": lambda times: worst_between(times, 0.1, 0.3),
}


@pytest.mark.parametrize("flags", MEASURES)
def test_each_ball_means_what_its_flag_says(kite, flags):
    found = kite(f"{flags} --json").json
    times = times_by_definition(np.array(found["transition_matrix"]), EVEN)
    assert (found["status"], found["nodes"]) == ("optimal", list("abcde"))
    assert found["hitting_times"] == pytest.approx(times)
    assert found["objective"] == pytest.approx(MEASURES[flags](times))
    assert found["objective"] == pytest.approx(found["worst_case"] @ times, rel=1e-5)


def test_a_direct_search_finds_the_same_optimum(kite):
    incidence = nx.incidence_matrix(KITE, oriented=True).toarray()

    def risk(moves):
        matrix = np.eye(5) - incidence * moves @ incidence.T
        return MEASURES["--l2 0.3"](times_by_definition(matrix, EVEN))

    may_stay = {"type": "ineq", "fun": lambda moves: 1 - abs(incidence) @ moves}
    best = minimize(risk, np.full(5, 0.3), bounds=[(0.01, 1)] * 5, constraints=may_stay, tol=1e-12)
    assert kite("--l2 0.3 --json").json["objective"] == pytest.approx(best.fun)


def test_weights_are_matched_by_name(kite):
    Path("visits.csv").write_text("e;1\nd;3\nc;2\nb;2\na;2\n")
    Path("events.csv").write_text("node,weight\ne,3\na,1\nb,0\nc,0\nd,0\n")
    found = kite("--cvar 0 --frequencies visits.csv --reference events.csv --json").json
    matrix, visits = np.array(found["transition_matrix"]), np.array([2, 2, 2, 3, 1]) / 10
    assert visits @ matrix == pytest.approx(visits)
    times = times_by_definition(matrix, visits)
    assert found["objective"] == pytest.approx(0.25 * times[0] + 0.75 * times[4])


def test_the_summary_judges_each_rival_by_the_same_ball(kite):
    summary = kite("--worst 1")
    adjacency = nx.to_numpy_array(KITE)
    degrees = adjacency.sum(axis=1)
    metropolis = adjacency / np.maximum.outer(degrees, degrees)
    rivals = {
        "this policy": kite("--worst 1 --json").json["transition_matrix"],
        "mean-optimal": kite("--cvar 0 --json").json["transition_matrix"],
        "Metropolis walk": metropolis + np.diag(1 - metropolis.sum(axis=1)),
        "random walk *": adjacency / degrees[:, None],
    }
    for name, matrix in rivals.items():
        times = times_by_definition(np.array(matrix), EVEN)
        expected = [times.max(), times.mean(), times.std(), times.max()]
        assert summary.row(name) == pytest.approx(expected, abs=0.0051)
    assert "Slowest to reach: e" in summary.out


def test_the_summary_owns_up_when_the_random_walk_wins(cli):
    assert "It wins here" in cli("solve star:6 --cvar 0.5").out
    assert "It wins here" not in cli("solve ring:6 --cvar 0.5").out


def test_notes_and_logs_stay_out_of_the_json(cli, monkeypatch):
    solve = patrol.solve
    monkeypatch.setattr(patrol, "solve", lambda *a, **k: print("a log line") or solve(*a, **k))
    Path("m.csv").write_bytes("from,to,length,oneway\nзал,вход,3,yes\n".encode("cp1251"))
    run = cli("solve m.csv --cvar 0.5 --two-way --encoding cp1251 --json")
    assert json.loads(run.out)["nodes"] == ["вход", "зал"]
    assert all(words in run.err for words in ("two-way", "lengths", "a log line"))


def test_a_failed_comparison_does_not_cost_the_policy(kite, monkeypatch):
    solve = patrol.solve

    def only_robust(graph, ball, **options):
        if ball.radius == 0:
            raise SolveError("No luck.")
        return solve(graph, ball, **options)

    monkeypatch.setattr(patrol, "solve", only_robust)
    run = kite("--cvar 0.5")
    assert run.code == 0 and "this policy" in run.out and "mean-optimal" not in run.out
    assert "left out" in run.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "such as --cvar 0.9"),
        ("--cvar 90", "from 0 to below 1"),
        ("--cvar 0,9", "such as 0.9"),
        ("--l2 nan", "radius"),
        ("--kl -1", "radius"),
        ("--cvar 0.5 --cvar 0.9", "only once"),
        ("--cvar 0.5 --dr 1", "not allowed with"),
        ("--cv 0.5", "unrecognized"),
        ("--l2 1 --floor 0.5", "--floor modifies"),
        ("--worst 6", "5 nodes"),
        ("--cap 0.1", "at least 1/5"),
        ("--worst 2 --reference w.csv", "Use --cvar"),
        ("--cvar 0 --frequencies w.csv", "w.csv: line 3: a visit frequency of 0"),
        ("--cvar 0 --reference absent.csv", "absent.csv: cannot be read"),
        ("--cap 0.25 --l2 0.01 --reference w.csv", "is empty"),
    ],
)
def test_bad_input_is_explained(kite, flags, message):
    Path("w.csv").write_text("a,1\nb,1\nc,0\nd,1\ne,5\n")
    run = kite(f"{flags} --json")
    assert (run.code, run.out) == (2, "")
    assert message in run.err


def test_a_map_in_parts_is_named(cli):
    Path("parts.csv").write_text("a,b\nc,d\n")
    run = cli("solve parts.csv --cvar 0.5")
    assert run.code == 2 and "parts.csv: The graph is not connected" in run.err
