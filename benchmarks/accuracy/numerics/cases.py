"""Everything that a seed stands for."""

from fractions import Fraction
from random import Random

from benchmarks.accuracy.numerics import building
from benchmarks.accuracy.numerics.draft import MISS
from benchmarks.accuracy.numerics.drawing import drawn_ball, drawn_model
from benchmarks.accuracy.numerics.variants import drawn_variant

VARIANTS = ("original", "variant")


class Case:
    """One seed's model, as drawn or as its equivalent variant.

    To debug one, take `Case(7, "variant")` and its `plain()`, `program()` and `ball()`.
    """

    def __init__(self, seed, variant="original"):
        self.seed, self.variant, random = seed, variant, Random(seed)
        self.model, self.family, self.features = drawn_model(random)
        #: A sweep goes on to this ball.
        self.other_ball = drawn_ball(random)
        self.uses_creator, self.sweeps_program = random.random() < 0.3, random.random() < 0.5
        self.features += ["creator"] * (self.uses_creator and self.model.cap is None)
        if variant == "variant":
            self.model, changes = drawn_variant(self.model, random)
            self.features.append("changed: " + " ".join(changes))

    def __str__(self):
        facts = [str(self.model.ball), f"{len(self.model.scenarios)} scenarios", *self.features]
        return f"{self.family} ({', '.join(facts)})"

    def ball(self):
        return building.ball_of(self.model)

    def plain(self):
        return building.plain_model(self.model)

    def program(self):
        """It has no cap, which a program cannot express."""
        build = building.program_from_creator if self.uses_creator else building.program_from_data
        return build(self.model)

    def other_decisions(self, optimal):
        """Decisions to evaluate: one set at random, and two a small step from the optimal ones."""
        random = Random(f"decisions {self.seed}")
        first = sorted(self.model.stage(1), key=lambda v: v.name)

        def drawn(v):
            if v.is_integer:
                return random.randint(0, int(min(v.upper, 12)))
            value = v.origin + v.unit * Fraction(random.randint(0, 48), 4)
            return min(max(value, v.lower), v.upper)

        def stepped(start, direction):
            v = random.choice([v for v in first if not v.is_fixed])
            if v.is_integer and v.upper == 1:
                return start | {v.name: 1 - start[v.name]}
            value = start[v.name] + direction * (v.is_integer or MISS * v.unit)
            if not v.lower <= value <= v.upper:  # by more than solvers do, which is forgiven
                value += direction * (not v.is_integer) * Fraction(1, 1000)
            return start | {v.name: value}

        anywhere = {v.name: float(drawn(v)) for v in first}
        return [anywhere, *(stepped(optimal or anywhere, direction) for direction in (-1, 1))]
