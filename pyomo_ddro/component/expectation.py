"""The Expectation component."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.expression import ExpressionData, IndexedExpression, ScalarExpression
from pyomo.gdp import Disjunct

from pyomo_ddro.balls.base import Ball
from pyomo_ddro.component.affine import AffineCosts
from pyomo_ddro.component.evaluate import EVALUATION_ERRORS, Evaluator
from pyomo_ddro.component.integrals import following_integrals
from pyomo_ddro.component.node import Definition, UndualizedExpectation
from pyomo_ddro.component.registration import register_named_expressions
from pyomo_ddro.component.report import Report
from pyomo_ddro.component.scenarios import read_costs, read_reference
from pyomo_ddro.errors import InputError
from pyomo_ddro.walking import walking

BLOCK_TYPES = (pyo.Block, Disjunct)


class ExpectationData(ExpressionData):
    """One worst-case mean: a named Expression that holds its node, and later its dual."""

    __slots__ = ("_dual", "_node")

    @property
    def dual_block(self) -> Any:
        """The Block that ddro.dualize added for it, or None."""
        return None if self._dual is None else self._dual.block

    def report(self) -> Report:
        """The exact worst case at the variables' current values."""
        node, definition = self._node, self._node.definition
        ball, reference = definition.current()
        try:
            with walking():
                costs = definition.sign * Evaluator().costs(node)
            if not np.isfinite(costs).all():
                raise ValueError("a cost is NaN or infinite")
        except EVALUATION_ERRORS as error:
            raise InputError(
                f"Cannot report on Expectation '{self.name}': {error}. Solve the model first, "
                "or give the variables values at which the costs are defined."
            ) from error
        if node.saddle is not None and node.saddle.is_for(ball, costs, reference):
            return node.saddle
        worst = ball.solve_inner(costs, reference)
        return Report(self.name, definition.labels, ball, definition.sign, costs, reference, worst)

    def create_node_with_local_data(self, values: Sequence[Any], classtype: Any = None) -> Any:
        """A copy with other contents is an ordinary expression."""
        return values[0]

    # A named Expression unwraps itself in `total += x`, which would lose track of this one.
    __iadd__ = ExpressionData.__add__
    __imul__ = ExpressionData.__mul__
    __itruediv__ = ExpressionData.__truediv__
    __ipow__ = ExpressionData.__pow__


@ModelComponentFactory.register("The worst-case mean of a quantity over scenarios.")
class Expectation(pyo.Expression):
    """The worst-case mean of `worst_case` over the distributions in `ball`.

    Args:
        worst_case: The quantity in each scenario: an indexed Expression, Var or Param, a mapping,
            a sequence, `AffineCosts`, or a rule `(block, scenario)` with `scenarios`.
        ball: The ambiguity set.
        scenarios: The labels, if `worst_case` has none, or to take only some of its members.
        reference: The nominal probabilities: a mapping, indexed Param or Series, matched by
            label, or a sequence in scenario order. Uniform by default.
        sense: `minimize` for a cost, whose worst case is high; `maximize` for a reward.
        index: Makes a family, from a rule `(block, index, scenario)` or a component indexed so.
    """

    _ComponentDataClass = ExpectationData
    _constructed: bool

    def __new__(cls, *args: Any, **kwds: Any) -> Any:
        if cls is not Expectation:
            return object.__new__(cls)
        is_family = kwds.get("index") is not None
        return object.__new__(IndexedExpectation if is_family else ScalarExpectation)

    def __init__(
        self,
        worst_case: Any,
        *,
        ball: Ball,
        scenarios: Any = None,
        reference: Any = None,
        sense: Any = pyo.minimize,
        index: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        if not isinstance(ball, Ball):
            raise InputError(f"ball is {ball!r}. Give a ball, such as DensityRatioBall.cvar(0.9).")
        if sense not in (pyo.minimize, pyo.maximize):
            raise InputError(f"sense is {sense!r}. Give pyo.minimize or pyo.maximize.")
        super().__init__(*([] if index is None else [index]), name=name, doc=doc)
        self.ball = ball
        self._sign = int(sense)
        self._source, self._scenarios, self._reference = (
            list(given) if isinstance(given, Iterator) else given
            for given in (worst_case, scenarios, reference)
        )

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        self._constructed = True
        for anonymous_set in self._anonymous_sets or ():
            anonymous_set.construct()
        try:
            with walking():
                for index in self.index_set():
                    self._getitem_when_not_present(index)
        except BaseException as error:
            name = self.name
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            if isinstance(error, InputError):
                raise InputError(f"Expectation '{name}': {error}") from None
            raise
        if not self.is_indexed():  # a family may grow, but a rule held here could not be pickled
            self._source = self._scenarios = self._reference = None

    def _getitem_when_not_present(self, index: Any) -> Any:
        block, member = self.parent_block(), (index,) if self.is_indexed() else ()
        labels, operands = read_costs(self._source, self._scenarios, block, member)
        if block is not None:
            operands = following_integrals(operands, block.model())
        ball, reference = self.ball.for_scenarios(labels), read_reference(self._reference, labels)
        affine = self._source if isinstance(self._source, AffineCosts) else None
        data = self._setitem_when_not_present(index, None)
        definition = Definition(data, labels, ball, reference, self._sign, affine)
        data._node, data._dual = UndualizedExpectation(operands, definition), None
        data.set_value(data._node)
        return data


class ScalarExpectation(ExpectationData, Expectation, ScalarExpression):
    def __init__(self, worst_case: Any, **kwds: Any) -> None:
        self._node = self._dual = None
        Expectation.__init__(self, worst_case, **kwds)


class IndexedExpectation(Expectation, IndexedExpression):
    pass


register_named_expressions(ScalarExpectation, ExpectationData)


def expectations(model: Any) -> Iterator[Any]:
    """Every Expectation on the model and its blocks, active or not."""
    for component in model.component_objects(pyo.Expression, descend_into=BLOCK_TYPES):
        if isinstance(component, Expectation):
            yield from component.values()
