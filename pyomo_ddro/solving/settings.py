"""What the caller of solve() chose, and the clock."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

from pyomo_ddro.errors import InputError, SolveError
from pyomo_ddro.runtime.progress import Watch, is_shown
from pyomo_ddro.solvers.ipopt.solver import Ipopt
from pyomo_ddro.solvers.pyomo_solver.dialects import gap_asked_of
from pyomo_ddro.solvers.pyomo_solver.finding import find_solver
from pyomo_ddro.transformation.plugin import FORMS


class Unsolved(SolveError):
    """Carries what is known so far, up to where it becomes an answer or a plain SolveError."""

    best: Any = None  # the best feasible Attempt
    is_disputed = False  # whether a solver called the problem infeasible


class TimeLimit(Unsolved):
    def __init__(self) -> None:
        super().__init__("Reached the time limit with no verified solution. Raise timelimit=.")


@dataclass(frozen=True)
class Settings:
    """A context manager: it shows the progress, and at the end frees what the routes hold."""

    solver: Any = None  # a Pyomo solver; None for those in process
    form: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    tee: bool = False
    #: The relative gap that the user will take for optimal; None for the usual promise.
    gap: float | None = None
    accept_feasible: bool = False
    best_mean: bool = False
    certify: bool = False
    progress: bool | None = False
    workers: int | None = None
    executor: Any = None
    #: Whether the user named ddro.ipopt as the solver.
    names_ipopt: bool = False
    timelimit: float = math.inf
    deadline: float = math.inf  # by time.monotonic()
    #: Whether the start is the solution of a similar problem.
    is_near: bool = False
    watch: Watch = field(default_factory=Watch)
    #: For a route's own state, which a sweep keeps from one radius to the next.
    memory: dict[Any, Any] = field(default_factory=dict)
    cleanup: ExitStack = field(default_factory=ExitStack)

    @classmethod
    def of(
        cls,
        solver: Any = None,
        *,
        form: str | None = None,
        options: Mapping[str, Any] | None = None,
        timelimit: Any = None,
        gap: Any = None,
        **others: Any,
    ) -> Self:
        """From the keywords of solve(). The clock starts here."""
        started = time.monotonic()
        if form not in (None, *FORMS):
            raise InputError(f"form is {form!r}. Give one of {FORMS}, or leave it out.")
        timelimit = math.inf if timelimit is None else timelimit
        if not isinstance(timelimit, Real) or math.isnan(timelimit):
            raise InputError(f"timelimit is {timelimit!r}. Give a number of seconds.")
        found, options = find_solver(solver), dict(options or {})
        if gap is None:
            gap = options.get("mip_rel_gap") if found is None else gap_asked_of(found, options)
            gap = None if gap is None else float(gap)
        if gap is not None and not (isinstance(gap, Real) and 0 <= float(gap) < math.inf):
            raise InputError(f"gap is {gap!r}. Give a share of the objective, such as 0.01.")
        return cls(
            *(found, form, options),
            gap=float(gap) if gap else None,
            names_ipopt=solver is not None and found is None,
            timelimit=float(timelimit),
            deadline=started + float(timelimit),
            **others,
        )

    def __enter__(self) -> Self:
        if is_shown(self.progress) and not self.tee:
            self.cleanup.enter_context(self.watch.displayed())
        return self

    def __exit__(self, *error: Any) -> None:
        self.cleanup.__exit__(*error)

    @property
    def is_free(self) -> bool:
        """Whether a continuous model may go to any solver. Options alone are meant for IPOPT."""
        is_for_ipopt = self.names_ipopt or self.form == "smooth"
        return self.solver is None and not (is_for_ipopt or self._ipopt_options)

    @property
    def _ipopt_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name != "mip_rel_gap"}

    def ipopt(self, tuning: Mapping[str, Any]) -> Ipopt:
        return Ipopt({**tuning, **self._ipopt_options})

    def restarted(self) -> Self:
        return replace(self, deadline=time.monotonic() + self.timelimit)

    def aside(self, seconds: float = math.inf) -> Self:
        """For a solve of another problem along the way, which may take at most `seconds`."""
        deadline = min(self.deadline, time.monotonic() + seconds)
        return replace(self, gap=None, deadline=deadline, watch=Watch(), memory={}, is_near=False)

    def in_process(self) -> Self:
        """Without the user's solver or its options."""
        return replace(self, solver=None, options={}, form=None, names_ipopt=False)

    def require_time(self) -> None:
        if time.monotonic() >= self.deadline:
            raise TimeLimit
