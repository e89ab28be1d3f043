"""Distributionally robust optimization over scenarios, for Pyomo."""

from pyomo_ddro.errors import DDROError, InputError

__all__ = ["DDROError", "InputError"]
