import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import invjax as ij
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


def forward_rule(factor):
    exp = jax.custom_jvp(lambda x: jnp.exp(x))
    exp.defjvp(lambda x, dx: (exp(x[0]), factor * exp(x[0]) * dx[0]))
    return exp


def reverse_rule(factor):
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (exp(x),) * 2, lambda value, g: (factor * value * g,))
    return exp


def rule_in_a_rule(factor):
    sinh, exp = jax.custom_jvp(lambda x: jnp.sinh(x)), forward_rule(factor)
    sinh.defjvp(lambda x, dx: (sinh(x[0]), (exp(x[0]) + exp(-x[0])) / 2 * dx[0]))
    return sinh


RULES = {
    "forward": forward_rule,
    "reverse": reverse_rule,
    "nested": rule_in_a_rule,
    "array": lambda factor: forward_rule(factor * X),
    "reverse, array": lambda factor: reverse_rule(jnp.asarray(factor * X)),
    "jitted": lambda factor: jax.jit(forward_rule(factor)),
    "in a scan": lambda factor: lambda x: jax.lax.map(reverse_rule(factor), x),
    "equinox": lambda factor: equinox_rule(factor),
}


def equinox_rule(factor):
    exp = eqx.filter_custom_jvp(lambda x: jnp.exp(x))
    exp.def_jvp(lambda x, dx: (exp(x[0]), factor * exp(x[0]) * dx[0]))
    return exp


@pytest.mark.parametrize("name", RULES)
def test_programs_are_equal_only_when_their_derivative_rules_are(name):
    first, same, changed = (program(RULES[name](factor)) for factor in (1.0, 1.0, 2.0))
    assert first == same
    assert first != changed


def test_a_function_that_closes_over_an_array_and_has_a_rule_compiles_once():
    gain = jnp.arange(2.0)
    function = jax.custom_jvp(lambda x: gain * x)
    function.defjvp(lambda x, dx: (gain * x[0], gain * dx[0]))
    assert program(function) == program(function)


def test_an_unchanged_differential_equation_compiles_once():
    def decay(rate):
        return odeint(lambda y, _, rate: -rate * y, X, np.arange(3.0), rate)

    assert program(decay) == program(decay)


def test_a_corrected_rule_reaches_the_solver():
    def slope(factor):
        exp = forward_rule(factor)
        method = ij.Stationary(lambda A, y, x: exp(y))
        return jax.grad(lambda y: ij.iterate(np.eye(2), y, method, max_steps=1).x.sum())(X)

    assert_allclose([slope(2.0), slope(1.0)], np.e * np.array([2 * X, X]))
