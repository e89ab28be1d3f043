"""Text for any terminal: results on standard output, all else on standard error."""

import json
import os
import re
import sys
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TextIO

# Controls, marks that reorder a line, and code points that no encoding or SVG file takes.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Printout:
    """What a subcommand has to show, and whether all its solves succeeded."""

    lines: list[str]
    is_complete: bool = True

    @classmethod
    def of_json(cls, document: dict[str, Any], is_complete: bool = True) -> Self:
        return cls([json.dumps(document, allow_nan=False)], is_complete)


def show(lines: Sequence[str]) -> None:
    """Write lines to standard output."""
    _write(sys.stdout, lines)


def tell(message: str) -> None:
    """Write a message to standard error, on one line."""
    with suppress(OSError):  # With standard error gone, there is nowhere to complain.
        _write(sys.stderr, [f"ddro-patrol: {' '.join(message.splitlines())}"])


def note(message: str) -> None:
    """Write a message to standard error, marked as a note."""
    tell(f"note: {message}")


def printable(text: str) -> str:
    """The text with anything that would act on a terminal spelled out, as in \\x1b."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def number(time: float) -> str:
    """A time as text: two decimals, or three significant digits below 0.1."""
    return f"{time:.3g}" if 0 < time < 0.1 else f"{time:.2f}"


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, with the first column set left and the others right."""
    cells = [[_encodable(printable(cell), sys.stdout) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for width, cell in zip(widths, row, strict=True)]
        rest = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
        lines.append("  ".join([row[0] + gaps[0], *rest]).rstrip())
    return lines


def _width(text: str) -> int:
    spacing = (letter for letter in text if not unicodedata.combining(letter))
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in spacing)


def _encodable(text: str, stream: TextIO | None) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _write(stream: TextIO | None, lines: Sequence[str]) -> None:
    if stream is None:  # The shell closed it.
        return
    try:
        stream.writelines(_encodable(printable(line), stream) + "\n" for line in lines)
        stream.flush()
    except OSError:
        # Python flushes again at exit, and would print the same error there.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
