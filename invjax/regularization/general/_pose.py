"""Checking a call that the linear engines cannot take, and planning its solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._numerics.proximal.problem import Effort
from invjax._numerics.proximal.solver import LARGEST_DENSE
from invjax.noise import Autoregressive, Poisson
from invjax.operators import Operator, identity, whiten
from invjax.penalties import Penalty
from invjax.regularization import _arguments, _autoregression
from invjax.regularization._system import Strengths
from invjax.regularization.general import _terms
from invjax.regularization.general._losses import Counts, Loss, Squares
from invjax.regularization.general._models import Function
from invjax.regularization.general._problem import Call
from invjax.regularization.general._solvers import ActiveSet, Newton, ProximalGradient, Solver
from invjax.regularization.general._trial import Plan
from invjax.rules import GCV, StrengthRule, UnbiasedRisk

_OFFERED = {"dof", "dof_squared", "residual"}
# The limits up to which a Jacobian is formed: its columns, and its entries.
_DENSE_UNKNOWNS, _DENSE_ENTRIES = 1100, 20_000_000
# By default there are enough probes to hold this many numbers, but no more than `_MOST_PROBES`.
_PROBE_ENTRIES, _MOST_PROBES = 4000, 8
# The imbalance of forces that a proximal solve must reach.
_RTOL = 1e-2
# A small problem is solved more closely, for as long as this many updates of single unknowns take.
_SPARE_UPDATES = 1e8
# With quadratic penalties each digit costs the same, so any problem gets this many spare steps.
_SPARE_IF_QUADRATIC = 20_000
# After so many steps a search's solve settles for less. It needs the strength only roughly.
_TRIAL_PATIENCE = 150
# The fixed cost of a step, in such updates.
_STEP_OVERHEAD = 1000


class Options(NamedTuple):
    """The arguments of `regularize` that `pose` reads, as the user gave them."""

    weights: Any
    covariance: Any
    noise: Any
    background: Any
    lower: Any
    upper: Any
    x0: Any
    probes: Any
    max_steps: Any
    rtol: Any
    key: Any


def is_function(A: Any) -> bool:
    """Whether A is a function of x, and no kind of matrix."""
    like_a_matrix = isinstance(A, Operator) or hasattr(A, "matvec") or hasattr(A, "mv")
    return callable(A) and not like_a_matrix


def pose(
    A: Any, y: Any, penalty: Any, rule: Any, options: Options, complex_x: bool
) -> tuple[Call, Plan, StrengthRule | Strengths]:
    """The call, its plan, and its rule or strengths. A is an operator or a function, and real."""
    dtype = checks.working_dtype(None if is_function(A) else A, y, options.x0)
    x0 = None if options.x0 is None else checks.as_real(options.x0, "x0", dtype)
    if x0 is not None:
        checks.check_finite(x0, "x0")
    if is_function(A):
        assert x0 is not None
        model: Operator | Function = Function.of(A, x0)
    else:
        model = A.astype(dtype)
    shape = model.in_shape
    if x0 is not None:
        checks.check_shape(x0, shape, "x0", "the in_shape of A")
    y = checks.as_real(y, "y", dtype)
    if isinstance(model, Function):
        checks.check_shape(y, model.out_shape, "y", "that of the function's result")
    whitener, loss, noise, valid = _noise(y, model.out_shape, options)

    lower = options.lower
    if lower is None and isinstance(loss, Counts) and isinstance(model, Operator):
        lower = 0.0
    lower, upper, ordered = _bounds(lower, options.upper, shape, dtype)
    penalties, listed = _penalties(penalty, shape, dtype, complex_x)
    background = _arguments.background(options.background, y)
    with jax.ensure_compile_time_eval():
        for flag in (ordered, *(penalty._valid() for penalty in penalties)):
            valid &= flag
    call = Call(
        model,
        y,
        whitener,
        loss,
        background,
        penalties,
        lower,
        upper,
        x0,
        valid,
        noise,
        listed,
        complex_x,
    )
    if isinstance(loss, Counts):
        call = _with_counts_checked(call)
    checked = strength(rule, call)
    plan = _plan(call, checked, options)
    if isinstance(plan.solver, ProximalGradient) and call.has_quadratic_penalties:
        squares = tuple(_terms.ProximalSquares(**vars(penalty)) for penalty in penalties)
        call = dataclasses.replace(call, penalties=squares)
    return call, plan, checked


def with_data(call: Call, y: Any) -> Call:
    """The call with other data."""
    y = checks.as_real(y, "y", call.y.dtype)
    checks.check_shape(y, call.y.shape, "y", "that of the first fit's")
    checks.check_finite(call.loss.seen(y), "y")
    call = dataclasses.replace(call, y=y)
    return _with_counts_checked(call) if isinstance(call.loss, Counts) else call


def _with_counts_checked(call: Call) -> Call:
    valid = call.valid
    with jax.ensure_compile_time_eval():
        for name, value in (("The counts y", call.y), ("background", call.background)):
            if value is not None:
                checks.check_positive(call.loss.seen(value), name, or_zero=True)
                valid &= ~jnp.any(call.loss.seen(value) < 0)
    return dataclasses.replace(call, valid=valid)


def _noise(y: Array, shape: Shape, options: Options) -> tuple[Operator | None, Loss, Any, Array]:
    """The whitener, the loss, the noise model, and whether their traced arrays are valid."""
    same = identity(shape)
    white = whiten(same, y, options.weights, options.covariance)
    valid = jnp.asarray(white.valid)
    if isinstance(options.noise, Poisson):
        if options.covariance is not None:
            raise ValueError("Counts are independent. Give noise or covariance, not both.")
        with jax.ensure_compile_time_eval():
            weights = white.A.apply(jnp.ones_like(y)) ** 2
        return None, Counts(white.observed, weights), options.noise, valid
    noise: Autoregressive | None = _arguments.noise(options.noise, same, options.covariance)
    plain = options.weights is None and options.covariance is None
    whitener = None if plain else white.A
    if noise is not None:
        whitener, in_range = _autoregression.whitener(noise, whitener, white.observed, y)
        valid &= in_range
    return whitener, Squares(white.observed), noise, valid


def _bounds(lower: Any, upper: Any, shape: Shape, dtype: DTypeLike) -> tuple[Any, Any, Any]:
    """The bounds, each shaped like x or None, and whether they are in order."""

    def spread(bound: Any, name: str, wrong: float) -> Array | None:
        if bound is None:
            return None
        array = checks.as_real(bound, name, dtype)
        sizes = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"{name} has shape {array.shape}, which does not fit x's {shape}.")
        if (known := checks.known_value(array)) is not None:
            bad = np.isnan(known) | (known == wrong)
            checks.refuse_where(bad, known, name, f"a number other than {wrong}")
        return jnp.broadcast_to(array, shape)

    with jax.ensure_compile_time_eval():
        lower, upper = spread(lower, "lower", np.inf), spread(upper, "upper", -np.inf)
        low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
        crossed = ~jnp.asarray(low <= high)
        if (known := checks.known_value(crossed)) is not None and known.any():
            place = ", ".join(map(str, np.argwhere(np.atleast_1d(known))[0]))
            raise ValueError(f"The bounds are crossed: lower is above upper at x[{place}].")
        return lower, upper, ~crossed.any()


def _penalties(
    penalty: Any, shape: Shape, dtype: DTypeLike, complex_x: bool
) -> tuple[tuple[Penalty, ...], bool]:
    given, listed = _arguments.penalties(penalty, shape, dtype, complex_x)
    seen = (shape[1:], checks.complex_dtype(dtype)) if complex_x else (shape, dtype)
    penalties: list[Penalty] = []
    for item in given or (None,):
        if isinstance(item, Penalty):
            _terms.check(item, *seen)
            penalties.append(item)
        else:
            penalties.append(_terms.SumOfSquares(item))
    return tuple(penalties), listed


def strength(value: Any, call: Call) -> StrengthRule | Strengths:
    """The strengths, or a rule that such a fit can support."""
    if value is None:
        value = UnbiasedRisk() if isinstance(call.loss, Counts) else GCV()
    if isinstance(value, StrengthRule) and len(call.penalties) > 1:
        raise ValueError(
            "Several strengths are chosen only for a linear A with quadratic penalties, Gaussian "
            "noise and no bounds. Give a strength for each penalty, perhaps from such a fit, or "
            "join quadratic penalties with operators.stack."
        )
    if isinstance(value, StrengthRule) and not _OFFERED.issuperset(value.needs):
        raise ValueError(
            f"{type(value).__name__} needs a fit that is linear in the data: no bounds, counts or "
            "nonlinear function, and only quadratic penalties. Leave strength out, or use GCV, "
            "RobustGCV, UnbiasedRisk, Discrepancy or Periodogram."
        )
    return _arguments.strength(value, None, len(call.penalties), call.y.dtype)


def _plan(call: Call, strength: StrengthRule | Strengths, options: Options) -> Plan:
    n, m, dtype = call.unknowns, call.y.size, call.y.dtype
    probes = strength._probes() if isinstance(strength, StrengthRule) else None
    if options.probes is not None:
        if probes is not None:
            raise ValueError("Give probes to the rule or to regularize, not to both.")
        probes = checks.as_count(options.probes, "probes")
    small = n <= _DENSE_UNKNOWNS and n * m <= _DENSE_ENTRIES
    is_dense = call.has_quadratic_penalties and small and not isinstance(probes, int)
    if probes == "exact" and not is_dense:
        raise ValueError(
            f'probes="exact" needs quadratic penalties and at most {_DENSE_UNKNOWNS} unknowns. '
            "Give a number of probes."
        )
    if not isinstance(probes, int):
        probes = _MOST_PROBES if is_dense else int(np.clip(_PROBE_ENTRIES // m, 1, _MOST_PROBES))
    steps = None if options.max_steps is None else checks.as_count(options.max_steps, "max_steps")
    rtol = None
    if options.rtol is not None:
        checks.check_between(options.rtol, "rtol", 0, 0.1)
        rtol = checks.cast_floats(checks.as_scalar(options.rtol, "rtol"), dtype)

    solver: Solver
    # Newton's steps lose their worth while many unknowns are still finding their bounds.
    is_quadratic = call.is_linear and call.loss.is_quadratic and call.has_quadratic_penalties
    if is_quadratic and is_dense and rtol is None:
        solver = ActiveSet(steps, is_dense)
    elif is_quadratic or any(map(_terms.has_prox, call.penalties)):
        solver = ProximalGradient(steps, is_dense)
    else:
        solver = Newton(steps, is_dense, rtol=rtol)
    spare = _SPARE_UPDATES / (n + _STEP_OVERHEAD) if n <= 10_000 else 0

    def effort(*numbers: Any) -> Effort:
        return Effort(*(checks.as_real(number, "rtol", dtype) for number in numbers))

    most = max(spare, _SPARE_IF_QUADRATIC * is_quadratic)
    goal = float(jnp.finfo(dtype).eps) ** 0.6
    final = effort(_RTOL, goal, most, np.inf) if rtol is None else effort(rtol, rtol, 0, np.inf)
    rough = effort(3 * _RTOL, _RTOL / 3, spare / 100, np.inf)
    trial = rough if n <= LARGEST_DENSE else effort(*rough[:3], _TRIAL_PATIENCE)
    return Plan(solver, probes, checks.as_key(options.key), final, rough, trial)


def explain_non_finite(call: Call) -> None:
    """Raise for a call whose data are finite, but whose model is not."""
    if checks.is_traced(call.y):
        return
    if call.is_linear:
        raise ValueError("A gives NaN or infinity for a finite input.")
    raise ValueError(
        "The function or its derivative is not finite at x0. Start where both are, and use lower "
        "and upper to keep x there."
    )
