"""One model, translated once, with other balls in the place of one Expectation's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from pyomo_ddro.balls.base import Ball
from pyomo_ddro.balls.params import is_mutable, nonnegative
from pyomo_ddro.component.evaluate import node_behind
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.program.reader import Reading
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.solving.reading import read_problem
from pyomo_ddro.transformation.places import roots


def checked_radius(radius: Any) -> float:
    if not isinstance(radius, Real):
        raise InputError(f"One of the radii is {radius!r:.60}. Give numbers, or balls.")
    return nonnegative(radius, "One of the radii")


def ball_of_radius(radius: float | Ball, kind: Any) -> Ball:
    """The ball of this radius for a stochastic program. `kind` is sweep's argument `ball`."""
    if isinstance(radius, Ball):
        return radius.current()
    if isinstance(kind, Ball) and kind.radius is not None:
        return kind.changed(radius=radius).current()
    if callable(kind) and isinstance(ball := kind(radius), Ball):
        return ball.current()
    raise InputError(
        f"ball is {kind!r:.60}, which makes no ball of radius {radius:g}. Give one such as "
        "ball=L2Ball, or give balls in the place of the radii."
    )


class Resizer:
    """Reads a model once, and gives its problem at other radii of one Expectation."""

    def __init__(self, model: Any, expectation: Any, assume_sound: bool, takes_sos: bool) -> None:
        self._read = lambda: read_problem(model, assume_sound, takes_sos)
        self._problem, self.reading = self._read()
        self._node = _chosen(self._problem.risks, expectation).node
        self.definition = self._node.definition
        _refuse_entangled(self.definition.owner, self.reading)
        radius = self.definition.ball.radius
        is_param = radius is not None and is_mutable(radius) and radius.is_parameter_type()
        self._param: Any = radius if is_param else None
        self._is_shared = is_param and _is_translated(radius, model, self.reading)

    def checked(self, radius: Any) -> float | Ball:
        """One of the caller's radii, as `resized` takes it."""
        ball, name = self.definition.ball, self.definition.owner.name
        if isinstance(radius, Ball):
            return radius.for_scenarios(self.definition.labels).current()
        number = checked_radius(radius)
        if ball.radius is None:
            raise InputError(
                f"Expectation '{name}' has {ball!r}, which has no single radius. Give a list of "
                "balls in the place of the radii."
            )
        if self._param is not None:
            try:
                with self._param_at(number):
                    pass
            except ValueError as error:
                raise InputError(
                    f"Param '{self._param.name}' does not take the radius {number:g}. Widen its "
                    "domain, or leave that radius out."
                ) from error
        return number

    @contextmanager
    def resized(self, radius: float | Ball) -> Iterator[tuple[Problem, int]]:
        """The problem at this radius and the Expectation's place among its risks.

        Inside the block the model has that radius too.
        """
        ball = radius if isinstance(radius, Ball) else self.definition.ball.changed(radius=radius)
        sets_param = self._param is not None and ball is not radius
        with self._param_at(radius if sets_param else None):
            try:
                self._node.definition = replace(self.definition, ball=ball)
                if self._is_shared:
                    self._problem, self.reading = self._read()
                problem = self._problem
                risks = list(map(_refreshed, problem.risks))  # others may hold the Param too
                chances = [chance.node.as_numbers(chance.rows) for chance in problem.chances]
                problem = replace(problem, chances=chances) if chances else problem
                yield problem.with_balls(risks), risks.index(_chosen(risks, self.definition.owner))
            finally:
                self._node.definition = self.definition

    @contextmanager
    def _param_at(self, number: Any) -> Iterator[None]:
        if number is None:
            yield
            return
        before = self._param.value
        try:
            self._param.set_value(number)
            yield
        finally:
            self._param.set_value(before)


def _refreshed(risk: Risk) -> Risk:
    ball, reference = risk.node.definition.current()
    return replace(risk, ball=ball, reference=reference)


def _chosen(risks: list[Risk], expectation: Any) -> Risk:
    if not risks:
        raise InputError(
            "No active objective or constraint holds an Expectation, so there is no radius to "
            "change. Use one there, and pass the model as it was before any transformation."
        )
    if expectation is None and len(risks) == 1:
        return risks[0]
    for risk in risks:
        is_named = isinstance(expectation, str) and expectation == risk.name
        if is_named or expectation is risk.node.definition.owner:
            return risk
    names = ", ".join(f"'{risk.name}'" for risk in risks[:5]) + (", ..." if len(risks) > 5 else "")
    cause = (
        "The model has several Expectations"
        if expectation is None
        else f"'{expectation!s:.60}' is not one of the Expectations that the model uses"
    )
    raise InputError(
        f"{cause} ({names}). Say whose radius changes, with expectation={risks[0].name!r}."
    )


def _refuse_entangled(expectation: Any, reading: Reading) -> None:
    if expectation.dual_block is not None:
        own = set(map(id, expectation.dual_block.component_data_objects(pyo.Var)))
        if not own.isdisjoint(map(id, reading.variables.values())):
            raise InputError(
                f"The dual of Expectation '{expectation.name}' has been copied into the model, "
                "so its radius is fixed. Pass the model as it was before ddro.dualize."
            )


def _is_translated(param: Any, model: Any, reading: Reading) -> bool:
    """Whether the Param's value went into the problem's rows or bounds."""
    bounds = (b for v in reading.variables.values() for b in (v.lower, v.upper))
    pending = list(chain((root.expr for root in roots(model)), bounds))
    seen = set()
    while pending:
        part = pending.pop()
        if part is param:
            return True
        if part.__class__ in native_types or not part.is_expression_type():
            continue
        if part.is_named_expression_type():
            if id(part) in seen:
                continue
            seen.add(id(part))
            if (node := node_behind(part)) is not None:
                part = node
        pending += part.args
    return False
