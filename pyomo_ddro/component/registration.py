"""Enter our classes in the tables by which Pyomo's writers and solvers look up a node's type.

The tables are private and differ between Pyomo's versions, so any that is missing is passed over.
"""

from __future__ import annotations

import sys
from typing import Any

from pyomo.core.base.expression import ScalarExpression
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr import SumExpression
from pyomo.repn import ampl, linear, quadratic

_BY_EXACT_TYPE = {
    "pyomo.contrib.fbbt.fbbt": "_prop_bnds_root_to_leaf_map",
    "pyomo.contrib.observer.component_collector": "collector_handlers",
    "pyomo.contrib.solver.solvers.scip.base": "_operator_map",
}


def register_named_expressions(*kinds: type) -> None:
    """Register subclasses of Expression in the tables that look up a node's exact type."""
    for module, name in _BY_EXACT_TYPE.items():
        table = getattr(sys.modules.get(module), name, {})
        if ScalarExpression in table:
            table.update(dict.fromkeys(kinds, table[ScalarExpression]))


def register_unwritable(kind: type) -> None:
    """Have the writers raise the node's `refusal()`, and not call it a bug in Pyomo."""

    def refuse(_visitor: Any, node: Any, *_: Any) -> None:
        raise node.refusal()

    getattr(ampl, "_operator_handles", {})[kind] = refuse
    for visitor in (linear.LinearRepnVisitor, quadratic.QuadraticRepnVisitor):
        getattr(visitor, "exit_node_dispatcher", {})[kind] = refuse
    unit_rules = PintUnitExtractionVisitor.node_type_method_map
    unit_rules[kind] = unit_rules[SumExpression]
