"""The point nearest to a centre at which no cut is above a level: the level method's step."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddro.algorithms.benders.cuts import Cuts
from pyomo_ddro.algorithms.benders.first_stage import FirstStage
from pyomo_ddro.arrays import Array, Indices, Mask
from pyomo_ddro.runtime.deadline import Deadline
from pyomo_ddro.solvers.highs import TOLERANCE
from pyomo_ddro.tolerances import ROUNDING

# Up to this many variables, a dense active-set method beats Clarabel's sparse one.
_MOST_DENSE = 400
# How far a scaled row may be broken: well within what the scenarios' LPs take for met.
_SLACK = TOLERANCE / 20
# A variable this near a bound is on it, but for rounding.
_ON_BOUND = 1e-11
# A long step may break a row by this part of its length besides.
_ROUNDED = 1e-12
# DAQP's infinity, and its status for rows that have no point in common.
_NO_LIMIT, _INFEASIBLE = 1e30, -1
# A cold start takes two or three. Far more mean that it cycles.
_PIVOTS_PER_VARIABLE = 20


class Projection:
    """Projection onto a level set, over the scaled variables that `box` leaves free."""

    def __init__(self, first: FirstStage, box: tuple[Array, Array], deadline: Deadline) -> None:
        self._box, self._deadline = box, deadline
        self._free = np.flatnonzero(box[0] < box[1])
        self._units, self._all_units = first.units[self._free], first.units
        both = sparse.vstack([first.matrix, sparse.eye_array(len(first.units))], format="csr")
        limits = np.concatenate(
            [first.row_upper, box[1] / first.units, -first.row_lower, -box[0] / first.units]
        )
        rows = sparse.vstack([both, -both], format="csr")[np.flatnonzero(np.isfinite(limits))]
        self._limits, self._is_dense = limits[np.isfinite(limits)], len(self._free) <= _MOST_DENSE
        self._whole_rows, self._rows = rows, rows[:, self._free]
        if self._is_dense:
            self._rows = self._rows.toarray()
        self._was_active: Mask = np.zeros(len(self._limits), dtype=bool)

    def nearest(self, centre: Array, cuts: Cuts, level: float, miss: float) -> Array | None:
        """The nearest point within `miss` of the level, or None if none was found."""
        centre = np.clip(centre, *self._box)
        subgradients = cuts.subgradients[:, self._free] * self._units
        lengths = np.sqrt(np.einsum("ij,ij->i", subgradients, subgradients))
        lengths[lengths == 0] = 1.0
        subgradients /= lengths[:, None]
        levels = np.where(cuts.is_objective, level, 0.0)
        room = np.append(
            self._limits - self._whole_rows @ (centre / self._all_units),
            (levels - cuts.intercepts - cuts.subgradients @ centre) / lengths,
        )
        slack = np.full(len(room), _SLACK + ROUNDING * abs(centre / self._all_units).max())
        of_cuts = slack[len(self._limits) :]
        np.minimum(of_cuts, miss / lengths, out=of_cuts, where=cuts.is_objective)
        if (room >= -slack).all():
            return centre
        if not len(self._free):
            return None
        method = self._by_active_set if self._is_dense else self._by_clarabel
        # Rows that together are an equality can, by rounding, have no point in common.
        projected = method(subgradients, room, slack, cuts) or method(
            subgradients, room + slack / 2, slack / 2, cuts
        )
        if projected is None:
            return None
        step, active = projected
        fixed = len(self._limits)
        self._was_active[:] = False
        self._was_active[active[active < fixed]] = True
        cuts.use(active[active >= fixed] - fixed)
        x = centre.copy()
        x[self._free] += step * self._units
        for limit in self._box:
            x = np.where(abs(x - limit) < _ON_BOUND * self._all_units, limit, x)
        return np.clip(x, *self._box)

    def _by_active_set(
        self, subgradients: Array, room: Array, slack: Array, cuts: Cuts
    ) -> tuple[Array, Indices] | None:
        """Project by DAQP, and return the step with its active rows, or None.

        DAQP starts from the rows that held the last step, and most of them hold this one.
        """
        import daqp

        rows, guess = np.vstack([self._rows, subgradients]), -room.min()
        size = rows.shape[1]
        if guess <= 0:
            return np.zeros(size), np.zeros(0, np.intp)
        limits = np.minimum(room / guess, _NO_LIMIT)
        is_active = np.append(self._was_active, cuts.was_active) & (limits < _NO_LIMIT)
        for start in (is_active, np.zeros_like(is_active)):
            step, _, status, details = daqp.solve(
                np.eye(size),
                np.zeros(size),
                rows,
                limits,
                np.full(len(room), -_NO_LIMIT),
                start.astype(np.intc),
                primal_tol=slack.min() / guess / 2,
                iter_limit=_PIVOTS_PER_VARIABLE * (size + 1),
            )
            if status == _INFEASIBLE:
                break
            if status > 0 and _holds(rows, guess * step, room, slack):
                return guess * step, np.flatnonzero(details["lam"] > 0)
        return None

    def _by_clarabel(
        self, subgradients: Array, room: Array, slack: Array, cuts: Cuts
    ) -> tuple[Array, Indices] | None:
        """Project by Clarabel, and return the step with its active rows, or None."""
        import clarabel

        api: Any = clarabel
        kept, guess = np.flatnonzero(np.isfinite(room)), abs(room.min()) or 1.0
        rows = sparse.vstack([self._rows, sparse.csr_array(subgradients)], format="csr")[kept]
        settings = api.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _SLACK / 50
        settings.time_limit = self._deadline.seconds_left
        solution = api.DefaultSolver(
            sparse.identity(rows.shape[1], format="csc"),
            np.zeros(rows.shape[1]),
            sparse.csc_matrix(rows),
            room[kept] / guess,
            [api.NonnegativeConeT(len(kept))],
            settings,
        ).solve()
        step = guess * np.array(solution.x)
        if not _holds(rows, step, room[kept], slack[kept]):
            return None
        return step, kept[np.array(solution.z) > np.array(solution.s)]


def _holds(rows: Any, step: Array, room: Array, slack: Array) -> bool:
    """Whether the step satisfies all rows, within their slack."""
    return bool((rows @ step - room <= slack + _ROUNDED * np.linalg.norm(step)).all())
