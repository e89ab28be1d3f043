"""What solving a stochastic program returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.component.report import Report
from pyomo_ddro.errors import SolveError
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.tree import ScenarioSet, ScenarioTree
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solving.answer import decide
from pyomo_ddro.solving.solve import Result
from pyomo_ddro.stochastic.measures import NAME
from pyomo_ddro.stochastic.values import Solutions, labelled_values
from pyomo_ddro.subproblems.messages import SubproblemRequest
from pyomo_ddro.subproblems.subproblems import Subproblems


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ProgramResult(Result):
    """A verified solution of a StochasticProgram."""

    #: The first stage's values, by name.
    decisions: dict[str, float]
    _scenarios: ScenarioTree = field(repr=False)
    #: From a set's number, and a member's or a slice of them, the values of the set's columns.
    _values: Callable[[int, Any], Array] = field(repr=False)

    @property
    def report(self) -> Report:
        """The report on the scenarios' whole costs, each with its best recourse."""
        return self.reports[NAME]

    def scenario(self, name: Any) -> dict[str, float]:
        """The values of one scenario's variables at every stage, by name."""
        number, member = self._scenarios.locate(self._scenarios.number(name))
        names, values = self._scenarios.sets[number].column_names, self._values(number, member)
        return {name: value + 0 for name, value in zip(names, values.tolist(), strict=True) if name}

    def values(self, name: Any) -> Any:
        """A pandas Series of a Var or a named Expression, given by name or as the component.

        It is indexed by the model's own labels, after the scenario if it depends on one.
        """
        x = np.array([self.decisions[own] for own in self._scenarios.decision_names])
        return labelled_values(self._scenarios, x, self._solutions, name)

    @cached_property
    def _solutions(self) -> Solutions:
        return _Remembered(self._values)


class ProgramReport(Report):
    """The Report on given decisions, which also has the values of each scenario's best recourse."""

    def __init__(self, report: Report, tree: ScenarioTree, x: Array, values: Any) -> None:
        vars(self).update(vars(report))
        #: By name, the reports on the program's chance constraints and limits.
        self.reports: dict[str, Any] = {}
        self._tree, self._x, self._solutions = tree, x, _Remembered(values)

    def values(self, name: Any) -> Any:
        """A pandas Series of a Var or a named Expression, as from a solve's result."""
        return labelled_values(self._tree, self._x, self._solutions, name)


class _Remembered(dict[int, Array]):
    """Each scenario set's values, which are fetched once, when they are first asked for."""

    def __init__(self, values: Callable[[int, Any], Array] | None = None) -> None:
        self._values = values

    def __call__(self, number: int) -> Array:
        if number not in self:
            assert self._values is not None
            self[number] = self._values(number, slice(None))
        return self[number]


def stored_values(point: Array, columns: list[Indices], number: int, member: Any) -> Array:
    """Some scenarios' part of a solution of the extensive form."""
    return point[columns[number][member]]


def recourse_values(
    tree: ScenarioTree, x: Array, number: int, member: Any, known: Mapping[int, Array] | None = None
) -> Array:
    """Some scenarios' variables. Unless their set's own are `known`, they are solved for now."""
    scenario_set = tree.sets[number]
    members = np.atleast_1d(np.arange(len(scenario_set))[member])
    values = np.ones((len(members), len(scenario_set.stages)))
    values[:, scenario_set.first_stage] = x
    if known and number in known:
        values[:, scenario_set.own] = known[number][members]
    else:
        values[:, scenario_set.own] = _solved_again(tree, x, scenario_set, members)
    return values if isinstance(member, slice) else values[0]


def _solved_again(
    tree: ScenarioTree, x: Array, scenario_set: ScenarioSet, members: Indices
) -> Array:
    numbers = np.arange(len(members))
    some, solutions = (
        scenario_set.take(members, numbers),
        np.empty((len(members), len(scenario_set.own))),
    )
    with Context() as context, Subproblems(ScenarioTree.of([some]), context, decide) as subproblems:
        for result in subproblems.solve(SubproblemRequest(x, numbers, True), context):
            for failed in result.scenarios[result.statuses != Status.OPTIMAL]:
                name = tree.labels[scenario_set.scenarios[members[failed]]]
                raise SolveError(
                    f"The recourse of scenario {name!r} could not be solved for again."
                )
            solutions[result.scenarios] = result.solutions
    return solutions


def decisions_by_name(scenarios: ScenarioTree, values: Array) -> dict[str, float]:
    return dict(zip(scenarios.decision_names, (values + 0).tolist(), strict=True))
