"""From delimited text to rows of clean cells."""

import csv
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import islice

from ddro_models.patrol.maps.limits import check_size
from ddro_models.patrol.maps.text import clean_label
from pyomo_ddro import InputError

# The rarer a mark is inside a name or a number, the earlier it is tried.
DELIMITERS = "\t;|, "
# What spreadsheets and data frames write where a value is missing.
NO_VALUE = r"#(N/A|REF!|NAME\?|VALUE!|DIV/0!|NUM!)|NaN|nan|<NA>|NULL|n/a|N/A|inf"
COMMENT_MARKS = ("#", "%", "//")
SAMPLE_LINES = 200
MAX_TITLE_ROWS = 20
MAX_LINE_LENGTH = 100_000


@dataclass(frozen=True)
class Row:
    """The cells of a line, up to the last that is not empty."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def columns_named(self, names: Collection[str]) -> list[int]:
        """The columns headed by one of `names`, apart from case, punctuation and units."""
        headings = (re.sub(r"\([^()]*\)|[\W_]", "", cell.casefold()) for cell in self.cells)
        return [column for column, heading in enumerate(headings) if heading in names]

    def error(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")


def read_table(
    text: str, is_data: Callable[[Row], bool], *, name_starts: Collection[str]
) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and the delimiter under which they are data.

    A comment needs a space after its mark if names may start with that, as #12 does.
    """
    lines = text.split("\n")
    check_size(entries=len(lines) - lines.count(""))
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise InputError(f"line {lines.index(longest) + 1} is too long for a row of a table.")
    marks = (mark + r"(\s|$)" if mark[0] in name_starts else mark for mark in COMMENT_MARKS)
    comment = re.compile(rf"\s*(?!{NO_VALUE})({'|'.join(marks)})")
    lines = ["" if line and comment.match(line) else line for line in lines]
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        lines[0], delimiter = "", stated[1]
    else:
        delimiter = _choose_delimiter(list(islice(filter(None, lines), SAMPLE_LINES)), is_data)
    rows = _split(lines, delimiter)
    if not rows:
        raise InputError("the file holds no data.")
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(row.line, row.cells[margin:]) for row in rows], delimiter


def is_number(cell: str) -> bool:
    """Whether the cell looks like a number in some country's spelling."""
    return bool(re.fullmatch(r"[-+−]?[.,]?\d[\d.,' ’]*([eE][-+]?\d+)? ?%?", cell))


def plain_integer(cell: str) -> str:
    """Rewrite a node number such as 12.0 or 1.2e+01 as 12. 1.000 may be a thousand, and stays."""
    if re.fullmatch(r"\d{1,15}\.(?!000$)0+|\d(\.\d+)?[eE]\+0\d", cell) and float(cell) % 1 == 0:
        return str(int(float(cell)))
    return cell


def _choose_delimiter(sample: list[str], is_data: Callable[[Row], bool]) -> str:
    scores = {}
    for delimiter in DELIMITERS:
        rows = (row for line in sample for row in _split([line[:1000]], delimiter, strict=False))
        scores[delimiter] = sum(map(is_data, rows))
    # Not simply the best: spaces also split titles, and names that hold a space.
    return next((mark for mark in scores if 2 * scores[mark] > max(scores.values())), ",")


def _split(lines: list[str], delimiter: str, *, strict: bool = True) -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for raw in reader:
            row = Row(line, [clean_label(cell) for cell in raw])
            # A quotation mark left open would swallow the rows below it.
            if (
                strict
                and "\n" in "".join(raw)
                and not _is_closed(lines[line - 1 : reader.line_num])
            ):
                raise row.error("a quotation mark is never closed.")
            while row.cells and not row.cells[-1]:
                row.cells.pop()
            if row.cells:
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: a cell is too long. Is a quotation mark open?") from error
    return rows


def _is_closed(lines: list[str]) -> bool:
    """Whether a cell that spans these lines ends in a quotation mark of its own."""
    text = "\n".join(lines)
    return text.count('"') % 2 == 0 and not re.match(r'[^"]*"\w', lines[-1])
