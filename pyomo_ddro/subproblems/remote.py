"""Partitions of the scenarios that live on an executor's workers.

A partition holds nothing but its data and its warm starts, so a lost one is simply made again.
"""

from __future__ import annotations

import dataclasses
import pickle
import threading
import uuid
import warnings
from asyncio import CancelledError
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_ddro.runtime.cores import usable_cores
from pyomo_ddro.runtime.deadline import Deadline, TimeLimit
from pyomo_ddro.subproblems.linear import Partition
from pyomo_ddro.subproblems.messages import SubproblemRequest, SubproblemResult

# A plain executor's process is not told when a solve ends, so it drops a partition idle this long.
_IDLE_SECONDS = 30.0


class Remote:
    """The scenarios, split into partitions that are solved on an executor's workers.

    Scenario s belongs to partition s modulo their number, which spreads any tail evenly.
    """

    def __init__(self, whole: Partition, executor: Any, count: int | None) -> None:
        self._whole, self.size = whole, 0
        self._sites: Sequence[_DaskSite | _PoolSite] = []
        try:
            self._distribute(executor, count)
        except Exception as error:
            self._go_on_alone(error)

    def _distribute(self, executor: Any, count: int | None) -> None:
        whole = self._whole
        is_dask = hasattr(executor, "scheduler_info")
        threads = executor.nthreads() if is_dask else {}
        addresses = [address for address, number in threads.items() for _ in range(number)]
        count = count or len(addresses) or getattr(executor, "_max_workers", 0) or usable_cores()
        self.size = min(count, sum(map(len, whole.sets.values())))
        parts = [whole.part(number, self.size) for number in range(self.size)]
        self._sites = [
            _DaskSite(executor, part, addresses[number * len(addresses) // self.size :][:1])
            if is_dask
            else _PoolSite(executor, part)
            for number, part in enumerate(parts)
        ]

    def solve(self, request: SubproblemRequest, deadline: Deadline) -> list[SubproblemResult]:
        """Solve on the workers, or in this process once the executor has lost them."""
        if not self._sites:
            return self._whole.solve(request, deadline)
        owners, pending = request.scenarios % self.size, []
        try:
            for number in np.unique(owners):
                own = dataclasses.replace(request, scenarios=request.scenarios[owners == number])
                pending.append(
                    (self._sites[number], own, self._sites[number].submit(own, deadline))
                )
            results = []
            for site, own, future in pending:
                result = _result(future, deadline)
                if result is None:
                    result = _result(site.submit(own, deadline, is_missing=True), deadline)
                results += result
        except BaseException as error:
            with suppress(Exception):  # a closed client cannot cancel, and need not
                for _, _, future in pending:
                    future.cancel()
            if isinstance(error, TimeLimit) or not isinstance(error, Exception | CancelledError):
                raise
            self._go_on_alone(error)  # an error of the scenarios' own will then recur here
            return self.solve(request, deadline)
        return results

    def _go_on_alone(self, error: BaseException) -> None:
        message = (
            f"The executor lost its workers ({error!r:.80}), so this process solves the scenarios."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        self._sites, self.size = [], 0

    def close(self) -> None:
        self._sites = []  # Dask frees a partition once its future is gone
        self._whole.close()


def _result(future: Any, deadline: Deadline) -> Any:
    """Wait for a future's result. Raises TimeLimit at the deadline."""
    try:
        return future.result(deadline.seconds_left if deadline.is_set else None)
    except TimeoutError:
        raise TimeLimit from None


class _DaskSite:
    """A partition held as a Dask task's result, so Dask routes requests to it and remakes it."""

    def __init__(self, client: Any, partition: Partition, address: list[str]) -> None:
        self._client = client
        self._where = {"workers": address, "allow_other_workers": True} if address else {}
        with warnings.catch_warnings():
            # Scattered data would not survive the death of its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._partition = client.submit(
                pickle.loads, pickle.dumps(partition), pure=False, **self._where
            )

    def submit(
        self, request: SubproblemRequest, deadline: Deadline, is_missing: bool = False
    ) -> Any:
        # Pickled, since Dask would search the request for futures, element by element.
        message = pickle.dumps((request, deadline))
        return self._client.submit(_solve, self._partition, message, pure=False, **self._where)


class _PoolSite:
    """A partition cached in the processes of a concurrent.futures executor.

    Any process may get the request. One that lacks the partition says so, and is sent it.
    """

    def __init__(self, executor: Any, partition: Partition) -> None:
        self._executor, self._partition, self._key = executor, partition, uuid.uuid4().hex

    def submit(
        self, request: SubproblemRequest, deadline: Deadline, is_missing: bool = False
    ) -> Any:
        message = pickle.dumps((request, deadline))
        partition = self._partition if is_missing else None
        return self._executor.submit(_solve_from_memory, self._key, partition, message)


def _solve(partition: Partition, message: bytes) -> list[SubproblemResult]:
    return partition.solve(*pickle.loads(message))


_held: dict[str, tuple[Partition, threading.Timer]] = {}


def _solve_from_memory(
    key: str, partition: Partition | None, message: bytes
) -> list[SubproblemResult] | None:
    """Solve with the partition cached under `key`, or the given one. None if there is neither."""
    partition, timer = _held.pop(key, (partition, None))
    if timer is not None:
        timer.cancel()
    if partition is None:
        return None
    result = _solve(partition, message)
    timer = threading.Timer(_IDLE_SECONDS, _held.pop, [key, None])
    timer.daemon, _held[key] = True, (partition, timer)
    timer.start()
    return result
