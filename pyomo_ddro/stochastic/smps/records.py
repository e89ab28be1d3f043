"""The lines of an MPS-like file, as sections of records."""

from __future__ import annotations

import codecs
import gzip
import logging
import math
import re
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from pyomo_ddro.errors import InputError

_logger = logging.getLogger("pyomo.ddro")

Parsed = TypeVar("Parsed")

# Where the six fields of the fixed format lie. Only there may a name hold a space.
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.ASCII | re.IGNORECASE)
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
# MPS files write an absent limit as a huge number; solvers agree on this threshold.
_INFINITE = 1e20
_TITLES = ("NAME", "TIME", "STOCH")
_ENDS = ("ENDATA", "ENDDATA")


class FileError(InputError):
    """A fault at a line of a file."""

    line = 0


class Record(NamedTuple):
    """The fields of one line, and where it stands."""

    path: Path
    line: int
    fields: list[str]

    def error(self, cause: str) -> FileError:
        error = FileError(f"{self.path}, line {self.line}: {cause}")
        error.line = self.line
        return error

    def misshapen(self, wanted: str) -> FileError:
        return self.error(f"cannot read '{' '.join(self.fields):.80}'. Write {wanted}.")

    def number(self, text: str, may_be_infinite: bool = False) -> float:
        if _NUMBER.fullmatch(text):
            value = float(text.lower().replace("d", "e"))  # Fortran's exponent
        elif _INFINITY.fullmatch(text):
            value = float(text)
        else:
            raise self.error(f"'{text:.40}' is not a number. Write one such as 1500 or -0.25.")
        if abs(value) < _INFINITE:
            return value
        if not may_be_infinite:
            raise self.error(f"'{text:.40}' counts as infinite, which only a limit may be.")
        return math.copysign(math.inf, value)


class Section(NamedTuple):
    """A header line, and the records below it."""

    header: Record
    records: list[Record]

    @property
    def kind(self) -> str:
        return self.header.fields[0].upper()

    @property
    def options(self) -> list[str]:
        return [field.upper() for field in self.header.fields[1:]]


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _INFINITY.fullmatch(text))


def parse_file(
    path: Path,
    kinds: Collection[str],
    parse: Callable[[list[Section]], Parsed],
    needs_end: bool = True,
) -> Parsed:
    """Parse with free spacing, or else by the fixed columns. The first section is the title.

    Unless it `needs_end`, a file that parses without ENDATA only gets a warning.
    """
    lines = read_lines(path)
    is_open = not needs_end and any(_meaningful(lines))
    is_open = is_open and not any(line.strip().upper().startswith(_ENDS) for line in lines)
    lines += _ENDS[:1] * is_open
    try:
        parsed = parse(_sections(path, lines, kinds, str.split))
    except FileError as free:
        try:
            parsed = parse(_sections(path, lines, kinds, _fixed_fields))
        except FileError as fixed:
            error = fixed if fixed.line > free.line else free
            raise (_cut_short(path, lines[:-1]) if is_open else error) from None
    if is_open:
        _logger.warning("%s", _cut_short(path, lines[:-1]))
    return parsed


def read_lines(path: Path) -> list[str]:
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        text = _decoded(raw)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    return re.split(r"\r*\n|\r", text.rstrip("\x1a"))


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if 0 in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # any byte will do in a comment, and names need only match


def _fixed_fields(line: str) -> list[str]:
    if any(line[start:end].strip() for start, end in _FIXED_GAPS):
        return line.split()
    return [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]


def _sections(
    path: Path, lines: list[str], kinds: Collection[str], split: Callable[[str], list[str]]
) -> list[Section]:
    sections = [Section(Record(path, 1, ["NAME"]), [])]
    for number, line in _meaningful(lines):
        fields = line.split()
        word, is_indented = fields[0].upper(), line[0].isspace()
        if word in _ENDS and (len(fields) == 1 or not is_indented):
            return sections
        if word in _TITLES and len(sections) == 1:
            continue
        # Free spacing lets a record start in column 1, even with a section's name.
        if (
            word in kinds
            and not any(map(is_number, fields[1:]))
            and (not is_indented or len(fields) == 1 or len(sections) == 1)
        ):
            sections.append(Section(Record(path, number, fields), []))
        elif len(sections) > 1:
            sections[-1].records.append(Record(path, number, _uncommented(split(line))))
        else:
            raise Record(path, number, fields).misshapen(
                f"a section's name first, such as {next(iter(kinds))}"
            )
    raise _cut_short(path, lines)


def _cut_short(path: Path, lines: list[str]) -> FileError:
    last = len(lines) - (len(lines) > 1 and not lines[-1])
    return Record(path, last, []).error(
        "the file ends without ENDATA, so it may be cut short. If it is whole, add that line."
    )


def _meaningful(lines: list[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, 1):
        text = line.lstrip()
        if text and not (line[0] == "*" or text[:2].rstrip() in ("*", "**")):
            yield number, line


def _uncommented(fields: list[str]) -> list[str]:
    """The fields before any comment, which a $ or a * after the first two fields starts."""
    for place in range(2, len(fields)):
        if fields[place][0] == "$" or fields[place] == "*":
            return fields[:place]
    return fields
