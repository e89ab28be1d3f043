"""What a route claims, as plain numbers in the sense of a cost to minimise."""

from typing import NamedTuple

from benchmarks.accuracy.numerics.model import Model

NO_ANSWER = "no answer"


class Answer(NamedTuple):
    """A route leaves out what it does not promise."""

    model: Model  # with the ball that was asked about
    verdict: str  # "optimal", "infeasible", "unbounded" or NO_ANSWER
    message: str = ""
    objective: float | None = None
    bound: float | None = None
    decisions: dict[str, float | None] | None = None
    #: Whether the decisions were given, and only evaluated.
    is_evaluation: bool = False
    costs: list[float] | None = None
    #: Whether `costs` hold the outside cost too, as a program's do.
    has_whole_costs: bool = False
    #: The distribution against which the decisions are claimed to be optimal.
    saddle: list[float] | None = None
    #: Each scenario's values, by name.
    scenarios: list[dict[str, float | None]] | None = None
