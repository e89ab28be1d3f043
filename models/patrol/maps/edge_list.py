"""Edge lists: CSV, TSV and whitespace-separated text."""

import re

from ddro_models.patrol.maps.draft import Draft
from ddro_models.patrol.maps.impostors import ADD_A_HEADER, refuse_impostors
from ddro_models.patrol.maps.length_column import length_cells
from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.table import (
    MAX_TITLE_ROWS,
    NO_VALUE,
    Row,
    is_number,
    plain_integer,
    read_table,
)
from ddro_models.patrol.maps.text import quoted
from ddro_models.patrol.maps.totals import without_total

NOUNS = ("node", "vertex", "room", "id")


def _headings(words: str, ordinals: str) -> set[str]:
    """Such as from, from_node, node_from and node1."""
    plain = {word + noun for word in words.split() for noun in ("", *NOUNS)}
    return plain | {noun + mark for noun in NOUNS for mark in (*ordinals, *words.split())}


SOURCE_NAMES = _headings("source src from start origin tail u i von de desde", "1a")
TARGET_NAMES = _headings("target tgt dst dest to end destination head v j nach vers hasta", "2b")
DIRECTION_NAMES = {"type", "directed", "oneway"}
ONE_WAY_VALUES = {"directed", "oneway", "one-way"}
TWO_WAY_FLAGS = {"", "0", "0.0", "-", "false", "f", "no", "n", "undirected", "both"}
# An empty cell, a mark for one, or the arrow of "1 -> 2".
NO_NAME = re.compile(rf"|{NO_VALUE}|None|null|\?|<?[-–—=]+>?|[→↔]")
# A name that starts like a comment, where no comment can be.
MARKED_NAME = re.compile(r"(?:[,;|\t] *|^[#%]\w+ )([#%])\w", re.MULTILINE)

# What is left in a first cell when a line is cut at the wrong mark: the true delimiter, half a
# quotation, networkx's "a b {...", or "a b 1" of "a b 1,5".
BAD_CUT = re.compile(r"""[,;]$|^[^"]*[,; ]"[^"]*$|\s[{#]\D|^\S+ .+ \d+\n\d+$""", re.MULTILINE)


def read_edge_list(text: str) -> Draft:
    """Read an edge list. The ends are in the columns that the header names, or the first two."""
    rows, delimiter = read_table(text, _could_be_edge, name_starts=set(MARKED_NAME.findall(text)))
    header, source, target = _find_header(rows, delimiter)
    rows, notes = without_total(rows, (source, target))
    draft = Draft(delimiter=delimiter, notes=notes)
    if header.cells:
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
        if rows and not (rows[0].cell(source) + rows[0].cell(target)).strip("-:"):
            del rows[0]  # Units under the headings.
    else:
        header, rows = _skip_titles(rows, delimiter, draft.notes)
    directions = header.columns_named(DIRECTION_NAMES)
    lengths = length_cells(header, rows, max(source, target), directions, draft)
    names = _node_names({row.cell(end) for row in rows for end in (source, target)})
    for row, length in zip(rows, lengths, strict=True):
        if delimiter in " ,":
            _refuse_split_names(row, header, delimiter)
        start, end = names[row.cell(source)], names[row.cell(target)]
        if NO_NAME.fullmatch(start) or NO_NAME.fullmatch(end):
            raise row.error(
                f"an edge needs two ends, but this line has {quoted(delimiter.join(row.cells))}. "
                f"Give both, separated by {delimiter!r}, or start the line with # to skip it."
            )
        one_way = any(_says_one_way(header.cells[at], row.cell(at)) for at in directions)
        draft.connect(start, end, one_way=one_way, line=row.line, length=length)
    return draft


def _node_names(cells: set[str]) -> dict[str, str]:
    names = {cell: plain_integer(cell) for cell in cells}
    if not all(map(str.isdecimal, names.values())):
        names = {cell: cell for cell in cells}  # Beside 1.1, the name 1.0 is not the number 1.
    check_size(nodes=len(set(names.values())))
    return names


