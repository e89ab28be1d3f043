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
from pyomo_ddro.errors import InputError

_FORMS = (
    "Give an indexed Expression, Var or Param, a mapping, a sequence, AffineCosts, "
    "or a rule with scenarios=."
)


def read_costs(
    source: Any, scenarios: Iterable[Any] | None, block: Any, index: tuple[Any, ...]
) -> tuple[Sequence[Any], list[Any]]:
    """The labels, and the expressions that the costs depend on.

    `index` is empty for a single Expectation, and holds the member's index in a family.
    """
    labels: Sequence[Any] | None = None if scenarios is None else list(scenarios)
    is_rule = callable(source) and not hasattr(source, "is_expression_type")
    if labels is None and (is_rule or index):
        raise InputError("A rule, or a family with index=, needs scenarios= to list the scenarios.")
    if isinstance(source, AffineCosts) and not index:
        labels, operands = _counted(labels, source.labels), source.operands()
    elif is_rule:
        assert labels is not None
        operands = [_call(source, block, (*index, label)) for label in labels]
    elif _is_labelled(source):
        labels = list(source.keys()) if labels is None else labels
        operands = [_member(source, _flat((*index, s)) if index else s) for s in labels]
    elif isinstance(source, Iterable) and not (index or _is_scalar(source)):
        operands = list(source)
        labels = _counted(labels, range(len(operands)))
    else:
        raise InputError(f"worst_case is not a cost for each scenario. {_FORMS}")
    _check_labels(labels)
    names = range(len(operands)) if isinstance(source, AffineCosts) else labels
    return labels, [_cost(*pair) for pair in zip(operands, names, strict=True)]


def read_reference(given: Any, labels: Sequence[Any]) -> Reference:
    if given is not None and _is_labelled(given):
        keys = list(given.keys())
        _check_labels(keys or labels)
        known, wanted = set(keys), set(labels)
        if known != wanted:
            problems = [f"has no {s!r}" for s in labels if s not in known][:2]
            problems += [f"has {key!r}, which the costs lack" for key in keys if key not in wanted]
            raise InputError(
                f"The reference has other labels than the costs: it {' and '.join(problems[:3])}. "
                "Give one probability for each scenario."
            )
        by_label = dict(given.items())
        given = [by_label[label] for label in labels]
    elif given is not None and (_is_scalar(given) or not hasattr(given, "__len__")):
        raise InputError("The reference must be a mapping, a sequence, a Series or indexed Param.")
    return Reference(given, labels)


def _is_labelled(source: Any) -> bool:
    return hasattr(source, "keys") and not _is_scalar(source)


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


def _flat(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(item for part in parts for item in (part if isinstance(part, tuple) else (part,)))


def _call(rule: Callable[..., Any], block: Any, parts: tuple[Any, ...]) -> Any:
    """Spread tuples over the arguments as Pyomo does, unless the rule takes them whole."""
    flat = _flat(parts)
    if flat != parts:
        required = [p for p in inspect.signature(rule).parameters.values() if p.default is p.empty]
        if len(required) == 1 + len(parts) and all(p.kind != p.VAR_POSITIONAL for p in required):
            return rule(block, *parts)
    return rule(block, *flat)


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
