"""The first stage's own constraints, its scale factors, and a first point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddro.algorithms.benders.functions import Functions
from pyomo_ddro.algorithms.running import run
from pyomo_ddro.arrays import Array, Indices, unit_vector
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.offsets import offsets
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.program.program import (
    Columns,
    Program,
    constants,
    first_row,
    scale,
    selector,
    stack,
)
from pyomo_ddro.reductions.balancing import balanced
from pyomo_ddro.runtime.context import Context
from pyomo_ddro.solvers.highs import Highs
from pyomo_ddro.verification.verifier import verify


class FirstStage:
    """The constraints on x alone. `matrix` holds them over the scaled x, with rows of norm 1."""

    def __init__(self, functions: Functions, context: Context) -> None:
        problem = functions.problem
        assert problem.recourse is not None
        old, kept = problem.program, np.append(0, problem.recourse.first_stage)
        self.rows = np.setdiff1d(np.arange(len(old.lower)), functions.rows)
        columns = Columns(*(values[kept] for values in vars(old.columns).values()))
        #: Over the constant and x, with no objective.
        self.program = Program(
            stack([sparse.csr_array((1, 1)), old.rows[self.rows][:, kept]], len(kept)),
            np.append(-np.inf, old.lower[self.rows]),
            np.append(np.inf, old.upper[self.rows]),
            columns,
            (),
        )
        self.lower, self.upper = columns.lower[1:], columns.upper[1:]
        self.integer = columns.integer[1:]
        mean, places = self._mean_value_problem(functions)
        relaxed = mean.with_columns(integer=np.zeros_like(mean.columns.integer))
        scaling = balanced(relaxed)
        solved = run(relaxed, scaling, Highs({}), context.inner(tee=False))
        point = solved.point if solved.status is Status.OPTIMAL else None
        self.start = (mean.columns.start if point is None else point)[places]
        self.units, self.costs = scaling.columns[places], first_row(mean.rows)[places]
        self.offsets = offsets(mean)[places]
        self.unscaled, constant = self.program.rows[1:, 1:], constants(self.program.rows)[1:]
        rounding = np.finfo(float).eps * abs(constant)  # which must not cut off a point
        self.limits = (
            self.program.lower[1:] - constant - rounding,
            self.program.upper[1:] - constant + rounding,
        )
        matrix = scale(self.unscaled, None, self.units)
        lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        self.matrix = scale(matrix, 1 / self.lengths, None)
        self.row_lower, self.row_upper = (limit / self.lengths for limit in self.limits)
        self._problem = Problem(self.program)

    def holds(self, x: Array) -> bool:
        """Whether the verifier finds x feasible, were its integers allowed to be fractions."""
        if not len(self.rows):
            return True
        problem = self._problem.relaxed() if (x[self.integer] % 1).any() else self._problem
        return verify(problem, Candidate(Status.FEASIBLE, point=np.append(1, x))).is_feasible

    def _mean_value_problem(self, functions: Functions) -> tuple[Program, Indices]:
        """Both stages with the likeliest set's mean scenario, and the columns of x in them."""
        problem = functions.problem
        assert problem.recourse is not None
        tree, references = problem.recourse.tree, [risk.reference for risk in problem.risks]
        direct, weights = functions.gradient(unit_vector(len(functions.rows)), references)
        likeliest = max(
            tree.sets, key=lambda scenario_set: tree.probabilities[scenario_set.scenarios].sum()
        )
        shares = tree.probabilities[likeliest.scenarios]
        mean, first = likeliest.mean(shares / shares.sum()), likeliest.first_stage
        width, kept = len(mean.columns), likeliest.recourse_rows
        costs = first_row(mean.rows) * (weights.sum() or 1)
        costs[first] += direct
        placed = self.program.rows[1:] @ selector(np.append(0, first), width)
        lower, upper = mean.columns.lower.copy(), mean.columns.upper.copy()
        lower[first], upper[first] = self.lower, self.upper
        program = replace(
            mean,
            rows=stack([sparse.csr_array(costs[None, :]), placed, mean.rows[kept]], width),
            lower=np.append(self.program.lower, mean.lower[kept]),
            upper=np.append(self.program.upper, mean.upper[kept]),
        ).with_columns(
            start=np.clip(unit_vector(width), lower, upper),
            lower=lower,
            upper=upper,
        )
        return program, first
