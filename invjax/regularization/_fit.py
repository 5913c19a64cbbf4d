"""The result of `regularize`."""

import dataclasses
from typing import Any, get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from invjax._core import checks
from invjax._core.result import Result
from invjax._core.status import Status
from invjax.noise import Autoregressive
from invjax.regularization import _arguments, _state
from invjax.regularization._correlation import verdict
from invjax.regularization._filters import Filter
from invjax.regularization._report import report
from invjax.regularization._solve import solve
from invjax.regularization._state import Curve, Picard, State
from invjax.regularization._system import Scalar, Setup, Strengths
from invjax.regularization.engines._selection import require, rule_needs
from invjax.regularization.engines.common._engine import Engine, Kind
from invjax.rules import StrengthRule


class Fit(Result):
    """A regularized solution, and how far to trust it.

    Attributes:
        status: How the solve ended. `regularize` lists the cases.
        success: Whether that is `Status.SUCCESS`.
        x: The solution, shaped like A's input.
        strength: A scalar, or a vector for a list of penalties.
        order: The smoothness order. With `strength` it gives `x` again.
        dof: The degrees of freedom: the trace of the map from y to `A x`.
        noise_std: The root of `residual_norm^2 / (observations - dof)`: the noise of a datum of
            weight 1.
        residual_norm: The norm of the weighted residual.
        strength_std: The standard error that random probes put on a chosen strength, or None.
        fitted: `A x`, shaped like y. It has a value at missing data too.
        residual: `y - fitted`, not weighted. It is NaN where y is.
        unseen: For each entry of x, whether no datum sees it and no penalty ties it to another.
        method: The filter that was applied.
        rule: The rule that chose the strength, or None.
    """

    x: Float[Array, "..."]
    strength: Float[Array, "..."]
    order: Scalar
    dof: Scalar
    noise_std: Scalar
    residual_norm: Scalar
    strength_std: Float[Array, "..."] | None
    fitted: Float[Array, "..."]
    residual: Float[Array, "..."]
    unseen: Bool[Array, "..."]
    method: Filter
    rule: StrengthRule | None
    _state: State

    _shown = ("x", "strength", "strength_std", "order", "dof", "noise_std", "engine")

    @property
    def engine(self) -> str:
        """`"spectral"`, `"sparse"` or `"matrix-free"`."""
        return self._state.engine.name

    @property
    def noise(self) -> Autoregressive | None:
        """The `noise=` of the call, with its `correlation` filled in. `refit` keeps it as it is."""
        return self._state.setup.noise

    @property
    def correlation_score(self) -> Scalar:
        """A test of the weighted residual for correlation between neighbouring data.

        It runs along the last axis of y that has 8 entries or more. For white noise it is about
        standard normal, or nearer to 0 if the fit keeps over a third of the degrees of freedom.
        """
        return verdict(self._state.evidence)[0]

    @property
    def correlated_noise(self) -> Bool[Array, ""]:
        """Whether that score is above 2.33 or below -3.3, for a correlation over 0.2 in size."""
        return verdict(self._state.evidence)[1]

    @property
    def weighted_residual(self) -> Float[Array, "..."]:
        """The whitened residual, which should look like white noise. It is NaN at missing data."""
        setup = self._single().setup
        white, observed = setup.whiten(self.residual), setup.system.observed
        return white if observed is None else jnp.where(observed, white, jnp.nan)

    def std(
        self,
        kind: Kind = "posterior",
        *,
        noise_std: ArrayLike | None = None,
        probes: int | None = None,
        key: PRNGKeyArray | None = None,
        with_error: bool = False,
        floor: ArrayLike = 1.0,
    ) -> Any:
        """The standard deviation of each entry of x, at this strength.

        With B = A'A + strength J'J, the `"posterior"` covariance is noise_std^2 B^-1, which allows
        for the bias of smoothing. The `"frequentist"` one, noise_std^2 B^-1 A'A B^-1, is the
        scatter of x from noise alone. Both are differentiable like x.

        Another filter has the posterior of the prior for which it is optimal, with a floor. Above
        order 0, and for the truncated SVD, that prior gives next to no variance to what A hardly
        sees. So the unresolved components together are given as much prior variance as `dof + 6`
        components at the cut-off have. With no penalty, an unknown that A hardly sees also gets
        the root mean square of x as a deviation, and an `unseen` one gets infinity. Tikhonov's
        filter at a given strength always has the plain formula above.

        Args:
            kind: `"posterior"` or `"frequentist"`.
            noise_std: a known noise level, to use in place of the fit's estimate. If a rule saw no
                noise and left no degree of freedom to estimate it, the default is the greatest
                level that the data allow.
            probes: how many random samples to use where the answer cannot be exact (32 by
                default). The sparse engine samples whenever this is given; the spectral one never
                needs to.
            key: for those samples.
            with_error: also return the standard error from sampling, which is 0 if exact.
            floor: a factor on the floor. 0 gives the posterior of the filter's own prior alone.

        Returns:
            An array shaped like x, or with `with_error` a pair of them. It is NaN if the fit is, or
            if a matrix-free sample did not converge within `max_steps`.

        Raises:
            ValueError: for an option out of range, or for a batch of fits outside `jax.vmap`.
        """
        checks.check_choice(kind, get_args(Kind), "kind")
        probes = None if probes is None else checks.as_count(probes, "probes", minimum=2)
        noise = None if noise_std is None else self._at_least_zero(noise_std, "noise_std")
        floor = self._at_least_zero(floor, "floor")
        self._single()
        value, error = _state.std(
            self, _state.Request(kind, noise, floor, probes, checks.as_key(key))
        )
        return (value, error) if with_error else value

    def curve(self, strengths: ArrayLike | None = None) -> Curve:
        """The rule's criterion and both norms of the L-curve at `strengths`, at the fit's order.

        Args:
            strengths: a vector, or for several penalties a row for each point. The default is the
                range of the search; or, for the matrix-free engine or several penalties, multiples
                of the fit's strength.

        Returns:
            A named tuple of arrays with an entry for each point: `strength`, `criterion`,
            `residual_norm` and `penalty_norm`. The criterion is NaN if the strength was given, and
            where it cannot be computed. The penalty's norm is NaN for several penalties.

        Raises:
            ValueError: for strengths of the wrong shape or not above 0, or for a batch of fits.
        """
        state = self._single()
        if strengths is not None:
            strengths = checks.as_real(strengths, "strengths", self.x.dtype)
            shape = (*(strengths.shape[:1] or (1,)), *self.strength.shape)
            checks.check_shape(strengths, shape, "strengths", "a strength for each point")
            checks.check_positive(strengths, "strengths")
            strengths = strengths.reshape(len(strengths), -1)
        curve = _state.curve(state, self.rule, self.method, strengths)
        return curve._replace(strength=curve.strength.reshape(-1, *self.strength.shape))

    def picard(self) -> Picard:
        """The Picard plot's data: singular values, |u'y|, and the share of each that x keeps.

        Returns:
            A named tuple of `singular_values`, `coefficients` and `filter_factors`, from the
            largest singular value down. With a penalty these are generalized singular values, and
            those of the components that it leaves free are infinite.

        Raises:
            ValueError: unless the engine is spectral with at most one penalty.
        """
        state = self._single()
        if "picard" not in state.engine.offers or len(state.strengths) > 1:
            raise ValueError('picard needs engine="spectral" and at most one penalty.')
        return _state.picard(state, self.method)

    def refit(
        self, y: ArrayLike | None = None, *, strength: StrengthRule | ArrayLike | None = None
    ) -> "Fit":
        """The fit to other data or at another strength, without factoring again.

        What is left out stays as it was: a rule chooses again, and a number is kept. The order
        stays, unless GML chose it and chooses again. `jax.vmap` shares a factorization too.

        Args:
            y: new data, of the same shape and with the same weights.
            strength: a number, one for each penalty, or a rule.

        Returns:
            A new `Fit`, with statuses and warnings as from `regularize`.

        Raises:
            ValueError: for the matrix-free engine, which has nothing to reuse; for a rule that the
                engine cannot evaluate; or for data or a strength that `regularize` would refuse.
        """
        state = self._single()
        setup, system, dtype = state.setup, state.setup.system, self.x.dtype
        if "refit" not in state.engine.offers:
            raise ValueError(
                f"The {self.engine} engine has nothing to reuse. Call regularize again."
            )
        if y is not None:
            y = checks.as_real(y, "y", dtype)
            checks.check_shape(y, system.y.shape, "y", "the out_shape of A")
            checks.check_finite(
                y if system.observed is None else jnp.where(system.observed, y, 0), "y"
            )
            setup = dataclasses.replace(
                setup,
                system=dataclasses.replace(system, y=setup.whiten(y)),
                unweighted=None if setup.whitener is None else y,
            )
        if strength is None:
            strength = self.strength if self.rule is None else self.rule
        checked = _arguments.strength(strength, None, system.strengths, dtype)
        rule = checked if isinstance(checked, StrengthRule) else None
        if rule is not None:
            require(state.engine, rule_needs(rule))
        if setup.method is None and not (rule is not None and "log_det" in rule.needs):
            setup = dataclasses.replace(setup, method=self.method)
        return run(state.engine, setup, checked, prepared=True)

    def _at_least_zero(self, value: ArrayLike, name: str) -> Scalar:
        checks.check_positive(value, name, or_zero=True)
        return checks.cast_floats(checks.as_scalar(value, name), self.x.dtype)

    def _single(self) -> State:
        if jnp.ndim(self.dof) > 0:
            raise ValueError("This is a batch of fits. Call its methods under jax.vmap.")
        return self._state


