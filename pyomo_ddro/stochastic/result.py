"""What solving a stochastic program returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.component.report import Report
from pyomo_ddro.errors import SolveError
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solving.answer import decide
from pyomo_ddro.solving.solve import Result
from pyomo_ddro.stochastic.measures import NAME
from pyomo_ddro.subproblems.messages import SubproblemRequest
from pyomo_ddro.subproblems.subproblems import Subproblems


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ProgramResult(Result):
    """A verified solution of a StochasticProgram."""

    #: The first stage's values, by name.
    decisions: dict[str, float]
    _scenarios: ScenarioTree = field(repr=False)
    #: From a scenario set's number and a member's, the values of the set's columns.
    _values: Callable[[int, int], Array] = field(repr=False)

    @property
    def report(self) -> Report:
        """The report on the scenarios' whole costs, each with its best recourse."""
        return self.reports[NAME]

    def scenario(self, name: Any) -> dict[str, float]:
        """The values of one scenario's variables at every stage, by name."""
        number, member = self._scenarios.locate(self._scenarios.number(name))
        names, values = self._scenarios.sets[number].column_names, self._values(number, member)
        return {name: value + 0 for name, value in zip(names, values.tolist(), strict=True) if name}


def stored_values(point: Array, columns: list[Indices], number: int, member: int) -> Array:
    """One scenario's part of a solution of the extensive form."""
    return point[columns[number][member]]


def recourse_values(tree: ScenarioTree, x: Array, number: int, member: int) -> Array:
    """One scenario's variables, solved for when they are asked for."""
    alone = tree.sets[number].take(slice(member, member + 1), np.arange(1))
    request = SubproblemRequest(x, np.arange(1), wants_solutions=True)
    with (
        Context() as context,
        Subproblems(ScenarioTree.of([alone]), context, decide) as subproblems,
    ):
        (result,) = subproblems.solve(request, context)
    if result.statuses[0] != Status.OPTIMAL or result.solutions is None:
        name = tree.labels[tree.sets[number].scenarios[member]]
        raise SolveError(f"The recourse of scenario {name!r} could not be solved for again.")
    values = np.ones(len(alone.stages))
    values[alone.first_stage], values[alone.own] = x, result.solutions[0]
    return values


def decisions_by_name(scenarios: ScenarioTree, values: Array) -> dict[str, float]:
    return dict(zip(scenarios.decision_names, (values + 0).tolist(), strict=True))
