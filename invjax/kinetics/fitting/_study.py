"""What the curves of one call share, and the compiled fit of a chunk of them."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._core import safe
from invjax._core.batching import chunked_map
from invjax._core.status import Status, first_status
from invjax._numerics.trees import constant, guarded
from invjax.kinetics.fitting._options import Options, SharedErrors
from invjax.kinetics.inputs import (
    Blood,
    Frames,
    Input,
    Reference,
    bridging,
    evaluate,
    integration,
    measured,
    overlaps,
)
from invjax.kinetics.methods import (
    SUVR,
    Answer,
    Curve,
    Graphical,
    Problem,
    fit_line,
    report,
    set_by_bound,
)
from invjax.kinetics.models import Forward, Model, Params, make_forward

# Up to this many curves share the smaller of the two compiled programs.
FEW_CURVES = 16
# An array of so many entries stays in the cache.
_MOST_ENTRIES = 2**17


class Rows(NamedTuple):
    """A chunk of curves as the user gave them."""

    values: Float[Array, "n frames"]
    weights: Float[Array, "n frames"] | None
    fixed: Params
    wanted: Bool[Array, " n"]


class Study(eqx.Module):
    """What is computed once for all curves. `code` is the status of the arguments they share."""

    options: Options
    code: Array
    # The tissue curve if K1 were 1 mL/cm3/min and nothing left the tissue. A curve's ratio to it is
    # the least K1 that could explain the curve, and one above `most_uptake` is in the wrong unit.
    ceiling: Float[Array, " frames"]
    most_uptake: Float[Array, ""]

    @abc.abstractmethod
    def answer(self, curves: Curve, wanted: Bool[Array, " n"]) -> Answer:
        """Fit curves that have been screened."""

    @abc.abstractmethod
    def chunk_sizes(self) -> tuple[int, int]:
        """For a few curves, and for many."""

    def fit(self, rows: Rows) -> tuple[Answer, Float[Array, " n"]]:
        """The answers, and the least uptake that could explain each curve."""
        curves, units, uptake, code = jax.vmap(self._screen)(rows)
        good = code == int(Status.SUCCESS)
        answer = self.answer(curves, good)

        def blank(leaf: Array) -> Array:
            nothing = jnp.nan if eqx.is_inexact_array(leaf) else 0
            return jnp.where(jnp.expand_dims(good, range(1, leaf.ndim)), leaf, nothing)

        code = jnp.where(good, answer.code, code)
        scales = jnp.stack([jnp.ones_like(units), 1 / units], axis=1)[:, :, None]
        answer = answer._replace(estimates=answer.estimates * scales, rss=answer.rss * units**2)
        if answer.variance is not None:
            answer = answer._replace(variance=answer.variance * units**2)
        answer = jax.tree.map(blank, answer)._replace(code=code)
        if (errors := self.options.shared_errors) is not None:
            answer = jax.vmap(lambda one, good: _with_shared(one, good, errors))(answer, good)
        return answer, uptake

    def has_derivative(self, rows: Rows, answer: Answer) -> Bool[Array, " n"]:
        """Whether each answer is the one solution of its equations, and so moves smoothly."""
        solved = self._is_unique(rows, answer)
        if (errors := self.options.shared_errors) is not None:
            solved &= _is_among(errors.code, Status.SUCCESS, Status.AT_BOUND)
        return solved

    @abc.abstractmethod
    def _is_unique(self, rows: Rows, answer: Answer) -> Bool[Array, " n"]:
        """`has_derivative`, for given values of the shared parameters."""

    def _screen(self, row: Rows) -> tuple[Curve, Array, Array, Array]:
        """Check a curve, and return it scaled, with its scale, least uptake and status.

        One that cannot be fitted is replaced by a finite stand-in, so that no NaN enters the chunk.
        """
        options = self.options
        weights = options.weights if row.weights is None else row.weights
        assert weights is not None
        used = weights > 0
        values = jnp.where(used, row.values, 0)
        fixed = {**options.fixed, **row.fixed}
        uptake = jnp.max(safe.divide(values, self.ceiling))
        highest = jnp.max(values, where=used, initial=-jnp.inf)
        flat = jnp.all(values == highest, where=used) & (jnp.sum(used) > 1)
        if isinstance(options.model, SUVR):  # a ratio needs no change in time
            flat = jnp.all(values == 0)
        code = first_status(
            (~row.wanted, Status.MASKED),
            (self.code != int(Status.SUCCESS), self.code),
            (~jnp.isfinite(values + weights).all(), Status.NON_FINITE_INPUT),
            ((weights < 0).any() | ~options.model._within_limits(fixed), Status.INVALID_INPUT),
            (jnp.sum(used) < len(options.free), Status.INVALID_INPUT),
            (flat, Status.NO_SIGNAL),
            (uptake > self.most_uptake, Status.UNIT_MISMATCH),
        )
        good = code == int(Status.SUCCESS)
        values = jnp.where(good, values, constant(self.ceiling))
        roots = safe.sqrt(jnp.where(good, weights, 1))
        fixed = {
            name: jnp.where(good, fixed[name], constant(options.fixed[name])) for name in fixed
        }
        unit = safe.magnitude(roots * values)
        return Curve(values, roots / unit, fixed), unit, constant(uptake), code


def _is_among(code: Array, *statuses: Status) -> Bool[Array, "..."]:
    return functools.reduce(jnp.logical_or, (code == int(status) for status in statuses))


def _with_shared(answer: Answer, fitted: Array, errors: SharedErrors) -> Answer:
    """Add the variances that the shared parameters cause."""
    coupling = answer.coupling
    assert coupling is not None
    values, own = answer.estimates
    slopes = jnp.where(fitted, coupling.slopes, 0)
    added = jnp.sum(jnp.matmul(errors.root, slopes, precision="highest") ** 2, axis=0)
    noise = answer.variance
    if noise is None:
        noise = answer.rss / jnp.maximum(answer.dof, 1).astype(own.dtype)
    std = jnp.sqrt(constant(own**2 * noise + added))
    held = set_by_bound(values, std, slopes, errors.values, errors.inside)
    # With white residuals, a curve's own errors are independent of those of the shared values.
    if coupling.covariance is not None:
        covariance = jnp.where(fitted, coupling.covariance, 0)
        covariance = -errors.classical @ covariance
        added += 2 * jnp.sum(slopes * covariance, axis=0)
    added = jnp.where(fitted & errors.converged & ~held, added, jnp.nan)
    worse = fitted & (~errors.converged | (answer.code == int(Status.SUCCESS)))
    estimates = jnp.concatenate([answer.estimates, added[None]])
    code = jnp.where(worse, errors.code, answer.code)
    return answer._replace(estimates=estimates, code=code, coupling=None)


class CompartmentStudy(Study):
    """The fit of a compartment model."""

    problem: Problem
    plan: Any

    def answer(self, curves: Curve, wanted: Bool[Array, " n"]) -> Answer:
        assert self.options.method is not None
        solved = self.options.method._solve(self.problem, self.plan, curves, wanted)

        def report_one(item: tuple[Curve, Any]) -> Answer:
            curve, solved = item
            # The curve of a method that diverged is NaN, which must not reach a shared gradient.
            sound = solved.code == int(Status.SUCCESS)
            problem = self.problem
            if problem.forward.table is None:
                problem = guarded(problem, sound)
            return report(problem, curve, solved)

        return chunked_map(report_one, (curves, solved), self.problem.forward.batch)

    def _is_unique(self, rows: Rows, answer: Answer) -> Bool[Array, " n"]:
        problem, method = self.problem, self.options.method
        assert method is not None
        known = [*self.options.fixed, *problem.free, *problem.forward.model._derived_names()]
        names = sorted(set(known))
        x = jnp.stack([answer.estimates[:, 0, names.index(n)] for n in problem.free], axis=1)
        curves = jax.vmap(self._screen)(rows)[0]
        isolated = chunked_map(
            lambda item: method._is_isolated(problem, *item), (curves, x), problem.forward.batch
        )
        # A parameter may be too uncertain to be of use, and yet have one best value.
        ends = Status.SUCCESS, Status.AT_BOUND, Status.OUT_OF_RANGE, Status.UNIDENTIFIABLE
        return isolated & _is_among(answer.code, *ends)

    def chunk_sizes(self) -> tuple[int, int]:
        table = self.problem.forward.table
        if table is None:
            return 1, 4
        return (FEW_CURVES, 8192) if table.rows.ndim == 2 else (8, 128)


class GraphicalStudy(Study):
    """The fit of a straight line."""

    # The matrix that integrates a curve with no missing frame.
    integral: Float[Array, "frames frames"]

    def answer(self, curves: Curve, wanted: Bool[Array, " n"]) -> Answer:
        options = self.options
        method, frames, input = options[:3]
        assert isinstance(method, Graphical)
        # What the curves have in common stays out of the batch, and so is computed once.
        common = {n: v for n, v in options.fixed.items() if n not in options.varying}

        def fit_one(curve: Curve) -> Answer:
            used = curve.roots > 0 if options.used is None else options.used
            integral = self.integral @ bridging(used, frames.mid)
            curve = curve._replace(fixed=curve.fixed | common)
            return fit_line(method, frames, input, curve, integral, options.shared)

        # Curves that lack different frames have such a matrix each.
        entries = self.integral.size if options.used is None else len(frames)
        return chunked_map(fit_one, curves, max(_MOST_ENTRIES // entries, 1))

    def _is_unique(self, rows: Rows, answer: Answer) -> Bool[Array, " n"]:
        return _is_among(answer.code, Status.SUCCESS, Status.AT_BOUND)

    def chunk_sizes(self) -> tuple[int, int]:
        return 16, 2048


def make_study(options: Options) -> Study:
    """Tabulate the input, and let the method plan."""
    model, frames, input, method, free = options[:5]
    ceiling = _ceiling(frames, input)
    gain = getattr(model, "gain", None)
    allowed = (
        options.bounds[gain][1] if gain in options.bounds else options.fixed.get(gain or "", 0)
    )
    most = jnp.maximum(jnp.asarray(allowed, ceiling.dtype), model._most_uptake)
    common = options, _argument_status(options), ceiling, most
    if not isinstance(model, Model) or method is None:
        return GraphicalStudy(*common, integration(frames))

    def forward_at(changed: Params) -> Forward:
        p = {"delay": jnp.zeros((), ceiling.dtype), **options.fixed, **changed}
        delay = None if "delay" in free + options.varying else p["delay"]
        return make_forward(
            model, frames, input, delay, p.get("dispersion"), fast=method._keeps_bounds
        )

    def slope_in(name: str) -> Forward:
        def arrays(value: Array) -> Forward:
            return forward_at({name: value})._replace(model=None)  # type: ignore[arg-type]

        return jax.jvp(arrays, (options.fixed[name],), (jnp.ones_like(options.fixed[name]),))[1]

    slopes = {name: slope_in(name) for name in options.shared if name in ("delay", "dispersion")}
    lower, upper = jnp.array([options.bounds[name] for name in free]).T
    problem = Problem(forward_at({}), free, lower, upper, options.shared, slopes)
    return CompartmentStudy(*common, problem, method._plan(problem, options.fixed, options.weights))


def _ceiling(frames: Frames, input: Input) -> Array:
    drive, seen = input._signals(frames)
    if isinstance(input, Reference):
        return jnp.full_like(input.curve, 20 * jnp.max(input.curve))
    # Integrating a minute further allows for a delay, and adding the peak for blood in the tissue.
    peak = jnp.max(measured(seen, frames, jnp.zeros((), frames.start.dtype)))
    return evaluate(drive, frames.end / 60 + 1)[1] + peak


def _argument_status(options: Options) -> Array:
    """The faults that raise an error at the call, unless a trace hides their values."""
    frames, input = options.frames, options.input
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((frames, input))]
    valid = [jnp.all(jnp.diff(frames.start) > 0), ~overlaps(frames.start, frames.end).any()]
    valid += [jnp.all(frames.end >= frames.start)]
    valid += [low < high for low, high in options.bounds.values()]
    if isinstance(input, Blood):
        valid.append(jnp.all(jnp.diff(input.time) >= 0))
    return first_status(
        (~jnp.array(finite).all(), Status.NON_FINITE_INPUT),
        (~jnp.array(valid).all(), Status.INVALID_INPUT),
    )
