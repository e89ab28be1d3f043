"""IPOPT's options for a model in the user's own units.

An interior-point method stops about (number of inequalities) × μ above the optimum, and IPOPT
scales a large objective down but never a small one up. So with its own defaults it reports
"optimal" well short of the optimum of a large model, or of a small objective.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program, first_row
from pyomo_ddro.solvers.ipopt.precise import barrier_target

_SCALING = {"obj_scaling_factor", "nlp_scaling_method", "nlp_scaling_obj_target_gradient"}
_NEGLIGIBLE = 1e-12  # an objective and gradient this small at the start say nothing of its scale
_LEAST_BARRIER = 1e-12  # of the objective's size; IPOPT's steps stall below it
_IPOPTS_BARRIER = 1e-4  # its own compl_inf_tol, which ours should never exceed
# IPOPT's default of 1e-8 lets the objective pass its optimum by 1e-4 at the tip of a cone. 0 would
# leave no interior where constraints pin a variable to its bound.
_BOUND_RELAXATION = 1e-10


def with_defaults(
    program: Program, derivatives: Derivatives, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The user's options, on top of defaults that suit the size of the objective."""
    # Leave mumps_pivtol alone: below its default, one bad step can lose the patrol model's optimum.
    size = 1.0 if _SCALING & options.keys() else _objective_size(program, derivatives)
    return {
        "obj_scaling_factor": max(1 / size, 1),
        "compl_inf_tol": min(max(barrier_target(program), _LEAST_BARRIER) * size, _IPOPTS_BARRIER),
        "bound_relax_factor": _BOUND_RELAXATION,
        "honor_original_bounds": "yes",
        **options,
    }


def _objective_size(program: Program, derivatives: Derivatives) -> float:
    with np.errstate(all="ignore"):
        point = program.point(program.columns.start[program.variables])
        steepest = abs(first_row(derivatives.jacobian_matrix(point))).max()
        value = abs(program.rows[[0]] @ point)[0]
    size = steepest if steepest > 1 else min(max(steepest, value), 1)
    return float(size) if _NEGLIGIBLE < size < np.inf else 1.0
