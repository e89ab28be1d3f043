import json
from dataclasses import dataclass

import pytest

from ddro_models.patrol.cli import main


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def row(self, name):
        """The numbers in the printed row that starts with `name`."""
        (line,) = (line for line in self.out.splitlines() if line.startswith(f"{name}  "))
        return [float(cell) for cell in line.removeprefix(name).split()]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run ddro-patrol in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return Run(code, *capsys.readouterr())

    return run
