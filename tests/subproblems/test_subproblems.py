"""Scenarios solved at a given first stage, against their closed forms."""

import numpy as np
import pytest
from two_stage_models import INF, newsvendor, stage

from benchmarks.recourse.stages import tree_of
from pyomo_ddro import InfeasibleError, L2Ball, StochasticProgram
from pyomo_ddro.program.candidate import Status
from pyomo_ddro.solving.answer import decide
from pyomo_ddro.solving.options import context_of
from pyomo_ddro.subproblems.messages import SubproblemRequest
from pyomo_ddro.subproblems.subproblems import Subproblems


@pytest.mark.parametrize("whole", [False, True])
def test_the_scenarios_without_a_recourse_are_named(whole):
    demands, x = np.linspace(0.25, 10, 70), np.array([3.0])
    tree, is_short = newsvendor(demands, most=4, whole=whole), demands > 7
    rush = np.maximum(np.ceil(demands - 3) if whole else demands - 3, 0)
    costs, statuses = np.empty(70), np.empty(70, np.intp)
    with context_of() as context, Subproblems(tree, context, decide) as subproblems:
        for result in subproblems.solve(SubproblemRequest(x, np.arange(70)), context):
            costs[result.scenarios], statuses[result.scenarios] = result.values, result.statuses
        request = SubproblemRequest(x, np.array([30]), wants_solutions=True)
        (result,) = subproblems.solve(request, context)
    assert result.solutions[0] == pytest.approx([rush[30]])
    assert statuses.tolist() == np.where(is_short, Status.INFEASIBLE, Status.OPTIMAL).tolist()
    assert costs[~is_short] == pytest.approx(3 + 3 * rush[~is_short])
    named = f"{is_short.sum()} scenarios have no feasible recourse: {is_short.argmax()}, "
    with pytest.raises(InfeasibleError, match=named):
        StochasticProgram._of(tree).evaluate({"x0": 3}, L2Ball(0))


def test_shared_bases_follow_bounds_that_were_equal_in_their_own_scenario():
    upper = np.random.default_rng(0).integers(0, 3, (200, 2)).astype(float)
    seconds = [stage([-1, 1, 1], [-INF], [0], [0, 0], most, [0, 2, -1]) for most in upper]
    program = StochasticProgram._of(tree_of(stage([], [], [], [0], [9], [0]), seconds))
    costs = list(program.evaluate({"x0": 1.5}, L2Ball(0)).costs.values())
    assert costs == pytest.approx(-np.minimum(upper[:, 1], 1.5))
