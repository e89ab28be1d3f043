"""When decomposition can solve a program, and when it beats the extensive form."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_ddro.balls.base import Ball
from pyomo_ddro.program.tree import ScenarioTree

# The extensive form's time grows faster than its size, and the method's with the number of
# first-stage variables. They cross at about this many nonzeros and scenarios.
_FEWEST_NONZEROS, _FEWEST_SCENARIOS = 15_000, 30
# The method needs a few steps for each first-stage variable, however few the scenarios are.
_SCENARIOS_PER_VARIABLE = 0.4
# A ball with only a smooth dual sends the extensive form to IPOPT, and they cross this much sooner.
_DEARER_IN_IPOPT = 5


def applies(tree: ScenarioTree) -> bool:
    """Whether there are two stages with variables, and the second is linear and continuous."""
    sets = tree.sets
    has_both = len(sets[0].first_stage) > 0 and any(len(scenario_set.own) for scenario_set in sets)
    return (
        tree.stage_count == 2
        and has_both
        and all(scenario_set.is_linear_program for scenario_set in sets)
    )


def pays(tree: ScenarioTree, balls: Sequence[Ball] = ()) -> bool:
    """Whether decomposition applies, and should be faster than the extensive form."""
    if not applies(tree):
        return False
    nonzeros = sum(
        len(scenario_set) * scenario_set.program.rows[scenario_set.recourse_rows][:, 1:].nnz
        for scenario_set in tree.sets
    )
    return is_large(len(tree), nonzeros, len(tree.sets[0].first_stage), balls)


def is_large(scenarios: int, nonzeros: int, shared: int, balls: Sequence[Ball]) -> bool:
    """Whether a problem of this size, with `shared` first-stage variables, is worth decomposing."""
    if any({"linear", "conic"}.isdisjoint(ball.forms) for ball in balls):
        scenarios, nonzeros = _DEARER_IN_IPOPT * scenarios, _DEARER_IN_IPOPT * nonzeros
    fewest = max(_FEWEST_SCENARIOS, _SCENARIOS_PER_VARIABLE * shared)
    return nonzeros >= _FEWEST_NONZEROS and scenarios >= fewest
