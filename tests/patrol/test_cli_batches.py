import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pyomo_ddro


def test_table_judges_each_design_at_each_level(cli):
    ring, rooms = cli("table ring:6 rooms:12 --levels 0.75,0 --workers 1 --json").json["maps"]
    assert (ring["map"], rooms["map"]) == ("ring:6", "rooms:12")
    for design in ring["designs"]:
        assert design["cvar"] == pytest.approx([(6**2 - 1) / 6] * 2)  # the simple walk on a ring
    for design in rooms["designs"]:
        times = np.sort(
            cli(f"solve rooms:12 --cvar {design['level']} --json").json["hitting_times"]
        )
        assert design["cvar"] == pytest.approx([times[-3:].mean(), times.mean()], rel=1e-3)
    robust, plain = (design["cvar"] for design in rooms["designs"])
    assert robust[0] < plain[0] and plain[1] < robust[1]


def test_pareto_trades_mean_for_spread(cli):
    pytest.importorskip("matplotlib")
    run = cli("pareto rooms:12 --radii 3,0,0.5 --workers 1 --plot front.svg --json")
    plain, mild, wide = run.json["maps"][0]["designs"]
    assert plain["mean"] < mild["mean"] < wide["mean"] and plain["std"] > mild["std"]
    assert mild["on_front"] and mild["objective"] == pytest.approx(mild["mean"] + mild["std"] / 2)
    assert not wide["on_front"] and wide["objective"] < wide["mean"] + 3 * wide["std"] - 1
    times = cli("solve rooms:12 --l2 0.5 --json").json["hitting_times"]
    assert [mild["mean"], mild["std"]] == pytest.approx([np.mean(times), np.std(times)], rel=1e-3)
    assert "rooms:12" in Path("front.svg").read_text(encoding="utf-8")


@pytest.fixture
def first_case_fails(monkeypatch):
    """Solve the batch in this process, and report its first case as failed."""

    def solve_batch(build, cases, *, workers, extract, **options):
        assert options == {"best_mean": True}
        models = [build(**case) for case in cases]
        objectives = [pyomo_ddro.solve(model).objective for model in models]
        rows = [
            pyomo_ddro.Row(status="optimal", objective=objective, values=extract(model))
            for model, objective in zip(models, objectives, strict=True)
        ]
        return [replace(rows[0], status="failed", error="No luck."), *rows[1:]]

    monkeypatch.setattr(pyomo_ddro, "solve_batch", solve_batch, raising=False)


@pytest.mark.usefixtures("first_case_fails")
@pytest.mark.parametrize("line", ["table ring:6 --levels 0.5,0", "pareto ring:6 --radii 0,1"])
def test_a_failed_design_shows_no_number_and_spares_the_rest(cli, line):
    run = cli(line)
    failed, solved = run.out.splitlines()[2:4]
    assert run.code == 1 and "ring:6" in run.err and "No luck." in run.err
    assert "failed" in failed and "5.83" not in failed and "5.83" in solved
    design = json.loads(cli(line, "--json").out)["maps"][0]["designs"][0]
    assert design["status"] == "failed" and "objective" not in design


@pytest.mark.parametrize(
    "line",
    [
        "table ring:6 absent.csv",
        "table ring:6 --levels 0.5,1",
        "table ring:6 --workers 0",
        "pareto ring:6 --radii 1,,2",
        "pareto ring:6 --plot absent/front.png",
    ],
)
def test_bad_input_stops_the_batch_before_it_starts(cli, monkeypatch, line):
    monkeypatch.setattr(pyomo_ddro, "solve_batch", None, raising=False)
    run = cli(line)
    assert (run.code, run.out) == (2, "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ball", "line"),
    [("dr", "table --levels 0,0.5,0.75,0.98"), ("l2", "pareto --radii 0.5,1,1.5,6")],
)
def test_public_maps_reach_their_known_optima(cli, maps, ball, line):
    with (maps / "optima.csv").open() as file:
        known = [row for row in csv.DictReader(file) if row["ball"] == ball]
    names = dict.fromkeys(row["map"] for row in known)
    found = cli(line, "--json", *(maps / f"{name}.xml" for name in names)).json["maps"]
    objectives = [design["objective"] for entry in found for design in entry["designs"]]
    assert objectives == pytest.approx([float(row["optimum"]) for row in known], rel=1e-5)
