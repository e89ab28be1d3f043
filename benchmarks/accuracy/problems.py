"""The seeded grid of problems, each as NumPy functions and as a Pyomo model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

import pyomo_ddro as ddro

BALLS = ["DR", "L2", "KL", "TV", "DR", "L2", "KL", "floor", "Wasserstein", "Polytope", "TV&DR"]
BALLS += ["L2&DR", "KL&DR"]
SMALL_ONLY = {"Wasserstein": 100, "Polytope": 500, "TV&DR": 500, "L2&DR": 500, "KL&DR": 500}
CHOICES = {
    "kind": ["linear", "portfolio", "quadratic", "logistic"],
    "scenarios": [1, 2, 5, 20, 20, 100, 100, 500, 1000, 5000],
    "radius": [0, 1e-4, 1e-3, 1e-2, 0.1, 0.5, 1, 3, 10, 100, 1e3, 1e4],
    "units": [(1e-6, 0), (1e-3, 0), (1, 0), (1, 0), (1e3, 0), (1e6, 0), (1e9, 0), (1, 1e6)],
    "reference": ["uniform", "uniform", "random", "tiny"],
    "twist": ["none", "none", "none", "ties", "constant", "equal at 1", "equal at 0"],
    "place": ["objective", "objective", "constraint", "reward"],
    "has_start": [False, True],
    "x_units": [(1, 0), (1, 0), (1, 0), (1, 0), (1e4, 0), (1e-4, 0), (1, 1e4)],
}


@dataclass(frozen=True)
class Case:
    """Minimise scale × ρ(J(x)) + offset. `costs` gives J alone, with its gradients."""

    seed: int
    ball: str
    kind: str
    scenarios: int
    radius: float
    units: tuple[float, float]
    reference: str
    twist: str
    place: str
    has_start: bool
    x_units: tuple[float, float]  # the model's variables are this multiple of x, plus this

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)
        choice = {name: values[random.integers(len(values))] for name, values in CHOICES.items()}
        ball = BALLS[seed % len(BALLS)]
        choice["scenarios"] = min(choice["scenarios"], SMALL_ONLY.get(ball, np.inf))
        choice["has_start"] |= choice["x_units"] != (1, 0) and choice["kind"] == "logistic"
        return cls(seed, ball, **choice)

    @property
    def size(self):
        return 2 + self.seed % (2 if self.ball in SMALL_ONLY else 5)

    @cached_property
    def probabilities(self):
        random = np.random.default_rng([self.seed, 1])
        weights = np.ones(self.scenarios)
        if self.reference != "uniform":
            weights = random.uniform(0.05, 1, self.scenarios)
        if self.reference == "tiny":
            weights[1::3] = weights.sum() * 10.0 ** -random.integers(5, 10, len(weights[1::3]))
        return weights / weights.sum()

    @cached_property
    def data(self):
        """A and b of the scores A x + b, from which each kind makes its cost."""
        random = np.random.default_rng([self.seed, 2])
        A = random.normal(0.1, 1, (self.scenarios, self.size))
        b = random.standard_t(5, self.scenarios) * (self.kind != "portfolio")
        if self.twist == "ties":
            A, b = np.round(A), np.round(b)
        if self.twist == "constant":
            A, b = 0 * A, np.full(self.scenarios, 1.5) if self.seed % 2 else b
        if self.twist.startswith("equal"):  # the scores are all equal at one point, and mean 0
            A -= self.probabilities @ A
            b = float(self.twist[-1]) - A @ self.centre
        return A, b

    @cached_property
    def centre(self):
        weights = np.random.default_rng([self.seed, 3]).uniform(0.5, 1, self.size)
        return weights / weights.sum()

    @cached_property
    def points(self):
        """Where the scenarios lie, for distances and moments."""
        return np.random.default_rng([self.seed, 4]).uniform(0, 1, (self.scenarios, 2))

    @property
    def distances(self):
        return np.linalg.norm(self.points[:, None] - self.points, axis=2)

    @property
    def conditions(self):
        """A q <= b: two means near their reference values."""
        means, slack = self.probabilities @ self.points, self.radius + 1e-4
        return np.vstack([self.points.T, -self.points.T]), np.r_[means, -means] + slack

    def costs(self, x):
        A, b = self.data
        score, away = A @ x + b, x - self.centre
        if self.kind in ("linear", "portfolio"):
            return score, A
        if self.kind == "quadratic":
            value, slope = score**2, 2 * score
        else:
            value, slope = np.logaddexp(0, score), np.exp(-np.logaddexp(0, -score))
        return value + 0.1 * away @ away, slope[:, None] * A + 0.2 * away

    def ddro_ball(self):
        radius, cap = self.radius, ddro.DensityRatioBall(2)
        return {
            "DR": lambda: ddro.DensityRatioBall(radius),
            "floor": lambda: ddro.DensityRatioBall(radius, floor=0.4),
            "L2": lambda: ddro.L2Ball(radius),
            "KL": lambda: ddro.KLBall(radius),
            "TV": lambda: ddro.TotalVariationBall(radius),
            "Wasserstein": lambda: ddro.WassersteinBall(radius, self.distances),
            "Polytope": lambda: ddro.Polytope(*self.conditions),
            "TV&DR": lambda: ddro.TotalVariationBall(radius) & cap,
            "L2&DR": lambda: ddro.L2Ball(radius) & cap,
            "KL&DR": lambda: ddro.KLBall(radius) & cap,
        }[self.ball]()

    @property
    def sign(self):
        return -1 if self.place == "reward" else 1

    def model(self):
        A, b = self.data
        scale, offset = self.sign * self.units[0], self.sign * self.units[1]
        model = pyo.ConcreteModel()
        unit, origin = self.x_units
        bounds = {"linear": (origin - 2 * unit, origin + 2 * unit), "portfolio": (origin, None)}
        start = origin + unit / self.size if self.has_start else None
        model.x = pyo.Var(range(self.size), bounds=bounds.get(self.kind), initialize=start)
        x = [(variable - origin) / unit for variable in model.x.values()]
        if self.kind == "portfolio":
            model.budget = pyo.Constraint(expr=sum(x) == 1)
        away = sum((xj - c) ** 2 for xj, c in zip(x, self.centre.tolist(), strict=True))

        def cost(_, i):
            score = sum(a * xj for a, xj in zip(A[i].tolist(), x, strict=True)) + float(b[i])
            if self.kind == "quadratic":
                score = score**2 + 0.1 * away
            if self.kind == "logistic":
                score = pyo.log(1 + pyo.exp(score)) + 0.1 * away
            return scale * score + offset

        is_matrix = self.kind == "portfolio" and self.seed % 2
        model.risk = ddro.Expectation(
            ddro.AffineCosts(scale * A, x, scale * b + offset) if is_matrix else cost,
            scenarios=range(self.scenarios),
            ball=self.ddro_ball(),
            reference=self.probabilities,
            sense=self.sign,
        )
        if self.place == "constraint":
            model.level = pyo.Var()
            model.limit = pyo.Constraint(expr=model.risk <= model.level)
        goal = model.level if self.place == "constraint" else model.risk
        model.objective = pyo.Objective(expr=goal, sense=self.sign)
        return model
