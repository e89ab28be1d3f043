"""Print how each route fares on the accuracy grid: python -m benchmarks.accuracy [COUNT]"""

import sys
from collections import defaultdict

import numpy as np
from loky import get_reusable_executor
from tqdm import tqdm

from benchmarks.accuracy.grading import ROUTES, error
from benchmarks.accuracy.problems import Case
from benchmarks.accuracy.references import optimum


def errors_of(seed):
    case = Case.drawn(seed)
    reference = optimum(case)
    return case, {route: error(case, reference, route) for route in ROUTES}


def main(count):
    errors = defaultdict(list)
    executor = get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
    graded = executor.map(errors_of, range(count))
    for case, by_route in tqdm(graded, total=count, mininterval=5):
        for route, value in by_route.items():
            errors[route].append(value)
            if route.startswith("solve") and not value <= 1e-6:
                tqdm.write(f"{route}: {value:.1e} on {case}")
    print("| Route | Within 1e-6 | 1e-6 to 1e-4 | Further, yet called optimal | Failed | Worst |")
    print("|---|--:|--:|--:|--:|--:|")
    for route, values in errors.items():
        counts = np.histogram(np.nan_to_num(values, nan=-1), [0, 1e-6, 1e-4, np.inf])[0]
        cells = [route, *counts, np.isnan(values).sum(), f"{np.nanmax(values):.0e}"]
        print("|", " | ".join(map(str, cells)), "|")
    return int(not all(value <= 1e-6 for value in errors["solve"]))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 780))
