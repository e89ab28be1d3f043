"""What we know of the solvers that Pyomo can call, by a word in their name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from shutil import which
from typing import Any

from pyomo_ddro.tolerances import OPTIMALITY
from pyomo_ddro.tolerances import SOLVER_TOLERANCE as FINE


@dataclass(frozen=True)
class Dialect:
    """The options and abilities of the solvers that have `word` in their name."""

    word: str = ""
    #: Options, mostly tolerances that reach 1e-6. The caller's options come on top.
    defaults: Mapping[str, Any] = field(default_factory=dict)
    #: The names of the option for the relative gap. We set the first; a user may have set any.
    gap_options: tuple[str, ...] = ()
    #: The option for a time limit, for Pyomo's original interfaces that do not pass theirs on.
    time_option: str | None = None
    #: The forms of a ball's dual that it solves well, in order of preference.
    forms: tuple[str, ...] = ("linear", "smooth")
    #: The highest degree of a polynomial that it takes. It is infinite if it takes any function.
    degree: float = math.inf
    takes_integers: bool = True
    takes_sos: bool = True
    gives_duals: bool = True
    is_global: bool = False
    #: Whether it runs in this process, and works in a fork of it.
    can_fork: bool = False


_MILP = Dialect(forms=("linear",), degree=1, is_global=True)
_CONIC = replace(_MILP, forms=("linear", "conic"), degree=2)
_GUROBI = replace(
    _CONIC,
    word="gurobi",
    defaults=dict.fromkeys(("FeasibilityTol", "IntFeasTol", "MIPGapAbs"), FINE),
    gap_options=("MIPGap", "mipgap"),
    time_option="TimeLimit",
)
_XPRESS = replace(
    _CONIC,
    word="xpress",
    defaults=dict.fromkeys(("feastol", "miptol"), 10 * FINE),
    gap_options=("miprelstop",),
    time_option="timelimit",
    degree=math.inf,  # with some interfaces; the others refuse by themselves
)
# The subsolvers are those that come with the package, as far as the two allow.
_MINDTPY = {
    "mip_solver": "appsi_highs",
    "absolute_bound_tolerance": OPTIMALITY / 10,
    "relative_bound_tolerance": OPTIMALITY / 10,
    "mip_solver_mipgap": FINE,
    "iteration_limit": 1000,
    # A relaxed bound would put the objective below MindtPy's bound, which it takes for a fault.
    "nlp_solver_args": {"options": {"bound_relax_factor": 0}},
    "zero_tolerance": 1e-5,  # or it misses constraints that IPOPT leaves barely slack
}
_GDPOPT = {
    # Pyomo's HiGHS raises an error at an infeasible master problem, so it is the last choice.
    "mip_solver": "cbc" if which("cbc") else "glpk" if which("glpsol") else "highs",
    "nlp_solver": "ddro.ipopt",
    "force_subproblem_nlp": True,
    "max_slack": 0,  # with slack in its cuts, its bound closes only once every choice is tried
    "bound_tolerance": OPTIMALITY,
}
_DIALECTS = (
    Dialect("mindtpy", _MINDTPY, takes_sos=False, gives_duals=False),
    Dialect("gdpopt", _GDPOPT, takes_sos=False, gives_duals=False),
    Dialect(
        "ipopt",
        {
            "tol": FINE,
            "compl_inf_tol": FINE / 100,
            "mu_strategy": "adaptive",
            "mu_min": FINE / 1000,
            "bound_relax_factor": 0,
        },
        time_option="max_cpu_time",  # max_wall_time is unknown to the 3.13 that IDAES installs
        takes_integers=False,
        takes_sos=False,
    ),
    replace(
        _MILP,
        word="highs",
        defaults=dict.fromkeys(
            ("mip_abs_gap", "mip_feasibility_tolerance", "dual_feasibility_tolerance"), FINE
        ),
        gap_options=("mip_rel_gap",),
        degree=2,  # in the objective, with some interfaces; the others refuse by themselves
        takes_sos=False,
        can_fork=True,
    ),
    replace(
        _CONIC,
        word="scip",
        defaults={"numerics/feastol": FINE},
        gap_options=("limits/gap",),
        degree=math.inf,
        gives_duals=False,
        can_fork=True,
    ),
    replace(_GUROBI, word="gurobi_direct_minlp", degree=math.inf),
    _GUROBI,
    replace(
        _CONIC,
        word="cplex",
        # A tighter barrier_qcpconvergetol makes CPLEX 22 cut off the optimum of an MIQCP.
        defaults={
            "simplex_tolerances_feasibility": FINE,
            "mip_tolerances_integrality": FINE,
            "mip_tolerances_absmipgap": FINE,
        },
        gap_options=("mip_tolerances_mipgap", "mipgap"),
        time_option="timelimit",
    ),
    replace(
        _CONIC,
        word="mosek",
        gap_options=("dparam.mio_tol_rel_gap",),
        time_option="dparam.optimizer_max_time",
    ),
    _XPRESS,
    replace(_MILP, word="cbc", gap_options=("ratioGap", "ratio")),
    replace(_MILP, word="glpk", gap_options=("mipgap",), takes_sos=False),
    Dialect("baron", {}, ("EpsR",), "MaxTime", is_global=True),
)


def dialect_of(name: str) -> Dialect:
    """What is known of the solver with this name. An unknown one is taken to solve anything."""
    return next((dialect for dialect in _DIALECTS if dialect.word in name.lower()), Dialect())
