"""The matrix-free engine with no penalty: Golub-Kahan projection, with probes for the traces.

One bidiagonalization for the data and one for each probe give a quadrature rule that stands for
the spectrum at every strength and order. The bidiagonalization is not stable enough to be
differentiated. So each quantity takes its value from it, and its derivative from a Chebyshev series
for the same quantity.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from invjax._core import safe
from invjax._core.status import Status, first_status
from invjax._numerics import search
from invjax._numerics.linear import chebyshev, golub_kahan
from invjax._numerics.linear.golub_kahan import STEPS_PER_CHECK, GolubKahan
from invjax._numerics.linear.probes import draw
from invjax._numerics.trees import constant
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths, System
from invjax.regularization.engines.common._engine import Band, Choice, Sampler
from invjax.regularization.engines.common._probing import Probing
from invjax.regularization.engines.common._spectrum import FilteredTrial, Spectral, Spectrum
from invjax.rules import StrengthRule


def _shift(strengths: Strengths, method: Filter) -> Scalar:
    """The strength at which Tikhonov's filter takes as many steps to converge as this one.

    The steps depend on how near the filter's poles come to the spectrum, in the complex plane.
    """
    return strengths[0] * jnp.sin(jnp.pi / (2 * method._order + 2)) ** 2


def _as_spectrum(nodes: Array, weights: Array) -> Spectrum:
    """From a quadrature rule in each row: the data's, and then the probes'."""
    is_data = (jnp.arange(len(nodes)) == 0)[:, None]
    energy, count = jnp.where(is_data, weights, 0), jnp.where(is_data, 0, weights)
    signal = nodes.ravel()
    return Spectrum(signal, jnp.ones_like(signal), energy.ravel(), count.ravel() / (len(nodes) - 1))


def _carry_derivative(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return jnp.where(jnp.isfinite(value), value - jax.lax.stop_gradient(value), value)


class Krylov(Spectral):
    """`nodes`, `weights` and `lags` are the quadrature rules: the data's, and then each probe's.

    `settle` finds the solution `x`, and the `degree` of the Chebyshev series, for one strength.
    """

    probing: Probing
    nodes: Float[Array, "columns capacity"] = eqx.field(default=None)
    weights: Float[Array, "columns capacity"] = eqx.field(default=None)
    lags: Float[Array, "2 columns capacity"] = eqx.field(default=None)
    x: Float[Array, " n"] = eqx.field(default=None)
    degree: Int[Array, ""] = eqx.field(default=None)

    name = "matrix-free"
    offers = frozenset({"dof", "dof_squared", "log_det", "spectrum", "order", "sampling"})

    def prepare(self, system: System) -> Self:
        return dataclasses.replace(self, null_dim=jnp.zeros((), system.dtype))

    def attach(self, system: System, depth: int = 0) -> Self:
        engine = super().attach(system, depth)
        if self.nodes is None:
            return engine
        spectrum = _as_spectrum(self.nodes, self.weights)
        if depth:
            spectrum = jax.tree.map(jnp.append, spectrum, engine._moving_spectrum())
        return dataclasses.replace(engine, spectrum=spectrum)

    def detach(self) -> Self:
        return dataclasses.replace(super().detach(), spectrum=None)  # type: ignore[arg-type]

    @property
    def _process(self) -> GolubKahan:
        system = constant(self.system)
        return GolubKahan(system.forward, system.adjoint, self.probing.max_steps)

    @property
    def _columns(self) -> Array:
        return jnp.concatenate([self.system.y[None], self.probing.draw(self.system)])

    def _project(self, decide: Callable[[Self], Choice]) -> tuple[Self, Choice]:
        """Bidiagonalize, and let `decide` pick a strength from the quadrature so far.

        The two alternate until the quadrature is accurate at the strength that was picked.
        """
        process, tolerance = self._process, self.probing.loose_rtol / 10

        def unsettled(states: golub_kahan.State, choice: Choice, limit: Array | int) -> Array:
            shift = _shift(jnp.exp(choice.found.x), choice.method)
            gaps = jax.vmap(golub_kahan.gap, (0, None))(states, shift)
            return (states.steps[0] < limit) & (gaps.max() > tolerance)

        def stride(item: tuple) -> tuple:
            """A few steps of one column, which record the overlaps for `lag_weights`."""
            (state, overlaps), near = item

            def step(_: int, carry: tuple) -> tuple:
                state = process.step(carry[0])
                return state, carry[1].at[:, state.steps].set(near @ state.u.ravel())

            return jax.lax.fori_loop(0, STEPS_PER_CHECK, step, (state, overlaps))

        def start(column: Array) -> tuple:
            state, once = process.start(column), self.system.neighbours(column)
            near = jnp.stack([once, self.system.neighbours(once)]).reshape(2, -1)
            overlaps = jnp.zeros((2, len(state.alphas)), column.dtype)
            return (state, overlaps.at[:, 0].set(near @ state.u.ravel())), near

        def extend(carry: tuple) -> tuple:
            runs, choice, _ = carry
            # An early choice may be far too weak: look again before the work has doubled.
            limit = jnp.minimum(jnp.maximum(2 * runs[0].steps[0], 24), process.max_steps)
            runs = jax.lax.while_loop(
                lambda runs: (runs[0].steps[0] == 0) | unsettled(runs[0], choice, limit),
                lambda runs: self.probing.each(stride, (runs, near), self.system),
                runs,
            )
            rule = jax.vmap(golub_kahan.quadrature)(*runs)
            return runs, decide(self._with_rule(*rule)), rule

        runs, near = jax.vmap(start)(self._columns)
        rule = (runs[0].alphas,) * 4
        shapes = jax.eval_shape(lambda: decide(self._with_rule(*rule)))
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        blank = blank._replace(found=blank.found._replace(x=blank.found.x - 20))
        (states, _), choice, rule = jax.lax.while_loop(
            lambda c: (c[0][0].steps[0] == 0) | unsettled(c[0][0], c[1], process.max_steps),
            extend,
            (runs, blank, rule),
        )
        code = first_status(
            (unsettled(states, choice, 2 * process.max_steps + 8), Status.MAX_STEPS)
        )
        return dataclasses.replace(self._with_rule(*rule), code=code), choice

    def _with_rule(self, nodes: Array, weights: Array, *lags: Array) -> Self:
        engine = dataclasses.replace(self, nodes=nodes, weights=weights, lags=jnp.stack(lags))
        return engine.attach(self.system)

    def lag_weights(self) -> Array:
        return self.lags.at[:, 0].set(0).reshape(2, -1) / self.probing.probes

    def choose(self, rule: StrengthRule, method: Filter | None) -> tuple[Self, Choice]:
        engine, choice = self._project(lambda engine: Spectral.choose(engine, rule, method)[1])

        # The probes enter through the multiplicities. Their error moves the rule's slope, and that
        # over the curvature is the error of the log of the strength.
        def slope(multiplicity: Array, u: Strengths) -> Scalar:
            spectrum = engine.spectrum._replace(multiplicity=multiplicity)
            return dataclasses.replace(engine, spectrum=spectrum).slope(rule, choice.method, u)[0]

        counts = engine.spectrum.multiplicity
        terms, curvature = jax.grad(slope, (0, 1))(counts, choice.found.x)
        error = self.probing.trace_error(counts @ terms, counts @ terms**2, self.system)
        found = choice.found._replace(error=safe.divide(error, jnp.abs(curvature)))
        return engine, Choice(found, choice.method)

    def settle(self, strengths: Strengths, method: Filter) -> Self:
        engine = self
        if self.nodes is None:
            given = Choice(search.Found(jnp.log(strengths), jnp.zeros(1, jnp.int32)), method)
            engine = self._project(lambda _: given)[0]
        gain = engine._of_signal(engine.trial(strengths, method).gain)
        shift = _shift(strengths, method)
        # The root of this tolerance bounds the relative error in x, and overstates it.
        tolerance = self.probing.loose_rtol**2
        _, x, converged = self._process.apply(self.system.y, gain, gain, shift, tolerance)
        terms = -jnp.log(self.probing.rtol / 1e3) / 2 * jnp.sqrt(engine._top / shift)
        degree = jnp.minimum(terms, 2 * chebyshev.MAX_DEGREE).astype(jnp.int32)
        code = first_status((~converged, Status.MAX_STEPS), otherwise=engine.code)
        return dataclasses.replace(engine, x=x, degree=degree, code=code)

    @staticmethod
    def _of_signal(function: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
        return lambda signal: function(signal, jnp.ones_like(signal))

    @property
    def _top(self) -> Scalar:
        """A bound on the spectrum of A'A, which the largest node approaches from below."""
        return 1.2 * jnp.max(self.nodes, initial=self.system.eps)

    def _moving_spectrum(self) -> Spectrum:
        """Extra components at the Chebyshev nodes, which give sums over the spectrum a derivative.

        The quadrature's own nodes and weights are constants. The extra weights are zero, so they
        change no value, but their tangents are those of the Chebyshev rule for the same sum.
        """

        def matrix(y: Array) -> Array:
            return self.system.forward(self.system.adjoint(y)) / self._top

        weights = jax.vmap(lambda v: chebyshev.weights(matrix, v, self.degree))(self._columns)
        weights = _carry_derivative(jnp.stack([weights[0], jnp.mean(weights[1:], axis=0)]))
        nodes = self._top * chebyshev.nodes(self.system.dtype)
        return _as_spectrum(jnp.stack([nodes, nodes]), weights)

    def _moving(self, value: Array, function: Callable[[Array], Array], v: Array) -> Array:
        """`value`, which is function(A'A) v, with that product's derivatives."""
        if not self.depth:
            return value

        def matrix(x: Array) -> Array:
            return self.system.adjoint(self.system.forward(x)) / self._top

        series = chebyshev.apply(matrix, lambda u: function(self._top * u), v, self.degree)
        return value + _carry_derivative(series)

    def filtered(self, trial: FilteredTrial) -> Array:
        return self._moving(self.x, self._of_signal(trial.gain), self.system.adjoint(self.system.y))

    def sampler(self, strengths: Strengths, method: Filter, band: Band) -> Sampler:
        return partial(self._sample, strengths, method, band)

    def _sample(self, strengths: Strengths, method: Filter, band: Band, key: PRNGKeyArray) -> Array:
        """The fit to white noise; or for the posterior, the root of its covariance times noise."""
        system, process = self.system, self._process
        shift, tolerance = constant((_shift(strengths, method), self.probing.loose_rtol / 10))
        trial, fixed = self.trial(strengths, method), self.trial(*constant((strengths, method)))
        if band.kind == "frequentist":
            noise = draw(key, 1, system.y.shape, system.dtype)[0]
            gain = self._of_signal(fixed.gain)
            _, value, converged = process.apply(noise, gain, gain, shift, tolerance)
            value = self._moving(value, self._of_signal(trial.gain), system.adjoint(noise))
        else:
            noise = draw(key, 1, (system.unknowns,), system.dtype)[0]
            variance = self._of_signal(trial.variance(band))
            held = self._of_signal(fixed.variance(constant(band)))
            transposed = GolubKahan(process.adjoint, process.forward, process.max_steps)
            value, _, converged = transposed.apply(
                noise, lambda s: safe.sqrt(held(s)), held, shift, tolerance
            )
            value = self._moving(value, lambda s: safe.sqrt(variance(s)), noise)
        return jnp.where(converged, value, jnp.nan)
