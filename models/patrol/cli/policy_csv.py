"""A policy as a table with a line for each possible step, which is a stored format."""

import csv
import io
import re

import numpy as np

from ddro_models.patrol import Policy
from ddro_models.patrol.maps.decimals import read_probability
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.table import MAX_TITLE_ROWS, Row, read_table
from ddro_models.patrol.maps.text import quoted
from ddro_models.patrol.site import Array

VERSION = 1
HEADINGS = ("from", "to", "probability")
# A spreadsheet would run a cell that starts so. An apostrophe before it makes it text.
FORMULA = r"'*[-+=@]"


def policy_table(policy: Policy) -> str:
    names = [re.sub(f"^(?={FORMULA})", "'", str(node)) for node in policy.nodes]
    matrix, text = policy.transition_matrix, io.StringIO()
    # The version is a column, since most CSV readers would trip on a line above the header.
    text.write(",".join([*HEADINGS, "version"]) + "\n")
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
        (names[j], names[k], float(matrix[j, k]), VERSION) for j, k in np.argwhere(matrix)
    )
    return text.getvalue()


def read_policy_table(text: str) -> tuple[list[str], Array]:
    """The nodes, in the order that steps first leave them, and the transition matrix."""
    rows, _ = read_table(text, _is_header, name_starts="#%/")
    header = next(filter(_is_header, rows[:MAX_TITLE_ROWS]), None)
    if header is None:
        raise rows[0].error(
            f"a policy has the header {','.join(HEADINGS)}. "
            "Write one with ddro-patrol solve MAP --output FILE."
        )
    source, target, chance = (header.columns_named([heading])[0] for heading in HEADINGS)
    steps: dict[tuple[str, str], float] = {}
    for row in rows:
        if row.line <= header.line or row.cells == header.cells:
            continue
        _check_layout(row, header)
        step = _name(row, source), _name(row, target)
        probability = read_probability(row, chance)
        if steps.setdefault(step, probability) != probability:
            raise row.error("an earlier line gives this step another probability. Keep one.")
    nodes = list(dict.fromkeys(step[end] for end in (0, 1) for step in steps))
    check_size(nodes=len(nodes))
    position = {node: index for index, node in enumerate(nodes)}
    matrix = np.zeros((len(nodes),) * 2)
    for (here, there), probability in steps.items():
        matrix[position[here], position[there]] = probability
    return nodes, matrix


def _is_header(row: Row) -> bool:
    return all(row.columns_named([heading]) for heading in HEADINGS)


def _check_layout(row: Row, header: Row) -> None:
    if len(row.cells) > len(header.cells):
        raise row.error(
            "there are more cells than headings. Put a name or number that holds the separator "
            "in double quotes."
        )
    for column in header.columns_named(["version"]):
        if not re.fullmatch(rf"({VERSION}([.,]0*)?)?", row.cell(column)):
            raise row.error(
                f"the policy has version {quoted(row.cell(column))}, and this release reads "
                f"version {VERSION}. Upgrade pyomo-ddro."
            )


def _name(row: Row, column: int) -> str:
    if not row.cell(column):
        raise row.error("a step needs a node under both from and to. Fill it in, or drop the line.")
    return re.sub(f"^'(?={FORMULA})", "", row.cell(column))
