"""Replace each risk by its ball's dual, or by an approximation, to give a plain Program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_ddro.arrays import Array, Indices, Mask, Sparse
from pyomo_ddro.balls.base import POSITIVE
from pyomo_ddro.balls.reference import Reference
from pyomo_ddro.balls.shortcuts import Restriction
from pyomo_ddro.balls.simplex import Simplex
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.candidate import Candidate
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import Columns, Family, Program, selector, stack, substitute, widen
from pyomo_ddro.program.reader import Reader
from pyomo_ddro.program.risk import Risk
from pyomo_ddro.program.translate import Translator
from pyomo_ddro.reductions.base import Reduction
from pyomo_ddro.reductions.smoothing import Smooth, SmoothRisk
from pyomo_ddro.walking import walking

_EXACT_FLOOR = 1e-12  # for a variable that divides, where the solver relaxes no bound

#: What a solver gets for a risk: the dual of all or a part of its ball, or a smooth function.
Approximation = Restriction | Smooth


def in_full(risk: Risk) -> Restriction:
    """The risk's whole ball."""
    return Restriction(risk.ball, risk.reference, is_whole=True)


def restricted(risk: Risk, costs: Array, previous: Restriction | None) -> Restriction:
    """The part of the ball that these costs need besides `previous`, if the ball can tell."""
    if risk.ball.is_point():
        mean = sparse.csr_array(risk.reference[None, :])
        return Restriction(risk.ball, np.ones(1), mean, is_whole=True)
    return risk.ball.restrict(costs, risk.reference, previous) or in_full(risk)


def hull(distributions: Sequence[Array]) -> Restriction:
    """The convex hull of some distributions in a ball, whose dual has a cut for each."""
    count = len(distributions)
    return Restriction(
        Simplex(), np.full(count, 1 / count), sparse.csr_array(np.array(distributions))
    )


@dataclass(eq=False)
class Duals(Reduction[Problem, Program]):
    """Replace each risk by its dual or its smoothing, to give a Program.

    The Program starts with the problem's own rows and columns, at the point of `state`.
    """

    approximations: Sequence[Approximation]
    state: State
    #: For each risk, what its costs are measured in, and from.
    units: Sequence[float]
    origins: Sequence[float]
    #: The forms of a dual that the solver takes, in order of preference.
    forms: Sequence[str]
    #: Whether the solver relaxes no bound.
    has_exact_bounds: bool = False
    #: For each risk, how the rows depend on its approximation's costs, or its smooth function.
    _exposures: list[Sparse | SmoothRisk] = field(default_factory=list)

    def apply(self, problem: Problem) -> Program:
        self._problem, base = problem, problem.program
        columns = replace(base.columns, start=self.state.point)
        rows, lower, upper, families = [base.rows], [base.lower], [base.upper], list(base.families)
        placeholders: list[Indices | SmoothRisk] = []
        cost_rows: list[Sparse] = []
        inlined: dict[int, Sparse] = {}
        alone = _only_in_objective(problem)
        for risk, approximation, costs, unit, origin in zip(
            problem.risks,
            self.approximations,
            self.state.costs,
            self.units,
            self.origins,
            strict=True,
        ):
            if isinstance(approximation, Smooth):
                own = np.array([len(columns)])
                kernel = SmoothRisk(risk, approximation, origin, unit)
                families.append(Family(kernel, own, risk.inputs))
                columns += Columns.free(1)
                value = selector(own, len(columns))
                placeholders.append(kernel)
            else:
                mixing = approximation.mixing
                costs = costs if mixing is None else mixing @ costs
                dual, own = _dual(risk, approximation, (costs - origin) / unit, columns, self.forms)
                if self.has_exact_bounds:
                    floors = dual.columns.lower[len(columns) :]
                    floors[floors == POSITIVE] = _EXACT_FLOOR
                columns, value = dual.columns, dual.rows[[0]]
                rows.append(dual.rows[1:])
                lower.append(dual.lower[1:])
                upper.append(dual.upper[1:])
                placeholders.append(own)
                signed, mixed = risk.mixed_rows(mixing, len(columns))
                families += [*dual.families, *mixed]
                columns += Columns.free(sum(len(family.columns) for family in mixed))
                cost_rows.append(
                    (signed - origin * selector([0] * len(own), signed.shape[1])) / unit
                )
            width = len(columns)
            value = unit * widen(value, width) + origin * selector([0], width)
            if alone[risk.column]:
                inlined[risk.column] = risk.sign * value
            else:
                rows.append((value - risk.sign * selector([risk.column], width)) / unit)
                lower.append(np.array([-np.inf]))
                upper.append(np.zeros(1))
        width = len(columns)
        matrix = stack(rows, width)
        if inlined:
            matrix = substitute(matrix, list(inlined), stack(list(inlined.values()), width))
        if cost_rows:
            by_column = matrix.tocsc()
            listed = [own for own in placeholders if not isinstance(own, SmoothRisk)]
            matrix = substitute(matrix, np.concatenate(listed), stack(cost_rows, width))
        self._exposures = [
            o if isinstance(o, SmoothRisk) else by_column[:, o] for o in placeholders
        ]
        return Program(matrix, np.concatenate(lower), np.concatenate(upper), columns, (*families,))

    def invert(self, candidate: Candidate) -> Candidate:
        """Drop the duals' rows and columns. Their multipliers become the distributions."""
        program, point, multipliers = self._problem.program, candidate.point, candidate.multipliers
        distributions = {}
        for risk, approximation, exposure in zip(
            self._problem.risks, self.approximations, self._exposures, strict=True
        ):
            if multipliers is None:
                break
            if isinstance(exposure, SmoothRisk):
                weights = None if point is None else exposure.distribution(risk.inputs_at(point))
            else:
                assert isinstance(approximation, Restriction)
                weights = np.maximum(multipliers @ exposure, 0)
                weights = (
                    weights if approximation.mixing is None else weights @ approximation.mixing
                )
            if weights is not None and weights.sum() > 0:
                distributions[risk.column] = weights / weights.sum()
        return replace(
            candidate,
            point=None if point is None else point[: len(program.columns)],
            multipliers=None if multipliers is None else multipliers[: len(program.lower)],
            distributions=distributions,
        )


