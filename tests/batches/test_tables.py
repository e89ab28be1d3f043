import csv
import io
import sys
from types import SimpleNamespace

import pytest

from pyomo_ddro import InputError, L2Ball, Row, Table
from pyomo_ddro.runtime.progress import progress_bar

ROWS = Table(
    [
        Row(case={"ball": L2Ball(1)}, status="optimal", objective=-1 / 3, values={"x": [1, 2]}),
        Row(case={"ball": L2Ball(2), "n": 7}, status="error", error="two\nlines\x1b[2J"),
    ]
)


def written(table, folder):
    table.to_csv(folder / "t.csv")
    with open(folder / "t.csv", newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_text():
    assert repr(ROWS).splitlines() == [
        "ball       n  status   objective  x       seconds  error",
        "L2Ball(1)     optimal  -0.333333  [1, 2]        0",
        "L2Ball(2)  7  error                             0  two\\nlines\\x1b[2J",
    ]


def test_a_long_table_owns_up_to_the_failures_that_it_hides():
    text = repr(Table([ROWS[0]] * 70 + [ROWS[1]]))
    assert text.endswith("(11 more rows, of which 1 are not optimal.)")


def test_exports_keep_every_digit(tmp_path):
    frame = ROWS.to_frame()
    assert list(frame) == ["ball", "n", "status", "objective", "x", "seconds", "error"]
    assert (frame.objective[0], frame.x[0], frame.n[1]) == (-1 / 3, [1, 2], 7)
    header, first, second = written(ROWS, tmp_path)
    assert header == list(frame) and second[-1] == ROWS[1].error
    assert first == ["L2Ball(1)", "", "optimal", repr(-1 / 3), "[1, 2]", "0.0", ""]


def test_no_column_hides_another():
    row = Row(case={"status": "new", "x": 1}, status="optimal", values={"x": 2, "error": 0.1})
    found = Table([row]).to_frame().iloc[0]
    names = ["case.status", "status", "x", "values.x", "values.error"]
    assert list(found[names]) == ["new", "optimal", 1, 2, 0.1]


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", " =é"])
def test_formulas_stay_text(text, tmp_path):
    header, line = written(Table([Row(case={text: text}, status="error", error=text)]), tmp_path)
    assert header[0] == line[0] == line[-1] == f"'{text}"


def test_markup_stays_text():
    page = Table([Row(case={"<i>": "<b>"}, status="error", error="<script>")])._repr_html_()
    assert all(f"&lt;{tag}&gt;" in page and f"<{tag}>" not in page for tag in ("i", "b", "script"))


def test_a_path_that_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match="Cannot write"):
        ROWS.to_csv(tmp_path / "missing" / "t.csv")


@pytest.mark.parametrize(
    ("place", "wanted", "is_shown"),
    [
        ("pipe", None, False),
        ("pipe", True, True),
        ("terminal", None, True),
        ("terminal", False, False),
        ("notebook", None, True),
    ],
)
def test_progress(place, wanted, is_shown, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return place == "terminal"

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    if place == "notebook":
        ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
        monkeypatch.setitem(sys.modules, "IPython", ipython)
    progress_bar(wanted, 5, "case", done=2).close()
    assert "2/5" in stream.getvalue() if is_shown else not stream.getvalue()
