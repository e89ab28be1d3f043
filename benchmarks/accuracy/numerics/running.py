"""Grade routes in a process of their own, so that a crash or a hang ends only one run."""

import logging
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import NamedTuple

import psutil

from benchmarks.accuracy.numerics.answers import NO_ANSWER
from benchmarks.accuracy.numerics.cases import VARIANTS, Case
from benchmarks.accuracy.numerics.grading import Wrong, check_evaluation, check_solution
from benchmarks.accuracy.numerics.references import cached_optimum
from benchmarks.accuracy.numerics.routes import ROUTES, SECONDS

RIGHT, WRONG = "right", "wrong"
#: A route makes up to four calls, each with its own time limit. A run that outlasts them is ended.
_PATIENCE = 4 * SECONDS + 10
_LONGEST_MESSAGE = 240


class Grade(NamedTuple):
    case: Case
    route: str
    mark: str  # RIGHT, NO_ANSWER or WRONG
    detail: str
    seconds: float

    def __str__(self):
        detail = " ".join(self.detail.split())[:_LONGEST_MESSAGE]
        where = f"seed {self.case.seed} {self.case.variant}, {self.route}"
        return f"{self.mark}: {where}, {self.case}: {detail}"


def graded(case, route, cache):
    """The worst mark of the route's answers, in this process."""
    reference = cached_optimum(case.model, cache)
    started = time.perf_counter()
    try:
        answers = ROUTES[route].answers(case, reference)
    except Exception as error:
        return Grade(case, route, WRONG, f"raised {error!r}", time.perf_counter() - started)
    grade = Grade(case, route, RIGHT, "", time.perf_counter() - started)
    for answer in answers:
        ball = "" if answer.model.ball == case.model.ball else f"with {answer.model.ball}: "
        if answer.verdict == NO_ANSWER:
            expected = "" if ball or answer.is_evaluation else f"expected {reference.verdict}, got "
            grade = grade._replace(mark=NO_ANSWER, detail=ball + expected + answer.message)
            continue
        check = check_evaluation if answer.is_evaluation else check_solution
        try:
            check(answer, cached_optimum(answer.model, cache))
        except Wrong as wrong:
            return grade._replace(mark=WRONG, detail=f"{ball}{wrong}")
    return grade


class Worker:
    """One process, which is started anew after it crashes or hangs."""

    def __init__(self, cache):
        self._cache, self._pool, self._process = cache, None, None

    def grades(self, seed, routes=ROUTES, variants=VARIANTS):
        cases = [Case(seed, variant) for variant in variants]
        return [
            self._graded(case, route)
            for case in cases
            for route in routes
            if ROUTES[route].applies(case.model)
        ]

    def close(self):
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def _graded(self, case, route):
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _quieten)
            self._process = psutil.Process(self._pool.submit(os.getpid).result())
        started = time.perf_counter()
        try:
            return self._pool.submit(graded, case, route, self._cache).result(_PATIENCE)
        except BrokenProcessPool:
            mark, detail = WRONG, "the interpreter crashed"
        except TimeoutError:
            mark, detail = NO_ANSWER, "it ran past its time limit, and was ended"
            for process in [*self._process.children(recursive=True), self._process]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.close()
        return Grade(case, route, mark, detail, time.perf_counter() - started)


def _quieten():
    """Warnings about these models' numbers are to be expected, and would bury the results."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
