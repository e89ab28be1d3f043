"""One heating profile for a batch reactor A → B, with a side reaction whose rate is in doubt."""

import pyomo.environ as pyo
from pyomo import dae

from pyomo_ddro import DensityRatioBall, Expectation, solve

SIDE_RATE = {0.1: 0.45, 0.3: 0.35, 1.0: 0.15, 3.0: 0.05}  # each rate, and its probability


def control(ball):
    m = pyo.ConcreteModel()
    m.S = pyo.Set(initialize=list(SIDE_RATE))
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.heat = pyo.Var(m.t, bounds=(0, 5), initialize=1)
    m.a, m.b = pyo.Var(m.S, m.t, initialize=1), pyo.Var(m.S, m.t, initialize=0)
    m.da, m.db = dae.DerivativeVar(m.a, wrt=m.t), dae.DerivativeVar(m.b, wrt=m.t)
    m.a[:, 0].fix(1)
    m.b[:, 0].fix(0)

    @m.Constraint(m.S, m.t)
    def consumed(m, rate, t):
        return m.da[rate, t] == -(m.heat[t] + rate * m.heat[t] ** 2) * m.a[rate, t]

    @m.Constraint(m.S, m.t)
    def produced(m, rate, t):
        return m.db[rate, t] == m.heat[t] * m.a[rate, t]

    yields = {rate: 100 * m.b[rate, 1] for rate in m.S}
    m.output = Expectation(yields, ball=ball, reference=SIDE_RATE, sense=pyo.maximize)
    m.objective = pyo.Objective(expr=m.output, sense=pyo.maximize)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    solve(m)
    return m.output.report()


nominal, robust = control(DensityRatioBall(0)), control(DensityRatioBall.cvar(0.8))
for plan, report in (("nominal", nominal), ("robust", robust)):
    print(f"{plan:8} yields", ", ".join(f"{value:.1f} %" for value in report.costs.values()))

bought, cost = robust.cvar(0.8) - nominal.cvar(0.8), nominal.mean - robust.mean
print(f"Robustness bought {bought:.2f} points of yield in the worst 20 % of batches.")
print(f"It cost {cost:.2f} points on average.")
