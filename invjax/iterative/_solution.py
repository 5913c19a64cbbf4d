"""The result of `iterate`."""

import equinox as eqx
from jaxtyping import Array, Float, Inexact, Int

from invjax._core.result import Result
from invjax.rules import StoppingRule


class History(eqx.Module):
    """One entry for each of the steps 0 to `max_steps`, and NaN where nothing was computed.

    Attributes:
        residual_norm: `|y - A x|`, with any weights or covariance applied.
        criterion: what the rule looked at.
        dof: with `GCV`, its estimate of the degrees of freedom of the fit.
        energy_error: with `CGLS`, the Hestenes-Stiefel lower bound on `|A (x* - x)|^2`, where x* is
            the least-squares solution. It comes from the next `delay` steps if the rule was given
            a delay, and otherwise from all later steps.
    """

    residual_norm: Float[Array, " steps"]
    criterion: Float[Array, " steps"]
    dof: Float[Array, " steps"] | None
    energy_error: Float[Array, " steps"] | None


class Solution(Result):
    """The iterate that a rule chose.

    Attributes:
        x: the iterate after `step` steps. It is NaN if the input was bad.
        step: the chosen step.
        steps_taken: how far the loop ran, which is a little further if the rule seeks a minimum.
        judged_step: with `FTest`, `ChiSquared` or `Energy`, the earlier step that passed the test.
        noise_std: with those rules or `GCV`, the noise level that the residual implies. For
            complex data it is that of each part, and for counts that of a bin with the mean count.
        history: a `History`.
        rule: the rule that was given as `stop`.
        dead_bins: with `MLEM`, at least how many bins hold no counts where x predicts some. It is 0
            if Poisson noise can explain the empty bins.
    """

    x: Inexact[Array, "..."]
    step: Int[Array, ""]
    steps_taken: Int[Array, ""]
    judged_step: Int[Array, ""] | None
    noise_std: Float[Array, ""] | None
    history: History
    rule: StoppingRule | None
    dead_bins: Int[Array, ""] | None = None

    _shown = ("step", "judged_step", "noise_std", "x")
