"""The route by one of the engines."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array

from invjax._core import checks
from invjax._core.compiling import quickly
from invjax._core.status import Status
from invjax._core.traced import Traced
from invjax.noise import Autoregressive
from invjax.operators import Decorrelation, Operator, Product, null_space
from invjax.regularization._route import Curve, Options, Picard, Route, Solved, StdRequest, Strength
from invjax.regularization.direct import _arguments, _questions
from invjax.regularization.direct._answer import solve
from invjax.regularization.direct._questions import Kept
from invjax.regularization.direct._system import Setup, whitened_model
from invjax.regularization.engines import _selection
from invjax.regularization.engines.common._engine import Engine
from invjax.regularization.objective import FIRST_CORRELATION, Objective
from invjax.rules import StrengthRule

# A matrix with no more entries than this is fitted in far less time than optimizing would take.
_TINY = 40_000


def select_direct(objective: Objective, strength: Strength, options: Options) -> "Direct":
    """The route by the engine that suits the operators, the rule and the options."""
    A, y, penalties = objective.model, objective.y, objective.penalty_operators
    assert isinstance(A, Operator)
    rule = strength if isinstance(strength, StrengthRule) else None
    has_prior = bool(penalties) or objective.prior_root is not None
    method, plain = _arguments.method(
        options.method, options.order, rule, has_prior, len(penalties), y.dtype
    )
    lift = _arguments.lift(objective, whitened_model(objective), method)
    setup = Setup(method, lift, np.asarray(True), all(map(_keeps_constant_free, penalties)))
    pattern = A
    if isinstance(objective.noise, Autoregressive):
        some = checks.as_real(FIRST_CORRELATION, "correlation", y.dtype)
        pattern = Product(Decorrelation(some, None, A.out_shape), A)
    key = checks.as_key(options.key)
    request = _selection.Request(setup.system(objective, y), A, pattern, rule, method, key)
    engine = _selection.select(
        request, options.engine, options.probes, options.max_steps, options.rtol
    )
    if objective.x0 is not None and "start" not in engine.offers:
        raise ValueError(
            f"The {engine.name} engine solves this fit from one factorization or projection, which "
            "needs no start. Leave out x0."
        )
    valid = checks.all_hold(plain, _selection.assumptions(request, engine))
    return Direct(engine, dataclasses.replace(setup, valid=valid), is_prepared=False)


def _keeps_constant_free(J: Operator) -> bool:
    """Whether a J that does not see a constant goes on not seeing it as its arrays change."""
    return not checks.is_traced(J) or ((space := null_space(J)) is not None and space.dimension > 0)


class Direct(Route):
    """An engine, which `is_prepared` if it holds its factorization already."""

    engine: Engine
    setup: Setup
    is_prepared: bool = eqx.field(static=True)

    def run(self, objective: Objective, strength: Strength) -> Solved:
        engine, setup = self.engine, self.setup
        is_tiny = engine.name == "spectral" and objective.unknowns * objective.y.size <= _TINY
        with quickly(is_tiny and len(objective.terms) == 1):
            found = solve(engine, setup, objective, strength, prepared=self.is_prepared)
        if checks.known_value(found.answer.code) == Status.OUT_OF_DIGITS:
            slower = engine.with_more_digits(setup.system(objective, objective.y))
            if slower is not None:
                return Direct(slower, setup, is_prepared=False).run(objective, strength)
        rule = strength if isinstance(strength, StrengthRule) else None
        kept = Kept(found.engine, setup, found.units, found.scaled_strengths)
        return _Solved(found.answer, rule, kept)


class _Solved(Solved):
    kept: Kept

    @property
    def name(self) -> str:
        return self.kept.engine.name

    def std(self, objective: Objective, request: StdRequest) -> tuple[Array, Array]:
        return _questions.std(self.kept, objective, self.answer, self.rule, request)

    def propagate(self, objective: Objective, derived: Traced, request: StdRequest) -> Array:
        return _questions.propagate(self.kept, objective, self.answer, derived, request.noise_std)

    def curve(self, objective: Objective, strengths: Array | None) -> Curve:
        return _questions.curve(self.kept, objective, self.rule, self.answer.method, strengths)

    def picard(self, objective: Objective) -> Picard:
        if "picard" not in self.kept.engine.offers or len(objective.terms) > 1:
            return super().picard(objective)
        return _questions.picard(self.kept, objective, self.answer.method)

    def reusable(self, strength: Strength) -> Route:
        engine, setup = self.kept.engine, self.kept.setup
        if "refit" not in engine.offers:
            raise ValueError(
                f"The {engine.name} engine has nothing to reuse. Call regularize again."
            )
        rule = strength if isinstance(strength, StrengthRule) else None
        if rule is not None:
            _selection.require(engine, _selection.rule_needs(rule))
        if setup.method is None and not (rule is not None and "log_det" in rule.needs):
            setup = dataclasses.replace(setup, method=self.answer.method)
        return Direct(engine, setup, is_prepared=True)
