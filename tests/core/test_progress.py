import io

import jax
import numpy as np
import pytest

import invjax as ij
from invjax._core import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "traced", "shown"),
    [
        (Terminal, False, True),
        (Notebook, False, True),
        (io.StringIO, False, False),
        (Terminal, True, False),
    ],
)
def test_progress_shows_only_where_work_is_watched(monkeypatch, stream, traced, shown):
    monkeypatch.setattr("sys.stderr", stderr := stream())
    monkeypatch.setattr(progress, "PATIENCE", 0)

    def work(x):
        assert list(progress.progress(range(3), "Counting", unless_traced=x)) == [0, 1, 2]

    jax.eval_shape(work, 1.0) if traced else work(1.0)
    assert ("Counting" in stderr.getvalue()) == shown


def test_iterate_counts_the_steps_of_a_large_problem(monkeypatch):
    monkeypatch.setattr("sys.stderr", stderr := Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 0)
    counted = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar: counted.append(bar.total))
    for size in (2**17, 16):
        ij.iterate(ij.operators.identity(size), np.ones(size), ij.SIRT(), max_steps=3)
    assert counted == [3, 3, 3]
    assert "iterate" in stderr.getvalue()
