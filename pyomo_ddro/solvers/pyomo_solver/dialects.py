"""What we know of the solvers that Pyomo can call, by a word in their name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_ddro.tolerances import SOLVER_TOLERANCE as FINE


@dataclass(frozen=True)
class Dialect:
    """The options and abilities of the solvers that have `word` in their name."""

    word: str = ""
    #: Tolerances that reach 1e-6. The caller's options come on top.
    precise: Mapping[str, Any] = field(default_factory=dict)
    #: The names of the option for the relative gap. We set the first; a user may have set any.
    gap_options: tuple[str, ...] = ()
    prefers_cones: bool = False
    gives_duals: bool = True
    is_global: bool = False
    #: Whether it runs in this process, and works in a fork of it.
    can_fork: bool = False


_DIALECTS = (
    Dialect(
        "ipopt",
        {
            "tol": FINE,
            "compl_inf_tol": FINE / 100,
            "mu_strategy": "adaptive",
            "mu_min": FINE / 1000,
            "bound_relax_factor": 0,
        },
    ),
    Dialect(
        "highs",
        dict.fromkeys(
            ("mip_abs_gap", "mip_feasibility_tolerance", "dual_feasibility_tolerance"), FINE
        ),
        ("mip_rel_gap",),
        is_global=True,
        can_fork=True,
    ),
    Dialect(
        "scip",
        {"numerics/feastol": FINE},
        ("limits/gap",),
        prefers_cones=True,
        gives_duals=False,
        is_global=True,
        can_fork=True,
    ),
    Dialect("gurobi", {"BarQCPConvTol": FINE}, ("MIPGap", "mipgap"), True, is_global=True),
    Dialect("cplex", {}, ("mip_tolerances_mipgap", "mipgap"), True, is_global=True),
    Dialect("mosek", {}, ("dparam.mio_tol_rel_gap",), True, is_global=True),
    Dialect("xpress", {}, ("miprelstop",), is_global=True),
    Dialect("cbc", {}, ("ratioGap", "ratio"), is_global=True),
    Dialect("glpk", {}, ("mipgap",), is_global=True),
    Dialect("baron", {}, ("EpsR",), is_global=True),
)


def name_of(solver: Any) -> str:
    """The solver's name. An appsi solver has none, so it is named after its base class's module."""
    modules = (kind.__module__ for kind in type(solver).__mro__)
    appsi = (f"appsi_{m.rpartition('.')[2]}" for m in modules if ".appsi.solvers." in m)
    return str(getattr(solver, "name", None) or next(appsi, type(solver).__name__))


def dialect_of(solver: Any) -> Dialect:
    name = name_of(solver).lower()
    return next((dialect for dialect in _DIALECTS if dialect.word in name), Dialect())


def own_options(solver: Any) -> dict[str, Any]:
    """The options that are set on the solver object itself."""
    return dict((getattr(solver, "options", None) or {}).items())


def gap_asked_of(solver: Any, options: Mapping[str, Any]) -> Any:
    """The relative gap that the user set in the solver's own terms, or None."""
    config = getattr(solver, "config", None)
    given = [
        *(
            source.get(name)
            for source in (options, own_options(solver))
            for name in dialect_of(solver).gap_options
        ),
        *(getattr(config, name, None) for name in ("rel_gap", "mip_gap")),
    ]
    return next((gap for gap in given if gap is not None), None)
