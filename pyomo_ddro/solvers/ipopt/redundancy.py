"""Run IPOPT without the equations that follow from the others.

With them its linear systems are singular. It then fails, or reports as optimal a point that is not,
with multipliers so large that they cancel the objective. An optimum without some equations that
meets them all the same is an optimum with them, and 0 is a valid multiplier for each.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program, first_row, scale
from pyomo_ddro.solvers.ipopt import library
from pyomo_ddro.solvers.ipopt.options import in_ipopts_words, number, with_time_spent
from pyomo_ddro.solvers.ipopt.rank import dependent_rows
from pyomo_ddro.tolerances import FEASIBILITY

# Multipliers this much larger than the objective's gradient cancel each other, at a cost in digits.
_SUSPECT_MULTIPLIER = 1e5
# A redundant equation adds up the errors of those that it follows from; allow for this many.
_ERROR_GROWTH = 100
_FAILURES = (Status.FAILED, Status.STALLED, Status.LOCALLY_INFEASIBLE, Status.ITERATION_LIMIT)


def run(
    program: Program,
    derivatives: Derivatives,
    options: Mapping[str, Any],
    tee: bool = False,
    hints: library.Hints | None = None,
) -> Candidate:
    """Solve as `library.run` does, but without redundant equations.

    Redundant linear equations are dropped first, and nonlinear ones if IPOPT fails or its
    multipliers are suspiciously large.
    """
    options, started, iterations = in_ipopts_words(options), time.monotonic(), 0
    equations = program.constraints[(program.lower == program.upper)[program.constraints]]
    if len(equations) < 2:
        return library.run(program, derivatives, options, tee, hints)
    is_free = (program.columns.lower < program.columns.upper)[program.variables]

    def seconds_left() -> float:
        return float(with_time_spent(options, started).get("max_wall_time", math.inf))

    def without(rows: Indices) -> Candidate | None:
        """Solve without these rows. Returns None if the solution violates them."""
        nonlocal iterations
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[rows], upper[rows] = -np.inf, np.inf
        relaxed = replace(program, lower=lower, upper=upper) if len(rows) else program
        candidate = library.run(relaxed, derivatives, with_time_spent(options, started), tee, hints)
        options["file_append"] = "yes"
        iterations += candidate.iterations
        if candidate.point is not None and candidate.multipliers is not None and len(rows):
            candidate.multipliers[rows] = 0
            claims = candidate.status in (Status.OPTIMAL, Status.UNBOUNDED)
            if claims and not _hold(program, candidate.point[program.variables], equations, rows):
                return None
        return candidate

    has_surplus = len(equations) >= is_free.sum()
    varies = program.columns.lower < program.columns.upper
    varies[0] = False
    # Each nonlinear term has a column of its own, so every equation is linear in the columns.
    linear = scale(program.rows[equations], None, varies.astype(float))
    dropped = equations[dependent_rows(linear, seconds_left() if has_surplus else None)]
    candidate = without(dropped) or without(dropped := dropped[:0])
    assert candidate is not None

    if candidate.point is not None and candidate.status in (Status.OPTIMAL, *_FAILURES):
        with np.errstate(all="ignore"):
            jacobian = derivatives.jacobian_matrix(
                program.point(candidate.point[program.variables])
            )
        forces = abs(jacobian[equations]).T @ abs(np.asarray(candidate.multipliers)[equations])
        is_suspect = forces.max() > _SUSPECT_MULTIPLIER * max(abs(first_row(jacobian)).max(), 1)
        is_spent = candidate.iterations >= number(options, "max_iter", math.inf)
        has_failed = candidate.status is not Status.OPTIMAL
        if (is_suspect or (has_failed and not is_spent)) and np.isfinite(jacobian.data).all():
            kept = np.setdiff1d(equations, dropped)
            more = kept[dependent_rows(jacobian[kept][:, is_free], seconds_left())]
            second = without(np.union1d(dropped, more)) if len(more) else None
            if second is not None and second.status is Status.OPTIMAL:
                candidate = second
    return replace(candidate, iterations=iterations)


def _hold(program: Program, x: Array, equations: Indices, dropped: Indices) -> bool:
    """Whether the dropped equations hold at x, as accurately as the others imply."""
    with np.errstate(all="ignore"):
        point = program.point(x)
        errors = abs(program.rows @ point - program.lower)
        terms = abs(program.rows) @ abs(point)
    of_the_rest = errors[np.setdiff1d(equations, dropped)].max(initial=0)
    allowed = FEASIBILITY * terms[dropped] + _ERROR_GROWTH * max(of_the_rest, np.finfo(float).eps)
    return bool((errors[dropped] <= allowed).all())
