"""What `sweep` and `solve_batch` save, as ratios within one run.

python -m benchmarks.batches [sweep | batch] [--repeats N]
"""

import argparse
import statistics
import time

import numpy as np
import pyomo.environ as pyo
from threadpoolctl import threadpool_limits

from pyomo_ddro import AffineCosts, DensityRatioBall, Expectation, L2Ball, solve, solve_batch, sweep

ASSETS = 20
RADII = np.geomspace(0.05, 5, 30)


def portfolio(ball, scenarios, seed=0, as_matrix=False):
    rng = np.random.default_rng(seed)
    volatility = np.linspace(0.02, 0.2, ASSETS)
    shocks = 0.5 * rng.normal(size=(scenarios, 1)) + rng.normal(size=(scenarios, ASSETS))
    losses = -volatility * (0.4 + shocks)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(ASSETS), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    if as_matrix:
        costs = AffineCosts(losses, m.x)
    else:
        costs = [sum(a * m.x[j] for j, a in enumerate(row)) for row in losses.tolist()]
    m.risk = Expectation(costs, ball=ball)
    m.objective = pyo.Objective(expr=m.risk)
    return m


def compare(title, plain, ours, repeats):
    """Run the two in turn. Each returns its optima, which must agree."""
    seconds, optima = ([], []), [None, None]
    for _ in range(repeats):
        for side, run in enumerate((plain, ours)):
            started = time.perf_counter()
            optima[side] = np.array(run(), dtype=float)
            seconds[side].append(time.perf_counter() - started)
    difference = abs(optima[0] - optima[1]).max() / abs(optima[0]).max()
    if not difference <= 1e-6:
        raise SystemExit(f"{title}: the optima differ by {difference:.1e}")
    slow, fast = map(statistics.median, seconds)
    print(f"{title:<58}{slow:8.2f}{fast:8.2f}{slow / fast:7.2f}x{difference:12.1e}", flush=True)


def compare_sweep(kind, scenarios, as_matrix, repeats):
    def build(radius):
        return portfolio(kind(radius), scenarios, as_matrix=as_matrix)

    written = "AffineCosts" if as_matrix else "expressions"
    compare(
        f"sweep, {len(RADII)} radii, {kind.__name__}, {scenarios:,} {written}",
        lambda: [solve(build(radius)).objective for radius in RADII],
        lambda: [row.objective for row in sweep(build(1), RADII, progress=False)],
        repeats,
    )


def compare_batch(count, repeats):
    """The batch pays for starting its processes; the loop has its imports already."""
    cases = [{"ball": L2Ball(0.5), "scenarios": 20_000, "seed": seed} for seed in range(count)]
    compare(
        f"solve_batch, {count} cases, 2 workers",
        lambda: [solve(portfolio(**case)).objective for case in cases],
        lambda: [row.objective for row in solve_batch(portfolio, cases, workers=2, progress=False)],
        repeats,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["sweep", "batch"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cases", type=int, default=24)
    arguments = parser.parse_args()
    solve(portfolio(L2Ball(1), 10))  # imports
    print(f"{'':<58}{'loop, s':>8}{'ours, s':>8}{'ratio':>8}{'difference':>12}")
    with threadpool_limits(1):
        if arguments.only != "batch":
            for kind in (L2Ball, DensityRatioBall):
                compare_sweep(kind, 10_000, False, arguments.repeats)
            compare_sweep(DensityRatioBall, 10_000, True, arguments.repeats)
        if arguments.only != "sweep":
            compare_batch(arguments.cases, arguments.repeats)


if __name__ == "__main__":
    main()
