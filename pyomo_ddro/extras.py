"""Optional dependencies."""

import importlib
from types import ModuleType

from pyomo_ddro.errors import DDROError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional module, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise DDROError(
            f"This needs {package}, from pyomo-ddro's '{extra}' extra. Run: pip install {package}"
        ) from error
