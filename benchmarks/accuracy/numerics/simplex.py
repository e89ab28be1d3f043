"""The dual simplex method in rational arithmetic, with bounded variables and Bland's rule."""

from copy import copy
from fractions import Fraction
from math import inf

from benchmarks.accuracy.numerics.model import is_finite

#: What rounding does to a sum, relative to its terms: a few times a float's precision.
ROUNDING = Fraction(1, 10**15)
#: The objective starts from this floor, which makes the first basis dual feasible.
_FLOOR = -(10**60)
#: An objective below this can only have come from the floor.
UNBOUNDED = -(10**45)
OBJECTIVE = 0


class LinearProgram:
    """Minimise the variable OBJECTIVE. Variables are numbered, and each row's sum is one too.

    Rows may be added and bounds moved between solves, since neither spoils dual feasibility.
    """

    def __init__(self):
        self.values, self.bounds = [Fraction(_FLOOR)], [(_FLOOR, inf)]
        self._rows = {}  # as they were given
        self._tableau = {}  # each basic variable, in terms of the nonbasic ones

    def copy(self):
        twin = copy(self)
        twin.values, twin.bounds = self.values.copy(), self.bounds.copy()
        twin._rows, twin._tableau = self._rows.copy(), self._tableau.copy()
        return twin

    def add_variable(self, lower=-inf, upper=inf):
        self.values.append(Fraction(min(max(0, lower), upper)))
        self.bounds.append((lower, upper))
        return len(self.values) - 1

    def add_row(self, terms, lower=-inf, upper=inf):
        number, row = len(self.values), {}
        for j, a in terms.items():
            row = _added(row, Fraction(a), self._tableau.get(j, {j: 1}))
        self._rows[number], self._tableau[number] = terms, row
        self.values.append(sum(a * self.values[j] for j, a in terms.items()))
        self.bounds.append((lower, upper))

    def set_bounds(self, j, lower, upper):
        """A bound that was finite must stay so."""
        self.bounds[j] = lower, upper
        if j not in self._tableau:
            cost = self._reduced_costs().get(j, 0)
            inside = min(max(self.values[j], lower), upper)
            self._move(j, (lower if cost > 0 else upper if cost < 0 else inside) - self.values[j])

    def solve(self):
        """The least objective, or None if there is no feasible point."""
        values, bounds = self.values, self.bounds
        if any(lower > upper for lower, upper in bounds):
            return None
        while True:
            broken = (
                i for i in sorted(self._tableau) if not bounds[i][0] <= values[i] <= bounds[i][1]
            )
            if (leaving := next(broken, None)) is None:
                return values[OBJECTIVE]
            must_rise = values[leaving] < bounds[leaving][0]
            row, costs = self._tableau[leaving], self._reduced_costs()
            ratios = [
                (abs(costs[j] / a) if j in costs else 0, j)
                for j, a in row.items()
                if values[j] != bounds[j][(a > 0) == must_rise]
            ]
            if not ratios:
                return None
            entering = min(ratios)[1]
            self._move(entering, (bounds[leaving][not must_rise] - values[leaving]) / row[entering])
            self._pivot(leaving, entering)

    def noise(self, integers):
        """How far the optimum moves if each row and bound in turn is off by its rounding, summed.

        Multipliers would not do: at a kink they may show the side on which no penalty is paid.
        """
        total = 0
        for j, value in enumerate(self.values):
            terms = sum(abs(a * self.values[k]) for k, a in self._rows.get(j, {}).items())
            error, (lower, upper) = ROUNDING * (terms + abs(value)), self.bounds[j]
            is_active = any(is_finite(b) and abs(value - b) < error for b in (lower, upper))
            if is_active and j not in integers:
                changes = [0]
                for shift in -error, error:
                    twin = self.copy()
                    twin.set_bounds(j, lower + shift, upper + shift)
                    if (optimum := twin.solve()) is not None:
                        changes.append(abs(optimum - self.values[OBJECTIVE]))
                total += float(max(changes))
        return total

    def _reduced_costs(self):
        return self._tableau.get(OBJECTIVE, {OBJECTIVE: 1})

    def _move(self, j, step):
        if step:
            self.values[j] += step
            for i, row in self._tableau.items():
                if j in row:
                    self.values[i] += row[j] * step

    def _pivot(self, leaving, entering):
        """Rows are replaced and never changed, since copies share them."""
        old = self._tableau.pop(leaving)
        new = {j: -a / old[entering] for j, a in old.items() if j != entering}
        new[leaving] = 1 / old[entering]
        for i, row in self._tableau.items():
            if entering in row:
                self._tableau[i] = _added(row, row[entering], new)
                del self._tableau[i][entering]
        self._tableau[entering] = new


def _added(row, factor, other):
    total = dict(row)
    for j, a in other.items():
        total[j] = total[j] + factor * a if j in total else factor * a
        if not total[j]:
            del total[j]
    return total
