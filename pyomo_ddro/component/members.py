"""Select one member's scenarios, reference and ball in a family of Expectations.

`index` is empty for a single Expectation, and holds the member's index in a family.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from pyomo_ddro.balls.base import Ball
from pyomo_ddro.component.scenarios import call, flat, is_rule, takes
from pyomo_ddro.errors import InputError
from pyomo_ddro.labels import is_labelled, is_row, labels_of, match, take, values_of


class ByMember(dict[Any, Any]):
    """One entry for each member of a family."""


def by_member(given: Any, members: Any, what: str) -> ByMember:
    """Match a mapping, a Series, a DataFrame's rows or a sequence to the family's members."""
    order = list(members)
    entries = (
        [row for _, row in given.iterrows()] if hasattr(given, "columns") else values_of(given)
    )
    entries = take(entries, match(labels_of(given), order, what, "the members", trust_default=True))
    if len(entries) != len(order):
        raise InputError(
            f"{what} has {len(entries)} entries for {len(order)} members. Give one each."
        )
    return ByMember(zip(order, entries, strict=True))


def holds_rows(given: Any) -> bool:
    """Whether it is a distribution for each member, and not one for all."""
    if hasattr(given, "columns"):
        return True
    return is_row(given) and len(given) > 0 and is_row(next(iter(values_of(given))))


def own(given: Any, block: Any, index: tuple[Any, ...]) -> Any:
    """The member's ball or scenarios."""
    if isinstance(given, ByMember):
        if index[0] not in given:
            raise InputError("The family has grown, and this member has no data. Give it by rules.")
        return given[index[0]]
    if getattr(given, "ctype", None) is pyo.Set:
        return given[index[0]] if index and given.is_indexed() else given
    return call(given, block, index) if is_rule(given) and not isinstance(given, Ball) else given


def own_reference(given: Any, labels: Sequence[Any], block: Any, index: tuple[Any, ...]) -> Any:
    """The member's reference distribution, in any of the forms that `read_reference` takes."""
    if is_rule(given) and not takes(given, 1 + len(index)):
        return [call(given, block, (*index, label)) for label in labels]
    if is_rule(given) or isinstance(given, ByMember):
        return own(given, block, index)
    first = next(iter(given.keys()), ()) if index and is_labelled(given) else None
    if first is None or len(flat((first,))) != len(flat((*index, labels[0]))):
        return given
    try:
        return [given[flat((*index, label))] for label in labels]
    except (KeyError, ValueError) as error:
        raise InputError(f"The reference lacks a probability: {error}") from None
