"""A least-squares fit in the terms of its data, for figures.

The user gives only a residual. The fitted value of a datum is the one that would make it 0.
"""

import jax.numpy as jnp
from jaxtyping import Array

from invjax._core import safe
from invjax.estimation._problem import Problem
from invjax.estimation._weights import data_come_first
from invjax.estimation.errors._linear import Point, std_of


def is_possible(problem: Problem) -> bool:
    """Whether the first residuals belong to the data one for one."""
    matched = data_come_first(problem.output_layout, problem.y_layout)
    return problem.least_squares and problem.y.size > 1 and matched


def beside_data(point: Point) -> list[Array]:
    """The data, the fit, its deviation, and the weighted data minus fit. Missing data are NaN.

    A matrix-free problem would need a solve for each deviation, and gets NaN.
    """
    problem, y = point.problem, point.problem.y
    unit, m = safe.magnitude(y), y.size
    slope = problem.data_effect(point.x)(jnp.full_like(y, unit))[:m] / unit
    residual = problem.weighted(point.x)[:m]
    std = std_of(point, problem.weighted)[:m] if problem.dense else jnp.nan
    weighted = jnp.sign(slope) * residual / problem.units.gain
    # A function that takes its data from elsewhere still has residuals to show.
    weighted = jnp.where(jnp.any(slope != 0), jnp.where(slope != 0, weighted, jnp.nan), residual)
    columns = [
        jnp.where(slope != 0, c, jnp.nan) for c in (y, y - residual / slope, std / jnp.abs(slope))
    ]
    shapes = problem.y_layout.shapes
    return [c.reshape(shapes[0]) if len(shapes) == 1 else c for c in (*columns, weighted)]
