"""Noise models: how data scatter about their mean.

Data are a pytree of arrays. Wherever a matrix or a vector stands for them, their leaves are
flattened and joined in the order of `jax.tree.leaves`.
"""

from invjax.noise._base import Noise
from invjax.noise._counts import Poisson, check_whole_counts
from invjax.noise._normal import Autoregressive, Gaussian
from invjax.noise._robust import Huber, Laplace

__all__ = ["Autoregressive", "Gaussian", "Huber", "Laplace", "Noise", "Poisson"]
