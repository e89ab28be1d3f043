"""Refuse models for which the dual would give a wrong answer.

A dual equals the worst case only at its own minimum, and can be any amount higher. So it is exact
only where the model gains nothing from a higher value (a lower one, for a reward).
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from pyomo_ddro.balls.params import is_mutable
from pyomo_ddro.component.node import UndualizedExpectation
from pyomo_ddro.errors import UnsoundModelError
from pyomo_ddro.transformation.places import other_holders, roots
from pyomo_ddro.transformation.uses import Slope, UseFinder

_MAKE_EQUALITIES = ("Arc", "Complementarity", "SOSConstraint")


@dataclass
class Usage:
    """How a model uses one Expectation."""

    node: UndualizedExpectation
    roots: list[Any] = field(default_factory=list)
    #: Expressions of mutable Params, on whose being >= 0 the use is sound.
    conditions: list[Any] = field(default_factory=list)
    error: UnsoundModelError | None = None

    def require_sound(self) -> None:
        if self.error is not None:
            raise self.error


def find_usage(model: Any, assume_sound: bool) -> list[Usage]:
    """The Expectations in the model's active components, inner ones first."""
    finder = UseFinder()
    found: dict[int, Usage] = {}
    for root in roots(model):
        if not finder.holds(root.expr):
            continue
        body, pushes = _pushes(root)
        slopes: dict[int, list[Slope]] = defaultdict(list)
        for node, slope in finder.paths(body, Slope()):
            found.setdefault(id(node), Usage(node))
            slopes[id(node)].append(slope)
        for key, paths in slopes.items():
            found[key].roots.append(root)
            for push in pushes:
                _judge(found[key], root, paths, push, assume_sound)
    for holder, expressions in other_holders(model):
        for expression in expressions:
            for node, _ in finder.paths(expression, Slope()):
                usage = found.setdefault(id(node), Usage(node))
                usage.roots.append(holder)
                if holder.ctype.__name__ in _MAKE_EQUALITIES or not assume_sound:
                    usage.error = UnsoundModelError(_held(node, holder))
    return list(found.values())


def _pushes(root: Any) -> tuple[Any, list[int | None]]:
    """The root's expression, and its directions: 1 if lower is better, -1 if higher, or None."""
    if root.ctype is pyo.Objective:
        return root.expr, [int(root.sense)]
    if root.ctype is not pyo.Constraint:
        return root.expr, [None]
    lower, body, upper = root.to_bounded_expression()
    return body, [push for push, bound in ((1, upper), (-1, lower)) if bound is not None]


def _judge(usage: Usage, root: Any, paths: list[Slope], push: int | None, trusted: bool) -> None:
    weights = [path.weight for path in paths if not path.is_linear]
    if linear := [path.weight for path in paths if path.is_linear]:
        weights.append(sum(linear))
    sign = usage.node.definition.sign
    known = [push * sign * weight for weight in weights if weight is not None and push]
    values = [pyo.value(weight) for weight in known]
    if len(known) == len(weights) and min(values) >= 0:
        usage.conditions += filter(is_mutable, known)
    elif (len(known) == len(weights) and max(values) <= 0) or getattr(root, "equality", False):
        usage.error = UnsoundModelError(_wrong_way(usage.node, root))
    elif not trusted and usage.error is None:
        usage.error = UnsoundModelError(_unproved(usage.node, root))


def _wrong_way(node: UndualizedExpectation, root: Any) -> str:
    name, is_cost = node.definition.owner.name, node.definition.sign > 0
    kind, high, safe = ("cost", "high", ">=") if is_cost else ("reward", "low", "<=")
    if getattr(root, "equality", False):
        return (
            f"Constraint '{root.name}' holds Expectation '{name}' in an equality, which lets the "
            f"solver make it as {high} as it likes. Write an inequality: t {safe} {name} in place "
            f"of t == {name}."
        )
    use = "minimised, or bounded from above" if is_cost else "maximised, or bounded from below"
    other = "reward, declare it with sense=maximize" if is_cost else "cost, leave out sense="
    return (
        f"{root.ctype.__name__} '{root.name}' gains from a {high}er value of Expectation '{name}', "
        f"and there its dual is not exact. A worst-case {kind} can only be {use}. Check the signs; "
        f"if the quantity is a {other}."
    )


def _held(node: UndualizedExpectation, holder: Any) -> str:
    name, safe = node.definition.owner.name, ">=" if node.definition.sign > 0 else "<="
    return (
        f"{holder.ctype.__name__} '{holder.name}' holds Expectation '{name}', and may push it "
        "either way, where its dual is not exact. If a bound on the worst case will do, give it a "
        f"variable t instead, with t {safe} {name}."
    )


def _unproved(node: UndualizedExpectation, root: Any) -> str:
    high = "higher" if node.definition.sign > 0 else "lower"
    return (
        f"Cannot prove that {root.ctype.__name__} '{root.name}' never gains from a {high} value of "
        f"Expectation '{node.definition.owner.name}'. Give the variables that multiply it bounds "
        "of one sign, or pass assume_sound=True if you know that it never does."
    )
