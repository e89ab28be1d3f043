"""A model as it is written, beside the problem in which every Expectation is exact."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, unit_vector
from pyomo_ddro.balls.base import POSITIVE
from pyomo_ddro.component.expectation import expectations
from pyomo_ddro.errors import InputError, SolveError
from pyomo_ddro.program.candidate import Candidate, Status
from pyomo_ddro.program.derivatives import Derivatives
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.program.program import Columns, complete
from pyomo_ddro.program.reader import Reading
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.reductions.duals import read_dual
from pyomo_ddro.solvers.highs import linear_program
from pyomo_ddro.solving.reading import ModelNames, read_as_written
from pyomo_ddro.tolerances import FEASIBILITY, OPTIMALITY, ROUNDING
from pyomo_ddro.transformation.dual import SIGN_GUARD
from pyomo_ddro.verification.sizes import unit_sizes
from pyomo_ddro.verification.verifier import Verdict

_WELL_WITHIN = 30  # an excess this many times below what is allowed is not worth another try
_MAGNIFICATION = 2.0**30  # a power of 2 rounds nothing, and this one takes the floor below rounding


class WrittenModel:
    """Carries solutions between a model with its duals, as `written`, and the exact `problem`.

    That problem passes over the duals, unless the user has edited one or used its variables.
    """

    def __init__(self, model: Any, written: Reading) -> None:
        self.model, self.written = model, written
        exact = _exact(model)
        if exact is None:
            exact = Problem(written.program, [], ModelNames(written), written.sense), written
        self.problem, self.exact = exact
        #: The problem's variables: their columns there, and as written.
        column_of = {id(variable): column for column, variable in written.variables.items()}
        pairs = [(c, column_of.get(id(x), 0)) for c, x in self.exact.variables.items()]
        self._columns = np.array([pair for pair in pairs if pair[1]], np.intp).reshape(-1, 2).T
        #: Where each of the problem's rows is as written. Grey boxes' equations come last in both.
        self._row_of = row_of = {
            id(constraint): row for row, constraint in enumerate(written.constraints, start=1)
        }
        boxes = range(len(written.constraints) + 1, len(written.program.lower))
        self._rows = np.array(
            [0, *(row_of[id(constraint)] for constraint in self.exact.constraints), *boxes]
        )

    def as_exact(self, run: Candidate) -> Candidate:
        """A run of the model as written, as a candidate for the exact problem."""
        assert run.point is not None and run.multipliers is not None
        written, multipliers = self._completed_point(run.point), run.multipliers[self._rows]
        point = np.nan_to_num(self.problem.program.columns.start)
        point[self._columns[0]] = written[self._columns[1]]
        distributions = {}
        if self.problem.risks and (state := self.problem.at(point)) is not None:
            jacobian = self.problem.jacobian(state.point)
            end = jacobian.shape[0]
            weights = np.pad(multipliers, (0, end - len(multipliers)))
            on_risks = jacobian[:, self.problem.risk_columns].T.tocsr()
            for k, risk in reversed(list(enumerate(self.problem.risks))):  # outer ones first
                multiplier = (on_risks[[k]] @ weights)[0]
                shares = self._cost_multipliers(risk, risk.sign * multiplier, run.multipliers)
                distribution = (
                    shares / shares.sum() if shares.any() else state.worst[k].distribution
                )
                distributions[risk.column] = distribution
                inputs = slice(end - risk.inputs.shape[0], end)
                weights[inputs] = multiplier * risk.input_weights(distribution, state.point)
                end = inputs.start
        return replace(run, point=point, multipliers=multipliers, distributions=distributions)

    def _cost_multipliers(self, risk: Risk, weight: float, multipliers: Array) -> Array:
        """Return the multiplier of each scenario's cost in the Lagrangian of the model as written.

        The costs are written into the dual's rows, so the same dual over placeholders shows where.
        """
        dual, definition = _dual(risk), risk.node.definition
        bare, costs = read_dual(
            definition.ball, dual.keys, definition.reference, dual.form, Columns.free(1)
        )
        constraints = dual.block.component_data_objects(pyo.Constraint)
        rows = [
            self._row_of[id(c)]
            for c in constraints
            if c.parent_component().local_name != SIGN_GUARD
        ]
        if len(rows) != len(bare.lower) - 1:
            return np.zeros(len(costs))
        # A row whose cost is a number is read with its sides exchanged.
        signs = np.where(
            np.isinf(self.written.program.upper[rows]) == np.isinf(bare.upper[1:]), 1, -1
        )
        return np.maximum(
            np.append(weight * dual.scale, signs * multipliers[rows]) @ bare.rows[:, costs], 0
        )

    def as_written(
        self, verdict: Verdict, run: Candidate | None, wants_multipliers: bool
    ) -> Candidate:
        """A verified solution for the model as written, with its duals equal to the worst cases.

        `run` is the run as written that it came from, if it did.
        """
        program, point = self.written.program, self._tightest(verdict)
        if run is not None and run.point is not None:
            is_near = (
                self._excess_of_duals(verdict, self._completed_point(run.point)) <= verdict.allowed
            )
            if point is not None or is_near:
                return run if point is None or not self.problem.risks else replace(run, point=point)
        if point is None:
            raise SolveError(
                "The dual is scaled for costs of another size than they have at the optimum. Give "
                "the variables initial values before ddro.dualize, or call pyomo_ddro.solve."
            )
        multipliers, on_bounds, known = unit_vector(len(program.lower)), None, self._rows[:1]
        if verdict.candidate.multipliers is not None:
            multipliers[known := self._rows] = verdict.candidate.multipliers
        if wants_multipliers:
            jacobian = Derivatives(program).jacobian_matrix(point)
            multipliers = self._completed(multipliers, known, jacobian, point, verdict)
            reduced = multipliers @ jacobian
            on_bounds = np.maximum(reduced, 0), np.maximum(-reduced, 0)
        message = "IPOPT: optimal solution found, after scaling the model anew"
        return Candidate(
            Status.OPTIMAL, message, "IPOPT", point, multipliers, bound_multipliers=on_bounds
        )

    def _completed_point(self, point: Array) -> Array:
        with np.errstate(all="ignore"):
            return complete(np.nan_to_num(point), self.written.program.families)

    def _units(self, verdict: Verdict) -> tuple[Array, Array]:
        """Sizes for the rows and columns as written. A dual's are at least those of its costs."""
        sizes, program = verdict.sizes, self.written.program
        assert sizes is not None
        of_duals = [sizes.variables[risk.column] / _dual(risk).scale for risk in self.problem.risks]
        rows = np.full(len(program.lower), max([1.0, *of_duals]))
        columns = np.ones(len(program.columns))
        columns[program.variables] = rows[0]
        own = np.maximum(sizes.variables, unit_sizes(sizes.typical))
        rows[self._rows], columns[self._columns[1]] = sizes.rows, own[self._columns[0]]
        rows[0] = verdict.accuracy.allowed / OPTIMALITY or 1
        return rows, columns

    def _excess_of_duals(self, verdict: Verdict, point: Array) -> float:
        """What it costs the objective that the duals at `point` differ from the worst cases."""
        assert verdict.state is not None
        rows, exact = self.written.program.rows[self._rows], verdict.state.rows
        difference = abs(rows @ point - exact) - ROUNDING * (abs(rows) @ abs(point))
        multipliers = (
            unit_vector(len(exact))
            if verdict.lagrangian is None
            else verdict.lagrangian.multipliers
        )
        return float(abs(multipliers) @ np.maximum(difference, 0))

    def _tight_points(self, verdict: Verdict) -> Iterator[tuple[float, Array]]:
        """Points as written at which the duals should equal the worst cases, with their excess.

        A dual keeps its multipliers above a floor, whose cost shows if its scale is far off. They
        grow in proportion to the costs, so those for magnified costs lead below the floor.
        """
        assert verdict.state is not None and verdict.sizes is not None
        program, point = self.written.program, None
        for factor in (1, _MAGNIFICATION):
            values = self._dual_values(verdict, factor) / factor
            if point is not None:  # a variable that is kept far from 0, such as an exponent, stays
                values = np.where(values < program.columns.lower - POSITIVE, point, values)
            point = np.where(np.isnan(values), np.nan_to_num(program.columns.start), values)
            point[self._columns[1]] = verdict.state.point[self._columns[0]]
            with np.errstate(all="ignore"):
                rows = program.rows @ complete(point, program.families)
            terms = np.maximum(abs(program.rows) @ abs(point), self._units(verdict)[0])
            broken = np.delete(
                np.maximum(program.lower - rows, rows - program.upper) / terms, self._rows
            )
            excess = self._excess_of_duals(verdict, point)
            if excess <= verdict.allowed and (broken <= FEASIBILITY).all():
                yield excess, point
                if excess <= verdict.accuracy.sharp / _WELL_WITHIN:
                    return

    def _tightest(self, verdict: Verdict) -> Array | None:
        """Return the point of `_tight_points` with the least excess, or None."""
        return min(self._tight_points(verdict), key=itemgetter(0), default=(0, None))[1]

    def _dual_values(self, verdict: Verdict, factor: float) -> Array:
        """By column, the duals' variables for `factor` times their costs; NaN for the others."""
        assert verdict.state is not None
        duals = [_dual(risk) for risk in self.problem.risks]
        variables = [x for dual in duals for x in dual.block.component_data_objects(pyo.Var)]
        before = [(x.value, x.stale) for x in variables]
        try:
            for dual, costs in zip(duals, verdict.state.costs, strict=True):
                dual.tighten(dual.shift + factor * (costs - dual.shift))
            tight = {id(x): x.value for x in variables}
        finally:
            for variable, (value, is_stale) in zip(variables, before, strict=True):
                variable.set_value(value, skip_validation=True)
                variable.stale = is_stale
        values = np.full(len(self.written.program.columns), np.nan)
        values[list(self.written.variables)] = [
            tight.get(id(x)) for x in self.written.variables.values()
        ]
        return values

    def _completed(
        self, y: Array, known: Indices, jacobian: Any, point: Array, verdict: Verdict
    ) -> Array:
        """The other rows' multipliers: those that leave the least gap, by a linear program."""
        program, variables = self.written.program, self.written.program.variables
        if not len(others := np.setdiff1d(program.constraints, known)):
            return y
        row_units, column_units = self._units(verdict)
        of_rows, of_variables = row_units[others], column_units[variables]
        x, values, columns = point[variables], (program.rows @ point)[others], program.columns
        slacks = [(program.upper[others] - values), (values - program.lower[others])] / of_rows
        rooms = [x - columns.lower[variables], columns.upper[variables] - x] / of_variables
        gradients = sparse.diags_array(of_variables) @ jacobian[others].T
        gradients = gradients @ sparse.diags_array(1 / of_rows)
        identity = sparse.eye_array(len(variables))
        target, is_open = -(y @ jacobian) * of_variables / row_units[0], slacks.ravel() == np.inf
        most = np.append(np.where(is_open, 0, np.inf), np.full(rooms.size, np.inf))
        status, best, _ = linear_program(
            np.concatenate([slacks.ravel(), rooms.ravel()]).clip(0, 1),
            sparse.hstack([gradients, -gradients, -identity, identity]),
            (target, target),
            (np.zeros(len(most)), most),
        )
        if status is not Status.OPTIMAL:
            raise SolveError("HiGHS found no multipliers for the duals' rows.")
        up, down = best[: slacks.size].reshape(2, -1)
        y[others] = (up - down) * row_units[0] / of_rows
        return y


def _dual(risk: Any) -> Any:
    """Return the dual that `ddro.dualize` attached for a risk."""
    return risk.node.definition.owner._dual


def _exact(model: Any) -> tuple[Problem, Reading] | None:
    """Read the model with exact Expectations, or return None if its duals must stay as written."""
    duals = [
        expectation._dual
        for expectation in expectations(model.model())
        if expectation._dual is not None
    ]
    if not duals or not all(dual.is_intact() for dual in duals):
        return None
    with suppress(InputError):  # such as a use of an Expectation that only its dual makes sense of
        problem, reading = read_as_written(model, assume_sound=True, takes_sos=False)
        theirs = {id(x) for dual in duals for x in dual.block.component_data_objects(pyo.Var)}
        if theirs.isdisjoint(map(id, reading.variables.values())):
            return (problem, reading) if all(map(_dual, problem.risks)) else None
    return None
