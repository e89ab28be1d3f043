"""Read a Pyomo model into a Problem."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_ddro.component.chance_node import chance_node
from pyomo_ddro.component.evaluate import node_behind
from pyomo_ddro.component.expectation import expectations
from pyomo_ddro.component.node import UndualizedExpectation
from pyomo_ddro.program.problem import Problem
from pyomo_ddro.program.program import stack
from pyomo_ddro.program.reader import Reader, Reading, active_objective, grey_boxes
from pyomo_ddro.program.translate import Terms, Translator
from pyomo_ddro.runtime.deadline import Deadline
from pyomo_ddro.runtime.stopping import GRACE
from pyomo_ddro.solving.tables import risks_of
from pyomo_ddro.transformation.chances import as_declared
from pyomo_ddro.transformation.places import roots
from pyomo_ddro.transformation.soundness import find_usage
from pyomo_ddro.walking import walking


@dataclass(frozen=True)
class ModelNames:
    """The names of a problem's rows and columns in the user's Pyomo model."""

    reading: Reading

    def row_name(self, row: int) -> str:
        return self.reading.row_name(row)

    def column_name(self, column: int) -> str | None:
        variable = self.reading.variables.get(column)
        return None if variable is None else str(variable.name)


class _RiskTranslator(Translator):
    """A translator that gives each Expectation a column of its own."""

    def __init__(self, nodes: Sequence[UndualizedExpectation]) -> None:
        super().__init__()
        self.column_of_node = dict(zip(map(id, nodes), self.new_columns(len(nodes)), strict=True))

    def named_terms(self, named: Any) -> Terms:
        node = node_behind(named)
        return super().named_terms(named) if node is None else self.other_terms(node)

    def other_terms(self, node: Any) -> Terms:
        column = self.column_of_node.get(id(node))
        return super().other_terms(node) if column is None else {column: 1.0}


def read_problem(
    model: Any, assume_sound: bool, takes_sos: bool, deadline: Deadline | None = None
) -> tuple[Problem, Reading]:
    """Check the model and translate it, without changing it. Existing duals are passed over."""
    active_objective(model)  # which refuses what is no model
    with as_declared(model):
        return read_as_written(model, assume_sound, takes_sos, deadline)


def read_as_written(
    model: Any, assume_sound: bool, takes_sos: bool, deadline: Deadline | None = None
) -> tuple[Problem, Reading]:
    """As `read_problem`, but a chance constraint that was written out is read from its Block."""
    objective, deadline = active_objective(model), (deadline or Deadline()).moved(GRACE)
    with walking():
        boxes = grey_boxes(model, [pyo.SOSConstraint] if takes_sos else [])
        usages = find_usage(model, assume_sound)
        for usage in usages:
            usage.require_sound()
        nodes = [usage.node for usage in usages]
        translator = _RiskTranslator(nodes)
        reader = Reader(translator)
        if objective is not None:
            reader.objective(objective.expr, objective.sense, objective)
        constraints = [root for root in roots(model) if root.ctype is pyo.Constraint]
        chance_nodes = list(
            {id(n): n for n in map(chance_node, constraints) if n is not None}.values()
        )
        reader.constraints(_on_time((c for c in constraints if chance_node(c) is None), deadline))
        for node in nodes:
            reader.extra(_on_time(node.operands, deadline), node.definition.owner)
        _read_entangled_duals(model, reader, translator)
        sos = list(model.component_data_objects(pyo.SOSConstraint, active=True))
        for constraint in sos:
            reader.extra(constraint.get_variables(), constraint)
        for chance in chance_nodes:
            reader.extra(_on_time(chance.operands, deadline), chance.definition.owner)
        reading = reader.finish(boxes)

    program, risks = risks_of(nodes, list(translator.column_of_node.values()), reading)
    extras = iter(reading.extras[len(nodes) :])
    sets = [(constraint, next(extras)) for constraint in sos]
    chances = [chance.as_numbers(next(extras)) for chance in chance_nodes]
    problem = Problem(program, risks, ModelNames(reading), reading.sense, sets, chances=chances)
    return (_with_members_in_a_row(problem) if sets else problem), reading


def _on_time(items: Iterable[Any], deadline: Deadline) -> Iterator[Any]:
    """Yield the items, checking the deadline before each."""
    for item in items:
        deadline.check()
        yield item


def _with_members_in_a_row(problem: Problem) -> Problem:
    """Add a free row over the SOS members, so that those in no other row are solved for too."""
    program = problem.program
    members = stack([members for _, members in problem.sos], len(program.columns))
    rows = stack(
        [program.rows, sparse.csr_array(abs(members).sum(axis=0)[None, :])], members.shape[1]
    )
    lower, upper = np.append(program.lower, -np.inf), np.append(program.upper, np.inf)
    return problem.with_program(replace(program, rows=rows, lower=lower, upper=upper))


def _read_entangled_duals(model: Any, reader: Reader, translator: Translator) -> None:
    """Keep a dual whose variables another transformation has copied into the model's rows."""
    blocks = [e.dual_block for e in expectations(model) if e.dual_block is not None]
    while entangled := [
        block
        for block in blocks
        if any(map(translator.has_met, block.component_data_objects(pyo.Var)))
    ]:
        for block in entangled:
            reader.constraints(block.component_data_objects(pyo.Constraint, active=True))
            blocks.remove(block)
