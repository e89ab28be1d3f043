"""Shares of the scenarios that live on an executor's workers.

A share holds nothing but its data and its warm starts, so a lost one is simply made again.
"""

from __future__ import annotations

import dataclasses
import math
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np

from pyomo_ddro.runtime.cores import usable_cores
from pyomo_ddro.solving.decomposition.highs import OutOfTime
from pyomo_ddro.solving.decomposition.scenarios.share import Answers, Question, Share

# A process of a plain executor is not told when a solve ends, so it drops a share left this long.
_IDLE_SECONDS = 30.0


class Remote:
    """Scenario s belongs to share s modulo their number, which spreads any tail evenly."""

    def __init__(self, whole: Share, executor: Any, count: int | None) -> None:
        self._whole, self._executor = whole, executor
        is_dask = hasattr(executor, "scheduler_info")
        threads = executor.nthreads() if is_dask else {}
        addresses = [address for address, number in threads.items() for _ in range(number)]
        count = count or len(addresses) or getattr(executor, "_max_workers", 0) or usable_cores()
        self.size: int = min(count, sum(map(len, whole.families)))
        parts = [whole.part(number, self.size) for number in range(self.size)]
        self._homes: Sequence[_DaskHome | _PoolHome] = [
            _DaskHome(executor, part, addresses[number * len(addresses) // self.size :][:1])
            if is_dask
            else _PoolHome(executor, part)
            for number, part in enumerate(parts)
        ]

    def answer(self, question: Question, deadline: float) -> list[Answers]:
        if not self._homes:
            return self._whole.answer(question, deadline)
        owners, pending = question.scenarios % self.size, []
        try:
            for number in np.unique(owners):
                own = dataclasses.replace(question, scenarios=question.scenarios[owners == number])
                pending.append((self._homes[number], own, self._homes[number].ask(own, deadline)))
            replies = []
            for home, own, future in pending:
                reply = _result(future, deadline)
                if reply is None:
                    reply = _result(home.ask(own, deadline, is_missing=True), deadline)
                replies += reply
        except BaseException as error:
            for _, _, future in pending:
                future.cancel()
            if not (isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"):
                raise
            message = "The executor lost its workers, so this process solves the scenarios."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._homes = []
            return self.answer(question, deadline)
        return replies

    def close(self) -> None:
        self._homes = []  # Dask frees a share once its future is gone
        self._whole.close()


def _result(future: Any, deadline: float) -> Any:
    try:
        return future.result(None if deadline == math.inf else max(deadline - time.monotonic(), 0))
    except TimeoutError:
        raise OutOfTime from None


class _DaskHome:
    """The share is a task's result: Dask runs questions where it lies, and remakes it if lost."""

    def __init__(self, client: Any, share: Share, address: list[str]) -> None:
        self._client = client
        self._where = {"workers": address, "allow_other_workers": True} if address else {}
        with warnings.catch_warnings():
            # Scattered data would not survive the death of its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._share = client.submit(
                pickle.loads, pickle.dumps(share), pure=False, **self._where
            )

    def ask(self, question: Question, deadline: float, is_missing: bool = False) -> Any:
        # Pickled, since Dask would search the question for futures, element by element.
        request = pickle.dumps((question, deadline - time.monotonic()))
        return self._client.submit(_answer, self._share, request, pure=False, **self._where)


class _PoolHome:
    """Any process may get the question. One that lacks the share says so, and is sent it."""

    def __init__(self, executor: Any, share: Share) -> None:
        self._executor, self._share, self._key = executor, share, uuid.uuid4().hex

    def ask(self, question: Question, deadline: float, is_missing: bool = False) -> Any:
        request = pickle.dumps((question, deadline - time.monotonic()))
        share = self._share if is_missing else None
        return self._executor.submit(_answer_from_memory, self._key, share, request)


def _answer(share: Share, request: bytes) -> list[Answers]:
    question, seconds = pickle.loads(request)  # the clocks of two machines differ
    return share.answer(question, time.monotonic() + seconds)


_held: dict[str, tuple[Share, threading.Timer]] = {}


def _answer_from_memory(key: str, share: Share | None, request: bytes) -> list[Answers] | None:
    share, timer = _held.pop(key, (share, None))
    if timer is not None:
        timer.cancel()
    if share is None:
        return None
    reply = _answer(share, request)
    timer = threading.Timer(_IDLE_SECONDS, _held.pop, [key, None])
    timer.daemon, _held[key] = True, (share, timer)
    timer.start()
    return reply
