import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from invjax._core import checks, safe
from tests.oracles import close
from tests.processes import run_python


def test_importing_changes_no_setting_and_float64_is_not_cut_in_silence():
    program = (
        "import jax, numpy as np; before = dict(jax.config.values)\n"
        "import invjax as ij\n"
        "[getattr(ij, name) for name in ij.__all__]\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "for _ in range(2): x = ij.iterate(np.eye(2), np.ones(2), ij.SIRT(), max_steps=1).x\n"
        "print(x.dtype)"
    )
    done = run_python(program, JAX_ENABLE_X64=None)
    assert done.stdout.strip() == "float32"
    assert done.stderr.count("float64 input is being cut") == 1


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1.0, 1e30])
def test_a_norm_and_its_gradient_are_finite_at_any_scale(scale):
    value, gradient = jax.value_and_grad(safe.norm)(jnp.float32(scale) * jnp.float32([3, 4]))
    close((value, gradient), (5 * scale, np.array([0.6, 0.8]) * (scale > 0)), 1e-6)


def test_a_status_compares_with_arrays_and_prints_its_name():
    assert list(jnp.array([0, 1]) == ij.Status.MAX_STEPS) == [False, True]
    assert f"{ij.Status(1)}" == "MAX_STEPS"
    assert "max_steps" in ij.Status.MAX_STEPS.message


def test_values_are_checked_under_grad_but_left_to_the_status_under_jit():
    def total(y):
        checks.check_finite(y, "y")
        return y.sum()

    y = jnp.array([[0, 1], [jnp.inf, jnp.nan]])
    with pytest.raises(ValueError, match=r"y\[1, 0\] is inf \(and 1 more"):
        jax.grad(total)(y)
    assert jnp.isnan(jax.jit(total)(y))


def test_masked_and_ragged_input_is_refused():
    with pytest.raises(ValueError, match="y has masked entries"):
        checks.as_real(np.ma.masked_invalid([1, np.nan]), "y")
    with pytest.raises(ValueError, match="y is not a rectangular array"):
        checks.as_real([[1], [1, 2]], "y")
