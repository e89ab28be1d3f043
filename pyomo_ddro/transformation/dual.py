"""Build one Expectation's dual as a Block, scaled and started from the exact inner solution."""

from __future__ import annotations

import math
import random
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.base.units_container import UnitsError

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.params import guard, is_mutable
from pyomo_ddro.balls.stats import mean_and_std
from pyomo_ddro.component.evaluate import EVALUATION_ERRORS, Evaluator
from pyomo_ddro.component.node import Definition, UndualizedExpectation, naming
from pyomo_ddro.errors import InputError
from pyomo_ddro.tolerances import SAME

#: The constraints that the transformation adds to those of the ball.
SIGN_GUARD = "params_keep_their_sign"
_FLAT = 1e-6  # a spread this small, relative to the costs' mean, says nothing of their scale
_AT_ZERO = 1e-6  # a start this small is a solver's 0, and says nothing of the variable's size
# Costs are shifted only if their mean is over this many spreads from 0. A smaller mean costs a
# solver few digits, and the dual is easier to read without a shift.
_FAR_LEVEL = 30


@dataclass(eq=False)
class Dual:
    """An Expectation's dual block, built for the costs (sign × quantity − shift) / scale."""

    block: Any
    definition: Definition
    keys: Sequence[Any]  # the scenarios, as they index the block's components
    shift: float
    scale: float
    value: Any = None  # the expression that takes the Expectation's place
    contents: list[Any] | None = None  # of the block, as it was built
    form: str = "smooth"

    def seal(self) -> None:
        self.contents = _contents(self.block)

    def is_intact(self) -> bool:
        """Whether the block and the Expectation are as they were built, but for values."""
        owner = self.definition.owner
        if self.contents is None or owner._dual is not self or owner.expr is owner._node:
            return False
        now = _contents(self.block)
        is_same = len(now) == len(self.contents) and all(map(_same, now, self.contents))
        return is_same and self.block.parent_block() is not None and owner.is_worst_case()

    def tighten(self, costs: Array) -> None:
        """Set the dual's variables so that it equals the worst case of these signed costs."""
        definition = self.definition
        scaled = ((costs - self.shift) / self.scale).tolist()
        by_label = dict(zip(self.keys, scaled, strict=True))
        definition.ball.start(self.block, by_label, definition.reference.probabilities())


def _contents(block: Any) -> list[Any]:
    contents = [block.active]
    for row in block.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        contents += row, row.expr
    for variable in block.component_data_objects(pyo.Var):
        contents += variable, variable.fixed, variable.domain, *variable.bounds
    return contents


def _same(first: Any, second: Any) -> bool:
    return first is second or (
        isinstance(first, Real) and isinstance(second, Real) and first == second
    )


def require_form(definition: Definition, form: str) -> None:
    """Raise unless the Expectation's ball has a dual of this form."""
    forms = definition.ball.forms
    if form not in forms:
        raise InputError(
            f"Expectation '{definition.owner.name}': {definition.ball!r} has no {form} form. Use "
            f"form={' or '.join(map(repr, forms))}, or a ball that has one, such as "
            "DensityRatioBall."
        )


def build_dual(node: UndualizedExpectation, form: str, conditions: Sequence[Any]) -> Dual:
    """The dual, on a block that is not yet part of the model."""
    definition = node.definition
    require_form(definition, form)
    _, reference = definition.current()
    start = _costs_at(node, _start_value)
    keys, block = _index_keys(definition.labels), pyo.Block(concrete=True)
    dual = Dual(block, definition, keys, *_shift_and_scale(node, start, reference), form=form)

    with naming(definition.owner):
        expressions = node.cost_expressions()
    unit = definition.sign * dual.scale * _physical_unit(expressions)
    shift = dual.shift / dual.scale
    if not (isinstance(unit, float) and unit == 1):
        expressions = [cost / unit for cost in expressions]
    if shift:
        expressions = [cost - shift for cost in expressions]
    costs = dict(zip(keys, expressions, strict=True))
    with naming(definition.owner):
        objective = definition.ball.attach(dual.block, costs, definition.reference, form)
        dual.tighten(np.full(len(reference), dual.shift) if start is None else start)
    dual.value = unit * (objective + shift)
    for variable in dual.block.component_data_objects(pyo.Var):
        if variable.value is None:  # its scenario has probability 0 for now
            variable.set_value(_start_value(variable), skip_validation=True)

    signed = [condition / _physical_unit([condition]) for condition in conditions]
    signed += filter(is_mutable, definition.reference.params or ())
    guard(dual.block, SIGN_GUARD, signed)
    return dual


def _index_keys(labels: Sequence[Any]) -> Sequence[Any]:
    """The labels with tuples flattened as Pyomo does, or positions if those would be ambiguous."""
    keys = [normalize_index(s) if isinstance(s, tuple) else s for s in labels]
    return keys if len({*keys} - {None, ()}) == len(keys) else range(len(keys))


def _costs_at(node: UndualizedExpectation, read: Any) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            costs = node.definition.sign * Evaluator(read).costs(node)
    except EVALUATION_ERRORS:
        return None
    return costs if np.isfinite(costs).all() else None


def _start_value(variable: Any) -> float:
    """A variable's value, or if it has none, the point within its bounds that is nearest to 0."""
    if variable.value is not None:
        return float(variable.value)
    lower, upper = variable.bounds
    return min(max(0, 0 if lower is None else lower), math.inf if upper is None else upper)


def _shift_and_scale(
    node: UndualizedExpectation, start: Array | None, reference: Array
) -> tuple[float, float]:
    """Round numbers near the costs' level and spread, since solvers' tolerances are absolute."""
    mean, spread = (0.0, 0.0) if start is None else mean_and_std(start, reference)
    if spread <= _FLAT * abs(mean):  # all equal or undefined at the start, so look nearby
        generator = random.Random(0)

        def nearby(variable: Any) -> float:
            here, (lower, upper) = _start_value(variable), variable.bounds
            reach = min(1, abs(here)) if abs(here) > _AT_ZERO else 1
            up = reach if upper is None else min(reach, upper - here)
            down = reach if lower is None else min(reach, here - lower)
            step = generator.uniform(0.1, 0.9) * (up if up >= down else -down)
            return here if variable.fixed else here + step

        if (moved := _costs_at(node, nearby)) is not None:
            level, varied = mean_and_std(moved, reference)
            spread = varied if varied > SAME * abs(level) else abs(level - mean)
    if spread <= SAME * abs(mean):
        spread = abs(mean) or 1.0
    digits = round(math.log10(spread))
    return (round(mean, -digits) if abs(mean) > _FAR_LEVEL * spread else 0.0), 10.0**digits


def _physical_unit(costs: Sequence[Any]) -> Any:
    """The costs' unit, so that the dual's variables need none. 1 unless they have a clear one."""
    if "pint" in sys.modules and pyo.units._pint_registry is not None:  # asking would import it
        for cost in costs:
            if not isinstance(cost, float):
                unit = None
                # Prices often have no units, and older Pyomo knows none for a max or a min.
                with suppress(UnitsError, TypeError):
                    unit = pyo.units.get_units(cost)
                return 1 if unit is None or str(unit) == "dimensionless" else unit
    return 1
