"""Find the Pyomo solver that the user names."""

from __future__ import annotations

import logging
import os
import shutil
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from pyomo_ddro.errors import InputError
from pyomo_ddro.solvers.pyomo_solver.interfaces import Interface, interface_of


def find_solver(solver: Any) -> Interface | None:
    """A Pyomo solver from a solver or its name; None for the in-process IPOPT."""
    if solver is None or solver in ("ddro.ipopt", "IPOPT"):
        return None
    if not isinstance(solver, str):
        if not hasattr(solver, "solve"):
            raise InputError(f"solver is {solver!r}. Give a Pyomo solver or its name.")
        return interface_of(solver)
    return find_named("highs" if solver == "HiGHS" else solver)  # as `Result.solver` spells them


def find_named(solver: str) -> Interface:
    """The Pyomo solver of this name, which must be installed."""
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        path = _ipopt_executable() if solver == "ipopt" else None
        found = pyo.SolverFactory(solver, **({"executable": path} if path else {}))
        if found.available(exception_flag=False):
            return interface_of(found)
    raise InputError(
        f"Solver '{solver}' is not available. Install it, or leave out solver= to use the IPOPT "
        "and HiGHS that come with this package."
    )


def _ipopt_executable() -> str | None:
    """On PATH, or where `idaes get-extensions` puts it."""
    local = os.environ.get("LOCALAPPDATA")
    homes = [os.environ.get("IDAES_DATA"), local and Path(local, "idaes"), Path.home() / ".idaes"]
    folders = os.pathsep.join(str(Path(home, "bin")) for home in homes if home)
    return shutil.which("ipopt") or shutil.which("ipopt", path=folders)
