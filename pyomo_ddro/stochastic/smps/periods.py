"""The time file: which stage each row and column belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pyomo_ddro.arrays import Indices
from pyomo_ddro.stochastic.smps.core import Core, Entry
from pyomo_ddro.stochastic.smps.records import Record, Section, parse_file


@dataclass(frozen=True)
class Periods:
    """The names of the periods, and the stage of each row and column."""

    names: list[str]
    #: Stages, counted from 0, indexed by the core's row and column numbers.
    rows: Indices
    columns: Indices

    def of(self, entry: Entry) -> int:
        """The stage that first needs an entry's value."""
        _, row, column = entry
        return int(max(self.rows[row], self.columns[column]))

    def named(self, record: Record, name: str) -> int:
        """The stage in which a stoch file's record branches. The first has only the root."""
        known = [period.upper() for period in self.names]
        if len(known) == 2:
            return 1  # whatever the record calls it
        if name in self.names:
            return max(1, self.names.index(name))
        if (plain := name.strip("'").upper()) in known:
            return max(1, known.index(plain))
        raise record.error(f"the time file has no period '{name}'. It has {', '.join(self.names)}.")


def read_periods(path: Path, core: Core) -> Periods:
    return parse_file(path, ("PERIODS", "PERIOD", "ROWS", "COLUMNS"), partial(_parse, core))


def _parse(core: Core, sections: list[Section]) -> Periods:
    listed = [r for s in sections if s.kind.startswith("PERIOD") for r in s.records]
    is_explicit = any(section.kind in ("ROWS", "COLUMNS") for section in sections)
    for record in listed:
        if len(record.fields) != 3 and not (is_explicit and len(record.fields) == 1):
            raise record.misshapen("the period's first column, its first row, and its name")
    names = [record.fields[-1] for record in listed]
    for place, record in enumerate(listed):
        if names[place] in names[:place]:
            raise record.error(f"period '{names[place]}' is listed twice. Keep one.")
    if len(names) < 2:
        raise sections[-1].header.error("a stochastic program needs two or more PERIODS.")
    rows, columns = _explicit(core, sections, names) if is_explicit else _implicit(core, listed)
    rows[0] = columns[0] = 0
    return Periods(names, rows, columns)


def _implicit(core: Core, listed: list[Record]) -> tuple[Indices, Indices]:
    """The stages of the rows and columns, where each period runs up to the start of the next."""
    rows = np.zeros(len(core.row_names) + 1, dtype=np.intp)
    columns = np.zeros(len(core.columns) + 1, dtype=np.intp)
    for stage, record in enumerate(listed):
        column_name, row_name, name = record.fields
        column = core.column(record, column_name)
        core.row(record, row_name)
        row = core.row_starts[row_name]
        if stage and min(rows[row], columns[column]) < stage - 1:
            raise record.error(
                f"period '{name}' starts before the one above it. List the periods in the order "
                "of the core's rows and columns, or use PERIODS EXPLICIT."
            )
        rows[row:] = columns[column:] = stage
    return rows[:-1], columns


def _explicit(core: Core, sections: list[Section], names: list[str]) -> tuple[Indices, Indices]:
    found = []
    for kind, number, labels in (
        ("ROWS", core.row, core.row_names),
        ("COLUMNS", core.column, core.column_names),
    ):
        stages = np.full(len(labels), -1)
        for record in (r for section in sections if section.kind == kind for r in section.records):
            if len(record.fields) != 2 or record.fields[1] not in names:
                raise record.misshapen(f"a name and its period, one of {', '.join(names)}")
            stages[number(record, record.fields[0]) or 0] = names.index(record.fields[1])
        for missing in np.flatnonzero(stages[1:] < 0):
            header = next((s for s in sections if s.kind == kind), sections[-1]).header
            raise header.error(f"'{labels[missing + 1]}' has no period. List it under {kind}.")
        found.append(stages)
    return found[0], found[1]
