import _thread
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from study_models import DEMANDS, eventually, faulty, losses, newsvendor, optimum, runs, survivors

from pyomo_ddro import DensityRatioBall, InputError, StochasticProgram, read_store, solve_batch
from pyomo_ddro.runtime.cores import usable_cores

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses signals and the C library")


def test_closures_rich_cases_and_options(capfd, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "512")
    seen = []

    def build(ball, demands, graph):
        seen.append(1)
        print("building")
        assert len(seen) == 1, "an earlier case's change to the closure shows"
        return newsvendor(ball, demands * len(graph))

    def extract(model):
        from threadpoolctl import threadpool_info

        return {
            "order": np.float64(model.order.value),
            "losses": np.array([loss.value for loss in model.loss.values()]),
            "threads": max(pool["num_threads"] for pool in threadpool_info()),
            "process": os.getpid(),
        }

    demands, radii = np.array([1.0, 2, 4, 7]), [3, 0, 0.5, 1, 2]
    cases = [
        {"ball": DensityRatioBall(r), "demands": demands, "graph": nx.path_graph(2)} for r in radii
    ]
    rows = solve_batch(build, iter(cases), workers=2, extract=extract, best_mean=True)

    assert [row.error for row in rows] == [None] * 5
    for row, radius in zip(rows, radii, strict=True):
        assert (row.status, row.case["ball"].radius) == ("optimal", radius)
        assert row.objective == pytest.approx(optimum(radius, 2 * demands), rel=1e-6)
        # Only best_mean=True makes the losses of the scenarios with no weight tight.
        tight = losses(row.values["order"], 2 * demands)
        assert row.values["losses"] == pytest.approx(tight, abs=1e-3)
        assert row.values["threads"] <= max(usable_cores() // 2, 1)
    assert len({row.values["process"] for row in rows} - {os.getpid()}) == 2
    assert capfd.readouterr() == ("", "building\n" * 5)  # and no progress bar


@pytest.mark.parametrize("chosen", [None, "2"])
def test_a_lone_worker_has_one_blas_thread_unless_the_user_chose(chosen, monkeypatch):
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", chosen)

    def extract(_):
        from threadpoolctl import threadpool_info

        return {"threads": max(pool["num_threads"] for pool in threadpool_info())}

    (row,) = solve_batch(faulty, [{}], workers=1, extract=extract)
    assert row.values["threads"] == min(int(chosen or 1), usable_cores())


@posix
def test_each_fault_stays_with_its_case(tmp_path):
    expected = {
        "stuck": ("timeout", "timeout of 2 s"),
        "raises": ("error", "KeyError: 'no such depot' (study_models.py, line"),
        "exits": ("error", "SystemExit: 2"),
        "forgets": ("error", "return model"),
        "infeasible": ("infeasible", "infeasible"),
        "unbounded": ("unbounded", "without limit"),
        "dies": ("crashed", "code 7"),
        "killed": ("crashed", "SIGKILL"),
        threading.Lock(): ("error", "cannot be sent"),
    }
    cases = [{"fault": fault, "folder": tmp_path} for fault in [*expected, None]]
    *failed, last = solve_batch(faulty, cases, workers=2, timeout=2)

    for row, (status, reason) in zip(failed, expected.values(), strict=True):
        assert (row.status, row.objective) == (status, None)
        assert reason in row.error
    assert last.objective == pytest.approx(optimum(1), rel=1e-6)
    assert runs(tmp_path, "child-*") == 1
    assert eventually(lambda: not survivors(tmp_path), 3)


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        distributed = pytest.importorskip("distributed")
        local = {"host": "127.0.0.1", "dashboard_address": None}
        local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client


@posix
def test_an_executor_survives_a_timeout_and_a_crash(executor, tmp_path):
    cases = [{"fault": "stuck"}, {"fault": "killed"}, {"radius": 0.5}, {"radius": 0.5}]
    rows = solve_batch(
        lambda **case: faulty(folder=tmp_path, **case), cases, executor=executor, timeout=1.5
    )
    assert [row.status for row in rows] == ["timeout", "crashed", "optimal", "optimal"]
    assert rows[3].objective == pytest.approx(optimum(0.5), rel=1e-6)
    assert runs(tmp_path) == 2
    assert executor.submit(abs, -1).result() == 1
    if isinstance(executor, ProcessPoolExecutor):  # whose workers would idle for a few seconds
        executor.shutdown()
    assert eventually(lambda: not survivors(tmp_path), 3)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("executor", ["threads", "dask"], indirect=True)
def test_ctrl_c_stops_the_cases_on_an_executor(executor, tmp_path):
    def interrupt():
        eventually(lambda: runs(tmp_path, "stuck-*") == 2)
        _thread.interrupt_main()

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        solve_batch(faulty, [{"fault": "stuck", "folder": tmp_path}] * 6, executor=executor)
    assert eventually(lambda: not survivors(tmp_path), 3)
    assert executor.submit(abs, -1).result() == 1
    assert runs(tmp_path, "stuck-*") == 2


def test_an_executors_fault_is_a_row_but_is_not_stored(tmp_path):
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    (row,) = solve_batch(faulty, [{}], executor=executor, store=tmp_path / "s.db")
    assert row.status == "error" and "shutdown" in row.error
    assert len(read_store(tmp_path / "s.db")) == 0


def test_a_point_that_is_not_proved_optimal_says_so(tmp_path):
    def market_split():
        """Easy to satisfy, and far too hard to prove."""
        weights = np.random.default_rng(0).integers(100, size=(6, 50))
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(50), domain=pyo.Binary)
        m.miss = pyo.Var(range(6), [1, -1], bounds=(0, None))
        m.split = pyo.ConstraintList()
        for i, row in enumerate(weights.tolist()):
            load = sum(weight * m.x[j] for j, weight in enumerate(row))
            m.split.add(load + m.miss[i, 1] - m.miss[i, -1] == sum(row) // 2)
        m.objective = pyo.Objective(expr=sum(m.miss.values()))
        return m

    options = {"timelimit": 2, "accept_feasible": True, "store": tmp_path / "s.db"}
    options["extract"] = lambda model: {"missed": pyo.value(model.objective)}
    (row,), (again,) = (solve_batch(market_split, [{}], **options) for _ in range(2))
    assert (row.status, row.objective) == ("feasible", pytest.approx(row.values["missed"]))
    assert "Not proved optimal" in row.error and vars(again) == vars(row)


def test_stochastic_programs(tmp_path):
    def scenario(name):
        m = pyo.ConcreteModel()
        m.order, m.loss = pyo.Var(bounds=(0, 20)), pyo.Var()
        m.over = pyo.Constraint(expr=m.loss >= m.order - DEMANDS[name])
        m.short = pyo.Constraint(expr=m.loss >= 3 * (DEMANDS[name] - m.order))
        m.cost = pyo.Objective(expr=m.loss)
        return m

    def build(radius=None, is_model=False):
        if is_model:
            return faulty()
        program = StochasticProgram(scenario, range(5), first_stage=["order"])
        return program if radius is None else (program, DensityRatioBall(radius))

    cases, options = [{}, {"radius": 2}, {"is_model": True}], {"workers": 1}
    given, twice, model = solve_batch(build, cases, ball=DensityRatioBall(0.5), **options)
    assert given.objective == pytest.approx(optimum(0.5), rel=1e-6)
    worst = DensityRatioBall(0.5).worst_case(losses(given.values["order"]))
    assert worst.value == pytest.approx(given.objective, rel=1e-6)
    assert "Keep one" in twice.error and "is for a StochasticProgram" in model.error

    options |= {"extract": lambda result: {"risk": result.report.value}, "store": tmp_path / "s.db"}
    none, own = solve_batch(build, cases[:2], **options)
    assert "no ball" in none.error
    assert [own.objective, own.values["risk"]] == pytest.approx([optimum(2)] * 2, rel=1e-6)


def test_no_cases():
    assert len(solve_batch(faulty, [])) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"build": newsvendor(DensityRatioBall(1))}, "build is a ConcreteModel"),
        ({"build": lambda lock=threading.Lock(): None}, "cannot be sent"),  # noqa: B008
        ({"cases": {"radius": [1, 2]}}, "cases is a dict"),
        ({"cases": [{}, 0.5]}, "Case 1 is 0.5"),
        ({"workers": 0}, "workers is 0"),
        ({"timeout": float("nan")}, "timeout is nan"),
        ({"executor": ThreadPoolExecutor}, "executor is"),
        ({"extract": ["x"]}, "extract is a list"),
        ({"ball": 0.5}, "ball is 0.5"),
        ({"best_means": True}, "no option 'best_means'"),
    ],
)
def test_bad_input_is_refused_before_the_store_is_made(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        solve_batch(**{"build": faulty, "cases": [{}], "store": tmp_path / "s.db", **change})
    assert not list(tmp_path.iterdir())