def _only_in_objective(problem: Problem) -> Mask:
    """The columns that no constraint holds. Such a risk needs no variable of its own."""
    rows, alone = problem.everything.rows, np.ones(len(problem.program.columns), dtype=bool)
    alone[rows.indices[rows.indptr[1] :]] = False
    for family in problem.program.families:
        alone[family.inputs.indices] = False
    return alone


def read_dual(
    ball: Any,
    labels: Sequence[Any],
    reference: Reference,
    form: str,
    earlier: Columns,
    costs: Array | None = None,
) -> tuple[Program, Indices]:
    """A ball's dual, over new columns that stand in for the costs, and those columns.

    Given `costs`, its variables start at their optimal values for them.
    """
    translator = Translator(len(earlier))
    reader = Reader(translator, earlier)
    with walking():
        model = pyo.ConcreteModel()
        model.cost, model.dual = pyo.Var(range(len(labels))), pyo.Block()
        placeholders = np.array([translator.column(cost) for cost in model.cost.values()])
        by_label = dict(zip(labels, model.cost.values(), strict=True))
        value = ball.attach(model.dual, by_label, reference, form)
        if costs is not None:
            ball.start(
                model.dual,
                dict(zip(labels, costs.tolist(), strict=True)),
                reference.probabilities(),
            )
        reader.objective(value, pyo.minimize, model)
        reader.constraints(model.component_data_objects(pyo.Constraint))
        return reader.finish().program, placeholders


def _dual(
    risk: Risk, restriction: Restriction, costs: Array, earlier: Columns, forms: Sequence[str]
) -> tuple[Program, Indices]:
    """A restriction's dual as from `read_dual`, which must be linear in the costs."""
    labels = range(len(costs))
    form = next(
        form for form in forms if form in restriction.ball.forms or restriction.ball.is_point()
    )
    try:
        reference = Reference(restriction.reference, labels)
        program, placeholders = read_dual(restriction.ball, labels, reference, form, earlier, costs)
    except InputError as error:
        raise InputError(f"Expectation '{risk.name}': {error}") from None
    if any(np.isin(family.inputs.indices, placeholders).any() for family in program.families):
        raise InputError(
            f"The dual of {restriction.ball!r} is not linear in the costs. Give it a variable for "
            "each scenario, constrained to be at least the cost, and use that instead."
        )
    program.columns.start[:] = np.nan_to_num(program.columns.start)
    return program, placeholders
