"""A two-stage tree as the problem of its first stage. No extensive form is built."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.program.matrices import first_alike
from pyomo_ddro.program.problem import Problem, Recourse
from pyomo_ddro.program.program import Columns, Program, selector, stack
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.program.tree import ScenarioTree


def first_stage_problem(tree: ScenarioTree, name: str, ball: Any) -> Problem:
    """Minimise the worst-case mean of a linear tree's costs, which each have a column."""
    matrices, limits = [], []
    for scenario_set in tree.sets:
        rows = scenario_set.first_stage_rows
        matrices.append(scenario_set.program.rows[rows][:, np.append(0, scenario_set.first_stage)])
        limits.append([scenario_set.program.lower[rows], scenario_set.program.upper[rows]])
    matrix, (lower, upper) = sparse.vstack(matrices, "csr"), np.concatenate(limits, axis=1)
    kept = np.unique(first_alike(matrix, lower, upper))
    columns = replace(Columns.free(1), start=np.ones(1)) + tree.first_stage_columns()
    first_stage, costs = np.arange(1, len(columns)), len(columns) + np.arange(len(tree))
    columns += Columns.free(len(tree) + 1)
    width = len(columns)
    program = Program(
        stack([tree.sense * selector([width - 1], width), matrix[kept]], width),
        np.append(-np.inf, lower[kept]),
        np.append(np.inf, upper[kept]),
        columns,
        (),
    )
    inputs = tree.sense * selector(costs, width)
    risk = Risk(name, tree.labels, tree.sense, width - 1, ball, tree.probabilities, inputs)
    recourse = Recourse(tree, first_stage, costs)
    return Problem(program.without_huge_limits(), [risk], sense=tree.sense, recourse=recourse)
