"""Stop compiled code that checks neither the clock nor signals: at a deadline, or at Ctrl-C."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, NoReturn, TypeVar

from pyomo_ddro.errors import SolveError
from pyomo_ddro.runtime.deadline import Deadline

Result = TypeVar("Result")
Report = Callable[..., None] | None

GRACE = 0.4  # seconds past the deadline in which a solver can still hand in its best point
_POLL_SECONDS = 0.2  # seconds between polls of a thread; Windows cannot interrupt a long wait


def interruptibly(work: Callable[[], Result], stop: threading.Event) -> Result:
    """Run `work` in a thread, so that this one can take a signal.

    `work` must end once `stop` is set.
    """
    pool = ThreadPoolExecutor(1)
    try:
        future = pool.submit(work)
        while wait([future], _POLL_SECONDS).not_done:
            pass
        return future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False)


def in_own_thread(work: Callable[[], Result]) -> Result:
    """Run `work` in a new thread, and return its result.

    HiGHS fixes its number of helper threads for each thread that uses it, and a fork loses them. In
    the caller's thread, that would make the caller's own `threads=` option fail afterwards.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def run_or_kill(
    work: Callable[[Report], Result], deadline: Deadline, report: Report
) -> Result | None:
    """`work(report)` in a fork of this process, or None if it had to be killed.

    Only Linux forks safely. Elsewhere the work runs here, and must observe the deadline itself.
    """
    if sys.platform != "linux":
        return work(report)
    receiver, sender = Pipe(duplex=False)
    _flush()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # about threads
        child = os.fork()
    if not child:
        _serve(work, sender, report is not None, deadline)
    sender.close()
    try:
        while receiver.poll(deadline.moved(GRACE).seconds_left):
            kind, content = receiver.recv()
            if kind == "result":
                return content
            if kind == "error":
                raise content
            if kind == "output":
                sys.stdout.write(content)
            elif report is not None:
                report(*content)
        return None
    except EOFError:
        raise SolveError("The solver's process died. It may have run out of memory.") from None
    finally:
        receiver.close()
        with suppress(OSError):  # whoever ignores SIGCHLD has no child left to wait for
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


class _Output(io.TextIOBase):
    """A fork's `sys.stdout`. It writes through the parent, whose own may be a notebook's."""

    def __init__(self, sender: Any) -> None:
        self._sender, self._lock = sender, threading.Lock()

    def send(self, message: tuple[str, Any]) -> None:
        with self._lock:  # a solver's log comes from other threads
            self._sender.send(message)

    def write(self, text: str) -> int:
        self.send(("output", text))
        return len(text)


def _serve(
    work: Callable[[Report], Any], sender: Any, reports: bool, deadline: Deadline
) -> NoReturn:
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)  # ends this process if its parent is killed
        signal.alarm(int(min(deadline.seconds_left + 2, 2**30)))
        sys.stdout = output = _Output(sender)
        report = (lambda *numbers: output.send(("report", numbers))) if reports else None
        try:
            message = "result", in_own_thread(lambda: work(report))
        except Exception as error:
            message = "error", error
        _flush()
        output.send(message)
    finally:
        os._exit(0)


def _flush() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError, ValueError):
            stream.flush()
