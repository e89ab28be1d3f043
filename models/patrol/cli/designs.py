"""One design for each map and ball, solved as a batch."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pyomo_ddro
from ddro_models.patrol.cli import terminal
from ddro_models.patrol.cli.inputs import Area
from ddro_models.patrol.model import model_of
from ddro_models.patrol.waiting import missing_waits, with_likely_waits, with_waits

# The fields of a design in the JSON output. One that failed has only its setting, status and error.
Design = dict[str, Any]
Judge = Callable[[pyomo_ddro.Report], dict[str, Any]]


def solve_designs(
    areas: Sequence[Area],
    setting: str,
    balls: Mapping[float, pyomo_ddro.Ball],
    judge: Judge,
    arguments: Namespace,
) -> list[list[Design]]:
    """For each area, a design for each ball. `balls` are keyed by the value of `setting`."""
    cases = [
        {
            "site": with_likely_waits(area.site, area.reference),
            "ball": ball,
            "reference": area.reference,
        }
        for area in areas
        for ball in balls.values()
    ]
    rows = iter(_rows(cases, judge, arguments.workers))
    return [[_design(next(rows), area, setting, value) for value in balls] for area in areas]


def _rows(cases: list[dict[str, Any]], judge: Judge, workers: int | None) -> list[Any]:
    """Solve the cases, and solve again any that would gain by waiting at more nodes."""
    rows = list(
        pyomo_ddro.solve_batch(
            partial(model_of, condensed=True),
            cases,
            workers=workers,
            extract=lambda model: {
                "scores": judge(model.risk.report()),
                "waits": missing_waits(model),
            },
            best_mean=True,
        )
    )
    again = {
        position: case | {"site": with_waits(case["site"], row.values["waits"])}
        for position, (case, row) in enumerate(zip(cases, rows, strict=True))
        if row.values.get("waits")
    }
    better = (
        dict(zip(again, _rows([*again.values()], judge, workers), strict=True)) if again else {}
    )
    return [better.get(position, row) for position, row in enumerate(rows)]


def _design(row: Any, area: Area, setting: str, value: float) -> Design:
    design = {setting: value, "status": row.status}
    if row.status == "optimal":
        return design | {"objective": row.objective, **row.values["scores"]}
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
    return terminal.Printout(
        [*lines, f"{areas[0].measure.capitalize()} to the event. {legend}"], is_complete
    )
