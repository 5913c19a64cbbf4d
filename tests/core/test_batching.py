import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from invjax._core.batching import chunked_map, chunked_sum, in_chunks_under_vmap


@pytest.mark.parametrize("length", [2, 7])
def test_padding_reaches_neither_values_nor_gradients(length):
    @jax.jit
    def run(x):
        total, slope = jax.value_and_grad(lambda x: chunked_sum(jnp.log, x, 3))(x)
        scaled = jax.vmap(in_chunks_under_vmap(jnp.multiply, 3), (0, None))(x, x[1])
        return chunked_map(jnp.log, x, 3), total, slope, scaled

    x = np.arange(1.0, length + 1)
    for found, expected in zip(run(x), (np.log(x), np.log(x).sum(), 1 / x, 2 * x), strict=True):
        assert_allclose(found, expected)


def test_working_memory_does_not_grow_with_the_batch():
    def memory(length):
        total = jax.jit(lambda x: chunked_sum(lambda a: jnp.sort(a * jnp.arange(1e4)), x, 4))
        return total.lower(np.ones(length)).compile().memory_analysis().temp_size_in_bytes

    assert memory(4000) < 1.5 * memory(8)
