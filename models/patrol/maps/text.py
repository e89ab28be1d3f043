"""From a file to clean text, whatever saved it."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ddro_models.patrol.maps.limits import MAX_BYTES
from pyomo_ddro import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
ARCHIVE_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
FULL_WIDTH_TO_ASCII = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
INVISIBLE = re.compile("[\ufeff\u200b]")
NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
NAME_THE_ENCODING = "name the file's encoding with --encoding, such as cp1251 or shift_jis."


@contextmanager
def blaming(source: str | Path) -> Iterator[None]:
    """Begin the message of every InputError with the source that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def read_text(path: str | Path, encoding: str | None) -> tuple[str, list[str]]:
    """The file's text with plain line ends, and a note if its encoding had to be assumed."""
    data = _read_bytes(path)
    if data.startswith(ARCHIVE_MARKS):
        raise InputError("this is a workbook or an archive. Save it as CSV, or unpack it.")
    known = _marked_encoding(data) or encoding or _evident_encoding(data)
    text = _decode(data, known or "cp1252")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = INVISIBLE.sub("", text).rstrip("\x1a")
    text = re.sub(r"(?m)^```\w*$", "", text)  # The fence of text copied from a page.
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"line {line} holds the control character {control[0]!r}. "
            f"If this is a text file, remove it or {NAME_THE_ENCODING}"
        )
    if not text.strip():
        raise InputError("the file is empty.")
    guess = (
        f"The file is not UTF-8 and was read as cp1252. If names look wrong, {NAME_THE_ENCODING}"
    )
    return text, [] if known else [guess]


def clean_label(label: object) -> str:
    """One spelling for labels that look the same: composed accents, narrow forms, single spaces.

    Control characters, which JSON and GML can hold in escapes, are spelled out, as in \\x1b.
    """
    text = INVISIBLE.sub("", str(label))
    text = " ".join(unicodedata.normalize("NFC", text).translate(FULL_WIDTH_TO_ASCII).split())
    return NOT_TEXT.sub(lambda found: ascii(found[0])[1:-1], text)


def quoted(value: object) -> str:
    """A value from a file, short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _read_bytes(path: str | Path) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)}).") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"too large: it has more than {MAX_BYTES >> 20} MiB.")
    return data


def _marked_encoding(data: bytes) -> str | None:
    return next((name for marks, name in BYTE_ORDER_MARKS.items() if data.startswith(marks)), None)


def _evident_encoding(data: bytes) -> str | None:
    # In UTF-16 every digit and separator has a zero byte, always on the same side.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + min(len(data), 4096) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    # A few stray bytes do not make UTF-8 a code page: decoding it then names their line.
    readable = data.decode("utf-8", "ignore")
    stray_bytes = len(data) - len(readable.encode())
    if stray_bytes <= len(readable) - len(readable.encode("ascii", "ignore")):
        return "utf-8"
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"'](?!utf)([\w.-]+)", data, re.I)
    return declared[1].decode() if declared else None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding} text. Retype its odd letter, or {NAME_THE_ENCODING}"
        ) from error
    except (LookupError, ValueError) as error:
        raise InputError(f"{encoding!r} is not a text encoding; {NAME_THE_ENCODING}") from error
