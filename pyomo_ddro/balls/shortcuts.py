"""Smoothing and scenario aggregation: two ways in which a ball may shrink a solver's problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices, Sparse, totals


@dataclass(frozen=True, eq=False)
class Smoothing:
    """A worst case as a twice differentiable function of the costs.

    Its gradient is `distribution`. Its Hessian is H − H Z (Zᵀ H Z)⁻¹ Zᵀ H, where
    H = diag(`curvature`) and Z holds the constant, and `scores` too if there are any.
    """

    value: float
    distribution: Array
    curvature: Array
    #: The costs that the distribution is tilted by, if it is on the boundary of an L2 or KL ball.
    scores: Array | None = None


@dataclass(frozen=True, eq=False)
class Restriction:
    """A ball over mixtures of the scenarios, all of whose distributions lie in the original.

    So it never overstates the worst case, and a solution at which it is exact is optimal.
    """

    ball: Any
    reference: Array
    mixing: Sparse | None = None  # its costs are `mixing @ costs`
    groups: Indices | None = None
    is_whole: bool = False  # whether it leaves out no distribution at all


def merged(
    ball: Any, reference: Array, groups: Indices, previous: Restriction | None
) -> Restriction:
    """Replace each group of scenarios by its mean, splitting the groups of `previous`.

    Valid for balls that depend on the reference only through the distribution of the costs.
    """
    from scipy import sparse

    count = len(reference)
    if previous is not None and previous.groups is not None:
        groups = groups * count + previous.groups
    groups = np.unique(groups, return_inverse=True)[1]
    mass = totals(groups, reference)
    share = np.where(mass[groups] > 0, reference, 1)
    share /= totals(groups, share)[groups]
    mixing = sparse.csc_array((share, groups, np.arange(count + 1)), shape=(len(mass), count))
    return Restriction(ball, mass, mixing, groups)


def groups_around(costs: Array, thresholds: list[float], size: int) -> Indices:
    """Group the costs by the intervals between thresholds.

    The `size` costs nearest to each threshold get a group each.
    """
    groups = np.searchsorted(sorted(thresholds), costs)
    for threshold in thresholds:
        near = np.argpartition(abs(costs - threshold), min(size, len(costs) - 1))[:size]
        groups[near] = len(thresholds) + 2 + near
        groups[(costs == threshold) & (groups <= len(thresholds))] = len(thresholds) + 1
    return groups
