"""The point from which a solve starts."""

from __future__ import annotations

import numpy as np

from pyomo_ddro.errors import InfeasibleError, InputError
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.reader import interior

# Values to try for a variable that has none. Logarithms fail at 0, and log(1 - x) at 1.
_GUESSES = (0, 1, 0.1)


def starting_state(problem: Problem) -> State:
    """The variables' own values if everything is defined there, and otherwise a point inside."""
    columns, names = problem.program.columns, problem.names
    for column in np.flatnonzero(columns.lower > columns.upper).tolist():
        name = names.column_name(column)
        raise InfeasibleError(f"The model is infeasible: the bounds of '{name}' cross.")
    if (row := problem.program.broken_constant_row()) is not None:
        raise InfeasibleError(f"The model is infeasible: {names.row_name(row)} is always false.")
    given = np.clip(columns.start, columns.lower, columns.upper)
    inside = [interior(columns.lower, columns.upper, near) for near in _GUESSES]
    # A hull reformulation divides by a small number, and overflows unless its variables are 0.
    nearest = np.clip(0, columns.lower, columns.upper)
    for point in [*(np.where(np.isnan(given), point, given) for point in inside), *inside, nearest]:
        point[0] = 1
        if state := problem.at(np.where(columns.integer, np.round(point), point)):
            return _with_caps_met(problem, state)
    raise InputError(
        "A cost, a constraint or the objective is undefined at the start. Give the variables "
        "initial values, or bounds, at which every logarithm, root and division is defined."
    )


def _with_caps_met(problem: Problem, state: State) -> State:
    """Move each variable that only caps a risk, as t does in "risk ≤ t", to where it holds.

    A solver's steps are about as long as the costs' spread, and their mean can be far larger.
    """
    program, point = problem.program, state.point.copy()
    rows, columns = program.rows, program.columns
    if not np.isin(rows.indices[rows.indptr[1] :], problem.risk_columns).any():
        return state
    uses = np.bincount(problem.everything.rows.indices[rows.indptr[1] :], minlength=len(point))
    is_cap = (uses == 1) & ~program.is_folded & np.isin(np.arange(len(point)), program.variables)
    is_cap[problem.risk_columns] = False
    misses = np.clip(state.rows, program.lower, program.upper) - state.rows
    for row in np.unique(rows[:, problem.risk_columns].nonzero()[0]):
        entries = np.arange(*rows.indptr[row : row + 2])
        for entry in entries[is_cap[rows.indices[entries]] & (rows.data[entries] != 0)][:1]:
            point[rows.indices[entry]] += misses[row] / rows.data[entry]
    return problem.at(np.clip(point, columns.lower, columns.upper)) or state
