"""A complex array as a real one with a leading axis for its two parts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from invjax._core import checks


def split(z: ArrayLike) -> Float[Array, "2 ..."]:
    """The real part and then the imaginary part, which for a real z is zero."""
    z = checks.as_numbers(z, "z")
    # Staying concrete under a caller's jit keeps the value open to checks.
    with jax.ensure_compile_time_eval():
        return jnp.stack([jnp.real(z), jnp.imag(z)])


def join(parts: Float[Array, "2 ..."]) -> Complex[Array, "..."]:
    """The inverse of `split`."""
    return jax.lax.complex(parts[0], parts[1])


def on_both_parts(function: Callable[[Array], Array], z: Complex[Array, "..."]) -> Array:
    """Extend a linear function of real arrays to a complex one, in one batched call."""
    images = jax.vmap(function)(split(z))
    return images[0] + 1j * images[1] if jnp.iscomplexobj(images) else join(images)
