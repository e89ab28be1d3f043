"""Small two-stage programs with every feature drawn at random."""

import numpy as np
from scipy import sparse

from benchmarks.recourse.stages import Stage, alike


def draw(seed, scenarios=None):
    """A first stage, second stages and probabilities. It is feasible, and may be unbounded."""
    random = np.random.default_rng(seed)
    shared, count = random.integers(1, 7), scenarios or random.choice([1, 5, 30, 120])
    integer = (random.random(shared) < 0.5) & (random.random() < 0.25)
    x = np.where(integer, random.integers(0, 4, shared), random.uniform(0, 4, shared))
    rows = _matrix(random, random.integers(0, 3), shared)
    first = Stage(
        sparse.csr_array(rows),
        *_around(random, rows @ x, _kinds(random, len(rows), 0.15)),
        *_around(random, x, _kinds(random, shared, 0.05, boxed=0.4, free=0.2), whole=integer),
        integer=integer,
        cost=random.normal(0, 1, shared),
        constant=random.normal(),
    )
    makers = [_scenario_maker(random, x) for _ in range(random.choice([1, 1, 3]))]
    stages = [makers[s % len(makers)]() for s in range(count)]
    weights = random.random(count) * (random.random(count) > random.choice([0, 0.3]))
    weights[0] += 0.1
    return first, stages, weights / weights.sum()


def rescaled(program, seed, digits):
    """The same program in other units for every row and column, and the unit of its objective."""
    random = np.random.default_rng(seed)

    def units(count):
        return 10 ** random.uniform(-digits, digits, count)

    def convert(stage, rows, columns):
        own = columns[len(columns) - stage.size :]
        matrix = stage.matrix.copy()
        matrix.data = (
            matrix.data * columns[matrix.indices] / np.repeat(rows, np.diff(matrix.indptr))
        )
        limits = (
            stage.row_lower / rows,
            stage.row_upper / rows,
            stage.lower / own,
            stage.upper / own,
        )
        return Stage(
            matrix, *limits, stage.integer, stage.cost * columns / money, stage.constant / money
        )

    (first, seconds, probabilities), money = program, units(1)[0]
    shared, seconds = np.where(first.integer, 1, units(first.size)), list(seconds)
    for scenarios in alike(seconds):
        rows = units(len(seconds[scenarios[0]].row_lower))
        columns = np.append(shared, units(seconds[scenarios[0]].size))
        for scenario in scenarios:
            seconds[scenario] = convert(seconds[scenario], rows, columns)
    first = convert(first, units(len(first.row_lower)), shared)
    return (first, seconds, probabilities), money


def _scenario_maker(random, x):
    height, width = random.integers(1, 6), random.integers(1, 7)
    matrix, cost = _matrix(random, height, len(x) + width), random.normal(0.5, 1, len(x) + width)
    varies = dict(zip(("t", "w", "cost", "bounds"), random.random(4) < 0.3, strict=True))
    noise = np.repeat([varies["t"], varies["w"]], [len(x), width]) * 0.3
    row_kinds, kinds = _kinds(random, height, 0.2), _kinds(random, width, 0, boxed=0.8)
    bounds = _around(random, np.full(width, 2.0), kinds, least=1)
    cost[len(x) :] = np.where(np.isinf(bounds[0]), -abs(cost[len(x) :]), cost[len(x) :])
    cost[len(x) :] = np.where(np.isinf(bounds[1]), abs(cost[len(x) :]), cost[len(x) :])
    slacks = np.hstack([np.eye(height), -np.eye(height)])[
        :, random.random(2 * height) < random.choice([0.3, 1])
    ]
    extra = slacks.shape[1]

    def make():
        y = random.uniform(1, 3, width)
        rows = matrix * (1 + noise * random.uniform(-1, 1, matrix.shape))
        lower, upper = _around(random, y, kinds) if varies["bounds"] else bounds
        prices = cost * (1 + varies["cost"] * random.uniform(-0.5, 0.5, len(cost)))
        return Stage(
            sparse.csr_array(np.hstack([rows, slacks])),
            *_around(random, rows @ np.append(x, y), row_kinds),
            lower=np.append(lower, np.zeros(extra)),
            upper=np.append(upper, np.full(extra, np.inf)),
            integer=np.zeros(width + extra, dtype=bool),
            cost=np.append(prices, np.full(extra, 8.0)),
            constant=random.normal(),
        )

    return make


def _matrix(random, height, width):
    return random.integers(-3, 4, (height, width)) * (random.random((height, width)) < 0.7) * 1.0


def _kinds(random, count, equal, boxed=0.2, free=0.0):
    rest = (1 - equal - boxed - free) / 2
    names = ["equal", "boxed", "free", "lower", "upper"]
    return random.choice(names, count, p=[equal, boxed, free, rest, rest])


def _around(random, values, kinds, least=0, whole=False):
    below, above = (least + random.uniform(0, 3, (2, len(values)))) * (kinds != "equal")
    below, above = (np.where(whole, np.ceil(room), room) for room in (below, above))
    return (
        np.where(np.isin(kinds, ["free", "upper"]), -np.inf, values - below),
        np.where(np.isin(kinds, ["free", "lower"]), np.inf, values + above),
    )
