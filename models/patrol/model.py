"""The patrol problem as a Pyomo model."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from ddro_models.patrol.hitting import HittingTimes, green_matrix
from ddro_models.patrol.site import Site, node_shares
from pyomo_ddro import Ball, Expectation, InputError

Chances = list[dict[int, Any]]  # for each node, the chance of stepping to each neighbour


def build_model(
    graph: Any,
    ball: Ball,
    *,
    frequencies: Any = None,
    reference: Any = None,
    condensed: bool = False,
) -> Any:
    """Choose a reversible walk that reaches an event soonest, in the worst case over `ball`.

    The scenarios are the nodes, and `model.risk` is the Expectation. Other components are
    indexed by position in `list(graph)`.

    Args:
        graph: A connected networkx graph. Edge lengths play no part.
        ball: The doubt about where the event is.
        frequencies: The share of its time that the patrol spends at each node: weights by node,
            or in the graph's order. Equal by default.
        reference: Where the event is thought to be, as weights likewise.
        condensed: Compute the hitting times in a grey box, not by a variable for each pair of
            nodes. It is much faster, and only this package's own solver takes it.
    """
    site = Site.of(graph, frequencies)
    believed = node_shares(reference, site.nodes, "reference weight")
    _require_memory(site, condensed)
    edges = list(zip(site.tails.tolist(), site.heads.tolist(), strict=True))

    model = pyo.ConcreteModel("patrol")
    model.site = site
    model.nodes = pyo.RangeSet(0, len(site.nodes) - 1)
    model.edges = pyo.Set(initialize=edges)
    start = dict(zip(edges, site.cautious_moves().tolist(), strict=True))
    model.move = pyo.Var(model.edges, domain=pyo.NonNegativeReals, initialize=start)
    chances: Chances = [{} for _ in site.nodes]
    shares = site.frequencies.tolist()
    for (j, k), capacity in zip(edges, site.capacities.tolist(), strict=True):
        chances[j][k] = capacity / shares[j] * model.move[j, k]
        chances[k][j] = capacity / shares[k] * model.move[j, k]
    model.may_stay = pyo.Constraint(model.nodes, rule=lambda _, j: sum(chances[j].values()) <= 1)

    times = _times_by_grey_box(model) if condensed else _times_by_equations(model, chances)
    model.risk = Expectation(times, scenarios=site.nodes, reference=believed, ball=ball)
    model.objective = pyo.Objective(expr=model.risk)
    return model


def _times_by_grey_box(model: Any) -> list[Any]:
    model.hitting = ExternalGreyBoxBlock()
    model.hitting.set_external_model(HittingTimes(model.site), inputs=list(model.move.values()))
    return list(model.hitting.outputs.values())


def _times_by_equations(model: Any, chances: Chances) -> list[Any]:
    """steps[j, i] is the mean time from j to i: one step, and then the time from where it leads."""
    site = model.site
    green = green_matrix(site.frequencies[:, None] * site.transition_matrix(site.cautious_moves()))
    potentials = green - (green @ site.frequencies)[:, None]
    start = potentials.diagonal() - potentials
    model.pairs = pyo.Set(initialize=[(j, i) for i in model.nodes for j in model.nodes if j != i])
    model.steps = pyo.Var(model.pairs, initialize=lambda _, j, i: float(start[j, i]))

    def steps(j: int, i: int) -> Any:
        return 0 if j == i else model.steps[j, i]

    @model.Constraint(model.pairs)
    def first_step(_: Any, j: int, i: int) -> Any:
        return sum(chance * (steps(j, i) - steps(k, i)) for k, chance in chances[j].items()) == 1

    @model.Expression(model.nodes)
    def hitting_time(_: Any, i: int) -> Any:
        return sum(share * steps(j, i) for j, share in enumerate(site.frequencies.tolist()))

    return list(model.hitting_time.values())


def _require_memory(site: Site, condensed: bool) -> None:
    """The constants are measured peaks: bytes for each entry of the derivatives."""
    import psutil

    nodes, edges = len(site.nodes), len(site.tails)
    size = 280 * edges * (nodes + edges / 2) if condensed else 10_000 * nodes * edges
    free = psutil.virtual_memory().available
    if size > free:
        raise InputError(
            f"Patrolling {nodes:,} nodes and {edges:,} edges needs about {size / 1e9:,.0f} GB of "
            f"memory, and {free / 1e9:,.1f} GB is free. "
            + ("Merge nodes or split the map." if condensed else "Pass condensed=True.")
        )
