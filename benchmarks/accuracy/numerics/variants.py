"""Equivalent variants of a model: rescaled, shifted and reordered."""

from fractions import Fraction

from benchmarks.accuracy.numerics.model import at, is_finite

#: Solvers read numbers from 1e20 up as infinite, so a variant keeps its finite ones well below.
_LARGEST = 10**19
#: A float's precision leaves seven digits of a variable that is shifted by this many of its units.
_FARTHEST = 10**9


def drawn_variant(model, random):
    """A model with the same verdict and the same optimum in units of `money`, and what changed."""
    while True:
        kinds = ("rows", "variables", "money", "shifted", "reordered")
        changes = [kind for kind in kinds if random.random() < 0.5]
        variant = _changed(model, changes, random)
        if changes and _largest_number(variant) <= max(_LARGEST, _largest_number(model)):
            return variant, changes


def _changed(model, changes, random):
    def power(kind):
        return Fraction(10) ** (random.randint(-6, 6) if kind in changes else 0)

    continuous = [v.name for v in model.variables if not v.is_integer]
    model = rescaled(
        model,
        rows={row.name: power("rows") for row in model.rows},
        variables={name: power("variables") for name in continuous},
        money=power("money"),
    )
    if "shifted" in changes:
        shifts = {
            v.name: random.choice([-1, 1])
            * min(10 ** random.randint(3, 9), _FARTHEST * v.unit // 1)
            for v in model.variables
            if not v.is_integer and not v.origin and random.random() < 0.6
        }
        model = shifted(model, {n: by for n, by in shifts.items() if _is_exact(model, n, by)})
    return reordered(model, random) if "reordered" in changes else model


def _is_exact(model, name, shift):
    """Whether the rows on this variable alone hold the shift exactly in floats.

    Such a row can pin the variable to its bound, as x <= M z does, and rounding would part the two.
    """
    coefficients = [row.terms[name] for row in model.rows if row.terms.keys() == {name}]
    return all(Fraction(float(a)) * shift == float(a * shift) for a in coefficients)


def _times(entry, factor):
    return tuple(e * factor for e in entry) if isinstance(entry, tuple) else entry * factor


def _plus(entry, other):
    varying = [e for e in (entry, other) if isinstance(e, tuple)]
    if not varying:
        return entry + other
    return tuple(at(entry, s) + at(other, s) for s in range(len(varying[0])))


def rescaled(model, rows=None, variables=None, money=Fraction(1)):
    """Multiply rows and variables' values, by name, and all costs by positive factors."""

    def variable(v):
        factor = Fraction((variables or {}).get(v.name, 1))
        sizes = {
            key: _times(getattr(v, key), factor) for key in ("lower", "upper", "unit", "origin")
        }
        return v._replace(cost=_times(v.cost, money / factor), **sizes)

    def row(r):
        factor = Fraction((rows or {}).get(r.name, 1))
        return r._replace(
            terms={n: _times(a, factor / (variables or {}).get(n, 1)) for n, a in r.terms.items()},
            rhs=_times(r.rhs, factor),
            switch=r.switch and r.switch._replace(m=r.switch.m * factor),
        )

    return model._replace(
        variables=tuple(map(variable, model.variables)),
        rows=tuple(map(row, model.rows)),
        constant=_times(model.constant, money),
        cap=None if model.cap is None else model.cap * money,
        money=model.money * money,
    )


def shifted(model, shifts):
    """Add to variables' values, by name."""

    def variable(v):
        keys = ("lower", "upper", "origin")
        return v._replace(**{key: _plus(getattr(v, key), shifts.get(v.name, 0)) for key in keys})

    def row(r):
        rhs = r.rhs
        for name, entry in r.terms.items():
            rhs = _plus(rhs, _times(entry, shifts.get(name, 0)))
        return r._replace(rhs=rhs)

    return model._replace(
        variables=tuple(map(variable, model.variables)), rows=tuple(map(row, model.rows))
    )


def reordered(model, random):
    """Shuffle the variables, the rows, their terms and the scenarios."""

    def shuffled(items):
        return tuple(random.sample(list(items), len(items)))

    order = shuffled(model.scenarios)

    def moved(entry):
        return tuple(entry[s] for s in order) if isinstance(entry, tuple) else entry

    return model._replace(
        variables=tuple(
            v._replace(cost=moved(v.cost), lower=moved(v.lower), upper=moved(v.upper))
            for v in shuffled(model.variables)
        ),
        rows=tuple(
            r._replace(terms={n: moved(a) for n, a in shuffled(r.terms.items())}, rhs=moved(r.rhs))
            for r in shuffled(model.rows)
        ),
        probabilities=moved(model.probabilities),
        constant=moved(model.constant),
    )


def _largest_number(model):
    numbers = []
    for s in model.scenarios:
        for v in model.variables:
            numbers += [at(v.lower, s), at(v.upper, s), at(v.cost, s) * max(abs(v.origin), 1)]
        for terms, *limits in (row.in_scenario(s) for row in model.rows):
            numbers += [*terms.values(), *limits]
    return max(abs(number) for number in numbers if is_finite(number))
