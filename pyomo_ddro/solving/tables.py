"""DataCosts as columns of a Program, with no Pyomo expression for each row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.arrays import Indices, Sparse
from pyomo_ddro.component.evaluate import node_behind
from pyomo_ddro.component.node import UndualizedExpectation, naming
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.curved import Curved, MixedKernel
from pyomo_ddro.program.predictors import TemplatePart, suits
from pyomo_ddro.program.program import Columns, Family, Program, selector, widen
from pyomo_ddro.program.reader import Reading
from pyomo_ddro.program.risk import Risk, condensed_if_it_pays, is_many
from pyomo_ddro.program.shapes import Terms
from pyomo_ddro.program.smoothness import is_smooth
from pyomo_ddro.program.tabulated import TableTranslator
from pyomo_ddro.walking import walking


def risks_of(
    nodes: Sequence[UndualizedExpectation], columns: Sequence[int], reading: Reading
) -> tuple[Program, list[Risk]]:
    """Return a Risk for each Expectation, and the program with any columns that they need.

    The reading's extras begin with the nodes' operands. Tables add columns to its program.
    """
    program, risks = reading.program, []
    column_of = dict(zip(map(id, nodes), columns, strict=True))
    if any(node.definition.data for node in nodes):
        column_of |= {id(variable): column for column, variable in reading.variables.items()}
    for node, column, operands in zip(nodes, columns, reading.extras, strict=False):
        risk = _risk_of(node, column, operands)
        if node.definition.data is None:
            risks.append(condensed_if_it_pays(risk, program))
            continue
        with naming(node.definition.owner):
            table = _Table(node, column_of, program)
            risks.append(table.risk(risk))
        program = table.program
    width = len(program.columns)
    return program, [replace(risk, inputs=widen(risk.inputs, width)) for risk in risks]


class _Translator(TableTranslator):
    """A table translator that treats an Expectation as a variable."""

    def named_terms(self, named: Any) -> Terms:
        node = node_behind(named)
        return super().named_terms(named) if node is None else self.other_terms(node)

    def other_terms(self, node: Any) -> Terms:
        return super().other_terms(node) if node_behind(node) is None else {self.column(node): 1.0}


class _Table:
    """One Expectation's DataCosts, translated for all rows of its table at once."""

    def __init__(
        self, node: UndualizedExpectation, column_of: Mapping[int, int], program: Program
    ) -> None:
        assert node.definition.data is not None
        self.program, self._labels = program, node.definition.labels
        self._count = len(self._labels)
        self._translator = translator = _Translator(self._count)
        with walking():
            self._terms = node.definition.data.tabulated(translator, node.operands)
        self._template, self._slots = translator.shape(self._terms)
        self._require_defined()
        used = sorted({column for slot in self._slots for column in slot} - {0})
        #: For each of the translator's variables, its column in the program.
        self._column = {0: 0} | {own: column_of[id(translator.variables[own])] for own in used}
        for family in program.families:
            for own in np.compress(np.isin([self._column[c] for c in used], family.columns), used):
                raise InputError(
                    f"The rule of DataCosts holds '{translator.variables[own].name}', a grey box's "
                    "output. Give that output a bound, which makes it a variable of its own."
                )

    def risk(self, risk: Risk) -> Risk:
        """Return the risk with the table's costs, condensed where that pays."""
        own = [column for column in self._column if column]
        is_linear = not any(map(self._translator.is_nonlinear, self._terms))
        if (
            is_linear
            or not (is_many(self._count, len(own)) and suits(self._template))
            or not is_smooth(self._template, self._slots, self._count)
        ):
            rows = self._written_out()
            return condensed_if_it_pays(replace(risk, inputs=rows), self.program)
        position = {column: place for place, column in enumerate(own)}
        part = TemplatePart(self._template, self._slots, self._count, position)
        curved = Curved([(None, part)], self._count, len(own))
        inputs = selector([self._column[column] for column in own], len(self.program.columns))
        outputs = self._added(MixedKernel(curved, None), self._count, inputs)
        rows = selector(outputs, len(self.program.columns))
        return replace(risk, inputs=inputs, curved=curved, rows=rows, is_condensable=True)

    def _written_out(self) -> Sparse:
        """The costs as rows, over a family for each nonlinear term, as if read from expressions."""
        entries: list[tuple[int, Any, Any]] = []
        for column, coefficient in self._terms.items():
            if not self._translator.is_nonlinear(column):
                entries.append((0, self._column[column], coefficient))
                continue
            template, slots = self._translator.shape_of_column(column)
            varies = any(np.ndim(a) for slot in slots for a in slot.values())
            count = self._count if varies else 1
            filling = [(k, self._column[c], a) for k, s in enumerate(slots) for c, a in s.items()]
            inputs = self._matrix(filling, count, len(slots))
            outputs = self._added(self._translator.kernel(template, count), count, inputs)
            entries.append((0, outputs, coefficient))
        return self._matrix(entries, self._count, 1)

    def _matrix(self, entries: Sequence[tuple[int, Any, Any]], count: int, size: int) -> Sparse:
        """`size` rows for each instance, from each entry's row among those, columns and values."""
        rows, columns, values = np.empty((3, len(entries), count))
        for k, (row, column, value) in enumerate(entries):
            rows[k], columns[k], values[k] = size * np.arange(count) + row, column, value
        places = rows.ravel().astype(np.intp), columns.ravel().astype(np.intp)
        matrix = sparse.csr_array(
            (values.ravel(), places), (size * count, len(self.program.columns))
        )
        matrix.eliminate_zeros()
        return matrix

    def _added(self, kernel: Any, count: int, inputs: Sparse) -> Indices:
        """Append a family of `count` outputs to the program, and return their columns."""
        program = self.program
        outputs = len(program.columns) + np.arange(count)
        self.program = replace(
            program,
            rows=widen(program.rows, len(program.columns) + count),
            columns=program.columns + Columns.free(count),
            families=(*program.families, Family(kernel, outputs, inputs)),
        )
        return outputs

    def _require_defined(self) -> None:
        for coefficient in (a for slot in self._slots for a in slot.values()):
            for row in np.flatnonzero(~np.isfinite(np.asarray(coefficient)))[:1]:
                raise InputError(
                    f"The rule of DataCosts is undefined in row {self._labels[row]!r}, where it "
                    "overflows, divides by 0, or takes a root or a logarithm. Drop that row."
                )


def _risk_of(node: UndualizedExpectation, column: int, inputs: Sparse) -> Risk:
    """Return an Expectation as a Risk. `inputs` are its operands, as rows over the columns."""
    definition = node.definition
    name, affine = str(definition.owner.name), definition.affine
    if not np.isfinite(inputs.data).all():
        raise InputError(
            f"There is a NaN or an infinite number in the costs of Expectation '{name}'. "
            "Check its data."
        )
    ball, reference = definition.current()
    risk = Risk(
        name, definition.labels, definition.sign, column, ball, reference, inputs, node=node
    )
    return risk if affine is None else replace(risk, matrix=affine.A, offset=affine.b)
