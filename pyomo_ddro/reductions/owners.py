"""Find which variables belong to one scenario, and which are shared.

A variable in one scenario's cost alone belongs to that scenario. From there each scenario spreads
along the constraints, all at the same pace, and a variable that two reach at once is shared.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ddro.arrays import Indices, Sparse
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.program.program import stack, used_columns, widen
from pyomo_ddro.program.risk import Risk

SHARED = -1
_UNREACHED = -2
_CORRECTIONS = 5  # rounds of sharing the variables that one scenario merely reached first


def scenario_numbers(problem: Problem) -> list[Indices]:
    """For each risk, a number for each of its scenarios. Equal labels get equal numbers."""
    if len(problem.risks) == 1:
        return [np.arange(len(problem.risks[0].reference))]
    numbers: dict[object, int] = {}
    return [
        np.array([numbers.setdefault(label, len(numbers)) for label in risk.labels], dtype=np.intp)
        for risk in problem.risks
    ]


def dependence(problem: Problem, rows: Sparse) -> Sparse:
    """A positive entry for each variable on which a row depends, even through a kernel."""
    width = len(problem.program.columns)
    rows, keeps = abs(widen(rows, width)), np.ones(width)
    keeps[[0, *(risk.column for risk in problem.risks)]] = 0
    through = []
    for family in problem.everything.used_families:
        outputs, inputs = family.kernel.jacobian_pattern
        shape = len(family.columns), family.inputs.shape[0]
        reach = sparse.csr_array((np.ones(len(outputs)), (outputs, inputs)), shape)
        through.append(rows[:, family.columns] @ (reach @ abs(widen(family.inputs, width))))
        keeps[family.columns] = 0
    pattern = sum(through, rows).tocsr()
    pattern.data *= keeps[pattern.indices]
    pattern.eliminate_zeros()
    return pattern


def scenario_of_columns(problem: Problem) -> Indices:
    """For each column, the number of the one scenario that it belongs to, or `SHARED`."""
    seeds = np.full(len(problem.program.columns), _UNREACHED)
    if problem.owners is not None:  # only the columns that reductions have added are open
        seeds[: len(problem.owners)] = problem.owners
        for family in problem.program.families:  # a kernel's output is no one's to choose
            seeds[family.columns] = SHARED
        if len(problem.owners) == len(seeds):
            return np.maximum(seeds, SHARED)
        rows = dependence(problem, problem.program.rows[1:])
        return np.maximum(_spread(seeds, rows, rows.T.tocsr()), SHARED)
    listed = [
        (risk, numbers)
        for risk, numbers in zip(problem.risks, scenario_numbers(problem), strict=True)
        if not _has_no_recourse(risk)
    ]
    if not listed:
        return np.full(len(seeds), SHARED)
    costs = dependence(problem, stack([risk.cost_rows(None) for risk, _ in listed], len(seeds)))
    _claim(seeds, costs, np.concatenate([numbers for _, numbers in listed]))
    if seeds.max() < 0:
        return np.full(len(seeds), SHARED)

    rows = dependence(problem, problem.program.rows[1:])
    by_column = rows.T.tocsr()
    for _ in range(_CORRECTIONS):
        owners = _spread(seeds.copy(), rows, by_column)
        if not len(hasty := _reached_too_soon(owners, rows)):
            break
        seeds[hasty] = SHARED
    return np.maximum(owners, SHARED)


def scenario_range(owners: Indices, rows: Sparse) -> tuple[Indices, Indices]:
    """The lowest and the highest scenario among each row's variables. With none, highest < 0."""
    lowest, highest = np.full(rows.shape[0], np.iinfo(np.intp).max), np.full(rows.shape[0], SHARED)
    scenarios, filled = owners[rows.indices], np.diff(rows.indptr) > 0
    if len(scenarios):
        starts = rows.indptr[:-1][filled]
        lowest[filled] = np.minimum.reduceat(np.where(scenarios < 0, lowest[0], scenarios), starts)
        highest[filled] = np.maximum.reduceat(scenarios, starts)
    return lowest, highest


