"""A policy as a table with a line for each possible step, which is a stored format."""

import csv
import io
import re

import numpy as np

from ddro_models.patrol import Policy
from ddro_models.patrol.graphs import Array
from ddro_models.patrol.maps.decimals import read_probability, read_quantities
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.table import MAX_TITLE_ROWS, Row, read_table
from ddro_models.patrol.maps.text import quoted
from ddro_models.patrol.maps.totals import without_total

VERSION = r"([12])([.,]0*)?"  # the second has travel times
HEADINGS = ("from", "to", "probability")
# A spreadsheet would run a cell that starts so. An apostrophe before it makes it text.
FORMULA = r"'*[-+=@]"


def policy_table(policy: Policy) -> str:
    """The policy as CSV text."""
    names = [re.sub(f"^(?={FORMULA})", "'", str(node)) for node in policy.nodes]
    matrix, text = policy.transition_matrix, io.StringIO()
    columns, is_listed = {"probability": matrix}, matrix > 0
    if policy.move_times is not None:
        stays = np.eye(len(matrix), dtype=bool)  # always listed, for the length of a wait
        columns["time"], is_listed = policy.move_times + policy.wait_time * stays, is_listed | stays
    version = 2 if "time" in columns else 1
    # The version is a column, since most CSV readers would trip on a line above the header.
    text.write(",".join(["from", "to", *columns, "version"]) + "\n")
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
        (names[j], names[k], *(float(column[j, k]) for column in columns.values()), version)
        for j, k in np.argwhere(is_listed)
    )
    return text.getvalue()


def read_policy_table(text: str) -> tuple[list[str], Array, Array | None]:
    """The nodes, in the order that steps first leave them, the transition matrix and any times."""
    rows, delimiter = read_table(text, _is_header, name_starts="#%/")
    header = next(filter(_is_header, rows[:MAX_TITLE_ROWS]), None)
    if header is None:
        raise rows[0].error(
            f"a policy has the header {','.join(HEADINGS)}. "
            "Write one with ddro-patrol solve MAP --output FILE."
        )
    source, target, chance = (header.columns_named([heading])[0] for heading in HEADINGS)
    rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    rows, _ = without_total(rows, (source, target))
    versions = {_version(row, header) for row in rows} - {None}
    steps = [(_name(row, source), _name(row, target)) for row in rows]
    nodes = list(dict.fromkeys(step[end] for end in (0, 1) for step in steps))
    check_size(nodes=len(nodes))
    position = {node: index for index, node in enumerate(nodes)}

    def matrix_of(values: list[float], what: str) -> Array:
        matrix = np.full((len(nodes),) * 2, np.nan)
        for row, (here, there), value in zip(rows, steps, values, strict=True):
            if abs(matrix[position[here], position[there]] - value) > 0:
                raise row.error(f"an earlier line gives this step another {what}. Keep one.")
            matrix[position[here], position[there]] = value
        return np.nan_to_num(matrix)

    matrix = matrix_of([read_probability(row, chance) for row in rows], "probability")
    timed = header.columns_named(["time"])
    if not timed or versions == {1}:
        return nodes, matrix, None
    cells = [row.cell(timed[0]) for row in rows]
    times = read_quantities(cells, delimiter, lambda at, fault: rows[at].error(f"the time {fault}"))
    return nodes, matrix, matrix_of(times, "time")


def _is_header(row: Row) -> bool:
    return all(row.columns_named([heading]) for heading in HEADINGS)


def _version(row: Row, header: Row) -> int | None:
    if len(row.cells) > len(header.cells):
        raise row.error(
            "there are more cells than headings. Put a name or number that holds the separator "
            "in double quotes."
        )
    cell = next(map(row.cell, header.columns_named(["version"])), "")
    if not cell:
        return None
    stated = f"the policy has version {quoted(cell)}"
    if not (found := re.fullmatch(VERSION, cell)):
        raise row.error(f"{stated}, and this release reads versions 1 and 2. Upgrade pyomo-ddro.")
    if found[1] == "2" and not header.columns_named(["time"]):
        raise row.error(f"{stated}, and so needs a column headed time.")
    return int(found[1])


def _name(row: Row, column: int) -> str:
    if not row.cell(column):
        raise row.error("a step needs a node under both from and to. Fill it in, or drop the line.")
    return re.sub(f"^'(?={FORMULA})", "", row.cell(column))
