"""Run a Program through the C interface of the IPOPT library that comes with casadi."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, closing
from ctypes import c_bool, c_char_p, c_double, c_int, c_void_p
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from pyomo_ddro.arrays import Array
from pyomo_ddro.errors import DDROError, InputError
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.program import Program
from pyomo_ddro.program.templates import SYMBOLICS
from pyomo_ddro.runtime import blas
from pyomo_ddro.solvers.ipopt.evaluation import (
    HESSIAN,
    ITERATION,
    JACOBIAN,
    ROWS,
    VECTOR,
    Callbacks,
)
from pyomo_ddro.solvers.ipopt.log import Log
from pyomo_ddro.solvers.ipopt.options import as_number, as_text, in_ipopts_words

# IPOPT's return codes: the status, and the meaning.
_ENDINGS = {
    0: (Status.OPTIMAL, "optimal solution found"),
    1: (Status.OPTIMAL, "solved to the acceptable level"),
    2: (Status.LOCALLY_INFEASIBLE, "converged to a point of local infeasibility"),
    3: (Status.STALLED, "the search direction became too small"),
    4: (Status.UNBOUNDED, "the iterates diverged"),
    -1: (Status.ITERATION_LIMIT, "reached the iteration limit"),
    -2: (Status.FAILED, "the restoration phase failed"),
    -3: (Status.FAILED, "could not compute a step"),
    -4: (Status.TIME_LIMIT, "reached the CPU time limit"),
    -5: (Status.TIME_LIMIT, "reached the time limit"),
    -11: (Status.FAILED, "the problem is not well defined"),
    -13: (Status.FAILED, "a function or derivative is NaN or infinite; try another start"),
    -102: (Status.FAILED, "ran out of memory"),
}
_INVALID_OPTION = -12
_FILES = ("libipopt.so.?", "libipopt.?.dylib", "libipopt*.dll", "ipopt*.dll", "libipopt.so")


@dataclass(frozen=True)
class Hints:
    """What IPOPT reads only when an option asks for it. Rows include the objective's."""

    #: For nlp_scaling_method=user-scaling: the factors of the rows, and of the variables.
    scaling: tuple[Array, Array] | None = None
    #: For warm_start_init_point=yes: the multipliers of the rows, and of the two bounds.
    multipliers: tuple[Array, Array, Array] | None = None


@cache
def _library() -> ctypes.CDLL:
    with SYMBOLICS:
        casadi.has_nlpsol("ipopt")  # loads the libraries that IPOPT needs, on every platform
    wheel, prefix = Path(casadi.__file__).parent, Path(sys.base_prefix)
    # The wheel holds its own IPOPT. conda's casadi uses the environment's.
    for folder, pattern in product((wheel, prefix / "lib", prefix / "Library" / "bin"), _FILES):
        for path in folder.glob(pattern):
            library = ctypes.CDLL(str(path))
            library.CreateIpoptProblem.restype = c_void_p
            library.CreateIpoptProblem.argtypes = [
                *(c_int, c_void_p, c_void_p) * 2,
                *(c_int, c_int, c_int, VECTOR, ROWS, VECTOR, JACOBIAN, HESSIAN),
            ]
            for name, kind in (("Str", c_char_p), ("Int", c_int), ("Num", c_double)):
                setter = getattr(library, f"AddIpopt{name}Option")
                setter.argtypes, setter.restype = [c_void_p, c_char_p, kind], c_bool
            library.SetIntermediateCallback.argtypes = [c_void_p, ITERATION]
            library.OpenIpoptOutputFile.argtypes = [c_void_p, c_char_p, c_int]
            library.SetIpoptProblemScaling.argtypes = [c_void_p, c_double, c_void_p, c_void_p]
            library.IpoptSolve.argtypes = [c_void_p] * 8
            library.FreeIpoptProblem.argtypes = [c_void_p]
            blas.note_new_library()
            return library
    raise DDROError(
        f"There is no IPOPT library in {wheel}. Install casadi's own wheel: "
        "pip install --force-reinstall casadi"
    )


def version() -> tuple[int, ...]:
    """The version of the IPOPT library."""
    parts = [c_int() for _ in range(3)]
    if not hasattr(_library(), "GetIpoptVersion"):  # added in 3.14.18
        return (3, 14)
    _library().GetIpoptVersion(*map(ctypes.byref, parts))
    return tuple(part.value for part in parts)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit every BLAS, including IPOPT's own, to one thread."""
    _library()  # or its BLAS would be missed
    return blas.one_blas_thread()


