"""A column of non-negative numbers, in whichever country's spelling it uses."""

import math
import re
from collections.abc import Callable

from ddro_models.patrol.maps.table import Row
from ddro_models.patrol.maps.text import quoted
from pyomo_ddro import InputError

# Thousands in one country and decimals in the next.
AMBIGUOUS = re.compile(r"\+?[1-9]\d{0,2}([.,])\d{3}")
UNIT = re.compile(r"(?<=\d) ?[^\W\d_]+$")

#: Makes the error for the cell at a position, from the end of a sentence about it.
Blame = Callable[[int, str], InputError]


def read_numbers(rows: list[Row], column: int, delimiter: str) -> list[float]:
    """The column's values, correct up to a common factor."""
    cells = [row.cell(column).removesuffix("%").strip().replace("−", "-") for row in rows]
    mark = _decimal_mark(cells, delimiter, lambda at, fault: rows[at].error(fault), True)
    in_percent = any(row.cell(column).endswith("%") for row in rows)
    values = []
    for row, cell in zip(rows, cells, strict=True):
        value = _parse(cell, mark)
        if not 0 <= value < math.inf:
            raise row.error(
                f"the weight {quoted(row.cell(column))} is not a number of at least 0, "
                f"such as 2 or 0{mark}25."
            )
        if value and in_percent and not row.cell(column).endswith("%"):
            raise row.error(f"{quoted(cell)} has no %, but other weights do. Write all alike.")
        values.append(value)
    return values


def read_quantities(cells: list[str], delimiter: str, blame: Blame) -> list[float]:
    """Read positive numbers whose scale matters. A unit that all carry, as in 12 m, is dropped."""
    units = [found[0].strip() if (found := UNIT.search(cell)) else "" for cell in cells]
    bare = [UNIT.sub("", cell).replace("−", "-") for cell in cells]
    mark = _decimal_mark(
        bare, delimiter, lambda at, fault: blame(at, f"is unclear: {fault}"), False
    )
    values = [_parse(cell, mark) for cell in bare]
    for at, (cell, value) in enumerate(zip(cells, values, strict=True)):
        if not 0 < value < math.inf:
            shown = quoted(cell) if cell else "missing"
            raise blame(at, f"is {shown}. Give a number above 0, such as 2 or 0{mark}25.")
        if units[at] != units[0]:
            raise blame(
                at, f"is {quoted(cell)}, but the first is {quoted(cells[0])}. Use one unit."
            )
    return values


def read_probability(row: Row, column: int) -> float:
    """Read a number from 0 to 1, or a percentage. A point or a comma is the decimal mark."""
    cell = row.cell(column)
    number = cell.removesuffix("%").strip().replace("−", "-")
    value = _parse(number, "," if "," in number else ".") / (100 if cell.endswith("%") else 1)
    if not 0 <= value <= 1:
        raise row.error(f"the probability {quoted(cell)} is not a number from 0 to 1.")
    return value


def _decimal_mark(cells: list[str], delimiter: str, blame: Blame, any_scale: bool) -> str:
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if marks and not AMBIGUOUS.fullmatch(cell):
            # A mark that comes twice groups thousands.
            return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")
    doubts = [(at, found) for at, cell in enumerate(cells) if (found := AMBIGUOUS.fullmatch(cell))]
    marks = sorted({found[1] for _, found in doubts})
    if not marks or (marks == ["."] and delimiter in ", "):
        return "."
    if any_scale and len(marks) == 1 and len(doubts) == len(cells) - cells.count("0"):
        return marks[0]  # Either reading gives the same proportions.
    at, found = doubts[0]
    raise blame(
        at,
        f"{quoted(found[0])} could be thousands or a decimal. "
        f"Write {found[0].replace(found[1], '')} or {found[0]}0.",
    )


def _parse(cell: str, mark: str) -> float:
    grouping = f"[{'.' if mark == ',' else ','} '’]"
    whole = rf"([1-9]\d{{0,2}}({grouping}\d{{3}})+|\d+|(?=[{mark}]\d))"
    if not re.fullmatch(rf"[-+]?{whole}([{mark}]\d*)?([eE][-+]?\d+)?", cell):
        return math.nan
    return float(re.sub(grouping, "", cell).replace(",", "."))
