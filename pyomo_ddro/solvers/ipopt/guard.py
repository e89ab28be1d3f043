"""Carry exceptions past C frames, where ctypes would print them and go on."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

_SIGNALS = sorted(signal.valid_signals())


class Guard:
    """Keeps the first exception from a callback or a signal handler. Later callbacks then fail."""

    def __init__(self) -> None:
        self._error: BaseException | None = None
        self._can_raise = False

    def around(self, callback: Callable[..., bool]) -> Callable[..., bool]:
        def guarded(*args: Any) -> bool:
            try:
                try:
                    self._can_raise = True
                    return self._error is None and callback(*args)
                finally:
                    self._can_raise = False
            except BaseException as error:
                self._keep(error)
                return False

        return guarded

    @contextmanager
    def raising_afterwards(self) -> Iterator[None]:
        """Catch exceptions from signal handlers too, and raise the first kept one on exit.

        Python runs signal handlers in the main thread, mostly just as a callback is entered.
        """
        with ExitStack() as stack:
            for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
                if callable(handler := signal.getsignal(number)):
                    ours = partial(self._handle, handler)
                    stack.callback(_restore, number, handler, ours)
                    signal.signal(number, ours)
            yield
        if self._error is not None:
            raise self._error

    def _handle(self, handler: Callable[..., Any], *args: Any) -> None:
        try:
            handler(*args)
        except BaseException as error:
            self._keep(error)
            if self._can_raise:  # so that a slow callback stops at once
                self._can_raise = False
                raise

    def _keep(self, error: BaseException) -> None:
        if self._error is None:
            self._error = error


def _restore(number: int, handler: Callable[..., Any], ours: Callable[..., Any]) -> None:
    if signal.getsignal(number) is ours:  # unless the handler has put another in its place
        signal.signal(number, handler)
