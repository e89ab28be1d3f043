"""A policy drawn on its map: edges by traffic, nodes by hitting time."""

from typing import Any

import networkx as nx
import numpy as np

from ddro_models.patrol import Policy
from ddro_models.patrol.cli.figures import label
from ddro_models.patrol.cli.inputs import Area
from ddro_models.patrol.site import Array

MOST_NAMED_NODES = 100
LONGEST_NAME = 20
MOST_NODES_FOR_SPRINGS = 300
UNUSED = 1e-3  # of an edge's greatest possible traffic
EDGE_COLOUR = "#7d8791"


def draw_policy(figure: Any, policy: Policy, area: Area, title: str) -> None:
    points = _positions(area.graph)
    width, height = np.ptp(points, axis=0)
    figure.set_size_inches(9, 1.5 + 7.5 * np.clip(height / (width or height), 0.25, 0.8))
    axes = figure.subplots()
    axes.set_title(label(title), loc="left")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07)
    axes.set_axis_off()

    diameter = float(np.clip(110 / np.sqrt(len(points)), 4, 20))  # in points
    _draw_edges(axes, points, policy, area, widest=0.45 * diameter)
    times = policy.hitting_times
    dots = axes.scatter(
        *points.T,
        s=diameter**2,
        c=times,
        # A least range, so that rounding noise among equal times does not show as colour.
        vmin=min(times.min(), 0.99 * times.max()),
        cmap="YlOrRd",
        edgecolors="#333333",
        linewidths=0.6,
        zorder=2,
    )
    figure.colorbar(dots, label="mean steps to reach the node", shrink=0.85, aspect=30)
    if len(points) <= MOST_NAMED_NODES:
        for node, point in zip(policy.nodes, points, strict=True):
            axes.annotate(
                label(str(node), LONGEST_NAME),
                point,
                xytext=(0.47 * diameter, 0.47 * diameter),
                textcoords="offset points",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.3},
                fontsize=7 if len(points) > 20 else 9,
            )


def _draw_edges(axes: Any, points: Array, policy: Policy, area: Area, widest: float) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    site = area.site
    one_way = site.frequencies[site.tails] * policy.transition_matrix[site.tails, site.heads]
    is_used = one_way > UNUSED * site.capacities
    traffic, busiest = 2 * one_way, 2 * one_way.max()
    segments = np.stack([points[site.tails], points[site.heads]], axis=1)
    widths = np.maximum(widest * traffic[is_used] / busiest, 0.3)
    for edges, style in (
        (segments[is_used], {"linewidths": widths}),
        (segments[~is_used], {"linewidths": 0.8, "linestyles": ":"}),
    ):
        axes.add_collection(LineCollection(list(edges), colors=EDGE_COLOUR, zorder=1, **style))

    keys = [
        Line2D([], [], color=EDGE_COLOUR, lw=widest * part, label=_percent(busiest * part))
        for part in (1, 0.5, 0.1)
    ]
    if not is_used.all():
        keys.append(Line2D([], [], color=EDGE_COLOUR, lw=0.8, ls=":", label="unused"))
    axes.figure.legend(
        handles=keys,
        title="share of all steps that take the edge",
        loc="outside lower center",
        ncols=len(keys),
        frameon=False,
    )


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"  # 100, where two digits alone would give 1e+02


def _positions(graph: nx.Graph) -> Array:
    """The map's own positions if they tell nodes apart, or else a layout by hop distance."""
    places = nx.get_node_attributes(graph, "pos")
    if 2 * len(set(places.values())) <= len(graph):
        is_small = len(graph) <= MOST_NODES_FOR_SPRINGS
        places = nx.spectral_layout(graph)
        if is_small:
            # The spectral start untangles; the nudge parts nodes that it puts in one place.
            nudges = np.random.default_rng(0).normal(scale=0.01, size=(len(graph), 2))
            start = {node: places[node] + nudge for node, nudge in zip(graph, nudges, strict=True)}
            places = nx.kamada_kawai_layout(graph, pos=start)
    return np.array([places[node] for node in graph], dtype=float)
