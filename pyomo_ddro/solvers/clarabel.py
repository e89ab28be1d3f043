"""Clarabel, for a Program that is linear but for second-order cones."""

from __future__ import annotations

import sys
import threading
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Sparse, unit_vector
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.program import Program, constants, first_row, scale, selector, stack
from pyomo_ddro.program.templates import Template
from pyomo_ddro.runtime.stopping import interruptibly
from pyomo_ddro.solvers.base import Request, Solver
from pyomo_ddro.tolerances import SOLVER_TOLERANCE

_SQUARE = Template((("square", (((0, None),),)),), (True,))
_STATUSES = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.OPTIMAL,  # the verifier decides
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.TIME_LIMIT,
    "MaxIterations": Status.ITERATION_LIMIT,
}
# Its residuals are relative to the largest number, and the verifier adds them up over all rows.
_TOLERANCE = SOLVER_TOLERANCE / 10


@dataclass(frozen=True)
class _Cone:
    """A row Σ cᵢ uᵢ² ≤ c t² with t ≥ 0, as `members[0] ≥ |members[1:]|`."""

    row: int
    members: Sparse


class Clarabel(Solver):
    """The interior-point solver Clarabel, for linear and second-order cone programs."""

    name = "Clarabel"
    forms = ("linear", "conic")

    def accepts(self, program: Program) -> bool:
        return not program.columns.integer[program.variables].any() and _cones(program) is not None

    def run(self, program: Program, request: Request) -> Candidate:
        import clarabel

        cones, columns, variables = _cones(program) or [], program.columns, program.variables
        rows = np.setdiff1d(program.constraints, [cone.row for cone in cones])
        width = len(columns)
        linear = stack([program.rows[rows], selector(variables, width)], width)
        lower = np.concatenate([program.lower[rows], columns.lower[variables]])
        upper = np.concatenate([program.upper[rows], columns.upper[variables]])
        equal = np.flatnonzero(lower == upper)
        below, above = (np.flatnonzero(np.isfinite(b) & (lower != upper)) for b in (upper, lower))

        # It wants b − A x in a product of cones.
        sides = [linear[equal], linear[below], -linear[above], *(-c.members for c in cones)]
        matrix = stack(sides, width)
        limits = np.concatenate([upper[equal], upper[below], -lower[above]])
        b = np.pad(limits, (0, matrix.shape[0] - len(limits))) - constants(matrix)
        kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
        kinds += [clarabel.SecondOrderConeT(cone.members.shape[0]) for cone in cones]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = request.tee, 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        settings.time_limit = request.seconds_left() or np.inf
        solver = clarabel.DefaultSolver(
            sparse.csc_matrix((len(variables),) * 2),
            first_row(program.rows)[variables],
            sparse.csc_matrix(matrix[:, variables]),
            b,
            kinds,
            settings,
        )
        solver.print_to_buffer()
        stop = threading.Event()
        solver.set_termination_callback(lambda _: stop.is_set())
        solution = interruptibly(solver.solve, stop)
        if request.tee:
            sys.stdout.write(solver.get_print_buffer())

        status = _STATUSES.get(str(solution.status), Status.FAILED)
        message = f"Clarabel: {solution.status}"
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Candidate(status, message)
        ends = np.cumsum([side.shape[0] for side in sides])
        on_equal, on_below, on_above, *_ = np.split(np.array(solution.z), ends[:-1])
        duals = np.zeros(len(lower))
        duals[equal], duals[below] = on_equal, on_below
        duals[above] -= on_above
        multipliers = unit_vector(len(program.lower))
        multipliers[rows] = duals[: len(rows)]
        point = columns.start.copy()
        point[variables] = solution.x
        return Candidate(status, message, point=point, multipliers=multipliers)


def _cones(program: Program) -> list[_Cone] | None:
    """The program's cones, or None if it is nonlinear in any other way."""
    families, width = program.used_families, len(program.columns)
    if not families:
        return []
    if any(getattr(family.kernel, "template", None) != _SQUARE for family in families):
        return None
    squares = program.rows[:, np.concatenate([family.columns for family in families])]
    bases = stack([family.inputs for family in families], width)
    counts, cones = np.diff(squares.indptr), []
    for row in np.flatnonzero(counts).tolist():
        terms = squares[[row]]
        order = np.argsort(terms.data)
        weights, members = terms.data[order], bases[terms.indices[order]]
        is_cone = (
            (program.lower[row], program.upper[row]) == (-np.inf, 0)
            and program.rows[[row]].nnz == counts[row]
            and np.count_nonzero(weights < 0) == 1
            and members.indptr[1] == 1
            and members.data[0] > 0 <= program.columns.lower[members.indices[0]]
        )
        if not is_cone:
            return None
        cones.append(_Cone(row, scale(members, np.sqrt(abs(weights)), None)))
    return cones
