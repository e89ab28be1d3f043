"""One program's decomposition, with all that it has learnt."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.errors import SolveError
from pyomo_ddro.program.two_stage import TwoStage
from pyomo_ddro.runtime.blas import one_blas_thread
from pyomo_ddro.solving.decomposition.choice import require_workers
from pyomo_ddro.solving.decomposition.goal import Goal
from pyomo_ddro.solving.decomposition.highs import OutOfTime, release_threads
from pyomo_ddro.solving.decomposition.integers import search_integers
from pyomo_ddro.solving.decomposition.level import Search
from pyomo_ddro.solving.decomposition.master import Bound, Region, Undecided
from pyomo_ddro.solving.decomposition.oracle import Oracle
from pyomo_ddro.solving.decomposition.scenarios.crew import Crew
from pyomo_ddro.solving.decomposition.scenarios.remote import Remote
from pyomo_ddro.solving.decomposition.scenarios.share import FAILED, Answers, Question, Share
from pyomo_ddro.solving.decomposition.solution import Evaluation, Solution, saddle_distributions
from pyomo_ddro.solving.decomposition.units import choose_units, mean_solution
from pyomo_ddro.solving.settings import Settings


class Decomposition:
    """Hold it over a sweep: its scenarios' cuts and bases do not depend on the ball.

    `keeps_duals` keeps what `recourses` needs to give the multipliers of the scenarios' rows.
    """

    def __init__(
        self,
        program: TwoStage,
        workers: int | None = None,
        executor: Any = None,
        keeps_duals: bool = False,
    ) -> None:
        require_workers(workers, executor)
        self.program, self._keeps_duals = program, keeps_duals
        self._workers, self._executor = workers, executor
        self._oracle: Oracle | None = None
        self._start = np.clip(0.0, program.first.lower, program.first.upper)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._oracle is not None:
            self._oracle.scenarios.close()
            release_threads()

    @property
    def effort(self) -> tuple[int, int]:
        """The rounds of questions to the scenarios so far, and the scenarios solved in them."""
        return (0, 0) if self._oracle is None else (self._oracle.rounds, self._oracle.solves)

    def solve(self, goal: Ball | Goal, settings: Settings | None = None) -> Solution:
        """Minimise the first stage's cost plus the worst mean over a ball, or a wider goal."""
        goal = Goal.of(self.program, goal) if isinstance(goal, Ball) else goal
        settings, first, search = settings or Settings(), self.program.first, None
        try:
            with one_blas_thread():
                oracle = self._prepared(settings.deadline)
                region = Region(first, oracle.units)
                search = Search(goal, oracle, region, settings.gap, settings.watch.show)
                if first.integer.any():
                    proof = search_integers(search, self._start)
                else:
                    proof = search.descend((first.lower, first.upper), self._start)[1]
            if search.best is None:
                raise Undecided("no point meets every constraint")
            if search.best.objective - search.bound > search.best.allowed:
                raise Undecided("the gap stopped closing")
        except OutOfTime:
            return self._solution("limit", "the time ran out", search)
        except Undecided as reason:
            return self._solution("undecided", str(reason), search)
        self._start = search.best.x
        return self._solution("optimal", "optimal", search, proof)

    def evaluate(self, x: Array) -> Evaluation:
        first, costs = self.program.first, np.empty(len(self.program))
        for reply in self._answers(x, np.arange(len(costs))):
            costs[reply.scenarios] = reply.costs
        return Evaluation(costs + first.cost @ x + first.constant)

    def recourse(self, x: Array, scenario: int) -> Array:
        """The best values of one scenario's own variables."""
        (reply,) = self._answers(x, np.array([scenario]), wants_own=True)
        assert reply.own is not None
        return np.asarray(reply.own[0])

    def recourses(self, solution: Solution) -> tuple[list[Array], list[Array] | None]:
        """For each family, with a row a member: the own variables, and the rows' multipliers.

        The multipliers are those of the extensive form, if they were kept and there is a proof.
        """
        assert solution.x is not None and self._oracle is not None
        families = self.program.families
        own = [np.empty((len(family), family.template.size)) for family in families]
        parts: Iterable[tuple[Indices, Array | None]] = solution.own or (
            (reply.scenarios, reply.own)
            for reply in self._answers(solution.x, np.arange(len(self.program)), wants_own=True)
        )
        for scenarios, values in parts:
            family, members = self._located(scenarios)
            own[family][members] = values
        if not (self._keeps_duals and solution.proof.proof):
            return own, None
        duals = [np.zeros((len(family), len(family.template.row_lower))) for family in families]
        for scenarios, multipliers in self._oracle.multipliers(solution.proof):
            family, members = self._located(scenarios)
            duals[family][members] += multipliers
        return own, duals

    def _prepared(self, deadline: float, x: Array | None = None) -> Oracle:
        if self._oracle is None:
            program, shared = self.program, self.program.first.size
            mean = mean_solution(program, deadline) if x is None else x
            self._start = self._start if mean is None else mean
            units, family_units = choose_units(program, self._start)
            is_linked = np.zeros(shared, dtype=bool)
            for family in program.families:
                columns = family.template.matrix.indices
                is_linked[columns[columns < shared]] = True
                is_linked |= family.template.cost[:shared] != 0
                if "cost" in family.varying:
                    is_linked[
                        family.varying["cost"].where[family.varying["cost"].where < shared]
                    ] = True
            linked, is_local = np.flatnonzero(is_linked), self._executor is None
            share = Share(
                program.families, family_units, linked, Crew((is_local and self._workers) or 1)
            )
            scenarios = share if is_local else Remote(share, self._executor, self._workers)
            self._oracle = Oracle(program, scenarios, linked, units, self._keeps_duals)
        self._oracle.deadline = deadline
        return self._oracle

    def _answers(self, x: Array, scenarios: Indices, wants_own: bool = False) -> Iterator[Answers]:
        x = np.asarray(x, dtype=float)
        oracle = self._prepared(math.inf, x)
        question = Question(x[oracle.linked], scenarios, wants_own, wants_slopes=False)
        with one_blas_thread():
            replies = oracle.scenarios.answer(question, math.inf)
        for reply in replies:
            for scenario in reply.scenarios[reply.states == FAILED]:
                raise SolveError(
                    f"HiGHS could not solve the recourse of scenario number {scenario}. Check that "
                    "its data are finite, and span fewer than 15 orders of magnitude."
                )
            yield reply

    def _solution(
        self, status: Any, message: str, search: Search | None, proof: Bound | None = None
    ) -> Solution:
        if search is None or search.best is None or search.best.values is None:
            return Solution(
                status, message, search.bound if search and status == "limit" else -math.inf
            )
        best, first, proof = search.best, self.program.first, proof or Bound(-math.inf)
        assessment = search.goal.assess(best.x, search.best.values)
        return Solution(
            *(status, message, min(search.bound, best.objective), best.x, best.objective),
            costs=search.best.values + first.cost @ best.x + first.constant,
            distributions=saddle_distributions(assessment, proof),
            proof=proof,
            own=best.own,
            violation=best.violation,
        )

    def _located(self, scenarios: Indices) -> tuple[int, Indices]:
        """The family of some scenarios that share one, and their places in it."""
        families, members = self._directory
        return int(families[scenarios[0]]), members[scenarios]

    @cached_property
    def _directory(self) -> Indices:
        directory = np.empty((2, len(self.program)), np.intp)
        for number, family in enumerate(self.program.families):
            directory[0, family.scenarios] = number
            directory[1, family.scenarios] = np.arange(len(family))
        return directory
