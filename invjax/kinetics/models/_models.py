"""Compartment models. Rates are per minute."""

import abc
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._core import checks

Params = dict[str, Array]
Ranges = Mapping[str, tuple[float, float]]

# A relative floor f on the squared gap between two roots biases a curve by f, and leaves rounding
# errors of eps / sqrt(f). The two balance near f = eps**(2/3).
_ROOT_GAP_POWER = 0.7

_UNITS = {
    **dict.fromkeys(["K1", "Ki"], "mL/cm3/min"),
    **dict.fromkeys(["VT", "V0"], "mL/cm3"),
    **dict.fromkeys(["k2", "k3", "k4", "k5", "k6", "k2_ref"], "1/min"),
    **dict.fromkeys(["delay", "dispersion", "t_star"], "s"),
    "intercept": "min",
}


class System(NamedTuple):
    """The equation dx/dt = matrix x + inflow * input, which a `Model.system` returns.

    Nested lists serve as arrays.

    Attributes:
        matrix: the rates between n compartments, per minute, shaped (n, n).
        inflow: the rate from the input into each compartment.
        observed: the tissue curve is `observed @ x`. None sums the compartments.
        initial: x where the input starts. None means 0.
    """

    matrix: Any
    inflow: Any
    observed: Any = None
    initial: Any = None


class Transfer(NamedTuple):
    """The form of a model's transfer function B(s) / A(s), for the methods that work on that."""

    order: int
    zero_roots: int = 0
    initial_conditions: bool = False
    # The parameter that multiplies the part of the input that is seen directly.
    direct: str | None = "vB"


class Analysis(eqx.Module):
    """What compartment models and graphical methods share."""

    units: ClassVar[Mapping[str, str]] = _UNITS
    # A curve that needs a greater K1 than this, and than K1's bound, is in the wrong unit.
    _most_uptake: ClassVar[float] = 5.0

    # Parameters that all curves share unless they are fixed.
    _always_shared: ClassVar[tuple[str, ...]] = ()

    def _accepts(self, *, reference: bool) -> bool:
        """Whether it works with a reference region, or else with blood."""
        return not reference

    def _limits(self, name: str) -> tuple[float, float]:
        """The values of a parameter that make sense at all."""
        return {"vB": (0.0, 1.0), "delay": (-math.inf, math.inf)}.get(name, (0.0, math.inf))

    def _within_limits(self, p: Params) -> Bool[Array, "..."]:
        """Whether every parameter is within `_limits`. Under `jit` this stands in for an error."""
        inside = [(p[n] >= self._limits(n)[0]) & (p[n] <= self._limits(n)[1]) for n in p]
        return functools.reduce(jnp.logical_and, inside, jnp.asarray(True))


class Model(Analysis):
    """The base of compartment models: `(1 - vB) * tissue(t - delay) + vB * blood(t - delay)`.

    A subclass gives `parameters`, which maps each name to its default bounds, and `system`. It may
    add `gain`, the parameter to which the tissue curve is proportional, which makes the search for
    a start finer; `derived`; `units`; and `exponentials`, which opens the fast path.

    Attributes:
        gain: the name of that parameter, or None.
        units: the unit of each parameter and derived quantity, by name.
    """

    gain: ClassVar[str | None] = None
    # What `fit` adds to `parameters`. Equal bounds mean fixed unless the user gives others.
    _corrections: ClassVar[Ranges] = {"vB": (0.0, 1.0), "delay": (0.0, 0.0)}

    @property
    @abc.abstractmethod
    def parameters(self) -> Ranges:
        """Each parameter's default lower and upper bound."""

    @abc.abstractmethod
    def system(self, p: Params) -> System:
        """The differential equation of the model.

        Args:
            p: a scalar for each parameter, by name.

        Returns:
            The `System` at these parameters.
        """

    def derived(self, p: Params) -> Params:
        """Further quantities to report, each of which gets a standard error.

        Args:
            p: a scalar for each parameter, by name.

        Returns:
            The quantities, by name.
        """
        return {}

    def exponentials(self, p: Params) -> list[tuple[Array, Array]]:
        """The impulse response, as a sum of exponentials.

        Args:
            p: a scalar for each parameter, by name.

        Returns:
            Pairs (amplitude, rate), with no rate negative.
        """
        raise NotImplementedError

    def _transfer(self) -> Transfer:
        """The form of the transfer function. With `_from_transfer`, it opens GLLS and its kin."""
        raise NotImplementedError

    def _from_transfer(self, alpha: Array, beta: Array, initial: Array, direct: Array) -> Params:
        """The model's parameters, given the measured curve as `(B / A) input + direct * blood`."""
        raise NotImplementedError

    def _mix(self, p: Params, tissue: Array, blood: Array) -> Array:
        """The measured curve."""
        return (1 - p["vB"]) * tissue + p["vB"] * blood if "vB" in p else tissue

    def _ranges(self) -> Ranges:
        """The default bounds of every parameter, the corrections included."""
        own = self.parameters
        return {**own, **{name: own.get(name, pair) for name, pair in self._corrections.items()}}

    def _derived_names(self) -> list[str]:
        """The keys of `derived`, in its order."""
        return keys_of(lambda: self.derived(dict.fromkeys(self._ranges(), jnp.ones(()))))

    def _limits(self, name: str) -> tuple[float, float]:
        signed = name in self._ranges() and self._ranges()[name][0] < 0
        return (-math.inf, math.inf) if signed else super()._limits(name)

    def _offers(self, method: str) -> bool:
        """Whether an optional method is there, and was not inherited from another `system`."""
        for cls in type(self).__mro__:
            if method in vars(cls) or "system" in vars(cls):
                return method in vars(cls) and cls is not Model
        return False


