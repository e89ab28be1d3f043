"""Tell a local minimum from a saddle or a maximum, which pass a first-order test just as well.

If the Lagrangian is convex near the point, along the constraints that bind, the point is a local
minimum.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyomo_ddro.arrays import Array, Mask, Sparse, row_max, totals
from pyomo_ddro.program.problem import Problem, State
from pyomo_ddro.program.program import Family, scale
from pyomo_ddro.tolerances import OPTIMALITY, PROMISE, ROUNDING
from pyomo_ddro.verification.optimality import Lagrangian
from pyomo_ddro.verification.verifier import Verdict

_PROBE = 1e-3  # of a variable's size: past where a solver stops on a flat function such as x³
_FLAT = 1e-8  # curvature that is negative by this share of a row's entries is rounding
_BINDING = 1e3  # a scaled multiplier this many times its slack holds its constraint
_STIFF = 1e6  # the curvature given to binding constraints, over the Hessian's largest
_LONG_ROW = 300  # entries; the square of a longer row would fill the matrix
_DENSE_SIZE = 300  # up to here a dense factorisation is the faster
_KINKS = {"abs", "max", "min", "if", "ceil", "floor"}


def may_be_a_saddle(verdict: Verdict) -> bool:
    """Whether an optimal verdict leaves open that a better point lies nearby."""
    problem, state, lagrangian = verdict.problem, verdict.state, verdict.lagrangian
    assert state is not None
    if problem.is_linear or verdict.candidate.is_global or not len(problem.everything.variables):
        return False
    derivatives = problem.derivatives
    if lagrangian is None or not derivatives.has_hessian:
        return True
    weights = lagrangian.weights
    on_columns = weights @ problem.everything.rows
    kinked = [family for family in problem.everything.used_families if _has_kinks(family)]
    shape, binding = (len(problem.everything.variables),) * 2, None
    with np.errstate(all="ignore"):
        for share in (0, _PROBE, -_PROBE):
            point = nudged(problem, state, share, 0)
            if any(_bends_down(f, state.point, point, on_columns[f.columns]) for f in kinked):
                return True
            entries = derivatives.hessian(point, weights)
            half = sparse.csr_array((entries, derivatives.hessian_pattern), shape)
            hessian = half + sparse.tril(half, -1).T
            hessian += _cost_curvature(lagrangian, point)
            if not np.isfinite(hessian.data).all():
                return True
            if not _is_convex(hessian):
                binding = binding or _binding(lagrangian, verdict.accuracy.allowed / OPTIMALITY)
                if not _is_convex_along(hessian, *binding):
                    return True
    return False


def _cost_curvature(lagrangian: Lagrangian, point: Array) -> Sparse:
    """What costs that are condensed into one curved function add to the Hessian."""
    problem = lagrangian.problem
    variables = problem.everything.variables
    total = sparse.csr_array((len(variables),) * 2)
    for k, risk in enumerate(problem.risks):
        if risk.curved is not None:
            weights = risk.sign * lagrangian.risk_weights[k] * lagrangian.distributions[k]
            own = sparse.csr_array(risk.curved.hessian(risk.inputs_at(point), weights))
            moves = risk.inputs[:, variables]
            total += moves.T @ own @ moves
    return total


def nudged(problem: Problem, state: State, share: float, seed: int) -> Array:
    """Return the point with each variable moved randomly by up to `share`, within its bounds."""
    columns, point = problem.program.columns, state.point.copy()
    free = problem.everything.variables
    free = free[~columns.integer[free]]
    x, lower, upper = point[free], columns.lower[free], columns.upper[free]
    random = np.random.default_rng(seed)
    step = share * np.minimum(np.maximum(abs(x), 1), upper - lower)
    step *= random.uniform(0.3, 1, len(x)) * random.choice([-1, 1], len(x))
    point[free] = np.clip(x + step, (x + lower) / 2, (x + upper) / 2)
    return point


def _has_kinks(family: Family) -> bool:
    template = getattr(family.kernel, "template", None)
    return template is not None and any(name in _KINKS for name, _ in template.steps)


def _bends_down(family: Family, here: Array, there: Array, weights: Array) -> bool:
    """Whether a weighted term lies below its tangent. No Hessian shows a kink."""
    kernel, before, after = family.kernel, family.inputs_at(here), family.inputs_at(there)
    outputs, inputs = kernel.jacobian_pattern
    change = totals(outputs, kernel.jacobian(before) * (after - before)[inputs], len(weights))
    old, new = kernel.values(before), kernel.values(after)
    noise = abs(weights) * (_FLAT * abs(change) + ROUNDING * (abs(old) + abs(new)))
    return not (weights * (new - old - change) >= -noise).all()


def _binding(lagrangian: Lagrangian, size: float) -> tuple[Sparse, Array]:
    """The gradients of the rows that bind, and the variables' units: 0 where a bound binds."""
    problem, state, sizes = lagrangian.problem, lagrangian.state, lagrangian.sizes
    program, variables = problem.program, problem.everything.variables

    def binds(multipliers: Array, values: Array, lower: Array, upper: Array, unit: Array) -> Mask:
        slack = np.maximum(np.where(multipliers > 0, upper - values, values - lower), 0) / unit
        force = abs(multipliers) * unit / size
        return (lower == upper) | (force > np.maximum(_BINDING * slack, PROMISE))

    rows = binds(lagrangian.multipliers, state.rows, program.lower, program.upper, sizes.rows)
    bounds = program.columns.lower[variables], program.columns.upper[variables]
    unit = lagrangian.extents[variables]
    is_held = binds(-lagrangian.reduced_costs[variables], state.point[variables], *bounds, unit)
    rows &= np.diff(sizes.jacobian.indptr)[: len(rows)] <= _LONG_ROW
    return sizes.jacobian[np.flatnonzero(rows)][:, variables], unit * ~is_held


def _is_convex_along(hessian: Sparse, gradients: Sparse, unit: Array) -> bool:
    """Whether the Hessian is positive semidefinite on the null space of these gradients."""
    hessian, gradients = scale(hessian.tocsr(), unit, unit), scale(gradients, None, unit)
    sizes = row_max(abs(gradients), np.ones(len(unit)))
    gradients = scale(gradients, 1 / np.where(sizes > 0, sizes, 1), None)
    return _is_convex(hessian, _STIFF * abs(hessian).max() * (gradients.T @ gradients))


def _is_convex(hessian: Sparse, stiffness: Any = None) -> bool:
    """Whether the sum is positive semidefinite, up to rounding."""
    margin = _FLAT * abs(hessian).sum(axis=1)
    if stiffness is not None:
        hessian, margin = hessian + stiffness, margin + 100 * ROUNDING * stiffness.diagonal()
    used = np.flatnonzero(margin)
    if not len(used):
        return True
    if len(used) <= _DENSE_SIZE or hessian.nnz > len(used) ** 2 / 10:
        dense = hessian[used].toarray()[:, used]
        dense[np.diag_indices(len(used))] += margin[used]
        return linalg.lapack.dpotrf(dense, overwrite_a=True)[1] == 0
    from scipy.sparse.linalg import splu

    matrix = sparse.csc_array(hessian[used][:, used] + sparse.diags_array(margin[used]))
    try:  # with no pivoting, this is a Cholesky factorisation
        factors = splu(matrix, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
