"""`invjax solve`: a matrix and a vector to a regularized solution."""

import argparse
import math
from typing import Any

import invjax as ij
from invjax.cli._messages import DONE, FAILED, held_warnings, warn_again, working
from invjax.cli._options import add_text_arguments, number, refuse, text_options
from invjax.cli._output import add_output_arguments, results_folder, saved_figure, write_summary

HELP = "Solve A x = y, regularized by a strength that is chosen from the data."
EXAMPLES = """\
  invjax solve A.mtx y.txt --out results
  invjax solve data.mat:A data.mat:b --penalty d2 --rule gcv --out results
  invjax solve A.npz y.npy --shape 64x64 --method cgls --out results

A and Y may be Matrix Market, .npy, .npz, .mat, .xlsx or text.
It writes solution.tsv, solution.png and summary.json."""

_FILTERS = {
    "tikhonov": "Tikhonov",
    "iterated-tikhonov": "IteratedTikhonov",
    "tsvd": "TruncatedSVD",
    "clipped": "Clipped",
}
_ITERATIONS = {"cgls": "CGLS", "sirt": "SIRT", "art": "ART", "landweber": "Landweber"}
_RULES = {
    "gml": "GML",
    "gcv": "GCV",
    "robust-gcv": "RobustGCV",
    "discrepancy": "Discrepancy",
    "lcurve": "LCurve",
    "periodogram": "Periodogram",
    "quasi-optimality": "QuasiOptimality",
    "ftest": "FTest",
}
_DIFFERENCES = {"d1": 1, "d2": 2, "d3": 3}


