"""Print how each route fares on the accuracy grid."""

import argparse
import multiprocessing
import os
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.accuracy.grading import ROUTES, graded
from pyomo_ddro.runtime.cores import usable_cores
from pyomo_ddro.tolerances import PROMISE

NEAR_MISS = 1e-4
UNCHECKED = "defaults"  # the one route that promises nothing


def arguments():
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=780, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=list(ROUTES))
    parser.add_argument("--workers", type=int, default=usable_cores())
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path(tempfile.gettempdir(), "pyomo-ddro-optima"),
        help="the folder that keeps the true optima between runs",
    )
    return parser.parse_args()


def main(count, first, routes, workers, cache):
    errors, seconds = defaultdict(list), defaultdict(float)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # which the workers read as they start
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(graded, routes=routes, cache=cache), range(first, first + count))
        for case, by_route in tqdm(results, total=count, mininterval=5, disable=None):
            for route, (value, time_taken) in by_route.items():
                errors[route].append(value)
                seconds[route] += time_taken
                is_refusal = route == "verify" and np.isnan(value)
                if route != UNCHECKED and not (value <= PROMISE or is_refusal):
                    tqdm.write(f"{route}: {value:.1e} on {case}")
                    sys.stdout.flush()
    print(
        "| Route | Within 1e-6 | 1e-6 to 1e-4 | Further, yet called optimal | Failed | Worst | s |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for route, values in errors.items():
        counts = np.histogram(np.nan_to_num(values, nan=-1), [0, PROMISE, NEAR_MISS, np.inf])[0]
        worst = np.fmax.reduce(values)
        cells = [ROUTES[route].title, *counts, np.isnan(values).sum(), f"{worst:.0e}"]
        print("|", " | ".join(map(str, cells)), f"| {seconds[route]:.0f} |")
    is_wrong = any(v > PROMISE for route in errors.keys() - {UNCHECKED} for v in errors[route])
    return int(is_wrong or np.isnan(errors["solve"]).any())


if __name__ == "__main__":
    sys.exit(main(**vars(arguments())))
