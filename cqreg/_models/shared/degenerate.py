"""Fits that are not ordinary vertices: flat along some direction, or through a heap of rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cqreg._design.limits import Limits
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._solvers.estimable import aliased_places
from cqreg._solvers.quantile.problem import Plane, QuantileProblem
from cqreg._solvers.whitening import Whitened, factorise
from cqreg._support.arrays import Array


def without_flat_directions(sample: CensoredSample, estimate: QuantileEstimate) -> QuantileEstimate:
    """Mark as undetermined what only rows fitted at or beyond the limit determine.

    A level may be selected and then lie at the limit in all its rows. Its coefficient is then a
    bound: any value further out fits as well.
    """
    plane, rows, regressors = estimate.plane, estimate.fitted_rows, sample.problem.regressors
    if plane is None or rows is None:
        return estimate
    clear = rows & (sample.margin(plane) > sample.rounding)
    # With hardly any rows clear, the fault is the whole fit's and not one level's.
    if not 2 * len(regressors) < np.count_nonzero(clear) < np.count_nonzero(rows):
        return estimate
    null = factorise(regressors, clear.astype(float)).null
    if len(null) <= len(plane.null):
        return estimate
    plane = Plane(plane.coefficients - plane.coefficients[aliased_places(null)] @ null, null)
    rows = rows & ~plane.undetermined(regressors)
    facts = {**estimate.diagnostics, "n_selected": int(np.count_nonzero(rows))}
    return replace(estimate, plane=plane, fitted_rows=rows, diagnostics=facts)


def rows_on_fit(sample: CensoredSample, estimate: QuantileEstimate) -> tuple[int, int]:
    """How many of the rows fitted have no residual, and how many must have none."""
    plane, problem = estimate.plane, sample.problem
    assert plane is not None
    assert estimate.fitted_rows is not None
    if estimate.on_fit is not None:
        return estimate.on_fit, plane.rank
    gaps = plane.index(problem.regressors)
    gaps -= problem.outcome
    on_fit = estimate.fitted_rows & (np.abs(gaps, out=gaps) <= sample.rounding)
    return int(np.count_nonzero(on_fit)), plane.rank


def rows_on_a_plane(regressors: Array, y: Array, weights: Array, q: float) -> tuple[int, int, int]:
    """As `rows_on_fit` for a linear fit with an intercept to the rows with weight, and those rows.

    Local fits pass through many rows as a matter of course, so their own count shows no heap.
    """
    used = weights > 0
    matrix, y, weights = np.vstack([np.ones(len(y)), regressors])[:, used], y[used], weights[used]
    whitened, factor = Whitened.of(matrix, weights)
    matrix = matrix[factor.kept]
    fit = QuantileProblem(matrix, whitened, y).solve(q, weights).coefficients @ matrix
    return int(np.count_nonzero(np.abs(y - fit) <= 1e-9 * y.std())), len(matrix), len(y)


def null_objective(outcome: Array, weights: Array, limits: Limits, q: float) -> float:
    """The lowest value of Powell's objective over all constants.

    A row's loss is flat below its lower limit, falls from there to its outcome, rises to its upper
    limit and is flat again. So the sum is lowest at one of those points, and its values at all of
    them follow from its slopes.
    """
    bounds = (np.broadcast_to(c, outcome.shape) for c in (limits.lower, outcome, limits.upper))
    points = np.clip(np.concatenate(list(bounds)), outcome.min(), outcome.max())
    bends = np.concatenate([-q * weights, weights, (q - 1) * weights])
    order = np.argsort(points)
    points, slopes = points[order], np.cumsum(bends[order])
    changes = np.r_[0.0, np.cumsum(slopes[:-1] * np.diff(points))]
    residuals = outcome - limits.clip(np.full(len(outcome), points[changes.argmin()]))
    return float(weights @ (residuals * (q - (residuals < 0))))
