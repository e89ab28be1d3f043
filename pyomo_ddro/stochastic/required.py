"""Solve a program that has chance constraints or risk limits, through its Pyomo model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_ddro.arrays import Array
from pyomo_ddro.balls.base import Ball
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solving.solve import solve_in
from pyomo_ddro.stochastic.pyomo_model import ExtensiveModel
from pyomo_ddro.stochastic.requirements import limits_of
from pyomo_ddro.stochastic.result import ProgramResult, decisions_by_name, stored_values
from pyomo_ddro.tolerances import PROMISE


def solve_required(tree: ScenarioTree, ball: Ball, nested: bool, context: Context) -> ProgramResult:
    """Solve the extensive form, with the requirements on it."""
    return _solved(_written(tree, ball, nested), context)


def best_recourse(
    tree: ScenarioTree, x: Array, ball: Ball, nested: bool, context: Context
) -> ProgramResult:
    """The best recourse for a first stage that meets all the requirements, if there is one."""
    return _solved(_written(tree, ball, nested, x), context)


def nearest_recourse(
    tree: ScenarioTree, x: Array, ball: Ball, nested: bool, context: Context
) -> ProgramResult:
    """The best recourse for a first stage, once each limit out of reach is moved within it."""
    written = _written(tree, ball, nested, x)
    model, limits = written.model, limits_of(tree)
    model.limits.deactivate()
    for limit in limits:
        risk = written.required[limit.name]
        model.objective.expr, model.objective.sense = risk, limit.sign
        best = solve_in(model, True, replace(context, cache={})).objective
        most = max(limit.sign * limit.value, limit.sign * best + PROMISE * abs(best))
        model.limits[limit.name] = limit.sign * risk <= most
        model.limits[limit.name].activate()
    model.objective.expr, model.objective.sense = model.risk, tree.sense
    return _solved(written, context)


def _written(
    tree: ScenarioTree, ball: Ball, nested: bool, x: Array | None = None
) -> ExtensiveModel:
    if nested and tree.stage_count > 2:
        raise InputError(
            "Chance constraints and limits apply to whole paths, so the plan cannot also be "
            "the best at every node. Leave out nested=True."
        )
    written = ExtensiveModel(tree, ball, nested=False)
    for column, value in (
        () if x is None else zip(written.extensive.first_stage, x.tolist(), strict=True)
    ):
        written.terms[column].bounds = value, value
    return written


def _solved(written: ExtensiveModel, context: Context) -> ProgramResult:
    extensive = written.extensive
    result = solve_in(written.model, True, replace(context, cache={}))
    reports = dict(result.reports)
    for name, component in written.required.items():
        reports[name] = reports.pop(component.name)
        reports[name].name = name
    columns = extensive.program.columns
    values = np.array([x.value if isinstance(x, VarData) else 1 for x in written.terms], float)
    point = np.where(np.isnan(values), np.clip(0, columns.lower, columns.upper), values)
    return ProgramResult(
        **vars(replace(result, reports=reports)),
        decisions=decisions_by_name(written.tree, extensive.decisions(point)),
        _scenarios=written.tree,
        _values=partial(stored_values, point, extensive.columns),
    )
