"""Show progress on a terminal or in a notebook."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_LONG = 2.0  # seconds after which a solve is worth reporting on
_REFRESH = 0.5  # seconds


def progress_bar(wanted: bool | None, total: int, unit: str, done: int = 0) -> Any:
    return tqdm(total=total, initial=done, unit=unit, disable=not is_shown(wanted), leave=False)


def is_shown(wanted: bool | None) -> bool:
    """Whether to show progress. For None: on a terminal or in a notebook, and not in a pipe."""
    if wanted is not None:
        return bool(wanted)
    ipython = sys.modules.get("IPython")
    is_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """The best objective and bound of one solve, as minimised."""

    def __init__(self) -> None:
        self.is_watched = False
        self.restart(1)

    def restart(self, sense: int) -> None:
        self._sense, self._objective, self._bound = sense, math.inf, -math.inf

    def show(self, objective: float | None = None, bound: float | None = None) -> None:
        self._objective = min(self._objective, math.inf if objective is None else objective)
        self._bound = max(self._bound, -math.inf if bound is None else bound)

    def __str__(self) -> str:
        objective, bound = self._objective, self._bound
        gap = max(objective - bound, 0) / abs(objective) if objective else math.inf
        numbers = {
            "objective": (self._sense * objective, ".7g"),
            "bound": (self._sense * bound, ".7g"),
            "gap": (gap, ".2%" if gap >= 1e-4 else ".0e"),
        }
        texts = {
            k: format(v, form) if math.isfinite(v) else "?" for k, (v, form) in numbers.items()
        }
        return ", ".join(f"{name} {text}" for name, text in texts.items())

    @contextmanager
    def displayed(self) -> Iterator[None]:
        """Show the progress on one line of standard error, once the solve has run for a while."""
        done = threading.Event()

        def display() -> None:
            form = "Solving, {elapsed}: {desc}"
            with tqdm(bar_format=form, delay=_LONG, leave=False, miniters=0) as line:
                while not done.wait(_REFRESH):
                    line.set_description_str(str(self), refresh=False)
                    line.update(0)

        thread = threading.Thread(target=display, daemon=True)
        self.is_watched = True
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
