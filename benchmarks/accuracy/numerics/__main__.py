"""Print how each route fares on generated linear and mixed-integer models."""

import argparse
import os
import sys
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

from tqdm import tqdm

from benchmarks.accuracy.numerics.answers import NO_ANSWER
from benchmarks.accuracy.numerics.cases import VARIANTS, Case
from benchmarks.accuracy.numerics.references import cached_optimum
from benchmarks.accuracy.numerics.routes import ROUTES
from benchmarks.accuracy.numerics.running import RIGHT, WRONG, Worker


def arguments():
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy.numerics", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=100, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=list(ROUTES))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--show", action="store_true", help="print each model and its reference")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path(tempfile.gettempdir(), "pyomo-ddro-optima"),
        help="the folder that keeps the true optima between runs",
    )
    return parser.parse_args()


def all_grades(seeds, routes, variants, workers, cache):
    idle = SimpleQueue()
    for _ in range(workers):
        idle.put(Worker(cache))

    def grades(seed):
        worker = idle.get()
        try:
            return worker.grades(seed, routes, variants)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(workers) as pool:
        for batch in tqdm(pool.map(grades, seeds), total=len(seeds), mininterval=5, disable=None):
            yield from batch
    while not idle.empty():
        idle.get().close()


def main(count, first, routes, variants, workers, show, cache):
    seeds = range(first, first + count)
    if show:
        for case in (Case(seed, variant) for seed in seeds for variant in variants):
            print(f"seed {case.seed} {case.variant}, {case}")
            case.plain().pprint()
            print(cached_optimum(case.model, cache))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # which the workers read as they start
    marks, seconds = Counter(), defaultdict(float)
    for grade in all_grades(seeds, routes, variants, workers, cache):
        marks[grade.route, grade.mark] += 1
        seconds[grade.route] += grade.seconds
        if grade.mark != RIGHT:
            tqdm.write(str(grade))
            sys.stdout.flush()
    print("| Route | Right | No answer | Wrong | s |")
    print("|---|--:|--:|--:|--:|")
    for route in routes:
        counts = " | ".join(str(marks[route, mark]) for mark in (RIGHT, NO_ANSWER, WRONG))
        print(f"| {ROUTES[route].title} | {counts} | {seconds[route]:.0f} |")
    return int(any(marks[route, WRONG] for route in routes))


if __name__ == "__main__":
    sys.exit(main(**vars(arguments())))
