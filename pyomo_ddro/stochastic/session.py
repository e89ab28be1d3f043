"""One program under one ball after another. Each solve keeps what the next can use."""

from __future__ import annotations

from functools import cached_property

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.reductions.extensive import Extensive
from pyomo_ddro.solving.decomposition import Decomposition, pays
from pyomo_ddro.solving.routes.decomposed import DECLINED
from pyomo_ddro.solving.settings import Settings
from pyomo_ddro.stochastic.decomposed import is_allowed, solve_decomposed
from pyomo_ddro.stochastic.measures import Measured, require_ball
from pyomo_ddro.stochastic.recourse import two_stage
from pyomo_ddro.stochastic.result import ProgramResult
from pyomo_ddro.stochastic.whole import solve_whole


class Session:
    """Use it inside `with settings:`, which frees the decomposition's workers."""

    def __init__(self, scenarios: ScenarioTree, nested: bool, settings: Settings) -> None:
        self._scenarios, self._settings = scenarios, settings
        self._nested = nested and scenarios.stage_count > 2
        self._last: Array | None = None

    def solve(self, ball: Ball, settings: Settings) -> ProgramResult:
        """`settings` are the session's, with the clock of this solve."""
        require_ball(ball)
        if (method := self._decomposition) and pays(method.program, [ball]):
            if result := solve_decomposed(self._scenarios, method, ball, settings):
                return result
            settings.memory[DECLINED] = True
        measured = self._measured
        result, self._last = solve_whole(
            measured, measured.problem(ball), ball, settings, self._last
        )
        return result

    @cached_property
    def _decomposition(self) -> Decomposition | None:
        settings = self._settings
        program = two_stage(self._scenarios) if is_allowed(settings) else None
        if program is None or not any(family.template.size for family in program.families):
            return None
        method = Decomposition(program, settings.workers, settings.executor)
        return settings.cleanup.enter_context(method)

    @cached_property
    def _measured(self) -> Measured:
        return Measured(Extensive(self._scenarios), self._nested)
