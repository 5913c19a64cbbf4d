"""Picking an engine from the structure and the size of the operators, and from what is asked."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from invjax._core import checks
from invjax._core.memory import check_fits
from invjax._numerics.linear.probes import apart
from invjax.operators import Dense as DenseMatrix
from invjax.operators import Diagonal, Identity, Operator, Stack, null_space, with_gathered_patterns
from invjax.regularization._filters import Filter, IteratedTikhonov
from invjax.regularization._system import System
from invjax.regularization.engines._conjugate import Conjugate
from invjax.regularization.engines._dense import Dense
from invjax.regularization.engines._fourier import Fourier, is_periodic
from invjax.regularization.engines._iterated import IteratedBanded
from invjax.regularization.engines._kronecker import Separable, is_separable
from invjax.regularization.engines._krylov import Krylov
from invjax.regularization.engines._sparse import Banded
from invjax.regularization.engines._svd import Svd
from invjax.regularization.engines.common import _pattern
from invjax.regularization.engines.common._engine import Engine
from invjax.regularization.engines.common._probing import Probing
from invjax.rules import StrengthRule

Name = Literal["spectral", "sparse", "matrix-free"]

# Each limit is where an exact answer starts to take about a minute on a small machine.
_SMALL = 500
_MOST_SVD_WORK, _SVD_WORK_FOR_OPERATORS = 2e11, 1e10
_GRAM_WORK, _CHOLESKY_WORK, _BAND_ENTRIES = 3e8, 2e10, 1e8
# A search for several strengths takes about this many times as long as one for a single strength.
_SEVERAL = 8
# On an accelerator each turn of a loop is slow, so a narrow band is factored in panels this wide.
_WIDE_PANEL = 128
# An engine that offers the second of a pair meets a need for the first.
_ALSO_MET_BY = {"factor": "spectrum", "repeated solves": "any filter"}


class Refusal(ValueError):
    """An engine cannot do what is asked."""


class Request(NamedTuple):
    """A problem, with `A` as it was before whitening. A `method` of None leaves the order open.

    `pattern` has an entry wherever the whitened A may have one, whatever the weights.
    """

    system: System
    A: Operator
    pattern: Operator
    rule: StrengthRule | None
    method: Filter | None
    key: PRNGKeyArray
    probes: int | str | None = None
    max_steps: int | None = None
    rtol: Array | None = None

    @property
    def penalty(self) -> Operator:
        """The penalties as one."""
        return Stack(self.system.penalties or (Identity((self.system.unknowns,)),))

    @property
    def needs(self) -> dict[str, str]:
        """What an engine must offer, each with the words that a refusal uses for it."""
        needs = {} if self.rule is None else rule_needs(self.rule)
        if self.method is None:
            needs["order"] = "choose the order: give order=0 or a penalty"
        else:
            needs |= dict.fromkeys(self.method._needs, f"apply {type(self.method).__name__}")
        prior = not isinstance(self.system.lift, Diagonal | None)  # and not just scaled columns
        others = {
            "penalty": (self.system.penalties, "take a penalty"),
            "prior": (prior, "use a prior_covariance"),
            "exact traces": (self.probes == "exact", "give exact traces"),
        }
        return needs | {need: words for need, (wanted, words) in others.items() if wanted}

    @property
    def effort(self) -> int:
        """How much more than a plain problem of its size it costs an exact engine."""
        return _SEVERAL if self.system.strengths > 1 and self.rule is not None else 1


def rule_needs(rule: StrengthRule) -> dict[str, str]:
    """The part of `Request.needs` that comes from a rule."""
    words = {"spectrum": "a spectrum", "residual": "the residual itself"}
    words["factor"] = "a spectrum, or a factor and Tikhonov's filter"
    name = type(rule).__name__
    return {need: f"evaluate {name}, which needs {words.get(need, need)}" for need in rule.needs}


def require(engine: Engine | type[Engine], needs: dict[str, str], case: str = "") -> None:
    """Refuse unless the engine offers all that is needed. `case` ends the sentence."""
    for need, words in needs.items():
        if not engine.offers & {need, _ALSO_MET_BY.get(need)}:
            raise Refusal(f"The {engine.name} engine cannot {words}{case}.")


def select(request: Request, name: Name | None, probes: Any, max_steps: Any, rtol: Any) -> Engine:
    """The engine that is named, or whose options are given, or else the one that suits."""
    checks.check_choice(name, (None, *get_args(Name)), "engine")
    request = request._replace(probes=None if request.rule is None else request.rule._probes())
    if probes is not None:
        if request.probes is not None:
            raise ValueError("Give probes to the rule or to regularize, not to both.")
        request = request._replace(probes=checks.as_count(probes, "probes"))
    if max_steps is not None:
        request = request._replace(max_steps=checks.as_count(max_steps, "max_steps"))
    if rtol is not None:
        checks.check_between(rtol, "rtol", 0, 1e-2)
        request = request._replace(rtol=checks.as_scalar(rtol, "rtol"))
    if any(option is not None for option in (probes, max_steps, rtol)):
        if name not in (None, "matrix-free"):
            raise ValueError(f"probes, max_steps and rtol do not apply to the exact {name} engine.")
        name = "matrix-free"
    builders: dict[Name | None, Callable[[Request], Engine]] = {
        None: _best,
        "spectral": _spectral,
        "sparse": _sparse,
        "matrix-free": _matrix_free,
    }
    return builders[name](request)


def assumptions(request: Request, engine: Engine) -> Bool[ArrayLike, ""]:
    """Whether the traced factors in a declared null space are non-zero, as it took them to be."""
    space = null_space(request.penalty)
    if space is None or request.rule is None or "null space" in engine.offers:
        return True
    return jnp.all(jnp.array([jnp.all(factor != 0) for factor in space.factors], bool))


def _best(request: Request) -> Engine:
    """The first engine that suits, and failing that the first that can do the job."""
    system = request.system
    small = system.unknowns <= _SMALL and system.y.size * system.unknowns < 1e8
    if small or is_periodic(system) or is_separable(system, _SVD_WORK_FOR_OPERATORS):
        return _spectral(request)
    candidates: list[Callable[[Request], Engine]] = []
    # The sparse engine only estimates the traces of iterated Tikhonov, so an SVD is preferred.
    if system.penalties and not isinstance(request.method, IteratedTikhonov):
        candidates.append(lambda request: _sparse(request, only_if_cheap=True))
    m, n = system.y.size, system.unknowns
    work = request.effort * ((m + n) * n * n if system.penalties else m * n * min(m, n))
    # Without a factor, the search for several strengths is only local, and not much quicker.
    patient = isinstance(request.A, DenseMatrix) or request.effort > 1
    if work > (_MOST_SVD_WORK if patient else _SVD_WORK_FOR_OPERATORS):
        candidates += [_matrix_free, _sparse]
    reasons = []
    for candidate in candidates:
        try:
            return candidate(request)
        except Refusal as refusal:
            reasons.append(str(refusal))
    remedy = " ".join(reasons[-2:])
    engine = _spectral(request, remedy)
    if work > _MOST_SVD_WORK:
        checks.warn(
            f"Factoring this {m:,} x {n:,} problem may take many minutes. {remedy} Ask for "
            'something that they can do, or give engine="spectral" to go on without this warning.'
        )
    return engine


def _spectral(request: Request, remedy: str = "") -> Engine:
    system = request.system
    if is_periodic(system):
        return Fourier()
    if is_separable(system, _MOST_SVD_WORK):
        return Separable()
    m, n = system.y.size, system.unknowns
    rows = m + sum(J.out_size for J in system.penalties) + n * bool(system.penalties)
    size = 5 * rows * n * system.dtype.itemsize
    check_fits(size, "The spectral engine", remedy or "Let regularize pick the engine.")
    return Dense() if system.strengths > 1 else Svd()


def _sparse(request: Request, *, only_if_cheap: bool = False) -> Engine:
    iterated = isinstance(request.method, IteratedTikhonov)
    require(IteratedBanded if iterated else Banded, request.needs, ", with this filter" * iterated)
    system = request.system
    operators = [system.A, *system.penalties]
    if system.observed is not None:  # Weights leave the pattern as it is, and may change.
        operators[0] = request.pattern
    if not only_if_cheap:  # A matrix that is spread over devices may be too large to look at.
        operators = [*map(with_gathered_patterns, operators)]
    if max(map(_pattern.gram_work, operators)) >= _GRAM_WORK:
        raise Refusal("The sparse engine cannot take operators this dense.")
    pattern = _pattern.gram_pattern(operators)
    if pattern is None:
        raise Refusal(
            "The sparse engine cannot order operators that have no entries, or whose indices are "
            "traced: under jit, close over a sparse matrix instead of passing it."
        )
    order, bandwidth = _pattern.narrow_order(pattern)
    n = system.unknowns
    work = n * bandwidth**2 * request.effort
    cheap = work < _CHOLESKY_WORK and n * bandwidth < min(_BAND_ENTRIES, n * n / 4)
    if only_if_cheap and not cheap:
        raise Refusal(f"The sparse engine cannot be quick at bandwidth {bandwidth}.")
    size = 3 * n * bandwidth * system.dtype.itemsize
    check_fits(size, "The sparse engine's factor", 'Use engine="matrix-free".')
    anchors = _pattern.anchors(request.penalty, factorize=True)
    if anchors is None:
        raise Refusal("The sparse engine cannot find the null space of a traced matrix as penalty.")
    anchored: Any = np.zeros(n, bool)
    anchored[anchors] = True
    layout, by_columns = _pattern.lay_out(pattern, order, bandwidth), None
    if layout.width == 1 and jax.default_backend() != "cpu":
        layout, by_columns = _pattern.lay_out(pattern, order, bandwidth, _WIDE_PANEL), layout
    engine = Banded(layout, anchored)
    if iterated:
        # A probe for each datum makes the traces exact. A prime number of them does not line up
        # with the rows of an image.
        m = system.y.size
        probes = min(int(request.probes or (m if m <= 128 else 31 if m <= 2**17 else 7)), m)
        engine = IteratedBanded(layout, anchored, key=apart(request.key), probes=probes)
    engine = dataclasses.replace(engine, by_columns=by_columns)
    # A traced call gets no second try, so it starts with the digits that it is likely to need.
    if checks.is_traced(system, jax.device_put(0)) and _may_outrun_digits(request):
        return engine.with_more_digits(system) or engine
    return engine


def _may_outrun_digits(request: Request) -> bool:
    """Whether smoothing over a third of the unknowns, or over 1000, is beyond a Cholesky factor.

    Smoothing over w points by differences of order k takes a strength of about w^(2k).
    """
    pattern: Any = _pattern.gram_pattern([request.penalty])
    order = min(int(np.diff(pattern.indptr).max()) // 2, 8)
    return min(request.system.unknowns / 3, 1000) ** (2 * order) * request.system.eps > 1


def _matrix_free(request: Request) -> Engine:
    system, rule, needs = request.system, request.rule, request.needs
    # One projection serves every strength, so it is preferred where a rule has to search.
    by_solves = "penalty" in needs or (
        "order" not in needs and (rule is None or "residual" in needs)
    )
    if by_solves:
        require(Conjugate, needs, ", with a penalty" * ("penalty" in needs))
    else:
        require(Krylov, needs, ", above order 0" * ("residual" in needs))
    # A trace's relative error falls with the size of the problem.
    probes = request.probes or int(np.clip(2**17 // (system.y.size * system.strengths), 2, 32))
    rtol = jnp.asarray(1e-6 if request.rtol is None else request.rtol, system.dtype)
    max_steps = request.max_steps or (5000 if by_solves else 1000)
    probing = Probing(apart(request.key), rtol, int(probes), max_steps)
    if not by_solves:
        return Krylov(probing)
    space = null_space(request.penalty)
    basis: Any = space.basis() if space is not None and space.dimension <= 16 else None
    if rule is None:  # Only a rule reads the dimension.
        return Conjugate(probing, basis, null_dim=jnp.zeros((), jnp.int32))
    anchors = _pattern.anchors(request.penalty, factorize=system.unknowns <= 2**16)
    null_dim: Any = None if anchors is None else np.asarray(len(anchors), np.int32)
    return Conjugate(probing, basis, null_dim=null_dim)
