"""Put a solution into the user's model."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from pyomo.core.base.suffix import active_import_suffix_generator

from pyomo_ddro.component.evaluate import node_behind
from pyomo_ddro.component.expectation import expectations
from pyomo_ddro.component.report import Report
from pyomo_ddro.errors import InputError
from pyomo_ddro.program.reader import Reading
from pyomo_ddro.verification.verifier import Verdict


def load(
    model: Any, reading: Reading, verdict: Verdict, reports: dict[str, Report]
) -> dict[str, Report]:
    """Set the variables and the duals. Returns `reports`, with those of unused Expectations."""
    problem, state, multipliers = verdict.problem, verdict.state, verdict.candidate.multipliers
    assert state is not None
    values = (state.point + 0).tolist()
    for column, variable in reading.variables.items():
        variable.set_value(values[column], skip_validation=True)
    duals = dict(active_import_suffix_generator(model)).get("dual")
    if duals is not None:
        duals.clear()
        known = () if multipliers is None else multipliers[1:].tolist()
        for constraint, multiplier in zip(reading.constraints, known, strict=False):
            duals[constraint] = -reading.sense * multiplier

    for risk, costs in zip(problem.risks, state.costs, strict=True):
        risk.node.saddle = reports[risk.name]
        owner = risk.node.definition.owner
        if node_behind(owner) is not None and owner._dual is not None:
            owner._dual.tighten(costs)
    reports = dict(reports)
    for unused in expectations(model):
        if unused.name not in reports:
            with suppress(InputError):  # its variables are no part of this solve
                reports[unused.name] = unused.report()
    return reports
