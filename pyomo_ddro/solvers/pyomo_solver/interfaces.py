"""Pyomo's several ways to call a solver, behind one."""

from __future__ import annotations

import math
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from pyomo_ddro.program.candidate import Status
from pyomo_ddro.solvers.pyomo_solver.dialects import dialect_of
from pyomo_ddro.tolerances import NO_LIMIT

_MOST_DISJUNCTS = 50  # for one integer; each brings a binary variable
# By the names of the termination conditions of all the interfaces.
_STATUSES = {
    name: status
    for status, names in {
        Status.OPTIMAL: "optimal locallyOptimal globallyOptimal convergenceCriteriaSatisfied",
        Status.INFEASIBLE: "infeasible provenInfeasible",
        Status.LOCALLY_INFEASIBLE: "locallyInfeasible",
        Status.UNBOUNDED: "unbounded infeasibleOrUnbounded",
        Status.TIME_LIMIT: "maxTimeLimit",
        Status.ITERATION_LIMIT: "maxIterations iterationLimit maxEvaluations objectiveLimit",
        Status.STALLED: "minStepLength",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Call:
    """What one call of a solver is given besides the model."""

    options: Mapping[str, Any]
    tee: bool = False
    seconds: float | None = None
    wants_duals: bool = False
    #: If the model is that of the last call, the variables whose bounds have changed since.
    changed: Sequence[Any] = ()


@dataclass(frozen=True)
class Outcome:
    """How a call ended. A point that it found is in the model's variables."""

    condition: str
    has_point: bool = False
    duals: Mapping[Any, float] | None = None
    bound: float | None = None

    @property
    def status(self) -> Status:
        return _STATUSES.get(self.condition, Status.FAILED)


class Interface(ABC):
    """A Pyomo solver object, which is left with the options that it had."""

    def __init__(self, solver: Any, name: str) -> None:
        self.solver, self.name, self.dialect = solver, name, dialect_of(name)

    @property
    def options(self) -> dict[str, Any]:
        """The options that are set on the solver object itself."""
        return dict((getattr(self.solver, "options", None) or {}).items())

    @property
    def is_program(self) -> bool:
        """Whether it runs an executable, which Pyomo itself stops at a time limit."""
        return any(
            hasattr(owner, "executable")
            for owner in (self.solver, getattr(self.solver, "config", None))
        )

    @property
    def is_persistent(self) -> bool:
        """Whether it keeps an LP in memory between calls, and gives its multipliers."""
        keeps = hasattr(self.solver, "set_instance") and not self.is_program
        return keeps and self.dialect.is_global and self.dialect.gives_duals

    def gap(self, options: Mapping[str, Any]) -> Any:
        """The relative gap that the user set in the solver's own terms, or None."""
        config, names = getattr(self.solver, "config", None), self.dialect.gap_options
        given = [source.get(name) for source in (options, self.options) for name in names]
        given += [getattr(config, name, None) for name in ("rel_gap", "mip_gap")]
        return next((gap for gap in given if gap is not None), None)

    def solve(self, model: Any, call: Call) -> Outcome:
        """Solve a model that we have written."""
        try:
            return self._solve(model, call)
        except subprocess.TimeoutExpired:
            return Outcome("maxTimeLimit")

    @abstractmethod
    def _solve(self, model: Any, call: Call) -> Outcome: ...


def interface_of(solver: Any) -> Interface:
    """The interface for a solver object."""
    modules = [kind.__module__ for kind in type(solver).__mro__]
    for module in modules:
        if ".appsi.solvers." in module:
            return _Appsi(solver, f"appsi_{module.rpartition('.')[2]}")
        for word in ("mindtpy", "gdpopt"):
            if f".contrib.{word}." in module:
                return _MetaSolver(solver, word)
    name = str(getattr(solver, "name", None) or type(solver).__name__)
    is_new = any(module.startswith("pyomo.contrib.solver.") for module in modules)
    return (_Contrib if is_new else _Original)(solver, name)


class _Original(Interface):
    """The interfaces in `pyomo.opt`, which write files, call a library, or are persistent."""

    def __init__(self, solver: Any, name: str) -> None:
        super().__init__(solver, name)
        if hasattr(solver, "has_instance") and solver.has_instance():  # which must stay the user's
            self.solver = type(solver)()
            self.solver.options.update(solver.options)
        self._loaded = None

    def _solve(self, model: Any, call: Call) -> Outcome:
        solver, options, limit = self.solver, dict(call.options), {}
        if call.seconds is not None:
            # GLPK reads only whole seconds.
            limit["timelimit"] = math.ceil(call.seconds) if "glpk" in self.name else call.seconds
            if self.dialect.time_option:
                options.setdefault(self.dialect.time_option, call.seconds)
        if call.wants_duals and not hasattr(model, "dual"):
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if hasattr(solver, "set_instance"):
            if model is not self._loaded:
                solver.set_instance(model)
                self._loaded = model
            for variable in call.changed:
                solver.update_var(variable)
        results = solver.solve(model, load_solutions=False, options=options, tee=call.tee, **limit)
        has_point = bool(len(results.solution) and results.solution(0).variable)
        if has_point:
            results.solver.status = pyo.SolverStatus.ok  # or Pyomo warns when a limit was reached
            model.solutions.load_from(results)
        duals = getattr(model, "dual", None) or None
        condition = str(results.solver.termination_condition)
        return Outcome(condition, has_point, duals, _number(results.problem.lower_bound))


class _Appsi(Interface):
    """The interfaces in `pyomo.contrib.appsi`."""

    @property
    def _attribute(self) -> str:
        return f"{self.name.removeprefix('appsi_')}_options"

    @property
    def options(self) -> dict[str, Any]:
        return dict(getattr(self.solver, self._attribute, {}))

    def _solve(self, model: Any, call: Call) -> Outcome:
        solver, config = self.solver, self.solver.config
        options = getattr(solver, self._attribute, {})
        solver.config = config(
            {"load_solution": False, "stream_solver": call.tee, "time_limit": call.seconds}
        )
        setattr(solver, self._attribute, dict(call.options))
        try:
            results = _unwrapped(solver, "pyomo.contrib.appsi.base", "LegacySolverInterface")(model)
        finally:
            solver.config = config
            setattr(solver, self._attribute, options)
        return _loaded(results, results.best_feasible_objective, results.best_objective_bound, call)


class _Contrib(Interface):
    """The interfaces in `pyomo.contrib.solver`."""

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.solver.config.solver_options.items())

    def _solve(self, model: Any, call: Call) -> Outcome:
        settings: dict[str, Any] = {"solver_options": dict(call.options), "tee": call.tee}
        if call.seconds is not None:
            settings["time_limit"] = call.seconds
        if "ipopt" in self.name:  # rows that the writer eliminates would have no multipliers
            settings["writer_config"] = {"linear_presolve": False}
        solve = _unwrapped(self.solver, "pyomo.contrib.solver.common.base", "LegacySolverWrapper")
        results = solve(
            model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **settings
        )
        return _loaded(results, results.incumbent_objective, results.objective_bound, call)


class _MetaSolver(Interface):
    """MindtPy and GDPopt, which take their options as keywords and always load their solution."""

    def _solve(self, model: Any, call: Call) -> Outcome:
        options = {"tee": call.tee, **call.options}
        if call.seconds is not None:
            options["time_limit"] = math.ceil(call.seconds)
        is_general = type(self.solver).__name__ == "GDPoptSolver"
        if is_general and "strategy" not in options:
            options.setdefault("algorithm", "LOA")
        integers = [variable for variable in model.x.values() if variable.is_integer()]
        if self.name == "gdpopt":
            _write_as_disjunctions(model, integers)
        results = self.solver.solve(model, **options)
        if self.name == "gdpopt" and str(results.solver.termination_condition) == "feasible":
            # Its cuts prove nothing unless it can see that the model is convex.
            search = pyo.SolverFactory("gdpopt.enumerate")
            results = search.solve(
                model, **{k: v for k, v in options.items() if k in search.CONFIG}
            )
        bound, objective = map(_number, (results.problem.lower_bound, results.problem.upper_bound))
        condition = str(results.solver.termination_condition)
        if not integers:
            # It has only called its subsolver, and GDPopt does not say how that ended.
            return Outcome(condition.replace("unknown", "optimal"), has_point=True)
        return Outcome(condition, objective is not None, None, bound)


def _write_as_disjunctions(model: Any, integers: Sequence[Any]) -> None:
    """Let a Disjunction choose each integer's value. GDPopt's search can cycle on other choices."""
    from pyomo.gdp import Disjunction

    few = [x for x in integers if None not in x.bounds and 0 < x.ub - x.lb < _MOST_DISJUNCTS]
    model.choice = Disjunction(range(len(few)))
    for k, x in enumerate(few):
        model.choice[k] = [[x == value] for value in range(int(x.lb), int(x.ub) + 1)]
        x.domain, x.bounds = pyo.Reals, x.bounds


def _unwrapped(solver: Any, module: str, wrapper: str) -> Callable[..., Any]:
    """A newer interface's own `solve`, without the wrapper that SolverFactory puts around it."""
    kind = getattr(sys.modules[module], wrapper)
    own: Any = super(kind, solver) if isinstance(solver, kind) else solver
    return own.solve


def _loaded(results: Any, objective: float | None, bound: Any, call: Call) -> Outcome:
    """Load the results of a newer interface."""
    duals = None
    if objective is not None:
        results.solution_loader.load_vars()
        if call.wants_duals:
            with suppress(Exception):  # each solver has its own error for duals that it lacks
                duals = results.solution_loader.get_duals()
    return Outcome(results.termination_condition.name, objective is not None, duals, _number(bound))


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < NO_LIMIT else None
