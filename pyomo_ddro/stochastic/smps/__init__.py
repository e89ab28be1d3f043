"""Read stochastic programs in the SMPS format of Birge et al. (1987) and Gassmann."""

from __future__ import annotations

from typing import Any

from pyomo_ddro.stochastic.program import StochasticProgram
from pyomo_ddro.stochastic.smps.assembly import read_scenarios


def read_smps(
    path: Any, *, samples: int | None = None, seed: int = 0, sense: Any = None
) -> StochasticProgram:
    """A stochastic program from its core, time and stoch files.

    Args:
        path: Any of the three files, their stem, a `.smps` file that lists them, or a list of
            the three paths.
        samples: Draw this many equally likely scenarios. By default, take every scenario.
        seed: For the draw.
        sense: `pyo.minimize` or `pyo.maximize`, or their names, in place of the core's own sense.
    """
    return StochasticProgram._of(read_scenarios(path, samples, seed, sense))
