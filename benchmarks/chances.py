"""Chance constraints against a big M written by hand: python -m benchmarks.chances [PART ...].

The peer has the adjusted level, and HiGHS through Pyomo. Both sides build their models.
"""

from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_ddro as ddro
from benchmarks.speed.table import command_line, run_parts, show
from benchmarks.speed.timing import side_by_side

LEVEL, BALL, CUT_OFF = 0.9, ddro.KLBall(0.01), 60


def shipping(count, plants=10, markets=20):
    """All markets are served together. Returns the model, and each scenario's (excess, M) pairs."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    demands = rng.lognormal(3, 0.5, (count, markets)).tolist()
    m.ship = pyo.Var(range(plants), range(markets), bounds=(0, None))
    m.room = pyo.Constraint(range(plants), rule=lambda m, p: sum(m.ship[p, :]) <= 220)
    m.got = pyo.Var(range(markets), bounds=(0, None))
    m.sent = pyo.Constraint(range(markets), rule=lambda m, k: m.got[k] == sum(m.ship[:, k]))
    m.cost = pyo.Objective(expr=sum(rng.uniform(1, 9) * x for x in m.ship.values()))
    return m, [[(d - m.got[k], d) for k, d in enumerate(row)] for row in demands]


def investing(count, assets=10, most_loss=0.02):
    """The best mean return under a limit on the value at risk."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    risks = np.linspace(0.01, 0.12, assets)
    returns = rng.normal(0.3 * risks, risks, (count, assets))
    m.w = pyo.Var(range(assets), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.w[:]) == 1)
    m.cost = pyo.Objective(expr=-sum(r * m.w[j] for j, r in enumerate(returns.mean(0).tolist())))
    losses = [-sum(r * m.w[j] for j, r in enumerate(row)) for row in returns.tolist()]
    worst = (-returns.min(axis=1) - most_loss).clip(0).tolist()
    return m, [[(loss - most_loss, big)] for loss, big in zip(losses, worst, strict=True)]


def ours(build, count):
    m, rows = build(count)
    held = [[excess <= 0 for excess, _ in scenario] for scenario in rows]
    m.met = ddro.ChanceConstraint(held, probability=LEVEL, ball=BALL)
    return ddro.solve(m).objective


def by_hand(build, count):
    m, rows = build(count)
    m.z, m.rows = pyo.Var(range(count), domain=pyo.Binary), pyo.ConstraintList()
    for z, scenario in zip(m.z.values(), rows, strict=True):
        for excess, big in scenario:
            m.rows.add(excess <= big * z)
    m.few = pyo.Constraint(expr=sum(m.z[:]) <= int(count * BALL.event_limit(1 - LEVEL)))
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 1e-6})
    return pyo.value(m.cost)


def compare(title, build, count, arguments):
    sides = [partial(side, build, count) for side in (ours, by_hand)]
    mine, peer = side_by_side(sides, arguments.repeats, CUT_OFF, False)
    note = (
        "" if peer or not mine else f"cut off at {CUT_OFF} s, so over {CUT_OFF / mine.seconds:.0f}×"
    )
    show(f"{title}, {count:,}", mine, "Big M, HiGHS", peer, note)


def network(arguments):
    compare("Network", shipping, 500, arguments)


def large(arguments):
    show("Network, 5,000", *side_by_side([partial(ours, shipping, 5000)], 1, 600, False))


def portfolio(arguments):
    for count in (100, 200):
        compare("Portfolio", investing, count, arguments)


if __name__ == "__main__":
    parts = [network, large, portfolio]
    run_parts(command_line(__doc__, parts), parts, lambda arguments: ours(shipping, 20))
