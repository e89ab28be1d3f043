"""A patrol policy, and the one call that finds the best."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import pyomo_ddro
from ddro_models.patrol.hitting import green_matrix, mean_hitting_times
from ddro_models.patrol.model import build_model
from ddro_models.patrol.site import Array
from pyomo_ddro import Ball, Report


@dataclass(frozen=True, eq=False, kw_only=True)
class Policy:
    """A reversible walk. Its arrays are in the order of `nodes`."""

    #: The worst-case mean hitting time.
    objective: float
    nodes: list[Hashable] = field(repr=False)
    #: The chance of stepping from each row's node to each column's.
    transition_matrix: Array = field(repr=False)
    #: The mean number of steps to each node, from a start drawn from the visit frequencies.
    hitting_times: Array = field(repr=False)
    report: Report = field(repr=False)


def solve(
    graph: Any, ball: Ball, *, frequencies: Any = None, reference: Any = None, **options: Any
) -> Policy:
    """The best policy, verified. The arguments are those of `build_model` and `pyomo_ddro.solve`.

    It uses the condensed model, or the algebraic one if a `solver` is named.
    """
    condensed = options.get("solver") in (None, "ddro.ipopt")
    model = build_model(
        graph, ball, frequencies=frequencies, reference=reference, condensed=condensed
    )
    pyomo_ddro.solve(model, **options)
    return read_policy(model)


def read_policy(model: Any) -> Policy:
    """The policy in a solved model from `build_model`."""
    site, report = model.site, model.risk.report()
    matrix = site.transition_matrix(np.array([move.value for move in model.move.values()]))
    times = mean_hitting_times(green_matrix(site.frequencies[:, None] * matrix), site.frequencies)
    return Policy(
        objective=report.value,
        nodes=list(site.nodes),
        transition_matrix=matrix,
        hitting_times=times,
        report=report,
    )