def _could_be_edge(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return len(cells) >= 2 and not BAD_CUT.search(f"{cells[0]}\n{cells[1]}")


def _find_header(rows: list[Row], delimiter: str) -> tuple[Row, int, int]:
    """The row that names the ends, and their columns. An empty row stands for none."""
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        sources, targets = row.columns_named(SOURCE_NAMES), row.columns_named(TARGET_NAMES)
        if not (sources and targets):
            continue
        source, target = sources[0], targets[0]
        if delimiter == " " and abs(source - target) > 1:
            continue  # A title such as "From hall to lab".
        others = (other for other in rows if other.cells != row.cells)
        nodes = {other.cell(end) for other in others for end in (source, target)}
        below = {other.cell(end) for other in rows[index:] for end in (source, target)} - {""}
        # "start" and "node1" may just as well be places, and then other edges meet them.
        if nodes.isdisjoint((row.cells[source], row.cells[target])):
            for above in rows[:index]:
                if below & {above.cell(source), above.cell(target)} and _is_as_wide(above, row):
                    raise above.error("this edge is above the header. Move it below.")
            return row, source, target
    return Row(0, []), 0, 1


def _is_as_wide(row: Row, other: Row) -> bool:
    return len(row.cells) == len(other.cells)


def _skip_titles(rows: list[Row], delimiter: str, notes: list[str]) -> tuple[Row, list[Row]]:
    """The last title if it is wide enough to be a header, or an empty row; and the edges."""
    refuse_impostors(rows)
    titles = _count_titles(rows, delimiter)
    if not titles:
        return Row(0, []), rows
    skipped, rows = rows[titles - 1], rows[titles:]
    refuse_impostors(rows)
    notes.append(
        f"The text up to line {skipped.line} is read as a title or header, "
        "and the first two columns as the ends of an edge."
    )
    is_header = len(skipped.cells) == max(len(row.cells) for row in rows)
    return skipped if is_header else Row(0, []), rows


def _count_titles(rows: list[Row], delimiter: str) -> int:
    """How many rows at the top are no edges, where no header says so."""
    for index, row in enumerate(rows[: min(MAX_TITLE_ROWS, len(rows) - 1)]):
        if len(row.cells) < 2:
            continue
        below = [other for other in rows[index + 1 :] if len(other.cells) >= 2]
        nodes = {plain_integer(cell) for other in below for cell in other.cells[:2]}
        words_over_numbers = any(
            cell and not is_number(cell) and all(is_number(other.cell(at)) for other in below)
            for at, cell in enumerate(row.cells[:MAX_TITLE_ROWS])
        )
        if not below:
            return index
        if nodes.isdisjoint(map(plain_integer, row.cells[:2])):
            is_prose = delimiter == " " and not any(_is_as_wide(row, other) for other in below)
            if words_over_numbers or is_prose:
                continue
            is_doubtful = len(below) > 1
        else:
            is_doubtful = delimiter == " " and words_over_numbers  # Such as "Floor 2".
        if is_doubtful:
            raise row.error(
                f"{quoted(delimiter.join(row.cells))} could be a title, a header or an edge. "
                f"Start the line with # to skip it, or {ADD_A_HEADER} above it to keep it."
            )
        return index
    return min(MAX_TITLE_ROWS, len(rows) - 1)


def _says_one_way(heading: str, value: str) -> bool:
    if heading.casefold() == "type":
        return value.casefold() in ONE_WAY_VALUES
    return value.casefold() not in TWO_WAY_FLAGS  # In doubt, send no robot the wrong way.


def _refuse_split_names(row: Row, header: Row, delimiter: str) -> None:
    """Refuse a word beyond the expected cells, which may be part of a name with the delimiter."""
    if not header.cells and delimiter != " ":
        return
    surplus = row.cell(len(header.cells) or 2)
    is_length = is_number(surplus) and (delimiter == "," or not header.cells)
    if surplus and not is_length and not surplus.startswith(("{", "#")):
        raise row.error(
            f"{quoted(surplus)} could be part of a name or an extra column. Put names that hold "
            f"{delimiter!r} in double quotes, or name every column in a header such as "
            f"'{delimiter.join(('source', 'target', 'remark'))}'."
        )
