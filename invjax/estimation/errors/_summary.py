"""A fit as a table of named unknowns, with their errors and correlations."""

import math
from typing import Any

import numpy as np

from invjax._core.layout import entry_names
from invjax.estimation.errors._linear import Point

# Weaker correlations are not listed, nor more than so many of the strongest.
_LEAST_CORRELATION = 0.1
_MOST_CORRELATIONS = 20


def text(
    result: Any, point: Point, columns: np.ndarray, covariance: np.ndarray, level: float
) -> str:
    """The summary of an `Uncertainty`. The columns hold each value, deviation and interval."""
    problem, names = point.problem, entry_names(result.x)
    lines = [str(result.status) if result.success else f"{result.status}. {result.status.message}"]
    facts = [f"objective {float(result.value):.6g}"]
    if problem.least_squares:
        facts = [
            f"{int(problem.count)} residuals",
            f"{int(problem.freedom(point.x))} degrees of freedom",
            *facts,
        ]
    if result.noise_std is not None:
        facts.append(f"noise level {float(result.noise_std):.3g}")
    lines[0] += ": " + ", ".join(facts) if result.success else ""
    if result.correlated_noise:
        lines.append("The residuals are correlated, so these errors are probably too small.")
    lower, upper = problem.bounds.values()
    places = [
        np.broadcast_to(case, len(names))
        for case in (lower == upper, point.x <= lower, point.x >= upper)
    ]
    notes = np.select(places, ["fixed", "on its lower bound", "on its upper bound"], "")
    with np.errstate(invalid="ignore", divide="ignore"):
        deviations = np.sqrt(np.diagonal(covariance))
        correlations = covariance / np.outer(deviations, deviations)
    tables = *_unknowns(names, columns, notes.tolist(), level), *_correlations(names, correlations)
    return "\n".join([*lines, "", *tables])


def _unknowns(names: list[str], columns: np.ndarray, notes: list[str], level: float) -> list[str]:
    """A line for each unknown."""
    rows = [["", "value", "std", "", f"{100 * level:g} % interval", ""]]
    for name, (value, std, low, high), note in zip(names, columns.T, notes, strict=True):
        if not np.isfinite(std):
            rows.append([name, f"{value:.6g}", "", "", "", note])
            continue
        # Enough digits to show two of the deviation.
        ratio = abs(value) / std if std > 0 else math.inf
        digits = int(np.clip(np.floor(np.log10(max(ratio, 1))) + 3, 3, 15))
        share = f"({100 / ratio:.2g} %)" if ratio > 1 else ""
        span = f"{low:#.{digits}g} to {high:#.{digits}g}"
        rows.append([name, f"{value:#.{digits}g}", f"{std:.2g}", share, span, note])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _correlations(names: list[str], matrix: np.ndarray) -> list[str]:
    """The strongest correlations, a pair to a line."""
    first, second = np.triu_indices(len(names), 1)
    values = np.nan_to_num(matrix[first, second])
    order = [k for k in np.argsort(-np.abs(values)) if abs(values[k]) >= _LEAST_CORRELATION]
    if not order:
        return []
    pairs = {k: f"{names[first[k]]}, {names[second[k]]}" for k in order[:_MOST_CORRELATIONS]}
    width = max(map(len, pairs.values()))
    lines = [f"{pair:{width}}  {values[k]:+.3f}" for k, pair in pairs.items()]
    if len(order) > len(pairs):
        lines.append(f"and {len(order) - len(pairs)} weaker ones")
    return ["", f"Correlations of {_LEAST_CORRELATION} or more", *lines]
