import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["INVJAX_CACHE_DIR"] = ""  # the commands must not write to the user's cache

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of measured data and other tools' answers."""
    folder = os.environ.get("INVJAX_REFERENCE_DATA")
    if not folder:
        pytest.skip("INVJAX_REFERENCE_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With the reference data at hand nothing has a reason to skip, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("INVJAX_REFERENCE_DATA"):
        report.outcome = "failed"
        report.longrepr = f"Skipped although INVJAX_REFERENCE_DATA is set: {report.longrepr}"
    return report
