"""One curve as a transfer function, in the terms of Negoita and Renaut (2005)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax.kinetics.inputs import Signal, bridging, cubic_spline, through_frames
from invjax.kinetics.methods._problem import Curve, Problem
from invjax.kinetics.models import Params, Transfer, companion, filtered


class Regression(NamedTuple):
    """The weighted model `D(alpha) beta + W(alpha) v + direct * blood` of one curve.

    theta holds alpha without the entries that zero roots remove, then beta, then v if the initial
    conditions are unknown, and last the direct share of blood if that is free.
    """

    problem: Problem
    curve: Curve
    # The data as a continuous curve.
    tissue: Signal

    @property
    def form(self) -> Transfer:
        return self.problem.forward.model._transfer()

    @property
    def poles(self) -> int:
        """How many entries of theta are alphas. The model is linear in the rest."""
        return self.form.order - self.form.zero_roots

    @property
    def direct_is_free(self) -> bool:
        return self.form.direct in self.problem.free

    def zero(self) -> Float[Array, " theta"]:
        linear = self.form.order * (1 + self.form.initial_conditions) + self.direct_is_free
        return jnp.zeros(self.poles + linear, self.curve.values.dtype)

    def linear_columns(self, theta: Array) -> Float[Array, "frames linear"]:
        """D, with the columns for v and for the blood."""
        forward = self.problem.forward
        columns = [self._filter(theta, forward.drive, self._delay())]
        if self.form.initial_conditions:
            silence = jax.tree.map(lambda leaf: leaf[:1], forward.drive)
            silence = Signal(silence.knots, 0 * silence.states[:, :1], 0 * silence.generator[:, :1])
            columns.append(self._filter(theta, silence, self._delay(), impulse=True))
        if self.direct_is_free:
            columns.append((self.curve.roots * forward.blood(self._delay()))[:, None])
        return jnp.concatenate(columns, axis=1)

    def data_columns(self, theta: Array) -> Float[Array, "frames poles"]:
        """C: the data less their blood, filtered by s^(n-l) / A(s)."""
        data, blood = self.filtered_data(theta)
        return data - self.direct(theta) * blood

    def filtered_data(self, theta: Array) -> tuple[Array, Array]:
        """The two parts of C: the filtered data, and the filtered blood that they hold."""
        data = self._filter(theta, self.tissue, jnp.zeros((), theta.dtype))[:, : self.poles]
        if self.form.direct is None:
            return data, jnp.zeros_like(data)
        return data, self._filter(theta, self.problem.forward.seen, self._delay())[:, : self.poles]

    def model_columns(self, theta: Array) -> Float[Array, "frames poles"]:
        """G: the derivative of the model in alpha."""
        rest = theta[self.poles :]
        return jax.jacfwd(lambda a: self.residual(jnp.append(a, rest)))(theta[: self.poles])

    def target(self) -> Float[Array, " frames"]:
        """The weighted data, less any blood whose share is fixed."""
        share = self.curve.fixed.get(self.form.direct or "", 0)
        blood = self.problem.forward.blood(self._delay())
        return self.curve.roots * (self.curve.values - share * blood)

    def residual(self, theta: Array) -> Float[Array, " frames"]:
        """s: the model minus the data."""
        model = jnp.sum(self.linear_columns(theta) * theta[None, self.poles :], axis=1)
        return model - self.target()

    def point(self, theta: Array) -> Float[Array, " free"]:
        """The model's own free parameters."""
        n, direct = self.form.order, self.direct(theta)
        beta, rest = theta[self.poles :][:n], theta[self.poles :][n:]
        initial = rest[: n * self.form.initial_conditions]
        found = self.problem.forward.model._from_transfer(self._alpha(theta), beta, initial, direct)
        p: Params = {"delay": self._delay(), self.form.direct or "": direct, **found}
        return jnp.stack([p[name] for name in self.problem.free])

    def _alpha(self, theta: Array) -> Array:
        return jnp.pad(theta[: self.poles], (0, self.form.zero_roots))

    def direct(self, theta: Array) -> Array:
        """The share of blood."""
        if self.direct_is_free:
            return theta[-1]
        return self.curve.fixed.get(self.form.direct or "", jnp.zeros((), theta.dtype))

    def _delay(self) -> Array:
        return self.curve.fixed.get("delay", jnp.zeros((), self.curve.values.dtype))

    def _filter(
        self, theta: Array, signal: Signal, delay: Array, *, impulse: bool = False
    ) -> Array:
        first = jnp.eye(self.form.order, dtype=theta.dtype)[0]
        matrix, frames = companion(self._alpha(theta)), self.problem.forward.frames
        states = filtered(matrix, first, signal, frames, delay, first if impulse else None)
        return self.curve.roots[:, None] * states


def make_regression(problem: Problem, curve: Curve) -> Regression:
    """Point samples are joined by the paper's spline, and frames by a line with their averages."""
    frames = problem.forward.frames
    values = bridging(curve.roots > 0, frames.mid) @ curve.values
    if frames.duration is None and len(frames) >= 4:
        return Regression(problem, curve, cubic_spline(frames.start / 60, values))
    return Regression(problem, curve, through_frames(values, frames))
