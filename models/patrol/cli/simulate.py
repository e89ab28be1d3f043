"""ddro-patrol simulate: walk a stored policy, and compare with its computed hitting times."""

import math
from argparse import Namespace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ddro_models.patrol import walks
from ddro_models.patrol.cli import terminal
from ddro_models.patrol.cli.policy_csv import read_policy_table
from ddro_models.patrol.cli.policy_json import read_policy_document
from ddro_models.patrol.cli.terminal import Printout
from ddro_models.patrol.graphs import Array
from ddro_models.patrol.maps.text import blaming, quoted, read_text
from ddro_models.patrol.simulation import simulate
from pyomo_ddro import InputError

ROUNDING = 5e-3  # how far from 1 a row may sum, as after a spreadsheet kept three decimals
# In steps, for one walk and for all together. Either takes some minutes.
LONGEST_WALK = 1e7
MOST_STEPS = 1e10


def run(arguments: Namespace) -> Printout:
    """Simulate a stored policy, and tabulate its simulated and computed hitting times."""
    count, seed = arguments.walks, arguments.seed
    with blaming(arguments.policy):
        nodes, matrix, times = _load_walk(arguments.policy, arguments.encoding)
        _refuse_endless_walks(matrix, count)
    measure, times = ("steps", np.ones_like(matrix)) if times is None else ("time", times)
    start = walks.visit_frequencies(matrix, times)
    computed = walks.hitting_times(matrix, times, start)
    simulated, errors = simulate(matrix, times, start, walks=count, seed=seed)
    if arguments.json:
        return Printout.of_json(
            {
                "walks": count,
                "seed": seed,
                "nodes": nodes,
                "hitting_times": computed.tolist(),
                "simulated": simulated.tolist(),
                "standard_errors": errors.tolist(),
            }
        )
    rows = [
        (node, *map(terminal.number, numbers))
        for node, *numbers in zip(nodes, computed, simulated, errors, strict=True)
    ]
    close = np.count_nonzero(abs(simulated - computed) <= 2 * errors)
    return Printout(
        [
            f"Mean {measure} to each node, over {count:,} walks with seed {seed}",
            "",
            *terminal.columns([("node", "computed", "simulated", "std error"), *rows]),
            "",
            f"{close} of {len(nodes)} are within 2 standard errors; on average 95 % are.",
        ]
    )


def _load_walk(path: str, encoding: str | None) -> tuple[list[str], Array, Array | None]:
    text, notes = read_text(path, encoding)
    for note in notes:
        terminal.note(f"{path}: {note}")
    is_json = path.lower().endswith(".json") or text.lstrip().startswith(("{", "["))
    nodes, matrix, times = (read_policy_document if is_json else read_policy_table)(text)
    if len(nodes) < 2:
        raise InputError("the policy has fewer than two nodes, so there is nothing to patrol.")
    totals = matrix.sum(axis=1)
    for node, total in zip(nodes, totals, strict=True):
        if abs(total - 1) > ROUNDING:
            raise InputError(
                f"the probabilities of the steps from {quoted(node)} sum to {total:.6g}. "
                "Make them sum to 1, counting the step that stays."
            )
    _, parts = connected_components(matrix > 0, connection="strong")
    if parts.any():
        other = nodes[np.argmax(parts != parts[0])]
        raise InputError(
            f"the policy cannot get from {quoted(nodes[0])} to {quoted(other)} and back. "
            "Add steps between them."
        )
    return nodes, matrix / totals[:, None], times


def _refuse_endless_walks(matrix: Array, count: int) -> None:
    try:
        with np.errstate(all="ignore"):
            start = walks.step_frequencies(matrix)
            steps = walks.hitting_times(matrix, np.ones_like(matrix), start)
    except np.linalg.LinAlgError:
        start = steps = np.zeros(len(matrix))
    # Matthews' bound on the time to see every node, with the worst start left out.
    length = steps.max() * (1 + math.log(len(matrix)))
    if not (start.min() > 0 and steps.min() > 0 and length <= LONGEST_WALK):
        raise InputError(
            f"a walk would take over {LONGEST_WALK:,.0f} steps to see every node. "
            "Raise the smallest probabilities."
        )
    if count > int(MOST_STEPS / length):
        raise InputError(
            f"a walk takes about {length:,.0f} steps to see every node, so {count:,} would run "
            f"too long. Pass --walks {int(MOST_STEPS / length)} or fewer."
        )
