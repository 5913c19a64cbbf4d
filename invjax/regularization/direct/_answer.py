"""The compiled part of a direct fit: search on constants, and then attach the derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._core.compiling import jit
from invjax._core.derivative_rule import custom_jvp
from invjax._core.status import Status, first_status
from invjax._numerics.minimize.implicit import where_ok
from invjax._numerics.search import Found
from invjax._numerics.trees import constant
from invjax.regularization._correlation import LagTraces, gather
from invjax.regularization._filters import IteratedTikhonov
from invjax.regularization._route import Answer
from invjax.regularization._system import EXACT_FIT, Scalar, Strengths, System, Units
from invjax.regularization.direct._optimum import follow_optimum
from invjax.regularization.direct._system import Setup, scaled
from invjax.regularization.engines.common._engine import Engine
from invjax.regularization.objective import Objective
from invjax.rules import StrengthRule


class _Optimum(NamedTuple):
    """The differentiable results. All are in the user's units but `scaled_strengths`."""

    x: Float[Array, " n"]
    strengths: Strengths
    scaled_strengths: Strengths
    dof: Scalar
    noise_std: Scalar
    residual_norm: Scalar


class Outcome(NamedTuple):
    """An answer, and what is needed to go on from it."""

    answer: Answer
    engine: Engine
    units: Units
    scaled_strengths: Strengths


def evaluate(function: Callable, engine: Engine, system: System, args: Any, ok: Array) -> Any:
    """`function(engine, args)` with the system attached, if `ok`; and else NaN.

    An engine does the extra work that derivatives need only when they are taken. `function` must
    not close over traced values.
    """

    def at_depth(depth: int) -> Callable:
        return lambda inputs: function(inputs[0].attach(inputs[1], depth), inputs[2])

    lazy = custom_jvp(at_depth(0))

    @lazy.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        # An outer derivative may be in the operators even if this one is not, so 1 is the least.
        moved = tangents[0][1]
        depth = 2 if jax.tree.leaves((moved.A, moved.penalties)) else 1
        return eqx.filter_jvp(at_depth(depth), primals, tangents)

    return where_ok(lazy, (engine.detach(), system, args), ok)


@jit
def solve(
    engine: Engine,
    setup: Setup,
    objective: Objective,
    strength: StrengthRule | Strengths,
    *,
    prepared: bool,
) -> Outcome:
    """Choose the strength if a rule is given, and fit."""
    objective, finite = objective.with_finite_data()
    system, method, valid = setup.system(objective), setup.method, objective.valid & setup.valid
    finite &= jnp.isfinite(system.y).all()
    system = dataclasses.replace(system, y=jnp.where(finite, system.y, 0))
    units = setup.measure(system, each_unknown="column scaling" in engine.offers)
    finite &= jnp.isfinite(units.A + units.penalties).all()
    system = scaled(system, units)
    fixed = constant(system)
    engine = (engine if prepared else constant(engine).prepare(fixed)).attach(fixed)
    valid &= True if method is None else method._valid()

    if isinstance(strength, StrengthRule):
        valid &= (system.observations - engine.null_dim >= 2) & strength._valid()
        engine, (choice, chosen) = engine.choose(*constant((strength, method)))
        method, at = chosen if method is None else method, jnp.exp(choice.x)
    else:
        assert method is not None
        valid &= jnp.all(jnp.isfinite(strength) & (strength >= 0))
        strength, choice = jnp.where(valid, strength, 1), None
        at = constant(units.scaled(strength, method._order))
    if isinstance(method, IteratedTikhonov) and method._stops:
        method = _stopped(engine, at, constant(method))
    engine = engine.settle(at, constant(method))

    ok = finite & valid & jnp.logical_not(engine.singular)
    answer, solved, traces = evaluate(_answer, engine, system, (strength, method, choice), ok)
    code = first_status(
        (~finite, Status.NON_FINITE_INPUT),
        (~valid, Status.INVALID_INPUT),
        (engine.singular, Status.SINGULAR_HESSIAN),
        otherwise=_status(strength, choice, solved.astype(jnp.int32), answer, system),
    )
    error, shape = None, (-1,) if objective.listed else ()
    if choice is not None and choice.error is not None:
        error = constant(answer.strengths * (method._order + 1) * choice.error).reshape(shape)
    x = answer.x.reshape(objective.shape)
    # The NaN of a failed item must not reach the derivative in an A that a batch shares.
    image = jnp.where(ok, objective.model.apply(jnp.where(ok, x, 0)), jnp.nan)
    residual, known = objective.signal() - image, objective.known_part()
    white = objective.whiten(residual) / units.y
    found = Answer(
        code=code,
        posed=ok,
        fewest_data=engine.null_dim + 2,
        x=x if objective.prior_mean is None else x + objective.prior_mean,
        strength=answer.strengths.reshape(shape),
        order=jnp.asarray(method._order, x.dtype),
        dof=answer.dof,
        noise_std=answer.noise_std,
        residual_norm=answer.residual_norm,
        fitted=image if known is None else image + known,
        residual=residual,
        unseen=ok & engine.unseen().reshape(x.shape),
        evidence=gather(fixed, *constant((white, answer.dof, traces))),
        strength_std=error,
        idle=None if choice is None else (choice.side < 0).reshape(shape),
        method=method,
    )
    return Outcome(found, engine.detach(), units, answer.scaled_strengths)


