import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Compiling is most of the suite's time, and these cut it to a quarter. To test with XLA's own
# settings, run with XLA_FLAGS set to the empty string.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)

# Tracing makes millions of objects that stay in JAX's caches, where collecting them finds nothing.
gc.set_threshold(200_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)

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


# The tests of a file share their compiled programs, so it is whole files that are slow.
SLOW_FILES = {
    "test_budgets.py",
    "test_docs.py",
    "test_transforms.py",
    "core/test_threads.py",
    "estimation/test_convergence.py",
    "estimation/test_correlation.py",
    "estimation/test_nist.py",
    "estimation/test_one_mode.py",
    "estimation/test_tomography.py",
    "estimation/test_weights_and_losses.py",
    "iterative/methods/test_cgls.py",
    "iterative/test_stopping.py",
    "iterative/test_transforms.py",
    "kinetics/fitting/test_derivatives.py",
    "kinetics/fitting/test_doubts.py",
    "kinetics/fitting/test_kinfitr.py",
    "kinetics/fitting/test_shared.py",
    "kinetics/methods/test_graphical.py",
    "kinetics/methods/test_paper.py",
    "kinetics/test_maps.py",
    "regularization/engines/test_engines.py",
    "regularization/nonlinear/test_models.py",
    "regularization/nonlinear/test_penalties.py",
    "regularization/test_derivatives.py",
    "regularization/test_digits.py",
    "regularization/test_reference.py",
    "regularization/test_sparse_filters.py",
    "regularization/test_trust.py",
    "tuning/test_stein.py",
    "studies/test_uptake.py",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.relative_to(Path(__file__).parent).as_posix() in SLOW_FILES:
            item.add_marker(pytest.mark.slow)


def pytest_sessionfinish():
    """Python and pytest collect garbage several times on the way out, which is only a wait."""
    gc.freeze()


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
