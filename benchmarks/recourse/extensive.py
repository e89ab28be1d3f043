"""The peer: a two-stage program's extensive form, with the dual written by hand in CVXPY."""

import cvxpy as cp
import numpy as np
from scipy import sparse


def solve(tree, kind, radius, solver, **options):
    """The optimum under a "DR" or an "L2" ball, on one thread."""
    first = tree.first_stage_columns()
    integer = np.flatnonzero(first.integer)
    x = cp.Variable(len(first), integer=(integer,) if len(integer) else False)
    constraints, costs = _between(x, first.lower, first.upper), []
    # What all scenarios pay for x stays outside the risk, where it makes one row and not many.
    direct = np.vstack([_prices(each, each.first_stage) for each in tree.sets])
    common = np.where((direct == direct[0]).all(axis=0), direct[0], 0)
    for each in tree.sets:
        if len(rows := each.first_stage_rows):
            on_x = each.program.rows[rows][:, each.first_stage]
            constraints += _between(on_x @ x, *_limits(each, rows, np.arange(1)))
        on_x, on_own = _stacked(each)
        bounds = [each.table(part, each.own).ravel() for part in ("lower", "upper")]
        own = cp.Variable(on_own.shape[1], bounds=bounds)
        limits = _limits(each, each.recourse_rows, np.arange(len(each)))
        constraints += _between(on_x @ x + on_own @ own, *limits)
        own_prices = sparse.block_diag(list(_prices(each, each.own)[:, None]), format="csr")
        own_prices.eliminate_zeros()
        x_prices = sparse.csr_array(_prices(each, each.first_stage) - common)
        costs.append(x_prices @ x + own_prices @ own + _prices(each, [0])[:, 0])
    p = np.concatenate([tree.probabilities[each.scenarios] for each in tree.sets])
    threshold = cp.Variable()
    excess = cp.pos(cp.hstack(costs) - threshold)
    if kind == "DR":
        risk = threshold + (1 + radius) * p @ excess
    else:
        risk = threshold + cp.norm(cp.multiply(np.sqrt((1 + radius**2) * p), excess))
    problem = cp.Problem(cp.Minimize(common @ x + risk), constraints)
    if solver == "CLARABEL":
        options["max_threads"] = 1
    else:
        options |= {"threads": 1, "mip_rel_gap": 1e-7}
    return problem.solve(solver, **options)


def _prices(scenarios, columns):
    """The cost's coefficients of these columns, with a row a member."""
    block, prices = scenarios.block([0], columns), np.zeros((len(scenarios), len(columns)))
    prices[:, block.fixed.indices] = block.entries(np.arange(len(scenarios)))
    return prices


def _limits(scenarios, rows, members):
    """The lower and the upper limits of these members' rows, less the rows' constants."""
    constants = scenarios.block(rows, [0]).times(members, np.ones((len(members), 1)))
    tables = (scenarios.table(part, rows, members) for part in ("row_lower", "row_upper"))
    return [(table - constants).ravel() for table in tables]


def _stacked(scenarios):
    """All members' rows, over the first stage's columns and over their own."""
    count, shared, size = len(scenarios), len(scenarios.first_stage), len(scenarios.own)
    block = scenarios.block(
        scenarios.recourse_rows, np.append(scenarios.first_stage, scenarios.own)
    )
    matrix, steps = block.fixed, np.arange(count)[:, None]
    height = matrix.shape[0]
    rows = np.repeat(np.arange(height), np.diff(matrix.indptr)) + height * steps
    columns = matrix.indices + size * steps * (matrix.indices >= shared)
    entries = block.entries(np.arange(count)).ravel(), (rows.ravel(), columns.ravel())
    whole = sparse.csc_array(entries, (count * height, shared + count * size))
    return whole[:, :shared], whole[:, shared:]


def _between(values, lower, upper):
    equal = lower == upper
    kinds = (
        (equal, lambda rows: values[rows] == lower[rows]),
        (np.isfinite(lower) & ~equal, lambda rows: values[rows] >= lower[rows]),
        (np.isfinite(upper) & ~equal, lambda rows: values[rows] <= upper[rows]),
    )
    return [relation(np.flatnonzero(rows)) for rows, relation in kinds if rows.any()]
