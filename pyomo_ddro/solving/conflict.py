"""Explain why a problem is infeasible.

The constraints and bounds in a Farkas ray cannot hold together, and a simplex method leaves few.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddro.algorithms.search import search
from pyomo_ddro.arrays import Indices, Mask, Sparse
from pyomo_ddro.errors import InfeasibleError, SolveError
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.program.start import starting_state
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.runtime.deadline import Deadline, TimeLimit
from pyomo_ddro.solving.diagnosis import feasibility, with_diagnosis
from pyomo_ddro.solving.plan import with_own_solver
from pyomo_ddro.tolerances import PROMISE
from pyomo_ddro.verification.optimality import Lagrangian
from pyomo_ddro.verification.verifier import Verdict

# The search for a cause may take this many times the solve, or this many seconds if that is more.
_EFFORT, _LEAST_SECONDS = 2, 5
_SHOWN = 12  # names in a message
_LIMITS_TRIED = 3  # limits on Expectations, each of which takes a solve


@dataclass(frozen=True)
class _Conflict:
    """Rows and bounds that cannot hold together, and what to do about it."""

    rows: Indices
    bounds: Sequence[str] = ()
    advice: str = "Loosen or remove one of them."


def explained(verdict: Verdict, context: Context, seconds: float) -> InfeasibleError:
    """The error for a problem that a solve of this many seconds has proved infeasible."""
    problem, deadline = verdict.problem, Deadline.after(max(_EFFORT * seconds, _LEAST_SECONDS))
    context = context.inner(tee=False, accept_feasible=False)
    context = replace(context, deadline=min(context.deadline, deadline))
    conflict = None if verdict.lagrangian is None else _support(verdict.lagrangian)
    with suppress(TimeLimit, SolveError):
        conflict = _cause(verdict, context) or conflict
    if conflict is None:
        return InfeasibleError(f"The model is infeasible. ({verdict.candidate.message})")
    names = _listed(
        [problem.names.row_name(row) for row in conflict.rows.tolist()], conflict.bounds
    )
    place = "" if problem.is_linear else ", at least near the start"
    return InfeasibleError(
        f"The model is infeasible. These cannot all hold{place}: {names}. {conflict.advice}"
    )


def _cause(verdict: Verdict, context: Context) -> _Conflict | None:
    """Find a conflict. The limits on Expectations are blamed only if the other rows can hold."""
    problem = verdict.problem
    rows = np.arange(1, len(problem.program.lower) - problem.helper_rows)
    uses = problem.program.rows[rows][:, problem.risk_columns]
    limits = rows[np.diff(uses.indptr) > 0]
    if conflict := _conflict_among(problem, np.setdiff1d(rows, limits), context):
        return conflict
    suspects = limits
    if len(limits) > _LIMITS_TRIED and (conflict := _conflict_among(problem, rows, context)):
        suspects = np.intersect1d(limits, conflict.rows)
    for limit in suspects[:_LIMITS_TRIED].tolist():
        for dropped in (limits, [limit]) if len(limits) > 1 else (limits,):
            if nearest := _nearest_to(problem, limit, np.setdiff1d(rows, dropped), context):
                return nearest
    return conflict or _conflict_among(problem, rows, context)


def _conflict_among(problem: Problem, rows: Indices, context: Context) -> _Conflict | None:
    """Some of these rows that cannot hold together, or None if none were found."""
    kept = _keeping(problem, rows)
    relaxed = kept.relaxed()
    verdict = feasibility(relaxed, starting_state(relaxed), context)
    if verdict.status is Status.INFEASIBLE and verdict.lagrangian is not None:
        return _support(verdict.lagrangian)
    if kept.has_integers and _is_infeasible(kept, context):
        return _Conflict(_filtered(problem, rows, context), ["the variables' bounds and domains"])
    return None


def _nearest_to(problem: Problem, limit: int, rows: Indices, context: Context) -> _Conflict | None:
    """Approach a limit on an Expectation as far as these rows allow. None if that meets it."""
    program = problem.program
    is_upper = np.isfinite(program.upper[limit])
    body = program.rows[[limit]] * (1 if is_upper else -1)
    kept = _keeping(problem, rows, body)
    nearest = search(
        with_diagnosis, kept, starting_state(kept), with_own_solver(kept, context.inner())
    )
    miss = nearest.objective - (program.upper[limit] if is_upper else -program.lower[limit])
    if not nearest.is_optimal or miss <= nearest.allowed:
        return None
    risk = next(risk for risk in problem.risks if risk.column in body.indices)
    if np.count_nonzero(body.indices) == 1:
        reach = f"The {'least' if risk.sign > 0 else 'most'} that Expectation '{risk.name}' can be"
    else:
        reach = f"At best, Expectation '{risk.name}'"
    advice = (
        f"{reach} is {nearest.point[risk.column]:.7g}, which misses "
        f"{problem.names.row_name(limit)} by {miss:.3g}. Loosen that limit, or shrink the ball."
    )
    if nearest.lagrangian is None:
        return _Conflict(np.array([limit]), ["the rest of the model"], advice)
    others = _support(nearest.lagrangian)
    return _Conflict(np.r_[limit, others.rows], others.bounds, advice)


def _support(lagrangian: Lagrangian) -> _Conflict:
    """Return the user's rows and bounds whose multipliers are more than a solver's noise."""
    problem, sizes = lagrangian.problem, lagrangian.sizes
    columns = problem.program.columns
    forces = abs(lagrangian.multipliers) * np.maximum(sizes.rows, sizes.excess)
    has_multiplier = forces > PROMISE * forces.max()
    distributions = dict(zip(problem.risk_columns, lagrangian.distributions, strict=True))
    kept = Lagrangian(
        problem, lagrangian.state, sizes, lagrangian.multipliers * has_multiplier, distributions
    )
    terms, bounds = kept.magnitudes @ abs(sizes.jacobian), []
    for column in np.flatnonzero(abs(kept.reduced_costs) > PROMISE * terms).tolist():
        sign, limit = (
            (">=", columns.lower) if kept.reduced_costs[column] > 0 else ("<=", columns.upper)
        )
        distance = abs(kept.state.point[column] - limit[column])
        is_there = distance <= PROMISE * kept.extents[column] or (
            problem.is_linear and distance < np.inf
        )
        if is_there and (name := problem.names.column_name(column)) is not None:
            bounds.append(f"the bound {name} {sign} {limit[column]:.12g}")
    return _Conflict(
        1 + np.flatnonzero(has_multiplier[1 : len(forces) - problem.helper_rows]), bounds
    )


def _keeping(problem: Problem, rows: Indices, objective: Sparse | None = None) -> Problem:
    """The problem with only these of the user's constraints."""
    count = len(problem.program.lower)
    is_kept: Mask = np.arange(count) >= count - problem.helper_rows
    is_kept[rows] = True
    return problem.with_rows(is_kept, objective)


def _is_infeasible(problem: Problem, context: Context) -> bool:
    return feasibility(problem, starting_state(problem), context).status is Status.INFEASIBLE


def _filtered(problem: Problem, rows: Indices, context: Context) -> Indices:
    """Shrink an infeasible set of rows by a deletion filter, dropping ever smaller groups."""
    size = len(rows)
    with suppress(TimeLimit):
        while size > 1:
            size = (size + 1) // 2
            for group in np.array_split(rows, -(-len(rows) // size)):
                rest = np.setdiff1d(rows, group)
                rows = rest if _is_infeasible(_keeping(problem, rest), context) else rows
    return rows


def _listed(rows: list[str], bounds: Sequence[str]) -> str:
    """Join the names. If they are too many, keep the first few of each indexed component."""
    seen: Counter[str] = Counter()
    names, ranks = [*dict.fromkeys(rows), *bounds], []
    for name in names:
        ranks.append(seen[family := name.partition("[")[0]])
        seen[family] += 1
    shown = sorted(np.argsort(ranks, kind="stable")[:_SHOWN].tolist())
    rest = f", and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
    return ", ".join(names[place] for place in shown) + rest
