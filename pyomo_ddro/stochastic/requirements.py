"""What a program may require besides its scenarios' own constraints: chances, and risk limits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ddro.arrays import Indices, Mask
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.component.chance_node import checked_level, require_approximation
from pyomo_ddro.errors import InputError
from pyomo_ddro.printing import choices_text
from pyomo_ddro.program.chance import LEVEL_SLACK
from pyomo_ddro.program.tree import ScenarioSet, ScenarioTree, Varying
from pyomo_ddro.stochastic.measures import require_ball
from pyomo_ddro.tolerances import PROMISE


@dataclass(frozen=True)
class ChanceRequirement:
    """These constraints of the scenario's model hold together with at least this probability."""

    name: str
    rows: frozenset[str]
    probability: float
    #: None for the ball of the solve.
    ball: Ball | None
    approximation: str | None = None

    def rows_in(self, scenario_set: ScenarioSet) -> Indices:
        return np.flatnonzero([name in self.rows for name in scenario_set.row_names[1:]]) + 1


@dataclass(frozen=True)
class Limit:
    """The worst-case mean of a variable or an Expression is at most `value`, or at least."""

    name: str
    member: str
    sign: int  # 1 for an upper limit
    value: float
    ball: Ball | None


def chances_of(tree: ScenarioTree) -> list[ChanceRequirement]:
    return [each for each in tree.requirements if isinstance(each, ChanceRequirement)]


def limits_of(tree: ScenarioTree) -> list[Limit]:
    return [each for each in tree.requirements if isinstance(each, Limit)]


def with_chance(
    tree: ScenarioTree, constraints: Any, probability: Any, ball: Any, approximation: Any
) -> ScenarioTree:
    """The tree in which the named constraints may fail."""
    if ball is not None:
        require_ball(ball)
    require_approximation(approximation)
    is_single = isinstance(constraints, str | IndexedComponent_slice) or hasattr(
        constraints, "ctype"
    )
    given = [constraints] if is_single or not isinstance(constraints, Iterable) else constraints
    names = [
        str(getattr(each, "name", each))
        for item in given
        for each in (item if isinstance(item, IndexedComponent_slice) else [item])
    ]
    if not names:
        raise InputError("constraints is empty. Name those that may fail.")
    known = list({row: None for each in tree.sets for row in each.row_names[1:]})
    rows: set[str] = set()
    for name in names:
        if not (found := [r for r in known if r == name or r.startswith((f"{name}[", f"{name}."))]):
            choices = list({row.partition("[")[0]: None for row in known})
            raise InputError(
                f"The model has no active constraint '{name}'. {choices_text(choices)}"
            )
        rows.update(found)
    for other in chances_of(tree):
        for row in sorted(rows & other.rows)[:1]:
            raise InputError(
                f"Constraint '{row}' may fail already, with probability {other.probability:g}. "
                "Call with_chance on the original program."
            )
    level = checked_level(probability)
    added = ChanceRequirement(" & ".join(names), frozenset(rows), level, ball, approximation)
    return replace(tree, requirements=(*tree.requirements, added))


def with_limit(tree: ScenarioTree, given: Any, lower: Any, upper: Any, ball: Any) -> ScenarioTree:
    """The tree with limits on each member of a Var or a named Expression."""
    if ball is not None:
        require_ball(ball)
    sides = {sign: value for sign, value in ((1, upper), (-1, lower)) if value is not None}
    if not sides or not all(isinstance(v, Real) and np.isfinite(float(v)) for v in sides.values()):
        raise InputError(
            f"The limits are {lower!r} and {upper!r}. Give a number as lower= or upper=."
        )
    name = str(getattr(given, "name", given))
    components = tree.catalogs[0].components if tree.catalogs else {}
    every = [*tree.sets[0].column_names, *(n for each in components.values() for n in each.names)]
    if name not in components and name not in every:
        choices = list(components) or list(filter(None, every))
        raise InputError(
            f"The model has no Var or named Expression '{name}'. {choices_text(choices)}"
        )
    taken, added = {each.name for each in tree.requirements}, []
    for member in components[name].names if name in components else [name]:
        for sign, value in sides.items():
            own = member
            while own in taken:
                own += "'"
            taken.add(own)
            added.append(Limit(own, member, sign, float(value), ball))
    return replace(tree, requirements=(*tree.requirements, *added))


def excused(tree: ScenarioTree, failing: Sequence[Mask]) -> ScenarioTree:
    """The tree with no chances. Each one's constraints are dropped where it is `failing`."""
    sets = []
    for scenario_set in tree.sets:
        varying, own = (
            dict(scenario_set.varying),
            [c.rows_in(scenario_set) for c in chances_of(tree)],
        )
        for part, none in (("row_lower", -np.inf), ("row_upper", np.inf)) if own else ():
            before = varying[part].where if part in varying else own[0]
            where = np.union1d(before, np.concatenate(own))
            table = scenario_set.table(part, where)
            for rows, fails in zip(own, failing, strict=True):
                table[np.ix_(fails[scenario_set.scenarios], np.searchsorted(where, rows))] = none
            varying[part] = Varying(where, table)
        sets.append(replace(scenario_set, varying=varying))
    return replace(tree, sets=sets, requirements=tuple(limits_of(tree)), undecided=None)


def require_decidable(tree: ScenarioTree) -> None:
    """Refuse uncertain data in a constraint on the first stage alone, unless that may fail."""
    for row, message in (tree.undecided or {}).items():
        if not any(row in chance.rows for chance in chances_of(tree)):
            raise InputError(message)


def reached(requirement: ChanceRequirement | Limit, report: Any) -> float:
    """The probability or the mean under the reference, in the report that `evaluate` gave."""
    own = report.reports[requirement.name]
    return float(own.mean if isinstance(requirement, Limit) else own.nominal)


def margin(requirement: ChanceRequirement | Limit, report: Any) -> float:
    """By how much `reached` is better than required, with a tolerance. Negative if it is worse."""
    value = reached(requirement, report)
    if isinstance(requirement, Limit):
        return requirement.sign * (requirement.value - value) + PROMISE * max(abs(value), 1)
    return value - requirement.probability + LEVEL_SLACK
