"""Hold BLAS to one thread while IPOPT runs.

NumPy, SciPy and CasADi each bring a BLAS with threads of its own, which spin while they wait.
A solve passes from one to the next at every iteration, so they starve each other.
"""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import threadpoolctl

from pyomo_ddro.runtime.sharing import shared

_CHOSEN_BY_USER = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class _CasadiBlas(threadpoolctl.LibController):
    """The OpenBLAS in the casadi wheel, which threadpoolctl does not know by that name."""

    user_api = "blas"
    internal_api = "casadi-openblas"
    filename_prefixes = ("libcasadi-tp-openblas",)

    def get_num_threads(self) -> int:
        return int(self.dynlib.openblas_get_num_threads())

    def set_num_threads(self, num_threads: int) -> None:
        self.dynlib.openblas_set_num_threads(num_threads)

    def get_version(self) -> None:
        return None


threadpoolctl.register(_CasadiBlas)


@cache
def _pools() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def note_new_library() -> None:
    """Forget the BLAS libraries found so far, since another has been loaded."""
    _pools.cache_clear()


@shared
def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread, unless the user has set a number in the environment.

    This covers the libraries that are loaded when the first of overlapping users enters.
    """
    if any(os.environ.get(name) for name in _CHOSEN_BY_USER):
        return nullcontext()
    return _pools().limit(limits=1)
