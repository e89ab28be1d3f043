"""Condense a Program's nonlinear rows into smooth functions of a few variables, if possible."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_ddro.arrays import Indices, Mask, Sparse
from pyomo_ddro.program.curved import Curved, KernelPart, LinearPart, Part
from pyomo_ddro.program.predictors import TemplatePart, suits
from pyomo_ddro.program.program import Family, Program, constants, used_columns, widen
from pyomo_ddro.program.shapes import Terms
from pyomo_ddro.program.smoothness import is_smooth
from pyomo_ddro.program.templates import TemplateKernel

_SHAPES = 32  # each costs a pass over all the rows, so more of them are better left sparse
# Dense derivatives pay for so few variables, or if each row holds this share of them.
_FEW_VARIABLES, _DENSE = 30, 0.1


def as_curved(
    rows: Sparse, program: Program, are_few: Callable[[int], bool]
) -> tuple[Curved, Indices] | None:
    """The rows as a function, and the columns of its variables. None if that would not pay."""
    width, count = len(program.columns), rows.shape[0]
    rows, is_used = widen(rows, width), used_columns(rows, width)
    families = [family for family in program.families if is_used[family.columns].any()]
    if len(families) > _SHAPES:
        return None
    pieces = [_used_instances(family, is_used[family.columns]) for family in families]
    is_linear = is_used.copy()
    for family in families:
        is_linear[family.columns] = False
    is_shared, entries = is_linear.copy(), np.count_nonzero(is_linear[rows.indices])
    for family, (_, inputs) in zip(families, pieces, strict=True):
        is_shared |= used_columns(inputs, width)
        is_template = isinstance(family.kernel, TemplateKernel)
        entries += inputs.nnz if is_template else len(family.kernel.jacobian_pattern[0])
    shared = np.flatnonzero(is_shared[1:]) + 1
    is_dense = len(shared) <= _FEW_VARIABLES or entries >= _DENSE * count * len(shared)
    if not (len(shared) and are_few(len(shared)) and is_dense):
        return None

    parts: list[tuple[Sparse | None, Part]] = []
    for family, (outputs, inputs) in zip(families, pieces, strict=True):
        if (part := _part(family, len(outputs), widen(inputs, width), shared, program)) is None:
            return None
        parts.append((rows[:, outputs], part))
    if is_linear.any():
        parts.append((None, LinearPart(rows[:, shared], constants(rows))))
    return Curved(parts, count, len(shared)), shared


def _used_instances(family: Family, is_used: Mask) -> tuple[Indices, Sparse]:
    """The output columns and the inputs of a family's used instances.

    Only a template's instances can be separated; any other family is returned whole.
    """
    if is_used.all() or not isinstance(family.kernel, TemplateKernel):
        return family.columns, family.inputs
    size = len(family.kernel.template.is_variable)
    return family.columns[is_used], family.inputs[np.repeat(is_used, size)]


def _part(
    family: Family, count: int, inputs: Sparse, shared: Indices, program: Program
) -> Part | None:
    kernel = family.kernel
    if isinstance(kernel, TemplateKernel):
        template, size = kernel.template, len(kernel.template.is_variable)
        slots = [_as_terms(inputs[slot::size]) for slot in range(size)]
        if not is_smooth(template, slots, count):
            return None
        if suits(template):
            return TemplatePart(
                template, slots, count, {c: k for k, c in enumerate(shared.tolist())}
            )
        kernel = kernel.like(template, count)
    upper = program.columns.upper[shared]
    return KernelPart(kernel, count, inputs[:, shared], constants(inputs), upper)


def _as_terms(rows: Sparse) -> Terms:
    """The rows as one Terms, in which each coefficient is an array over the rows."""
    columns = np.flatnonzero(used_columns(rows, rows.shape[1]))
    return dict(zip(columns.tolist(), rows[:, columns].T.toarray(order="C"), strict=True))
