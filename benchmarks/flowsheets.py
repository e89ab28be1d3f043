"""Nonlinear recourse against a dual written by hand: python -m benchmarks.flowsheets [PART ...].

Both sides get the same extensive form, already built. It needs idaes-pse and the ipopt program.
"""

from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_ddro as ddro
from benchmarks.speed.table import command_line, run_parts, show
from benchmarks.speed.timing import side_by_side
from pyomo_ddro.stochastic.naming import Finder

BETA = 0.8
TUNED = {"mu_strategy": "adaptive", "tol": 1e-9, "bound_relax_factor": 0}


def copies(base, shared, table):
    """The extensive form as a modeller writes it: a copy of the model for each row, tied."""
    m = pyo.ConcreteModel()
    m.scenario, m.tied = pyo.Block(range(len(table))), pyo.ConstraintList()
    members = [x for name in shared for x in base.find_component(name).values()]
    m.shared = pyo.Var(range(len(members)), initialize=lambda _, k: members[k].value)
    for block, row in zip(m.scenario.values(), table, strict=True):
        block.copy = copy = base.clone()
        for name, value in row.items():
            Finder(copy)(name).set_value(value)
        own = (x for name in shared for x in copy.find_component(name).values())
        for x, common in zip(own, m.shared.values(), strict=True):
            m.tied.add(x == common)
        copy.cost.deactivate()
    return m, [block.copy.cost.expr for block in m.scenario.values()]


def by_hand(m, costs, solver="ipopt"):
    """Rockafellar and Uryasev's form of the CVaR, from a feasible threshold."""
    m.threshold = pyo.Var(initialize=max(map(pyo.value, costs)))
    m.excess = pyo.Var(range(len(costs)), bounds=(0, None), initialize=0)
    m.covers = pyo.Constraint(
        range(len(costs)), rule=lambda m, s: costs[s] <= m.threshold + m.excess[s]
    )
    tail = pyo.quicksum(m.excess.values()) / ((1 - BETA) * len(costs))
    m.objective = pyo.Objective(expr=m.threshold + tail)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, options=TUNED))
    return pyo.value(m.objective)


def by_solve(m, costs):
    m.risk = ddro.Expectation(costs, ball=ddro.DensityRatioBall.cvar(BETA))
    m.objective = pyo.Objective(expr=m.risk)
    return ddro.solve(m).objective


def by_table(base, shared, table):
    program = ddro.StochasticProgram.from_data(base, shared, table)
    return program.solve(ddro.DensityRatioBall.cvar(BETA)).objective


def tank():
    """Steer a tank with a square-root outflow to a level. The pump's size is chosen first."""
    m = pyo.ConcreteModel()
    m.leak, m.target = (pyo.Param(mutable=True, initialize=value) for value in (0.5, 2))
    m.t = dae.ContinuousSet(bounds=(0, 5))
    m.size = pyo.Var(bounds=(0, 5), initialize=1)
    m.level = pyo.Var(m.t, bounds=(0.01, None), initialize=1)
    m.pump = pyo.Var(m.t, bounds=(0, None), initialize=0.5)
    m.rise = dae.DerivativeVar(m.level, initialize=0)
    m.level[0].fix(1)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.rise[t] == m.pump[t] - m.leak * pyo.sqrt(m.level[t])
    )
    m.room = pyo.Constraint(m.t, rule=lambda m, t: m.pump[t] <= m.size)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    misses = sum((m.level[t] - m.target) ** 2 + 0.1 * m.pump[t] ** 2 for t in m.t)
    m.cost = pyo.Objective(expr=m.size + misses / 4)
    return m


def compare(title, base, shared, table_of, arguments):
    by_table(base, shared, table_of(5))  # so that no side pays for imports
    for count in arguments.scenarios:
        table = table_of(count)
        built = copies(base, shared, table)
        sides = [partial(by_solve, *built), partial(by_table, base, shared, table)]
        *ours, peer = side_by_side(
            [*sides, partial(by_hand, *built)], arguments.repeats, 600, False
        )
        for way, run in zip(("solve", "from_data"), ours, strict=True):
            show(f"{title}, {count:,}, {way}", run, "Hand-written dual, ipopt", peer)


def reactor(arguments):
    from examples.flowsheet import feeds, flowsheet

    compare("IDAES heater and CSTR", flowsheet(), ["fs.reactor.volume"], feeds, arguments)


def controller(arguments):
    def table_of(count):
        draws = np.random.default_rng(0).uniform((0.2, 1.5), (0.9, 3), (count, 2))
        return [{"leak": leak, "target": target} for leak, target in draws.tolist()]

    compare("pyomo.dae tank", tank(), ["size"], table_of, arguments)


if __name__ == "__main__":
    parts = [reactor, controller]
    parser = command_line(__doc__, parts)
    parser.add_argument("--scenarios", type=int, nargs="+", default=[10, 100, 1000])
    run_parts(parser, parts, lambda arguments: None)
