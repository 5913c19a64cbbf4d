"""The result of `reconstruct`."""

import warnings
from collections.abc import Callable
from typing import ClassVar, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from invjax._core import checks
from invjax._core.result import ModelWarning, Result, SolveWarning
from invjax._numerics.trees import constant
from invjax.kinetics.fitting import units_of
from invjax.kinetics.inputs import Frames, Input
from invjax.kinetics.maps._problem import Problem
from invjax.kinetics.models import Analysis, Params
from invjax.regularization import Fit

# The share of the strengths at which a region's value is taken to be free of their bias. For a
# whole tumour that bias is 6 error bars at the chosen strengths, 1 at a tenth, and 0.2 at this.
_WEAK = 0.01

Bias = Literal["allow", "remove", "ignore"]


class Maps(Result):
    """Maps of kinetic parameters, and how far to trust them.

    Attributes:
        status: How the solve ended. All pixels share it.
        success: Whether that is `Status.SUCCESS`.
        dead_bins: How many bins are empty in every frame although the fit expects counts, or 0 if
            few are.
        counts, model, frames, input: As given to `reconstruct`.
    """

    _params: Params
    _names: tuple[str, ...] = eqx.field(static=True)
    _problem: Problem
    _fit: Fit
    dead_bins: Int[Array, ""]
    counts: Float[Array, "frames ..."]
    model: Analysis
    frames: Frames
    input: Input

    _shown: ClassVar[tuple[str, ...]] = ("params", "strength", "dof", "noise_std")

    @property
    def params(self) -> Params:
        """A map of every parameter, fixed ones too, and then of derived quantities such as VT."""
        return {name: self._params[name] for name in self._names}

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the maps that were fitted."""
        return self._problem.tracer.free

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `params`; empty for a pure number or an unknown unit."""
        return units_of(self.model, self.input, self._names)

    @property
    def strength(self) -> Params:
        """That of each free map's penalty. `reconstruct` takes it back as `strength`."""
        return {name: self._fit.strength[..., i] for i, name in enumerate(self.free)}

    @property
    def dof(self) -> Float[Array, ""]:
        """The degrees of freedom of all maps together."""
        return self._fit.dof

    @property
    def noise_std(self) -> Float[Array, ""]:
        """The scatter of the counts about the fit, over Poisson's. It should be near 1."""
        return self._fit.noise_std

    @property
    def fitted(self) -> Float[Array, "frames ..."]:
        """The mean counts, with the background. They are NaN where a count was not used."""
        used = jnp.where(self._problem.data.weights > 0, self._fit.fitted, jnp.nan)
        widths = [(a - b, 0) for a, b in zip(self.counts.shape, used.shape, strict=True)]
        return jnp.pad(used, widths, constant_values=jnp.nan)

    def std(self, *, probes: int = 32, key: PRNGKeyArray | None = None) -> Params:
        """The scatter from counting noise of each pixel of each of `params`.

        It comes from solving again for simulated counts, at the same strengths. It leaves out the
        bias of smoothing, which is large at an edge. Neighbouring pixels are correlated, so a
        region's error does not follow from these: use `propagate`.

        Args:
            probes: how many scans to simulate. The default is good to 13 % in each pixel.
            key: for those.

        Returns:
            A map for each name in `params`. It is 0 for a fixed parameter, and NaN if more than
            one solve in twenty fails.

        Raises:
            ValueError: For fewer than two probes, or for a batch of results outside `jax.vmap`.

        Warns:
            SolveWarning: If a solve fails, outside `jit`.
        """
        probes = checks.as_count(probes, "probes", minimum=2)
        std = self._single()._fit.propagate(self._params_at, probes=probes, key=key)[1]
        _warn_of_nan(std)
        return {name: std[name] for name in self._names}

    def propagate(
        self, g: Callable[[Params], PyTree], *, bias: Bias = "allow"
    ) -> tuple[PyTree, PyTree]:
        """A quantity derived from the maps, such as a region's mean Ki, and its error bar.

        Smoothing makes a map readable, but it biases a region: a tumour's Ki can be several times
        its scatter too low. So the maps are found again with a hundredth of the strengths. Their
        pixels are noisy, but a region's mean has next to no bias, unless you gave strengths far
        above the rule's. A scatter is that from counting noise, to first order, with the
        correlations between pixels (Fessler 1996).

        It costs that slow solve, and a linear solve for each entry of the result. So ask for all
        regions in one call, and use `std` for single pixels. A penalty with a `prox` takes 100
        solves in place of the linear ones.

        Args:
            g: a JAX function of a dict like `params`. It returns a real array, or a pytree of them.
            bias: `"allow"` gives `g(params)`. Its error is the root of the sum of two squares: its
                distance from the unsmoothed value, and that value's scatter. `"remove"` gives the
                unsmoothed value and its scatter. With either, `value ± 1.96 std` holds the truth
                in 95 % of scans or more, if the model is right. `"ignore"` gives `g(params)` and
                its own scatter, with no slow solve. That serves to compare like scans.

        Returns:
            The value and its standard deviation, both with the structure that `g` returns. They are
            NaN if a solve fails.

        Raises:
            TypeError: If `g` is no function, or does not return real floating-point arrays.
            ValueError: For an unknown `bias`, or a batch of results outside `jax.vmap`.

        Warns:
            SolveWarning: If a solve fails, outside `jit`.
        """
        checks.check_choice(bias, get_args(Bias), "bias")
        if not callable(g):
            raise TypeError(f"g must be a function of the dict of maps, not {g!r}.")
        fit = self._single()._fit if bias == "ignore" else self._single()._unsmoothed()
        value, std = fit.propagate(lambda x: g(self._params_at(x)))
        if bias == "allow":
            value, unsmoothed = g(self.params), value
            std = jax.tree.map(lambda a, b, s: jnp.hypot(a - b, s), value, unsmoothed, std)
        _warn_of_nan(std)
        return jax.tree.map(lambda a, s: jnp.where(jnp.isnan(s), jnp.nan, a), value, std), std

    def _params_at(self, x: Array) -> Params:
        params = self._problem.tracer.params(x)
        return {name: params[name] for name in self._names}

    def _unsmoothed(self) -> Fit:
        # The first fit has raised any doubt about the model, and a failure gives NaN.
        with warnings.catch_warnings():
            for category in (ModelWarning, SolveWarning):
                warnings.simplefilter("ignore", category)
            return self._problem.solve(_WEAK * self._fit.strength, constant(self._fit.x))

    def _single(self) -> "Maps":
        if jnp.ndim(self._code) > 0:
            raise ValueError("This is a batch of results. Call its methods under jax.vmap.")
        return self


def _warn_of_nan(errors: PyTree) -> None:
    if any(checks.is_false(~jnp.isnan(leaf).any()) for leaf in jax.tree.leaves(errors)):
        checks.warn(
            "A solve behind the error did not converge, so it is NaN. Give reconstruct more "
            "max_steps, or use float64.",
            SolveWarning,
        )
