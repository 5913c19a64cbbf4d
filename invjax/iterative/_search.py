"""The one loop: step, show the iterate to the rule, keep its choice, and stop."""

from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from invjax._core import safe
from invjax._core.progress import count_step
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.trees import either
from invjax.iterative._probing import Tracker
from invjax.rules import Progress, StoppingRule, Verdict

_DIVERGED = 1e6  # times the larger of |y| and the first residual
# A rule that regularizes means to leave noise unfitted. A gain of this many variances is no noise.
_SIGNAL = 16


class Choice(NamedTuple):
    """The iterate that the rule prefers so far."""

    x: Array
    step: Int[Array, ""]
    status: Int[Array, ""]
    noise_std: Array | None
    judged_step: Array | None


class Record(NamedTuple):
    """What is written down at each step."""

    residual_norm: Array
    criterion: Array
    dof: Array | None
    decrease: Array | None


class Outcome(NamedTuple):
    choice: Choice
    code: Int[Array, ""]  # RUNNING until the choice is final
    running: Bool[Array, ""]
    steps_taken: Int[Array, ""]
    history: Record


class Search(eqx.Module):
    """The loop, for one problem.

    Under `vmap` all items step together, and an item that has ended is no longer recorded. They
    then share one step count, so each step writes one column of the history in place.
    """

    tracker: Tracker
    rule: StoppingRule | None
    observations: Any
    # Rules see the data divided by this, so that no sum of squares overflows or underflows.
    unit: Array
    max_steps: int = eqx.field(static=True)
    full_history: bool = eqx.field(static=True)
    counts: bool = eqx.field(static=True)  # whether each step is reported to a progress bar

    def progress(self, step: Array, states: Any) -> tuple[Any, Progress]:
        """The state of the iterate, and what a rule may see of it."""
        stepper, unit = self.tracker.stepper, self.unit
        state, residual, dof = self.tracker.look(states)
        descent = stepper.descent(state, self.observations, unit)
        gradient = None
        if self.rule is not None and "gradient" in self.rule.needs:
            gradient = safe.norm(stepper.gradient(residual, state, unit))
        whitened, counts = residual / unit, stepper.counts(self.tracker.y, state, unit)
        if counts is not None:
            whitened = counts.pearson / jnp.sqrt(unit)
            counts = counts._replace(leverage=self.tracker.leverage(states, counts.y))
        seen = whitened, safe.norm(residual), unit, self.observations
        return state, Progress(step, *seen, dof, gradient, descent, counts)

    def run(self, states: Any, state: Any, start: Progress, allowed: Array) -> Outcome:
        """From the tracker's first `states` and what `progress` made of them."""
        y = self.tracker.y
        size = safe.norm(y)
        limit = _DIVERGED * jnp.maximum(size, start.residual_norm)
        rounding = 4 * jnp.finfo(y.dtype).eps * size  # a residual below this is an exact fit
        if start.gradient is not None:
            at_zero = safe.norm(self.tracker.stepper.A.apply_transpose(y / start.unit))
            reference = jnp.where(at_zero > 0, at_zero, start.gradient)

        def judge(memory: Any, progress: Progress) -> tuple[Any, Verdict]:
            if self.rule is None:
                return None, Verdict(jnp.full_like(size, jnp.nan), progress.step == self.max_steps)
            exact = progress.residual_norm <= rounding
            progress = progress._replace(residual_norm=jnp.where(exact, 0, progress.residual_norm))
            if progress.gradient is not None:
                progress = progress._replace(gradient=safe.divide(progress.gradient, reference))
            return self.rule._judge(memory, progress)

        def advance(carry: tuple) -> tuple:
            step, states, memory, outcome = carry
            states = self.tracker.advance(states)
            if self.counts:
                count_step()
            state, progress = self.progress(step + 1, states)
            memory, verdict = judge(memory, progress)
            return step + 1, states, memory, self._update(outcome, state, progress, verdict, limit)

        def unfinished(carry: tuple) -> Array:
            return (carry[0] < self.max_steps) & eqxi.unvmap_any(carry[-1].running)

        memory = None if self.rule is None else self.rule._watch(start, self.max_steps)
        memory, verdict = judge(memory, start)
        blank = jax.tree.map(
            lambda _: jnp.full(self.max_steps + 1, jnp.nan, y.dtype), _record(start, verdict)
        )
        outcome = Outcome(
            _choice(state, start, verdict), jnp.int32(RUNNING), allowed, start.step, blank
        )
        outcome = self._update(outcome, state, start, verdict, limit)
        first = (start.step, states, memory, outcome)
        _, states, _, outcome = jax.lax.while_loop(unfinished, advance, first)
        code = first_status(
            (outcome.code == RUNNING, Status.MAX_STEPS),
            (self._stalled(states, outcome, rounding), Status.OUT_OF_DIGITS),
            otherwise=outcome.code,
        )
        return outcome._replace(code=code)

    def _stalled(self, states: Any, outcome: Outcome, rounding: Array) -> Array | bool:
        """Whether rounding ended the method before it had fitted what the rule wants fitted."""
        stepper, y = self.tracker.stepper, self.tracker.y
        if self.rule is None or not stepper.ends:
            return False
        state = self.tracker.look(states)[0]
        chosen, last = outcome.history.residual_norm[
            jnp.stack([outcome.choice.step, outcome.steps_taken])
        ]
        # An earlier choice with a clearly larger residual was the rule's own.
        doubt = (stepper.ending(state) == Status.SUCCESS) & (chosen <= 1.01 * last)
        doubt &= (outcome.code == Status.SUCCESS) & (last > 8 * rounding)
        share = jax.lax.cond(doubt, lambda: stepper.overlooked(y, state), lambda: y.dtype.type(0))
        variances = 1 if {"gradient", "descent"} & set(self.rule.needs) else _SIGNAL
        return share > jnp.minimum(variances / self.observations, 0.5)

    def _update(
        self, old: Outcome, state: Any, progress: Progress, verdict: Verdict, limit: Array
    ) -> Outcome:
        """Record one step, take it as the choice if the rule says so, and decide whether to end."""
        step, ending = progress.step, self.tracker.stepper.ending(state)
        diverged = ~(progress.residual_norm <= limit) | jnp.isinf(progress.residual_norm)
        failed = (ending != RUNNING) & (ending != Status.SUCCESS)
        converged = (ending == Status.SUCCESS) & (self.rule is not None)
        if progress.dof is not None:
            # If the trace is lost just after the choice, nothing shows that it is a minimum.
            lost = ~jnp.isfinite(progress.dof) & (old.choice.step == step - 1) & (ending == RUNNING)
            ending, failed = first_status((lost, Status.BREAKDOWN), otherwise=ending), failed | lost
        undecided = old.running & (old.code == RUNNING)
        take = undecided & verdict.keep & ~diverged
        choice = either(take, _choice(state, progress, verdict), old.choice)
        code = first_status(
            (~undecided, old.code),
            (failed, ending),
            (diverged, Status.DIVERGED),
            (verdict.stop | converged, choice.status),
            otherwise=RUNNING,
        )

        def write(column: Array, value: Array) -> Array:
            entry = jnp.where(old.running, value, jnp.nan)
            return jax.lax.dynamic_update_index_in_dim(column, entry, step, 0)

        running = old.running & ~diverged & ~failed & ((code == RUNNING) | self.full_history)
        history = jax.tree.map(write, old.history, _record(progress, verdict))
        return Outcome(
            choice, code, running, jnp.where(old.running, step, old.steps_taken), history
        )


def _choice(state: Any, progress: Progress, verdict: Verdict) -> Choice:
    status = jnp.asarray(verdict.status, jnp.int32)
    return Choice(state.x, progress.step, status, verdict.noise_std, verdict.judged_step)


def _record(progress: Progress, verdict: Verdict) -> Record:
    descent, unit = progress.descent, progress.unit
    decrease = None if descent is None else descent.decrease * unit * unit
    return Record(progress.residual_norm, verdict.criterion, progress.dof, decrease)
