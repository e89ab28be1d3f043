"""From the flags of `solve` to one ball."""

import operator
from argparse import Namespace
from collections.abc import Iterator
from functools import reduce

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

import pyomo_ddro as ddro
from ddro_models.patrol.cli.inputs import Area
from ddro_models.patrol.graphs import Array

FLAGS = ("cvar", "worst", "dr", "floor", "l2", "tv", "kl", "wasserstein", "cap")
MOST_NODES_FOR_DISTANCES = 2_000
ROUNDING = 1e-12  # probabilities that differ by less were meant to be equal


def chosen_flags(arguments: Namespace) -> dict[str, float]:
    """The flags that describe the ball, with their values. Refuses an incomplete choice."""
    flags = {flag: value for flag in FLAGS if (value := getattr(arguments, flag)) is not None}
    if not flags:
        raise ddro.InputError(
            "say what to guard against, such as --cvar 0.9, or --cvar 0 for the plain mean. "
            "See ddro-patrol solve --help."
        )
    if "floor" in flags and flags.keys().isdisjoint(("cvar", "worst", "dr")):
        raise ddro.InputError("--floor modifies --cvar, --worst or --dr. Give one of them too.")
    return flags


def build_ball(flags: dict[str, float], area: Area) -> ddro.Ball:
    return reduce(operator.and_, _balls(flags, area))


def _balls(flags: dict[str, float], area: Area) -> Iterator[ddro.Ball]:
    floor = flags.get("floor", 0)
    for flag, value in flags.items():
        match flag:
            case "cvar":
                yield ddro.DensityRatioBall.cvar(value, floor)
            case "worst":
                yield ddro.DensityRatioBall.cvar(_level_of_worst(value, area), floor)
            case "dr":
                yield ddro.DensityRatioBall(value, floor)
            case "l2":
                yield ddro.L2Ball(value)
            case "tv":
                yield ddro.TotalVariationBall(value)
            case "kl":
                yield ddro.KLBall(value)
            case "wasserstein":
                yield ddro.WassersteinBall(value, _distances(area))
            case "cap":
                yield _cap(value, len(area.graph))


def _level_of_worst(count: float, area: Area) -> float:
    if count > len(area.graph):
        raise ddro.InputError(f"--worst {count} is more than the map's {len(area.graph)} nodes.")
    if np.ptp(area.reference) > ROUNDING:
        raise ddro.InputError(
            "--worst counts equally likely nodes, and those of --reference differ. Use --cvar."
        )
    return 1 - count / len(area.graph)


def _distances(area: Area) -> Array:
    if len(area.graph) > MOST_NODES_FOR_DISTANCES:
        raise ddro.InputError(
            "--wasserstein weighs every pair of nodes, and takes at most "
            f"{MOST_NODES_FOR_DISTANCES:,} nodes. Merge nodes, or use --tv."
        )
    return shortest_path(nx.to_scipy_sparse_array(area.graph, weight=area.length, format="csr"))


def _cap(probability: float, nodes: int) -> ddro.Ball:
    if probability * nodes < 1 - ROUNDING:
        raise ddro.InputError(
            f"with --cap {probability:g}, the probabilities of {nodes} nodes cannot sum to 1. "
            f"Give at least 1/{nodes}."
        )
    return ddro.Polytope.bounds(upper=np.full(nodes, probability))
