"""Which column of a series is t."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from invjax.cli._series import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T, Y = np.arange(6.0), np.array([3.0, 1, 4, 1, 5, 9])


@pytest.mark.parametrize(
    ("header", "row", "t", "warning"),
    [
        ("signal,Time [min]", "{y},{t}", T, None),
        ("signal,time_s", "{y},{t}", T, None),
        ("y,x", "{y},{t}", T, None),
        ("height,Year", "{y},{t}", T, None),
        ("depth,T (K)", "{t},{y}", T, None),
        ("time,time (s)", "{t},{y}", T, None),
        ("signal,t,remark", "{y},{t},fine", T, "hold text"),
        ("signal,age (days)", "{y},{t}", T, "second column, 'age .days.', was taken as t"),
        ("dose,reaction time", "{t},{y}", T, "first column was taken as t"),
        ("size,time", "{t},{y}", Y, "second column, 'time', was taken as t"),
        ("", "{y},{t}", Y, "first column was taken as t"),
    ],
)
def test_the_header_names_t_and_a_doubt_is_told(header, row, t, warning, tmp_path):
    rows = [row.format(t=a, y=b) for a, b in zip(T, Y, strict=True)]
    (path := tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    with pytest.warns(UserWarning, match=warning) if warning else contextlib.nullcontext():
        assert_array_equal(read_series(str(path), {}), [t, T + Y - t])
