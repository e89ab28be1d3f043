"""What solving a stochastic program returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyomo_ddro.arrays import Array
from pyomo_ddro.component.report import Report
from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.solving.solve import Result
from pyomo_ddro.stochastic.measures import NAME


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ProgramResult(Result):
    """A verified solution of a StochasticProgram."""

    #: The first stage's values, by name.
    decisions: dict[str, float]
    _scenarios: ScenarioTree = field(repr=False)
    #: From a shape's number and a member's, the values of the shape's columns.
    _values: Callable[[int, int], Array] = field(repr=False)

    @property
    def report(self) -> Report:
        """Of the scenarios' whole costs, each with its best recourse."""
        return self.reports[NAME]

    def scenario(self, name: Any) -> dict[str, float]:
        """The values of one scenario's variables at every stage, by name."""
        number, member = self._scenarios.locate(self._scenarios.number(name))
        names, values = self._scenarios.sets[number].column_names, self._values(number, member)
        return {name: value + 0 for name, value in zip(names, values.tolist(), strict=True) if name}


def decisions_by_name(scenarios: ScenarioTree, values: Array) -> dict[str, float]:
    return dict(zip(scenarios.decision_names, (values + 0).tolist(), strict=True))
