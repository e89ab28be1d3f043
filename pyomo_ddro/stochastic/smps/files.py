"""Find the three files of a problem."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from pyomo_ddro.errors import InputError
from pyomo_ddro.stochastic.smps.records import read_lines

_SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".sce"),
}
_LIST = ".smps"


def find_files(given: Any) -> list[Path]:
    """The core, time and stoch files."""
    paths = list(given) if isinstance(given, tuple | list) else [given]
    if len(paths) not in (1, 3) or not all(isinstance(p, str | os.PathLike) for p in paths):
        raise InputError(f"path is {given!r:.80}. Give a path, or those of the three files.")
    if len(paths) == 3:
        return _ordered([Path(path).expanduser() for path in paths])
    path = Path(paths[0]).expanduser()
    stem, suffix = _split(path)
    if suffix == _LIST:
        return _listed(path)
    if _kind(path) is None:
        stem = path.name
    elif not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    folder = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    siblings = [other for other in folder if _split(other)[0] == stem]
    if _kind(path) is None and (lists := [s for s in siblings if _split(s)[1] == _LIST]):
        return _listed(lists[0])
    return [_sibling(kind, path, stem, siblings) for kind in _SUFFIXES]


def _sibling(kind: str, path: Path, stem: str, siblings: list[Path]) -> Path:
    if _kind(path) == kind:
        return path
    for suffix in _SUFFIXES[kind]:
        for sibling in siblings:
            if _split(sibling)[1] == suffix:
                return sibling
    raise InputError(
        f"There is no {kind} file {path.parent / stem}{' or '.join(_SUFFIXES[kind])}. Check the "
        "path. If the files have different stems, give all three: read_smps([core, time, stoch])."
    )


def _listed(path: Path) -> list[Path]:
    lines = [line.strip() for line in read_lines(path)]
    names = [line for line in lines if line and line[0] not in "*#"]
    if len(names) == 1:
        names = names[0].split()
    if len(names) != 3:
        raise InputError(
            f"{path} lists {len(names)} files. List the core, time and stoch files, one a line."
        )
    return _ordered([path.parent / name for name in names])


def _ordered(paths: list[Path]) -> list[Path]:
    """The paths as core, time and stoch: by their suffixes if those tell, or else as given."""
    by_kind = {_kind(path): path for path in paths}
    return [by_kind[kind] for kind in _SUFFIXES] if set(by_kind) == set(_SUFFIXES) else paths


def _split(path: Path) -> tuple[str, str]:
    name = path.name[:-3] if path.suffix.lower() == ".gz" else path.name
    stem, suffix = os.path.splitext(name)
    return stem, suffix.lower()


def _kind(path: Path) -> str | None:
    return next((kind for kind, known in _SUFFIXES.items() if _split(path)[1] in known), None)
