"""Generalized maximum likelihood, and Neumaier's family of merit functions around it."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool

from invjax._core import checks, safe
from invjax.rules._strength import Scalar, SpectralTrial, StrengthRule, Trial, log


class GML(StrengthRule):
    """Generalized maximum likelihood, which statisticians call REML. It needs no noise level.

    It minimises `log Q + (log det B - log pdet K) / nu`, where K is the sum of the
    `strength[i] * J_i'J_i`, B = A'A + K, Q is the least value of the objective, pdet is the
    product of the non-zero eigenvalues, and nu is the number of data less the dimension of K's
    null space. This is eq. 56 of Neumaier (1998). His matrix form, eq. 83, holds only for a square
    A and a penalty of full rank. With no penalty, GML also chooses the order.

    With bounds, counts or a nonlinear model, Q is the least value within the bounds, and A is the
    weighted Jacobian there. That is Laplace's approximation (Wood 2011). A deviance has a known
    noise level, so `Q / nu` then takes the place of `log Q`.

    It takes no arguments, and serves as `strength=` in every engine, for one penalty or several.
    `regularize` raises a `ValueError` if the filter has no likelihood, like `TruncatedSVD`,
    or if a penalty is not quadratic.
    """

    needs = ("log_det",)
    _several = True
    _degree = 2

    def _merit(self, trial: Trial) -> Scalar:
        nu = trial.observations - trial.null_dim
        if trial.known_variance is not None:
            return (trial.objective / trial.known_variance + trial.log_det) / nu
        return log(trial.objective) + trial.log_det / nu


class Merit(StrengthRule):
    """The (r, s) merit function of Neumaier (1998, eq. 57), for r, s >= 0.

    It minimises `log(y' P^r (I-P)^(s+1) y) - (1+r+s)/(r+s) log tr(P^r (I-P)^s) - r/(r+s) log t`
    in the strength t, where P maps y to `A x`. (0, 1) is `GCV`, and the limit (0, 0) is `GML` at
    a fixed order. It needs a spectrum, except that the sparse engine can evaluate (1, 0) from its
    factor (section 11), provided that r and s are not traced.

    Args:
        r: the power of P, which gives weight to the components that the fit keeps.
        s: the power of I - P, which gives weight to those that it drops.

    Raises:
        ValueError: if `r` or `s` is negative or not finite.
    """

    r: Scalar
    s: Scalar

    _degree = 2

    def __init__(self, *, r: ArrayLike, s: ArrayLike) -> None:
        self.r, self.s = checks.as_scalar(r, "r"), checks.as_scalar(s, "s")
        checks.check_positive(self.r, "r", or_zero=True)
        checks.check_positive(self.s, "s", or_zero=True)

    @property
    def needs(self) -> tuple[str, ...]:  # type: ignore[override]
        pair = checks.known_value(self.r), checks.known_value(self.s)
        return ("factor",) if pair == (1, 0) else ("spectrum",)

    def _valid(self) -> Bool[ArrayLike, ""]:
        return (self.r >= 0) & (self.s >= 0)

    def _merit(self, trial: SpectralTrial) -> Scalar:
        r, s = self.r, self.s
        if not hasattr(trial, "form"):
            # Only (1, 0) comes with a factor. By the normal equations y'P(I - P)y is t |J x|^2.
            gamma, beta = trial.strength * trial.roughness, trial.dof - trial.null_dim
            return log(gamma) - 2 * jnp.log(beta) - trial.log_variance_ratio
        gamma = trial.form(lambda kept, left: safe.power(kept, r) * safe.power(left, s + 1))
        beta = trial.trace(lambda kept, left: safe.power(kept, r) * safe.power(left, s))
        beta -= jnp.where(s == 0, trial.null_dim, 0)
        total = jnp.where(r + s == 0, 1, r + s)
        log_t = trial.log_variance_ratio
        merit = log(gamma) - ((1 + total) * jnp.log(beta) + r * log_t) / total
        return jnp.where(r + s == 0, GML()._merit(trial), merit) if trial.has_likelihood else merit
