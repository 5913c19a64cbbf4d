"""The proximal solvers, for a penalty with a `prox` and for large least squares in a box."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from invjax._numerics.iterate import Iterate
from invjax._numerics.linear.power import largest_eigenvalue
from invjax._numerics.proximal.problem import ProximalProblem
from invjax._numerics.proximal.solver import LARGEST_DENSE, solve
from invjax._numerics.proximal.splitting import Memory, diagonal
from invjax._numerics.trees import constant
from invjax.regularization._system import Scalar
from invjax.regularization.objective import ScaledObjective, signs, typical
from invjax.regularization.solvers._base import Solver
from invjax.regularization.solvers._spectra import eigenvalues, half, long_axes

_MOST_STEPS = 30_000
# Estimated column lengths within this factor of the typical one are taken to equal it.
_LENGTH_NOISE = 1.6
# Where a term ties neighbours together, no unknown's curvature is taken below this share.
_LEAST_CURVATURE = 0.03
# A model that stores this share of its entries is dense. A complex matrix stores a quarter.
_DENSE_SHARE = 0.25
# Where the data's spectrum is low, a few views or an image's border lift the true curvature far
# above it. So this share of its mean is added. Without that, splitting would raise all of it.
_FLOOR = 0.3


class ProximalGradient(Solver):
    """The solver of `_numerics.proximal`.

    Attributes:
        max_steps: Of one solve, or None for the default.
        metric: The diagonal in which steps are taken, of typical size 1.
        dual_metrics: As `ProximalProblem` takes them.
        lipschitz: Likewise, for each term at a strength of 1.
        spectra: For splitting, those of the data term and of every term at a strength of 1.
    """

    max_steps: int | None = eqx.field(static=True)
    metric: Float[Array, "..."] = eqx.field(default=None)
    dual_metrics: tuple[Array, ...] = ()
    lipschitz: tuple[Scalar, ...] = ()
    spectra: tuple[Array, ...] = ()

    name = "proximal"

    @property
    def limit(self) -> int:
        return self.max_steps or _MOST_STEPS

    def init(self, objective: ScaledObjective, start: Iterate) -> tuple[Solver, Iterate]:
        x, terms = start.x, [term for term in _with_prox(objective).terms if term.has_prox]
        metric = _metric(objective)
        bounds = [term.dual_step_bound(1 / metric) for term in terms]
        splits = _suits_splitting(objective)
        if splits:  # It takes no dual steps, and a derivative is right for any bound.
            bounds = [jnp.ones((), x.dtype) for _ in terms]
        elif any(bound is None for bound in bounds):
            metric = jnp.ones_like(x)
            bounds = [term.dual_step_bound(metric) for term in terms]
        dual_metrics = tuple(
            1.1 * _squared_norm(term.transform, x, 30) if bound is None else bound
            for term, bound in zip(terms, bounds, strict=True)
        )
        weights = objective.data.root_weights(objective.y)
        _, forward = jax.linearize(lambda x: weights * objective.mean(x), x)
        curvature = 2.1 * _squared_norm(lambda v: forward(v / jnp.sqrt(metric)), x, 5)
        spectra: tuple[Array, ...] = ()
        if splits:
            lengths = jnp.sqrt(diagonal(metric))
            maps = (lambda v: forward(v / lengths)), *(term.flat for term in objective.terms)
            data, *others = eigenvalues(maps, x)
            data += _FLOOR * jnp.mean(data, long_axes(x.shape), keepdims=True)
            spectra = tuple(map(half, (data, *others)))
            start = start._replace(memory=Memory.first(x, len(terms), objective.source.is_bounded))
        shapes = [jax.eval_shape(term.transform, x) for term in terms]
        duals = tuple(jax.tree.map(lambda z: jnp.zeros(z.shape, z.dtype), shapes))
        noise = signs(x.shape, x.dtype)
        lipschitz = tuple(term.value(term.transform(noise)) / x.size**0.5 for term in terms)
        return (
            dataclasses.replace(
                self, metric=metric, dual_metrics=dual_metrics, lipschitz=lipschitz, spectra=spectra
            ),
            start._replace(duals=duals, curvature=jnp.where(curvature > 0, curvature, 1)),
        )

    def solve(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        problem = self.pose(objective)._replace(on_step=objective.count_step)
        return solve(problem, start, objective.accuracy, self.limit)

    def pose(self, objective: ScaledObjective) -> ProximalProblem:
        """The objective as `_numerics.proximal` takes it."""
        objective = _with_prox(objective)
        source, strengths, (lower, upper) = objective.source, objective.strengths, objective.bounds
        places = [i for i, term in enumerate(objective.terms) if term.has_prox]
        terms, least = (
            tuple(objective.terms[i] for i in places),
            jnp.finfo(strengths.dtype).eps ** 2,
        )
        weighted = objective.data.root_weights(objective.y) * objective.y
        lipschitz = sum(strengths[i] * s for i, s in zip(places, self.lipschitz, strict=True))
        return ProximalProblem(
            smooth=jax.value_and_grad(objective.smooth),
            is_quadratic=_is_quadratic(objective),
            terms=terms,
            strengths=tuple(strengths[i] + least for i in places),
            lower=lower,
            upper=upper,
            metric=self.metric,
            dual_metrics=self.dual_metrics,
            data_norm=jnp.linalg.norm(constant(weighted).ravel()),
            lipschitz=constant(lipschitz),
            unknowns_of=terms[0].as_x if _is_direct(objective) else None,
            spectra=self._spectra_at(objective) if self.spectra else (),
            axes=long_axes(self.metric.shape),
            is_bounded=source.is_bounded,
        )

    def _spectra_at(self, objective: ScaledObjective) -> tuple[Array, ...]:
        """That of the smooth part's Hessian, which holds the quadratic terms; and the others'."""
        smooth, others = self.spectra[0], []
        for i, (term, spectrum) in enumerate(zip(objective.terms, self.spectra[1:], strict=True)):
            if term.has_prox:
                others.append(spectrum)
            else:
                smooth += constant(objective.strengths[i]) * spectrum
        return 2 * smooth, *others


def _suits_splitting(objective: ScaledObjective) -> bool:
    """Whether splitting is faster than gradient steps.

    It saves their inner steps, so there must be some. Its x strays outside the bounds, where the
    deviance of counts, or a nonlinear model, may be far stiffer than at the minimum. A dense matrix
    is seldom near a convolution, and on one such as Laplace's kernel splitting is far slower.
    """
    source = objective.source
    stored = sum(leaf.size for leaf in jax.tree.leaves(source.model) if eqx.is_array(leaf))
    is_dense = stored >= _DENSE_SHARE * source.unknowns * source.y.size
    is_large = math.prod(objective.shape) > LARGEST_DENSE and bool(long_axes(objective.shape))
    has_inner_steps = any(term.has_prox for term in objective.terms) and not _is_direct(objective)
    return is_large and has_inner_steps and _is_quadratic(objective) and not is_dense


def _is_quadratic(objective: ScaledObjective) -> bool:
    """Whether the part that has no proximal map is."""
    source, terms = objective.source, objective.terms
    has_squares = source.is_linear and source.data.is_quadratic
    return has_squares and all(term.has_prox or term.is_quadratic for term in terms)


def _is_direct(objective: ScaledObjective) -> bool:
    """Whether the other terms and the bounds have a joint proximal map in closed form."""
    terms = [term for term in objective.terms if term.has_prox]
    return len(terms) == 1 and terms[0].is_direct(objective.source.is_bounded)


def _with_prox(objective: ScaledObjective) -> ScaledObjective:
    """The certificate measures against the terms with a `prox`, so there must be some."""
    if any(term.has_prox for term in objective.terms):
        return objective
    return dataclasses.replace(objective, terms=tuple(term.by_prox() for term in objective.terms))


def _metric(objective: ScaledObjective) -> Array:
    """The squared column lengths over the typical one, without the noise of their estimate."""
    lengths = objective.survey.lengths
    if objective.source.complex_x:
        longer = lengths.max(axis=lengths.ndim - len(objective.source.shape), keepdims=True)
        lengths = jnp.broadcast_to(longer, lengths.shape)
    ratio = lengths / typical(lengths)
    ratio = jnp.where(ratio > jnp.finfo(ratio.dtype).eps, ratio, 1)
    metric = jnp.clip(1, ratio / _LENGTH_NOISE, ratio * _LENGTH_NOISE) ** 2
    tied = not all(term.traits.is_separable for term in objective.terms)
    return jnp.maximum(metric, _LEAST_CURVATURE) if tied else metric


def _squared_norm(linear: Callable[[Array], PyTree], x: Array, steps: int) -> Scalar:
    """The largest eigenvalue of K'K, from below."""

    def gram(v: Array) -> Array:
        image, transposed = jax.vjp(linear, v)
        return transposed(image)[0]

    # A zero in the start could hide the longest column.
    return largest_eigenvalue(gram, 1 + 0.9 * signs(x.shape, x.dtype), steps)
