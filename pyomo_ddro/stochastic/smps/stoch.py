"""The stoch file: what is random, and how."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.stochastic.smps.core import VALUED_BOUNDS, Core, Entry
from pyomo_ddro.stochastic.smps.factors import LAWS, Continuous, Discrete, Factor
from pyomo_ddro.stochastic.smps.periods import Periods
from pyomo_ddro.stochastic.smps.records import Record, Section, is_number, parse_file

_READ = ("INDEP", "BLOCKS", "SCENARIOS", "BLOCK", "SCENARIO")
_REFUSED = ("NODES", "DISTRIB", "SIMPLE", "ROBUST", "PLINQUAD", "CHANCE", "ICC")
_MODES = ("REPLACE", "ADD", "MULTIPLY")
# Files round their probabilities; this accepts 0.33 three times, as an Expectation does.
_ROUNDING = 0.0101


@dataclass
class _Outcome:
    record: Record
    probability: float
    #: None if the file does not say.
    stage: int | None
    values: dict[Entry, float] = field(default_factory=dict)
    lines: dict[Entry, int] = field(default_factory=dict)
    #: The outcome whose values it has unless it says otherwise.
    parent: int | None = None


def read_factors(path: Path, core: Core, periods: Periods) -> list[Factor]:
    """Read the stoch file. Some public ones have no ENDATA, and their probabilities show a cut."""

    def parse(sections: list[Section]) -> list[Factor]:
        return _Parser(core, periods).parse(sections)

    return parse_file(path, _READ + _REFUSED, parse, needs_end=False)


class _Parser:
    def __init__(self, core: Core, periods: Periods) -> None:
        self._core, self._periods = core, periods
        self._continuous: list[Factor] = []
        #: By what they are called in an error, and their mode.
        self._discrete: dict[tuple[str, str], list[_Outcome]] = {}
        self._scenarios: dict[str, int] = {}

    def parse(self, sections: list[Section]) -> list[Factor]:
        for section in sections[1:]:
            if section.kind in _REFUSED:
                raise section.header.error(
                    f"the section {section.kind} is not supported. Use INDEP, BLOCKS or SCENARIOS."
                )
            mode = next((option for option in section.options if option in _MODES), "REPLACE")
            law = " ".join(option for option in section.options if option != mode) or "DISCRETE"
            law = "LOGNORM" if law == "LOGNORMAL" else law
            known = ["DISCRETE", *(LAWS if section.kind == "INDEP" else ())]
            if law not in known:
                raise section.header.error(
                    f"{section.kind} {law} is not supported. Use {', '.join(known)}."
                )
            if section.kind == "INDEP":
                for record in section.records:
                    self._read_independent(record, law, mode)
            else:
                self._read_outcomes(section, mode)
        factors = [self._factor(*key, found) for key, found in self._discrete.items()]
        return _checked_overlap(factors + self._continuous, self._core)

    def _read_independent(self, record: Record, law: str, mode: str) -> None:
        fields = record.fields
        size = 4 if self._is_bound(fields) and fields[1] not in self._core.columns else 3
        if len(fields) - size not in (1, 2):
            second = "its probability" if law == "DISCRETE" else "the second parameter"
            raise record.misshapen(f"a column or RHS, a row, a value, the period and {second}")
        stage = self._periods.named(record, fields[size]) if len(fields) - size == 2 else None
        if not (values := dict(self._values(record, fields[:size]))):
            return
        lines, first = dict.fromkeys(values, record.line), next(iter(values))
        if law == "DISCRETE":
            outcome = _Outcome(record, _probability(record, fields[-1]), stage, values, lines)
            self._discrete.setdefault((self._core.describe(first), mode), []).append(outcome)
            return
        parameters, (wanted, is_valid, _) = (values[first], record.number(fields[-1])), LAWS[law]
        if not (np.isfinite(parameters[0]) and is_valid(*parameters)):
            raise record.error(f"{law} takes {wanted}.")
        stage = self._stage(stage, list(values))
        self._require_known(record, first, stage)
        self._continuous.append(
            Continuous(
                record=record,
                entries=[*values],
                mode=mode,
                stage=stage,
                law=law,
                parameters=parameters,
            )
        )

    def _read_outcomes(self, section: Section, mode: str) -> None:
        code, outcome = "BL" if section.kind.startswith("BLOCK") else "SC", None
        for record in section.records:
            fields = record.fields
            is_entry = (
                fields[0] in self._core.columns and fields[1:2] and fields[1] in self._core.rows
            )
            if fields[0].upper() == code and not is_entry:
                outcome = (self._block if code == "BL" else self._scenario)(record, mode)
            elif outcome is None:
                raise record.misshapen(f"a line that starts with {code} before any values")
            else:
                for entry, value in self._values(record, fields):
                    if outcome.values.setdefault(entry, value) != value:
                        raise record.error(
                            f"{self._core.describe(entry)} has another value on line "
                            f"{outcome.lines[entry]}. Keep one."
                        )
                    outcome.lines[entry] = record.line

    def _block(self, record: Record, mode: str) -> _Outcome:
        fields = record.fields
        if len(fields) not in (3, 4):
            raise record.misshapen("BL, the block's name, its period and the probability")
        stage = self._periods.named(record, fields[2]) if len(fields) == 4 else None
        outcomes = self._discrete.setdefault((f"block '{fields[1]}'", mode), [])
        probability = _probability(record, fields[-1])
        outcomes.append(_Outcome(record, probability, stage, parent=0 if outcomes else None))
        return outcomes[-1]

    def _scenario(self, record: Record, mode: str) -> _Outcome:
        fields = record.fields
        if len(fields) == 6 and is_number(fields[5]):  # SCIP's lower bound on the scenario's cost
            fields = fields[:5]
        if len(fields) != 5 and not (len(fields) == 4 and len(self._periods.names) == 2):
            raise record.misshapen("SC, a name, the parent or 'ROOT', the probability and a period")
        name, parent = fields[1:3]
        if name in self._scenarios:
            raise record.error(f"scenario '{name}' is listed twice. Give each its own name.")
        if parent not in self._scenarios and parent.strip("'\"").upper() != "ROOT":
            raise record.error(f"the parent '{parent}' is not 'ROOT' or a scenario above this one.")
        outcomes = self._discrete.setdefault(("the scenarios", mode), [])
        if len(outcomes) != len(self._scenarios):
            raise record.error(f"the scenarios above are not in {mode} mode. Use one mode for all.")
        probability, stage = (
            _probability(record, fields[3]),
            self._periods.named(record, fields[-1]),
        )
        outcomes.append(_Outcome(record, probability, stage, parent=self._scenarios.get(parent)))
        self._scenarios[name] = len(outcomes) - 1
        return outcomes[-1]

    def _is_bound(self, fields: list[str]) -> bool:
        core = self._core
        if fields[0].upper() not in VALUED_BOUNDS or len(fields) < 3:
            return False
        return not (fields[0] in core.columns and fields[1] in core.rows and is_number(fields[2]))

    def _values(self, record: Record, fields: list[str]) -> Iterator[tuple[Entry, float]]:
        core, name = self._core, fields[0]
        if self._is_bound(fields):
            if len(fields) > 4:
                raise record.misshapen("the bound's type, its set's name, a column and a value")
            column = core.column(record, fields[-2])
            for side in VALUED_BOUNDS[name.upper()]:
                yield (side, 0, column), record.number(fields[-1], may_be_infinite=True)
            return
        is_by_set = len(fields) == 3 and fields[1] == core.sets.get("BOUNDS")
        if is_by_set and name in core.columns and fields[1] not in core.rows:
            for side in self._bounded_sides(record, name):
                yield (side, 0, core.columns[name]), record.number(fields[2], may_be_infinite=True)
            return
        for row, text in core.pairs(record, fields[1:]):
            if name == core.sets.get("RHS"):
                entry: Entry = ("rhs", row, 0)
            elif name in core.columns:
                entry = ("matrix", row, core.columns[name])
            elif name == core.sets.get("RANGES") or name.upper() in ("RANGE", "RANGES", "RNG"):
                entry = ("range", row, 0)
            elif name.upper().startswith(("RHS", "RIGHT")):
                entry = ("rhs", row, 0)
            else:
                raise record.error(
                    f"'{name}' is no column of the core, nor the name of its right-hand sides "
                    f"('{core.sets.get('RHS', 'RHS')}') or ranges. Check its spelling."
                )
            yield entry, record.number(text, may_be_infinite=entry[0] != "matrix" and row > 0)

    def _bounded_sides(self, record: Record, name: str) -> list[Any]:
        """The bounds meant by a line that names none, as mpi-sppy writes: those the core sets."""
        column, numbers = self._core.columns[name], self._core.numbers
        given = {side: numbers.get((side, 0, column)) for side in VALUED_BOUNDS["FX"]}
        sides = [side for side, value in given.items() if value is not None and np.isfinite(value)]
        if len(sides) == 1 or (sides and given["lower"] == given["upper"]):
            return sides
        raise record.error(
            f"the core does not show which bound of '{name}' is meant. Write the bound's type "
            "(UP, LO or FX), its set's name, the column and the value."
        )

    def _factor(self, what: str, mode: str, outcomes: list[_Outcome]) -> Factor:
        first = outcomes[0].record
        probabilities = np.array([outcome.probability for outcome in outcomes])
        if abs(probabilities.sum() - 1) > _ROUNDING:
            raise first.error(
                f"the probabilities of {what} sum to {probabilities.sum():g}. Make them sum to 1."
            )
        entries = list({entry: None for outcome in outcomes for entry in outcome.values})
        is_tree = what == "the scenarios"
        if not is_tree:
            stages = {outcome.stage for outcome in outcomes} - {None}
            if len(stages) > 1:
                raise first.error(f"{what} is given in several periods. Keep to one.")
            stage = self._stage(stages.pop() if stages else None, entries)
            for outcome in outcomes:
                outcome.stage = stage
        values, histories = self._tables(entries, mode, outcomes)
        self._check_timing(entries, outcomes, values, histories)
        return Discrete(
            record=first,
            entries=entries,
            mode=mode,
            stage=min(outcome.stage or 1 for outcome in outcomes),
            values=values,
            probabilities=probabilities / probabilities.sum(),
            histories=histories,
            names=list(self._scenarios) if is_tree else None,
        )

    def _stage(self, declared: int | None, entries: list[Entry]) -> int:
        return declared or max(1, min(map(self._periods.of, entries), default=1))

    def _tables(
        self, entries: list[Entry], mode: str, outcomes: list[_Outcome]
    ) -> tuple[Array, Indices]:
        place = {entry: j for j, entry in enumerate(entries)}
        values = np.full((len(outcomes), len(entries)), float(mode == "MULTIPLY"))
        if mode == "REPLACE":
            values[:] = list(map(self._core.value, entries))
        histories = np.zeros((len(outcomes), len(self._periods.names)), dtype=np.intp)
        for k, outcome in enumerate(outcomes):
            if outcome.parent is not None:
                values[k], histories[k] = values[outcome.parent], histories[outcome.parent]
            values[k, [place[entry] for entry in outcome.values]] = list(outcome.values.values())
            histories[k, outcome.stage :] = k + 1
        return values, histories

    def _check_timing(
        self, entries: list[Entry], outcomes: list[_Outcome], values: Array, histories: Indices
    ) -> None:
        """Refuse outcomes that share a node at a stage but differ in that stage's constraints."""
        stages = np.array([self._periods.of(entry) for entry in entries])
        for stage in range(histories.shape[1] - 1):
            _, first, groups = np.unique(histories[:, stage], True, True)
            due = np.flatnonzero(stages == stage)
            own, shared = values[:, due], values[first[groups]][:, due]
            for k, j in np.argwhere((own != shared) & ~(np.isnan(own) & np.isnan(shared))):
                entry, outcome = entries[due[j]], outcomes[k]
                line = outcome.lines.get(entry, outcome.record.line)
                self._require_known(outcome.record._replace(line=line), entry, stage + 1)

    def _require_known(self, record: Record, entry: Entry, shown: int) -> None:
        """Refuse an entry that is needed before stage `shown`, at which it is revealed.

        A cost may be revealed after its variable is decided, but a constraint's data may not.
        """
        needed = self._periods.of(entry)
        is_cost = entry[1] == 0 and entry[0] in ("matrix", "rhs")
        if needed < shown and not is_cost:
            raise record.error(
                f"{self._core.describe(entry)} belongs to period '{self._periods.names[needed]}', "
                "but differs between scenarios that only part later. Give it one value there, or "
                "move it to a later period in the time file."
            )


def _probability(record: Record, text: str) -> float:
    probability = record.number(text)
    if not 0 <= probability <= 1 + _ROUNDING:
        raise record.error(f"the probability is {text}. Give one from 0 to 1.")
    return probability


def _checked_overlap(factors: list[Factor], core: Core) -> list[Factor]:
    """The factors in the file's order. Refuses two that set the same entry.

    Several may all add to one entry, or all multiply it, since their order does not matter.
    """
    factors = sorted(factors, key=lambda factor: factor.record.line)
    earlier: dict[Entry, Factor] = {}
    for factor in factors:
        for entry in factor.entries:
            other = earlier.setdefault(entry, factor)
            if other is not factor and (factor.mode == "REPLACE" or factor.mode != other.mode):
                raise factor.record.error(
                    f"{core.describe(entry)} is random already, from line {other.record.line}. "
                    "Keep one of the two."
                )
    return factors
