"""IPOPT in process, as a Solver."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo_ddro.program.candidate import Candidate
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program
from pyomo_ddro.runtime.context import Context, IterationLimit, Iterations
from pyomo_ddro.solvers.base import Request, Solver
from pyomo_ddro.solvers.ipopt.precise import run_precisely


class Ipopt(Solver):
    """IPOPT with these options, whose runs count against a budget of iterations."""

    name = "IPOPT"
    forms = ("linear", "smooth")
    has_exact_bounds = True

    def __init__(self, options: Mapping[str, Any], iterations: Iterations) -> None:
        self._options, self._iterations = options, iterations

    @classmethod
    def tuned(cls, tuning: Mapping[str, Any], context: Context) -> Ipopt:
        """IPOPT with an algorithm's options, and the user's on top."""
        return cls({**tuning, **context.options.ipopt_options}, context.iterations)

    def accepts(self, program: Program) -> bool:
        return not program.columns.integer[program.variables].any()

    def solve(self, program: Program, request: Request) -> Candidate:
        if self._iterations.spent >= self._iterations.limit and self._iterations.spent:
            raise IterationLimit
        candidate = super().solve(program, request)
        self._iterations.spent += candidate.iterations
        return candidate

    def run(self, program: Program, request: Request) -> Candidate:
        options = {"nlp_scaling_method": "none", **self._limited(request)}
        return run_precisely(program, Derivatives(program), options, request.tee)

    def _limited(self, request: Request) -> dict[str, Any]:
        """The options, with the time and the iterations that are left."""
        left, budget = request.seconds_left(), self._iterations
        options = {**({} if left is None else {"max_wall_time": left}), **self._options}
        if budget.limit < math.inf:
            options["max_iter"] = int(budget.limit) - budget.spent
        return options
