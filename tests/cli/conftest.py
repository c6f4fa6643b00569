import shlex
from types import SimpleNamespace

import pytest

from nlpepi.cli import main


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NLPEPI_DEBUG", raising=False)
    monkeypatch.setattr("platformdirs.user_state_path", lambda *_, **__: tmp_path / "state")


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process, and checks its exit status."""

    def run(line, status=0):
        found = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def levels(tmp_path):
    """Three regions with 20, 30 and 40 new cases a day for every 10 removed: Re is 2, 3 and 4."""
    rows = [
        f"{region},2021-03-{day:02},{100 + new * day},{50 + (new - 10) * day}\n"
        for region, new in [("north", 20), ("south", 30), ("west", 40)]
        for day in range(1, 29)
    ]
    path = tmp_path / "levels.csv"
    path.write_text("".join(["area,date,total,active\n", *rows]))
    return path
