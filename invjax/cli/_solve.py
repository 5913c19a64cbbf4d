"""`invjax solve`: a matrix and a vector to a regularized solution."""

import argparse
import math
from typing import Any, NamedTuple

import invjax as ij
from invjax.cli import _fitting as fitting
from invjax.cli._messages import DONE, FAILED, held_warnings, warn_again, working
from invjax.cli._options import add_text_arguments, number, refuse, sizes, text_options
from invjax.cli._output import add_output_arguments, results_folder, saved_figure, write_summary

HELP = "Solve A x = y, regularized by a strength that is chosen from the data."
EXAMPLES = """\
  invjax solve A.mtx y.txt --out results
  invjax solve data.mat:A data.mat:b --penalty d2 --rule gcv --out results
  invjax solve A.npz y.npy --shape 64x64 --method cgls --out results
  invjax solve A.txt decay.csv:2 --penalty d2 --lower 0 --out results
  invjax solve series.txt --out results

A and Y may be Matrix Market, .npy, .npz, .mat, .xlsx or text.
One file alone holds two columns, t and y, and y is smoothed.
It writes solution.tsv, solution.png and summary.json."""

_FILTERS = {
    "tikhonov": "Tikhonov",
    "iterated-tikhonov": "IteratedTikhonov",
    "tsvd": "TruncatedSVD",
    "clipped": "Clipped",
}
_ITERATIONS = {"cgls": "CGLS", "sirt": "SIRT", "art": "ART", "landweber": "Landweber"}
_DIFFERENCES = {"d1": 1, "d2": 2, "d3": 3}


