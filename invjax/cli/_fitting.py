"""What the words of `solve` and `reconstruct` stand for: rules, priors, noise and error bars."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

import invjax as ij
from invjax.cli._options import count, refuse

RULES = {
    "gml": "GML",
    "gcv": "GCV",
    "robust-gcv": "RobustGCV",
    "discrepancy": "Discrepancy",
    "unbiased-risk": "UnbiasedRisk",
    "lcurve": "LCurve",
    "periodogram": "Periodogram",
    "quasi-optimality": "QuasiOptimality",
    "ftest": "FTest",
}
PRIORS = {
    "tv": "TotalVariation",
    "huber": "Huber",
    "tgv": "GeneralizedVariation",
    "relative": "RelativeDifference",
    "l1": "L1",
}
NOISES = {"ar1": "Autoregressive", "poisson": "Poisson"}
# The weakest strength is the right answer for data without noise.
SOLVED = ("SUCCESS", "STRENGTH_AT_LOWER_END")


def add_samples_argument(add: Callable) -> None:
    """Add `--samples`, by a parser's or a group's `add_argument`."""
    add(
        "--samples",
        type=lambda text: count(text, least=2),
        metavar="N",
        help="how many fits to simulated data give an error bar that has no formula (default: 32, "
        "or 200 for up to 1000 unknowns)",
    )


def rule(args: argparse.Namespace, *, is_counts: bool) -> Any:
    """The rule that `--rule` and `--noise-std` name, or None for the library's default."""
    if args.rule not in ("discrepancy", "unbiased-risk"):
        refuse(args, ("noise_std",), "is used only by --rule discrepancy or unbiased-risk")
        return getattr(ij, RULES[args.rule])() if args.rule else None
    if args.noise_std is None and not is_counts:
        raise ValueError(f"--rule {args.rule} needs the noise level. Add --noise-std.")
    noise_std = 1.0 if args.noise_std is None else args.noise_std
    return getattr(ij, RULES[args.rule])(noise_std=noise_std)


def prior(name: str, shape: tuple[int, ...]) -> Any:
    """The penalty of this name that is not quadratic, or None if there is none."""
    kind, _, family = name.lower().partition(":")
    if kind == "wavelet":
        return ij.penalties.L1(ij.operators.wavelet(shape, name=family or "db4"))
    return getattr(ij.penalties, PRIORS[kind])() if kind in PRIORS and not family else None


def lower(args: argparse.Namespace) -> float | None:
    """`--lower`, which is 0 by default for the one penalty that needs a bound."""
    if "relative" not in (name.lower() for name in args.penalty or ()):
        return args.lower
    if args.lower is not None and args.lower < 0:
        raise ValueError("--penalty relative is for an x of at least 0. Leave out --lower.")
    return args.lower or 0.0


def noise(name: str | None) -> Any:
    """The model that `--noise` names."""
    return getattr(ij.noise, NOISES[name])() if name else None


def std_kind(asked: str | None, is_quadratic: bool) -> Any:
    """The kind of error bar: the posterior, where there is one."""
    if asked == "posterior" and not is_quadratic:
        raise ValueError(
            "Only quadratic penalties have a posterior error bar. Use --std frequentist."
        )
    return asked or ("posterior" if is_quadratic else "frequentist")


def one_or_all(items: list | None) -> Any:
    """A repeated option as `regularize` takes it."""
    return items[0] if items and len(items) == 1 else items or None


def in_brief(facts: Mapping[str, Any]) -> str:
    """The facts that are known, on one line."""
    return ", ".join(f"{name} {_brief(v)}" for name, v in facts.items() if v is not None)


def _brief(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return " and ".join(map(_brief, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
