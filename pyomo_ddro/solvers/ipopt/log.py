"""Pass IPOPT's log on to sys.stdout and to the user's file.

IPOPT writes to scratch files that are read at each iteration. Capturing the process's own output
instead would take in, and could lose, that of other threads.
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from pyomo_ddro.errors import InputError
from pyomo_ddro.solvers.ipopt.options import as_text

_USUAL_LEVEL = 5  # IPOPT's default: a line for each iteration
_LEVELS = range(13)


class Log:
    """The scratch files that IPOPT logs to, and the streams that they are copied to."""

    def __init__(self) -> None:
        self.journals: list[tuple[Path, int]] = []  # where IPOPT is to write, and at what level
        self._pipes: list[tuple[TextIO, TextIO]] = []

    @classmethod
    @contextmanager
    def taking(cls, options: dict[str, Any], tee: bool) -> Iterator[Log]:
        """Open the Log that `options` ask for, and remove from them those that it carries out."""
        log, level = cls(), _level(options, "print_level", _USUAL_LEVEL)
        file_level = _level(options, "file_print_level", level)
        mode = "a" if as_text(options.pop("file_append", "no")) == "yes" else "w"
        with ExitStack() as stack:
            streams = [(sys.stdout, level)] if tee and sys.stdout is not None else []
            if name := options.pop("output_file", None):
                streams.append((stack.enter_context(open_output(name, mode)), file_level))
            for stream, detail in streams:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "ipopt.log")
                path.touch()
                log.journals.append((path, detail))
                log._pipes.append((stack.enter_context(path.open(errors="replace")), stream))
            stack.callback(log.forward)
            yield log

    def forward(self) -> None:
        for source, stream in self._pipes:
            stream.write(source.read())
            stream.flush()


def open_output(name: Any, mode: str) -> Any:
    """Open the user's `output_file`, or raise an InputError."""
    try:
        return open(name, mode, encoding="utf-8")
    except (OSError, TypeError) as error:
        raise InputError(f"Cannot write IPOPT's output_file: {error}") from error


def _level(options: dict[str, Any], name: str, default: int) -> int:
    given = options.pop(name, default)
    for level in _LEVELS:
        if f"{given}" in (f"{level}", f"{level}.0"):
            return level
    raise InputError(f"IPOPT rejected the option {name}={given!r}. Give 0 to {_LEVELS[-1]}.")
