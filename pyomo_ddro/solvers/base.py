"""What every solver offers: it says what it accepts, takes a Program and gives an Outcome."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_ddro.arrays import Array
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program
from pyomo_ddro.program.templates import TemplateKernel
from pyomo_ddro.runtime.stopping import run_or_kill

# With fewer nonzeros every step is short, so a solver looks at its clock often enough.
_PUNCTUAL_SIZE = 20_000
_SHORTEST_LIMIT = 1e-9  # seconds; solvers refuse a limit of 0


@dataclass(frozen=True)
class Request:
    """What is asked of any solver, whatever its own options."""

    tee: bool = False
    deadline: float = math.inf  # by time.monotonic()
    #: The relative gap at which an integer solver may stop; None for as near as it can get.
    gap: float | None = None
    #: The constant that makes the objective a multiple of the user's, to which `gap` applies.
    offset: float = 0.0
    #: Takes the best objective and bound so far, without the offset.
    report: Callable[[float, float], None] | None = None

    def seconds_left(self) -> float | None:
        if self.deadline == math.inf:
            return None
        return max(self.deadline - time.monotonic(), _SHORTEST_LIMIT)


@dataclass(frozen=True)
class Outcome:
    """Where a solver stopped. `multipliers @ rows` is the Lagrangian, so the first is 1."""

    condition: str  # the name of one of Pyomo's termination conditions
    message: str
    x: Array | None = None
    multipliers: Array | None = None
    bound_multipliers: tuple[Array, Array] | None = None
    iterations: int = 0
    #: What a search over integers proved: no objective is lower.
    bound: float | None = None
    #: The relaxation, with the same rows and variables, that the multipliers belong to, if any.
    relaxation: Program | None = None


class Solver(ABC):
    name: str
    #: The forms of a dual that it takes, in order of preference.
    forms: tuple[str, ...]
    #: Whether it relaxes no bound, so that a floor may come very close to 0.
    has_exact_bounds = False
    #: Whether its verdicts hold everywhere, and not only near where it started.
    is_global = False

    @abstractmethod
    def accepts(self, program: Program) -> bool: ...

    @abstractmethod
    def run(self, program: Program, derivatives: Derivatives, request: Request) -> Outcome:
        """Solve a well-scaled program that it accepts, and that has at least one variable."""

    def may_overrun(self, program: Program) -> bool:
        """Whether one step can take it well past its time limit."""
        size = program.rows.nnz + sum(family.inputs.nnz for family in program.used_families)
        return size > _PUNCTUAL_SIZE

    def run_on_time(self, program: Program, derivatives: Derivatives, request: Request) -> Outcome:
        """`run`, stopped by force if need be. The user's own code stays in the user's process."""
        is_algebra = all(isinstance(f.kernel, TemplateKernel) for f in program.used_families)
        if request.deadline == math.inf or not (is_algebra and self.may_overrun(program)):
            return self.run(program, derivatives, request)
        outcome = run_or_kill(
            lambda report: self.run(program, derivatives, replace(request, report=report)),
            request.deadline,
            request.report,
        )
        return outcome or Outcome("maxTimeLimit", f"{self.name}: reached the time limit")
