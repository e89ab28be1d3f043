"""The few calls to highspy that the master problem and the scenarios share."""

from __future__ import annotations

import threading
import time
from typing import Any

import numpy as np

from pyomo_ddro.arrays import Array, Mask
from pyomo_ddro.runtime.stopping import interruptibly

#: A variable's place in a basis, as HiGHS numbers them. FREE lets HiGHS choose its bound.
LOWER, BASIC, UPPER, FREE = 0, 1, 2, 4
#: HiGHS's default for primal and dual feasibility. It is absolute, so data are scaled to suit it.
TOLERANCE = 1e-7

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # it would discard the starting basis
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights cost more than a warm solve
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
}


class OutOfTime(Exception):
    """The deadline passed in the middle of a round."""


def require_time(deadline: float) -> None:
    if time.monotonic() >= deadline:
        raise OutOfTime


def release_threads() -> None:
    """HiGHS fixes their number at a thread's first solve, so the user's `threads=` would fail."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)


class Highs:
    """One instance of the solver, for one thread."""

    def __init__(self, **options: Any) -> None:
        import highspy

        self._module: Any = highspy
        self.core: Any = self._module.Highs()
        self._places = np.array([self._module.HighsBasisStatus(n) for n in range(5)], dtype=object)
        self.set(**(_OPTIONS | options))

    def set(self, **options: Any) -> None:
        for name, value in options.items():
            self.core.setOptionValue(name, value)

    def load(
        self,
        matrix: tuple[Any, Any, Array],
        cost: Array,
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        integer: Mask | None = None,
        by_rows: bool = False,
    ) -> bool:
        """Whether HiGHS takes the program. `matrix` is (indptr, indices, data)."""
        kinds = np.zeros(len(cost), np.int32) if integer is None else integer.astype(np.int32)
        sizes = len(cost), len(rows[0]), len(matrix[2])
        status = self.core.passModel(
            *sizes, 1 + by_rows, 1, 0.0, cost, *columns, *rows, *matrix, kinds
        )
        return bool(status != self._module.HighsStatus.kError)

    def start_from(self, columns: Any, rows: Any) -> None:
        basis = self._module.HighsBasis()
        basis.col_status = self._places[columns].tolist()
        basis.row_status = self._places[rows].tolist()
        basis.alien, basis.valid = False, True  # an alien basis would be factorised twice
        self.core.setBasis(basis)

    def run(self, deadline: float) -> str:
        """The name of HiGHS's model status, such as "kOptimal"."""
        if deadline < np.inf:  # HiGHS's clock runs on from one solve to the next
            self.set(time_limit=self.core.getRunTime() + max(deadline - time.monotonic(), 0.0))
        self.core.run()
        status = str(self.core.getModelStatus().name)
        if status == "kTimeLimit":
            raise OutOfTime
        return status

    def search(self, deadline: float) -> str:
        """`run` for a MILP, which may be long, and so must yield to Ctrl-C."""
        stop = threading.Event()
        self.core.cbMipInterrupt.subscribe(lambda event: stop.is_set() and event.interrupt())
        return interruptibly(lambda: self.run(deadline), stop)

    def basic(self, columns: int) -> Any:
        """The positions of the basic variables, among the columns and then the rows."""
        numbers = self.core.getBasicVariables()[1]
        return np.where(numbers < 0, columns - 1 - numbers, numbers)
