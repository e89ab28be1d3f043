"""The row of totals that a spreadsheet puts under a table."""

import re
from collections.abc import Sequence

from ddro_models.patrol.maps.table import Row, is_number
from ddro_models.patrol.maps.text import quoted

TOTAL = re.compile(
    r"((grand |sub-?)?total[ens]?|totaal|sum|summe|suma|somme|gesamt\w*|итого|всего|合計|合计)"
    r"\b[^\d]*",
    re.IGNORECASE,
)


def without_total(rows: list[Row], name_columns: Sequence[int]) -> tuple[list[Row], list[str]]:
    """The rows without a last row of totals, and a note if one was dropped."""
    if len(rows) < 2:
        return rows, []
    *above, last = rows
    label = next(filter(None, last.cells))
    names = {row.cell(at) for row in above for at in name_columns}
    has_words = not all(is_number(row.cell(at)) for row in above[1:] for at in name_columns)
    meets_the_rest = has_words and not names.isdisjoint(filter(None, map(last.cell, name_columns)))
    if not TOTAL.fullmatch(label) or label in names or meets_the_rest:
        return rows, []
    note = f"Line {last.line} starts with {quoted(label)}, and is skipped as a row of totals."
    return above, [note]
