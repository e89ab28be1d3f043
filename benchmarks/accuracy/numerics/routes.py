"""The ways to put a case to the package. No other file here touches the package's internals."""

from collections.abc import Callable
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import pyomo.environ as pyo

import pyomo_ddro as ddro
from benchmarks.accuracy.numerics.answers import NO_ANSWER, Answer
from benchmarks.accuracy.numerics.building import ball_of

SECONDS = 20  # for each call; the models take a fraction of a second
_VERDICTS = ("infeasible", "unbounded")


@contextmanager
def decomposition_forced():
    """These models are too small for decomposition to be chosen."""
    limits = dict.fromkeys(["_FEWEST_NONZEROS", "_FEWEST_SCENARIOS", "_SCENARIOS_PER_VARIABLE"], 0)
    with mock.patch.multiple("pyomo_ddro.algorithms.benders.choice", **limits):
        yield


def by_solve(case, reference, **options):
    model, m = case.model, case.plain()

    def solved():
        result = ddro.solve(m, timelimit=_limit(case), **options)
        scenarios = [_loaded(m, model, s) for s in model.scenarios]
        answer = _reported(model, result.objective, result.reports["risk"], result.bound)
        return answer._replace(decisions=scenarios[0], scenarios=scenarios)

    return [_attempt(model, solved)]


def by_program(case, reference):
    def solved():
        result = program().solve(case.ball(), timelimit=_limit(case))
        answer = _reported(case.model, result.objective, result.report, result.bound)
        scenarios = [result.scenario(s) for s in case.model.scenarios]
        return answer._replace(
            decisions=result.decisions, scenarios=scenarios, has_whole_costs=True
        )

    program = cache(case.program)
    answer = _attempt(case.model, solved)
    if answer.verdict != "optimal":
        return [answer]
    again = _evaluation(case, program, answer.decisions)
    if again.verdict == "infeasible":  # which the grader would let pass within the tolerance
        again = again._replace(verdict=NO_ANSWER, message=f"its own decisions: {again.message}")
    return [answer, again]


def by_dualize(case, reference):
    model, m = case.model, case.plain()

    def solved():
        pyo.TransformationFactory("ddro.dualize").apply_to(m)
        results = pyo.SolverFactory("ddro.ipopt").solve(
            m, load_solutions=False, timelimit=_limit(case)
        )
        if not pyo.check_optimal_termination(results):
            return _failed(
                model, results.solver.termination_condition.value, results.solver.message
            )
        m.solutions.load_from(results)
        objective = model.sign * pyo.value(m.objective)
        values = [_loaded(m, model, s) for s in model.scenarios]
        return Answer(model, "optimal", objective=objective, decisions=values[0], scenarios=values)

    return [_attempt(model, solved)]


def by_evaluate(case, reference):
    trials, program = [reference.decisions] if reference.decisions else [], cache(case.program)
    trials += case.other_decisions(reference.decisions)
    return [_evaluation(case, program, decisions) for decisions in trials]


def _evaluation(case, program, decisions):
    def evaluated():
        given = {name: decisions[name] for name in program().first_stage}
        report = program().evaluate(given, case.ball(), timelimit=_limit(case))
        return _reported(case.model, report.value, report)._replace(saddle=None)

    answer = _attempt(case.model, evaluated)
    return answer._replace(decisions=decisions, is_evaluation=True, has_whole_costs=True)


def by_sweep(case, reference):
    models = [case.model, case.model._replace(ball=case.other_ball)]
    is_program = case.sweeps_program and _is_program(case.model)
    try:
        subject = case.program() if is_program else case.plain()
        rows = ddro.sweep(subject, map(ball_of, models), timelimit=_limit(case), progress=False)
    except (ddro.SolveError, ddro.InputError) as error:
        return [_refused(case.model, error)]
    return [
        _reported(model, row.objective, row.report)._replace(
            decisions=row.decisions, has_whole_costs=is_program
        )
        if row.status == "optimal"
        else _failed(model, row.status, row.error)
        for model, row in zip(models, rows, strict=True)
    ]


def _limit(case):
    """A time limit moves each search over integers to a fork, which costs more than the search."""
    return SECONDS if case.seed % 8 == 0 else None


def _attempt(model, call):
    try:
        return call()
    except (ddro.SolveError, ddro.InputError) as error:
        return _refused(model, error)


def _refused(model, error):
    status = {ddro.InfeasibleError: "infeasible", ddro.UnboundedError: "unbounded"}.get(type(error))
    return _failed(model, status, f"{type(error).__name__}: {error}")


def _failed(model, status, message):
    return Answer(model, status if status in _VERDICTS else NO_ANSWER, str(message))


def _reported(model, objective, report, bound=None):
    return Answer(
        model,
        "optimal",
        objective=model.sign * objective,
        bound=None if bound is None else model.sign * bound,
        costs=[model.sign * report.costs[s] for s in model.scenarios],
        saddle=[report.distribution[s] for s in model.scenarios]
        if report.is_saddle_point
        else None,
    )


def _loaded(m, model, scenario):
    return {
        v.name: m.component(v.name)[None if v.stage == 1 else scenario].value
        for v in model.variables
    }


def _is_program(model):
    return model.cap is None


def _is_continuous(model):
    return not any(v.is_integer for v in model.variables)


def _decomposes(model):
    return not any(v.is_integer for v in model.stage(2))


class Route(NamedTuple):
    title: str
    answers: Callable  # from a case and its reference, a list of Answers
    applies: Callable = lambda model: True


ROUTES = {
    "solve": Route("solve", by_solve),
    "program": Route("program.solve", by_program, _is_program),
    "solve-decomposed": Route("solve, decomposed", decomposition_forced()(by_solve), _decomposes),
    "program-decomposed": Route(
        "program.solve, decomposed",
        decomposition_forced()(by_program),
        lambda model: _is_program(model) and _decomposes(model),
    ),
    "smooth": Route("solve, smooth dual", partial(by_solve, form="smooth"), _is_continuous),
    "dualize": Route("dualize, ddro.ipopt", by_dualize, _is_continuous),
    "highs": Route(
        "solve, HiGHS by name",
        partial(by_solve, solver="highs"),
        lambda model: model.ball.kind not in ("L2", "KL"),
    ),
    "evaluate": Route("program.evaluate", by_evaluate, _is_program),
    "sweep": Route("sweep", by_sweep),
}
