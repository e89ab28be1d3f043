"""ddro-patrol table: a design for each CVaR level, judged at every level."""

from argparse import Namespace

from ddro_models.patrol.cli import terminal
from ddro_models.patrol.cli.designs import Design, is_solved, printout, solve_designs
from ddro_models.patrol.cli.inputs import load_area
from pyomo_ddro import DensityRatioBall

LEGEND = "Each row is one design, and each column judges it by one measure."


def run(arguments: Namespace) -> terminal.Printout:
    """Solve each map at each CVaR level, and evaluate each design at every level."""
    levels = arguments.levels
    areas = [load_area(source, arguments) for source in arguments.maps]
    designs = solve_designs(
        areas,
        "level",
        {level: DensityRatioBall.cvar(level) for level in levels},
        lambda report: {"cvar": [report.cvar(level) for level in levels]},
        arguments,
    )
    return printout(areas, designs, _table, LEGEND, arguments)


def _table(designs: list[Design]) -> list[str]:
    names = [f"CVaR {design['level']:.12g}" if design["level"] else "mean" for design in designs]
    rows = [
        [name, *(terminal.number(time) for time in design["cvar"])]
        if is_solved(design)
        else [name, *[design["status"]] * len(designs)]
        for name, design in zip(names, designs, strict=True)
    ]
    return terminal.columns([["designed for", *names], *rows])
