"""IPOPT's options, as its executable and Pyomo's interface to that take them."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo_ddro.errors import InputError

logger = logging.getLogger("pyomo.ddro")

_NO_TIME = 1e-9  # seconds; IPOPT takes no limit of 0
_DEFAULT_FILE = "ipopt.opt"
_ALIASES = {"maxit": "max_iter", "outlev": "print_level"}
_FOR_THE_EXECUTABLE = {"solver", "wantsol"}  # which mean nothing in process
# A comment, a word in quotes, or a plain word.
_TOKEN = re.compile(r'#[^\n]*|"([^"]*)"|(\S+)')


def as_text(value: Any) -> str:
    """An option's value as IPOPT spells it, with "yes" and "no" for booleans."""
    return ("no", "yes")[value] if isinstance(value, bool) else f"{value}"


def as_number(value: Any) -> float:
    """An option's value as a float. Like IPOPT, it takes Fortran's 1d-8."""
    return float(re.sub("[dD]", "e", f"{value}"))


def in_ipopts_words(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options by the library's names: without Pyomo's prefix OF_, and with no aliases."""
    words = {}
    for given, value in options.items():
        name = f"{given}".removeprefix("OF_").lower()
        if value is not None and name not in _FOR_THE_EXECUTABLE:
            words[_ALIASES.get(name, name)] = as_text(value) if isinstance(value, bool) else value
    return words


def with_time_spent(options: Mapping[str, Any], started: float) -> dict[str, Any]:
    """The time limits, less the time since `started`, for a further run of the same solve."""
    left = dict(options)
    for name in ("max_wall_time", "max_cpu_time"):
        if name in left:
            left[name] = max(positive_number(left, name) - (time.monotonic() - started), _NO_TIME)
    return left


def number(options: Mapping[str, Any], name: str, default: float) -> float:
    """The option `name` as a float, or `default` if it is not given."""
    try:
        return as_number(options.get(name, default))
    except ValueError:
        raise _rejection(options, name, "a number") from None


def positive_number(options: Mapping[str, Any], name: str) -> float:
    """The option `name` as a float, which must be given and above 0."""
    if not (value := number(options, name, 0)) > 0:
        raise _rejection(options, name, "a positive number")
    return value


def _rejection(options: Mapping[str, Any], name: str, wanted: str) -> InputError:
    return InputError(f"IPOPT rejected the option {name}={options[name]!r}. Give {wanted}.")


def with_option_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options merged with those of the option file, which take precedence as in IPOPT.

    As in Pyomo, ipopt.opt is ignored if there are options with the prefix OF_.
    """
    words = in_ipopts_words(options)
    name = words.pop("option_file_name", None)
    if name is None and Path(_DEFAULT_FILE).is_file():
        if any(f"{given}".startswith("OF_") for given in options):
            logger.warning("%s is ignored, since there are options with OF_.", _DEFAULT_FILE)
        else:
            name = _DEFAULT_FILE
    from_file = in_ipopts_words(read_option_file(name)) if name else {}
    from_file.pop("option_file_name", None)
    for option in sorted(from_file.keys() & words.keys()):
        if as_text(words[option]) != from_file[option]:
            logger.warning("%s overrides the option %s with %s.", name, option, from_file[option])
    return words | from_file


def read_option_file(name: Any) -> dict[str, str]:
    """Read names and values separated by white space. A repeated name keeps its first value."""
    try:
        data = Path(name).read_bytes()
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read IPOPT's option file: {error}") from error
    has_wide_letters = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16" if has_wide_letters else "utf-8-sig", errors="replace")
    text = "\n".join(text.splitlines())
    tokens = [token for token in _TOKEN.finditer(text) if token.lastindex]
    words = [token[token.lastindex or 0] for token in tokens]
    if len(words) % 2:
        lines = [text.count("\n", 0, token.start()) + 1 for token in tokens]
        line = next(line for line in lines if lines.count(line) % 2)
        raise InputError(
            f"{name}, line {line}: an option has no value. Write a name, a space and a value."
        )
    options: dict[str, str] = {}
    for option, value in zip(words[::2], words[1::2], strict=True):
        options.setdefault(option, value)
    return options
