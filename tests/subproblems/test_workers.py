"""The same answer on threads, on a process pool and on a Dask cluster, even if a worker dies."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import pytest
from two_stage_models import decomposed

from benchmarks.recourse.shapes import network
from pyomo_ddro import InputError, L2Ball
from pyomo_ddro.subproblems import remote

PROGRAM, BALL = network("incomplete", 150, plants=5, markets=42), L2Ball(0.5)


def solve(**keywords):
    return decomposed(PROGRAM, BALL, **keywords)


@pytest.fixture(scope="module")
def alone():
    return solve()


def in_round(monkeypatch, number, action):
    """Act once the requests of that round have gone out."""
    result, calls = remote._result, iter(range(10**9))

    def watched(future, deadline):
        if next(calls) == 2 * number:
            action()
        return result(future, deadline)

    monkeypatch.setattr(remote, "_result", watched)
    return calls


def test_threads_give_the_very_same_answer_and_end(alone):
    before = threading.active_count()
    solution = solve(workers=3)
    assert solution.decisions == alone.decisions and solution.bound == alone.bound
    assert threading.active_count() == before


def test_a_process_pool_and_its_death(alone, monkeypatch):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert solve(executor=pool).objective == pytest.approx(alone.objective, rel=1e-6)
        victim = pool.submit(os.getpid).result()
        in_round(monkeypatch, 3, lambda: os.kill(victim, signal.SIGKILL))
        with pytest.warns(RuntimeWarning, match="lost its workers"):
            assert solve(executor=pool).objective == pytest.approx(alone.objective, rel=1e-6)


def test_a_dask_worker_is_killed_in_the_middle(alone, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, held = min(client.run(os.getpid).values()), []

        def kill():
            held.extend(len(keys) for keys in client.has_what().values())
            os.kill(victim, signal.SIGKILL)

        calls = in_round(monkeypatch, 3, kill)
        solution = solve(executor=client)
        assert next(calls) > 12 and min(held) >= 1  # each worker had a share, and work went on
        assert solution.status == "optimal"
        assert solution.objective == pytest.approx(alone.objective, rel=1e-6)
        deadline = time.monotonic() + 20
        while any(client.has_what().values()) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not any(client.has_what().values())


def test_ctrl_c_stops_a_script_without_a_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"import signal, sys, threading; sys.path[:0] = {sys.path!r}\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from benchmarks.recourse.shapes import network\n"
        "from pyomo_ddro import L2Ball\n"
        "from two_stage_models import decomposed\n"
        "tree = network('costs', 5000, 0, 20, 60)\n"
        "try:\n"
        "    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()\n"
        "    decomposed(tree, L2Ball(1), workers=2)\n"
        "except KeyboardInterrupt:\n"
        "    print([t.name for t in threading.enumerate() if 'ddro' in t.name])\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=60)
    assert done.stdout == "[]\n", done.stderr


@pytest.mark.parametrize(
    "keywords", [{"workers": 0}, {"workers": 1.5}, {"executor": ProcessPoolExecutor}]
)
def test_bad_workers_are_named(keywords):
    with pytest.raises(InputError, match=f"{next(iter(keywords))} is"):
        solve(**keywords)
