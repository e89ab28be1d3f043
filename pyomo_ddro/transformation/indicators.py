"""An exact chance constraint as rows with binary variables, and no big M from the user.

A binary z says that a scenario may fail. Rows that differ only in their constants form a mixing
set: the quantile of the constants bounds them, and Luedtke, Ahmed and Nemhauser's (2010) extended
formulation describes them. Other rows get an M from the variables' ranges, tightened by comparing
them with the other scenarios' rows (Qiu, Ahmed, Dey and Wolsey, 2014).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Sparse, by_row
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.bounds import implied_bounds
from pyomo_ddro.program.chance import LEVEL_SLACK, Chance
from pyomo_ddro.program.matrices import first_alike
from pyomo_ddro.program.program import (
    Program,
    constants,
    first_row,
    scale,
    stack,
    used_columns,
    widen,
)
from pyomo_ddro.solvers.pyomo_solver.writing import with_kernel_ranges
from pyomo_ddro.tolerances import ROUNDING, SAME

# Comparing rows in pairs takes about a second for this many products. Beyond it, it is done only
# for rows that have no M otherwise.
_MOST_COMPARED = 3e7
# The row that limits the failures' probability is scaled to this, so that no tolerance adds to it.
_BUDGET = 1024.0
# The multiples of another row that are tried. The best one would take a sort for each pair.
_MULTIPLES = (0, 0.25, 0.5, 1, 2)


@dataclass(frozen=True)
class Indicators:
    """Rows `rows @ point <= 0`, over the program's columns and then `count` new binary ones."""

    rows: Sparse
    count: int
    #: If the ball needs its own worst case: a row for each scenario, which is 1 if that may fail.
    failures: Sparse | None


def indicators(chance: Chance, program: Program, name: Callable[[int], str | None]) -> Indicators:
    """Formulate a chance constraint on the columns of `program`, which `name` names in an error."""
    level = 1 - chance.probability + LEVEL_SLACK / 2
    limit = chance.ball.event_limit(level) if level < 1 else 1.0
    weights, budget = (chance.reference, limit) if limit is not None else (_inside(chance), level)
    width, rows, owners = (
        len(program.columns),
        widen(chance.rows, len(program.columns)),
        chance.owners,
    )
    if limit is not None and limit >= 0:  # those that may always fail need no rows
        kept = np.flatnonzero((weights[owners] > 0) & (limit < 1))
        rows, owners = rows[kept], owners[kept]
    heights, slopes = constants(rows), scale(rows, None, np.arange(width) > 0)
    slopes.eliminate_zeros()
    slopes.sort_indices()
    firsts, groups = (
        np.unique(first_alike(slopes), return_inverse=True) if len(owners) else (owners, owners)
    )

    # Within a group, each row says: −slopes @ x ≥ height. A scenario's highest row stands for it.
    order = np.lexsort((-heights, groups))
    order = order[np.sort(np.unique((groups * len(weights) + owners)[order], return_index=True)[1])]
    runs = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else []
    floors = np.array([_quantile(heights[run], weights[owners[run]], budget) for run in runs])
    ranges = with_kernel_ranges(program, *implied_bounds(program))
    implied = -_most(slopes[firsts], *ranges)
    is_loose = (floors == -np.inf) & (implied < np.array([heights[run[0]] for run in runs]))
    is_loose &= np.diff(slopes.indptr)[firsts] > 0  # a row without variables is its own bound
    is_cheap = is_loose.sum() * rows.shape[0] * len(np.unique(slopes.indices)) <= _MOST_COMPARED
    if len(loose := np.flatnonzero(is_loose & (is_cheap | (implied == -np.inf)))):
        compared = _Comparison(
            slopes, heights, owners, weights, budget, ranges, _knapsack(program, slopes)
        )
        floors[loose] = [-compared.most(row) for row in firsts[loose].tolist()]
    floors = np.maximum(floors, implied)
    for row in firsts[floors == -np.inf][:1].tolist():
        raise _unbounded(chance, slopes[[row]], ranges, name)

    builder = _Builder(width, len(weights))
    for run, floor in zip(runs, floors.tolist(), strict=True):
        above = run[heights[run] > floor]
        builder.add_group(
            np.append(heights[above], floor) if len(above) else heights[run[:1]], owners[above]
        )
    if limit is not None:
        builder.add_budget(weights, budget)
    return builder.finish(slopes[firsts], has_budget=limit is not None)


def _inside(chance: Chance) -> Array:
    """Some distribution in the ball. Scenarios that outweigh the level under it cannot all fail."""
    ball, reference = chance.ball, chance.reference
    if ball.violation(reference, reference) <= 0:
        return reference
    return np.asarray(ball.solve_inner(np.zeros(len(reference)), reference).distribution)


