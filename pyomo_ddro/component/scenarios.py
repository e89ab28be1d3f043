"""Read costs and reference probabilities, in whichever form they were given, by scenario."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.component.affine import AffineCosts
from pyomo_ddro.component.data import DataCosts
from pyomo_ddro.errors import InputError
from pyomo_ddro.labels import aligned, is_labelled

_FORMS = (
    "Give an indexed Expression, Var or Param, a mapping, a sequence, a slice, AffineCosts, "
    "DataCosts, or a rule with scenarios=."
)


def read_costs(
    source: Any, scenarios: Iterable[Any] | None, block: Any, index: tuple[Any, ...]
) -> tuple[Sequence[Any], list[Any], AffineCosts | DataCosts | None]:
    """The labels, the expressions that the costs depend on, and their table if they have one.

    `index` is empty for a single Expectation, and holds the member's index in a family.
    """
    if isinstance(source, AffineCosts | DataCosts) and not index:
        labels = None if scenarios is None else list(scenarios)
        table = source if labels is None else source.for_scenarios(labels)
        _check_labels(found := _counted(labels, table.labels))
        return found, [_cost(operand, k) for k, operand in enumerate(table.operands())], table
    mend = f"worst_case is not a cost for each scenario. {_FORMS}"
    found, operands = by_scenario(source, scenarios, block, index, mend)
    return found, [_cost(*pair) for pair in zip(operands, found, strict=True)], None


def by_scenario(
    source: Any, scenarios: Iterable[Any] | None, block: Any, index: tuple[Any, ...], mend: str
) -> tuple[Sequence[Any], list[Any]]:
    """The labels, and what a rule, a mapping or a sequence has for each. Else it raises `mend`."""
    labels: Sequence[Any] | None = None if scenarios is None else list(scenarios)
    if labels is None and (is_rule(source) or index):
        raise InputError("A rule, or a family with index=, needs scenarios= to list the scenarios.")
    if is_rule(source):
        assert labels is not None
        entries = [call(source, block, (*index, label)) for label in labels]
    elif is_labelled(source):
        labels = list(source.keys()) if labels is None else labels
        entries = [_member(source, flat((*index, s)) if index else s) for s in labels]
    elif isinstance(source, Iterable) and not (index or _is_scalar(source)):
        entries = list(source)
        labels = _counted(labels, range(len(entries)))
    else:
        raise InputError(mend)
    _check_labels(labels)
    return labels, entries


def read_reference(given: Any, labels: Sequence[Any]) -> Reference:
    if given is not None and (_is_scalar(given) or not hasattr(given, "__len__")):
        raise InputError("The reference must be a mapping, a sequence, a Series or indexed Param.")
    return Reference(aligned(given, labels, "The reference", "the costs", strict=True), labels)


def is_rule(source: Any) -> bool:
    """Whether it is a function, as opposed to data or a Pyomo component."""
    return callable(source) and not hasattr(source, "is_expression_type")


def _is_scalar(source: Any) -> bool:
    return isinstance(source, str) or (hasattr(source, "is_indexed") and not source.is_indexed())


def _counted(labels: Sequence[Any] | None, default: Sequence[Any]) -> Sequence[Any]:
    if labels is not None and len(labels) != len(default):
        raise InputError(
            f"There are {len(default)} costs for {len(labels)} scenarios. Give one for each."
        )
    return default if labels is None else labels


def _check_labels(labels: Sequence[Any]) -> None:
    if not len(labels):
        raise InputError("There are no scenarios. Give at least one.")
    if not isinstance(labels, range) and len(set(labels)) < len(labels):
        repeated = Counter(labels).most_common(1)[0][0]
        raise InputError(f"Scenario {repeated!r} is listed twice. Give each its own label.")


def flat(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """The parts as one tuple, with nested tuples spread out by one level."""
    return tuple(item for part in parts for item in (part if isinstance(part, tuple) else (part,)))


def call(rule: Callable[..., Any], block: Any, parts: tuple[Any, ...]) -> Any:
    """Call a rule, spreading tuples over its arguments as Pyomo does unless it takes them whole."""
    spread = flat(parts)
    return rule(block, *(parts if spread != parts and takes(rule, 1 + len(parts)) else spread))


def takes(rule: Callable[..., Any], count: int) -> bool:
    """Whether the rule needs exactly this many arguments."""
    required = [p for p in inspect.signature(rule).parameters.values() if p.default is p.empty]
    return len(required) == count and all(p.kind != p.VAR_POSITIONAL for p in required)


def _member(source: Any, key: Any) -> Any:
    try:
        return source[key]
    except (KeyError, ValueError) as error:
        raise InputError(f"There is no cost for scenario {key!r}. Give it one.") from error


def _cost(cost: Any, label: Any) -> Any:
    if hasattr(cost, "is_numeric_type"):
        if cost.is_numeric_type() and not cost.is_indexed():
            return cost
    elif isinstance(cost, Real) and np.isfinite(float(cost)):
        return float(cost)
    raise InputError(
        f"The cost of scenario {label!r} is {cost!s:.60}. Make it a finite number or a Pyomo "
        "expression."
    )
