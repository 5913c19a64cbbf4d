"""The base of penalties, with every hook that `regularize` reads."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from invjax._core.checks import Shape, cast_floats
from invjax._core.hooks import WithHooks, hook, overrides
from invjax.operators import Operator


class Penalty(WithHooks):
    """The base of your own penalty, `value(transform(x))`, which must be convex.

    Define `value`. If it has kinks, define `prox` too; without one it must have two continuous
    derivatives. A subclass is an Equinox module, so derivatives reach the arrays in its fields.
    Calling a penalty on x gives its value there.

    The other methods are optional, and the built-in penalties use no others. Leaving one out costs
    speed, and never changes the minimum.

    Example:
        ```python
        import jax.numpy as jnp
        import invjax as ij

        class Rises(ij.penalties.Penalty):  # only upward steps cost anything
            def transform(self, x):
                return jnp.diff(x)

            def value(self, z):
                return jnp.sum(jnp.maximum(z, 0))

            def prox(self, z, step):
                return z - jnp.clip(z, 0, step)

        fit = ij.regularize(jnp.eye(3), [3.0, 1.0, 2.0], penalty=Rises(), strength=9.0)
        assert jnp.allclose(fit.x, jnp.array([3.0, 1.5, 1.5]), atol=1e-3)
        ```
    """

    def __call__(self, x: ArrayLike) -> Float[Array, ""]:
        """The penalty of x.

        Args:
            x: an array of the shape of the unknowns.

        Returns:
            `value(transform(x))`.

        Raises:
            TypeError: for a penalty with further unknowns.
        """
        x = 1.0 * jnp.asarray(x)
        if hook(self, "further_unknowns")(x.shape):
            raise TypeError(f"{type(self).__name__} has further unknowns, which only a fit finds.")
        return self.value(self.transform(x))

    def transform(self, x: Array) -> PyTree:
        """What is penalized, as a linear function of x. By default it is x itself.

        Args:
            x: the unknowns, which may be complex.

        Returns:
            An array, or any pytree of arrays.
        """
        return x

    @abc.abstractmethod
    def value(self, z: PyTree) -> Float[Array, ""]:
        """The penalty of a transformed x.

        Args:
            z: what `transform` returned.

        Returns:
            One finite, real number that is at least 0.
        """

    def prox(self, z: PyTree, step: Array) -> PyTree:
        """The proximal map: the u that minimises `step * value(u) + |u - z|**2 / 2`.

        Args:
            z: like what `transform` returns.
            step: a positive number.

        Returns:
            u, like z.

        Raises:
            NotImplementedError: by default, which marks the penalty as smooth.
        """
        raise NotImplementedError(f"{type(self).__name__} has no prox.")

    def has_kinks(self) -> bool:
        """Whether the slope of `value` jumps anywhere.

        Returns:
            By default, whether `prox` is defined.
        """
        return overrides(self, Penalty, "prox")

    def homogeneity(self) -> int | None:
        """The degree of `value`. It lets the solvers work at unit size, whatever the units of x.

        Returns:
            d, if scaling z by c scales the value by `c**d`; or None, which is the default.
        """
        return None

    def is_separable(self) -> bool | None:
        """Whether the penalty is a sum of functions of single unknowns.

        Such a penalty needs no dual steps, and its `prox` is given a step for each unknown.

        Returns:
            True or False; or None, the default, to have it read from `transform` and `prox`.
        """
        return None

    def quadratic_operator(self, shape: Shape) -> Operator | None:
        """The J of a penalty that is `|J x|**2`, which then has every rule and a posterior.

        A `value` that is a weighted sum of squares is recognized without this. An operator with
        entries or a known structure lets the faster engines take large problems.

        Args:
            shape: that of x.

        Returns:
            J, or by default None.
        """
        return None

    def dual_step_bound(self, steps: Array) -> Array | None:
        """A diagonal matrix that is at least `K diag(steps) K'`, where K is the transform.

        It lets each unknown take a step of its own length. `prox` is then given that diagonal as
        its step.

        Args:
            steps: a positive number for each unknown, shaped like x.

        Returns:
            An array that broadcasts to each array of z; or None, the default, for equal steps.
        """
        return None

    def completed(self, variation: Float[Array, ""]) -> "Penalty":
        """The penalty with any option filled in that follows from the data.

        Args:
            variation: the standard deviation of a rough solution, in the units of x.

        Returns:
            A penalty of the same class, which `fit.penalty` shows. By default it is this one.
        """
        return self

    def is_tuned(self) -> bool:
        """Whether a rule that chooses the strength is also to choose what `completed` is given.

        Returns:
            By default False.
        """
        return False

    def specialized(self, like: jax.ShapeDtypeStruct) -> "Penalty":
        """The penalty for one call. It is asked for first, and outside any program of ours.

        Args:
            like: the shape and the type of x.

        Returns:
            A penalty of the same class. By default, this one with its arrays in x's precision.
        """
        return cast_floats(self, jnp.finfo(like.dtype).dtype)

    def is_minimised(self) -> bool:
        """Whether `prox` belongs to `value`. If not, the fit is a fixed point, as for `Denoiser`.

        Returns:
            By default True.
        """
        return True

    def is_valid(self) -> Bool[ArrayLike, ""]:
        """Whether options that may be traced are in range. If not, the fit is `INVALID_INPUT`.

        Returns:
            By default True.
        """
        return True

    def further_unknowns(self, shape: Shape) -> int:
        """How many arrays like x the penalty is also minimised over.

        If there are any, `transform` receives x and those arrays, stacked along a new first axis.

        Args:
            shape: that of x.

        Returns:
            Their number, which by default is 0.
        """
        return 0

    def summands(self) -> tuple["Penalty", ...]:
        """The parts of the penalty that have a strength each. They share its further unknowns.

        Returns:
            By default, the penalty alone.
        """
        return (self,)
