"""The core file: one scenario's linear program, in MPS.

The time and stoch files refer to what a solver's reader drops: the rows' types and order, the
ranges apart from the right-hand sides, and the names of both. So it is read here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, TypeAlias

from pyomo_ddro.stochastic.smps.records import Record, Section, is_number, parse_file

#: A number of the core, as its kind, row and column. Row 0 is the objective and columns count
#: from 1, as in a Program; 0 also stands for "none".
Entry: TypeAlias = tuple[Literal["matrix", "rhs", "range", "lower", "upper"], int, int]

_READ = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "OBJSENSE", "OBJSENS", "OBJNAME")
_REFUSED = (
    *("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS"),
    *("INDICATORS", "NODES", "ARCS", "SUPPLY", "DEMAND", "LAZYCONS", "USERCUTS"),
)
_SENSES = {"MIN": 1, "MINIMIZE": 1, "MAX": -1, "MAXIMIZE": -1}
_DEFAULTS = {"matrix": 0.0, "rhs": 0.0, "range": math.nan, "lower": 0.0, "upper": math.inf}
#: Which limits each type of bound sets to its value.
VALUED_BOUNDS: dict[str, tuple[Literal["lower", "upper"], ...]] = {
    "LO": ("lower",),
    "LI": ("lower",),
    "UP": ("upper",),
    "UI": ("upper",),
    "FX": ("lower", "upper"),
}
_PLAIN_BOUNDS = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}


def read_core(path: Path) -> Core:
    return parse_file(path, _READ + _REFUSED, Core)


class Core:
    """The rows, columns and numbers of a core file."""

    def __init__(self, sections: list[Section]) -> None:
        self.sense = 1
        self.row_names, self.row_types = [""], ["N"]
        #: By name; None for a free row other than the objective, which is dropped.
        self.rows: dict[str, int | None] = {}
        #: By name, for free rows too: the number of the first constraint at or below it.
        self.row_starts: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.column_names = [""]
        self.integers: set[int] = set()
        self.numbers: dict[Entry, float] = {}
        #: By section: the name of its first set, which is the one that counts.
        self.sets: dict[str, str] = {}
        self._objective: str | None = None
        for section in sorted(sections[1:], key=lambda section: section.kind != "OBJNAME"):
            self._read(section)
        if not self.columns:
            raise sections[-1].header.error("the core has no columns. Give ROWS, then COLUMNS.")
        if self._objective is not None and self.rows.get(self._objective) != 0:
            raise sections[1].header.error(f"OBJNAME is '{self._objective}', which is no N row.")
        for column in self.integers:  # as HiGHS and SCIP read them
            if not {("lower", 0, column), ("upper", 0, column)} & self.numbers.keys():
                self.numbers["upper", 0, column] = 1.0
        for (kind, _, column), value in list(self.numbers.items()):
            if kind == "upper" and value < 0:
                self.numbers.setdefault(("lower", 0, column), -math.inf)

    def value(self, entry: Entry) -> float:
        return self.numbers.get(entry, _DEFAULTS[entry[0]])

    def describe(self, entry: Entry) -> str:
        kind, row, column = entry
        name = self.column_names[column]
        return {
            "matrix": f"the coefficient of '{name}' in '{self.row_names[row]}'",
            "rhs": f"the right-hand side of '{self.row_names[row]}'",
            "range": f"the range of '{self.row_names[row]}'",
        }.get(kind, f"the {kind} bound of '{name}'")

    def row(self, record: Record, name: str) -> int | None:
        if name not in self.rows:
            raise record.error(f"the core's ROWS section has no row '{name}'. Check its spelling.")
        return self.rows[name]

    def column(self, record: Record, name: str) -> int:
        if name not in self.columns:
            raise record.error(f"the core has no column '{name}'. Check its spelling.")
        return self.columns[name]

    def _read(self, section: Section) -> None:
        kind = section.kind
        if kind in _REFUSED:
            raise section.header.error(
                f"the section {kind} is not supported. The core must be a linear program, with "
                "or without integers; write any other as a Pyomo model."
            )
        words = section.header.fields[1:] + [f for r in section.records[:1] for f in r.fields]
        if kind == "OBJNAME":
            self._objective = " ".join(words)
        elif kind.startswith("OBJSENS"):
            if len(words) != 1 or words[0].upper() not in _SENSES:
                raise section.header.error("OBJSENSE must be followed by MIN or MAX.")
            self.sense = _SENSES[words[0].upper()]
        elif kind == "COLUMNS":
            self._read_columns(section.records)
        else:
            read = {"ROWS": self._read_row, "BOUNDS": self._read_bound}.get(kind)
            for record in section.records:
                read(record) if read else self._read_limits(record, kind)

    def _read_row(self, record: Record) -> None:
        if len(record.fields) != 2 or record.fields[0].upper() not in ("N", "L", "G", "E"):
            raise record.misshapen("a type (N, L, G or E) and the row's name")
        kind, name = record.fields[0].upper(), record.fields[1]
        if name in self.rows:
            raise record.error(f"row '{name}' is listed twice. Give each its own name.")
        self.row_starts[name] = len(self.row_names)
        if kind != "N":
            self.rows[name] = len(self.row_names)
            self.row_names.append(name)
            self.row_types.append(kind)
        elif not self.row_names[0] and self._objective in (None, name):
            self.rows[name], self.row_names[0] = 0, name
        else:
            self.rows[name] = None

    def _read_columns(self, records: list[Record]) -> None:
        is_integer = False
        for record in records:
            name, *rest = record.fields
            if rest and rest[0].strip("'\"").upper() == "MARKER" and rest[0] not in self.rows:
                marker = rest[-1].strip("'\"").upper()
                if marker not in ("INTORG", "INTEND"):
                    raise record.misshapen("a marker's name, 'MARKER', and 'INTORG' or 'INTEND'")
                is_integer = marker == "INTORG"
                continue
            column = self.columns.setdefault(name, len(self.columns) + 1)
            if column == len(self.column_names):
                self.column_names.append(name)
            if is_integer:
                self.integers.add(column)
            for row, text in self.pairs(record, rest):
                self._set(record, ("matrix", row, column), record.number(text))

    def _read_limits(self, record: Record, section: str) -> None:
        named = len(record.fields) % 2
        name = record.fields[0] if named else ""
        for row, text in self.pairs(record, record.fields[named:]):
            value = record.number(text, may_be_infinite=row > 0)
            if self._counts(section, name):
                self._set(record, ("rhs" if section == "RHS" else "range", row, 0), value)

    def _read_bound(self, record: Record) -> None:
        kind, *rest = record.fields
        kind = kind.upper()
        if kind in _PLAIN_BOUNDS:
            has_value = len(rest) > 1 and rest[-1] not in self.columns and is_number(rest[-1])
            names = rest[:-1] if has_value or len(rest) == 3 else rest
        elif kind in VALUED_BOUNDS:
            names = rest[:-1]
        else:
            known = ", ".join([*VALUED_BOUNDS, *_PLAIN_BOUNDS])
            raise record.error(f"bounds of type '{kind:.20}' are not supported. Use {known}.")
        if len(names) not in (1, 2):
            raise record.misshapen("the bound's type, its set's name, a column and a value")
        column = self.column(record, names[-1])
        if kind in _PLAIN_BOUNDS:
            lower, upper = _PLAIN_BOUNDS[kind]
        else:
            value = record.number(rest[-1], may_be_infinite=True)
            lower, upper = (value if s in VALUED_BOUNDS[kind] else None for s in ("lower", "upper"))
        if not self._counts("BOUNDS", names[0] if len(names) == 2 else ""):
            return
        if lower is not None:
            self.numbers["lower", 0, column] = lower
        if upper is not None:
            self.numbers["upper", 0, column] = upper
        if kind in ("BV", "LI", "UI"):
            self.integers.add(column)

    def pairs(self, record: Record, fields: list[str]) -> Iterator[tuple[int, str]]:
        """The rows and values of a record, but for the free rows that are dropped."""
        if not fields or len(fields) % 2:
            raise record.misshapen("a name, and then one or two pairs of a row and a value")
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            if (row := self.row(record, name)) is not None:
                yield row, text

    def _counts(self, section: str, name: str) -> bool:
        return not name or self.sets.setdefault(section, name) == name

    def _set(self, record: Record, entry: Entry, value: float) -> None:
        is_right_hand_side = entry[0] == "rhs"  # some public files repeat one, unchanged
        if entry in self.numbers and not (is_right_hand_side and self.numbers[entry] == value):
            raise record.error(f"{self.describe(entry)} is given twice. Keep one.")
        self.numbers[entry] = value
