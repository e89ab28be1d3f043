"""Threads that solve scenarios side by side. HiGHS releases the interpreter's lock as it runs.

Unlike processes, threads start at once, share the data, need no main guard, and cannot outlive
the program.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

from pyomo_ddro.runtime.deadline import Deadline
from pyomo_ddro.solvers.highs import WARM, Highs
from pyomo_ddro.solvers.pyomo_solver.persistent import PersistentLP


class SolverInstance:
    """One thread's solver, and what it was last given."""

    def __init__(self, is_helper: bool, named: PersistentLP | None) -> None:
        # The data come scaled. In the caller's thread, `threads` would clash with its own uses.
        self.solver: Any = named or Highs(
            WARM | {"simplex_scale_strategy": 0, "threads": 1 if is_helper else None}
        )
        self.holds: Any = None


class ThreadPool:
    """The calling thread, and `size - 1` helpers. A solver that the user `named` has none."""

    def __init__(self, size: int, named: PersistentLP | None = None) -> None:
        self.size, self.named, self.deadline = 1 if named else size, named, Deadline()
        self._pool: ThreadPoolExecutor | None = None
        self._local = threading.local()
        #: Held for a whole request, since an executor may still run one that was given up.
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ThreadPool, (self.size,)

    def map(self, work: Callable[[SolverInstance, Any], None], tasks: Sequence[Any]) -> None:
        """Do the work on each task, with the solver instance of whichever thread takes it."""
        waiting = deque(tasks)

        def drain(is_helper: bool) -> None:
            if not hasattr(self._local, "instance"):
                self._local.instance = SolverInstance(is_helper, self.named)
            try:
                while waiting:
                    self.deadline.check()
                    task = None
                    with suppress(IndexError):  # another thread took the last one
                        task = waiting.popleft()
                    if task is not None:
                        work(self._local.instance, task)
            finally:
                waiting.clear()  # after an error or Ctrl-C, the others stop too

        helpers = []
        try:
            for _ in range(min(self.size, len(tasks)) - 1):
                self._pool = self._pool or ThreadPoolExecutor(self.size - 1, "ddro-scenarios")
                helpers.append(self._pool.submit(drain, True))
            drain(False)
        finally:
            waiting.clear()
            wait(helpers)
        for helper in helpers:
            helper.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
