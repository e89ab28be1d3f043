"""The program that a worker process runs: read a case, solve it, reply."""

from __future__ import annotations

import faulthandler
import os
import pickle
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

from pyomo_ddro.batches.checks import PROGRAM_OPTIONS
from pyomo_ddro.batches.plain import plain_values
from pyomo_ddro.batches.row import Row, explain, shortfall, status_of
from pyomo_ddro.batches.worker import GREETING
from pyomo_ddro.errors import InputError
from pyomo_ddro.solving.solve import Result, solve
from pyomo_ddro.stochastic.program import StochasticProgram

# The batch has shared out the cores, and shows the progress.
_ALONE: dict[str, Any] = {"workers": 1, "progress": False}


def serve() -> None:
    """Solve requests from standard input until it closes.

    Each request gets two replies: None when it is loaded, and then its Row.
    """
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # The user's code must neither read the requests nor print among the replies.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if sys.platform != "win32":  # a fork that held the pipe open would hide this process's death
        os.register_at_fork(after_in_child=replies.close)
    faulthandler.enable()

    def reply(message: Row | None) -> None:
        pickle.dump(message, replies)
        replies.flush()

    replies.write(b"\n" + GREETING)
    while requests.peek(1):
        job, case = pickle.load(requests)
        try:
            arguments = (*pickle.loads(job), pickle.loads(case))
        except Exception as error:
            reply(None)
            advice = "Make the modules that it uses importable there."
            reply(Row(status="error", error=f"The worker cannot load the case: {error}. {advice}"))
        else:
            reply(None)
            reply(_solved(*arguments))


def _solved(
    build: Callable[..., Any],
    extract: Callable[[Any], Any] | None,
    solve_options: Mapping[str, Any],
    case: Mapping[str, Any],
) -> Row:
    started = time.perf_counter()
    try:
        result, solved = _solve(build(**case), _ALONE | dict(solve_options))
        values = plain_values(
            getattr(result, "decisions", {}) if extract is None else extract(solved)
        )
    except BaseException as error:  # sys.exit() too
        seconds = time.perf_counter() - started
        return Row(status=status_of(error), error=explain(error), seconds=seconds)
    return Row(
        status=result.status,
        objective=float(result.objective),
        error=shortfall(result.status, result.bound),
        values=values,
        seconds=time.perf_counter() - started,
    )


def _solve(built: Any, options: dict[str, Any]) -> tuple[Result, Any]:
    """The result, and what `extract` takes."""
    if built is None:
        raise InputError("build returned None. End it with `return model`.")
    if isinstance(built, tuple) and len(built) == 2 and isinstance(built[0], StochasticProgram):
        if "ball" in options:
            raise InputError("build returned a ball, and ball= gives another. Keep one of them.")
        built, options = built[0], options | {"ball": built[1]}
    if isinstance(built, StochasticProgram):
        if "ball" not in options:
            raise InputError(
                "build returned a StochasticProgram with no ball. Pass ball= to solve_batch, or "
                "end build with `return program, ball`."
            )
        result = built.solve(**options)
        return result, result
    for name in PROGRAM_OPTIONS:
        if name in options:
            raise InputError(
                f"{name}= is for a StochasticProgram, and build returned a {type(built).__name__}. "
                "Leave it out: a model's Expectations have their own balls."
            )
    return solve(built, **options), built
