"""The strength of the instruments, from the linear first stage."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from cqreg._inference.sandwich import outer_sum, ways
from cqreg._support.arrays import Array, Positions
from cqreg.first_stage._base import FirstStageData


@dataclass(frozen=True)
class Strength:
    """`exogenous_r2` is the fit without the instruments, and `r2` with them."""

    f_stat: float
    f_pvalue: float
    partial_r2: float
    exogenous_r2: float
    r2: float
    coefficients: Array
    errors: Array


def instrument_strength(
    data: FirstStageData,
    n_excluded: int,
    weights: Array,
    clusters: Positions | None,
    absorbed: int = 0,
) -> Strength:
    """The F statistic is HC1-robust, or clustered with Stata's small-sample factors."""
    whitened, total = data.whitened, weights.sum()
    rows, (k, n) = whitened.rows, whitened.rows.shape
    k += absorbed
    plane = whitened.least_squares(data.endogenous, weights)
    residuals = data.endogenous - plane @ rows
    scores = weights * residuals / total
    covariance = outer_sum(lambda block: rows[:, block] * scores[block], n, clusters)
    covariance *= (n if clusters is None else n - 1) / (n - k)
    freedom = n - k if clusters is None else min(int(way.max()) for way in ways(clusters))

    # The instruments come last, so their whitened coefficients vanish together with their own.
    tested, spread = plane[-n_excluded:], covariance[-n_excluded:, -n_excluded:]
    unexplained, gain, whole = scores @ residuals, tested @ tested, plane[1:] @ plane[1:]
    f_stat = np.inf
    if unexplained > 1e-24 * (plane @ plane):
        f_stat = float(tested @ np.linalg.pinv(spread, hermitian=True) @ tested / n_excluded)
    return Strength(
        f_stat if n_excluded <= freedom else np.nan,
        fdtrc(n_excluded, freedom, f_stat),
        gain / (gain + unexplained),
        (whole - gain) / (whole + unexplained),
        whole / (whole + unexplained),
        whitened.original(plane),
        # Where nobody is treated without an offer, the intercept's variance is zero.
        np.sqrt(np.abs(np.diag(whitened.inverse @ covariance @ whitened.inverse.T))),
    )
