"""A parametric pilot fit, which tells Blundell-Powell which rows clear the limit.

This is no part of the paper. Where the regressors explain little, a local fit follows its own
row's error, and choosing rows by it truncates the sample. The pilot has too few terms to do so.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._errors import NO_ROWS, Unidentified
from cqreg._models.pairwise.differences import robust_spread, smooth_step
from cqreg._models.quantile.censored_iv import CensoredIV
from cqreg._models.quantile.three_step import Steps
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate, uncensored
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import Controls, Stage

# The `share_near` up to which the paper's estimator was sound in simulations. It is lower at
# quantiles far from the limit, whose local fits are noisier, and with many variables.
_DEPTHS, _TOLERATED_SHARES = (0.25, 0.5, 0.75), (0.88, 0.75, 0.6)
_TOLERATED_IN_FOUR, _TOLERATED_IN_MORE = 0.4, 0.15
# In three continuous variables, biases of 0.7 to 1.7 standard deviations began above these.
_DEEP, _DOUBTFUL_SHARES = (0.5, 0.75, 0.9), (0.75, 0.3, 0.38)
# With less, simulated biases passed half a standard deviation.
_ROWS_A_TERM, _GAIN_A_TERM = 8, 3
_ROWS_FOR_A_CUBIC, _KNOTS_A_DOUBLING = 300, 1.5
_TO_THEIR_END = Steps(0.1, 0.03, 200, auto=True)


@dataclass(frozen=True)
class Pilot:
    """A censored quantile fit on `terms`: an intercept, the regressors and splines in the controls.

    `rows` have weight and a positive `margin` over the limits. `spread` is of their residuals.
    The fit beats the limit itself by `gain` rows' mean loss.
    """

    q: float
    terms: Array
    weights: Array
    margin: Array
    rows: Mask
    spread: float
    gain: float

    @classmethod
    def fit(cls, design: Design, controls: Controls, included: Array, q: float) -> Pilot:
        weights = controls.weights * (1.0 if controls.kept is None else controls.kept)
        uncensored_rows = np.count_nonzero(~design.limits.censored(design.outcome))
        splines = [_cubic_spline(v, uncensored_rows / len(controls.vhat)) for v in controls.vhat]
        terms = np.vstack([np.ones(design.nobs), design.regressors.matrix, *splines])
        whitened, factor = Whitened.of(terms, weights)
        stage = Stage(terms[factor.kept], whitened, weights * included, controls)
        estimate = _censored_quantile(design, stage, q)
        if estimate.plane is None:
            raise Unidentified(estimate.status)
        latent = estimate.plane.values(stage.regressors)
        margin = np.nan_to_num(design.limits.margin(latent), nan=-np.inf, posinf=np.inf)
        rounding = 1e-9 * weighted.robust_deviation(design.outcome)
        rows = (margin > rounding) & (weights > 0)
        seen = rows & ~design.limits.censored(design.outcome)
        if not seen.any():
            raise Unidentified(NO_ROWS)
        spread = robust_spread((design.outcome - latent)[seen], weights[seen])
        return cls(q, stage.regressors, weights, margin, rows, max(spread, rounding), estimate.gain)

    @property
    def trust(self) -> Array:
        """The weight t."""
        return smooth_step(self.margin / self.spread) * self.rows

    @property
    def share_near(self) -> float:
        """Of the rows that clear the limit, the share that do so by less than two spreads."""
        return weighted.mean(self.margin < 2 * self.spread, self.weights * self.rows)

    @property
    def thin(self) -> bool:
        """Whether so little of the sample clears the limit that the pilot may be fitting noise."""
        size = len(self.terms)
        return bool(self.trust.sum() < _ROWS_A_TERM * size or self.gain < _GAIN_A_TERM * size)

    def needed(self, limits: Limits, dimension: int) -> bool:
        """Whether local fits in so many variables are too noisy to choose the rows themselves."""
        if self.thin and weighted.mean(self.rows, self.weights) < 0.5:
            return True  # Its spread, and with it `share_near`, is then unreliable.
        if dimension > 3:
            return self.share_near > (_TOLERATED_IN_FOUR if dimension == 4 else _TOLERATED_IN_MORE)
        return self.share_near > float(np.interp(self._depth(limits), _DEPTHS, _TOLERATED_SHARES))

    def advisable(self, limits: Limits) -> bool:
        """Whether local fits in three continuous variables are biased this far into a tail."""
        depth = self._depth(limits)
        bound = float(np.interp(depth, _DEEP, _DOUBTFUL_SHARES))
        return depth > _DEEP[0] and self.share_near > bound

    def _depth(self, limits: Limits) -> float:
        """The quantile, counted from the limit's side."""
        return max((self.q if sign > 0 else 1 - self.q for sign, _ in limits.sides), default=0.0)


def _cubic_spline(control: Array, rows: float) -> Array:
    """A cubic that gains knots with the `rows`, so that its error vanishes as they grow."""
    v = control / control.std()
    count = int(_KNOTS_A_DOUBLING * np.log2(max(rows / _ROWS_FOR_A_CUBIC, 1.0)))
    knots = np.quantile(v, np.linspace(0, 1, count + 2)[1:-1])
    return np.vstack([v, v**2, v**3, np.maximum(v - knots[:, None], 0.0) ** 3])


def _censored_quantile(design: Design, stage: Stage, q: float) -> QuantileEstimate:
    for tame in (True, False):
        sample = CensoredSample.of(design, stage, tame=tame)
        if sample.limits:
            estimates = CensoredIV.of(sample, stage, _TO_THEIR_END).estimate([q])
        else:
            estimates = uncensored(sample, np.array([q]))
        if sample.is_exact_for(design.outcome, estimates):
            break
    return estimates[0]
