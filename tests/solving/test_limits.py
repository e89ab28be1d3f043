"""Time limits, feasible answers, progress and Ctrl-C."""

import os
import signal
import sys
import threading
import time

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from small_models import CVAR, minimising, portfolio, values

import pyomo_ddro as ddro
from pyomo_ddro import L2Ball, solve
from pyomo_ddro.runtime import progress
from pyomo_ddro.runtime.deadline import Deadline
from pyomo_ddro.runtime.stopping import run_or_kill

SIZES = np.random.default_rng(0).integers(0, 100, (6, 50))


def market_split(ball=CVAR):
    """Any choice is feasible, and no search proves which is best in our lifetime."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50), domain=pyo.Binary)
    misses = [abs(row @ list(m.x.values()) - row.sum() // 2) + 1 for row in SIZES]
    return minimising(m, misses, ball)


@pytest.mark.parametrize(("solver", "ball"), [(None, CVAR), (None, L2Ball(1)), ("highs", CVAR)])
def test_the_best_point_at_the_time_limit(solver, ball):
    m = market_split(ball)
    result = solve(m, solver, timelimit=1.5, accept_feasible=True)
    misses = abs(SIZES @ values(m.x) - SIZES.sum(axis=1) // 2) + 1
    assert result.status == "feasible" and "feasible" in repr(result)
    assert result.objective == pytest.approx(ball.worst_case(misses).value)
    assert result.bound is None or result.bound < result.objective


def test_the_limit_ends_the_reading_too(monkeypatch):
    m, ticks = market_split(), iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    monkeypatch.setattr("pyomo_ddro.program.reader.Reader.finish", None)
    with pytest.raises(ddro.SolveError, match="time limit"):
        solve(m, timelimit=3)


def test_without_accept_feasible_the_limit_is_an_error():
    m = market_split()
    with pytest.raises(ddro.SolveError, match="time limit") as caught:
        solve(m, timelimit=0.3)
    assert caught.type is ddro.SolveError and m.x[0].value is None


def test_no_feasible_point_is_an_error_anyway():
    m = portfolio()
    m.x.set_values(dict.fromkeys(m.x, 0))
    with pytest.raises(ddro.SolveError, match="time limit"):
        solve(m, timelimit=0, accept_feasible=True)


def test_an_optimum_in_time_is_optimal():
    assert solve(portfolio(), timelimit=60, accept_feasible=True).status == "optimal"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_work_that_ignores_its_deadline_is_killed():
    def endless(report):
        report(os.getpid())
        threading.Event().wait()

    reported = []
    assert run_or_kill(endless, Deadline.after(1), reported.append) is None
    assert not psutil.pid_exists(reported[0])
    with pytest.raises(ZeroDivisionError):
        run_or_kill(lambda _: 1 / 0, Deadline.after(60), None)


def test_progress_shows_the_bound_and_the_gap(monkeypatch, capfd):
    monkeypatch.setattr(progress, "_LONG", 0)
    monkeypatch.setattr(progress, "_REFRESH", 0.05)
    solve(market_split(), timelimit=0.3, accept_feasible=True)
    assert capfd.readouterr() == ("", "")
    solve(market_split(), timelimit=1.5, accept_feasible=True, progress=True)
    last = capfd.readouterr().err.rpartition("Solving")[2]
    assert "objective" in last and "bound 1," in last and "%" in last


@pytest.mark.skipif(os.name == "nt", reason="sends a signal")
def test_ctrl_c_stops_a_search():
    m = market_split()
    threading.Timer(0.7, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        solve(m)
    assert m.x[0].value is None


@pytest.mark.parametrize("option", [{"gap": -1}, {"gap": "1%"}, {"timelimit": "5"}])
def test_bad_limits(option):
    with pytest.raises(ddro.InputError, match=next(iter(option))):
        solve(portfolio(), **option)
