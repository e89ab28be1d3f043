"""Does robustness pay when data are few? Solve many small samples, and score each on the truth."""

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro import AffineCosts, Expectation, L2Ball, solve_batch

VOLATILITY = np.linspace(1, 6, 8)
TRUE_MEAN = -0.1 * VOLATILITY  # of the losses, so riskier assets earn more


def build(seed, radius):
    sample = np.random.default_rng(seed).normal(TRUE_MEAN, VOLATILITY, size=(30, 8))
    m = pyo.ConcreteModel()
    m.share = pyo.Var(range(8), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.loss = Expectation(AffineCosts(sample, m.share), ball=L2Ball(radius))
    m.objective = pyo.Objective(expr=m.loss)
    return m


def score(m):
    return {"true_loss": TRUE_MEAN @ [share.value for share in m.share.values()]}


# With store="study.sqlite", a second run would solve only the cases that are missing.
cases = [{"seed": seed, "radius": radius} for radius in (0, 0.5) for seed in range(20)]
rows = solve_batch(build, cases, extract=score)

kept, gain = {}, {}
for plan, radius in (("nominal", 0), ("robust", 0.5)):
    own = [row for row in rows if row.case["radius"] == radius]
    kept[plan] = np.mean([row.values["true_loss"] <= row.objective for row in own])
    gain[plan] = -np.mean([row.values["true_loss"] for row in own])
    print(f"{plan:8} gains {gain[plan]:.2f}, and keeps its promise in {kept[plan]:.0%} of samples")

bought, cost = kept["robust"] - kept["nominal"], gain["nominal"] - gain["robust"]
print(f"Robustness bought an objective that can be believed in {bought:.0%} more of the samples.")
print(f"It cost {cost:.2f} of true mean gain.")
