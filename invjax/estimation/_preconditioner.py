"""The default preconditioner, learned from a few products with the Hessian.

H is modelled as D C D, with D diagonal and C a convolution, as in Fessler and Booth (1999). They
derive both from the system matrix. Here D**2 is the diagonal of H, and C is the diagonal of
D^-1 H D^-1 in the cosine basis of each array, both measured by random probes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import fft
from jaxtyping import Array

from invjax._core.layout import Layout
from invjax._numerics import probes, safe
from invjax._numerics.cg import LinearMap
from invjax.estimation._denoise import denoised_mean
from invjax.estimation._problem import Problem

_PROBES = 4
# Shorter axes are taken for components, and not for space or time.
_SHORTEST_AXIS = 8
# Up to this length a matrix product beats the fast transform.
_LONGEST_BY_MATRIX = 256


def precondition(problem: Problem, x: Array) -> tuple[Array, LinearMap]:
    """The root of the Hessian's diagonal at x, and the user's or the default preconditioner."""
    layout, hessian = problem.x_layout, problem.hessian(x)
    signs = probes.draw(jax.random.key(0), _PROBES, x.shape, x.dtype)
    lengths = jnp.sqrt(_diagonal(hessian, signs, layout))
    if problem.preconditioner is not None:
        return lengths, problem.preconditioner

    def to_pixels(v: Array) -> Array:
        return _cosine(v, layout, inverse=True) / lengths

    def to_spectrum(v: Array) -> Array:
        return _cosine(v / lengths, layout, inverse=False)

    spectrum = _diagonal(lambda v: to_spectrum(hessian(to_pixels(v))), signs, layout)
    return lengths, lambda v: to_pixels(to_spectrum(v) / spectrum)


def _diagonal(matvec: LinearMap, signs: Array, layout: Layout) -> Array:
    """A positive estimate of a matrix's diagonal (Bekas, Kokiopoulou and Saad, 2007)."""
    samples = signs * jax.vmap(matvec)(signs)
    samples = jnp.where(jnp.isfinite(samples), samples, 0)

    def estimate(samples: Array) -> Array:
        mean, error = denoised_mean(samples, (None, 5), caution=2, window=5)
        return jnp.maximum(jnp.abs(mean), error)

    diagonal = layout.flatten(jax.tree.map(estimate, layout.unflatten(samples)))
    return jnp.where(diagonal > 0, diagonal, safe.magnitude(diagonal))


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