def run(engine: Engine, setup: Setup, strength: StrengthRule | Strengths, *, prepared: bool) -> Fit:
    """Solve, and raise or warn about whatever can be seen to have gone wrong."""
    outcome = solve(engine, setup, strength, prepared=prepared)
    exhausted = checks.known_value(outcome.code) == Status.OUT_OF_DIGITS
    if exhausted and (slower := engine.with_more_digits(setup.system)) is not None:
        return run(slower, setup, strength, prepared=False)
    answer, error, shape = outcome.answer, outcome.strengths_std, (-1,) if setup.listed else ()
    fit = Fit(
        _code=outcome.code,
        x=answer.x.reshape(setup.shape),
        strength=answer.strengths.reshape(shape),
        order=jnp.asarray(outcome.method._order, answer.x.dtype),
        dof=answer.dof,
        noise_std=answer.noise_std,
        residual_norm=answer.residual_norm,
        strength_std=None if error is None else error.reshape(shape),
        fitted=outcome.fitted,
        residual=outcome.residual,
        unseen=outcome.unseen,
        method=outcome.method,
        rule=strength if isinstance(strength, StrengthRule) else None,
        _state=State(
            outcome.engine,
            setup,
            outcome.units,
            answer.scaled_strengths,
            outcome.evidence,
            outcome.ok,
        ),
    )
    report(fit)
    return fit
