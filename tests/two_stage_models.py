"""Small two-stage trees, and a solve that decomposes them however small they are."""

import math
from unittest.mock import patch

import numpy as np
from scipy import sparse

from benchmarks.recourse.stages import Stage, tree_of
from pyomo_ddro import StochasticProgram
from pyomo_ddro.algorithms.benders import choice

INF = math.inf


def decomposed(tree, ball, **options):
    limits = {"_FEWEST_NONZEROS": 0, "_FEWEST_SCENARIOS": 0, "_SCENARIOS_PER_VARIABLE": 0}
    with patch.multiple(choice, **limits):
        result = StochasticProgram._of(tree).solve(ball, **options)
    assert result.solver == "decomposition"
    return result


def stage(rows, row_lower, row_upper, lower, upper, cost, integer=False):
    rows = sparse.csr_array(np.array(rows, dtype=float).reshape(len(row_lower), len(cost)))
    limits = (np.array(limit, dtype=float) for limit in (row_lower, row_upper, lower, upper))
    return Stage(rows, *limits, np.full(len(lower), integer), np.array(cost, dtype=float))


def newsvendor(demands, price=1.0, penalty=3.0, most=INF, bounds=(-INF, INF), p=None, whole=False):
    """Stock x at `price`, then rush in at most `most` at `penalty`."""
    first = stage([], [], [], bounds[:1], bounds[1:], [price])
    seconds = [stage([1, 1], [d], [INF], [0], [most], [0, penalty], whole) for d in demands]
    return tree_of(first, seconds, None if p is None else np.array(p))
