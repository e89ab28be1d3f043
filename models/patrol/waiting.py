"""Where a patrol with free frequencies should wait.

It seldom should, and a variable for each node's wait makes the dense derivatives several times as
costly. So a model starts with the likely nodes alone. The problem is convex, and so its optimum is
that of the whole unless waiting somewhere else has a negative reduced cost.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ddro_models.patrol.graphs import Array
from ddro_models.patrol.hitting import Network
from ddro_models.patrol.model import decisions_of
from ddro_models.patrol.site import Site

# A gain bounds the part of the objective that waiting can save. This is a tenth of solve's 1e-6.
_NO_GAIN = 1e-7
# A node with a gain above this may come to need a wait, and one variable is cheaper than a solve.
_LIKELY_GAIN = -0.25


def with_likely_waits(site: Site, reference: Array) -> Site:
    """The site with waits only at the nodes that seem to need one, judged at the starting walk."""
    if not site.is_free:
        return site
    gains = _gains(site, site.start(), reference)
    return replace(site, waiting=np.flatnonzero(gains > _LIKELY_GAIN))


def missing_waits(model: Any) -> list[int]:
    """The nodes to add to a solved model's `waiting`; none if its solution is optimal without."""
    site, report = model.site, model.risk.report()
    if not site.is_free:
        return []
    others = np.setdiff1d(np.arange(len(site.nodes)), site.waiting)
    if not report.is_saddle_point:  # only against that distribution are the gains a proof
        return others.tolist()
    decisions = np.array([variable.value for variable in decisions_of(model)])
    gains = _gains(site, decisions, np.array([report.distribution[n] for n in site.nodes]))[others]
    return [] if (gains <= _NO_GAIN).all() else others[~(gains <= _LIKELY_GAIN)].tolist()


def with_waits(site: Site, nodes: list[int]) -> Site:
    """The site with waits at these nodes too."""
    assert site.waiting is not None
    return replace(site, waiting=np.union1d(site.waiting, nodes))


def _gains(site: Site, decisions: Array, distribution: Array) -> Array:
    """How fast Σ qᵢJᵢ falls, relative to itself, as time moves to a wait at each node."""
    network = Network(site, *site.flows_and_frequencies(decisions))
    pull = network.potentials @ distribution
    return 2 * (pull - network.frequencies @ pull) / (distribution @ network.hitting_times()) - 1
