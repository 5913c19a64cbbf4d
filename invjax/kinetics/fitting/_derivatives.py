"""NaN for the derivative of a value that has none, such as the last iterate of a failed solve.

The methods give such a curve the derivative 0, which keeps it away from its neighbours but is
false. A factor of NaN would be honest, but NaN times 0 is NaN: the curve would spoil the gradient
in the blood even of a loss that leaves it out. So the derivative here is 0 for a change of exactly
0, and NaN for any other, forward and in reverse.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from invjax._core.derivative_rule import custom_jvp
from invjax._core.linear_map import nan_unless_zero
from invjax._numerics.trees import constant
from invjax.kinetics.fitting._study import Rows, Study
from invjax.kinetics.methods import Answer


@custom_jvp
def _marked(values: tuple, history: tuple, study: Study, rows: Rows, answer: Answer) -> tuple:
    return values, history


def with_honest_derivatives(study: Study, rows: Rows, answer: Answer) -> Answer:
    """`answer`, whose finite values have the derivative NaN where the right one is not known."""
    values = answer.estimates, answer.fitted, answer.rss, answer.variance
    (estimates, fitted, rss, variance), history = _marked(
        values, answer.history, study, rows, constant(answer)
    )
    return answer._replace(
        estimates=estimates, fitted=fitted, rss=rss, variance=variance, history=history
    )


@_marked.def_jvp
def _marked_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, history = _marked(*primals)
    study, rows, answer = constant(primals[2:])
    failed = ~study.has_derivative(rows, answer)

    # NaN for each curve of which any argument changes, and else 0.
    moved = jnp.zeros_like(answer.rss)
    for change in filter(eqx.is_inexact_array, jax.tree.leaves(tangents[2])):
        moved += jnp.sum(nan_unless_zero(change)).astype(moved.dtype)
    for change in filter(eqx.is_inexact_array, jax.tree.leaves(tangents[3])):
        moved += jnp.sum(nan_unless_zero(change).reshape(len(moved), -1), axis=1)

    def marked(unknown: Bool[Array, " n"], value: Array, change: Array | None) -> Array:
        axes = tuple(range(1, value.ndim))
        nan = nan_unless_zero(jnp.broadcast_to(jnp.expand_dims(moved, axes), value.shape))
        unknown = jnp.expand_dims(unknown, axes) & jnp.isfinite(value)
        return jnp.where(unknown, nan, jnp.zeros_like(value) if change is None else change)

    changes = (
        jax.tree.map(lambda *pair: marked(failed, *pair), values, tangents[0]),
        # The iterates are recorded by a loop that is not differentiated.
        jax.tree.map(lambda value: marked(jnp.ones_like(failed), value, None), history),
    )
    return (values, history), changes
