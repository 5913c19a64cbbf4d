import jax
import pytest


@pytest.fixture(autouse=True, scope="package")
def quick_strict_compilation():
    """These problems are tiny, so optimising their programs costs more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.numpy_dtype_promotion("strict"):
        yield
    jax.config.update("jax_disable_most_optimizations", before)
