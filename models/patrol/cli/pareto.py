"""ddro-patrol pareto: the mean and the spread of the hitting times, as the L2 radius grows."""

import math
from argparse import Namespace
from typing import Any

from ddro_models.patrol.cli import figures, terminal
from ddro_models.patrol.cli.designs import Design, is_solved, printout, solve_designs
from ddro_models.patrol.cli.inputs import input_paths, load_area
from ddro_models.patrol.cli.pareto_figure import draw_fronts
from pyomo_ddro import L2Ball, Report

LEGEND = "A design is proved to be on the front if worst case = mean + D std."


def run(arguments: Namespace) -> terminal.Printout:
    """Solve each map at each L2 radius, and tabulate the means and spreads."""
    if arguments.plot is not None:
        figures.check_figure(arguments.plot, input_paths(arguments.maps, arguments))
    areas = [load_area(source, arguments) for source in arguments.maps]
    balls = {radius: L2Ball(radius) for radius in sorted(arguments.radii)}
    designs = solve_designs(areas, "radius", balls, _judge, arguments)
    if arguments.plot is not None:
        with figures.saved_as(arguments.plot) as figure:
            draw_fronts(figure, areas, designs)
    return printout(areas, designs, _table, LEGEND, arguments)


def _judge(report: Report) -> dict[str, Any]:
    # No design's worst case exceeds its mean + D std. So an optimum that attains that sum also
    # minimises it, and no design beats it in both terms.
    on_front = math.isclose(report.value, report.mean + report.ball.radius * report.std)
    return {"mean": report.mean, "std": report.std, "on_front": on_front}


def _table(designs: list[Design]) -> list[str]:
    rows = [["radius D", "worst case", "mean", "std", "on the front"]]
    for design in designs:
        cells = [design["status"]] * 4
        if is_solved(design):
            cells = [terminal.number(design[key]) for key in ("objective", "mean", "std")]
            cells.append("yes" if design["on_front"] else "not proved")
        rows.append([f"{design['radius']:g}", *cells])
    return terminal.columns(rows)
