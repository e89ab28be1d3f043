"""Solve a program with integers so that no big M can make the solver's tolerances count.

A solver takes 1e-9 for 0, and 1e-9 times a big M lets a constraint go. So each M is first shrunk
to what the variables' ranges need. A row whose M is still beyond what the solver can resolve is
left out, and a penalty beyond it is lowered. Both are relaxations. Each solution is finished by
fixing its integers and solving for the rest. If that fails or costs more, the search branches on
the integer that is to blame.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ddro.algorithms.running import run
from pyomo_ddro.arrays import Array, Mask, by_row, entry_rows, row_max
from pyomo_ddro.program.bounds import implied_bounds
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.program import Program, complete, first_row, scale, stack
from pyomo_ddro.reductions.balancing import TYPICAL_QUANTITY
from pyomo_ddro.reductions.big_m import capped, folded, tightened
from pyomo_ddro.reductions.scaling import Scaling, padded
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.runtime.deadline import TimeLimit
from pyomo_ddro.runtime.progress import Progress
from pyomo_ddro.solvers.base import Solver
from pyomo_ddro.solvers.highs import Highs
from pyomo_ddro.tolerances import OPTIMALITY, PROMISE, ROUNDING, SAME, SOLVER_TOLERANCE

#: In a scaled row, an integer's coefficient above this is a big M, and is worth shrinking.
BIG = 1e5
# Above this, the row's rounding errors reach the solver's tolerance, and can spoil its bound.
_UNRESOLVED = 1e7
# A scaled penalty above this, times the solver's tolerance, outweighs costs of ordinary size.
_DEAREST = 1e6
_MOST_NODES = 2000  # each is a whole search by the solver, so more would take minutes
_LIMITS = (Status.TIME_LIMIT, Status.ITERATION_LIMIT)


@dataclass(frozen=True, eq=False)
class _Node:
    """A node of the search: bounds on the variables, and a lower bound on the objective."""

    lower: Array
    upper: Array
    bound: float = -math.inf


def branch_and_bound(
    program: Program, scaling: Scaling, solver: Solver, context: Context, absolute_gap: float = 0.0
) -> Candidate:
    """The best point of a program, with a bound. One without integers is simply solved."""
    program = folded(program)
    if not program.columns.integer[program.variables].any():
        return run(program, scaling, solver, context)
    return _Search(program, scaling, solver, context, absolute_gap).result()


class _Search:
    """A search whose nodes are whole runs of the solver. Most programs need only the root."""

    def __init__(
        self, program: Program, scaling: Scaling, solver: Solver, context: Context, gap: float
    ) -> None:
        self._program, self._scaling, self._solver = program, scaling, solver
        self._context, self._absolute_gap = context, gap
        self._quiet = replace(
            context.inner(tee=False, gap=context.options.gap), progress=Progress()
        )
        self._units = padded(scaling.rows, len(program.lower))
        self._best: Candidate | None = None
        #: A point to hand in if none could be finished. It shows what the costs come to.
        self._unfinished: Candidate | None = None
        self._objective = math.inf
        self._root = _Node(program.columns.lower, program.columns.upper)
        #: The nodes left to search, and the bounds of those that are done.
        self._open, self._closed = [self._root], list[float]()
        self._is_unbounded = False

    def result(self) -> Candidate:
        """Search depth first, and return the best point with the least bound of any node."""
        last = Candidate(Status.TIME_LIMIT, "reached the time limit")
        with suppress(TimeLimit):
            for _ in range(_MOST_NODES):
                if not self._open:
                    break
                if self._is_closed(self._open[-1].bound):
                    self._closed.append(self._open.pop().bound)
                    continue
                last = self._expand()
                if last.status in _LIMITS or self._is_unbounded:
                    break
        if self._is_unbounded:
            return last
        bound = min([self._objective, *self._closed, *(node.bound for node in self._open)])
        # The solver cannot tell apart objectives that differ by less than its absolute tolerance.
        if (resolution := SOLVER_TOLERANCE * self._units[0]) > OPTIMALITY * abs(bound):
            bound -= resolution
        if self._open:
            is_late = last.status is Status.TIME_LIMIT or self._context.deadline.has_passed
            status = Status.TIME_LIMIT if is_late else Status.ITERATION_LIMIT
        elif self._best is None and self._context.deadline.has_passed and bound < math.inf:
            status = Status.TIME_LIMIT
        elif self._best is None:
            status = Status.INFEASIBLE if bound == math.inf else Status.FAILED
        else:
            status = Status.OPTIMAL
        unfinished = self._unfinished if status is Status.FAILED else None
        ours = f"{self._solver.name}: {status.name.lower()}"
        return replace(
            self._best or unfinished or Candidate(status, solver=self._solver.name),
            status=status,
            message=last.message if last.status is status else ours,
            multipliers=None,
            bound=bound,
            is_global=self._solver.is_global or not self._program.used_families,
        )

    def _expand(self) -> Candidate:
        """Solve the last open node, and close or split it. Returns the solver's candidate."""
        node, cutoff = self._open[-1], self._objective
        program = folded(self._program.with_columns(lower=node.lower, upper=node.upper))
        relaxation, is_dropped = self._relaxation(program)
        columns = padded(self._scaling.columns, len(program.columns))
        milder = capped(relaxation, _DEAREST * self._units, columns)
        context = self._context if node is self._root and not is_dropped.any() else self._quiet
        solved = run(milder or relaxation, self._scaling, self._solver, context, self._absolute_gap)
        if milder and solved.status is Status.UNBOUNDED:  # a penalty may be what bounds it
            milder = None
            solved = run(relaxation, self._scaling, self._solver, context, self._absolute_gap)
        node = self._open[-1] = replace(
            node, bound=max(node.bound, min(self._bound(solved), cutoff))
        )
        if solved.point is not None:
            self._finish(program, solved, is_exact=not (milder or is_dropped.any()))
        if solved.status in _LIMITS:
            return solved
        self._open.pop()
        if self._is_closed(node.bound):
            self._closed.append(node.bound)
        elif is_dropped.any() and self._objective < cutoff == math.inf:
            self._open, self._closed = [self._root], []  # a first solution may shrink every M
        elif children := self._children(node, program, solved, is_dropped):
            self._open += children
        else:
            self._closed.append(node.bound)
            self._is_unbounded = solved.status is Status.UNBOUNDED
        return solved

    def _bound(self, candidate: Candidate) -> float:
        """Return the lower bound that a run proves for its node."""
        if candidate.status is Status.INFEASIBLE:
            return math.inf
        if candidate.bound is None and candidate.status is Status.OPTIMAL:
            return self._value(candidate)
        return -math.inf if candidate.bound is None else candidate.bound

    def _value(self, candidate: Candidate) -> float:
        """Return the objective at a candidate's point."""
        assert candidate.point is not None
        point = complete(candidate.point.copy(), self._program.used_families)
        return float(first_row(self._program.rows) @ point)

    def _is_closed(self, bound: float) -> bool:
        """Whether a node with this lower bound can be pruned."""
        if self._best is None:
            return bound == math.inf
        share = OPTIMALITY / 3 + (self._context.options.gap or 0)
        least = max(self._absolute_gap, SOLVER_TOLERANCE * self._units[0])
        return self._objective - bound <= max(share * abs(self._objective), least)

    def _sizes(self, program: Program) -> Array:
        """For each row, its largest scaled coefficient of an integer."""
        sizes = row_max(abs(program.rows), program.columns.integer) / self._units
        return np.where(np.isinf(program.lower) & np.isinf(program.upper), 0, sizes)

    def _relaxation(self, program: Program) -> tuple[Program, Mask]:
        """The program with its Ms shrunk, and without the rows whose M is still too large."""
        is_one_sided = np.isinf(program.lower) | np.isinf(program.upper)
        least = TYPICAL_QUANTITY * self._units
        for uses_cutoff in (False, True):
            is_big = is_one_sided & (self._sizes(program) > BIG)
            if is_big.any() and not (uses_cutoff and (self._best is None or program.used_families)):
                ranges = implied_bounds(program)
                ranges = self._ranges(program, is_big, *ranges) if uses_cutoff else ranges
                program = tightened(program, is_big, *ranges, least)
        return self._without_unresolved(program)

    def _without_unresolved(self, program: Program) -> tuple[Program, Mask]:
        """The program without the rows whose M is too large, and which those are.

        A row of integers stays if all its coefficients are large, since then none is an M.
        """
        matrix, columns = abs(program.rows), program.columns
        is_continuous = ~columns.integer & (np.arange(len(columns)) > 0)
        steps = np.where(columns.integer[matrix.indices] & (matrix.data > 0), matrix.data, np.inf)
        is_wide = row_max(matrix, columns.integer) > _UNRESOLVED * by_row(
            np.minimum, matrix, steps, 1
        )
        is_mixed = is_wide | (row_max(matrix, is_continuous) > 0)
        is_dropped = is_mixed & (self._sizes(program) > _UNRESOLVED)
        if not is_dropped.any():
            return program, is_dropped
        rows = scale(program.rows, ~is_dropped, None)
        rows.eliminate_zeros()
        lower, upper = np.where(is_dropped, [[-np.inf], [np.inf]], [program.lower, program.upper])
        start = np.clip(columns.start, columns.lower, columns.upper)
        start = np.where(columns.integer, start.round(), start)
        relaxed = replace(program, rows=rows, lower=lower, upper=upper)
        return relaxed.with_columns(start=start), is_dropped

    def _ranges(
        self, program: Program, rows: Mask, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        """Ranges that hold wherever the objective is as good as the incumbent's, by one LP.

        It maximises the sum of the scaled distances that the variables of these rows go from one
        end of their ranges, towards breaking the rows. No single distance can exceed that sum.
        """
        matrix, units = program.rows, padded(self._scaling.columns, len(lower))
        row = entry_rows(matrix)
        pushes = rows[row] * matrix.data * np.where(np.isfinite(program.upper), 1, -1)[row]
        rises, falls = np.zeros((2, len(lower)), dtype=bool)
        rises[matrix.indices[pushes > 0]], falls[matrix.indices[pushes < 0]] = True, True
        is_wide = ~program.columns.integer & (upper - lower > BIG * units)
        rises, falls = rises & is_wide & np.isfinite(lower), falls & is_wide & np.isfinite(upper)
        falls &= ~rises
        if not (rises | falls).any():
            return lower, upper
        relaxed, _ = self._without_unresolved(program)
        weights = (1.0 * rises - falls) / units
        ends = np.where(rises, lower, np.where(falls, upper, 0))
        cutoff = self._objective + PROMISE * (abs(self._objective) + self._units[0])
        furthest = Program(
            stack([sparse.csr_array(-weights[None, :]), relaxed.rows[1:], matrix[[0]]], len(lower)),
            np.append(relaxed.lower, -np.inf),
            np.append(relaxed.upper, cutoff),
            replace(relaxed.columns, integer=np.zeros(len(lower), dtype=bool)),
            (),
        )
        furthest = furthest.with_columns(
            lower=np.where(rises, lower, program.columns.lower),
            upper=np.where(falls, upper, program.columns.upper),
        )
        scaling = Scaling(np.concatenate([[1], self._units[1:], self._units[:1]]), units)
        solved = run(furthest, scaling, Highs({}), self._quiet)
        if solved.status is not Status.OPTIMAL or solved.point is None:
            return lower, upper
        reach = (weights @ (solved.point - ends) + 1) * units
        least, most = np.maximum(lower, upper - reach), np.minimum(upper, lower + reach)
        return np.where(falls, least, lower), np.where(rises, most, upper)

    def _finish(self, program: Program, candidate: Candidate, is_exact: bool) -> None:
        """Fix a solution's integers, solve for the rest if need be, and update the incumbent."""
        assert candidate.point is not None
        columns, point = program.columns, candidate.point
        rounded = np.where(
            columns.integer, np.clip(point.round(), columns.lower, columns.upper), point
        )
        moves = abs(program.rows) @ abs(rounded - point) / self._units
        is_integral = moves.max() <= SOLVER_TOLERANCE and self._sizes(program).max() <= BIG
        finished = replace(candidate, point=rounded)
        is_late = candidate.status is Status.TIME_LIMIT
        is_usable = is_exact and (is_integral or is_late)
        if not (is_usable and (is_late or self._is_precise(program, rounded))):
            lower, upper = np.where(columns.integer, rounded, [columns.lower, columns.upper])
            fixed = folded(program.with_columns(start=rounded, lower=lower, upper=upper))
            rest = Candidate(Status.TIME_LIMIT)
            with suppress(TimeLimit):
                rest = run(fixed, self._scaling, self._solver, self._quiet)
            if rest.status is Status.OPTIMAL:
                finished = replace(candidate, point=rest.point)
            elif not is_usable:
                self._unfinished = self._unfinished or finished
                return
        if (objective := self._value(finished)) < self._objective:
            self._best, self._objective = finished, objective

    def _is_precise(self, program: Program, point: Array) -> bool:
        """Whether linear rows hold as at a vertex, since a miss can dodge a penalty."""
        if program.used_families:
            return True
        values = program.values(point)
        return bool((program.excess(values) <= SAME * self._units + ROUNDING * abs(values)).all())

    def _children(
        self, node: _Node, program: Program, candidate: Candidate, is_dropped: Mask
    ) -> list[_Node]:
        """Split the range of the integer whose rounding, or whose dropped row, matters most."""
        matrix, columns = program.rows, program.columns
        row, column = entry_rows(matrix), matrix.indices
        point = np.clip(
            columns.start if candidate.point is None else candidate.point, node.lower, node.upper
        )
        rounded = np.where(columns.integer, point.round(), point)
        excess = program.excess(program.values(rounded)) / self._units
        if candidate.point is None:  # an unbounded relaxation needs one of its rows back
            excess = np.full(len(excess), 1.0 * (candidate.status is Status.UNBOUNDED))
        sizes = abs(matrix.data) / self._units[row] * columns.integer[column]
        blame = sizes * abs(rounded - point)[column]
        blame += np.where(sizes > _UNRESOLVED, (is_dropped * excess)[row], 0)
        if not blame.max(initial=0) > 0:
            return []
        chosen = column[blame.argmax()]
        value, lower, upper = rounded[chosen], node.lower[chosen], node.upper[chosen]
        children = []
        # The last is searched first. Leaving the value is what lets a broken row go.
        for low, high in ((value, value), (lower, value - 1), (value + 1, upper)):
            if low <= high:
                child = _Node(node.lower.copy(), node.upper.copy(), node.bound)
                child.lower[chosen], child.upper[chosen] = low, high
                children.append(child)
        return children
