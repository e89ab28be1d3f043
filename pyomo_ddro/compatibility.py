"""Load what earlier releases pickled.

A pickle names each class and function by the module that held it then. Those modules are stood
in for here, so no other file has to keep an old name. Nothing is imported until a pickle asks.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_HERE = "compatibility"
#: By former module and name, where each thing is now. All are below `pyomo_ddro`.
_MOVED: dict[str, dict[str, str]] = {
    "ipopt": {},
    "ipopt.plugin": {"InProcessIpopt": "solving.plugin.InProcessIpopt"},
    "program.two_stage": {
        "Varying": "program.tree.Varying",
        **dict.fromkeys(("TwoStage", "Stage", "Family"), f"{_HERE}.Discarded"),
    },
    "stochastic.whole": {"_values": "stochastic.result.stored_values"},
    "stochastic.decomposed": {"_values": f"{_HERE}.recourse_values"},
    "stochastic.scenarios": {
        "Shape": "program.tree.ScenarioSet",
        "Scenarios": f"{_HERE}.TreeWithShapes",
    },
    "studies.batch": {"solve_batch": "batches.batch.solve_batch"},
    "studies.row": {"Row": "batches.row.Row"},
    "studies.store": {"read_store": "batches.store.read_store"},
    "studies.table": {"Table": "batches.table.Table"},
}


class Discarded:
    """A second copy of the scenarios, which decomposed results held and no longer need."""


class TreeWithShapes:
    """A ScenarioTree whose scenario sets were stored under the name `shapes`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self)["sets"] = vars(self).pop("shapes")
        self.__class__ = _current("program.tree.ScenarioTree")


def recourse_values(tree: Any, _discarded: Discarded, x: Any, number: int, member: int) -> Any:
    """Solve one scenario of a decomposed result, given the arguments that it was stored with."""
    return _current("stochastic.result.recourse_values")(tree, x, number, member)


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        moved = _MOVED[self.__name__.removeprefix("pyomo_ddro.")]
        if name not in moved:
            raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")
        return _current(moved[name])


def _current(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"pyomo_ddro.{module}"), name)


def register_former_modules() -> None:
    """Make the modules that pickles of earlier releases name importable."""
    for name in _MOVED:
        sys.modules[f"pyomo_ddro.{name}"] = _FormerModule(f"pyomo_ddro.{name}")
