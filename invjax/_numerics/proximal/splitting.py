"""Near-circulant splitting, for a large problem whose f is quadratic (Ryu, Ko and Won 2020).

It is Chambolle and Pock's (2011) method, with a dual variable for f, for each term and for the box.
Each of these parts has a weight w_j and a matrix G_j, which is f's Hessian or the term's K'K. The
step in x is preconditioned by a matrix M, and is stable if M is at least sum_j w_j G_j. Here M is a
periodic convolution between two diagonals, so a step costs one gradient and one pair of FFTs.

The dual variable of f is its gradient at a running average of x (Lan and Zhou 2018), so f is known
through its gradient alone. Every few steps that average is certified, the weights are adapted to
how far the variables have moved (Applegate et al. 2021), and M is raised if it was too low.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from invjax._core import safe
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.iterate import Accuracy, Iterate, Scalar
from invjax._numerics.linear.dense import dots
from invjax._numerics.proximal.problem import ProximalProblem, dual_step, total
from invjax._numerics.trees import either

# The steps between two certificates, and how many dual steps each is taken to cost.
_STEPS_PER_ROUND, _STEP_COST = 10, 5
# Each step is lengthened by this factor, which must be below 2.
_RELAXATION = 1.7
# Estimated spectra are first raised by this factor. A round in which M fell short by as much again
# is taken back.
_MARGIN = 1.3
# The first weight of f, and the first step of a proximal map, for an x of about unit size.
_FIRST_WEIGHT, _FIRST_PROX_STEP = 0.35, 1 / 30
# The best weights were these shares of the estimates in `_adapted`, on denoising, deblurring,
# inpainting and tomography. Half or twice as much costs up to half as many steps again.
_SMOOTH_SHARE, _TERM_SHARE = 0.7, 0.6
# A weight moves to its estimate by this power of their ratio, which counts as at most so large.
# The power fades over so many steps, so that the method ends as one with fixed weights.
_ADAPTATION, _LARGEST_RATIO, _FADING = 0.6, 30.0, 1000
# A part that does not move loses its weight, but only so far that it can soon regain it.
_LEAST_WEIGHT = 1e-3
# An unknown whose metric is above this is not so by chance.
_STIFF = 2.5
# Rounding x, times a term's weight, may use up this share of the tolerance.
_ROUNDING_SHARE = 0.1


def diagonal(metric: Array) -> Array:
    """The square of f's diagonal in M. It is 1 but for unknowns that are far stiffer than most.

    Any other entry spreads f's spectrum over all frequencies, so the metric's noise must stay out.
    """
    return jnp.maximum(metric / _STIFF, 1)


class Memory(NamedTuple):
    """What one solve learns for the next. Each vector has an entry for f, the terms and any box.

    Attributes:
        weights: The w_j, over their parts' strengths.
        margins: The factors on the parts' spectra in M.
        box_duals: The dual variable of the box, if there is one.
    """

    weights: Float[Array, " parts"]
    margins: Float[Array, " parts"]
    box_duals: tuple[Array, ...]

    @classmethod
    def first(cls, x: Array, terms: int, is_bounded: bool) -> "Memory":
        weights = [_FIRST_WEIGHT] + [1 / _FIRST_PROX_STEP] * (terms + is_bounded)
        margins = [_MARGIN] * (1 + terms) + [1.0] * is_bounded
        box_duals = (jnp.zeros_like(x),) * is_bounded
        return cls(jnp.array(weights, x.dtype), jnp.array(margins, x.dtype), box_duals)


class _Box(NamedTuple):
    """The bounds as one more term."""

    lower: ArrayLike
    upper: ArrayLike

    def transform(self, x: Array) -> Array:
        return x

    def prox(self, z: Array, step: Array) -> Array:
        return jnp.clip(z, self.lower, self.upper)


class _Variables(NamedTuple):
    """x, which may be outside the box; its running average; and the terms' and the box's duals."""

    x: Array
    average: Array
    duals: tuple[PyTree, ...]


class _Preconditioner(NamedTuple):
    """M = D C D, where D is the diagonal `lengths` and C has the `spectrum` along the `axes`."""

    lengths: Array
    spectrum: Array
    axes: tuple[int, ...]

    def solve(self, v: Array) -> Array:
        waves = jnp.fft.rfftn(v / self.lengths, axes=self.axes)
        waves = jax.lax.complex(waves.real / self.spectrum, waves.imag / self.spectrum)
        return jnp.fft.irfftn(waves, [v.shape[a] for a in self.axes], self.axes) / self.lengths

    def power(self, v: Array) -> Array:
        """The share of |D v|^2 at each frequency of the spectrum."""
        waves, last = jnp.fft.rfftn(v * self.lengths, axes=self.axes), self.axes[-1]
        index = jax.lax.broadcasted_iota(jnp.int32, waves.shape, last)
        # The transform of a real array leaves out the mirror image of all other frequencies.
        copies = jnp.where((index == 0) | (2 * index == v.shape[last]), 1, 2).astype(v.dtype)
        count = math.prod(v.shape[axis] for axis in self.axes)
        return copies / count * (waves.real**2 + waves.imag**2)


def solve(problem: ProximalProblem, start: Iterate, accuracy: Accuracy, max_steps: int) -> Iterate:
    """The minimum of a problem that has `spectra`. The result's `memory` suits the next start."""
    x = jnp.clip(start.x, problem.lower, problem.upper)
    memory = start.memory or Memory.first(x, len(problem.terms), problem.is_bounded)
    return jax.lax.while_loop(
        lambda state: state[1].code == RUNNING,
        lambda state: _Splitting.of(problem).round(*state, accuracy, max_steps),
        (_Variables(x, x, start.duals + memory.box_duals), start._replace(x=x, memory=memory)),
    )[1]


