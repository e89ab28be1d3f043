"""ddro-patrol solve: the best policy for one map."""

import json
from argparse import Namespace

import numpy as np

from ddro_models import patrol
from ddro_models.patrol import walks
from ddro_models.patrol.cli import figures, terminal
from ddro_models.patrol.cli.balls import build_ball, chosen_flags
from ddro_models.patrol.cli.inputs import Area, input_paths, load_area
from ddro_models.patrol.cli.map_figure import draw_policy
from ddro_models.patrol.cli.outputs import check_output, suffix_of, write_output
from ddro_models.patrol.cli.policy_csv import policy_table
from ddro_models.patrol.cli.policy_json import policy_document
from ddro_models.patrol.cli.terminal import Printout
from ddro_models.patrol.graphs import Array
from ddro_models.patrol.maps.text import blaming
from ddro_models.patrol.site import Site
from pyomo_ddro import Ball, DensityRatioBall, SolveError

SLOWEST_SHOWN = 3
CLEAR_WIN = 0.999  # the random walk wins only below this fraction of the optimum, not by a tie


def run(arguments: Namespace) -> Printout:
    """Find the best policy for a map, write any files, and compare it with simpler walks."""
    flags = chosen_flags(arguments)
    output, plot = arguments.output, arguments.plot
    inputs = input_paths([arguments.map], arguments)
    if output is not None:
        check_output(output, (".csv", ".json"), inputs)
    if plot is not None:
        figures.check_figure(plot, inputs)
    area = load_area(arguments.map, arguments)
    ball = build_ball(flags, area)
    with blaming(arguments.map):
        policy = _solve(area, ball)

    document = policy_document(policy, area, flags)
    typed_flags = " ".join(f"--{flag} {value:.12g}" for flag, value in flags.items())
    typed_flags += " --free-frequencies" * area.site.is_free + " --lengths" * arguments.lengths
    unit = "in time" if area.length else "steps"
    if output is not None:
        is_table = suffix_of(output) == ".csv"
        text = policy_table(policy) if is_table else json.dumps(document) + "\n"
        write_output(output, text.encode())
    if plot is not None:
        with figures.saved_as(plot) as figure:
            draw_policy(figure, policy, area, f"{area.name} {typed_flags}")
    if arguments.json:
        return Printout.of_json(document)
    return Printout(
        [
            str(area),
            f"Optimal for {typed_flags}: {policy.objective:.6g} {unit} to the event, at worst",
            "",
            *_comparison(policy, area, ball),
        ]
    )


def _solve(area: Area, ball: Ball) -> patrol.Policy:
    frequencies = "free" if area.site.is_free else area.site.frequencies
    return patrol.solve(
        area.graph, ball, frequencies=frequencies, reference=area.reference, length=area.length
    )


def _comparison(policy: patrol.Policy, area: Area, ball: Ball) -> list[str]:
    designs = {"this policy": policy.hitting_times}
    try:
        designs["mean-optimal"] = _solve(area, DensityRatioBall(0)).hitting_times
    except SolveError as error:
        terminal.note(f"the mean-optimal design is left out. {error}")
    designs["Metropolis walk"], designs["random walk *"] = _naive_times(area.site)

    scores = {name: _scores(times, ball, area.reference) for name, times in designs.items()}
    rows = [(name, *map(terminal.number, found)) for name, found in scores.items()]
    notes = ["* It steps to any neighbour, and so need not keep the visit frequencies."]
    if area.site.is_free:
        notes = ["* It steps to any neighbour. The Metropolis walk keeps equal frequencies."]
    elif scores["random walk *"][0] < CLEAR_WIN * policy.objective:
        notes.append("  It wins here. With --free-frequencies, the policy chooses its own too.")
    if area.has_unused_lengths:
        notes.append("Every edge counts as one step. Pass --lengths to use the map's lengths.")
    times = policy.hitting_times
    slowest = np.argsort(-(times / area.site.unit).round(3), kind="stable")[:SLOWEST_SHOWN]
    return [
        *terminal.columns([(area.measure, "worst case", "mean", "std", "slowest node"), *rows]),
        *notes,
        "",
        "Slowest to reach: "
        + ", ".join(f"{policy.nodes[i]} ({terminal.number(times[i])})" for i in slowest),
    ]


def _naive_times(site: Site) -> tuple[Array, Array]:
    """The hitting times of the Metropolis walk and of the random walk.

    Each starts as the policy does: from the fixed frequencies, or else from its own.
    """
    times, random = walks.step_times(site), walks.random_walk(site)
    kept = np.full(len(times), 1 / len(times)) if site.is_free else site.frequencies
    start = walks.visit_frequencies(random, times) if site.is_free else kept
    metropolis = walks.metropolis_walk(site, kept)
    return walks.hitting_times(metropolis, times, kept), walks.hitting_times(random, times, start)


def _scores(times: Array, ball: Ball, reference: Array) -> list[float]:
    mean = reference @ times
    std = np.sqrt(reference @ (times - mean) ** 2)
    return [ball.worst_case(times, reference).value, *map(float, (mean, std, times.max()))]
