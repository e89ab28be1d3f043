"""Each scenario's last optimal basis, from which its next LP starts."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ddro.arrays import Indices
from pyomo_ddro.solvers.highs import BASIC, FREE, LOWER, UPPER, Highs
from pyomo_ddro.subproblems.recourse import Batch


class BasisTable:
    """Each scenario's basis as a row of numbers, so that any scenarios can be stacked in one LP."""

    def __init__(self, members: int, width: int, height: int) -> None:
        self._width = width
        #: A row for each member, over its columns and then its rows.
        self.places = np.zeros((members, width + height), np.int8)
        self._is_known = np.zeros(members, dtype=bool)

    def lend(self, donor: int, members: Indices) -> None:
        """Give the donor's basis to those that have none."""
        new = members[~self._is_known[members]]
        self.places[new], self._is_known[new] = self.places[donor], self._is_known[donor]

    def restore(self, highs: Highs, members: Indices) -> None:
        """Start HiGHS from these members' bases, if all are known."""
        if self._is_known[members].all():
            places = self.places[members]
            highs.start_from(places[:, : self._width].ravel(), places[:, self._width :].ravel())

    def keep(self, highs: Highs, batch: Batch, stack: Indices) -> None:
        """Store the bases of a stack that was just solved."""
        width, members, solutions = self._width, batch.members[stack], batch.solutions[stack]
        places = np.full(self.places.shape[1] * len(stack), FREE, np.int8)
        places[: solutions.size][(solutions == batch.lower[stack, :width]).ravel()] = LOWER
        places[: solutions.size][(solutions == batch.upper[stack, :width]).ravel()] = UPPER
        places[highs.basic(solutions.size)] = BASIC
        self.places[members, :width] = places[: solutions.size].reshape(solutions.shape)
        self.places[members, width:] = places[solutions.size :].reshape(len(stack), -1)
        self._is_known[members] = True


class BasisObjects:
    """Bases as HiGHS's own objects, for scenarios that are solved one at a time.

    Converting a basis takes a sixth of a warm solve, and holds the lock that other threads need.
    """

    def __init__(self) -> None:
        self._bases: dict[int, Any] = {}

    def lend(self, donor: int, members: Indices) -> None:
        for member in members.tolist():
            self._bases.setdefault(member, self._bases.get(donor))

    def restore(self, highs: Highs, members: Indices) -> None:
        if (basis := self._bases.get(members.item())) is not None:
            highs.basis = basis

    def keep(self, highs: Highs, batch: Batch, stack: Indices) -> None:
        self._bases[batch.members.item(stack.item())] = highs.basis
