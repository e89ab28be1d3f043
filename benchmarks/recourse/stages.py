"""Scenario trees from the plain arrays of two stages."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ddro.program.program import Columns, Program
from pyomo_ddro.program.tree import ScenarioSet, ScenarioTree, differences, parts


@dataclass(frozen=True, eq=False)
class Stage:
    """Rows, and the variables that they bring in. An absent limit is infinite.

    In a second stage, `matrix` and `cost` span the first stage's columns and then its own, while
    `lower`, `upper` and `integer` span only its own.
    """

    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    cost: np.ndarray
    constant: float = 0.0

    @property
    def size(self):
        return len(self.lower)


def joined(first, second):
    """One scenario's Program: the cost, then each stage's rows, over 1 and each stage's columns."""
    cost = second.cost + np.append(first.cost, np.zeros(second.size))
    cost = np.append(first.constant + second.constant, cost)
    blocks = [
        sparse.csr_array((m.data, m.indices + 1, m.indptr), (m.shape[0], len(cost)))
        for m in (first.matrix, second.matrix)
    ]
    lower = np.concatenate([[-np.inf], first.lower, second.lower])
    upper = np.concatenate([[np.inf], first.upper, second.upper])
    integer = np.concatenate([[False], first.integer, second.integer])
    return Program(
        sparse.vstack([sparse.csr_array(cost[None, :]), *blocks], format="csr"),
        np.concatenate([[-np.inf], first.row_lower, second.row_lower]),
        np.concatenate([[np.inf], first.row_upper, second.row_upper]),
        Columns(np.eye(1, len(cost))[0], lower, upper, integer),
        (),
    )


def alike(seconds):
    """The scenarios' numbers, in groups with the same nonzeros and integers."""
    groups = {}
    for scenario, stage in enumerate(seconds):
        priced = np.append(stage.constant, stage.cost) != 0
        pattern = stage.matrix.indptr, stage.matrix.indices, priced, stage.integer
        groups.setdefault(tuple(tuple(part.tolist()) for part in pattern), []).append(scenario)
    return list(groups.values())


def tree_of(first, seconds, probabilities=None):
    """The tree of a first stage, and of a second stage in full for each scenario."""
    sets = []
    for scenarios in alike(seconds):
        programs = [joined(first, seconds[scenario]) for scenario in scenarios]
        arrays = list(map(parts, programs))
        tables = {part: np.array([each[part] for each in arrays]) for part in arrays[0]}
        varying = differences(tables)
        sets.append(ScenarioSet.unnamed(programs[0], np.array(scenarios), varying, first.size))
    return ScenarioTree.of(sets, probabilities)
