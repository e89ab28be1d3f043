"""Change a setting of the whole process while any of several threads needs it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

Setting = Callable[[], AbstractContextManager[Any]]


def shared(setting: Setting) -> Setting:
    """Share a context manager among threads: the first user enters it, and the last leaves it."""
    lock, entered = threading.RLock(), ExitStack()
    users: list[int] = []  # their threads

    @contextmanager
    def use() -> Iterator[None]:
        with lock:
            if not users:
                entered.enter_context(setting())
            users.append(threading.get_ident())
        try:
            yield
        finally:
            with lock:
                users.remove(threading.get_ident())
                if not users:
                    entered.close()

    def forget_other_threads() -> None:
        """Drop the users that do not exist in a forked child, and so would never leave."""
        nonlocal lock
        lock = threading.RLock()
        users[:] = [thread for thread in users if thread == threading.get_ident()]
        if not users:
            entered.close()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=forget_other_threads)
    return use
