"""A policy as JSON, which is both what `solve --json` prints and a stored format."""

from typing import Any

import numpy as np

from ddro_models.patrol import Policy
from ddro_models.patrol.cli.inputs import Area
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.node_link import parse_json
from ddro_models.patrol.maps.text import clean_label, quoted
from ddro_models.patrol.site import Array
from pyomo_ddro import InputError

VERSION = 1


def policy_document(policy: Policy, area: Area, flags: dict[str, float]) -> dict[str, Any]:
    return {
        "version": VERSION,
        "map": area.name,
        "ball": flags,
        "status": "optimal",
        "objective": policy.objective,
        "nodes": policy.nodes,
        "frequencies": area.site.frequencies.tolist(),
        "reference": area.reference.tolist(),
        "worst_case": [policy.report.distribution[node] for node in policy.nodes],
        "hitting_times": policy.hitting_times.tolist(),
        "transition_matrix": policy.transition_matrix.tolist(),
    }


def read_policy_document(text: str) -> tuple[list[str], Array]:
    """The nodes and the transition matrix. The other fields follow from those, or describe."""
    document = parse_json(text)
    fields = document if isinstance(document, dict) else {}
    if (version := fields.get("version", VERSION)) not in (VERSION, str(VERSION)):
        raise InputError(
            f"the policy has version {quoted(version)}, and this release reads version {VERSION}. "
            "Upgrade pyomo-ddro."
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
    return nodes, np.array(
        [_row(row, node, len(nodes)) for node, row in zip(nodes, rows, strict=True)]
    )


def _row(row: Any, node: str, size: int) -> Array:
    try:
        chances = np.array(row, dtype=float)
        if chances.shape == (size,) and ((chances >= 0) & (chances <= 1)).all():
            return chances
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f'the row of {quoted(node)} in "transition_matrix" must be {size} numbers from 0 to 1.'
    )
