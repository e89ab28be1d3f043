"""What it takes to walk a Pyomo model and its expressions."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_ddro.errors import InputError


def require_model(model: Any) -> None:
    if not (hasattr(model, "component_data_objects") and model.parent_component().is_constructed()):
        raise InputError(
            f"Expected a constructed Pyomo model, not this {type(model).__name__}. Pass a "
            "ConcreteModel, or the result of create_instance()."
        )


@contextmanager
def walking() -> Iterator[None]:
    """Room for deep expressions, and no garbage collection over their many small objects."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 100_000))
    try:
        with PauseGC():
            yield
    finally:
        sys.setrecursionlimit(limit)
