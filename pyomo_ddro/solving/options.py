"""Check the keywords of `solve`, and start the clock."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from pyomo_ddro.errors import InputError
from pyomo_ddro.runtime.context import Context, Options
from pyomo_ddro.runtime.deadline import Deadline
from pyomo_ddro.solvers.pyomo_solver.finding import find_solver
from pyomo_ddro.transformation.plugin import FORMS


def context_of(
    solver: Any = None,
    *,
    form: str | None = None,
    options: Mapping[str, Any] | None = None,
    timelimit: Any = None,
    gap: Any = None,
    workers: Any = None,
    executor: Any = None,
    **others: Any,
) -> Context:
    """The context of a solve that starts now, from the keywords of `solve`."""
    if form not in (None, *FORMS):
        raise InputError(f"form is {form!r}. Give one of {FORMS}, or leave it out.")
    timelimit = math.inf if timelimit is None else timelimit
    if not isinstance(timelimit, Real) or math.isnan(timelimit):
        raise InputError(f"timelimit is {timelimit!r}. Give a number of seconds.")
    deadline = Deadline.after(float(timelimit))
    _require_workers(workers, executor)
    found, options = find_solver(solver), dict(options or {})
    if gap is None:
        gap = options.get("mip_rel_gap") if found is None else found.gap(options)
        with suppress(TypeError, ValueError):  # solvers also take their options as text
            gap = float(gap)
    if gap is not None and not (isinstance(gap, Real) and 0 <= float(gap) < math.inf):
        raise InputError(f"gap is {gap!r}. Give a share of the objective, such as 0.01.")
    chosen = Options(
        solver=found,
        names_ipopt=solver is not None and found is None,
        solver_options=options,
        form=form,
        timelimit=float(timelimit),
        gap=float(gap) if gap else None,
        workers=workers,
        executor=executor,
        **others,
    )
    return Context(chosen, deadline)


def _require_workers(workers: Any, executor: Any) -> None:
    is_count = isinstance(workers, Integral) and not isinstance(workers, bool) and int(workers) > 0
    if workers is not None and not is_count:
        raise InputError(f"workers is {workers!r}. Give a whole number from 1 up.")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor is {executor!r}. Give a Dask Client or a concurrent.futures executor."
        )
