"""The fit of a graphical method's equation to one curve, and the choice of its t*."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from invjax._core import safe
from invjax._core.status import Status, first_status
from invjax._numerics.linear import dense
from invjax._numerics.trees import constant
from invjax.kinetics.inputs import Frames, Input, evaluate, measured, total, undispersed
from invjax.kinetics.methods._errors import Optimum, times
from invjax.kinetics.methods._graphical import SUVR, Graphical, Terms
from invjax.kinetics.methods._line_noise import LineNoise
from invjax.kinetics.methods._problem import Answer, Curve, stacked
from invjax.kinetics.models import Params


def fit_line(
    method: Graphical,
    frames: Frames,
    input: Input,
    curve: Curve,
    integral: Float[Array, "frames frames"],
    shared: tuple[str, ...],
) -> Answer:
    """The weighted regression of one curve, whose areas are `integral @ curve.values`.

    `rss` is in the method's own variables. The errors and the variance refer to the curve's noise.
    """
    terms, blood = _terms(frames, input, curve, integral)
    window, chosen = method._window(frames), {}
    if method._tolerance is not None:
        first = _choose_start(*constant((method, frames, terms, curve.roots)))
        chosen["t_star"] = frames.start[first]
        window = frames.mid >= chosen["t_star"]
    roots = jnp.where(window, curve.roots, 0)
    unit = safe.magnitude(roots * method._regression(terms)[0])
    volume = curve.fixed.get("vB", 0)

    def weighted(terms: Terms) -> list[Array]:
        return [roots / unit * column for column in method._regression(terms)]

    def quantities(x: Array, change: Params) -> Array:
        fixed = curve.changed(change).fixed
        return stacked({**method._results(x, fixed), **fixed, **chosen})

    def residual(change: Params) -> Array:
        moved = _terms(frames, input, curve.changed(change), integral)[0] if change else terms
        y, *columns = weighted(moved)
        return total(map(jnp.multiply, x, columns)) - y

    y, *columns = weighted(terms)
    matrix = jnp.stack(columns, axis=1)
    deviations = safe.divide(1 / (1 - volume), curve.roots)
    if isinstance(method, SUVR):
        shares = _shares(method._seconds(frames), terms, roots)
        x = jnp.sum(shares * terms.tissue)[None]
    else:
        x = _least_squares(matrix, y)
    rss = jnp.sum(residual({}) ** 2)
    dof = jnp.sum(jnp.any(matrix != 0, axis=1), dtype=jnp.int32) - x.size
    at = Optimum(quantities, x, matrix)
    coupling = at.coupling(residual, shared)
    if isinstance(method, SUVR):
        response = (shares * deviations)[:, None]
        variance = _scatter_about_trend(matrix[:, 0], y, frames.mid) * unit**2
    else:
        noise = LineNoise(weighted, terms, at, integral if method._integrates else None, deviations)
        response, expected = noise.response(), noise.expected_rss()
        variance = safe.divide(rss, expected)
        if coupling is not None and "k2_ref" in shared:  # the others come from another model
            scale = safe.sqrt(safe.divide(dof.astype(rss.dtype), expected))
            coupling = noise.added_to(coupling, response, scale)
    errors, determined = at.standard_errors(rss, dof, response=response)
    return Answer(
        estimates=jnp.stack([quantities(x, {}), errors]),
        fitted=jnp.where(window, (1 - volume) * method._tissue(terms, x) + volume * blood, jnp.nan),
        rss=rss * unit**2,
        dof=dof,
        code=first_status((~determined, Status.UNIDENTIFIABLE)),
        steps=jnp.int32(0),
        coupling=coupling,
        variance=variance,
    )


def _terms(
    frames: Frames, input: Input, curve: Curve, integral: Array
) -> tuple[Terms, Float[Array, " frames"]]:
    """The terms of the equations, with the tissue cleared of its blood, and that blood."""
    zero = jnp.zeros((), curve.values.dtype)
    volume, delay = curve.fixed.get("vB", zero), curve.fixed.get("delay", zero)
    drive, seen = (undispersed(s, curve.fixed.get("dispersion")) for s in input._signals(frames))
    area = integral @ curve.values
    drive_area, blood_area = (evaluate(s, (frames.mid - delay) / 60)[1] for s in (drive, seen))
    level, blood = (measured(s, frames, delay) for s in (drive, seen))
    if has_k2_ref := "k2_ref" in curve.fixed:
        drive_area += level / curve.fixed["k2_ref"]
    tissue, area = (
        (curve.values - volume * blood) / (1 - volume),
        (area - volume * blood_area) / (1 - volume),
    )
    return Terms(tissue, area, level, drive_area, has_k2_ref), blood


def _least_squares(matrix: Float[Array, "m n"], y: Float[Array, " m"]) -> Float[Array, " n"]:
    """The solution by QR. A column of zeros gets the coefficient 0."""
    n = matrix.shape[1]
    # The last row of the QR factor of [matrix, y] is y in the orthonormal basis.
    factor = dense.gram_factor(jnp.concatenate([matrix, y[:, None]], axis=1))
    x: dict[int, Array] = {}
    for i in reversed(range(n)):
        x[i] = safe.divide(factor[n, i] - sum(factor[j, i] * x[j] for j in x), factor[i, i])
    return jnp.stack([x[i] for i in range(n)])


def _shares(seconds: Array, terms: Terms, roots: Array) -> Float[Array, " frames"]:
    """What each frame's value is multiplied by in SUVR."""
    seconds = jnp.where(roots > 0, seconds, 0)
    return safe.divide(seconds, jnp.sum(seconds * terms.input))


