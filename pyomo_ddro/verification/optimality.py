"""How far a point is from optimal, by weak duality.

A certificate has a multiplier for each row, and for each risk a distribution in its ball. The mean
under that distribution is nowhere above the worst case, so the Lagrangian that uses it is a lower
bound. No ball's dual appears here, so it does not matter which form of it a solver was given.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Array, Sparse, entry_rows, totals
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import complete
from pyomo_ddro.tolerances import OPTIMALITY, ROUNDING
from pyomo_ddro.verification.feasibility import rounding
from pyomo_ddro.verification.sizes import Sizes, unit_sizes

# A smooth term has no gradient at its minimum, so gradients are also taken this share away.
_NEARBY = 0.1
_PASSES = 4  # rows through which one variable's reach limits another's
_FAR = 1e100  # stands for no limit in sums, where infinity could not be taken out again


@dataclass(frozen=True)
class Gap:
    """The parts of a duality gap, in the objective's units."""

    complementarity: float = 0.0  # multipliers times their rows' distances from their limits
    stationarity: float = 0.0  # reduced costs times the distances over which they can act
    risk: float = 0.0  # by how much the worst cases exceed the certificate's means

    @property
    def total(self) -> float:
        total = self.complementarity + self.stationarity + self.risk
        return total if np.isfinite(total) else np.inf


