"""Hand cases to an executor, and collect their rows as they finish."""

from __future__ import annotations

import queue
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import cloudpickle

from pyomo_ddro.batches.pool import run_case, stop_workers
from pyomo_ddro.batches.row import Row, explain
from pyomo_ddro.runtime.cores import usable_cores

_POLL_SECONDS = 0.2  # Windows cannot interrupt an endless wait, and Ctrl-C should feel prompt

#: Takes a case's position, its row, and whether the case got as far as a worker.
Finish = Callable[[int, Row, bool], None]


def dispatch(
    job: bytes,
    cases: Mapping[int, Mapping[str, Any]],
    finish: Finish,
    *,
    workers: int | None,
    executor: Any,
    timeout: float | None,
) -> None:
    """Call `finish` once for each case, in this thread. However it ends, the workers end too."""
    batch, cores_each = uuid.uuid4().hex, 1
    running: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def collect() -> None:
        with suppress(queue.Empty):
            future = finished.get(timeout=_POLL_SECONDS)
            finish(running.pop(future), *_row_of(future))

    def cancel() -> None:
        for future in running:
            future.cancel()

    with ExitStack() as cleanup:
        if executor is None:
            cores = usable_cores()
            workers = min(workers or cores, len(cases))
            cores_each = max(cores // workers, 1)
            executor = cleanup.enter_context(ThreadPoolExecutor(workers))
        submit = executor.submit
        if hasattr(executor, "scheduler_info"):  # a Dask client
            submit = partial(submit, pure=False)
            cleanup.callback(_stop_on_cluster, executor, batch)
            with suppress(Exception):  # a closed client fails again below, case by case
                job = submit(bytes, job)  # sent once, not with each case
        cleanup.callback(stop_workers, batch)
        cleanup.callback(cancel)

        for position, case in cases.items():
            while workers is not None and len(running) >= workers:
                collect()
            try:
                future = submit(
                    _run, position, batch, cores_each, job, cloudpickle.dumps(case), timeout
                )
            except Exception as error:
                reason = f"The case cannot be sent to a worker: {explain(error)}"
                finish(position, Row(status="error", error=reason), False)
                continue
            running[future] = position
            future.add_done_callback(finished.put)
            while not finished.empty():
                collect()
        while running:
            collect()


def _run(position: int, *arguments: Any) -> Row:
    """Run a case. Its position keeps Dask's executor from taking equal cases for one task."""
    return run_case(*arguments)


def _row_of(future: Any) -> tuple[Row, bool]:
    try:
        return future.result(), True
    except Exception as error:
        return Row(status="error", error=f"The executor lost the case: {explain(error)}"), False


def _stop_on_cluster(client: Any, batch: str) -> None:
    with suppress(Exception):  # a cluster that is gone has taken its workers with it
        client.run(stop_workers, batch, on_error="ignore")
