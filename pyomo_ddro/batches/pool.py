"""The workers that this process has started. `run_case` is the task that an executor runs."""

from __future__ import annotations

import os
import sys
import threading
from concurrent.futures import CancelledError

from pyomo_ddro.batches.row import Row
from pyomo_ddro.batches.worker import Worker

_IDLE_SECONDS = 5  # an executor's process is not told when a batch ends


class _Pool:
    """The workers of one batch. A later batch starts its own, since modules may have changed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._busy: set[Worker] = set()
        self._idle: dict[Worker, threading.Timer] = {}
        self._is_stopped = False

    def take(self, cores: int) -> Worker:
        with self._lock:
            if self._is_stopped:
                raise CancelledError
            while self._idle:
                worker, timer = self._idle.popitem()
                timer.cancel()
                if worker.is_alive:
                    break
                worker.close()
            else:
                worker = Worker(cores)
            self._busy.add(worker)
            return worker

    def give_back(self, worker: Worker) -> None:
        with self._lock:
            self._busy.remove(worker)
            if self._is_stopped or not worker.is_alive:
                worker.close()
            else:
                timer = self._idle[worker] = threading.Timer(_IDLE_SECONDS, self._retire, [worker])
                timer.daemon = True
                timer.start()

    def stop(self) -> None:
        with self._lock:
            self._is_stopped = True
            for worker in self._busy:
                worker.kill()
            while self._idle:
                worker, timer = self._idle.popitem()
                timer.cancel()
                worker.close()

    def _retire(self, worker: Worker) -> None:
        with self._lock:
            if self._idle.pop(worker, None):
                worker.close()


_pools: dict[str, _Pool] = {}
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_pools.clear)


def run_case(batch: str, cores: int, job: bytes, case: bytes, timeout: float | None) -> Row:
    """Solve one pickled case in a worker process of this batch, and return its row."""
    pool = _pools.setdefault(batch, _Pool())
    worker = pool.take(cores)
    try:
        return worker.run(job, case, timeout)
    except KeyboardInterrupt:
        pool.stop()  # this is an executor's process, which will go on to its next task
        raise
    except BaseException:
        worker.kill()
        raise
    finally:
        pool.give_back(worker)


def stop_workers(batch: str) -> None:
    """Kill the batch's workers, and refuse its cases that are still on their way."""
    _pools.setdefault(batch, _Pool()).stop()
