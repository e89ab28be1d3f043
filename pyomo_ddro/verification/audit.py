"""Check a solution against the user's own components.

The verifier works on our translation of the model, so it cannot see a misreading. This can.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_ddro.component.evaluate import node_behind
from pyomo_ddro.errors import SolveError
from pyomo_ddro.program.audit import Audit
from pyomo_ddro.program.reader import Reading
from pyomo_ddro.tolerances import PROMISE, ROUNDING
from pyomo_ddro.verification.sizes import unit_sizes
from pyomo_ddro.verification.verifier import Verdict
from pyomo_ddro.walking import walking

# Pyomo adds up the terms as written, and we add them up collected, so the two round differently.
# Relative to the terms, this leaves room for sums that cancel to a millionth on the way.
_AGREEMENT = 1e-9


def require_faithful(reading: Reading, verdict: Verdict) -> None:
    """Raise unless Pyomo finds the same costs, objective and constraints at the verdict's point."""
    with walking(), np.errstate(all="ignore"):
        fault = next(_faults(reading, verdict), None)
    if fault is not None:
        raise SolveError(
            f"The solution does not fit the model as Pyomo evaluates it: {fault}. Rewrite any "
            "terms there that cancel or are undefined, or else report this as a fault of ours."
        )


def _faults(reading: Reading, verdict: Verdict) -> Iterator[str]:
    """Yield each way in which Pyomo's own evaluation disagrees with the verdict."""
    problem, state, sizes = verdict.problem, verdict.state, verdict.sizes
    assert state is not None and sizes is not None
    audit, point = Audit(reading.variables, state.point), state.point
    if stray := audit.stray_variable():
        yield stray

    for risk, rows in zip(problem.risks, reading.extras, strict=False):
        assert risk.node is not None
        node, owner, known = risk.node, risk.node.definition.owner, point[: rows.shape[1]]
        ours, slack = rows @ known, PROMISE * sizes.variables[risk.column]
        slack += verdict.accuracy.allowed if verdict.accuracy.furthest is not None else 0
        theirs = audit.values(node.operands, on_overflow=ours)
        if not (abs(theirs - ours) <= _AGREEMENT * (abs(rows) @ abs(known)) + slack).all():
            yield f"a cost of Expectation '{risk.name}' has another value"
        audit.assume(node, point[risk.column])
        if node_behind(owner) is node:
            audit.assume(owner, point[risk.column])

    objective = audit.objective(reading, on_overflow=state.objective)
    slack = verdict.allowed + _AGREEMENT * (abs(problem.program.rows[[0]]) @ abs(point))[0]
    if not abs(objective - state.objective) <= slack:
        yield f"the objective is {problem.sense * objective:.9g}"
    for constraint, members in problem.sos:
        order = np.argsort([weight for _, weight in constraint.get_items()])
        is_used = abs(members @ point) > PROMISE * (members @ unit_sizes(sizes.typical))
        used = np.flatnonzero(is_used[order])
        if len(used) and used[-1] - used[0] >= constraint.level:
            yield f"SOS constraint '{constraint.name}' does not hold"
    excess = audit.excess(reading)
    if not excess.any():
        return
    # As written, a row may add a big M to its small terms before that cancels.
    written = abs(problem.program.rows) @ abs(point)
    rounding = ROUNDING * np.maximum(written, sizes.raw_terms[: len(written)])
    allowed = (PROMISE * sizes.rows + rounding)[1 : 1 + len(excess)]
    for row in np.flatnonzero(excess > allowed).tolist():
        yield f"{reading.row_name(row + 1)} is off by {excess[row]:.3g}"
