import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from ddro_models import patrol
from pyomo_ddro import SolveError

SOLVE = "solve ring:4 --cvar 0.5"
COMMAND = [sys.executable, "-m", "ddro_models.patrol.cli"]


@pytest.fixture
def solve_raises(monkeypatch):
    def arrange(error):
        def solve(*_, **__):
            raise error

        monkeypatch.setattr(patrol, "solve", solve)

    return arrange


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output m.csv", "also an input"),
        ("--output ./folder.csv/../w.csv", "also an input"),
        ("--output link.csv", "also an input"),
        ("--output folder.csv", "a folder"),
        ("--output absent/policy.csv", "cannot be written"),
        ("--output m.csv/policy.csv", "cannot be written"),
        (f"--output {'long' * 100}.csv", "cannot be written"),
        ("--output policy.xlsx", ".csv or .json"),
        ("--output policy.csv --plot map.bmp", ".png or .svg or .pdf"),
    ],
)
def test_a_bad_output_is_refused_before_the_solve(cli, solve_raises, flags, message):
    Path("m.csv").write_text("a,b\n")
    Path("w.csv").write_text("a,1\nb,1\n")
    Path("link.csv").hardlink_to("m.csv")
    Path("folder.csv").mkdir()
    before = contents()
    solve_raises(AssertionError("the solve began"))
    run = cli(f"solve m.csv --cvar 0 --reference w.csv {flags}")
    assert run.code == 2 and message in run.err
    assert contents() == before


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (SolveError("No luck."), 1, "error: No luck."),
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "out of memory"),
        (ZeroDivisionError(), 1, "a bug"),
    ],
)
def test_a_solve_that_stops_leaves_the_old_file(cli, solve_raises, error, code, message):
    Path("policy.csv").write_text("old")
    solve_raises(error)
    run = cli(f"{SOLVE} --output policy.csv --json")
    assert (run.code, run.out) == (code, "") and message in run.err
    assert contents() == {"policy.csv": b"old"}


def test_a_full_disk_leaves_the_old_file(cli, monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("policy.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fsync)
    run = cli(f"{SOLVE} --output policy.csv")
    assert run.code == 2 and "policy.csv: cannot be written (No space" in run.err
    assert contents() == {"policy.csv": b"old"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_replacing_a_file_keeps_its_links_and_mode(cli):
    Path("policy.json").touch(mode=0o600)
    Path("current.json").symlink_to("policy.json")
    printed = cli(f"{SOLVE} --output current.json --json").json
    assert json.loads(Path("policy.json").read_text()) == printed
    assert Path("policy.json").stat().st_mode & 0o777 == 0o600


def test_drawing_without_matplotlib_is_refused_before_the_solve(cli, solve_raises, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    solve_raises(AssertionError("the solve began"))
    run = cli(f"{SOLVE} --plot map.png")
    assert run.code == 2 and "'plot' extra" in run.err


@pytest.mark.parametrize(("name", "mark"), [("map.PNG", b"\x89PNG"), ("map.pdf", b"%PDF")])
def test_the_ending_sets_the_format_of_a_figure(cli, name, mark):
    pytest.importorskip("matplotlib")
    assert cli(f"{SOLVE} --plot {name}").code == 0
    assert Path(name).read_bytes().startswith(mark)


def test_names_stay_text_in_the_figure_and_the_terminal(cli):
    pytest.importorskip("matplotlib")
    names = [r"$\frac{$", "<b>&\x1b[2J", "\u202eevil"]
    links = [{"source": names[0], "target": name} for name in names[1:]]
    Path("$x^$.json").write_text(json.dumps({"nodes": names, "links": links}))
    run = cli("solve $x^$.json --cvar 0 --plot map.svg")
    shown = [r"$\frac{$", r"<b>&\x1b[2J", r"\u202eevil"]
    assert all(name in run.out for name in shown)
    assert {*shown, "$x^$ --cvar 0"} <= set(ElementTree.parse("map.svg").getroot().itertext())
    assert r"\x1b[2J: there is no such file" in cli("solve \x1b[2J --cvar 0").err


def test_help_and_usage(cli):
    assert all(name in cli("--help").out for name in ("solve", "simulate", "table", "pareto"))
    assert [cli(line).code for line in ("solve --help", "--version", "", "fly")] == [0, 0, 2, 2]


def test_a_bare_install_on_an_ascii_terminal(tmp_path):
    (tmp_path / "m.csv").write_text("Café,廊下\n", encoding="utf-8")
    for extra in ("matplotlib", "pandas"):  # python -m finds these before the installed ones
        (tmp_path / f"{extra}.py").write_text("raise ModuleNotFoundError(name=__name__)")
    run = subprocess.run(
        [*COMMAND, "solve", "m.csv", "--cvar", "0.9"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert (run.returncode, run.stderr) == (0, b"")
    assert rb"Caf\xe9 (0.50), \u5eca\u4e0b (0.50)" in run.stdout


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_quiet_and_the_file_is_still_written(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, *SOLVE.split(), "--output=p.csv"]
    run = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")
    assert (tmp_path / "p.csv").exists()
