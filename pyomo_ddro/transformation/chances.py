"""Write chance constraints out as plain Pyomo, for ddro.dualize."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from pyomo_ddro.balls.params import guard
from pyomo_ddro.balls.worst_case_cvar import WorstCaseCVaR
from pyomo_ddro.component.chance import ChanceConstraint
from pyomo_ddro.component.chance_node import UndualizedChance, chance_node
from pyomo_ddro.component.expectation import Expectation
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.components import active, blocks
from pyomo_ddro.program.reader import Reader
from pyomo_ddro.program.translate import Translator
from pyomo_ddro.solvers.pyomo_solver.writing import as_expressions, with_kernels
from pyomo_ddro.transformation.indicators import indicators


def chance_constraints(model: Any) -> Iterator[Any]:
    """The chance constraints that are active, or that an active Block stands for."""
    for block in blocks(model):
        for family in block.component_objects(pyo.Constraint, descend_into=False):
            if isinstance(family, ChanceConstraint):
                for index, member in family.items():
                    written = family._written.get(index)
                    is_live = (
                        written is not None
                        and written.parent_block() is not None
                        and written.active
                    )
                    if chance_node(member) is not None and (member.active or is_live):
                        yield member


@contextmanager
def as_declared(model: Any) -> Iterator[None]:
    """For a while, let each chance constraint that was written out stand in place of its Block.

    The Block's numbers rest on Params and bounds that may have changed since.
    """
    with ExitStack() as undo:
        for member in [member for member in chance_constraints(model) if not member.active]:
            block = member.parent_component()._written[member.index()]
            undo.callback(block.activate)
            block.deactivate()
            undo.callback(member.deactivate)
            member.activate()
        yield


def write_out(members: Sequence[Any], model: Any, undo: ExitStack) -> list[Any]:
    """Replace chance constraints by Blocks, and return the Expectations on those.

    One that was written before is written anew, for its Params' present values.
    """
    for member in members:
        if (old := member.parent_component()._written.get(member.index())) is not None:
            if (home := old.parent_block()) is not None:
                undo.callback(home.add_component, old.local_name, old)
                home.del_component(old)
            undo.callback(member.parent_component()._written.__setitem__, member.index(), old)
    # All are formulated first, so that none takes bounds from the rows of another.
    built = [_block(chance_node(member), model) for member in members]
    for member, block in zip(members, built, strict=True):
        family, home = member.parent_component(), member.parent_block()
        name = f"{family.local_name}_dual" + f"_{member.index()}" * family.is_indexed()
        home.add_component(unique_component_name(home, name), block)
        undo.callback(home.del_component, block)
        family._written[member.index()] = block
        undo.callback(member.activate if member.active else member.deactivate)
        member.deactivate()
    return [block.risk for block in built if hasattr(block, "risk")]


def _block(node: Any, model: Any) -> Any:
    block, definition = pyo.Block(concrete=True), node.definition
    if definition.approximation and 0 < pyo.value(definition.probability) < 1:
        _write_cvar(block, node)
    else:
        _write_exact(block, node, model)
    return block


def _write_cvar(block: Any, node: UndualizedChance) -> None:
    """The worst-case CVaR of each scenario's largest violation is at most 0."""
    known, violations = node.definition, list(node.operands)
    if len(violations) > len(known.labels):
        block.violation = pyo.Var(range(len(known.labels)), initialize=0)
        block.covers = pyo.ConstraintList()
        for owner, operand in zip(known.owners.tolist(), node.operands, strict=True):
            block.covers.add(operand <= block.violation[owner])
        violations = list(block.violation.values())
    reference = known.reference.params or known.reference.probabilities()
    ball = WorstCaseCVaR(known.ball, known.probability)
    block.risk = Expectation(violations, ball=ball, scenarios=known.labels, reference=reference)
    block.limit = pyo.Constraint(expr=block.risk <= 0)


def _write_exact(block: Any, node: UndualizedChance, model: Any) -> None:
    reader, known = Reader(Translator()), node.definition
    reader.extra(node.operands, known.owner)
    for constraint in active(model, pyo.Constraint):  # for the bounds that they imply
        with suppress(InputError):
            reader.constraints([constraint] if chance_node(constraint) is None else [])
    reading = reader.finish()
    program, chance = reading.program, node.as_numbers(reading.extras[0])
    found = indicators(chance, program, lambda c: getattr(reading.variables.get(c), "name", None))
    block.fails = pyo.Var(range(found.count), domain=pyo.Binary)
    terms = with_kernels(program.families, {0: 1.0, **reading.variables})
    terms.update(enumerate(block.fails.values(), len(program.columns)))
    block.rows = pyo.ConstraintList()
    for row in as_expressions(found.rows, terms):
        if not isinstance(row, float):
            block.rows.add(row <= 0)
        elif row > 0:
            block.rows.add(pyo.Constraint.Infeasible)
    if found.failures is not None and found.count:
        costs, labels = as_expressions(found.failures, terms), known.labels
        block.risk = Expectation(
            costs, ball=chance.ball, scenarios=labels, reference=chance.reference
        )
        block.limit = pyo.Constraint(expr=block.risk <= 1 - chance.probability)
    # The rows hold numbers. Were a Param to change, they must not be solved as if it had not.
    expressions = [*node.operands, known.probability, *(known.reference.params or ())]
    expressions += [
        part for part in vars(known.ball).values() if hasattr(part, "is_expression_type")
    ]
    expressions += [known.ball.radius, *(each.expr for each in reading.constraints)]
    expressions += [bound for x in reading.variables.values() for bound in (x.lower, x.upper)]
    data = {
        id(leaf): leaf
        for each in expressions
        if hasattr(each, "is_expression_type")
        for leaf in (*identify_mutable_parameters(each), *identify_variables(each))
        if leaf.is_fixed() and not leaf.is_constant() and np.isfinite(leaf.value)
    }
    changes = [sign * (leaf - leaf.value) for leaf in data.values() for sign in (1, -1)]
    guard(block, "dualize_again_after_changing_data", changes)
