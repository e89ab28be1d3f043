"""Outer approximation over an LP or MILP solver.

A polytope inside a ball never overstates the worst case, so its program gives a true bound. The
worst distributions at each solution become corners of the polytope, so that solution cannot be
undervalued again. A ball that is a polytope needs one round.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_ddro.algorithms.branching import BIG, branch_and_bound
from pyomo_ddro.algorithms.search import Algorithm, Candidates, search, verdicts
from pyomo_ddro.arrays import Array, Sparse, power_of_two, row_max
from pyomo_ddro.balls.faceted import faceted
from pyomo_ddro.balls.shortcuts import Restriction
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import first_row
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.reductions.balancing import NOISE, TYPICAL_QUANTITY, balanced, cost_unit
from pyomo_ddro.reductions.big_m import folded
from pyomo_ddro.reductions.duals import Duals, hull, in_full, restricted
from pyomo_ddro.reductions.scaling import Scaling, padded
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.runtime.progress import Progress
from pyomo_ddro.solvers.base import Solver
from pyomo_ddro.solvers.highs import PRECISE, Highs
from pyomo_ddro.tolerances import SOLVER_TOLERANCE
from pyomo_ddro.verification.sizes import Sizes, unit_sizes
from pyomo_ddro.verification.verifier import Verdict

_ROUNDS = 500  # each rules out one choice of the integers at least, and most need under ten
_STALLS = 2  # rounds in a row that gain nothing, before giving up
_FAR = 1e4  # scaled units from the solution, where the costs' constants no longer matter
_ESCAPES = 50  # directions in which to widen the polytope before its program is bounded
_ORDINARY = 2.0**10  # scale factors within this of 1 gain nothing over the user's own units
_COST_RANGE = 1e3  # how far below the lower quartile a cost coefficient still sets the unit


def outer_approximation(
    problem: Problem,
    start: State,
    context: Context,
    solver: Solver | None = None,
    continuous: Sequence[Algorithm] = (),
) -> Candidates:
    """Solve by `solver`, or by HiGHS, first with balanced rows and then with the user's own.

    A solver that takes round balls gets them whole. Otherwise the `continuous` algorithms find
    the best continuous variables for each choice of the integers, which speeds things up.
    """
    options = context.options.solver_options if problem.has_integers else {}
    rounds = _Rounds(problem, start, context, solver is not None, continuous)
    scaling, own = balanced(problem.program), _as_written(problem)
    if _is_ordinary(problem, scaling):
        scaling = own
    precise = solver or Highs({**PRECISE, **options})
    claim = yield from rounds.run(scaling, precise, holds_back=not _is_distrusted(problem))
    # A solver's own tolerances are looser, and may find a point where ours found none.
    yield from rounds.run(own, solver or Highs(options), holds_back=False, claim=claim)
    if rounds.verdict is not None and (sizes := rounds.verdict.sizes) is not None:
        yield from rounds.run(_by_sizes(problem, sizes), precise, holds_back=False)


def _is_distrusted(problem: Problem) -> bool:
    """Whether a claim that there is no point needs a solve without the objective to confirm it.

    A search over integers has no certificate, and large penalties can mislead it.
    """
    return problem.has_integers and bool(problem.program.rows[[0], 1:].nnz)


def _as_written(problem: Problem) -> Scaling:
    return Scaling(np.ones(len(problem.program.lower)), np.ones(len(problem.program.columns)))


def _by_sizes(problem: Problem, sizes: Sizes) -> Scaling:
    """Scale factors from the sizes that the variables and the rows had at a point."""
    columns = np.maximum(sizes.variables, unit_sizes(sizes.typical))
    columns = np.where(problem.program.is_folded, 1, power_of_two(columns / TYPICAL_QUANTITY))
    return Scaling(power_of_two(np.append(1, sizes.rows[1:]) / TYPICAL_QUANTITY), columns)


def _is_ordinary(problem: Problem, scaling: Scaling) -> bool:
    """Whether the user's own rows suit a solver, whose tolerances were made for such rows."""
    program, factors = problem.program, np.append(scaling.rows[1:], scaling.columns)
    steps = row_max(abs(program.rows), program.columns.integer)[1:] / np.minimum(
        scaling.rows[1:], 1
    )
    return bool((abs(np.log2(factors)) <= np.log2(_ORDINARY)).all() and steps.max(initial=0) <= BIG)