class Lagrangian:
    """The Lagrangian of a certificate at a point.

    A multiplier that belongs to an infinite limit is taken as 0, and a risk with no distribution
    gets its worst one.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        sizes: Sizes,
        multipliers: Array,
        distributions: Mapping[int, Array],
    ) -> None:
        self.problem, self.state, self.sizes = problem, state, sizes
        program, risks = problem.program, problem.risks
        limits = np.where(multipliers > 0, program.upper, program.lower)
        self.multipliers = np.where(np.isfinite(limits), multipliers, 0)
        self.multipliers[0] = multipliers[0]
        #: Each row's value less the limit that its multiplier belongs to.
        self.residuals = np.where(np.isfinite(limits), state.rows - limits, 0)
        self.distributions = [
            distributions.get(risk.column, worst.distribution)
            for risk, worst in zip(risks, state.worst, strict=True)
        ]
        #: The multipliers of the rows of `problem.everything`, and of each risk's worst case.
        self.weights = np.zeros(sizes.jacobian.shape[0])
        self.weights[: len(limits)] = self.multipliers
        self.risk_weights = np.zeros(len(risks))
        on_risks = sizes.jacobian[:, problem.risk_columns].T.tocsr()
        for k in reversed(range(len(risks))):  # an outer risk gives an inner one its multiplier
            uses = slice(*on_risks.indptr[k : k + 2])
            multiplier = on_risks.data[uses] @ self.weights[on_risks.indices[uses]]
            inputs = risks[k].input_weights(self.distributions[k], state.point)
            self.weights[sizes.inputs[k]] = multiplier * inputs
            self.risk_weights[k] = multiplier * risks[k].sign
        #: The derivative by each variable.
        self.reduced_costs = self.weights @ sizes.jacobian
        self.reduced_costs[problem.risk_columns] = 0

    def with_distributions(self, distributions: Mapping[int, Array]) -> Lagrangian:
        """The Lagrangian of the same multipliers and other distributions."""
        return Lagrangian(self.problem, self.state, self.sizes, self.multipliers, distributions)

    @cached_property
    def magnitudes(self) -> Array:
        """As `weights`, but with nothing cancelled and no sign."""
        return self._magnitudes_at(self.state.point)

    @cached_property
    def terms(self) -> Array:
        """For each variable, the sum of the sizes of the terms of its reduced cost."""
        return self.magnitudes @ self.sizes.slopes

    def risk_gaps(self) -> Array:
        """For each risk, by how much its worst case exceeds the mean under its distribution."""
        triples = zip(self.distributions, self.state.costs, self.state.worst, strict=True)
        return np.array([(w.distribution - q) @ (costs - w.value) for q, costs, w in triples])

    def gap(self, scale: float, furthest: Array | None = None) -> Gap:
        """Estimate the duality gap, given the size of the objective.

        A reduced cost is charged over its variable's range (Neumaier and Shcherbina, 2004). But an
        interior-point method leaves none exactly 0, so the range ends at the variable's `reach`,
        or at `furthest`.
        """
        problem, state, columns = self.problem, self.state, self.problem.program.columns
        distances = (abs(self.residuals) - rounding(state, self.sizes)).clip(0)
        complementarity = float(abs(self.multipliers[1:]) @ distances[1:])
        risk = float(
            abs(self.risk_weights) @ (abs(self.risk_gaps()) - self._risk_rounding()).clip(0)
        )
        for weight, expectation, costs in zip(
            self.risk_weights, problem.risks, state.costs, strict=True
        ):
            if (
                weight < 0 and not expectation.ball.is_point()
            ):  # the model gains from a higher worst case
                risk -= weight * np.ptp(costs)
        # Huge multipliers can cancel to nothing, and leave even the sign of what remains unknown.
        doubt = 0 if problem.is_linear else np.finfo(float).eps * self.terms
        rooms = state.point - columns.lower, columns.upper - state.point

        def stationarity(reach: Array) -> float:
            reach = reach if furthest is None else np.minimum(reach, furthest)
            below, above = (np.minimum(room, reach) for room in rooms)
            charges = (doubt + self.reduced_costs) * below, (doubt - self.reduced_costs) * above
            return float(np.maximum(*charges).sum())

        # The closer looks cost time, and can only lower the charge.
        charge, enough = stationarity(reach := self.reach(scale)), OPTIMALITY * scale / 10
        if charge > enough and not problem.is_linear:
            charge = stationarity(reach := self.reach(scale, self.nearby_terms(reach)))
        if charge > enough:
            charge = stationarity(self._within_rows(reach))
        return Gap(complementarity, charge, risk)

    def reach(self, scale: float, terms: Array | None = None) -> Array:
        """For each variable, the distance at which it has changed its rows by their own size.

        That is a mean over its rows, weighted as they enter its reduced cost. So the charge for a
        reduced cost is its share of its own terms, times the value of the rows that it comes from.
        """
        sizes, problem = self.sizes, self.problem
        worth = self.magnitudes * sizes.terms
        idle = self.magnitudes * sizes.least_terms(np.maximum(sizes.typical, self._units))
        worth = np.maximum(worth, np.minimum(idle, scale))
        worth[0] = max(worth[0], abs(self.multipliers[0]) * scale)
        for k, risk in enumerate(problem.risks):
            size = max(sizes.typical[risk.column], self._units[risk.column])
            risk_worth = min(abs(self.risk_weights[k]) * size, scale)
            is_listed = risk.matrix is None and risk.curved is None
            shares = self.distributions[k] if is_listed else 1
            worth[sizes.inputs[k]] = np.maximum(worth[sizes.inputs[k]], risk_worth * shares)
        jacobian, terms = sizes.jacobian, self.terms if terms is None else terms
        pattern = sparse.csr_array(
            (np.ones(jacobian.nnz), jacobian.indices, jacobian.indptr), jacobian.shape
        )
        with np.errstate(over="ignore"):
            reach = np.divide(worth @ pattern, terms, out=np.zeros(len(terms)), where=terms > 0)
        reach[problem.risk_columns] = 0
        return np.minimum(reach, np.maximum(_FAR, sizes.variables))

    def _within_rows(self, reach: Array) -> Array:
        """Shorten each reach to what the constraints allow, if the others keep within theirs."""
        program, rows = self.problem.program, self.state.rows
        columns, jacobian = program.columns, self.sizes.jacobian[: len(rows)]
        row, column, sizes = entry_rows(jacobian), jacobian.indices, abs(jacobian.data)
        rises = jacobian.data * self.reduced_costs[column] < 0
        slacks = np.where(rises, (program.upper - rows)[row], (rows - program.lower)[row]).clip(0)
        slacks[program.lower[row] == program.upper[row]] = 0
        holds = (sizes > 0) & np.isfinite(slacks)
        is_equation = holds & (program.lower == program.upper)[row]
        either_way = np.minimum(
            np.where(self.terms > 0, reach, _FAR), columns.upper - columns.lower
        )
        either_way[self.problem.risk_columns] = _FAR
        reach = reach.copy()
        for _ in range(_PASSES):
            moves = sizes * either_way[column]
            others = (totals(row, moves, len(rows)) * (1 + ROUNDING))[row] - moves
            distances = (slacks + others) / sizes
            np.minimum.at(reach, column[holds], distances[holds])
            np.minimum.at(either_way, column[is_equation], distances[is_equation])
        return reach

    def nearby_terms(self, reach: Array) -> Array:
        """The larger of `terms` and their values a little way off, but not beyond `reach`."""
        everything, point = self.problem.everything, self.state.point.copy()
        free, columns = everything.variables, everything.columns
        step = np.minimum(self.extents, np.where(reach > 0, reach, np.inf))[free]
        step *= _NEARBY * np.random.default_rng(0).uniform(0.5, 1, len(free))
        x = point[free]
        point[free] = np.where(x + step < columns.upper[free], x + step, x - step)
        with np.errstate(all="ignore"):
            complete(point, everything.used_families)
            gradient_sizes: Sparse = self.sizes.absolute(self.problem.jacobian(point))
            nearby = self._magnitudes_at(point) @ gradient_sizes
        return np.maximum(self.terms, np.where(np.isfinite(nearby), nearby, 0))

    @cached_property
    def extents(self) -> Array:
        """For each variable, an ordinary change: its size or 1, within its range."""
        columns = self.problem.program.columns
        return np.minimum(np.maximum(self.sizes.variables, 1), columns.upper - columns.lower)

    @cached_property
    def _units(self) -> Array:
        return unit_sizes(self.sizes.typical)

    def _magnitudes_at(self, point: Array) -> Array:
        magnitudes: Array = abs(self.weights)
        for k, risk in enumerate(self.problem.risks):
            sizes = risk.input_sizes(self.distributions[k], point)
            magnitudes[self.sizes.inputs[k]] = abs(self.risk_weights[k]) * sizes
        return magnitudes

    def _risk_rounding(self) -> Array:
        """For each risk, the error that floating point can put into its worst case."""
        terms = [self.magnitudes[rows] @ self.sizes.raw_terms[rows] for rows in self.sizes.inputs]
        weights = np.where(self.risk_weights, abs(self.risk_weights), 1)
        sizes: Array = terms / weights + abs(self.state.point[self.problem.risk_columns])
        return np.asarray(ROUNDING * sizes)

    def rounding(self) -> float:
        """The error that floating point can put into the Lagrangian's value."""
        of_rows = abs(self.multipliers) @ rounding(self.state, self.sizes)
        return float(of_rows + abs(self.risk_weights) @ self._risk_rounding())
