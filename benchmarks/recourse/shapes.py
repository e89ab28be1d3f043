"""Seeded two-stage programs of shapes that the public problems lack."""

import numpy as np
from scipy import sparse

from benchmarks.recourse.stages import Stage, joined
from pyomo_ddro.program.tree import ScenarioSet, ScenarioTree, Varying

SHAPES = ("demands", "costs", "yields", "losses", "incomplete", "integers")


def network(shape, scenarios, seed=0, plants=10, markets=20):
    """Build plants, then ship to markets with random demands, and pay for what is not met.

    Also random, by `shape`: the shipping `costs`, the plants' `yields`, or the `losses` on the
    way. With `incomplete` all demand must be met, and with `integers` a plant has a fixed cost.
    """
    random = np.random.default_rng(seed)
    sites, towns = random.random((plants, 1, 2)), random.random((markets, 2))
    shipping = 1 + 10 * np.linalg.norm(sites - towns, axis=2).ravel()
    boom = random.lognormal(0, 0.15, (scenarios, 1))
    demands = random.uniform(5, 35, markets) * boom * random.lognormal(0, 0.3, (scenarios, markets))
    first = _plants(random, plants, shape == "integers", demands.sum(axis=1).mean())

    supply = sparse.kron(sparse.eye_array(plants), np.ones((1, markets)))
    deliver = sparse.kron(np.ones((1, plants)), sparse.eye_array(markets))
    blocks = [
        [-sparse.eye_array(plants, first.size), supply, None],
        [None, deliver, sparse.eye_array(markets)],
    ]
    matrix = sparse.csr_array(sparse.bmat(blocks))
    matrix.eliminate_zeros()
    arcs, unmet = plants * markets, 0 if shape == "incomplete" else np.inf
    second = Stage(
        matrix,
        row_lower=np.append(np.full(plants, -np.inf), demands[0]),
        row_upper=np.append(np.zeros(plants), np.full(markets, np.inf)),
        lower=np.zeros(arcs + markets),
        upper=np.append(np.full(arcs, np.inf), np.full(markets, unmet)),
        integer=np.zeros(arcs + markets, dtype=bool),
        cost=np.concatenate([np.zeros(first.size), shipping, np.full(markets, 30.0)]),
    )
    program = joined(first, second)
    # The cost holds every variable, and the second stage's rows and entries come last.
    start, height = program.rows.nnz - matrix.nnz, len(program.lower)
    varying = {"row_lower": Varying(np.arange(height - markets, height), demands)}
    if shape == "costs":
        prices = shipping * random.lognormal(0, 0.3, (scenarios, arcs))
        varying["rows"] = Varying(first.size + np.arange(arcs), prices)
    elif shape == "yields":
        yields = random.beta(8, 2, (scenarios, plants))
        varying["rows"] = Varying(start + np.flatnonzero(matrix.indices < first.size), -yields)
    elif shape == "losses":
        is_arc = matrix.indices < first.size + arcs
        is_arc[: matrix.indptr[plants]] = False
        arrivals = random.beta(18, 2, (scenarios, arcs))
        varying["rows"] = Varying(start + np.flatnonzero(is_arc), arrivals)
    members = ScenarioSet.unnamed(program, np.arange(scenarios), varying, first.size)
    return ScenarioTree.of([members])


def _plants(random, plants, has_switches, demand):
    """Capacities, and if asked a switch for each, without which it is 0."""
    unit_costs, most = random.uniform(2, 5, plants), 5 * demand / plants
    if not has_switches:
        nothing, zeros = np.zeros(0), np.zeros(plants)
        no_rows = sparse.csr_array((0, plants))
        return Stage(no_rows, nothing, nothing, zeros, zeros + np.inf, zeros > 0, unit_costs)
    eye = sparse.eye_array(plants)
    return Stage(
        sparse.hstack([eye, -most * eye], format="csr"),
        row_lower=np.full(plants, -np.inf),
        row_upper=np.zeros(plants),
        lower=np.zeros(2 * plants),
        upper=np.repeat([np.inf, 1], plants),
        integer=np.repeat([False, True], plants),
        cost=np.append(unit_costs, random.uniform(0.5, 1.5, plants) * most),
    )