def _shape(text: str) -> tuple[int, ...]:
    sizes = text.lower().replace(",", "x").split("x")
    if len(sizes) not in (2, 3) or not all(size.isdecimal() for size in sizes):
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape like 64x48")
    return tuple(map(int, sizes))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("matrix", metavar="A", help="the matrix; FILE:NAME picks a variable or a sheet")
    add("data", metavar="Y", help="the data; FILE:NAME also picks a column")
    add_output_arguments(parser)
    add(
        "--penalty",
        action="append",
        metavar="P",
        help="identity, differences d1, d2 or d3, or a matrix file; repeat it for several "
        "(default: the rule picks the smoothness)",
    )
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--rule",
        type=str.lower,
        choices=_RULES,
        metavar="RULE",
        help=f"what picks the strength or the step: {', '.join(_RULES)} (default: gml for "
        "tikhonov, robust-gcv for the other filters, gcv for an iteration)",
    )
    choice.add_argument(
        "--strength", type=number, action="append", metavar="T", help="a penalty's given strength"
    )
    choice.add_argument("--steps", type=int, metavar="N", help="an iteration's given steps")
    add(
        "--method",
        type=str.lower,
        choices=[*_FILTERS, *_ITERATIONS],
        metavar="METHOD",
        help=f"a filter: {', '.join(_FILTERS)}; or an iteration, stopped early and without error "
        f"bars: {', '.join(_ITERATIONS)} (default: tikhonov, of the order that gml picks)",
    )
    add("--noise-std", type=number, metavar="S", help="the noise level, for --rule discrepancy")
    add("--noise", choices=("ar1",), help="neighbouring data have correlated noise: estimate that")
    add("--weights", metavar="FILE", help="one for each datum; 0 marks a missing one")
    add("--shape", type=_shape, metavar="RxC", help="x is an image of this shape, row by row")
    add("--order", type=int, metavar="P", help="the smoothness order (default: chosen, or 0)")
    add("--engine", choices=("spectral", "sparse", "matrix-free"), help="(default: by size)")
    add("--std", choices=("posterior", "frequentist"), help="the kind of error bar")
    add_text_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Solve, and write the results."""
    import numpy as np

    rule = _rule(args)
    with results_folder(args.out, overwrite=args.overwrite) as folder:
        with held_warnings() as warned, working("Solving"):
            A, y, weights = _read(args)
            solve = _iterate if args.method in _ITERATIONS else _regularize
            result, std, facts = solve(args, A, y, weights, rule)
        errors = np.full(A.shape[1], np.nan) if std is None else std
        ij.io.write_table(folder / "solution.tsv", {"x": result.x, "std": errors})
        with saved_figure(folder / "solution.png") as figure:
            ij.plot.result(result, std=std, shape=args.shape, ax=figure)
        write_summary(
            folder,
            args,
            units=dict.fromkeys(("x", "std"), "that of Y over that of A"),
            status=result.status.name,
            message=result.status.message,
            shape=A.shape,
            rule=None if result.rule is None else type(result.rule).__name__,
            **facts,
            warnings=warned,
        )
    warn_again(warned)
    shown = [f"{name} {_brief(value)}" for name, value in facts.items() if value is not None]
    print(f"{result.status}: {', '.join(shown)}\nResults are in {args.out}")
    # The weakest strength is the right answer for data without noise.
    return DONE if result.status in (ij.Status.SUCCESS, ij.Status.STRENGTH_AT_LOWER_END) else FAILED


def _brief(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return " and ".join(map(_brief, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _rule(args: argparse.Namespace) -> Any:
    if args.rule != "discrepancy":
        refuse(args, ("noise_std",), "is used only by --rule discrepancy")
        return getattr(ij, _RULES[args.rule])() if args.rule else None
    if args.noise_std is None:
        raise ValueError("--rule discrepancy needs the noise level. Add --noise-std.")
    return ij.Discrepancy(noise_std=args.noise_std)


def _read(args: argparse.Namespace) -> tuple[Any, Any, Any]:
    text = text_options(args)
    A = ij.io.read_matrix(args.matrix, **text)
    y = ij.io.read_vector(args.data, allow_missing=bool(args.weights), **text)
    weights = ij.io.read_vector(args.weights, **text) if args.weights else None
    for path, vector in ((args.data, y), (args.weights, weights)):
        if vector is not None and len(vector) != A.shape[0]:
            transposed = len(vector) == A.shape[1]
            raise ValueError(
                f"{path} has {len(vector)} values, but {args.matrix} has {A.shape[0]} rows. "
                + ("Transpose the matrix." if transposed else "Give one value for each row.")
            )
    if args.shape and math.prod(args.shape) != A.shape[1]:
        raise ValueError(
            f"--shape has {math.prod(args.shape)} pixels, but {args.matrix} has {A.shape[1]} "
            "columns. Give one pixel for each column."
        )
    return A, y, weights


def _penalty(name: str, args: argparse.Namespace, unknowns: int) -> Any:
    shape = args.shape or (unknowns,)
    if name.lower() == "identity":
        return ij.operators.identity(shape)
    if order := _DIFFERENCES.get(name.lower()):
        parts = [ij.operators.difference(shape, order=order, axis=i) for i in range(len(shape))]
        return parts[0] if len(parts) == 1 else ij.operators.stack(parts)
    try:
        matrix = ij.io.read_matrix(name, **text_options(args))
    except FileNotFoundError:
        raise ValueError(f"--penalty {name} is not identity, d1, d2, d3 or a file.") from None
    if matrix.shape[1] != unknowns:
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but {args.matrix} has {unknowns}. A penalty "
            "needs one column for each unknown."
        )
    return matrix


def _one_or_all(items: list | None) -> Any:
    return items[0] if items and len(items) == 1 else items or None


def _regularize(args: argparse.Namespace, A: Any, y: Any, weights: Any, rule: Any) -> tuple:
    refuse(args, ("steps",), "is for an iteration, such as --method cgls")
    fit = ij.regularize(
        A,
        y,
        strength=rule or _one_or_all(args.strength),
        penalty=_one_or_all([_penalty(name, args, A.shape[1]) for name in args.penalty or ()]),
        weights=weights,
        order=args.order,
        method=getattr(ij, _FILTERS[args.method])() if args.method else None,
        engine=args.engine,
        noise=ij.noise.Autoregressive() if args.noise else None,
    )
    names = ("strength", "order", "dof", "noise_std", "residual_norm", "engine")
    facts = {name: getattr(fit, name) for name in names}
    facts["correlation"] = None if fit.noise is None else fit.noise.correlation
    return fit, fit.std(kind=args.std or "posterior"), facts


def _iterate(args: argparse.Namespace, A: Any, y: Any, weights: Any, rule: Any) -> tuple:
    filters_only = ("penalty", "strength", "order", "engine", "std", "noise")
    refuse(args, filters_only, f"does not apply to --method {args.method}")
    ending = {"stop": rule or ij.GCV()} if args.steps is None else {"max_steps": args.steps}
    sol = ij.iterate(A, y, getattr(ij, _ITERATIONS[args.method])(), weights=weights, **ending)
    return sol, None, {"step": sol.step, "residual_norm": sol.history.residual_norm[sol.step]}
