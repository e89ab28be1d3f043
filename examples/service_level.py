"""How often does a promise of 90 % hold, if it was made from only 50 days of data?"""

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro import ChanceConstraint, KLBall, solve

rng = np.random.default_rng(0)
GOODS, PROMISE = range(3), 0.9


def days(count):
    return rng.lognormal(3, 0.3, (count, len(GOODS)))


def stock_for(demands, radius):
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(GOODS, domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=sum(m.stock.values()))
    served = [[m.stock[good] >= day[good] for good in GOODS] for day in demands.tolist()]
    m.served = ChanceConstraint(served, probability=PROMISE, ball=KLBall(radius))
    solve(m)
    return np.array([m.stock[good].value for good in GOODS])


histories, future = [days(50) for _ in range(20)], days(100_000)
kept, stocked = {}, {}
for radius in (0, 0.02, 0.06):
    plans = [stock_for(history, radius) for history in histories]
    levels = np.array([(future <= plan).all(axis=1).mean() for plan in plans])
    kept[radius], stocked[radius] = (levels >= PROMISE).mean(), np.sum(plans, axis=1).mean()
    print(
        f"radius {radius:<4}: serves {levels.mean():.1%}, and keeps {kept[radius]:.0%} of promises"
    )

bought, cost = kept[0.06] - kept[0], stocked[0.06] - stocked[0]
print(f"Robustness bought {100 * bought:.0f} more promises kept in 100.")
print(f"It cost {cost:.1f} units of stock.")
