"""IDAES flowsheets. Importing IDAES changes Pyomo's solvers, so they run in another process."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import json, runpy
import pyomo.environ as pyo
import pyomo_ddro as ddro
from benchmarks.flowsheets import BETA, by_hand, copies

names = runpy.run_path("examples/flowsheet.py", run_name="__main__")
extensive = lambda: copies(names["flowsheet"](), ["fs.reactor.volume"], names["feeds"](20))
m, costs = extensive()
m.risk = ddro.Expectation(costs, ball=ddro.DensityRatioBall.cvar(BETA))
m.objective = pyo.Objective(expr=m.risk)
pyo.TransformationFactory("ddro.dualize").apply_to(m)
pyo.SolverFactory("ddro.ipopt").solve(m)
values = names["robust"].objective, ddro.verify(m).objective, by_hand(*extensive(), "ddro.ipopt")
print(json.dumps([names["bought"], names["cost"], *values]))
"""


@pytest.mark.skipif(not importlib.util.find_spec("idaes"), reason="needs idaes-pse")
def test_the_example_matches_a_dual_written_by_hand():
    root = Path(__file__).resolve().parents[1]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    bought, cost, from_data, dualized, by_hand = json.loads(done.stdout.splitlines()[-1])
    assert bought > 0.01 and cost > 0.01
    assert [from_data, dualized] == pytest.approx([by_hand] * 2, rel=1e-6)
