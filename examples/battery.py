"""Size a battery for a workshop, from a long CSV file of days by hours.

The size is chosen once. Charging then adapts to each day's prices and load. It needs pandas.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_ddro import DensityRatioBall, StochasticProgram


def write_history(path):
    """Made-up meter readings. On some evenings the price spikes."""
    rng, hour = np.random.default_rng(0), np.arange(24)
    evening = np.exp(-((hour - 18) ** 2) / 6)
    days = {
        day: pd.DataFrame(
            {
                "price": 0.1 + evening * rng.lognormal(-2, 0.9) + rng.uniform(0, 0.02, 24),
                "demand": (4 + 8 * evening) * rng.lognormal(0, 0.25),
            }
        )
        for day in pd.date_range("2030-01-01", periods=180)
    }
    pd.concat(days, names=["day", "hour"]).to_csv(path)


m = pyo.ConcreteModel()
m.hours = pyo.RangeSet(0, 23)
m.price = pyo.Param(m.hours, mutable=True, initialize=0)
m.demand = pyo.Param(m.hours, mutable=True, initialize=0)
m.size = pyo.Var(bounds=(0, None))
m.stored, m.bought = pyo.Var(m.hours, bounds=(0, None)), pyo.Var(m.hours, bounds=(0, None))
m.fits = pyo.Constraint(m.hours, rule=lambda m, h: m.stored[h] <= m.size)
m.charge = pyo.Expression(m.hours, rule=lambda m, h: m.stored[h] - m.stored[m.hours.prevw(h)])
m.balance = pyo.Constraint(m.hours, rule=lambda m, h: m.bought[h] == m.demand[h] + m.charge[h])
m.cost = pyo.Objective(expr=0.12 * m.size + sum(m.price[h] * m.bought[h] for h in m.hours))

with tempfile.TemporaryDirectory() as folder:
    write_history(Path(folder, "history.csv"))
    history = pd.read_csv(Path(folder, "history.csv"), parse_dates=["day"])
history = history.set_index(["day", "hour"])
spring = StochasticProgram.from_data(m, ["size"], history.loc[:"2030-03-31"])
summer = StochasticProgram.from_data(m, ["size"], history.loc["2030-04-01":])

ball = DensityRatioBall.cvar(0.9)
result = spring.solve(ball)
print(f"The battery holds {result.decisions['size']:.1f} kWh. Its charging in the evenings, in kW:")
print(result.values("charge").unstack("hour").loc[:, 15:21].head().round(1), end="\n\n")

comparison = spring.compare(ball, on=summer)
print(comparison)
extra = comparison.to_frame().loc["robust"] - comparison.to_frame().loc["stochastic"]
bought, cost = -extra["worst case"], extra["mean"]
print(f"Robustness bought {bought:.2f} on the worst 10 % of the days that it had not seen.")
print(f"It cost {cost:.2f} a day on average.")
