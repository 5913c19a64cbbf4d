"""The default preconditioner, learned from a few products with the Hessian.

H is modelled as D C D, with D diagonal and C a convolution, as in Fessler and Booth (1999). They
derive both from the system matrix. Here D**2 is the diagonal of H, and C is the diagonal of
D^-1 H D^-1 in the cosine basis of each array, both measured by random probes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import fft
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._core.layout import Layout
from invjax._numerics.linear import probes
from invjax._numerics.linear.cg import LinearMap
from invjax.estimation._denoise import denoised_mean
from invjax.estimation._problem import Problem

_PROBES = 4
_PASSES = 6
# Sizes whose logarithms stray from their mean by less than this, on average, count as alike.
_ALIKE = 0.6
# Shorter axes are taken for components, and not for space or time.
_SHORTEST_AXIS = 8
# Up to this length a matrix product beats the fast transform.
_LONGEST_BY_MATRIX = 256


class Learned(NamedTuple):
    """D, and the diagonal of C, which is None if the user gave a preconditioner."""

    lengths: Float[Array, " n"]
    spectrum: Float[Array, " n"] | None

    @classmethod
    def blank(cls, problem: Problem) -> "Learned":
        """One with the shapes that `learn` returns, from which a loop can start."""
        ones = jnp.ones_like(problem.units.x)
        return cls(ones, ones if problem.preconditioner is None else None)

    def inverse(self, problem: Problem) -> LinearMap:
        """The user's or the default approximation of the inverse Hessian."""
        if (given := problem.preconditioner) is not None:
            unit = problem.units.x / jnp.max(problem.units.x)
            return lambda v: given(v / unit) / unit

        def apply(v: Array) -> Array:
            assert self.spectrum is not None
            spectrum = _cosine(v / self.lengths, problem.x_layout, inverse=False)
            return _cosine(spectrum / self.spectrum, problem.x_layout, inverse=True) / self.lengths

        return apply


def precondition(problem: Problem, x: Array) -> tuple[Array, LinearMap]:
    """The root of the Hessian's diagonal at x, and the user's or the default preconditioner."""
    learned = learn(problem, x)
    return learned.lengths, learned.inverse(problem)


def learn(problem: Problem, x: Array) -> Learned:
    """Probe the Hessian at x."""
    layout, hessian = problem.x_layout, problem.hessian(x)
    if problem.preconditioner is not None:
        return Learned(jnp.sqrt(_levelled(_diagonal(hessian, layout, x.dtype), layout)), None)

    def measure(last: Learned, in_cosines: Array) -> tuple[Learned, None]:
        """D and then C, as two turns of a loop, so that the probing is compiled once."""

        def to_pixels(v: Array) -> Array:
            return _cosine(v, layout, inverse=True) / last.lengths

        def to_spectrum(v: Array) -> Array:
            return _cosine(v / last.lengths, layout, inverse=False)

        def matvec(v: Array) -> Array:
            product = hessian(jax.lax.cond(in_cosines, to_pixels, lambda v: v, v))
            return jax.lax.cond(in_cosines, to_spectrum, lambda v: v, product)

        diagonal = _diagonal(matvec, layout, x.dtype)
        lengths = jnp.where(in_cosines, last.lengths, jnp.sqrt(_levelled(diagonal, layout)))
        return Learned(lengths, diagonal), None

    return jax.lax.scan(measure, Learned.blank(problem), jnp.array([False, True]))[0]


def _diagonal(matvec: LinearMap, layout: Layout, dtype: DTypeLike) -> Array:
    """A positive estimate of a matrix's diagonal (Bekas, Kokiopoulou and Saad, 2007).

    Large rows drown the small ones in noise. So while the rows differ much in size, they are
    balanced and probed again.
    """
    # Random signs, and sizes that vary so that the entries of a short row never cancel exactly.
    z = 2 * probes.irregular(_PROBES * layout.size, dtype, seed=1).reshape(_PROBES, layout.size)
    z += jnp.copysign(0.5, z)

    def probe(carry: tuple) -> tuple:
        _, scale, passes, _ = carry
        samples = jax.vmap(lambda z: matvec(z / scale) / scale / z)(z)
        samples = jnp.where(jnp.isfinite(samples), samples, 0)
        sizes = jnp.mean(jnp.abs(samples), axis=0)
        logs = jnp.log(sizes)
        spread = jnp.mean(jnp.abs(logs - jnp.mean(logs, where=sizes > 0)), where=sizes > 0)
        balanced = scale * jnp.sqrt(jnp.where(sizes > 0, sizes, 1))
        return samples * scale[None] ** 2, balanced, passes + 1, spread

    start = z, jnp.ones_like(z[0]), 0, jnp.array(jnp.inf, dtype)
    samples = jax.lax.while_loop(lambda c: (c[3] > _ALIKE) & (c[2] < _PASSES), probe, start)[0]

    def estimate(samples: Array) -> Array:
        mean, error = denoised_mean(samples, (None, 5), caution=3, window=5)
        return jnp.minimum(jnp.maximum(jnp.abs(mean), error), 5 * jnp.max(jnp.abs(samples), axis=0))

    diagonal = layout.flatten(jax.tree.map(estimate, layout.unflatten(samples)))
    return jnp.where(diagonal > 0, diagonal, safe.magnitude(diagonal))


def _levelled(diagonal: Array, layout: Layout) -> Array:
    """The diagonal, made constant on each array whose entries are alike, outliers aside.

    Ignoring a mild variation costs little. A rough D mixes the frequencies of C, which costs as
    much as C is ill-conditioned.
    """

    def level(entries: Array) -> Array:
        middle = jnp.mean(jnp.log(entries))
        stray = jnp.abs(jnp.log(entries) - middle)
        return jnp.where((jnp.mean(stray) < _ALIKE) & (stray < 3), jnp.exp(middle), entries)

    return layout.flatten(jax.tree.map(level, layout.unflatten(diagonal)))


def _cosine(v: Array, layout: Layout, *, inverse: bool) -> Array:
    """The orthonormal cosine transform of each array along its long axes."""

    def transform(array: Array) -> Array:
        for axis, n in enumerate(array.shape):
            if n > _LONGEST_BY_MATRIX:
                array = (fft.idct if inverse else fft.dct)(array, axis=axis, norm="ortho")
            elif n >= _SHORTEST_AXIS:
                basis = scipy.fft.dct(np.eye(n, dtype=array.dtype), axis=0, norm="ortho")
                product = jnp.tensordot(array, basis, (axis, 0 if inverse else 1))
                array = jnp.moveaxis(product, -1, axis)
        return array

    import scipy.fft

    return layout.flatten(jax.tree.map(transform, layout.unflatten(v)))
