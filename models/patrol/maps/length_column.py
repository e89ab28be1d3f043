"""Where an edge list has its lengths."""

import re
from collections.abc import Collection

from ddro_models.patrol.maps.decimals import UNIT
from ddro_models.patrol.maps.draft import Draft
from ddro_models.patrol.maps.lengths import LENGTH_NAMES, length_name
from ddro_models.patrol.maps.table import Row, is_number
from ddro_models.patrol.maps.text import quoted

# An entry of the dictionary that networkx writes after an edge, such as 'weight': np.float64(2).
ATTRIBUTE = re.compile(r"""['"](\w+)['"]: *(?:np\.\w+\()?['"]?([^,})'"]*)""")


def length_cells(
    header: Row, rows: list[Row], last_end: int, taken: Collection[int], draft: Draft
) -> list[str]:
    """Each row's length as text, which may be empty. Notes and errors are recorded on `draft`."""
    if any(row.cell(last_end + 1).startswith("{") for row in rows):
        attributes = [
            dict(ATTRIBUTE.findall(", ".join(row.cells[last_end + 1 :]).replace(":,", ":")))
            for row in rows
        ]
        key, draft.length_notes = length_name(name for found in attributes for name in found)
        if key is not None:
            return [found.get(str(key), "").strip() for found in attributes]
    if draft.delimiter == "," and header.cells:
        for row in rows:
            if len(row.cells) > len(header.cells) and not draft.length_fault:
                draft.length_fault = row.error(
                    "there are more cells than headings. Write lengths with a decimal point."
                )
    columns = [at for name in LENGTH_NAMES for at in header.columns_named([name])]
    if columns[1:]:
        first, second = (quoted(header.cells[at]) for at in columns[:2])
        draft.length_notes = [f"Lengths are read from {first}, not {second}."]
    elif not columns:
        columns = _unnamed_columns(header, rows, last_end, taken, draft)
    return [row.cell(columns[0]) if columns else "" for row in rows]


def _unnamed_columns(
    header: Row, rows: list[Row], last_end: int, taken: Collection[int], draft: Draft
) -> list[int]:
    numeric = {
        at
        for row in rows
        for at, cell in enumerate(row.cells)
        if at > last_end and at not in taken and is_number(UNIT.sub("", cell))
    }
    columns = sorted(numeric)
    names = [quoted(header.cell(at)) if header.cell(at) else f"column {at + 1}" for at in columns]
    if names[1:]:
        draft.length_fault = rows[0].error(
            f"the lengths could be in {names[0]} or {names[1]}. Name every column in a header, and "
            "that one length. Use decimal points if commas separate the cells."
        )
    elif columns and header.cell(columns[0]):
        draft.length_notes = [f"Lengths are read from {names[0]}."]
    return columns
