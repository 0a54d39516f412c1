"""How much of a censored fit is down to chance: its choice of rows, and its lead on the limit."""

from __future__ import annotations

import numpy as np

from cqreg._inference.leverage import FittedRows
from cqreg._models.quantile.absorbed.sample import AbsorbedSample
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._support.arrays import Array, Mask


def borderline_rows(sample: CensoredSample, estimate: QuantileEstimate) -> float:
    """The rows whose fit is within two standard errors of a limit, for each row fitted.

    The errors are rough ones, which take the residuals to be asymmetric Laplace: their density at
    zero is then q (1 - q) over the mean check loss.
    """
    plane, rows, q = estimate.plane, estimate.fitted_rows, estimate.q
    assert plane is not None
    assert rows is not None
    regressors = sample.problem.regressors
    residuals = (sample.problem.outcome - plane.values(regressors))[rows]
    loss = np.average(_capped_losses(residuals, q), weights=sample.weights[rows])
    errors = loss * np.sqrt(_fit_variances(sample, rows) / (q * (1 - q)))
    near = sample.active & (np.abs(sample.margin(plane)) < 2 * errors)
    return np.count_nonzero(near) / np.count_nonzero(rows)


def _fit_variances(sample: CensoredSample, rows: Mask) -> Array:
    """That of a least-squares fit at every row. An absorbed effect adds that of its rows' mean."""
    regressors = sample.problem.regressors
    if not isinstance(sample, AbsorbedSample):
        return FittedRows(regressors, rows).variances
    factors = sample.factors
    shares, groups = 1 / np.maximum(factors.sums(rows), 1), factors.codes[0]
    means = np.array([factors.sums(line * rows) * shares for line in regressors])
    return FittedRows(regressors - means[:, groups], rows).variances + factors.at_rows(shares)


def lead_on_limit(sample: CensoredSample, estimate: QuantileEstimate) -> float:
    """The estimate's `gain`, in a mean loss that a few huge outcomes cannot inflate."""
    assert estimate.plane is not None
    y, weights, q = sample.problem.outcome, sample.weights, estimate.q
    fit = sample.limits.clip(estimate.plane.values(sample.problem.regressors))
    capped = _capped_losses(np.nan_to_num(y - fit), q) @ weights
    return estimate.gain * sample.objective(estimate.plane, q) / capped if capped else np.inf


def _capped_losses(residuals: Array, q: float) -> Array:
    losses = residuals * (q - (residuals < 0))
    capped: Array = np.minimum(losses, np.quantile(losses, 0.99, method="lower"))
    return capped