class _Splitting(NamedTuple):
    """The problem by parts. `strengths` and `spectra` have f first, and `terms` any box last."""

    problem: ProximalProblem
    terms: tuple
    strengths: Float[Array, " parts"]
    spectra: tuple[Array, ...]

    @classmethod
    def of(cls, problem: ProximalProblem) -> "_Splitting":
        one = jnp.ones_like(problem.strengths[0])
        terms, strengths, spectra = problem.terms, problem.strengths, problem.spectra
        if not problem.is_bounded:
            return cls(problem, terms, jnp.stack([one, *strengths]), spectra)
        box = _Box(problem.lower, problem.upper)
        strengths = one, *strengths, total(strengths) / 2
        return cls(problem, (*terms, box), jnp.stack(strengths), (*spectra, one))

    def preconditioner(self, memory: Memory) -> _Preconditioner:
        factors = memory.margins * memory.weights * self.strengths
        parts = [factors[j] * spectrum for j, spectrum in enumerate(self.spectra)]
        spectrum = total(parts)
        share = jnp.divide(*_dots([(parts[0], 1), (spectrum, 1)]))
        lengths = jnp.sqrt(share * diagonal(self.problem.metric) + (1 - share))
        return _Preconditioner(lengths, spectrum, self.problem.axes)

    def ascend(self, at: _Variables, weights: Array) -> tuple[tuple, tuple]:
        """The next dual variables, and the points at which they are subgradients."""
        pairs = enumerate(zip(self.terms, at.duals, strict=True), start=1)
        duals, nearest = zip(
            *(dual_step(g, at.x, p, 1 / weights[j]) for j, (g, p) in pairs), strict=True
        )
        return duals, nearest

    def step(self, at: _Variables, weights: Array, M: _Preconditioner) -> _Variables:
        self.problem.on_step()
        average = at.average + weights[0] / (1 + weights[0]) * (at.x - at.average)
        duals, count = self.ascend(at, weights)[0], len(self.problem.terms)
        ahead = jax.tree.map(lambda new, old: 2 * new - old, duals, at.duals)
        slope = self.problem.smooth(2 * average - at.average)[1]
        slope += self.problem.subgradient(ahead[:count])
        slope += sum(self.strengths[-1] * push for push in ahead[count:])
        new = _Variables(at.x - M.solve(slope), average, duals)
        return jax.tree.map(lambda new, old: old + _RELAXATION * (new - old), new, at)

    def curvatures(self, v: Array, M: _Preconditioner) -> tuple[Array, Array]:
        """v'G_j v for each part, and what its spectrum makes of that."""
        bent = jax.jvp(lambda x: self.problem.smooth(x)[1], (v,), (v,))[1]
        images = [jax.jvp(term.transform, (v,), (v,))[1] for term in self.terms]
        power = M.power(v)
        pairs = [(v, bent), *((z, z) for z in images), *((s, power) for s in self.spectra)]
        true, modelled = _dots(pairs).reshape(2, -1)
        return true, modelled

    def round(
        self, first: _Variables, before: Iterate, accuracy: Accuracy, max_steps: int
    ) -> tuple[_Variables, Iterate]:
        """A few steps with fixed weights, and the point that they lead to."""
        memory, M = before.memory, self.preconditioner(before.memory)
        count = jnp.minimum(_STEPS_PER_ROUND, max_steps - before.steps)
        last, previous = jax.lax.fori_loop(
            0,
            count,
            lambda _, pair: (self.step(pair[0], memory.weights, M), pair[0].x),
            (first, first.x),
        )
        steps = before.steps + count

        # If any direction is unstable, the last step points along it.
        final = last.x - previous
        moves = jnp.stack([final / safe.magnitude(final), last.x - first.x])
        true, modelled = jax.vmap(lambda v: self.curvatures(v, M))(moves)
        margins, stable = _safeguarded(memory, self.strengths, true[0], modelled[0])
        moved = jax.tree.map(jnp.subtract, last.duals, first.duals)
        weights = _adapted(memory.weights, moved, true[1], margins * modelled[1], steps)
        last, weights = either(stable, (last, weights), (first, memory.weights))

        is_last = (steps >= max_steps) | accuracy.is_spent(steps)
        work = jnp.where(is_last, jnp.inf, _STEP_COST * steps.astype(last.x.dtype))
        found, greatest = self.certified(last, before, accuracy.tolerance(work, steps))
        weights = jnp.minimum(weights, greatest / self.strengths).at[0].set(weights[0])
        code = first_status(
            (found.code != RUNNING, found.code),
            (~jnp.isfinite(margins).all(), Status.BREAKDOWN),
            (is_last, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        memory = found.memory._replace(weights=weights, margins=margins)
        return last, found._replace(steps=steps, code=code, memory=memory)

    def certified(
        self, at: _Variables, point: Iterate, tolerance: Scalar
    ) -> tuple[Iterate, Scalar]:
        """The average, set on its bounds, with its verdict; and rounding's limit on weights."""
        problem, count = self.problem, len(self.problem.terms)
        duals, nearest = self.ascend(at, point.memory.weights)
        x = at.average
        if problem.is_bounded:
            inside = (nearest[-1] > problem.lower) & (nearest[-1] < problem.upper)
            x = jnp.where(inside, jnp.clip(x, problem.lower, problem.upper), nearest[-1])
        memory, duals = point.memory._replace(box_duals=duals[count:]), duals[:count]
        gap, subgradient = problem.gap(x, nearest[:count], duals), problem.subgradient(duals)
        code, _ = problem.certify(
            problem.evaluate(x), duals, subgradient, gap, point.curvature, tolerance
        )
        slope, size = jnp.sqrt(_dots([(subgradient, subgradient), (x, x)]))
        allowed = _ROUNDING_SHARE * tolerance * slope / size
        greatest = jnp.fmax(allowed / jnp.finfo(x.dtype).eps, point.curvature)
        return point._replace(x=x, duals=duals, gap=gap, code=code, memory=memory), greatest


def _dots(pairs: list[tuple[PyTree, PyTree]]) -> Array:
    """The inner product of each pair. Arrays of one size share a pass, which compiles sooner."""
    by_size: dict[int, list[tuple[int, Array]]] = {}
    for i, pair in enumerate(pairs):
        for product in jax.tree.leaves(jax.tree.map(jnp.multiply, *pair)):
            by_size.setdefault(product.size, []).append((i, product.ravel()))
    sums: list[list[Array]] = [[] for _ in pairs]
    for group in by_size.values():
        found = dots([(product, jnp.ones_like(product)) for _, product in group])
        for (i, _), one in zip(group, found, strict=True):
            sums[i].append(one)
    return jnp.stack([total(parts) for parts in sums])


def _safeguarded(
    memory: Memory, strengths: Array, true: Array, modelled: Array
) -> tuple[Array, Bool[Array, ""]]:
    """The margins that make M large enough along a step, and whether it nearly was."""
    weights, margins = memory.weights * strengths, memory.margins
    needed, given = jnp.sum(weights * true), jnp.sum(weights * margins * modelled)
    raised = jnp.clip(jnp.nan_to_num(1.1 * true / modelled, nan=jnp.inf), margins, 10 * margins)
    stable = jnp.isfinite(needed + given) & (needed <= _MARGIN * given)
    return jnp.where(stable & (needed <= given), margins, raised), stable


def _adapted(weights: Array, moved: tuple, true: Array, modelled: Array, steps: Array) -> Array:
    """The weights after a round in which the duals `moved`, and x's move had these curvatures.

    A term's weight balances the two moves: it is |dp| / |K dx|. That of f is Nesterov's, the root
    of the ratio of the curvature that the steps meet to the one that M allows for.
    """
    squares = jnp.concatenate([true[:1], _dots([(change, change) for change in moved])])
    shares = jnp.array([_SMOOTH_SHARE] + [_TERM_SHARE] * len(moved), weights.dtype)
    estimates = shares * jnp.sqrt(squares / true.at[0].set(modelled[0]))
    ratios = jnp.clip(
        jnp.nan_to_num(estimates / weights, nan=1), 1 / _LARGEST_RATIO, _LARGEST_RATIO
    )
    power = _ADAPTATION / (1 + steps.astype(weights.dtype) / _FADING)
    return jnp.maximum(weights * ratios**power, _LEAST_WEIGHT)
