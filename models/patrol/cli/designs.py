"""One design for each map and ball, solved as a batch."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pyomo_ddro
from ddro_models import patrol
from ddro_models.patrol.cli import terminal
from ddro_models.patrol.cli.inputs import Area

# The fields of a design in the JSON output. One that failed has only its setting, status and error.
Design = dict[str, Any]


def solve_designs(
    areas: Sequence[Area],
    setting: str,
    balls: Mapping[float, pyomo_ddro.Ball],
    judge: Callable[[pyomo_ddro.Report], dict[str, Any]],
    arguments: Namespace,
) -> list[list[Design]]:
    """For each area, a design for each ball. `balls` are keyed by the value of `setting`."""
    cases = [
        {
            "graph": area.graph,
            "ball": ball,
            "frequencies": area.site.frequencies,
            "reference": area.reference,
        }
        for area in areas
        for ball in balls.values()
    ]
    rows = iter(
        pyomo_ddro.solve_batch(
            partial(patrol.build_model, condensed=True),
            cases,
            workers=arguments.workers,
            extract=lambda model: judge(model.risk.report()),
            best_mean=True,
        )
    )
    return [[_design(next(rows), area, setting, value) for value in balls] for area in areas]


def _design(row: Any, area: Area, setting: str, value: float) -> Design:
    design = {setting: value, "status": row.status}
    if row.status == "optimal":
        return design | {"objective": row.objective, **row.values}
    terminal.tell(f"error: {area.name}, {setting} {value:g}: {row.error}")
    return design | {"error": row.error}


def is_solved(design: Design) -> bool:
    return design["status"] == "optimal"


def printout(
    areas: Sequence[Area],
    designs: Sequence[list[Design]],
    table_of: Callable[[list[Design]], list[str]],
    legend: str,
    arguments: Namespace,
) -> terminal.Printout:
    """A table for each area and a legend below them all, or the same as JSON."""
    is_complete = all(is_solved(design) for found in designs for design in found)
    pairs = list(zip(areas, designs, strict=True))
    if arguments.json:
        maps = [{"map": area.name, "designs": found} for area, found in pairs]
        return terminal.Printout.of_json({"maps": maps}, is_complete)
    lines = [line for area, found in pairs for line in (str(area), *table_of(found), "")]
    return terminal.Printout([*lines, legend], is_complete)