class OneTissue(Model):
    """dC/dt = K1 plasma - k2 C, with VT = K1 / k2.

    Its default bounds are 0 to 5 for K1, and 1e-4 to 5 for k2. `fit` adds vB and the delay.
    """

    gain: ClassVar[str | None] = "K1"

    @property
    def parameters(self) -> Ranges:
        return {"K1": (0.0, 5.0), "k2": (1e-4, 5.0)}

    def system(self, p: Params) -> System:
        return System([[-p["k2"]]], [p["K1"]])

    def derived(self, p: Params) -> Params:
        return {"VT": p["K1"] / p["k2"]}

    def exponentials(self, p: Params) -> list[tuple[Array, Array]]:
        return [(p["K1"], p["k2"])]

    def _transfer(self) -> Transfer:
        return Transfer(order=1)

    def _from_transfer(self, alpha: Array, beta: Array, initial: Array, direct: Array) -> Params:
        return {"K1": beta[0] / (1 - direct), "k2": -alpha[0]}


class TwoTissue(Model):
    """dC1/dt = K1 plasma - (k2 + k3) C1 + k4 C2 and dC2/dt = k3 C1 - k4 C2; the tissue is C1 + C2.

    It reports VT = (K1 / k2) (1 + k3 / k4), BPND = k3 / k4 and Ki = K1 k3 / (k2 + k3). If
    `irreversible`, there is no k4 and it reports Ki alone.

    Its default bounds are 0 to 5 for K1, 1e-4 to 5 for k2, and 1e-4 to 1 for k3 and k4. `fit` adds
    vB and the delay.

    Args:
        irreversible: hold k4 at 0, for a tracer that is trapped.
    """

    irreversible: bool = eqx.field(static=True, default=False, kw_only=True)

    gain: ClassVar[str | None] = "K1"

    def __check_init__(self) -> None:
        checks.check_choice(self.irreversible, (False, True), "irreversible")

    @property
    def parameters(self) -> Ranges:
        rates = {"K1": (0.0, 5.0), "k2": (1e-4, 5.0), "k3": (1e-4, 1.0)}
        return rates if self.irreversible else {**rates, "k4": (1e-4, 1.0)}

    def system(self, p: Params) -> System:
        k2, k3, k4 = p["k2"], p["k3"], p.get("k4", 0.0)
        return System([[-k2 - k3, k4], [k3, -k4]], [p["K1"], 0.0])

    def derived(self, p: Params) -> Params:
        influx = {"Ki": p["K1"] * p["k3"] / (p["k2"] + p["k3"])}
        if self.irreversible:
            return influx
        binding = p["k3"] / p["k4"]
        return {"VT": p["K1"] / p["k2"] * (1 + binding), "BPND": binding, **influx}

    def exponentials(self, p: Params) -> list[tuple[Array, Array]]:
        k2, k3, k4 = p["k2"], p["k3"], p.get("k4", 0.0)
        total = k2 + k3 + k4
        square = (k2 - k4) ** 2 + k3 * (k3 + 2 * (k2 + k4))
        # The formula divides by the gap between the two roots, which may be 0. The response is
        # smooth in the squared gap, so raising that to a floor changes it only by the floor.
        floor = float(jnp.finfo(total.dtype).eps) ** _ROOT_GAP_POWER * (total + 0.01) ** 2
        gap = jnp.sqrt(square + jax.lax.stop_gradient(jnp.maximum(floor - square, 0)))
        slow, fast = (total - gap) / 2, (total + gap) / 2
        share = (k3 + k4 - slow) / gap
        return [(p["K1"] * share, slow), (p["K1"] * (1 - share), fast)]

    def _transfer(self) -> Transfer:
        return Transfer(order=2, zero_roots=int(self.irreversible))

    def _from_transfer(self, alpha: Array, beta: Array, initial: Array, direct: Array) -> Params:
        exchange = beta[1] / beta[0]
        k2 = -alpha[0] - exchange
        k4 = -alpha[1] / k2
        rates = {"K1": beta[0] / (1 - direct), "k2": k2, "k3": exchange - k4}
        return rates if self.irreversible else {**rates, "k4": k4}


