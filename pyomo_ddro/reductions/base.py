"""What every reduction offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from pyomo_ddro.program.candidate import Candidate

Given = TypeVar("Given")
Reduced = TypeVar("Reduced")


class Reduction(ABC, Generic[Given, Reduced]):
    """A rewriting of a problem, as in CVXPY. `apply` keeps what `invert` needs."""

    def accepts(self, problem: Given) -> bool:
        """Whether the reduction would change this problem, and may be applied to it."""
        return True

    @abstractmethod
    def apply(self, problem: Given) -> Reduced:
        """The rewritten problem. The given one is left as it was."""

    @abstractmethod
    def invert(self, candidate: Candidate) -> Candidate:
        """A candidate for the given problem, from one for the rewritten problem."""
