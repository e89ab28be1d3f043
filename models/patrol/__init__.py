"""A robot patrols a graph, and nobody knows where the next event will be."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddro_models.patrol.model import build_model
    from ddro_models.patrol.policy import Policy, read_policy, solve

__all__ = ["Policy", "build_model", "read_policy", "solve"]


def __getattr__(name: str) -> Any:
    """Load Pyomo on first use, so that the command starts at once and can catch Ctrl-C."""
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(
        import_module(f"{__name__}.{'model' if name == 'build_model' else 'policy'}"), name
    )


def __dir__() -> list[str]:
    return __all__
