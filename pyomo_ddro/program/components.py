"""Find a model's active components, and refuse by name any that cannot be read."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent

from pyomo_ddro.errors import InputError
from pyomo_ddro.walking import require_model

_READABLE = (pyo.Block, pyo.Objective, pyo.Constraint, pyo.Suffix)
_GREY_BOX = "ExternalGreyBoxBlock"  # by name, since importing it is slow
# A component that cannot be deactivated acts only through the expressions that hold it. These two
# are the exceptions: they stand for equations until they are discretized.
_UNDISCRETIZED = ("DerivativeVar", "Integral")


def blocks(model: Any, skip: Container[int] = ()) -> Iterator[Any]:
    """The model and its active Blocks and grey boxes, but for those whose id is in `skip`."""
    seen, pending = {id(model)}, [model]
    while pending:
        yield (block := pending.pop())
        kinds = [kind for kind in _kinds(block) if kind is pyo.Block or kind.__name__ == _GREY_BOX]
        children = _members(block, kinds) if kinds else ()
        new = [child for child in children if id(child) not in seen and id(child) not in skip]
        seen.update(map(id, new))  # a Reference shows a block a second time
        pending += reversed(new)


def active(model: Any, ctypes: Any, skip: Container[int] = ()) -> Iterator[Any]:
    """The active members of these types, on all `blocks`. A Reference repeats its members."""
    for block in blocks(model, skip):
        yield from _members(block, ctypes)


def active_objective(model: Any) -> Any | None:
    """The model's one active objective, or None. Refuses several."""
    require_model(model)
    if not model.active:
        raise InputError(f"'{model.name}' is deactivated, so it holds nothing. Activate it.")
    objectives = list({id(found): found for found in active(model, pyo.Objective)}.values())
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise InputError(f"The model has several active objectives ({names}). Keep one active.")
    return objectives[0] if objectives else None


def grey_boxes(model: Any, also_readable: Sequence[type] = ()) -> list[Any]:
    """The model's grey boxes. Refuses any other active component that would be ignored."""
    boxes, readable = [], {*_READABLE, *also_readable}
    for block in blocks(model):
        if block.ctype.__name__ == _GREY_BOX:
            boxes.append(block)
        for kind in _kinds(block):
            is_passive = not issubclass(kind, ActiveComponent)
            if kind in readable or kind.__name__ == _GREY_BOX:
                continue
            if is_passive and kind.__name__ not in _UNDISCRETIZED:
                continue
            for member in _members(block, kind):
                raise InputError(
                    f"'{member.parent_component().name}' is a {kind.__name__}, which this solver "
                    "cannot take. Apply the transformation that turns it into constraints first, "
                    "or choose a solver that takes it."
                )
    return boxes


def _kinds(block: Any) -> list[type]:
    return sorted(block.collect_ctypes(descend_into=False), key=lambda kind: kind.__name__)


def _members(block: Any, ctypes: Any) -> Iterator[Any]:
    return block.component_data_objects(ctypes, active=True, descend_into=False)