def _scatter_about_trend(reference: Array, tissue: Array, time: Array) -> Float[Array, ""]:
    """The variance of the weighted tissue about the weighted reference times a parabola in time.

    The ratio of the two drifts in any window, and that drift is no noise. With few frames the
    parabola gives way to a line or a constant, so that two degrees of freedom are left.
    """
    used = reference != 0
    count = jnp.sum(used, dtype=time.dtype)
    time = jnp.where(used, time - jnp.sum(time, where=used) / jnp.maximum(count, 1), 0)
    time /= safe.magnitude(time)
    terms = jnp.clip(count - 2, 1, 3)
    matrix = jnp.stack([jnp.where(j < terms, reference * time**j, 0) for j in range(3)], axis=1)
    residual = times(matrix, _least_squares(matrix, tissue)[:, None])[:, 0] - tissue
    return jnp.sum(residual**2) / jnp.maximum(count - terms, 1)


def _choose_start(method: Graphical, frames: Frames, terms: Terms, roots: Array) -> Int[Array, ""]:
    """The earliest frame from which the equation predicts the tissue curve.

    It does so if every frame is within the tolerance, or if the misfit is no more than noise. The
    misfit is that of the curve and not of the plot: Logan's plot looks straight long before its
    slope is right. The second half of the scan, which is always kept, gives the noise.
    """
    columns, used = jnp.stack(method._tissue_columns(terms), axis=1), roots > 0
    count = columns.shape[1]
    remaining = jnp.cumsum(used[::-1], dtype=jnp.int32)[::-1]

    def misfit(first: Array) -> tuple[Array, Array]:
        kept = jnp.where(frames.start >= first, roots, 0)
        matrix, y = kept[:, None] * columns, kept * terms.tissue
        line = jnp.sum(matrix * _least_squares(matrix, y)[None, :], axis=1)
        close = jnp.abs(line - y) <= method._tolerance * jnp.abs(line)  # type: ignore[operator]
        return jnp.sum((line - y) ** 2), close.all()

    rss, close = jax.lax.map(misfit, frames.start)
    dof = jnp.maximum(remaining - count, 1).astype(rss.dtype)
    late = jnp.sum(
        used & (2 * frames.mid > jnp.max(frames.end, where=used, initial=0)), dtype=jnp.int32
    )
    fewest = jnp.minimum(jnp.maximum(late, count + 3), remaining[0])
    last = jnp.argmax(used & (remaining == fewest))
    # The F statistic of the added frames, against its mean plus one deviation.
    added = jnp.maximum(dof - dof[last], 1)
    limit = 1 + jnp.sqrt(2 / added + 2 / dof[last])
    noise_only = (rss - rss[last]) / added <= limit * rss[last] / dof[last]
    good = used & (remaining >= fewest) & (close | noise_only)
    return jnp.argmax(good.at[last].set(True))