def _quantile(values: Array, weights: Array, budget: float) -> float:
    """The first value whose scenario cannot fail along with all those before it, or −inf."""
    place = np.searchsorted(np.cumsum(weights), budget, side="right")
    return float(values[place]) if place < len(values) else -np.inf


def _most(slopes: Sparse, lower: Array, upper: Array) -> Array:
    """Each row's largest value over the variables' ranges, rounded upwards."""
    ends = slopes.data * np.where(slopes.data > 0, upper[slopes.indices], lower[slopes.indices])
    return by_row(np.add, slopes, ends + ROUNDING * abs(ends), 0)


class _Knapsack(NamedTuple):
    """A constraint `lower <= sizes @ x <= upper` with no negative size, such as a budget."""

    sizes: Array
    lower: float
    upper: float


def _knapsack(program: Program, slopes: Sparse) -> _Knapsack | None:
    """The longest such constraint on the variables of these rows alone, if there is one."""
    rows, width = program.rows, slopes.shape[1]
    is_entry = (rows.indices > 0) & (rows.data != 0)
    is_fit = (rows.data > 0) & used_columns(slopes, width)[rows.indices]
    lengths = by_row(np.add, rows, is_entry * 1.0, 0) * np.isfinite(program.upper)
    lengths[by_row(np.add, rows, (is_entry & ~is_fit) * 1.0, 0) > 0] = 0
    if lengths[row := int(lengths.argmax())] < 2:
        return None
    sizes = first_row(rows[[row]])
    constant, sizes[0] = sizes[0], 0
    return _Knapsack(sizes, program.lower[row] - constant, program.upper[row] - constant)


class _Comparison:
    """Bounds a row by the rows of other scenarios, of which not too many may fail."""

    def __init__(
        self,
        slopes: Sparse,
        heights: Array,
        owners: Indices,
        weights: Array,
        budget: float,
        ranges: tuple[Array, Array],
        knapsack: _Knapsack | None,
    ) -> None:
        self._slopes, self._columns = slopes, slopes.tocsc()
        self._heights, self._owners, self._weights, self._budget = heights, owners, weights, budget
        self._ranges, self._knapsack = ranges, knapsack

    def most(self, row: int) -> float:
        """An upper bound on a row's variable part, wherever the chance constraint holds."""
        entries = slice(*self._slopes.indptr[row : row + 2])
        columns, own = self._slopes.indices[entries], self._slopes.data[entries]
        shared = self._columns[:, columns]
        others = np.unique(shared.indices)  # only a row with a variable in common can help
        theirs, (lower, upper) = (
            shared.tocsr()[others].toarray(),
            (r[columns] for r in self._ranges),
        )
        is_outside = ~np.isin(np.arange(self._slopes.shape[1]), columns)
        rest = scale(-self._slopes[others], None, is_outside)
        rest.eliminate_zeros()
        slack = _most(rest, *self._ranges) - self._heights[others]
        is_open = np.isinf(np.where(own > 0, upper, lower))
        with np.errstate(all="ignore"):
            # Where row t holds, ours is at most itself less any multiple of row t. The last
            # multiple tried is the least that cancels our unbounded variables.
            ratios = np.where(is_open & (theirs * own > 0), own / theirs, 0).max(axis=1)
            bounds = np.full(len(others), np.inf)
            for factors in (*np.outer(_MULTIPLES, np.ones(len(others))), ratios):
                left = own - factors[:, None] * theirs
                left[abs(left) <= SAME * abs(own)] = 0
                bound = self._most_of(left, columns) + np.where(factors, factors * slack, 0)
                bounds = np.fmin(bounds, bound + SAME * abs(bound))
        by_scenario = np.full(len(self._weights), np.inf)
        np.minimum.at(by_scenario, self._owners[others], bounds)
        order = np.argsort(by_scenario)
        return -_quantile(-by_scenario[order], self._weights[order], self._budget)

    def _most_of(self, rows: Array, columns: Indices) -> Array:
        """Upper bounds on dense rows over these columns, from their ranges and the knapsack."""
        lower, upper = (side[columns] for side in self._ranges)

        def over_ranges(slopes: Array) -> Array:
            ends = np.where(slopes > 0, slopes * upper, np.where(slopes < 0, slopes * lower, 0))
            return np.asarray((ends + SAME * abs(ends)).sum(axis=1))

        most, knapsack = over_ranges(rows), self._knapsack
        if knapsack is None or knapsack.sizes[columns].sum() < knapsack.sizes.sum() * (1 - SAME):
            return most
        sizes = knapsack.sizes[columns]
        prices = (rows[:, sizes > 0] / sizes[sizes > 0]).max(axis=1)
        left = rows - prices[:, None] * sizes
        left[abs(left) <= SAME * abs(rows)] = 0
        worth = prices * np.where(prices < 0, knapsack.lower, knapsack.upper)
        return np.fmin(most, over_ranges(left) + worth + SAME * abs(worth))


