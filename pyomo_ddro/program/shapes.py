"""Split a nonlinear term into its shape, which many terms share, and the data that fill it."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

Terms = dict[int, float]  # coefficient by column; column 0 holds the constant
Operations = Mapping[int, tuple[str, list[Terms]]]  # the nonlinear terms, by column
# A sum of terms (slot, step): a slot's value, times the result of an earlier step if there is one.
Operand = tuple[tuple[int, int | None], ...]

# A shape's Hessian is dense in its variable slots. Up to this many, that costs next to nothing.
_FEW_SLOTS = 16


class Template(NamedTuple):
    """The shape of a nonlinear term: a sequence of operations on slots, which data fill."""

    steps: tuple[tuple[str, tuple[Operand, ...]], ...]
    is_variable: tuple[bool, ...]  # by slot

    def replay(self, slots: Sequence[Any], operations: dict[str, Any], library: Any) -> Any:
        results: list[Any] = []
        for name, operands in self.steps:
            args = [
                reduce(operator.add, (_term(slots[slot], step, results) for slot, step in operand))
                for operand in operands
            ]
            results.append((operations.get(name) or getattr(library, name))(*args))
        return results[-1]


def _term(factor: Any, step: int | None, results: list[Any]) -> Any:
    if step is None:
        return factor
    # A Pyomo condition cannot be multiplied, even by 1.
    return results[step] if isinstance(factor, float) and factor == 1 else factor * results[step]


def is_constant(terms: Terms) -> bool:
    return not terms or (len(terms) == 1 and 0 in terms)


def shape_of(root: int, operations: Operations) -> tuple[Template, list[Terms]]:
    """The template of the term in column `root`, and the affine functions that fill its slots."""
    below = _operations_below(root, operations)
    template, slots = _shape(below, operations, [])
    if (count := sum(template.is_variable)) > _FEW_SLOTS:
        # A recurrence meets the same few variables at every step, so they make better slots.
        variables = sorted({column for slot in slots for column in slot} - {0})
        if 2 * len(variables) < count:
            return _shape(below, operations, variables)
    return template, slots


def _operations_below(root: int, operations: Operations) -> list[int]:
    """The columns of the operations that `root` depends on, and `root`, operands first."""
    found, pending = {root}, [root]
    while pending:
        for terms in operations[pending.pop()][1]:
            for column, coefficient in terms.items():
                if column in operations and coefficient and column not in found:
                    found.add(column)
                    pending.append(column)
    return sorted(found)


def _shape(
    columns: list[int], operations: Operations, variables: list[int]
) -> tuple[Template, list[Terms]]:
    """The template of the operations in `columns`, and the affine functions in its slots.

    Each of `variables` gets a slot of its own. The others go into one slot for each operand.
    """
    slots: list[Terms] = [{column: 1.0} for column in variables]
    steps: list[tuple[str, tuple[Operand, ...]]] = [
        ("same", (((slot, None),),)) for slot in range(len(slots))
    ]
    step_of = {column: step for step, column in enumerate(variables + columns)}

    def operand(terms: Terms) -> Operand:
        parts: list[tuple[int, int | None]] = []
        affine = {}
        for column, coefficient in terms.items():
            if column in step_of and coefficient:
                parts.append((len(slots), step_of[column]))
                slots.append({0: coefficient})
            elif column not in operations:
                affine[column] = coefficient
        if affine or not parts:
            parts.append((len(slots), None))
            slots.append(affine)
        return tuple(parts)

    for column in columns:
        name, operands = operations[column]
        steps.append((name, tuple([operand(terms) for terms in operands])))
    is_variable = [not is_constant(slot) for slot in slots]
    if not any(is_variable):  # every variable had coefficient 0, but CasADi needs one
        is_variable[0] = True
    return Template(tuple(steps), tuple(is_variable)), slots
