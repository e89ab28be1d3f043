"""Two-stage programs as plain Pyomo models, and the CVaR as others write it there."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ddro as ddro

BETA = 0.9


def indexed(tree):
    """A model with a scenario index on its recourse, and `cost[s]` for the whole cost."""
    (scenarios,), first, m = tree.sets, tree.first_stage_columns(), pyo.ConcreteModel()
    programs, own = [scenarios.member(s) for s in range(len(scenarios))], scenarios.own
    m.S = pyo.RangeSet(0, len(programs) - 1)
    m.x = pyo.Var(range(len(first)), bounds=lambda m, j: (first.lower[j], first.upper[j]))
    lower, upper = (scenarios.table(part, own) for part in ("lower", "upper"))
    m.y = pyo.Var(m.S, range(len(own)), bounds=lambda m, s, j: (lower[s, j], upper[s, j]))
    m.rows, m.cost = pyo.ConstraintList(), pyo.Expression(m.S)
    shared = {0: 1} | dict(zip(scenarios.first_stage.tolist(), m.x.values(), strict=True))
    _add_rows(m.rows, programs[0], scenarios.first_stage_rows, shared)
    for s, program in enumerate(programs):
        variables = shared | {column: m.y[s, j] for j, column in enumerate(own.tolist())}
        _add_rows(m.rows, program, scenarios.recourse_rows, variables)
        m.cost[s] = _sum(program.rows, 0, variables)
    return m


def _add_rows(constraints, program, rows, variables):
    for row in np.intersect1d(rows, program.constraints):
        body, lower, upper = _sum(program.rows, row, variables), program.lower, program.upper
        is_equation = lower[row] == upper[row]
        constraints.add(body == lower[row] if is_equation else (lower[row], body, upper[row]))


def _sum(matrix, row, variables):
    span = slice(*matrix.indptr[row : row + 2])
    terms = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
    return sum(a * variables[j] for a, j in terms if a)


def ours(m, ball):
    m.risk = ddro.Expectation(m.cost, ball=ball)
    m.objective = pyo.Objective(expr=m.risk)
    return ddro.solve(m).objective


def cvar_by_hand(m, method):
    m.threshold, m.excess = pyo.Var(), pyo.Var(m.S, domain=pyo.NonNegativeReals)
    m.covers = pyo.Constraint(m.S, rule=lambda m, s: m.excess[s] >= m.cost[s] - m.threshold)
    m.objective = pyo.Objective(expr=m.threshold + sum(m.excess.values()) / len(m.S) / (1 - BETA))
    pyo.SolverFactory("appsi_highs").solve(m, options={"solver": method, "threads": 1})
    return m.objective()


def farmer(count, crops):
    """mpi-sppy's example: its creator, the scenarios' names, and the creator's arguments."""
    from mpisppy.tests.examples.farmer import scenario_creator, scenario_names_creator

    arguments = {"num_scens": count, "crops_multiplier": crops // 3}
    return scenario_creator, scenario_names_creator(count), arguments


def farmer_by_us(creator, names, arguments):
    program = ddro.StochasticProgram(creator, names, kwargs=arguments)
    return program.solve(ddro.DensityRatioBall.cvar(BETA)).objective


def farmer_by_mpisppy(creator, names, arguments):
    from mpisppy.utils import cvar, sputils

    averse = cvar.cvar_scenario_creator(creator, cvar_weight=1, cvar_alpha=BETA, cvar_mean_weight=0)
    whole = sputils.create_EF(names, averse, scenario_creator_kwargs=arguments)
    pyo.SolverFactory("appsi_highs").solve(whole, options={"threads": 1})
    return whole.EF_Obj()
