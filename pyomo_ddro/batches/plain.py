"""Turn Python values into the plain data that JSON and a table's cells can hold."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_ddro.errors import InputError
from pyomo_ddro.printing import label_text

_MOST_MEMBERS = 100  # in the description of a case


def plain_values(values: Any) -> dict[str, Any]:
    """What `extract` returned, whole, as it would come back from JSON."""
    if not _is_labelled(values):
        raise InputError(
            f"extract returned a {type(values).__name__}. Return a mapping, such as "
            "{'x': model.x.value}."
        )
    return _plain(values, "extract(model)")


def described(value: Any) -> Any:
    """A value for people to read: itself if it is small and plain, and otherwise a short text."""
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if shape := getattr(value, "shape", None):
        if not isinstance(value, np.ndarray) or value.size > _MOST_MEMBERS:
            return f"{type(value).__name__} of shape {shape}"
    elif isinstance(value, Mapping | list | tuple) and len(value) > _MOST_MEMBERS:
        return f"{type(value).__name__} of {len(value):,}"
    try:
        return _plain(value, "")
    except (InputError, RecursionError):
        text = getattr(value, "__name__", None) or label_text(value)
        return re.sub(r" at 0x[0-9a-fA-F]+", "", str(text))[:200]


def _plain(value: Any, where: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple | range):
        return [_plain(member, where) for member in value]
    if _is_labelled(value):
        members = {str(key): _plain(member, f"{where}[{key!r}]") for key, member in value.items()}
        if len(members) < len(value.keys()):
            raise InputError(f"{where} has two keys that read the same as text. Rename one.")
        return members
    raise InputError(
        f"{where} holds a {type(value).__name__}, which JSON cannot. Return numbers, text, lists, "
        "mappings and arrays; for a Pyomo component, take pyo.value() of it."
    )


def _is_labelled(value: Any) -> bool:
    """Whether it is a mapping, a Series or a DataFrame. A Pyomo component does not count."""
    return isinstance(value, Mapping) or (hasattr(value, "to_dict") and hasattr(value, "items"))
