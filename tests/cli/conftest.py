from typing import NamedTuple

import pytest
from matplotlib.figure import Figure

from invjax.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder. Figures are built, but rendered only on request."""
    monkeypatch.chdir(tmp_path)

    def run(line, *paths, render=False):
        with monkeypatch.context() as patch:
            if not render:
                patch.setattr(Figure, "savefig", lambda _, path, **__: path.touch())
            status = main([*line.split(), *map(str, paths)])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def refused(command, tmp_path):
    """Runs a mistaken command, checks that it changes nothing, and returns its one line."""

    def run(line, *paths):
        before = sorted(tmp_path.rglob("*"))
        status, out, err = command(line, *paths)
        assert (status, out, err.count("\n")) == (2, "", 1), err
        assert sorted(tmp_path.rglob("*")) == before
        return err

    return run
