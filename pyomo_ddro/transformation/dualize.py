"""Replace Expectations by their duals: all of them, or none if anything fails."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData

from pyomo_ddro.component.chance import ChanceConstraint, ChanceConstraintData
from pyomo_ddro.component.evaluate import node_behind
from pyomo_ddro.component.expectation import Expectation, ExpectationData
from pyomo_ddro.component.node import UndualizedExpectation
from pyomo_ddro.errors import InputError
from pyomo_ddro.transformation.chances import chance_constraints, write_out
from pyomo_ddro.transformation.dual import build_dual
from pyomo_ddro.transformation.places import ROOT_TYPES
from pyomo_ddro.transformation.soundness import Usage, find_usage
from pyomo_ddro.transformation.uses import UseFinder
from pyomo_ddro.walking import Memo, require_model, walking


def dualize(model: Any, targets: Sequence[Any] | None, form: str, assume_sound: bool) -> None:
    """Apply ddro.dualize to the model in place. On an error, every change is undone."""
    require_model(model)
    with walking(), ExitStack() as undo:
        chances = [
            member
            for member in chance_constraints(model)
            if targets is None or any(_is_within(member, target) for target in targets)
        ]
        added = write_out(chances, model, undo)
        if targets is not None:
            others = (
                t for t in targets if not isinstance(t, ChanceConstraint | ChanceConstraintData)
            )
            targets = [*others, *added]
        chosen = _choose(model, targets, assume_sound)
        for usage in chosen:
            usage.require_sound()
        rewriter = _Rewriter(model, undo)
        for usage in chosen:
            if not _is_dualized(usage.node):
                owner, forms = usage.node.definition.owner, usage.node.definition.ball.forms
                # A chance constraint's own dual is the simplest that its ball has.
                is_added = any(owner is each for each in added)
                simplest = (
                    "linear" if "linear" in (form, *forms) else form if form in forms else forms[0]
                )
                rewriter.dualize(usage, simplest if is_added else form)
        rewriter.relink(
            [root for usage in chosen for root in usage.roots if root.ctype in ROOT_TYPES]
        )
        undo.pop_all()


def _is_dualized(node: UndualizedExpectation) -> bool:
    owner = node.definition.owner
    return node_behind(owner) is node and owner._dual is not None


def _choose(model: Any, targets: Sequence[Any] | None, assume_sound: bool) -> list[Usage]:
    """The Expectations to dualize: those in use under the targets, and those targeted by name.

    One that nothing uses keeps its exact value, and could not be checked for soundness.
    """
    whole = model.model() if _is_active(model) else model
    usages = find_usage(whole, assume_sound)
    if targets is None:
        return [u for u in usages if any(_is_within(root, model) for root in u.roots)]
    used = {id(usage.node.definition.owner) for usage in usages}
    for target in targets:
        is_expectation = isinstance(target, Expectation | ExpectationData)
        is_block = isinstance(target, pyo.Block | BlockData)
        if not ((is_expectation or is_block) and _is_within(target, model)):
            raise InputError(
                f"Target '{target}' is not an Expectation or a Block of '{model.name}'. Pass the "
                "model's own components."
            )
        if is_expectation:
            members = target.values() if target.is_indexed() else [target]
            unused = [m for m in members if id(m) not in used and m.is_worst_case()]
            usages += [Usage(member._node) for member in unused]
    return [u for u in usages if any(_is_within(u.node.definition.owner, t) for t in targets)]


def _ancestry(component: Any) -> list[Any]:
    """The component, its container, and so on up to the model."""
    chain = []
    while component is not None:
        chain += [component, component.parent_component()]
        component = component.parent_block()
    return chain


def _is_within(component: Any, container: Any) -> bool:
    return any(ancestor is container for ancestor in _ancestry(component))


def _is_active(block: Any) -> bool:
    return all(ancestor.active for ancestor in _ancestry(block))


class _Rewriter:
    """Makes the changes, noting in `undo` how to take each back."""

    def __init__(self, model: Any, undo: ExitStack) -> None:
        self._model, self._undo = model, undo
        self._finder = UseFinder()
        self._memo: Memo[Any] = Memo(self._relinked)
        self._names: dict[int, Any] = {}  # the named expression that stands for a node, by its id
        self._families: dict[int, Any] = {}  # the indexed Block of a family, by its id

    def dualize(self, usage: Usage, form: str) -> None:
        node, owner = usage.node, usage.node.definition.owner
        self._undo.callback(setattr, node, "operands", node.operands)
        node.operands = tuple(map(self._linked, node.operands))
        dual = build_dual(node, form, usage.conditions)
        dual.block = self._place(dual.block, node)
        if node_behind(owner) is node:
            self._undo.callback(setattr, owner, "_dual", None)
            owner._dual = dual
            dual.seal()
            self._set(owner, dual.value)
        else:  # a copy that another transformation made, such as core.scale_model
            owner = dual.block.worst_case_mean = pyo.Expression(expr=dual.value)
        self._names[id(node)] = owner
        self._memo = Memo(self._relinked)  # what it remembers may hold this node

    def relink(self, roots: Sequence[Any]) -> None:
        """Point the places that hold a bare node, not the component, at its dual."""
        for root in {id(root): root for root in roots}.values():
            if (linked := self._linked(root.expr)) is not root.expr:
                self._set(root, linked)

    def _linked(self, expression: Any) -> Any:
        return self._memo(expression) if self._finder.holds(expression) else expression

    def _relinked(self, expression: Any) -> Any:
        if (node := node_behind(expression)) is not None:
            owner = node.definition.owner
            return owner if node_behind(owner) is node else self._names.get(id(node), expression)
        args = [self._linked(arg) for arg in expression.args]
        if all(new is old for new, old in zip(args, expression.args, strict=True)):
            return expression
        if expression.is_named_expression_type():
            self._set(expression, args[0])
            return expression
        return expression.create_node_with_local_data(tuple(args))

    def _set(self, component: Any, expression: Any) -> None:
        self._undo.callback(component.set_value, component.expr)
        component.set_value(expression)

    def _place(self, block: Any, node: UndualizedExpectation) -> Any:
        """Add the block beside its Expectation, but outside anything that may be switched off."""
        owner = node.definition.owner
        family, home = owner.parent_component(), owner.parent_block()
        if home is None or not _is_within(home, self._model):
            home = self._model
        while home is not self._model and not self._always_holds(home):
            home = home.parent_block()
        if not family.is_indexed() or node_behind(owner) is not node:
            return self._add(home, family, block)
        if id(family) not in self._families:
            self._families[id(family)] = self._add(home, family, pyo.Block(pyo.Any))
        member = self._families[id(family)][owner.index()]
        member.transfer_attributes_from(block)
        return member

    def _always_holds(self, block: Any) -> bool:
        while block is not self._model:
            if block.ctype is not pyo.Block or not block.active:
                return False
            block = block.parent_block()
        return True

    def _add(self, home: Any, family: Any, block: Any) -> Any:
        home.add_component(unique_component_name(home, f"{family.local_name}_dual"), block)
        self._undo.callback(home.del_component, block)
        return block
