"""The one clock of a solve."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

LATE = "Reached the time limit with no verified solution. Raise timelimit=."


class TimeLimit(Exception):
    """The deadline has passed. It is no SolveError, so that no step takes it for a failure."""


@dataclass(frozen=True, order=True)
class Deadline:
    """A moment by `time.monotonic`, or by default none."""

    moment: float = math.inf

    @classmethod
    def after(cls, seconds: float) -> Deadline:
        return cls(time.monotonic() + seconds)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the time that is left, since the clocks of two machines differ."""
        return Deadline.after, (self.seconds_left,)

    @property
    def is_set(self) -> bool:
        return self.moment < math.inf

    @property
    def seconds_left(self) -> float:
        return max(self.moment - time.monotonic(), 0.0)

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self.moment

    def moved(self, seconds: float) -> Deadline:
        return Deadline(self.moment + seconds)

    def check(self) -> None:
        """Raise TimeLimit if the deadline has passed."""
        if self.has_passed:
            raise TimeLimit
