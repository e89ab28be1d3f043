"""Solve a well-scaled Program to high precision."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pyomo_ddro.program.candidate import Candidate
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program
from pyomo_ddro.solvers.base import Request
from pyomo_ddro.solvers.highs import FINEST, PRECISE, Highs
from pyomo_ddro.solvers.ipopt.options import in_ipopts_words
from pyomo_ddro.solvers.ipopt.redundancy import run
from pyomo_ddro.tolerances import SOLVER_TOLERANCE

# The first choice skips work that a well-scaled program seldom needs: a refinement of steps that
# already pass IPOPT's residual test, and the matching by which MUMPS looks for large pivots.
ADAPTIVE = {"mu_strategy": "adaptive", "min_refinement_steps": 0, "mumps_permuting_scaling": 0}
MONOTONE = {"mu_strategy": "monotone"}

_BARRIER_GAP = 1e-8  # what the barrier may add to the objective: well below OPTIMALITY
_LEEWAY = 10  # a run that stalls within this factor of its tolerances still passes the verifier
_STALLED_ITERATIONS = 5  # Newton's method gains that factor in fewer, if it can at all
_ENDLESS = 1e300  # a limit that means none is infinite by now, so any other holds in earnest
_ITERATIONS = 500  # past this, another method is a better use of the time


def barrier_target(program: Program) -> float:
    """The barrier parameter μ at which the objective's error is negligible.

    An interior-point method stops about (number of inequalities) × μ above the optimum.
    """
    return _BARRIER_GAP / (len(program.variables) + len(program.constraints))


def run_precisely(
    program: Program, derivatives: Derivatives, options: Mapping[str, Any], tee: bool = False
) -> Candidate:
    """Run IPOPT with tight tolerances, and `options` on top."""
    complementarity = barrier_target(program)
    precise = {
        "tol": SOLVER_TOLERANCE,
        "compl_inf_tol": complementarity,
        "mu_min": complementarity / _LEEWAY,
        "acceptable_tol": _LEEWAY * SOLVER_TOLERANCE,
        "acceptable_compl_inf_tol": _LEEWAY * complementarity,
        "acceptable_iter": _STALLED_ITERATIONS,
        "bound_relax_factor": 0,
        "max_iter": _ITERATIONS,
        "nlp_lower_bound_inf": -_ENDLESS,
        "nlp_upper_bound_inf": _ENDLESS,
    }
    return run(program, derivatives, precise | in_ipopts_words(options), tee)


def solve_by_each_method(program: Program) -> Iterator[Candidate]:
    """Solve by the likeliest method, and then by others, for a caller that checks each."""
    program.columns.start[:] = np.nan_to_num(program.columns.start)
    if not program.used_families:
        yield Highs(PRECISE | {"dual_feasibility_tolerance": FINEST}).run(program, Request())
    derivatives = Derivatives(program)
    for options in (ADAPTIVE, MONOTONE):
        yield run_precisely(program, derivatives, options)
