"""Declare Vars and Expressions on a new model, under the names and labels that they had."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import pyomo.environ as pyo

from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.stochastic.measures import NAME
from pyomo_ddro.stochastic.members import as_tuple

# The components that the model adds. A variable of such a name gets an underscore after it.
_RESERVED = {"scenario", "node", "constraints", "cost", "objective", "limits", NAME}


#: A variable's way down from its block: components' names, each with an index or ().
Path = tuple[tuple[str, tuple[Any, ...]], ...]


def set_of(members: Iterable[Any]) -> Any:
    return pyo.Set(initialize=list(members), dimen=None)


def paths_of(tree: ScenarioTree) -> Callable[[str], Path]:
    """A member's Path by its name. Its index is the model's own, where a Catalog knows it."""
    known = {}
    for components in {id(c.components): c.components for c in tree.catalogs or ()}.values():
        for name, component in components.items():
            *way, (last, _) = _path(name)
            for key, member in zip(component.keys, component.names, strict=True):
                if key is not None and member.startswith(f"{name}["):  # and not through a Reference
                    known[member] = (*way, (last, as_tuple(key)))
    return cache(lambda name: known.get(name) or _path(name))


def _path(name: str) -> Path:
    """Split a variable's name into its Path.

    A name that Pyomo would not have made, as in an SMPS file, is taken as that of a scalar.
    """
    try:
        identifier = pyo.ComponentUID(name)
    except (ValueError, OSError, IndexError, TypeError):
        return ((name, ()),)
    # Pyomo has no public way to a name's parts.
    parts = tuple((str(part), tuple(index)) for part, index in identifier._cids)
    is_plain = all(isinstance(i, str | int | float) for _, index in parts for i in index)
    return parts if is_plain and str(identifier) == name else ((name, ()),)


def declare(block: Any, paths: Sequence[Path], kind: type = pyo.Var) -> list[Any]:
    """Make the components of this kind, and any Blocks that are missing on the way to them."""
    groups: dict[tuple[str, bool, bool], dict[Any, list[int]]] = {}
    for k, ((name, index), *rest) in enumerate(paths):
        groups.setdefault((name, bool(index), bool(rest)), {}).setdefault(index, []).append(k)
    declared: list[Any] = [None] * len(paths)
    for (name, is_indexed, is_block), members in groups.items():
        keys = [index[0] if len(index) == 1 else index for index in members]
        component = None if name in _RESERVED else block.component(name)
        if is_block and isinstance(component, pyo.Block) and component.is_indexed() == is_indexed:
            if is_indexed:
                component.index_set().update([key for key in keys if key not in component])
        else:
            component = (pyo.Block if is_block else kind)(*[set_of(keys)] * is_indexed)
            while name in _RESERVED or hasattr(block, name):
                name += "_"
            block.add_component(name, component)
        for key, places in zip(keys, members.values(), strict=True):
            member = component[key] if is_indexed else component
            below = [paths[k][1:] for k in places]
            found = declare(member, below, kind) if is_block else [member]
            for k, each in zip(places, found, strict=True):
                declared[k] = each
    return declared
