"""A portfolio of 20 S&P 500 stocks, chosen on one decade and judged on the next.

The prices come with skfolio, which the `examples` extra installs.
"""

import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

from pyomo_ddro import AffineCosts, DensityRatioBall, Expectation, solve

losses = -100 * load_sp500_dataset().pct_change().dropna()  # per cent, by day and by stock
past, future = losses.loc["2003":"2012"], losses.loc["2013":"2022"]
TAIL = DensityRatioBall.cvar(0.95)


def choose(ball):
    m = pyo.ConcreteModel()
    m.share = pyo.Var(past.columns.tolist(), bounds=(0, 0.25))
    m.budget = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.loss = Expectation(AffineCosts(past, m.share), ball=ball)  # no expression for each day
    m.objective = pyo.Objective(expr=m.loss)
    solve(m)
    return [m.share[stock].value for stock in past.columns]


gains, tails = {}, {}
for plan, ball in (("nominal", DensityRatioBall(0)), ("robust", TAIL)):
    unseen = future @ choose(ball)
    gains[plan], tails[plan] = -252 * unseen.mean(), TAIL.worst_case(unseen).value
    print(f"{plan:8} gains {gains[plan]:4.1f} % a year, and loses {tails[plan]:.2f} % on a bad day")

bought, cost = tails["nominal"] - tails["robust"], gains["nominal"] - gains["robust"]
print(f"Robustness bought {bought:.2f} points less loss on the worst 5 % of unseen days.")
print(f"It cost {cost:.1f} points of return a year.")