class SRTM(Model):
    """The simplified reference tissue model (Lammertsma and Hume, 1996), for a `Reference`:

    C = R1 Cr + (k2 - R1 a) exp(-a t) * Cr, where a = k2 / (1 + BPND). It also reports the
    reference region's own rate, k2_ref = k2 / R1.
    """

    _corrections: ClassVar[Ranges] = {}

    @property
    def parameters(self) -> Ranges:
        return {"R1": (1e-4, 10.0), "k2": (1e-4, 2.0), "BPND": (-0.9, 30.0)}

    def _accepts(self, *, reference: bool) -> bool:
        return reference

    def _limits(self, name: str) -> tuple[float, float]:
        return (-1.0, math.inf) if name == "BPND" else super()._limits(name)

    def system(self, p: Params) -> System:
        [(amplitude, rate)] = self.exponentials(p)
        return System([[-rate]], [amplitude])

    def _mix(self, p: Params, tissue: Array, blood: Array) -> Array:
        return tissue + p["R1"] * blood

    def derived(self, p: Params) -> Params:
        return {"k2_ref": p["k2"] / p["R1"]}

    def exponentials(self, p: Params) -> list[tuple[Array, Array]]:
        rate = p["k2"] / (1 + p["BPND"])
        return [(p["k2"] - p["R1"] * rate, rate)]

    def _transfer(self) -> Transfer:
        return Transfer(order=1, direct="R1")

    def _from_transfer(self, alpha: Array, beta: Array, initial: Array, direct: Array) -> Params:
        k2 = beta[0] - direct * alpha[0]
        return {"k2": k2, "BPND": -k2 / alpha[0] - 1}


class SRTM2(SRTM):
    """`SRTM` with one k2_ref for all curves, which have one reference (Wu and Carson, 2002).

    Its parameters are R1, BPND and k2_ref, and it also reports k2 = R1 k2_ref. Unless k2_ref is
    fixed, `fit` shares it: each curve then has two parameters of its own, and less scatter.
    """

    _always_shared: ClassVar[tuple[str, ...]] = ("k2_ref",)

    @property
    def parameters(self) -> Ranges:
        return {"R1": (1e-4, 10.0), "BPND": (-0.9, 30.0), "k2_ref": (1e-3, 2.0)}

    def system(self, p: Params) -> System:
        # Defining it here drops SRTM's transfer function, whose methods could not hold k2_ref.
        return super().system(p)

    def derived(self, p: Params) -> Params:
        return {"k2": p["R1"] * p["k2_ref"]}

    def exponentials(self, p: Params) -> list[tuple[Array, Array]]:
        return super().exponentials(p | self.derived(p))


class LinearSystem(Model):
    """A system of any order n, as in equation 1 of Negoita and Renaut (2005):

    y^(n) - sum_j alpha_j y^(n-j) = sum_j beta_j u^(n-j). Its parameters, `alpha1` to `betan`, have
    no bounds, and it has no blood volume. With `initial_conditions` it also has `v1` to `vn`, the
    coefficients of V(s) in their equation 3; v1 is y where the input starts.

    Args:
        order: n, at least 1.
        initial_conditions: whether the system may start away from rest.
    """

    order: int = eqx.field(static=True)
    initial_conditions: bool = eqx.field(static=True)

    _corrections: ClassVar[Ranges] = {"delay": (0.0, 0.0)}
    _most_uptake: ClassVar[float] = math.inf

    def __init__(self, order: int, *, initial_conditions: bool = False) -> None:
        checks.check_choice(initial_conditions, (False, True), "initial_conditions")
        self.order = checks.as_count(order, "order")
        self.initial_conditions = initial_conditions

    @property
    def parameters(self) -> Ranges:
        letters = ["alpha", "beta", "v"][: 2 + self.initial_conditions]
        return {name: (-math.inf, math.inf) for letter in letters for name in self._names(letter)}

    def system(self, p: Params) -> System:
        def vector(letter: str) -> Array:
            return jnp.stack([p[name] for name in self._names(letter)])

        initial = vector("v") if self.initial_conditions else None
        first = [1.0] + [0.0] * (self.order - 1)
        return System(companion(vector("alpha")).T, vector("beta"), first, initial)

    def _transfer(self) -> Transfer:
        return Transfer(self.order, initial_conditions=self.initial_conditions, direct=None)

    def _from_transfer(self, alpha: Array, beta: Array, initial: Array, direct: Array) -> Params:
        return dict(zip(self.parameters, jnp.concatenate([alpha, beta, initial]), strict=True))

    def _names(self, letter: str) -> list[str]:
        return [f"{letter}{j + 1}" for j in range(self.order)]


def keys_of(function: Callable[[], Params]) -> list[str]:
    """The keys of a function's result, in their order, with nothing computed."""
    keys: list[str] = []
    jax.eval_shape(lambda: keys.extend(function()))
    return keys


def companion(alpha: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix whose state l, driven through state 1, is the input filtered by s^(n-l) / A(s)."""
    return jnp.eye(alpha.size, k=-1, dtype=alpha.dtype).at[0].set(alpha)
