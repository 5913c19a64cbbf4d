import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from invjax._core.traced import trace

X = np.ones(2)


def program(function):
    return trace(lambda _, x: function(x), None, X).program


def test_programs_are_equal_when_only_their_arrays_differ():
    def scaled(factor):
        return lambda x: jax.nn.relu(factor * x)

    assert program(scaled(2 * X)) == program(scaled(3 * X))
    assert program(scaled(2.0)) != program(scaled(3.0))
    assert program(lambda x: x**2) != program(lambda x: x**3)


def test_arrays_that_stay_inside_a_program_tell_it_apart():
    def with_rule(array):
        function = jax.custom_jvp(lambda x: array * x)
        function.defjvp(lambda x, dx: (array * x[0], array * dx[0]))
        return function

    slope = jax.jit(lambda traced: jax.grad(lambda x: traced(x).sum())(X))
    for wrap in (with_rule, lambda array: jax.jit(lambda x: array * x)):
        for value in (2, 3):
            function = wrap(jnp.full(2, float(value)))
            assert_allclose(slope(trace(lambda _, x, f=function: f(x), None, X)), value)
