import io

import jax
import pytest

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