class _Input(NamedTuple):
    """What the files hold. `points` is where the unknowns lie, if a series is being smoothed."""

    A: Any
    y: Any
    weights: Any
    points: Any = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("matrix", metavar="A", help="the matrix; FILE:NAME picks a variable or a sheet")
    data = add(
        "data", metavar="Y", help="the data, if any; FILE:NAME or FILE:NUMBER picks a column"
    )
    data.required = False  # With nargs="?", an option between A and Y would make Y an error.
    add_output_arguments(parser)
    add(
        "--penalty",
        action="append",
        metavar="P",
        help="identity, differences d1, d2 or d3, tv, huber, tgv, relative, l1, wavelet[:NAME], or "
        "a matrix file; repeat it for several (default: the rule picks the smoothness; d2 for a "
        "series)",
    )
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--rule",
        type=str.lower,
        choices=fitting.RULES,
        metavar="RULE",
        help=f"what picks the strength or the step: {', '.join(fitting.RULES)} (default: gml for "
        "tikhonov, robust-gcv for the other filters, unbiased-risk for counts, and otherwise gcv)",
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
    add("--noise-std", type=number, metavar="S", help="for --rule discrepancy or unbiased-risk")
    add(
        "--noise",
        type=str.lower,
        choices=fitting.NOISES,
        help="ar1: neighbouring data have correlated noise, to be estimated; poisson: y are counts",
    )
    add("--background", metavar="B", help="a known part of y: a number, or a file")
    add("--lower", type=number, metavar="L", help="a bound on every unknown")
    add("--upper", type=number, metavar="U", help="the same from above")
    add("--weights", metavar="FILE", help="one for each datum; 0 marks a missing one")
    add("--shape", type=sizes, metavar="RxC", help="x is an image of this shape, row by row")
    add("--order", type=number, metavar="P", help="the smoothness order (default: chosen, or 0)")
    add("--engine", choices=("spectral", "sparse", "matrix-free"), help="(default: by size)")
    add("--std", choices=("posterior", "frequentist"), help="the kind of error bar")
    fitting.add_samples_argument(add)
    add_text_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Solve, and write the results."""
    import numpy as np

    rule = fitting.rule(args, is_counts=args.noise == "poisson")
    with results_folder(args.out, overwrite=args.overwrite) as folder:
        with held_warnings() as warned, working("Solving"):
            given = _read_series(args) if args.data is None else _read(args)
            solve = _iterate if args.method in _ITERATIONS else _regularize
            result, std, facts = solve(args, given, rule)
        errors = np.full(given.A.shape[1], np.nan) if std is None else np.ravel(std)
        places = {} if given.points is None else {"t": given.points}
        columns = {"x": np.ravel(result.x), "std": errors}
        ij.io.write_table(folder / "solution.tsv", places | columns)
        with saved_figure(folder / "solution.png") as figure:
            _draw(figure, result, std, args.shape, given.points)
        write_summary(
            folder,
            args,
            units=dict.fromkeys(("x", "std"), "that of Y over that of A"),
            status=result.status.name,
            message=result.status.message,
            shape=given.A.shape,
            rule=None if result.rule is None else type(result.rule).__name__,
            **facts,
            warnings=warned,
        )
    warn_again(warned)
    print(f"{result.status}: {fitting.in_brief(facts)}\nResults are in {args.out}")
    return DONE if result.status.name in fitting.SOLVED else FAILED


def _draw(figure: Any, result: Any, std: Any, shape: tuple[int, ...] | None, points: Any) -> None:
    # To map the criterion of two strengths takes 25 more solves. With kinks they outlast the fit.
    if getattr(result, "engine", None) != "proximal" or result.strength.size != 2:
        ij.plot.result(result, std=std, shape=shape, grid=points, ax=figure)
    elif shape:
        ij.plot.image(result.x.reshape(shape), std.reshape(shape), ax=figure)
    else:
        ij.plot.solution(result.x, std, grid=points, ax=figure)


def _read_series(args: argparse.Namespace) -> _Input:
    """Two columns, t and y, in any order of t. Data at the same t share an unknown."""
    import numpy as np
    import scipy.sparse

    from invjax.cli._series import read_series

    refuse(args, ("shape",), "does not apply to a series")
    if args.method in _ITERATIONS:
        raise ValueError(f"--method {args.method} needs a matrix. Give both A and Y.")
    t, y = read_series(args.matrix, text_options(args))
    points, places = np.unique(t, return_inverse=True)
    if len(points) < 5:
        raise ValueError(f"{args.matrix} has {len(points)} different t. Smoothing needs 5 or more.")
    A = scipy.sparse.csr_array((np.ones(len(t)), (np.arange(len(t)), places)))
    weights = ij.io.read_vector(args.weights, **text_options(args)) if args.weights else None
    return _Input(A, y, weights, points)


def _read(args: argparse.Namespace) -> _Input:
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
    return _Input(A, y, weights)


def _penalty(name: str, args: argparse.Namespace, given: _Input) -> Any:
    unknowns = given.A.shape[1]
    shape = args.shape or (unknowns,)
    if (prior := fitting.prior(name, shape)) is not None:
        return prior
    if name.lower() == "identity":
        return ij.operators.identity(shape)
    if order := _DIFFERENCES.get(name.lower()):
        options = {"order": order, "points": given.points}
        parts = [ij.operators.difference(shape, axis=i, **options) for i in range(len(shape))]
        return parts[0] if len(parts) == 1 else ij.operators.stack(parts)
    try:
        matrix = ij.io.read_matrix(name, **text_options(args))
    except FileNotFoundError:
        raise ValueError(
            f"--penalty {name} is not identity, d1, d2, d3, {', '.join(fitting.PRIORS)}, wavelet "
            "or a file."
        ) from None
    if matrix.shape[1] != unknowns:
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but {args.matrix} has {unknowns}. A penalty "
            "needs one column for each unknown."
        )
    return matrix


def _background(args: argparse.Namespace) -> Any:
    try:
        return None if args.background is None else number(args.background)
    except argparse.ArgumentTypeError:
        return ij.io.read_vector(args.background, **text_options(args))


def _regularize(args: argparse.Namespace, given: _Input, rule: Any) -> tuple:
    refuse(args, ("steps",), "is for an iteration, such as --method cgls")
    names, A = args.penalty or ([] if given.points is None else ["d2"]), given.A
    penalties = [_penalty(name, args, given) for name in names]
    is_quadratic = not any(isinstance(penalty, ij.penalties.Penalty) for penalty in penalties)
    std_kind = fitting.std_kind(args.std, is_quadratic)
    if args.shape and not is_quadratic:
        A = ij.as_operator(A) @ ij.operators.from_function(lambda x: x.ravel(), args.shape)
    fit = ij.regularize(
        A,
        given.y,
        strength=rule or fitting.one_or_all(args.strength),
        penalty=fitting.one_or_all(penalties),
        weights=given.weights,
        order=args.order,
        method=getattr(ij, _FILTERS[args.method])() if args.method else None,
        engine=args.engine,
        noise=fitting.noise(args.noise),
        background=_background(args),
        lower=fitting.lower(args),
        upper=args.upper,
    )
    fields = ("strength", "order", "dof", "noise_std", "residual_norm", "engine")
    facts = {name: getattr(fit, name) for name in fields}
    facts["correlation"] = getattr(fit.noise, "correlation", None)
    facts["std_kind"] = std_kind
    return fit, fit.std(std_kind, probes=args.samples), facts


def _iterate(args: argparse.Namespace, given: _Input, rule: Any) -> tuple:
    unused = ("penalty", "strength", "order", "engine", "std", "samples", "noise", "background")
    bounds = {} if args.method == "cgls" else {"lower": args.lower, "upper": args.upper}
    unused_bounds = () if bounds else ("lower", "upper")
    refuse(args, (*unused, *unused_bounds), f"does not apply to --method {args.method}")
    ending = {"stop": rule or ij.GCV()} if args.steps is None else {"max_steps": args.steps}
    method = getattr(ij, _ITERATIONS[args.method])(**bounds)
    sol = ij.iterate(given.A, given.y, method, weights=given.weights, **ending)
    return sol, None, {"step": sol.step, "residual_norm": sol.history.residual_norm[sol.step]}
