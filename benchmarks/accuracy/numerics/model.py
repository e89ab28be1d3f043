"""A two-stage model as plain, exact data.

An entry is a Fraction, or a tuple with one for each scenario. A bound or a right-hand side may also
be infinite. Floats appear only when a Pyomo model is built, so rescaling and shifting are exact.
"""

from fractions import Fraction
from math import inf
from typing import NamedTuple

Entry = Fraction | float | tuple


def at(entry, scenario):
    return entry[scenario] if isinstance(entry, tuple) else entry


def is_finite(number):
    return not isinstance(number, float) or abs(number) < inf


class Variable(NamedTuple):
    """Its share of the cost is `cost * (value - origin)`."""

    name: str
    stage: int
    cost: Entry = Fraction(0)
    lower: Entry = Fraction(0)
    upper: Entry = inf
    is_integer: bool = False
    #: Its values lie some units from the origin. Tolerances are measured so, which keeps them the
    #: same in every equivalent variant.
    unit: Fraction = Fraction(1)
    origin: Fraction = Fraction(0)
    #: In the plain model, whether its cost stands beside the Expectation and not in it.
    is_outside: bool = False

    @property
    def is_fixed(self):
        return self.lower == self.upper and not isinstance(self.lower, tuple)


class Switch(NamedTuple):
    """The big-M term on a right-hand side: `m * binary`, or `m * (1 - binary)`."""

    m: Fraction
    binary: str
    is_complement: bool = False


class Row(NamedTuple):
    name: str
    terms: dict[str, Entry]
    sense: str  # "<=", ">=" or "=="
    rhs: Entry
    switch: Switch | None = None

    def in_scenario(self, scenario):
        """The coefficients by name, and the lower and upper limits on their sum."""
        terms = {name: at(entry, scenario) for name, entry in self.terms.items()}
        rhs = at(self.rhs, scenario)
        if self.switch:
            m, binary, is_complement = self.switch
            terms[binary] = m if is_complement else -m
            rhs += m * is_complement
        return terms, -inf if self.sense == "<=" else rhs, inf if self.sense == ">=" else rhs


class Ball(NamedTuple):
    kind: str  # "mean", "CVaR", "ratio", "TV", "L2" or "KL"
    size: Fraction = Fraction(0)  # the level of a CVaR, and otherwise the radius

    def __str__(self):
        return f"{self.kind} {float(self.size):g}" if self.size else self.kind


class Model(NamedTuple):
    """Minimise the outside cost plus the worst-case mean of the inside cost, its risk."""

    variables: tuple[Variable, ...]
    rows: tuple[Row, ...]
    probabilities: tuple[Fraction, ...]
    ball: Ball
    constant: Entry = Fraction(0)  # a part of the inside cost
    cap: Fraction | None = None  # on the risk
    prices_risk: bool = True  # if not, the risk is only capped
    money: Fraction = Fraction(1)  # the size of a small cost
    sign: int = 1  # -1 if it is written as a profit to maximise
    no_limit: float | None = None  # how infinity is written

    @property
    def scenarios(self):
        return range(len(self.probabilities))

    def stage(self, number):
        return [variable for variable in self.variables if variable.stage == number]

    def stage_rows(self, number):
        recourse = {variable.name for variable in self.stage(2)}
        return [
            row for row in self.rows if recourse.isdisjoint(row.in_scenario(0)[0]) == (number == 1)
        ]

    def outside_cost(self, values):
        return sum(v.cost * (values[v.name] - v.origin) for v in self.variables if v.is_outside)

    def inside_cost(self, values, scenario):
        return at(self.constant, scenario) + sum(
            at(v.cost, scenario) * (values[v.name] - v.origin)
            for v in self.variables
            if not v.is_outside
        )