class _Rounds:
    """The rounds of the approximation, and what they have learnt."""

    def __init__(
        self,
        problem: Problem,
        start: State,
        context: Context,
        takes_any_ball: bool,
        continuous: Sequence[Algorithm],
    ) -> None:
        self._problem, self._state, self._context = problem, start, context
        self._takes_any_ball = takes_any_ball
        is_round = bool(problem.round_risks) and not takes_any_ball
        self._continuous = continuous if is_round and problem.has_integers else ()
        if is_round:  # its objectives are a relaxation's, and half of the gap is for the polytope
            gap = context.options.gap and context.options.gap / 2
            self._context = replace(
                context, options=replace(context.options, gap=gap, form=None), progress=Progress()
            )
        self._seen: list[list[Array]] = [[] for _ in problem.risks]
        self._parts: Sequence[Restriction | None] = [None] * len(problem.risks)
        #: On the last candidate that had a point.
        self.verdict: Verdict | None = None
        if root := self._solve_continuous(problem.relaxed()):
            self._note(root)
        else:
            self._note(Verdict(problem, Candidate(Status.FAILED), state=start))

    def run(
        self, scaling: Scaling, solver: Solver, holds_back: bool, claim: Candidate | None = None
    ) -> Candidates:
        """Yield each round's candidates. A claim that there is no point may be held back.

        It is then returned, and passed on as `claim` until a second solve has found no point.
        """
        problem, stalls, escapes, is_whole, before = self._problem, 0, 0, False, (np.inf, -np.inf)
        for _ in range(_ROUNDS):
            self._parts = [self._part(k, is_whole) for k in range(len(problem.risks))]
            is_exact = all(part.is_whole for part in self._parts)
            master = self._master(problem, scaling, solver)
            if master.status is Status.UNBOUNDED and not (is_exact or is_whole):
                is_whole = True
                continue
            if master.status is Status.INFEASIBLE and _is_distrusted(problem):
                master = replace(master, bound=None)
            if master.status is Status.INFEASIBLE and holds_back:
                return master
            if claim is not None and master.status is Status.INFEASIBLE:
                yield claim
            verdict = yield master
            if (
                master.status is Status.UNBOUNDED
                and not is_exact
                and (escapes := escapes + 1) < _ESCAPES
            ):
                # The polytope is too small in some direction, and a far point shows which.
                far = self._master(_boxed(problem, self._state, scaling), scaling, solver)
                if far.point is not None and (state := problem.at(far.point)) is not None:
                    self._note(Verdict(problem, far, state=state))
                    continue
            if verdict.state is None:
                break
            self.verdict = verdict
            self._note(verdict)
            if finished := self._solve_continuous(_with_integers_fixed(problem, verdict.point)):
                self._note(finished)
                yield Candidate(Status.FEASIBLE, master.message, master.solver, finished.point)
            shortfall = verdict.violation if not verdict.is_feasible else 0
            now = (
                verdict.objective + shortfall,
                master.bound or verdict.objective - verdict.gap.risk,
            )
            stalls = stalls + 1 if np.allclose(now, before, rtol=SOLVER_TOLERANCE, atol=0) else 0
            if is_exact or stalls == _STALLS:
                break
            before = now
        if claim is not None:
            yield claim
        return None

    def _master(self, problem: Problem, scaling: Scaling, solver: Solver) -> Candidate:
        """Solve with the present polytopes, in units that suit the last point if there is one."""
        units, columns = [], scaling.columns.copy()
        for k, (risk, part) in enumerate(zip(problem.risks, self._parts, strict=True)):
            assert part is not None
            is_conic = "linear" not in part.ball.forms and not part.ball.is_point()
            units.append(self._cost_unit(k, columns) * (TYPICAL_QUANTITY if is_conic else 1))
            columns[risk.column] = units[-1]
        rows = scaling.rows.copy()
        if len(limits := np.unique(problem.program.rows[:, problem.risk_columns].nonzero()[0])):
            sizes = row_max(
                abs(problem.program.rows[limits]),
                columns * np.isin(np.arange(len(columns)), problem.risk_columns),
            )
            rows[limits] = power_of_two(sizes)
        origins = [self._origin(risk) for risk in problem.risks]
        form = self._context.options.form
        forms = (form,) if form in solver.forms else solver.forms
        duals = Duals(self._parts, self._state, units, origins, forms)  # type: ignore[arg-type]
        program = duals.apply(problem)
        rows[0] = cost_unit(
            (first_row(folded(program).rows) * padded(columns, len(program.columns)))[1:]
        )
        return duals.invert(
            branch_and_bound(program, Scaling(rows, columns), solver, self._context)
        )

    def _cost_unit(self, k: int, columns: Array) -> float:
        """What a risk's costs are measured in: their size if it is known, or their small coefficients."""
        risk, verdict = self._problem.risks[k], self.verdict
        if verdict is not None and verdict.sizes is not None:
            size = min(
                verdict.sizes.variables[risk.column],
                max(verdict.sizes.spreads[k], abs(verdict.point[risk.column])),
            )
            if size > 0:
                return float(power_of_two(size / TYPICAL_QUANTITY))
        mean = abs(risk.inputs) if risk.matrix is None else risk.cost_rows(_mean_row(risk))
        sizes = abs(mean.data * columns[mean.indices])[~self._is_constant[mean.indices]]
        if not len(sizes := sizes[sizes > NOISE * sizes.max(initial=0)]):
            return 1.0
        return float(
            power_of_two(
                max(
                    min(np.quantile(sizes, 0.25, method="lower"), _COST_RANGE * sizes.min()),
                    sizes.max() * SOLVER_TOLERANCE,
                )
            )
        )

    @property
    def _is_constant(self) -> Array:
        columns = self._problem.program.columns
        return (columns.lower == columns.upper) | (np.arange(len(columns)) == 0)

    def _origin(self, risk: Risk) -> float:
        """What a risk's costs are measured from: the last worst case, or else their least constant."""
        if self.verdict is not None:
            return float(risk.sign * self.verdict.point[risk.column])
        columns = self._problem.program.columns
        point = np.where(columns.lower == columns.upper, columns.lower, 0)
        point[0] = 1
        costs = risk.costs(point) if self._problem.is_linear else np.zeros(1)
        return float(np.clip(0, costs.min(), costs.max()))

    def _part(self, k: int, is_whole: bool) -> Restriction:
        """A polytope inside the risk's ball that holds the distributions seen so far."""
        risk, seen = self._problem.risks[k], self._seen[k]
        ball, reference = risk.ball, risk.reference
        is_polytope = "linear" in ball.forms
        if is_whole and not ball.is_point() and (is_polytope or self._takes_any_ball):
            return in_full(risk)
        part = restricted(risk, self._state.costs[k], self._parts[k] if is_polytope else None)
        if self._takes_any_ball or "linear" in part.ball.forms or part.ball.is_point():
            return part
        if (inside := faceted(ball, reference, seen)) is not None:
            return Restriction(inside, reference)
        return hull(
            [q for q in seen if ball.violation(q, reference) <= SOLVER_TOLERANCE] or seen[:1]
        )

    def _note(self, verdict: Verdict) -> None:
        """Keep a point's distributions. The saddle differs from the worst one where costs tie."""
        assert verdict.state is not None
        self._state = verdict.state
        for risk, seen, worst in zip(
            self._problem.risks, self._seen, verdict.state.worst, strict=True
        ):
            seen.append(worst.distribution)
            seen += [verdict.saddles[risk.column]] if risk.column in verdict.saddles else []

    def _solve_continuous(self, problem: Problem) -> Verdict | None:
        if not self._continuous:
            return None
        context = self._context.inner(accept_feasible=False).in_process()
        verdict = search(partial(verdicts, self._continuous), problem, self._state, context)
        return verdict if verdict.is_feasible else None


def _mean_row(risk: Risk) -> Sparse:
    return sparse.csr_array(risk.reference[None, :])


def _with_integers_fixed(problem: Problem, point: Array) -> Problem:
    columns = problem.program.columns
    lower, upper = np.where(columns.integer, point, [columns.lower, columns.upper])
    return problem.relaxed().with_columns(lower=lower, upper=upper)


def _boxed(problem: Problem, state: State, scaling: Scaling) -> Problem:
    columns, reach = problem.program.columns, np.ceil(_FAR * scaling.columns)
    reach[problem.risk_columns] = np.inf
    return problem.with_columns(
        lower=np.maximum(columns.lower, np.floor(state.point) - reach),
        upper=np.minimum(columns.upper, np.ceil(state.point) + reach),
    )
