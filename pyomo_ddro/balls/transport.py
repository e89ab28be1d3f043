"""The least cost of moving one distribution onto another."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Mask
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.program import selector
from pyomo_ddro.solvers.highs import FINEST, linear_program
from pyomo_ddro.tolerances import SAME, SOLVER_TOLERANCE

_NEW_MOVES = 8  # added for each source in a round; with fewer, the rounds multiply


def transport_cost(
    distance: Array, source: Array, target: Array, moves: Mask | None = None, enough: float = 0.0
) -> float:
    """Solve the transport problem by column generation, since an optimal plan uses few moves.

    It starts from the likely `moves`, if given, and stops at any plan that costs at most `enough`.
    """
    rows, columns = np.flatnonzero(source > 0), np.flatnonzero(target > 0)
    costs, supply = distance[np.ix_(rows, columns)], source[rows]
    demand = target[columns] / target.sum()
    # The north-west corner rule gives a first plan.
    ends = np.cumsum(supply), np.cumsum(demand)
    steps = np.argsort(np.concatenate([ends[0][:-1], ends[1][:-1]]), kind="stable") < len(rows) - 1
    is_used = np.zeros(costs.shape, dtype=bool)
    is_used[np.cumsum([0, *steps]), np.cumsum([0, *~steps])] = True
    reduced, each = costs - costs.max() - 1, np.arange(len(rows))[:, None]
    if moves is not None:
        reduced = np.where(moves[np.ix_(rows, columns)], reduced, 0)
    limits = np.append(0 * supply, demand), np.append(supply * (1 + SAME), demand)
    while True:
        best = np.argsort(reduced, axis=1)[:, :_NEW_MOVES]
        is_used[each, best] |= reduced[each, best] < 0
        start, end = np.nonzero(is_used)
        status, plan, multipliers = linear_program(
            costs[start, end],
            sparse.hstack([selector(start, len(rows)), selector(end, len(columns))]).T,
            limits,
            (np.zeros(len(start)), np.full(len(start), np.inf)),
            primal_feasibility_tolerance=FINEST,
            presolve=False,
        )
        if status is not Status.OPTIMAL:
            return np.inf
        reduced = costs + multipliers[: len(rows), None] + multipliers[len(rows) :]
        reduced[is_used] = 0
        if (
            total := float(costs[start, end] @ plan)
        ) <= enough or reduced.min() >= -SOLVER_TOLERANCE:
            return total
