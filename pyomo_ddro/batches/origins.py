"""Tell libraries from the user's own code, by where their files are."""

from __future__ import annotations

import importlib.util
import os
import sys
import sysconfig
from functools import cache
from itertools import accumulate
from pathlib import Path

_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


def is_library(module: str | None) -> bool:
    """Whether a module is Python's, ours or an installed package's. Editable installs are not."""
    if not module or module == "__main__":
        return False
    if module.partition(".")[0] == "pyomo_ddro" or is_standard(module):
        return True
    places = places_of(module)
    return bool(places) and all(_INSTALL_FOLDERS & set(place.parts) for place in places)


def is_standard(module: str) -> bool:
    """Whether a module is in the standard library.

    The name alone does not say, since a user's statistics.py hides Python's.
    """
    package = module.partition(".")[0]
    return package in sys.stdlib_module_names and all(
        place.parent in _standard_folders() for place in places_of(package)
    )


def places_of(module: str) -> list[Path]:
    """The file or folder of the module's outermost true package, or else those of its namespace."""
    folders: list[Path] = []
    for name in accumulate(module.split("."), "{}.{}".format):
        try:
            spec = importlib.util.find_spec(name)
        except (ImportError, ValueError):
            spec = None
        if spec is None:
            break
        folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
        if spec.origin:
            return (folders or [Path(spec.origin)]) if spec.has_location else []
    return folders


@cache
def _standard_folders() -> set[Path]:
    library = Path(os.__file__).parent
    compiled = library / "lib-dynload", Path(sys.base_exec_prefix, "DLLs")
    return {library, *compiled, Path(sysconfig.get_config_var("DESTSHARED") or library)}
