"""The cheapest fuel blend whose mean sulphur is legal, even if the assays were not typical."""

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro import Expectation, KLBall

PRICE = {"sweet": 90, "medium": 75, "sour": 60}
LIMIT = 1.0  # per cent sulphur
assays = np.random.default_rng(0).lognormal(np.log([0.3, 0.9, 1.6]), [0.1, 0.3, 0.6], (30, 3))


def blend(ball):
    m = pyo.ConcreteModel()
    m.share = pyo.Var(list(PRICE), bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.sulphur = Expectation([assay @ list(m.share.values()) for assay in assays], ball=ball)
    m.legal = pyo.Constraint(expr=m.sulphur <= LIMIT)
    m.price = pyo.Objective(expr=sum(PRICE[fuel] * m.share[fuel] for fuel in PRICE))

    # The explicit route: the result is plain Pyomo, for this solver or any other.
    pyo.TransformationFactory("ddro.dualize").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("ddro.ipopt").solve(m))
    return pyo.value(m.price), list(m.sulphur.report().costs.values())


doubt = KLBall.from_confidence(0.95, samples=len(assays))
prices, worst = {}, {}
for plan, ball in (("nominal", KLBall(0)), ("robust", doubt)):
    prices[plan], sulphur = blend(ball)
    worst[plan] = doubt.worst_case(sulphur).value
    print(f"{plan:8} price {prices[plan]:.2f}, true mean sulphur up to {worst[plan]:.3f} %")

bought, cost = worst["nominal"] - worst["robust"], prices["robust"] - prices["nominal"]
print(f"Robustness bought {bought:.3f} points less sulphur, at 95 % confidence.")
print(f"It cost {cost:.2f} a barrel.")
