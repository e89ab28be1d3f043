"""Which release of a library is installed now, and whether a module's file has been edited."""

from __future__ import annotations

import hashlib
import re
import struct
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.machinery import all_suffixes
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from pyomo_ddro.batches.origins import is_standard, places_of

# A cached bytecode file starts with a magic number, flags, and its source's time and size.
_BYTECODE_HEADER = struct.Struct("<4sIII")


class Releases:
    """A cache of the installed libraries' fingerprints.

    It serves one batch only: packages may be upgraded between two, and workers import afresh.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[Path, ...], str] = {}

    def of(self, module: str) -> str:
        """A text that changes with the library that holds `module`, or with one that it needs."""
        if is_standard(module):
            return "Python {}.{}".format(*sys.version_info)
        places, package = tuple(places_of(module)), module.partition(".")[0]
        if places not in self._known:
            self._known[places] = _digest(
                part.encode() for place in places for part in _release_at(place, package)
            )
        return self._known[places]


def _release_at(place: Path, package: str) -> Iterator[str]:
    site = next(
        (p.parent for p in (place, *place.parents) if _import_name(p.name) == package), None
    )
    owners = _owners(site, site.stat().st_mtime_ns).get(package, []) if site else []
    yield from sorted(_versions(owners))
    # An install from git may keep its version, so the installer's checksums count too.
    checksums = [
        line
        for owner in owners
        for line in _installed_files(owner)
        if _import_name(line) == package and ",sha" in line and ".pyc," not in line
    ]
    yield from sorted(checksums) or [_code_digest(place)]


@cache
def _owners(site: Path, _changed_at: int) -> dict[str, list[metadata.Distribution]]:
    """The distributions in a folder, by the names that they are imported under."""
    owners = defaultdict(list)
    for found in metadata.distributions(path=[str(site)]):
        declared = (found.read_text("top_level.txt") or "").split()
        for name in {*map(_import_name, _installed_files(found)), *declared}:
            owners[name].append(found)
    return owners


def _installed_files(distribution: metadata.Distribution) -> list[str]:
    return (distribution.read_text("RECORD") or "").splitlines()


def _import_name(path: str) -> str:
    return path.partition("/")[0].partition(".")[0]


def _versions(distributions: Iterable[metadata.Distribution]) -> set[str]:
    """The names and versions of these distributions, and of all that they require."""
    versions, asked, waiting = set(), set(), list(distributions)
    while waiting:
        fields: Any = waiting.pop().metadata
        versions.add(f"{fields.get('Name')} {fields.get('Version')}")
        for requirement in fields.get_all("Requires-Dist", ()):
            name = re.split(r"[^\w.-]", requirement)[0]
            if name not in asked and not re.search(r"\bextra\s*==", requirement):
                asked.add(name)
                with suppress(metadata.PackageNotFoundError):
                    waiting.append(metadata.distribution(name))
    return versions


def _code_digest(place: Path) -> str:
    files = sorted(place.rglob("*")) if place.is_dir() else [place]
    code = (file for file in files if file.name.endswith(tuple(all_suffixes())))
    return _digest(file.read_bytes() for file in code if file.parent.name != "__pycache__")


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def file_digest(module: ModuleType | None) -> str:
    """The digest of the module's file as it is now; empty if it has none."""
    try:
        return _digest([Path(getattr(module, "__file__", None) or "").read_bytes()])
    except OSError:
        return ""


_first_seen: WeakKeyDictionary[ModuleType, tuple[Any, str]] = WeakKeyDictionary()


def edit_since_import(module: ModuleType | None) -> str:
    """The file's digest, if this process holds an older version than a worker would import."""
    if module is None or module.__name__ == "__main__":  # which is sent to workers as it is
        return ""
    spec, now = getattr(module, "__spec__", None), file_digest(module)
    if module not in _first_seen or _first_seen[module][0] is not spec:  # a reload makes a new one
        _first_seen[module] = spec, "" if _has_outdated_bytecode(spec) else now
    return "" if _first_seen[module][1] == now else now


def _has_outdated_bytecode(spec: Any) -> bool:
    try:
        source = Path(spec.origin).stat()
        _, flags, time, size = _BYTECODE_HEADER.unpack_from(Path(spec.cached).read_bytes())
    except (AttributeError, TypeError, OSError, struct.error):
        return False
    return not flags and (time, size) != (int(source.st_mtime) % 2**32, source.st_size)
