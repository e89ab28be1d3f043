"""A model while a family writes it, with the random numbers and features that it draws on."""

from fractions import Fraction

from benchmarks.accuracy.numerics.model import Row, Switch, Variable

#: By how much a narrowly infeasible model misses. Quantities are multiples of a quarter, so a limit
#: that is off by this never ties with them, and no verdict hangs on the rounding of a big M.
MISS = Fraction(1, 10)
_QUARTER, _CENT = Fraction(1, 4), Fraction(1, 100)
_NOW = Fraction(1_700_000_000)


class Draft:
    def __init__(self, random):
        self.random, self.variables, self.rows, self.features = random, [], [], []
        self.count = random.randint(2, 6)
        self.constant, self.sign = Fraction(0), 1
        #: A worst-case recourse cost that may or may not be within reach, if a cap makes sense.
        self.usual_risk = None
        #: How far a limit falls short of what some scenario needs, or 0.
        self.miss = Fraction(0)
        if self.has("narrow miss", 0.1):
            self.miss = MISS
        elif self.has("wide miss", 0.03):
            self.miss = 1 + MISS

    def has(self, feature, chance):
        """Draw whether the model has a feature, and note it."""
        if is_drawn := self.random.random() < chance:
            self.features.append(feature)
        return is_drawn

    def power(self, feature, lowest, highest):
        exponent = self.random.randint(lowest, highest)
        self.features.append(f"{feature} 1e{exponent}")
        return Fraction(10) ** exponent

    def big_m(self):
        return self.power("M", 3, 12)

    def penalty(self):
        """The price of a shortfall: an ordinary one, or one that is meant never to be paid."""
        return self.power("penalty", 3, 9) if self.random.random() < 0.6 else self.price(6, 12)

    def clock(self):
        return _NOW if self.has("timestamps", 0.5) else Fraction(0)

    def amount(self, low, high, step=_QUARTER):
        return step * self.random.randint(round(low / step), round(high / step))

    def price(self, low, high):
        return self.amount(low, high, _CENT)

    def amounts(self, low, high, step=_QUARTER):
        return tuple(self.amount(low, high, step) for _ in range(self.count))

    def prices(self, low, high):
        """One price, or one for each scenario."""
        return (
            self.amounts(low, high, _CENT) if self.random.random() < 0.5 else self.price(low, high)
        )

    def variable(self, name, stage, cost=0, **details):
        self.variables.append(Variable(name, stage, cost, **details))
        return name

    def binary(self, name, stage, cost=0):
        return self.variable(name, stage, cost, upper=1, is_integer=True)

    def row(self, name, terms, sense, rhs=0, plus=None):
        self.rows.append(Row(name, terms, sense, rhs, plus and Switch(*plus)))
