"""A policy as JSON, which is both what `solve --json` prints and a stored format."""

import math
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from ddro_models.patrol import Policy
from ddro_models.patrol.cli.inputs import Area
from ddro_models.patrol.graphs import Array
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.node_link import parse_json
from ddro_models.patrol.maps.text import clean_label, quoted
from pyomo_ddro import InputError

VERSIONS = (1, 2)  # the second has travel times


def policy_document(policy: Policy, area: Area, flags: dict[str, float]) -> dict[str, Any]:
    """The policy as a mapping for JSON."""
    times = {}
    if policy.move_times is not None:
        times = {"move_times": policy.move_times.tolist(), "wait_time": policy.wait_time}
    return {
        "version": 2 if times else 1,
        "map": area.name,
        "ball": flags,
        "status": "optimal",
        "objective": policy.objective,
        "nodes": policy.nodes,
        "frequencies": policy.frequencies.tolist(),
        "reference": area.reference.tolist(),
        "worst_case": [policy.report.distribution[node] for node in policy.nodes],
        "hitting_times": policy.hitting_times.tolist(),
        "transition_matrix": policy.transition_matrix.tolist(),
        **times,
    }


def read_policy_document(text: str) -> tuple[list[str], Array, Array | None]:
    """The nodes, the transition matrix and any times. The other fields are not read."""
    document = parse_json(text)
    fields = document if isinstance(document, dict) else {}
    if (version := fields.get("version", 1 + ("move_times" in fields))) not in (
        *VERSIONS,
        *map(str, VERSIONS),
    ):
        raise InputError(
            f"the policy has version {quoted(version)}, and this release reads versions 1 and "
            "2. Upgrade pyomo-ddro."
        )
    names, rows = fields.get("nodes"), fields.get("transition_matrix")
    if not (isinstance(names, list) and isinstance(rows, list)):
        raise InputError(
            'a policy has the lists "nodes" and "transition_matrix". '
            "Write one with ddro-patrol solve MAP --output FILE."
        )
    check_size(nodes=len(names))
    nodes = [clean_label(name) for name in names]
    if not len(set(nodes)) == len(nodes) == len(rows):
        raise InputError('"nodes" must name each row of "transition_matrix", all differently.')
    matrix = _matrix(fields, "transition_matrix", nodes, 1, "from 0 to 1")
    return nodes, matrix, _times(fields, nodes, matrix) if int(version) == 2 else None


def _times(fields: dict[str, Any], nodes: list[str], matrix: Array) -> Array:
    rows = fields.get("move_times")
    if not (isinstance(rows, list) and len(rows) == len(nodes)):
        raise InputError(
            """the policy has version '2', and so needs "move_times", with a row for each node."""
        )
    times = _matrix(fields, "move_times", nodes, sys.float_info.max, "that are 0 or more")
    try:
        wait = float(fields.get("wait_time", math.nan))
    except (TypeError, ValueError, OverflowError):
        wait = math.nan
    if not 0 < wait < math.inf:
        raise InputError('"wait_time" must be a number above 0: how long a step that stays lasts.')
    np.fill_diagonal(times, wait)
    for j, k in np.argwhere((matrix > 0) & (times == 0))[:1]:
        raise InputError(
            f'the move from {quoted(nodes[j])} to {quoted(nodes[k])} needs a time in "move_times".'
        )
    return times


def _matrix(fields: dict[str, Any], key: str, nodes: list[str], most: float, wanted: str) -> Array:
    def numbers(node: str, row: Any) -> Array:
        with suppress(TypeError, ValueError, OverflowError):
            values = np.array(row, dtype=float)
            if values.shape == (len(nodes),) and ((values >= 0) & (values <= most)).all():
                return values
        raise InputError(
            f'the row of {quoted(node)} in "{key}" must be {len(nodes)} numbers {wanted}.'
        )

    return np.array(list(map(numbers, nodes, fields[key])))
