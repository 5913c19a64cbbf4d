import os
import warnings

import jax
import numpy as np

from invjax.cli import _cache
from invjax.cli._process import jax_settings


def test_a_damaged_entry_is_replaced_in_silence(tmp_path, monkeypatch):
    monkeypatch.setenv("INVJAX_CACHE_DIR", str(tmp_path))

    def run():
        def tripled(x):
            return 3 * x

        with warnings.catch_warnings(action="error"), jax_settings():
            assert jax.jit(tripled)(np.ones(1)) == 3
        (entry,) = tmp_path.glob("jit_tripled-*")
        return entry

    entry = run()
    half = entry.stat().st_size // 2
    os.truncate(entry, half)
    assert run().stat().st_size > 1.5 * half


def test_the_oldest_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("INVJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_cache, "MOST_BYTES", 250)
    names = ["my-cache", *(f"jit_f-{digit * 64}-cache" for digit in "cab")]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    with jax_settings():
        pass
    assert {path.name for path in tmp_path.iterdir()} == {names[0], *names[2:]}
