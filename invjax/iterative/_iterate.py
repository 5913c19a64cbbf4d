"""The verb `iterate`."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from invjax._core import checks, safe
from invjax._core.compiling import jit, quickly
from invjax._core.progress import compiled_progress
from invjax._core.result import warn_if_failed
from invjax._core.status import Status, first_status
from invjax._numerics.counts import warn_of_dead_bins
from invjax._numerics.linear.probes import apart
from invjax._numerics.trees import constant
from invjax.iterative._method import Method, Requirement
from invjax.iterative._probing import Tracker, plan_probes, with_probes
from invjax.iterative._search import Search
from invjax.iterative._solution import History, Solution
from invjax.iterative._system import System, with_derivative, without_derivative
from invjax.iterative.methods._bounds import spread
from invjax.iterative.methods._stationary import Stationary
from invjax.operators import (
    Dense,
    Operator,
    Sparse,
    as_operator,
    as_real_problem,
    backend,
    is_complex,
    join,
    split,
    whiten,
)
from invjax.rules import StoppingRule

# With this many unknowns and data, a step takes far longer than reporting it to a progress bar.
_LONG = 2**18
# Up to this many entries in the vectors of a step, its time is mostly the calls between its
# operations. The same holds for the products in a dense matrix. This many steps are a brief run.
_TINY_VECTORS, _TINY_MATRIX, _BRIEF = 1024, 8192, 200


def iterate(
    A: Any,
    y: ArrayLike,
    method: Method,
    *,
    stop: StoppingRule | None = None,
    x0: ArrayLike | Literal["uniform"] | None = None,
    max_steps: int | None = None,
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    real: bool = False,
    full_history: bool = False,
    key: PRNGKeyArray | None = None,
) -> Solution:
    """Iterate on `A x = y`, and stop where a rule says that further steps would fit the noise.

    If A, y or x0 is complex, so is x. A complex datum then counts as two observations, and a noise
    level, whether given to a rule or returned, is that of each part.

    Args:
        A: anything that `as_operator` takes.
        y: the data, of shape `A.out_shape`. For a stack of them use `jax.vmap`.
        method: `ART`, `SIRT`, `Landweber`, `Cimmino`, `CAV`, `DROP`, `MLEM`, `CGLS`, or your own
            as `Stationary`.
        stop: `GCV`, `Discrepancy`, `Periodogram` or `Tolerance`; for CGLS also `FTest`,
            `ChiSquared` or `Energy`; or your own `rules.Rule`. With None it takes exactly
            `max_steps` steps.
        x0: the start: an array, a number, or `"uniform"` for `sum(y) / sum(A)` everywhere. The
            default is zero, and uniform for MLEM.
        max_steps: required without a rule. With one, reaching it is the status `MAX_STEPS`, and
            the default is 10,000, or for CGLS 100 plus 20 for each unknown, up to 20,000.
        weights: what multiplies each squared residual: the inverse noise variance, up to a
            factor. Weight 0 marks a missing datum, which may be NaN.
        covariance: in place of weights, the noise's covariance matrix, up to a factor.
        real: look for a real x although A or y is complex. Bounds on the method imply it.
        full_history: run on to `max_steps` to record the whole curve. The choice is the same.
        key: for GCV's probes and a shuffled order. The default is a fixed key.

    Returns:
        A `Solution`. Its `x` is differentiated through the steps with their number held fixed, in
        y, x0, the weights, the entries of A and the method's parameters. Where CGLS has converged,
        that is the derivative of the solution. The history and `noise_std` are diagnostics, whose
        derivative is NaN.

    Raises:
        TypeError: for a method or rule of the wrong kind, or a method that needs entries A lacks.
            Also for complex data with MLEM or with subsets.
        ValueError: for a wrong shape. Outside `jit` and `vmap` also for data that are not finite or
            an option out of range, which inside them give the statuses `NON_FINITE_INPUT` and
            `INVALID_INPUT`.

    Warns:
        SolveWarning: if a single solve outside `jit` does not succeed. The status is `MAX_STEPS`,
            `DIVERGED`, `BREAKDOWN`, `INDEFINITE_PRECONDITIONER`, `RESIDUAL_ABOVE_NOISE` or
            `OUT_OF_DIGITS`, and its message gives the remedy.
        ModelWarning: with MLEM, if bins look dead, if the background looks like raw counts, or if
            the data of an `emission` operator look precorrected.

    Example:
        ```python
        import invjax as ij

        problem = ij.problems.phillips()
        solution = ij.iterate(problem.A, problem.noisy(0.01), ij.CGLS(), stop=ij.GCV())
        assert solution.success and problem.error(solution.x) < 0.2
        ```
    """
    _check_pair(method, stop)
    checks.check_choice(full_history, (False, True), "full_history")
    checks.check_choice(real, (False, True), "real")
    A, real = as_operator(A), real or method._bounded
    if is_complex(x0) and not real and not is_complex(y):
        y = checks.as_numbers(y, "y", checks.complex_dtype(checks.working_dtype(A, y)))
    posed = as_real_problem(A, y, weights, covariance, real)
    if posed.A is not A:
        method = method._for_complex(A, posed.y.dtype, posed.complex_x)
        x0 = _real_start(x0, A, posed.y.dtype, posed.complex_x)
    A, y, observed, valid = whiten(posed.A, posed.y, posed.weights, posed.covariance)
    if max_steps is None and (stop is None or full_history):
        raise ValueError("max_steps is required without a rule in stop, and with full_history.")
    max_steps = method._default_max_steps(A) if max_steps is None else max_steps
    max_steps = checks.as_count(max_steps, "max_steps", minimum=0)

    gathered = method._gather(A, y, weights is not None or covariance is not None)
    parameters = checks.cast_floats(method._parameters(), y.dtype)
    system = System(A, y, _start(x0, method, A, y), parameters, gathered, checks.as_key(key))
    rule = checks.cast_floats(stop, y.dtype)
    alone = not checks.is_traced(system, rule)  # A traced call may turn out to be one of a batch.
    is_long = alone and A.in_size + A.out_size >= _LONG
    total = max_steps if stop is None or full_history else None
    tiny = _is_tiny(A, method, stop, total)
    with compiled_progress("iterate", total, is_long=is_long) as counts, quickly(tiny):
        options = max_steps, full_history, counts, alone
        solution, required = _solve(system, rule, observed, jnp.asarray(valid), *options)

    if checks.known_value(solution._code) == Status.NON_FINITE_INPUT:
        raise ValueError(
            "The first residual y - A x0 is not finite. Check that A is finite, and rescale y and "
            "x0 if they are near the largest floating-point number."
        )
    _enforce(required)
    warn_if_failed(solution, "iterate")
    warn_of_dead_bins(solution.dead_bins)
    return dataclasses.replace(solution, x=join(solution.x)) if posed.complex_x else solution


def _check_pair(method: Any, stop: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be one such as ART() or CGLS(), not {method!r}. For a step function of "
            "your own, use Stationary(step)."
        )
    if stop is not None and not isinstance(stop, StoppingRule):
        raise TypeError(f"stop must be a stopping rule such as GCV(), not {stop!r}.")
    needs = () if stop is None else stop.needs
    if lacking := set(needs) - {"dof", "residual", "gradient", "descent"}:
        raise TypeError(
            f"{type(stop).__name__} needs {min(lacking)!r}, which no iteration supplies. Give it "
            "to regularize as strength=, or stop by GCV()."
        )
    if "descent" in needs and not method._descends:
        raise TypeError(
            f"stop={type(stop).__name__}() works only with CGLS. With {type(method).__name__} use "
            "GCV, Discrepancy or Periodogram."
        )


def _is_tiny(A: Operator, method: Method, stop: StoppingRule | None, steps: int | None) -> bool:
    """Whether optimizing the program would take seconds to save a millisecond."""
    if not isinstance(A, Dense | Sparse) or isinstance(method, Stationary) or (steps or 0) > _BRIEF:
        return False
    vectors = 1
    if stop is not None and "dof" in stop.needs:
        vectors += plan_probes(stop._probing(), A, method)[2]
    in_kernels = isinstance(A, Sparse) and backend() == "native"
    few_products = in_kernels or vectors * A.in_size * A.out_size <= _TINY_MATRIX
    return few_products and vectors * (A.in_size + A.out_size) <= _TINY_VECTORS


def _real_start(x0: Any, A: Operator, dtype: np.dtype, complex_x: bool) -> Any:
    """The start of a complex problem, for its real form."""
    if isinstance(x0, str):
        raise ValueError(f"x0={x0!r} has no meaning for complex data. Give a number or an array.")
    if x0 is None or not complex_x:
        return x0
    start = checks.as_numbers(x0, "x0", dtype)
    checks.check_finite(start, "x0")
    return split(spread(start, A.in_shape, "x0"))


def _start(x0: Any, method: Method, A: Operator, y: Array) -> Array | None:
    if isinstance(x0, str):
        checks.check_choice(x0, ("uniform",), "x0, if a name,")
        return None
    if x0 is None:
        return (
            None if method._starts_uniform else checks.as_real(np.zeros(A.in_shape, y.dtype), "x0")
        )
    start = checks.as_real(x0, "x0", y.dtype)
    checks.check_finite(start, "x0")
    return spread(start, A.in_shape, "x0")


def _enforce(required: list[Requirement]) -> None:
    """Raise for the first that is known to fail, unless it has a status of its own."""
    for holds, message, number, status in required:
        if checks.is_false(holds):
            if status != Status.INVALID_INPUT:
                return
            raise ValueError(
                message if number is None else message.format(checks.known_value(number))
            )


@jit
def _solve(
    system: System,
    stop: StoppingRule | None,
    observed: Array | None,
    valid: Array,
    max_steps: int,
    full_history: bool,
    counts: bool,
    alone: bool,
) -> tuple[Solution, list[Requirement]]:
    """The compiled part. It also returns the requirements, so that the caller can raise."""
    # The search is a while loop, which has no reverse mode. Derivatives come from a replay.
    fixed, rule = constant((system, stop))
    stepper, x0, required = fixed.set_up()
    y = fixed.y
    tracker = Tracker(stepper.alone(max_steps) if alone else stepper, y)
    if rule is not None and "dof" in rule.needs:
        key = apart(fixed.key)
        tracker = with_probes(rule._probing(), stepper, y, method=fixed.method, key=key)
    observations = y.dtype.type(y.size) if observed is None else jnp.sum(observed, dtype=y.dtype)
    search = Search(tracker, rule, observations, safe.magnitude(y), max_steps, full_history, counts)

    states = tracker.start(x0)
    state, start = search.progress(jnp.int32(0), states)
    if rule is not None:
        required += [Requirement(holds, why) for why, holds in rule._requirements(start).items()]
    _enforce(required)  # those that the shapes alone decide raise even under a caller's jit
    finite = jnp.isfinite(start.residual_norm)
    refusal = first_status(
        (~finite, Status.NON_FINITE_INPUT),
        (~valid, Status.INVALID_INPUT),
        *((jnp.logical_not(item.holds), item.status) for item in required),
    )
    sound = refusal == int(Status.SUCCESS)
    outcome = search.run(states, state, start, sound)

    code = jnp.where(sound, outcome.code, refusal)
    choice, record = outcome.choice, outcome.history
    options = {"max_steps": max_steps, "has_rule": rule is not None}
    x = with_derivative(system, choice.x, choice.step, sound, **options)
    x = jnp.where(sound, x, jnp.nan)
    errors = (
        None
        if record.decrease is None
        else _energy_errors(record.decrease, getattr(rule, "delay", None))
    )
    diagnostics = (
        choice.noise_std,
        History(record.residual_norm, record.criterion, record.dof, errors),
    )
    noise_std, history = without_derivative(diagnostics, (system, stop))
    steps = (choice.step, outcome.steps_taken, choice.judged_step)
    dead_bins = stepper.dead_bins(y, jnp.where(sound, choice.x, jnp.nan), choice.step)
    return Solution(code, x, *steps, noise_std, history, stop, dead_bins), required


def _energy_errors(decrease: Float[Array, " steps"], delay: int | None) -> Float[Array, " steps"]:
    """For each step, the sum of the decreases after it: the next `delay`, or else all."""
    later = jnp.pad(decrease[1:], (0, delay or 1), constant_values=jnp.nan)
    if delay is not None:
        return jax.lax.reduce_window(later, 0.0, jax.lax.add, (delay,), (1,), "VALID")
    tails = jax.lax.cumsum(jnp.where(jnp.isnan(later), 0, later), reverse=True)
    return jnp.where(jnp.isnan(later), jnp.nan, tails)
