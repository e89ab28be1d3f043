"""Batches and solves beside other users of a store or of an executor."""

import random
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pyomo.environ as pyo
import pytest
from distributed import LocalCluster

from pyomo_ddro import DensityRatioBall, read_store, solve_batch
from tests.solving.test_named_solvers import network


def test_reading_a_store_keeps_a_writers_lock(tmp_path):
    path = tmp_path / "study.db"
    solve_batch(lambda: None, [], store=path)
    rival = f"import sqlite3; sqlite3.connect({str(path)!r}, 0).execute('BEGIN IMMEDIATE')"
    with closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        read_store(path)
        assert (
            b"locked" in subprocess.run([sys.executable, "-c", rival], capture_output=True).stderr
        )


def test_equal_cases_each_run_on_dasks_executor():
    def draw():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(random.SystemRandom().random(), None))
        m.objective = pyo.Objective(expr=m.x)
        return m

    with (
        LocalCluster(
            n_workers=1, processes=False, dashboard_address=None, protocol="inproc://"
        ) as local,
        local.get_client() as client,
    ):
        rows = solve_batch(draw, [{}] * 2, executor=client.get_executor(), workers=1)
    assert len({row.objective for row in rows}) == 2


def test_a_solve_goes_on_when_its_executor_closes():
    class Closing(ThreadPoolExecutor):
        calls = 0

        def submit(self, *arguments):
            self.calls += 1
            if self.calls == 4:
                self.shutdown()
            return super().submit(*arguments)

    program, ball = network(140), DensityRatioBall.cvar(0.9)
    with pytest.warns(RuntimeWarning, match="lost its workers"):
        result = program.solve(ball, executor=Closing(1))
    assert result.objective == pytest.approx(program.solve(ball, form="linear").objective)
