"""The one place that decides how an objective is solved, from what its parts declare.

| The objective | Route |
|---|---|
| least squares | `Direct`: one of the engines |
| least squares in a box | `Nonlinear`; with a rule, `Direct` if no bound turns out to bind |
| any other, or with the user's own solver | `Nonlinear` |

| In `Nonlinear` | Solver |
|---|---|
| a denoiser | `FixedPoint` |
| least squares, small | `ActiveSet` |
| least squares, large; or a penalty with a `prox` | `ProximalGradient`, which may split it |
| any other | `Newton` |
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from invjax._core import checks
from invjax._numerics.iterate import Accuracy
from invjax._numerics.proximal.solver import LARGEST_DENSE
from invjax.regularization._filters import Filter, Tikhonov
from invjax.regularization._relaxed import Relaxed
from invjax.regularization._route import Options, Route, Strength
from invjax.regularization.direct import select_direct
from invjax.regularization.nonlinear import Nonlinear, Plan, declared_null_dim
from invjax.regularization.objective import Counts, Objective
from invjax.regularization.solvers import (
    LARGEST_NEWTON,
    ActiveSet,
    FixedPoint,
    Newton,
    ProximalGradient,
    Solver,
)
from invjax.rules import GCV, GML, BaseRule, RobustGCV, StrengthRule, UnbiasedRisk

# The limits up to which a Jacobian is formed: its columns, and its entries.
_DENSE_UNKNOWNS, _DENSE_ENTRIES = 1100, 20_000_000
# By default there are enough probes to hold this many numbers, but no more than `_MOST_PROBES`.
_PROBE_ENTRIES, _MOST_PROBES = 4000, 8
# The relative dual residual that a proximal solve must reach.
_RTOL = 1e-2
# A small problem is solved more closely, for as long as this many updates of single unknowns take.
_SPARE_UPDATES = 1e8
# The fixed cost of a step, in such updates.
_STEP_OVERHEAD = 1000
# With quadratic penalties each digit costs the same, so any problem gets this many spare steps.
_SPARE_IF_QUADRATIC = 20_000
# After so many steps a search's solve settles for less. It needs the strength only roughly.
_TRIAL_PATIENCE = 150


def checked_strength(value: Any, objective: Objective, method: Any = None) -> Strength:
    """A rule, or a strength for each term."""
    count, dtype = len(objective.terms), objective.y.dtype
    value = _default_rule(objective, method) if value is None else value
    if isinstance(value, type) and issubclass(value, BaseRule):
        raise TypeError(f"strength is the class {value.__name__}. Call it: {value.__name__}().")
    if isinstance(value, StrengthRule):
        value._probes()
        if count > 1 and not value._several:
            raise ValueError(
                f"{type(value).__name__} chooses one strength, and there are {count} penalties. "
                "Use GML or GCV, or join the penalties with operators.stack."
            )
        return checks.cast_floats(value, dtype)
    if isinstance(value, BaseRule):
        raise TypeError(f"{type(value).__name__} stops an iteration, and cannot choose a strength.")
    value = checks.as_real(value, "strength", dtype)
    checks.check_positive(value, "strength", or_zero=True)
    if value.ndim > 0:
        checks.check_shape(value, (count,), "strength", "one for each penalty; use vmap to sweep")
    return jnp.broadcast_to(value, (count,))


def _default_rule(objective: Objective, method: Any) -> StrengthRule:
    if not objective.data.is_quadratic:  # A deviance states its own noise level.
        return UnbiasedRisk()
    if objective.is_bounded or not objective.is_least_squares:
        return GCV()
    return RobustGCV() if isinstance(method, Filter) and not method._has_likelihood else GML()


def select(objective: Objective, strength: Strength, options: Options) -> Route:
    """The route. Options that it cannot honour are refused."""
    is_linear = objective.is_least_squares and options.solver is None
    if is_linear and not objective.is_bounded:
        return select_direct(objective, strength, options)
    _refuse_filters(options)
    route = _nonlinear(objective, strength, options)
    if is_linear and isinstance(strength, StrengthRule):
        return Relaxed(route, options)
    return route


def _refuse_filters(options: Options) -> None:
    for name in ("order", "method", "engine"):
        value = getattr(options, name)
        plain = isinstance(value, Tikhonov) or (name == "order" and checks.known_value(value) == 0)
        if value is not None and not plain:
            raise ValueError(
                f"{name} applies only to a fit that is linear in the data, since it works on the "
                "singular components one by one. Bounds, counts, a nonlinear function and a "
                "penalty that is not quadratic all mix those. Leave it out, and for a smooth x "
                "give penalty=penalties.Smoothness()."
            )


def _refuse_rule(rule: StrengthRule, objective: Objective) -> None:
    name, others = type(rule).__name__, "GCV, RobustGCV, UnbiasedRisk, Discrepancy or Periodogram"
    if not {"dof", "dof_squared", "residual", "log_det"}.issuperset(rule.needs):
        raise ValueError(
            f"{name} needs the spectrum of one matrix that maps the data to the fit, and only a "
            f"fit that is linear in the data has that. Leave strength out, or use {others}."
        )
    if "log_det" in rule.needs and not objective.has_quadratic_terms:
        raise ValueError(
            f"{name} needs the likelihood of the strength. That is an integral over x, which has a "
            f"closed form only for quadratic penalties. Leave strength out, or use {others}."
        )


def _refuse_beside_denoiser(objective: Objective, options: Options) -> None:
    if sum(term.has_prox for term in objective.terms) > 1 or options.solver is not None:
        raise ValueError(
            "A Denoiser belongs to no objective, so the fit is no minimum. It goes with smooth "
            "penalties, but with no solver= and no other penalty that has a prox. Apply that prox "
            "inside the denoiser's function."
        )


def _nonlinear(objective: Objective, strength: Strength, options: Options) -> Nonlinear:
    n, m, dtype = objective.unknowns, objective.y.size, objective.y.dtype
    rule = strength if isinstance(strength, StrengthRule) else None
    if rule is not None:
        _refuse_rule(rule, objective)
    if not isinstance(options.solver, Solver | None):
        raise TypeError(f"solver must be a regularization.Solver, not {options.solver!r}.")
    has_likelihood = rule is not None and "log_det" in rule.needs
    probes = _probes(rule, options)
    # Most of an emission image is air, which a bound holds at 0. The linearized fit would count
    # that among its dof, and solving again does not.
    needs_matrix = probes == "exact" or (has_likelihood and len(objective.terms) > 1)
    has_air = isinstance(objective.data, Counts) and n > LARGEST_NEWTON and not needs_matrix
    is_linearized = (
        objective.has_quadratic_terms
        and (has_likelihood or objective.data.is_smooth)
        and not has_air
    )
    is_small = n <= _DENSE_UNKNOWNS and n * m <= _DENSE_ENTRIES
    is_dense = is_linearized and is_small and not isinstance(probes, int)
    if has_likelihood and len(objective.terms) > 1 and not is_dense:
        raise ValueError(
            f"With several strengths, {type(rule).__name__} needs a determinant of the penalties' "
            f"sum, which is formed for at most {_DENSE_UNKNOWNS} unknowns and no probes. Use GCV."
        )
    if probes == "exact" and not is_dense:
        raise ValueError(
            f'probes="exact" needs quadratic penalties, noise that is not robust and at most '
            f"{_DENSE_UNKNOWNS} unknowns. Give a number of probes."
        )
    if not isinstance(probes, int):
        probes = _MOST_PROBES if is_dense else int(np.clip(_PROBE_ENTRIES // m, 1, _MOST_PROBES))

    steps = None if options.max_steps is None else checks.as_count(options.max_steps, "max_steps")
    rtol = None
    if options.rtol is not None:
        checks.check_between(options.rtol, "rtol", 0, 0.1)
        rtol = checks.cast_floats(checks.as_scalar(options.rtol, "rtol"), dtype)
    has_prox = any(term.has_prox for term in objective.terms)
    solver: Solver
    if not all(term.traits.is_minimised for term in objective.terms):
        _refuse_beside_denoiser(objective, options)
        solver = FixedPoint(steps)
    elif objective.is_least_squares and is_dense and rtol is None:
        solver = ActiveSet(steps)
    # Newton's steps lose their worth while many unknowns are still finding their bounds.
    elif objective.is_least_squares or has_prox:
        solver = ProximalGradient(steps)
    else:
        solver = Newton(steps, rtol)

    has_kinks = any(term.traits.has_kinks for term in objective.terms)
    is_tuned = any(term.traits.is_tuned for term in objective.terms)
    plan = Plan(
        probes=probes,
        is_dense=is_dense,
        is_linearized=is_linearized,
        has_likelihood=has_likelihood,
        tunes_options=rule is not None and rule._several and is_tuned,
        is_smooth=not has_kinks and (not has_prox or n <= LARGEST_DENSE),
        null_dim=declared_null_dim(objective) if has_likelihood and not is_dense else None,
    )
    accuracies = _accuracies(rtol, n, objective.is_least_squares, dtype)
    return Nonlinear(plan, solver, options.solver, checks.as_key(options.key), **accuracies)


def _probes(rule: StrengthRule | None, options: Options) -> int | str | None:
    probes = None if rule is None else rule._probes()
    if options.probes is None:
        return probes
    if probes is not None:
        raise ValueError("Give probes to the rule or to regularize, not to both.")
    return checks.as_count(options.probes, "probes")


def _accuracies(rtol: Any, n: int, is_quadratic: bool, dtype: DTypeLike) -> dict[str, Accuracy]:
    """How closely to solve: for the answer, for samples, and in a search."""

    def accuracy(required: Any, goal: Any, spare_work: float, patience: float = np.inf) -> Accuracy:
        numbers = required, goal, spare_work, patience
        return Accuracy(*(a if hasattr(a, "dtype") else np.asarray(a, dtype) for a in numbers))  # type: ignore[arg-type]

    spare = _SPARE_UPDATES / (n + _STEP_OVERHEAD) if n <= 10_000 else 0
    goal, most = float(jnp.finfo(dtype).eps) ** 0.6, max(spare, _SPARE_IF_QUADRATIC * is_quadratic)
    rough = 3 * _RTOL, _RTOL / 3, spare / 100
    return {
        "final": accuracy(_RTOL, goal, most) if rtol is None else accuracy(rtol, rtol, 0),
        "rough": accuracy(*rough),
        "trial": accuracy(*rough, np.inf if n <= LARGEST_DENSE else _TRIAL_PATIENCE),
    }
