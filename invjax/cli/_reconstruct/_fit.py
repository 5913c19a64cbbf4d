"""The reconstruction of one slice: a penalized fit, or an iteration that is stopped early."""

import argparse
from typing import Any, NamedTuple

import numpy as np

import invjax as ij
from invjax.cli import _fitting as fitting
from invjax.cli._options import refuse
from invjax.cli._reconstruct._models import Model, Slice

_SMOOTHNESS = {"d1": 1, "d2": 2}


class Outcome(NamedTuple):
    """The verb's result, its deviations if there are any, and what the summary says of it."""

    result: Any
    std: np.ndarray | None
    facts: dict[str, Any]


class Penalized:
    """`regularize`, and its error bars."""

    def __init__(self, args: argparse.Namespace, model: Model) -> None:
        refuse(args, ("steps", "subsets"), "is for an iteration, which --method names")
        names = args.penalty or ["d1"]
        self.kind = fitting.std_kind(args.std, all(name.lower() in _SMOOTHNESS for name in names))
        if self.kind == "none":
            refuse(args, ("samples",), "does not apply with --std none")
        self.samples, rule = args.samples, fitting.rule(args, is_counts=model.is_counts)
        self.options = {
            "strength": rule or fitting.one_or_all(args.strength),
            "penalty": fitting.one_or_all([_penalty(name, model.layout.shape) for name in names]),
            "noise": fitting.noise("poisson" if model.is_counts else args.noise),
            "lower": fitting.lower(args),
            "upper": args.upper,
        }

    def __call__(self, posed: Slice) -> Outcome:
        fit = ij.regularize(**posed._asdict(), **self.options)
        facts = {name: getattr(fit, name) for name in ("strength", "dof", "noise_std", "engine")}
        facts["correlation"] = getattr(fit.noise, "correlation", None)
        if self.kind == "none":
            return Outcome(fit, None, facts)
        std = np.asarray(fit.std(self.kind, probes=self.samples))
        return Outcome(fit, std, facts | {"std_kind": self.kind})


def _penalty(name: str, shape: tuple[int, ...]) -> Any:
    if order := _SMOOTHNESS.get(name.lower()):
        return ij.penalties.Smoothness(order)
    if (prior := fitting.prior(name, shape)) is None:
        raise ValueError(f"--penalty {name} is not d1, d2, {', '.join(fitting.PRIORS)} or wavelet.")
    return prior


class Iteration:
    """`iterate`, stopped by GCV unless the options say otherwise."""

    def __init__(self, args: argparse.Namespace, model: Model) -> None:
        if args.method not in model.methods:
            scan = f"--scan {args.scan}" + f" with --noise {args.noise}" * bool(args.noise)
            others = "".join(f", or use {name}" for name in model.methods)
            raise ValueError(f"--method {args.method} does not suit {scan}. Leave it out{others}.")
        own = ("subsets", "lower", "upper")
        unused = ("penalty", "strength", "std", "samples", "noise", *own * (args.method == "cgls"))
        refuse(args, unused, f"does not apply to --method {args.method}")
        self.method = getattr(ij, args.method.upper())
        self.options = {name: value for name in own if (value := getattr(args, name)) is not None}
        rule = fitting.rule(args, is_counts=model.is_counts) or ij.GCV()
        self.ending = {"stop": rule} if args.steps is None else {"max_steps": args.steps}

    def __call__(self, posed: Slice) -> Outcome:
        known = {} if posed.background is None else {"background": posed.background}
        method = self.method(**self.options, **known)
        solution = ij.iterate(posed.A, posed.y, method, weights=posed.weights, **self.ending)
        return Outcome(solution, None, {"step": solution.step})