def _has_no_recourse(risk: Risk) -> bool:
    """Whether the risk's costs are condensed, and so depend on shared variables only."""
    return risk.is_condensable and not sparse.issparse(risk.matrix)


def _claim(owners: Indices, rows: Sparse, scenarios: Indices) -> Indices:
    """Give the rows' unreached variables to the rows' scenarios. Returns those that got one."""
    is_new = owners[rows.indices] == _UNREACHED
    columns, claims = rows.indices[is_new], np.repeat(scenarios, np.diff(rows.indptr))[is_new]
    owners[columns] = claims
    owners[columns[owners[columns] != claims]] = SHARED
    return np.unique(columns[owners[columns] >= 0])


def _spread(owners: Indices, rows: Sparse, by_column: Sparse) -> Indices:
    """Extend each scenario's variables along the constraints, by breadth-first search."""
    front, is_visited = np.flatnonzero(owners >= 0), np.zeros(rows.shape[0], dtype=bool)
    while len(front):
        met = np.unique(by_column[front].indices)
        met = met[~is_visited[met]]
        is_visited[met] = True
        lowest, highest = scenario_range(owners, rows[met])
        is_own = lowest == highest
        front = _claim(owners, rows[met[is_own]], highest[is_own])
    return owners


def _reached_too_soon(owners: Indices, rows: Sparse) -> Indices:
    """Return the variables that were assigned to a scenario but are probably shared.

    In each row that joins just two scenarios, that is the variable in the most such rows.
    """
    lowest, highest = scenario_range(owners, rows)
    joins = np.flatnonzero(lowest < highest)
    entries = rows[joins].tocoo()
    row, column = (index[owners[entries.col] >= 0] for index in (entries.row, entries.col))
    is_third = (owners[column] != lowest[joins][row]) & (owners[column] != highest[joins][row])
    is_pair = ~np.isin(row, row[is_third])
    row, column = row[is_pair], column[is_pair]
    counts = np.bincount(column, minlength=len(owners))[column]
    most = np.zeros(len(joins), dtype=np.intp)
    np.maximum.at(most, row, counts)
    return np.unique(column[(counts == most[row]) & (counts > 1)])


def with_costless_recourse(problem: Problem, owners: Indices) -> Indices:
    """Assign to scenarios the variables that have no cost and touch only the first stage.

    No scenario reaches them, and they would swell the first stage. Each connected part of them
    only has to be feasible, so any scenario can hold it. A few such parts are likely to be the
    first stage's own helpers, and stay there.
    """
    program, width, scenarios = problem.program, len(owners), np.unique(owners[owners >= 0])
    if not len(scenarios):
        return owners
    rows = dependence(problem, program.rows)
    is_reached = scenario_range(owners, rows)[1] >= 0
    is_reached[program.rows[:, problem.risk_columns].nonzero()[0]] = True
    is_reached[0] = True
    reached_rows = [
        rows[np.flatnonzero(is_reached)],
        *(risk.cost_rows(None) for risk in problem.risks),
    ]
    is_apart = used_columns(rows, width) & ~used_columns(stack(reached_rows, width), width)
    columns = np.flatnonzero(is_apart & (owners < 0) & ~program.columns.integer)
    if len(columns) < len(scenarios):
        return owners
    links = rows[:, columns]
    graph = sparse.bmat([[None, links.T], [links, None]])
    components = connected_components(graph, directed=False)[1][: len(columns)]
    sizes = np.bincount(components)
    dealt = np.full(len(sizes), -1)
    for size in np.unique(sizes[components]):  # equal shares of each, so that scenarios stay alike
        alike = np.flatnonzero(sizes == size)
        if len(alike) >= len(scenarios):
            dealt[alike] = scenarios[np.arange(len(alike)) * len(scenarios) // len(alike)]
    owners = owners.copy()
    owners[columns] = dealt[components]
    return owners