def _answer(engine: Engine, args: tuple) -> tuple[_Optimum, Scalar, LagTraces]:
    (strength, method, choice), system = args, engine.system
    if choice is None:
        strengths, at = strength, system.units.scaled(strength, method._order)
    else:
        at = jnp.exp(follow_optimum(engine, strength, method, choice))
        strengths = system.units.strength(at, method._order)
    trial = engine.trial(at, method)
    variance = safe.divide(trial.misfit, jnp.maximum(trial.residual_dof, 0))
    noise_std, residual_norm = system.units.y * safe.sqrt(jnp.stack([variance, trial.misfit]))
    answer = _Optimum(
        system.solution(trial.solution), strengths, at, trial.dof, noise_std, residual_norm
    )
    code = trial.status(None if choice is None else choice.side)
    return answer, code.astype(system.dtype), constant(trial.lag_traces())


def _status(
    rule: Any, choice: Found | None, solved: Array, answer: _Optimum, system: System
) -> Array:
    if choice is None:
        return solved
    residual, size = answer.residual_norm / system.units.y, jnp.linalg.norm(system.y.ravel())
    exact = residual <= EXACT_FIT * system.eps * size
    # Data with a large baseline are rounded more coarsely than what is left without it.
    coarse = system.eps * system.units.data_norm
    return first_status(
        (system.units.data_norm == 0, Status.NO_SIGNAL),
        (size <= 2 * coarse, Status.STRENGTH_AT_LOWER_END),
        (exact & (choice.side <= 0).all(), Status.STRENGTH_AT_LOWER_END),
        (solved != int(Status.SUCCESS), solved),
        (choice.code != int(Status.SUCCESS), choice.code),
        ((choice.side < 0).any(), rule._at_lower_end),
        # Rounding above a quarter of the noise moves x by a good part of its error bar.
        (residual <= 4 * coarse, Status.OUT_OF_DIGITS),
        ((choice.side > 0).any(), Status.STRENGTH_AT_UPPER_END),
    )


def _stopped(engine: Engine, at: Strengths, method: IteratedTikhonov) -> IteratedTikhonov:
    """The method with the steps that its stopping rule accepts (Neumaier 1998, after eq. 20)."""
    system, step = engine.system, engine.stepper(at, method)

    def go_on(state: tuple[Scalar, Array, Array]) -> Array:
        steps, x, following = state
        going = steps < method.steps
        if method.residual_norm is not None:
            going &= system.units.y * safe.norm(system.y - system.forward(x)) > method.residual_norm
        if method.max_norm is not None:
            going &= safe.norm(system.solution(following)) <= method.max_norm
        return going | (steps < 1)

    def advance(state: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
        steps, _, following = state
        return steps + 1, following, step(following, steps + 2)

    # Starting one step before x = 0 keeps a single copy of the step in the program.
    zero = jnp.zeros(system.unknowns, system.dtype)
    steps = jax.lax.while_loop(go_on, advance, (-jnp.ones_like(method.steps), zero, zero))[0]
    return eqx.tree_at(lambda method: method.steps, method, steps)
