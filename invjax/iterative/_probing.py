"""Carrying probes beside the iterate, for the trace of P, the derivative of `A x` in y."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from invjax._core import safe
from invjax._core.memory import check_fits
from invjax._numerics.linear.probes import draw
from invjax.iterative._method import Method, Stepper
from invjax.operators import Operator
from invjax.rules import Probes

_MOST_EXACT = 128


class Tracker(eqx.Module):
    """The iterate alone."""

    stepper: Stepper
    y: Array

    def start(self, x0: Array) -> Any:
        return self.stepper.start(self.y, x0)

    def advance(self, states: Any) -> Any:
        return self.stepper.advance(self.y, states)

    def look(self, states: Any) -> tuple[Any, Array, Float[Array, ""] | None]:
        """The iterate's state, its residual, and tr(P)."""
        return states, self.stepper.residual(self.y, states), None

    def leverage(self, states: Any, weights: Array) -> Float[Array, ""] | None:
        """The weighted mean of the diagonal of P, if there are tangents to estimate it from."""
        return None


class _Probed(Tracker):
    """`probes` are scaled so that the sum of w w' over them is, or on average is, the identity."""

    probes: Array

    def _trace_of_identity_minus(self, images: Array) -> Array:
        # Subtracting inside the product cancels the noise of w'w.
        return jnp.vdot(self.probes, self.probes - images)


class _DataProbes(_Probed):
    """For a linear method, a run on data w from 0 leaves the residual (I - P) w (Girard 1989).

    The probes are further columns beside the iterate, so one pass over A serves all.
    """

    def _data(self) -> Array:
        return jnp.concatenate([self.y[None], self.probes])

    def start(self, x0: Array) -> Any:
        starts = jnp.zeros((1 + len(self.probes), *x0.shape), x0.dtype).at[0].set(x0)
        return jax.vmap(self.stepper.start)(self._data(), starts)

    def advance(self, states: Any) -> Any:
        return jax.vmap(self.stepper.advance)(self._data(), states)

    def look(self, states: Any) -> tuple[Any, Array, Array]:
        residuals = jax.vmap(self.stepper.residual)(self._data(), states)
        return _first(states), residuals[0], self._trace_of_identity_minus(residuals[1:])


class _ImageProbes(_DataProbes):
    """Algorithm 1 of Santos and De Pierro (2003), for a method x <- x + M (y - A x).

    (i) Draw a random image w. `with_probes` does that, and may draw several.
    (ii) Beside the iterate, run the same method on zero data from w (`start`). After k steps that
        gives (I - M A)^k w, and w'w - w'(I - M A)^k w estimates tr(P) (`look`, and their eq. 3.11).
        Their Phi(k) is (1 - tr(P) / m)^2: eq. 3.13, with the sign of eq. 3.9.
    (iii) Divide the mean squared residual by Phi(k). That is `rules.gcv_function`, and eq. 3.14.

    The probes need no residual, which saves a product with A in each step.
    """

    def _data(self) -> Array:
        return jnp.zeros((1 + len(self.probes), *self.y.shape), self.y.dtype).at[0].set(self.y)

    def start(self, x0: Array) -> Any:
        return jax.vmap(self.stepper.start)(self._data(), jnp.concatenate([x0[None], self.probes]))

    def look(self, states: Any) -> tuple[Any, Array, Array]:
        state = _first(states)
        trace = self._trace_of_identity_minus(states.x[1:])
        return state, self.stepper.residual(self.y, state), trace


class _TangentProbes(_Probed):
    """For a nonlinear method, the run is differentiated in y along each probe."""

    # The `noise_scale` of y. Tangents of that size stay in range wherever the iterate does. Scaling
    # the probes, and dividing the result, leaves the trace alone and lowers its estimate's noise.
    unit: Array

    def _push(self, function: Callable, state: Any, tangents: Any) -> tuple[Any, Any]:
        def along(probe: Array, tangent: Any) -> tuple[Any, Any]:
            return jax.jvp(function, (self.y, state), (self.unit * probe, tangent))

        return jax.vmap(along, out_axes=(None, 0))(self.probes, tangents)

    def start(self, x0: Array) -> Any:
        return self._push(lambda y, _: self.stepper.start(y, x0), None, None)

    def advance(self, states: Any) -> Any:
        return self._push(self.stepper.advance, *states)

    def look(self, states: Any) -> tuple[Any, Array, Array]:
        residual, tangents = self._push(self.stepper.residual, *states)
        return states[0], residual, self._trace_of_identity_minus(tangents / self.unit[None])

    def leverage(self, states: Any, weights: Array) -> Array:
        _, tangents = self._push(self.stepper.residual, *states)
        diagonal = jnp.sum(self.probes * (self.probes - tangents / self.unit[None]), axis=0)
        return safe.divide(jnp.sum(weights * diagonal), jnp.sum(weights))


def _first(states: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], states)


def plan_probes(rule: Probes, A: Operator, method: Method) -> tuple[bool, bool, int]:
    """Whether the probes are images, whether they are all the unit vectors, and their number."""
    smaller = method._linear and A.in_size <= A.out_size
    in_image = smaller if rule.space is None else rule.space == "image"
    size = A.in_size if in_image else A.out_size
    unasked = rule.probes is None and rule.distribution is None
    exact = rule.probes == "exact" or (unasked and size <= _MOST_EXACT)
    return in_image, exact, size if exact else int(rule.probes or method._default_probes(A))


def with_probes(
    rule: Probes, stepper: Stepper, y: Array, *, method: Method, key: PRNGKeyArray
) -> Tracker:
    """The tracker that gives the trace as `rule` asks."""
    A, linear = stepper.A, method._linear
    if rule.space == "image" and not linear:
        raise ValueError(
            'space="image" needs a linear stationary method, and this one is not linear in y. '
            'Leave space out, or use space="data".'
        )
    in_image, exact, count = plan_probes(rule, A, method)
    shape = A.in_shape if in_image else A.out_shape
    needed = 6 * count * (A.in_size + A.out_size) * y.dtype.itemsize
    check_fits(needed, f"A trace from {count:,} probes", "Give the rule fewer probes.")
    if exact:
        probes = jnp.eye(count, dtype=y.dtype).reshape(count, *shape)
    else:
        probes = draw(key, count, shape, y.dtype, rule.distribution or "rademacher") / count**0.5
    if not linear:
        return _TangentProbes(stepper, y, probes, jnp.broadcast_to(stepper.noise_scale(y), y.shape))
    return (_ImageProbes if in_image else _DataProbes)(stepper, y, probes)
