"""The result of `regularize`, and what it asks of the solve that made it."""

import abc
from collections.abc import Callable
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._core.result import Result
from invjax._numerics.counts import count_dead_bins
from invjax.noise import Noise
from invjax.regularization._border import border_mask, gathers
from invjax.regularization._correlation import verdict
from invjax.regularization._filters import Filter
from invjax.regularization._route import Curve, Kind, Picard, Solved, StdRequest
from invjax.regularization._system import Scalar
from invjax.regularization.objective import Counts, Objective
from invjax.rules import StrengthRule


class State(eqx.Module):
    """What a fit keeps. The methods answer those of `Fit`, with checked arguments."""

    objective: Objective
    solved: Solved

    @abc.abstractmethod
    def weighted_residual(self) -> Array: ...

    @abc.abstractmethod
    def std(self, request: StdRequest) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def propagate(self, g: Any, request: StdRequest) -> tuple[PyTree, PyTree]: ...

    @abc.abstractmethod
    def refit(self, y: Any, strength: Any) -> "Fit": ...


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
            weight 1, or of each part of a complex one. With a `noise` model that states its
            level, as for counts, it is the scatter over that level, and should be near 1.
        residual_norm: The norm of the weighted residual. For counts, the root of the deviance.
        strength_std: The standard error that random probes put on a chosen strength, or None.
        fitted: `A x` and any background, shaped like y. It has a value at missing data too.
        residual: `y - fitted`, not weighted. It is NaN where y is.
        unseen: For each entry of x, whether no datum sees it and no penalty ties it to another.
        method: The filter that was applied, or None if the fit is not linear in the data.
        rule: The rule that chose the strength, or None.
    """

    x: Inexact[Array, "..."]
    strength: Float[Array, "..."]
    order: Scalar
    dof: Scalar
    noise_std: Scalar
    residual_norm: Scalar
    strength_std: Float[Array, "..."] | None
    fitted: Inexact[Array, "..."]
    residual: Inexact[Array, "..."]
    unseen: Bool[Array, "..."]
    method: Filter | None
    rule: StrengthRule | None
    _state: State

    _shown = ("x", "strength", "strength_std", "order", "dof", "dof_margin", "noise_std", "engine")

    @property
    def engine(self) -> str:
        """What solved it.

        That is `"spectral"`, `"sparse"` or `"matrix-free"` if the fit is linear in the data, and
        otherwise `"active-set"`, `"newton"`, `"proximal"` or the name of your own solver.
        """
        return self._state.solved.name

    @property
    def noise(self) -> Noise | None:
        """The `noise=` of the call, with any `correlation` filled in, which `refit` then keeps."""
        return self._state.objective.noise

    @property
    def penalty(self) -> Any:
        """The call's penalty or list of them, with Huber's `delta` filled in; None if quadratic."""
        objective = self._state.objective
        if objective.has_quadratic_terms:
            return None
        terms = self._state.solved.terms(objective)
        each = [None if term.is_quadratic else term.penalty for term in terms]
        return each if objective.listed else each[0]

    @property
    def idle(self) -> Bool[Array, "..."] | None:
        """For each chosen strength, whether the rule sends it to 0: its penalty does not help.

        It is None if the strengths were given.
        """
        return self._state.solved.answer.idle

    @property
    def dof_margin(self) -> Scalar | None:
        """How many degrees of freedom the rule was shown beyond `dof`, or None if it saw `dof`.

        Where `dof` comes from solving again, the rule is `criterion(dof + margin)`. The margin is
        `min(sqrt(2 dof), 10)`, plus a half for each factor of e by which the strength lies below
        the start of the search. It keeps a small problem from fitting its noise.
        """
        return self._state.solved.answer.dof_margin

    @property
    def correlation_score(self) -> Scalar:
        """A test of the weighted residual for correlation between neighbouring data.

        It runs along the last axis of y that has 8 entries or more. For white noise it is about
        standard normal, or nearer to 0 if the fit keeps over a third of the degrees of freedom.
        """
        return verdict(self._state.solved.answer.evidence)[0]

    @property
    def correlated_noise(self) -> Bool[Array, ""]:
        """Whether that score is above 2.33 or below -3.3, for a correlation over 0.2 in size."""
        return verdict(self._state.solved.answer.evidence)[1]

    @property
    def misfit_at_border(self) -> Bool[ArrayLike, ""]:
        """Whether A is a padded convolution, and the residuals near the border are large.

        That is the sign of a scene that goes on past the frame, which needs `boundary="open"`.
        """
        if (border := border_mask(self._single().objective)) is None:
            return np.False_
        return gathers(self.weighted_residual, border)

    @property
    def dead_bins(self) -> Int[Array, ""] | None:
        """For counts, how many more bins are empty than the fit allows, or 0 if few are.

        They are the sign of gaps or dead detectors that the model lacks. It is None for other data.
        """
        objective = self._single().objective
        if not isinstance(objective.data, Counts):
            return None
        with quickly(True):
            return _dead_bins(objective.data, objective.y, self.fitted)

    @property
    def weighted_residual(self) -> Inexact[Array, "..."]:
        """The whitened residual, which should look like white noise. It is NaN at missing data."""
        return self._single().weighted_residual()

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

        With bounds, counts, a nonlinear model or a penalty that is not quadratic, the problem is
        solved again for simulated data, within its bounds, and each sample has derivatives. Only
        quadratic penalties have a posterior. For a complex x the deviation is that of the whole
        complex number: the root of the sum of its two parts' variances.

        Args:
            kind: `"posterior"` or `"frequentist"`.
            noise_std: a known noise level, to use in place of the fit's estimate. If a rule saw no
                noise and left no degree of freedom to estimate it, the default is the greatest
                level that the data allow.
            probes: how many random samples to use where the answer cannot be exact (32 by
                default, or 200 solves of a problem of up to 1,000 unknowns). The sparse engine
                samples whenever this is given; the spectral one never needs to.
            key: for those samples.
            with_error: also return the standard error from sampling, which is 0 if exact.
            floor: a factor on the floor. 0 gives the posterior of the filter's own prior alone.

        Returns:
            An array shaped like x, or with `with_error` a pair of them. It is NaN if the fit is, or
            if the samples did not converge within `max_steps`.

        Raises:
            ValueError: for an option out of range, for the posterior of a penalty that is not
                quadratic, or for a batch of fits outside `jax.vmap`.
        """
        checks.check_choice(kind, get_args(Kind), "kind")
        value, error = self._single().std(self._request(kind, noise_std, floor, probes, key))
        return (value, error) if with_error else value

    def propagate(
        self,
        g: Callable[[Array], PyTree],
        *,
        noise_std: ArrayLike | None = None,
        probes: int | None = None,
        key: PRNGKeyArray | None = None,
    ) -> tuple[PyTree, PyTree]:
        """A quantity derived from x, such as a region's mean, and its scatter from noise.

        It allows for the correlations between the unknowns. Like `std("frequentist")`, it holds the
        strength fixed and leaves out the penalty's bias. With smooth penalties it is found to first
        order, from one linear solve for each entry of the result. With a penalty that has a `prox`,
        it is the scatter of fits to simulated data.

        Args:
            g: a JAX function of x that returns a real array, or a pytree of them.
            noise_std: a known noise level, to use in place of the fit's estimate.
            probes: how many fits to simulate. The default of 100 is good to 7 %. If it is given,
                any fit that is not linear in the data is simulated, which suits a large result.
            key: for those.

        Returns:
            `g(x)` and its standard deviation, both with the structure that `g` returns. The
            deviation is NaN if a solve behind it fails.

        Raises:
            TypeError: if `g` is no function, or does not return real floating-point arrays.
            ValueError: for an option out of range, or for a batch of fits outside `jax.vmap`.
        """
        if not callable(g):
            raise TypeError(f"g must be a function of x, not {g!r}.")
        return self._single().propagate(
            g, self._request("frequentist", noise_std, 1.0, probes, key)
        )

    def interval(
        self, level: ArrayLike = 0.95, kind: Kind = "posterior", **options: Any
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """A band around x, from `std` and the normal law, cut off at the bounds.

        Args:
            level: the share of the true values that it should hold.
            kind: `"posterior"`, or `"frequentist"`, which leaves out the bias of the penalty.
            **options: those of `std`, but for `with_error`.

        Returns:
            The lower and the upper limits, each shaped like x.

        Raises:
            ValueError: if `level` is not between 0 and 1, or `std` refuses.
            TypeError: if x is complex.
        """
        checks.check_between(level, "level", 0, 1)
        if jnp.iscomplexobj(self.x):
            raise TypeError(
                "A complex x has no interval. Use std, which is the radius of its error."
            )
        width = jax.scipy.special.ndtri((1 + self._at_least_zero(level, "level")) / 2)
        half, box = width * self.std(kind, with_error=False, **options), self._state.objective
        low, high = (jnp.clip(end, box.lower, box.upper) for end in (self.x - half, self.x + half))
        return low, high

    def curve(self, strengths: ArrayLike | None = None) -> Curve:
        """The rule's criterion and both norms of the L-curve at `strengths`, at the fit's order.

        Args:
            strengths: a vector, or for several penalties a row for each point. The default is the
                range or the points of the search, which for several strengths are in the order
                tried. For the matrix-free engine, several penalties of a linear fit, or a solver
                with no search, it is multiples of the fit's strength.

        Returns:
            A named tuple of arrays with an entry for each point: `strength`, `criterion`,
            `residual_norm` and `penalty_norm`. The criterion is NaN if the strength was given, and
            where it cannot be computed. The penalty's norm is the root of a quadratic penalty, the
            value of any other, and NaN for several.

        Raises:
            ValueError: for strengths of the wrong shape or not above 0, or for a batch of fits.
        """
        state = self._single()
        if strengths is not None:
            strengths = checks.as_real(strengths, "strengths", self.dof.dtype)
            shape = (*(strengths.shape[:1] or (1,)), *self.strength.shape)
            checks.check_shape(strengths, shape, "strengths", "a strength for each point")
            checks.check_positive(strengths, "strengths")
            strengths = strengths.reshape(len(strengths), -1)
        curve = state.solved.curve(state.objective, strengths)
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
        return self._single().solved.picard(self._state.objective)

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
        return self._single().refit(y, strength)

    def _request(self, kind: Kind, noise_std: Any, floor: Any, probes: Any, key: Any) -> StdRequest:
        return StdRequest(
            kind=kind,
            noise_std=None if noise_std is None else self._at_least_zero(noise_std, "noise_std"),
            floor=self._at_least_zero(floor, "floor"),
            probes=None if probes is None else checks.as_count(probes, "probes", minimum=2),
            key=checks.as_key(key),
        )

    def _at_least_zero(self, value: ArrayLike, name: str) -> Scalar:
        checks.check_positive(value, name, or_zero=True)
        return checks.cast_floats(checks.as_scalar(value, name), self.dof.dtype)

    def _single(self) -> State:
        if jnp.ndim(self.dof) > 0:
            raise ValueError("This is a batch of fits. Call its methods under jax.vmap.")
        return self._state


@jit
def _dead_bins(data: Counts, y: Array, mean: Array) -> Array:
    return count_dead_bins(data.seen(y), mean, data.weights > 0)
