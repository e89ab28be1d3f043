"""The explicit dual, solved by each built-in solver or by the one that the user named."""

from __future__ import annotations

import numpy as np

from pyomo_ddro.algorithms.explicit import cutting_planes, explicit_dual
from pyomo_ddro.algorithms.search import Candidates
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solvers.base import Solver
from pyomo_ddro.solvers.clarabel import Clarabel
from pyomo_ddro.solvers.ipopt.precise import ADAPTIVE, MONOTONE
from pyomo_ddro.solvers.ipopt.solver import Ipopt

_BRIEF = 2  # runs, where what one rescaling does not mend is better left to another algorithm
_FEW_VARIABLES = 20  # with so few, cutting planes end sooner than a dual that has failed once
_CUTS = 150  # several for each of those variables


def conic_dual(problem: Problem, start: State, context: Context) -> Candidates:
    """Solve a continuous linear problem with conic balls by Clarabel."""
    return explicit_dual(problem, start, context, Clarabel(), rescalings=_BRIEF)


def smooth_dual(problem: Problem, start: State, context: Context) -> Candidates:
    """Solve any continuous problem by IPOPT."""
    solver = Ipopt.tuned(ADAPTIVE, context)
    if _breaks_nonlinear_equations(problem, start):
        # Such a start's costs say nothing of those at a solution, so the user's units serve better.
        yield from explicit_dual(problem, start, context, solver, False, _BRIEF)
    yield from explicit_dual(problem, start, context, solver)


def named_dual(problem: Problem, start: State, context: Context, solver: Solver) -> Candidates:
    """Solve a continuous problem by the user's solver, under either kind of scaling."""
    yield from explicit_dual(problem, start, context, solver, rescalings=_BRIEF)
    yield from explicit_dual(problem, start, context, solver, False, _BRIEF)


def last_resorts(problem: Problem, start: State, context: Context) -> Candidates:
    """Try IPOPT with other scalings, with a slower barrier, and on cutting planes."""
    rounds = _CUTS if problem.risks else 0
    cuts = cutting_planes(problem, start, context, Ipopt.tuned(ADAPTIVE, context), rounds)
    if len(problem.everything.variables) <= _FEW_VARIABLES:
        yield from cuts
    plain = Ipopt.tuned(MONOTONE | {"nlp_scaling_method": "gradient-based"}, context)
    yield from explicit_dual(problem, start, context, plain, follow_sensitivity=False)
    yield from explicit_dual(problem, start, context, Ipopt.tuned(MONOTONE, context))
    yield from cuts  # unless they have been tried


def _breaks_nonlinear_equations(problem: Problem, start: State) -> bool:
    """Whether the start violates a nonlinear equality constraint."""
    program = problem.program
    if not program.used_families:
        return False
    curved = np.concatenate([family.columns for family in program.used_families])
    broken = np.flatnonzero(program.lower == program.upper)
    broken = broken[~np.isclose(start.rows[broken], program.lower[broken])]
    return bool(program.rows[broken][:, curved].nnz)
