"""Keep costs tied to pyomo.dae Integrals that have yet to be discretized.

Discretizing replaces the members of an indexed Integral, and an expression that holds an old
member goes on using the coarse two-point rule without complaint.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr import replace_expressions


class _CurrentMember(ExpressionData):
    """An expression that looks up `integral[key]` anew each time that it is used."""

    __slots__ = ("_integral", "_key")

    def __init__(self, integral: Any, key: Any) -> None:
        super().__init__()
        self._integral, self._key = integral, key

    @property
    def args(self) -> tuple[Any]:
        return (self._integral[self._key],)

    def __call__(self, *args: Any, **kwds: Any) -> Any:
        return self.args[0](*args, **kwds)

    def create_node_with_local_data(self, values: Sequence[Any], classtype: Any = None) -> Any:
        return values[0]

    def getname(self, *args: Any, **kwds: Any) -> str:
        return str(self.args[0].getname(*args, **kwds))


def following_integrals(costs: list[Any], model: Any) -> list[Any]:
    """The costs, with members of indexed Integrals replaced by links that survive discretizing."""
    dae = sys.modules.get("pyomo.dae")
    members = {
        id(member): _CurrentMember(integral, key)
        for integral in (model.component_objects(dae.Integral) if dae else ())
        if integral.is_indexed()
        for key, member in integral.items()
    }
    if not members:
        return costs
    return [replace_expressions(cost, members, remove_named_expressions=False) for cost in costs]
