"""A user's subclass of `Operator`, written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from tests.oracles import close

GAIN = np.linspace(-0.8, 0.6, 10)
Y = np.sin(np.arange(10.0))


class Echo(ij.operators.Operator):
    """x less a delayed copy. Its minus sign is in its code, and not in an array."""

    gain: jax.Array
    in_shape, out_shape = (10,), (10,)

    def apply(self, x):
        return x - self.gain * jnp.roll(x, 1)


class EchoWithEntries(Echo):
    def entries(self):
        rows = np.arange(10)
        values = jnp.concatenate([jnp.ones(10), -self.gain])
        return ij.operators.Entries(np.tile(rows, 2), np.append(rows, (rows - 1) % 10), values)


def matrix(gain):
    return jnp.eye(10) - gain[:, None] * jnp.roll(jnp.eye(10), 1, axis=0)


def test_apply_alone_gives_the_adjoint_and_the_algebra():
    A, expected = Echo(jnp.asarray(GAIN)), matrix(GAIN)
    close((A.T @ A - 2 * A).to_dense(), expected.T @ expected - 2 * expected)
    close(ij.regularize(A, Y, strength=0.3).x, ij.regularize(expected, Y, strength=0.3).x, 1e-10)
    with pytest.raises(TypeError, match="ART needs the entries"):
        ij.iterate(A, Y, ij.ART(), max_steps=3)


@pytest.mark.parametrize("method", [ij.ART(), ij.SIRT()], ids=["ART", "SIRT"])
def test_entries_serve_the_row_methods_and_their_derivatives(method):
    def through(make):
        def loss(gain):
            return jnp.sum(ij.iterate(make(gain), Y, method, max_steps=3).x ** 2)

        return jax.jit(jax.value_and_grad(loss))(GAIN)

    close(through(EchoWithEntries), through(matrix), 1e-10)


def echo_with(**members):
    return type("Mine", (EchoWithEntries,), members | {"__module__": __name__})(jnp.asarray(GAIN))


@pytest.mark.parametrize(
    ("members", "error", "message"),
    [
        ({"out_shape": [10]}, TypeError, "out_shape must be a tuple"),
        ({"out_shape": (5, 2)}, ValueError, r"Mine.apply has shape \(10,\)"),
        ({"apply": lambda _, x: x + 1}, ValueError, "must be linear"),
    ],
)
def test_slips_in_a_subclass_are_named(members, error, message):
    with pytest.raises(error, match=message):
        ij.as_operator(ij.operators.stack([echo_with(**members)]))


@pytest.mark.parametrize(
    "members",
    [{"apply_transpose": Echo.apply}, {"entries": lambda _: ij.operators.identity(10).entries()}],
    ids=["apply_transpose", "entries"],
)
def test_hooks_that_disagree_with_apply_get_a_warning(members):
    with pytest.warns(UserWarning, match=f"Mine.{min(members)}"):
        ij.as_operator(2 * echo_with(**members))


def test_a_traced_size_is_named():
    class Doubling(ij.operators.Operator):
        size: int
        in_shape = out_shape = property(lambda self: (self.size,))

        def apply(self, x):
            return 2 * x

    with pytest.raises(TypeError, match="static=True"):
        jax.jit(lambda A: A @ Y)(Doubling(10))
