import io

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

from pyomo_ddro import (
    CrossValidation,
    DensityRatioBall,
    Expectation,
    InputError,
    Row,
    Sweep,
    SweepRow,
    plot_distribution,
    plot_front,
    plot_radius,
)


def report_on(costs, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.risk = Expectation(costs, ball=DensityRatioBall(1), sense=sense)
    return m.risk.report()


def swept(*points):
    common = {"status": "optimal", "cvar": 9, "report": report_on([1])}
    rows = [
        SweepRow(case={"radius": r}, radius=r, mean=mean, std=std, value=mean + r, **common)
        for r, mean, std in points
    ]
    return Sweep([*rows, SweepRow(case={"radius": 7}, radius=7, status="failed")], 0.9, 1)


def drawn(plot, subject):
    ax = Figure().subplots()
    assert plot(subject, ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def test_front():
    front, others = drawn(plot_front, swept((1, 2, 3), (0, 1, 5), (2, 3, 4), (3, 2, 3))).lines
    assert front.get_xydata().tolist() == [[5, 1], [3, 2]]
    assert others.get_xydata().tolist() == [[4, 3]]


def test_value_against_radius():
    ax = drawn(plot_radius, swept((10, 4, 1), (0, 1, 5), (0.1, 2, 3), (1, 3, 2)))
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [0.1, 2.1], [1, 4], [10, 14]]
    assert ax.get_xscale() == "symlog"


def test_score_against_radius():
    rows = [
        Row(case={"radius": r}, status="optimal", values={"score": score, "stderr": 0.1})
        for r, score in [(0, 3), (1, 2), (2, 4)]
    ]
    scores, best = drawn(plot_radius, CrossValidation(rows, 1)).lines
    assert list(scores.get_ydata()) == [3, 2, 4] and best.get_xydata().tolist() == [[1, 2]]


@pytest.mark.parametrize(("sense", "first"), [(pyo.minimize, "high"), (pyo.maximize, "low")])
def test_distribution_with_labels_that_are_not_mathematics(sense, first):
    ax = drawn(plot_distribution, report_on({"low": 1, r"$\oops$": 2, "high": 4, "$5": 3}, sense))
    assert [bar.get_height() for bar in ax.patches] == [0.25] * 4 + [0.5, 0.5, 0, 0]
    assert ax.get_xticklabels()[0].get_text() == first


def test_many_scenarios_on_new_axes():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = plot_distribution(report_on(np.arange(100.0)))
    assert ax.lines[1].get_ydata() == pytest.approx([0.02] * 50 + [0] * 50)
    pyplot.close(ax.figure)


def test_nothing_to_plot():
    with pytest.raises(InputError, match="No row is optimal"):
        plot_front(swept())
    with pytest.raises(InputError, match="Cannot plot a Sweep"):
        plot_distribution(swept())