class _Builder:
    """Collects the new rows' entries in the constant and in the new columns."""

    def __init__(self, width: int, scenarios: int) -> None:
        self._width = self._end = width
        self._z = np.zeros(scenarios, np.intp)  # each scenario's column, once it has one
        self._groups: list[tuple[Indices, Array]] = []
        self._others: list[tuple[Indices, Array]] = []
        #: Pairs of binaries, of which the first is at most the second. −c stands for 1 − column c.
        self._links: list[Indices] = []

    def add_group(self, heights: Array, scenarios: Indices) -> None:
        """Add a group with these scenarios' falling heights, and then one that always holds."""
        new = scenarios[self._z[scenarios] == 0]
        self._z[new] = self._new(len(new))
        z = self._z[scenarios]
        # Step i is taken only if all scenarios to i fail. The row is written from the height that
        # is nearest to 0, so that a huge one never has to cancel.
        pivot = int(abs(heights).argmin())
        steps = np.append(z[:1], self._new(len(z[1:]))) if pivot == 0 else self._new(len(z))
        signs, first = np.where(np.arange(len(z)) < pivot, -1, 1), int(pivot == 0)
        taken = signs * steps
        self._links += [
            np.column_stack([taken[first:], z[first:]]),
            np.column_stack([taken[1:], taken[:-1]]),
        ]
        self._groups.append(
            (np.append(0, steps), np.append(heights[pivot], signs * np.diff(heights)))
        )

    def add_budget(self, weights: Array, budget: float) -> None:
        """Limit the reference probability of the scenarios that fail."""
        if not len(used := np.flatnonzero(self._z)):
            return
        shares = weights[used]
        if np.ptp(shares) <= SAME * shares[0]:
            shares, budget = np.ones(len(used)), np.floor(budget / shares[0])
        else:
            shares, budget = shares * (_BUDGET / budget), _BUDGET
        self._others.append((np.append(0, self._z[used]), np.append(-budget, shares)))

    def finish(self, slopes: Sparse, has_budget: bool) -> Indicators:
        """The formulation, given each group's variable part."""
        end, pairs = self._end, np.concatenate([np.zeros((0, 2), np.intp), *self._links])
        signs = np.sign(pairs) * [1.0, -1.0]
        values = np.column_stack([(pairs < 0) @ [1.0, -1.0], signs]).ravel()
        columns = np.column_stack([0 * pairs[:, 0], abs(pairs)]).ravel()
        links = sparse.csr_array(
            (values, columns, np.arange(0, len(values) + 1, 3)), (len(pairs), end)
        )
        groups = widen(slopes, end) + self._matrix(self._groups)
        rows = stack([groups, links, self._matrix(self._others)], end)
        rows.eliminate_zeros()
        failures = sparse.csr_array(
            ((self._z > 0) * 1.0, self._z, np.arange(len(self._z) + 1)), (len(self._z), end)
        )
        failures.eliminate_zeros()
        return Indicators(rows, end - self._width, None if has_budget else failures)

    def _new(self, count: int) -> Indices:
        self._end += count
        return np.arange(self._end - count, self._end)

    def _matrix(self, rows: list[tuple[Indices, Array]]) -> Sparse:
        columns = np.concatenate([np.zeros(0, np.intp), *(row[0] for row in rows)])
        values = np.concatenate([np.zeros(0), *(row[1] for row in rows)])
        ends = np.cumsum([0, *(len(row[0]) for row in rows)])
        return sparse.csr_array((values, columns, ends), (len(rows), self._end))


def _unbounded(
    chance: Chance, row: Sparse, ranges: tuple[Array, Array], name: Callable[[int], str | None]
) -> InputError:
    is_rising = row.data > 0
    entry = int(
        np.isinf(np.where(is_rising, ranges[1][row.indices], ranges[0][row.indices])).argmax()
    )
    side, variable = "an upper" if is_rising[entry] else "a lower", name(int(row.indices[entry]))
    mend = (
        f"'{variable}' {side} bound" if variable else "the variables in its nonlinear terms bounds"
    )
    return InputError(
        f"ChanceConstraint '{chance.name}' can fail by any amount, so no big M is large enough. "
        f"Give {mend}, or use approximation='cvar'."
    )