def run(
    program: Program,
    derivatives: Derivatives,
    options: Mapping[str, Any],
    tee: bool = False,
    hints: Hints | None = None,
) -> Candidate:
    """Solve a program that has at least one variable."""
    variables, constraints, columns = program.variables, program.constraints, program.columns
    row_bounds = program.lower[constraints], program.upper[constraints]
    # IPOPT refuses more equations than variables, and with as many it ignores the objective, even
    # if they are redundant. Spare variables that stay at 0 make it solve these like any others.
    free = np.count_nonzero(columns.lower[variables] < columns.upper[variables])
    spare = max(int(np.count_nonzero(np.equal(*row_bounds)) - free) + 1, 0)

    def padded(values: Array, fill: float = 0) -> Array:
        return np.concatenate([values, np.full(spare, float(fill))])

    hints, n = hints or Hints(), len(variables)
    x = padded(columns.start[variables])
    x_bounds = padded(columns.lower[variables], -1), padded(columns.upper[variables], 1)
    multipliers, *z = hints.multipliers or (np.zeros(len(program.lower)), *np.zeros((2, n)))
    y, z = multipliers[constraints], [padded(values) for values in z]
    settings = {"sb": "yes", **in_ipopts_words(options)}
    if not derivatives.has_hessian:
        settings["hessian_approximation"] = "limited-memory"
    halts = settings.pop("halt_on_ampl_error", "no") == "yes"

    library = _library()
    with ExitStack() as stack:
        log = stack.enter_context(Log.taking(settings, tee))
        callbacks = stack.enter_context(
            closing(Callbacks(program, derivatives, log.forward, halts))
        )
        problem = library.CreateIpoptProblem(
            len(x),
            *_addresses(*x_bounds),
            len(y),
            *_addresses(*row_bounds),
            *callbacks.sizes,
            0,
            *callbacks.evaluators,
        )
        if not problem:
            return Candidate(Status.FAILED, f"IPOPT: {_ENDINGS[-11][1]}")
        stack.callback(library.FreeIpoptProblem, problem)
        _set_options(problem, settings)
        for path, level in log.journals:
            library.OpenIpoptOutputFile(problem, os.fsencode(path), level)
        if hints.scaling is not None:
            of_rows, of_variables = hints.scaling
            factors = padded(of_variables, 1), of_rows[constraints]
            library.SetIpoptProblemScaling(problem, of_rows[0], *_addresses(*factors))
        library.SetIntermediateCallback(problem, callbacks.monitor)
        with one_blas_thread(), np.errstate(all="ignore"), callbacks.guard.raising_afterwards():
            code = library.IpoptSolve(problem, x.ctypes.data, None, None, *_addresses(y, *z), None)

    if code == _INVALID_OPTION:
        raise InputError(
            f"IPOPT cannot run with the options {dict(options)}. The linear solver that comes "
            "with it is MUMPS; pass tee=True for IPOPT's own reason."
        )
    multipliers = np.zeros(len(program.lower))
    multipliers[0], multipliers[constraints] = 1, y
    status, message = _ENDINGS.get(code, (Status.FAILED, f"ended with code {code}"))
    point = np.nan_to_num(columns.start)
    point[variables] = x[:n]
    return Candidate(
        status,
        f"IPOPT: {message}",
        point=point,
        multipliers=multipliers,
        bound_multipliers=(z[0][:n], z[1][:n]),
        iterations=callbacks.iterations,
    )


def _addresses(*arrays: Array) -> list[int]:
    return [array.ctypes.data for array in arrays]


def _set_options(problem: int, options: Mapping[str, Any]) -> None:
    """Set IPOPT's options, or raise an InputError for one that it rejects.

    Each option has a setter for its type, which only IPOPT knows, so they are tried in turn.
    """
    library = _library()
    # A solve with no starting point only applies the options, so the wrong setters stay silent.
    library.AddIpoptIntOption(problem, b"print_level", 0)
    library.AddIpoptStrOption(problem, b"option_file_name", b"")
    library.IpoptSolve(problem, *[None] * 7)

    def is_set(name: bytes, text: str) -> bool:
        if library.AddIpoptStrOption(problem, name, text.encode()):
            return True
        try:
            number = as_number(text)
        except ValueError:
            return False
        is_whole = number.is_integer() and abs(number) <= np.iinfo(np.intc).max
        return (is_whole and library.AddIpoptIntOption(problem, name, int(number))) or (
            not np.isnan(number) and library.AddIpoptNumOption(problem, name, number)
        )

    for name, value in options.items():
        if not is_set(name.encode(), as_text(value)):
            raise InputError(
                f"IPOPT rejected the option {name}={value!r}. Check its name and its value "
                "against IPOPT's list of options."
            )
