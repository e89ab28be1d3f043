"""What a solver or an algorithm proposes, with the evidence for it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from pyomo_ddro.arrays import Array


class Status(IntEnum):
    """How a run ended. In a Candidate it is a claim, and in a Verdict it has been verified."""

    OPTIMAL = 0
    FEASIBLE = 1
    INFEASIBLE = 2
    LOCALLY_INFEASIBLE = 3
    #: As a claim it only says that the dual is infeasible, so the problem may be infeasible too.
    UNBOUNDED = 4
    TIME_LIMIT = 5
    ITERATION_LIMIT = 6
    STALLED = 7
    FAILED = 8

    @property
    def is_infeasible(self) -> bool:
        return self in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point, a status and a certificate: multipliers, a bound or a ray."""

    status: Status
    message: str = ""
    solver: str = ""
    #: A value for each column of the program.
    point: Array | None = None
    #: `multipliers @ rows` is the Lagrangian. The first is the objective's, which is 1, or else 0
    #: in a Farkas ray. A positive one belongs to its row's upper limit.
    multipliers: Array | None = None
    #: By a risk's column, the distribution that the multipliers or the bound go with.
    distributions: Mapping[int, Array] = field(default_factory=dict)
    #: No objective is lower, by a search that cannot be rechecked. Infinite if there is no point.
    bound: float | None = None
    #: Whether the bound holds everywhere, and not only near the point.
    is_global: bool = False
    #: A direction from the point in which the objective falls without end.
    ray: Array | None = None
    #: Other feasible points that a search over integers met, the best first.
    pool: Sequence[Array] = ()
    #: Whether each scenario has its best recourse, even with no weight in the worst case.
    has_true_costs: bool = False
    #: IPOPT's, of the variables' lower and upper bounds.
    bound_multipliers: tuple[Array, Array] | None = None
    iterations: int = 0
