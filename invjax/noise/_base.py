"""The base of noise models."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core.checks import (
    as_count,
    as_key,
    as_scalar,
    check_between,
)
from invjax._core.hooks import WithHooks, hook
from invjax._core.layout import Layout, as_arrays, check_finite_leaves, tree_dtype
from invjax.noise._quasi import quasi_deviance


class Noise(WithHooks):
    """The base of noise models. A new one defines `root`, `draw` and `check`.

    The other hooks are optional. `regularize` makes its data term from `deviance`, `variance` and
    `least_mean`, which by default follow from those three. `split` lets `tuning.holdout` score a
    reconstruction.

    Independent sources of noise add up. A camera with shot noise and a read noise of 2 counts is
    `Poisson() + Gaussian(std=2.0)`.
    """

    def __add__(self, other: "Noise") -> "Noise":
        from invjax.noise._sum import Sum

        return Sum(self, other) if isinstance(other, Noise) else NotImplemented

    @abc.abstractmethod
    def root(self, mean: PyTree) -> Callable[[Array], Array]:
        """A square root of the covariance.

        Args:
            mean: the mean of the data, which may be any pytree.

        Returns:
            The linear map z -> L z on flattened data, where L L' is their covariance.
        """

    @abc.abstractmethod
    def draw(self, mean: PyTree, key: PRNGKeyArray) -> Float[Array, " m"]:
        """One sample of the data.

        Args:
            mean: the mean of the data, which may be any pytree.
            key: a JAX random key.

        Returns:
            The sample, flattened to a vector.
        """

    @abc.abstractmethod
    def check(self, mean: PyTree) -> Bool[Array, ""]:
        """Raise if the model cannot have this mean.

        Args:
            mean: the mean of the data, which may be any pytree.

        Returns:
            Whether it can. This is False only for traced values, because others raise.
        """

    def variance(self, mean: Array) -> Array:
        """The variance of each of some independent data.

        Args:
            mean: an array of their means.

        Returns:
            An array of that shape. By default it is the square of the diagonal of `root`.
        """
        return self.root(mean)(jnp.ones(mean.size, mean.dtype)).reshape(mean.shape) ** 2

    def deviance(self, y: Array, mean: Array) -> Array:
        """Twice the negative log-likelihood of each of some independent data, less its least value.

        The default is the quasi-deviance, twice the integral of `(y - t) / variance(t)` from the
        mean to y (Wedderburn 1974). It is exact for normal, Poisson, binomial and gamma noise. It
        is found by quadrature, so a formula is faster.

        Args:
            y: the data.
            mean: an array of their means, each above `least_mean`.

        Returns:
            An array of that shape, which is convex in the mean and has a continuous slope.
        """
        return quasi_deviance(hook(self, "variance"), y, mean)

    def least_mean(self, y: Array) -> ArrayLike | None:
        """The mean at which the variance of counts vanishes.

        `regularize` treats such data as counts: with a linear A, x is at least 0 by default.

        Args:
            y: the data, for their shape.

        Returns:
            That mean. With None, the default, it is taken to be 0 if `check` refuses a negative
            mean; and otherwise the data are no kind of counts.
        """
        return None

    def split(self, y: PyTree, key: PRNGKeyArray, share: ArrayLike) -> tuple[PyTree, PyTree]:
        """Make two independent copies of measured data, each with the mean of y.

        With p for `share`, `(1 - p) * kept + p * held_out` is y. The covariance of `kept` is that
        of y over 1 - p, and the covariance of `held_out` is that of y over p. Normal noise is split
        by adding and subtracting more of it (Pang et al. 2021), and counts by sending each event
        to one copy at random. A derivative in y holds the difference `kept - y` fixed.

        Args:
            y: the data, which may be any pytree. Each part of complex data has the model's noise.
            key: a JAX random key.
            share: the part of the information that is held out, above 0 and below 1.

        Returns:
            `(kept, held_out)`, each shaped like y. They are NaN if a traced argument is invalid.

        Raises:
            TypeError: if the model has no such split, which is the default.
            ValueError: if y cannot have come from the model, such as counts that are not whole.
        """
        if not self._is_normal():
            raise TypeError(
                f"{type(self).__name__} cannot split data into two independent copies. Define its "
                "method split(y, key, share), or use noise.Gaussian or noise.Poisson."
            )
        y, share = split_arguments(y, share, real=False)
        layout, real_part = Layout.of(y), jax.tree.map(jnp.real, y)
        colour, plain = self.root(real_part), layout.plain
        parts = (
            plain.unflatten(colour(jax.random.normal(key, (plain.size,), share.dtype)))
            for key in jax.random.split(as_key(key))
        )
        change = jnp.sqrt(share / (1 - share)) * layout.from_parts(*parts)
        flat = layout.flatten(y)
        copies = [flat + change, flat - (1 - share) / share * change]
        return like_data(y, copies, share, self.check(real_part))

    def _is_normal(self) -> bool:
        """Whether the noise is known to be normal, with a covariance that ignores the mean."""
        return False

    def _deviation(self, mean: PyTree) -> Float[Array, " m"] | None:
        """The deviation of each datum, if they are known to be independent."""
        return None

    def sample(
        self, mean: PyTree, *, key: PRNGKeyArray | None = None, draws: int | None = None
    ) -> PyTree:
        """Simulate noisy data.

        Args:
            mean: the mean of the data, which may be any pytree.
            key: draws the noise. The default is a fixed key.
            draws: how many samples to stack along a new leading axis. None gives one, with no axis.

        Returns:
            Data shaped like `mean`, in floating point.
        """
        mean = as_arrays(mean, "mean", tree_dtype(mean))
        layout = Layout.of(mean)
        check_finite_leaves(mean, "mean")
        valid = self.check(mean)

        def one(key: PRNGKeyArray) -> PyTree:
            return layout.unflatten(jnp.where(valid, self.draw(mean, key), jnp.nan))

        if draws is None:
            return one(as_key(key))
        return jax.vmap(one)(jax.random.split(as_key(key), as_count(draws, "draws")))


def split_arguments(y: PyTree, share: ArrayLike, *, real: bool) -> tuple[PyTree, Array]:
    dtype = tree_dtype(y)
    y, share = as_arrays(y, "y", dtype, real=real), as_scalar(share, "share")
    check_finite_leaves(y, "y")
    check_between(share, "share", 0, 1)
    return y, share.astype(dtype)


def like_data(y: PyTree, copies: list[Array], share: Array, valid: Array) -> tuple[PyTree, PyTree]:
    """Two flat copies in the form of y, or NaN if they were made from invalid arguments."""
    valid &= (share > 0) & (share < 1)
    kept, held_out = (Layout.of(y).join(jnp.where(valid, copy, jnp.nan)) for copy in copies)
    return kept, held_out


def flatten(data: PyTree) -> Float[Array, " m"]:
    return Layout.of(data).flatten(data)
