"""Local quantile fits on the rows that a pilot chose, and their cross-validated windows.

A parametric pilot fit, which tells Blundell-Powell which rows clear the limit. This is no part of
the paper. Where the regressors explain little, a local fit follows its own row's error, and
choosing rows by it truncates the sample. The pilot has too few terms to do so.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._errors import FEW_ROWS, NO_ROWS, Unidentified
from cqreg._models.pairwise.differences import Smoothing, robust_spread, smooth_step
from cqreg._models.quantile.censored_iv import CensoredIV
from cqreg._models.quantile.three_step import Steps
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate, uncensored
from cqreg._solvers.smoothing import density
from cqreg._solvers.smoothing.local import LocalRegression
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions
from cqreg.first_stage._controls import Controls, Stage

# The `share_near` up to which the paper's estimator was sound in simulations. It is lower at
# quantiles far from the limit, whose local fits are noisier, and with many variables.
_DEPTHS, _TOLERATED_SHARES = (0.25, 0.5, 0.75), (0.88, 0.75, 0.6)
_TOLERATED_IN_FOUR, _TOLERATED_IN_MORE = 0.4, 0.15
# In three continuous variables, biases of 0.7 to 1.7 standard deviations began above these.
_DEEP, _DOUBTFUL_SHARES = (0.5, 0.75, 0.9), (0.75, 0.3, 0.38)
# With less, simulated biases passed half a standard deviation.
_TRUSTED_A_TERM, _GAIN_A_TERM = 8, 3
_ROWS_FOR_A_CUBIC, _KNOTS_A_DOUBLING = 300, 1.5
_TO_THEIR_END = Steps(0.1, 0.03, 200, auto=True)
# Widest first. The last is the bandwidth of a fit without a pilot.
_BANDWIDTHS = (24.0, 12.0, 7.0, 4.5, 3.0)
_DEGREES = (1, 2)
_FOLDS = 5
# A bandwidth is a constant times a power of n, so a part of a large sample can choose it.
_MOST_ROWS_VALIDATED = 10_000
# A higher degree is tried only with this many rows for each term.
_ROWS_A_TERM = 20
_SCORING_STEPS, _MOST_LOG_RATIO = 3, 1.2


@dataclass(frozen=True)
class Pilot:
    """A censored quantile fit on `terms`: an intercept, the regressors and splines in the controls.

    `rows` have weight and a positive `margin` over the limits. `spread` is of their residuals.
    The fit beats the limit itself by `gain` rows' mean loss.

    `terms` is (terms, n); `weights`, `margin` and `rows` are (n,).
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
        return bool(self.trust.sum() < _TRUSTED_A_TERM * size or self.gain < _GAIN_A_TERM * size)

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


@dataclass(frozen=True)
class Guide:
    """A pilot, and local fits in the conditioning `variables` on its `rows`.

    These have the pilot's terms too, or wide windows would flatten a regressor such as a spline.
    """

    pilot: Pilot
    smoothing: Smoothing
    rows: Positions
    smoother: LocalRegression

    @classmethod
    def of(
        cls, variables: Array, pilot: Pilot, smoothing: Smoothing, rows: Positions | None = None
    ) -> Guide:
        rows = np.flatnonzero(pilot.rows) if rows is None else rows
        if len(rows) <= 2 * len(pilot.terms):
            raise Unidentified(FEW_ROWS)
        smoother = LocalRegression.wide(
            variables[:, rows],
            pilot.terms[:, rows],
            pilot.weights[rows],
            bandwidth=smoothing.bandwidth,
            neighbours_a_term=smoothing.neighbours,
            degree=smoothing.degree,
        )
        return cls(pilot, smoothing, rows, smoother)

    def quantile(self, outcome: Array, n_jobs: int) -> Array:
        """The local fit at each row of the sample. NaN for those that the pilot left out."""
        local, weights = np.full(len(outcome), np.nan), self.pilot.weights[self.rows]
        (local[self.rows],) = self.smoother.quantiles(
            outcome[self.rows], np.array([self.pilot.q]), weights, n_jobs
        )
        return local

    def sensitivity(self, effects: Array, local: Array, design: Design) -> Array:
        """From the `effects` of the local fits on the slopes to those of the rows' scores.

        The paper's variance lets each row act on its own fit alone, which holds only in the limit
        of narrow windows. Here a row acts on every fit whose window holds it.
        """
        rows, sensitivity = self.rows, np.zeros(effects.shape)
        densities = self._densities(local[rows], design)
        weights = self.pilot.weights[rows] * densities
        sensitivity[:, rows] = self.smoother.transposed(effects[:, rows], weights) / densities
        return sensitivity

    def _densities(self, local: Array, design: Design) -> Array:
        """At each row's quantile: a wide kernel gives their pattern, and a narrow one the level."""
        rows, pilot = self.rows, self.pilot
        residuals, limits = design.outcome[rows] - local, design.limits[rows]
        known = np.isfinite(local) & (np.abs(residuals) > 1e-8 * pilot.spread)
        if not known.any():
            return np.full(len(rows), np.nan)
        width = density.bandwidth(residuals[known], pilot.q) or pilot.spread
        room = (limits.lower - local, limits.upper - local) if limits else ()
        wide, narrow = (
            np.nan_to_num(density.kernel_weights(residuals, h, *room)) for h in (width, width / 2)
        )
        weights = pilot.weights[rows] * pilot.trust[rows] * known
        pattern = _pattern(wide, pilot.terms[:, rows], weights)
        return pattern * weighted.mean(narrow / pattern, weights)

    def held_out_losses(self, outcome: Array, n_jobs: int) -> Array:
        """Each row's check loss, weighted by t, against a fit that leaves out its fold."""
        y, weights, q = outcome[self.rows], self.pilot.weights[self.rows], self.pilot.q
        residuals, folds = np.empty(len(y)), np.arange(len(y)) % _FOLDS
        for fold in range(_FOLDS):
            held = folds == fold
            (fit,) = self.smoother.quantiles(y, np.array([q]), weights * ~held, n_jobs)
            residuals[held] = (y - fit)[held]
        residuals = np.nan_to_num(residuals, nan=10 * self.pilot.spread)  # A window that failed.
        losses: Array = residuals * (q - (residuals < 0)) * weights * self.pilot.trust[self.rows]
        return losses


def _pattern(heights: Array, terms: Array, weights: Array) -> Array:
    """A log-linear fit of the heights, shrunk to the variation that noise does not explain."""
    if not heights @ weights > 0:
        return np.full(len(heights), np.nan)
    x, shares = Whitened.of(terms, weights)[0].rows[1:], weights / weights.sum()
    index = np.zeros(len(heights))
    for _ in range(_SCORING_STEPS):
        ratios = heights * np.exp(-index)
        scores = x * (ratios / (ratios @ shares) - 1) * shares
        index = np.clip(index + scores.sum(axis=1) @ x, -_MOST_LOG_RATIO, _MOST_LOG_RATIO)
    signal = max(1 - (scores**2).sum() / (weighted.deviation(index, shares) ** 2 or np.inf), 0.0)
    pattern: Array = np.exp(np.sqrt(signal) * index)
    return pattern


@dataclass(frozen=True)
class Candidates:
    """The constants that the user gave. None leaves one to be chosen."""

    bandwidth: float | None
    neighbours: float
    degree: int | None

    @property
    def unguided(self) -> Smoothing:
        return Smoothing(
            self.bandwidth or _BANDWIDTHS[-1], self.neighbours, self.degree or _DEGREES[-1]
        )

    def best(self, variables: Array, outcome: Array, pilot: Pilot, n_jobs: int) -> Smoothing:
        """For each degree, narrow the windows while the held-out loss falls.

        A rougher fit must win by a standard error: one chosen by chance adds noise to the slopes
        that their standard errors do not see.
        """
        bandwidths = (self.bandwidth,) if self.bandwidth else _BANDWIDTHS
        degrees = (self.degree,) if self.degree else _DEGREES
        best, least = Smoothing(bandwidths[0], self.neighbours, degrees[0]), None
        if self.bandwidth and self.degree:
            return best
        # Dealing the rows out in the pilot's order makes folds that no shuffle of the data changes.
        rows = np.flatnonzero(pilot.rows)
        height = np.round(np.minimum(pilot.margin[rows] / pilot.spread, 1e6), 6)
        rows = rows[np.lexsort([outcome[rows], *variables[:, rows], height])]
        rows = rows[:: -(-len(rows) // _MOST_ROWS_VALIDATED)]
        for degree in degrees:
            last = np.inf
            for bandwidth in bandwidths:
                smoothing = Smoothing(bandwidth, self.neighbours, degree)
                guide = Guide.of(variables, pilot, smoothing, rows)
                if least is not None and len(guide.smoother.factors) * _ROWS_A_TERM > len(rows):
                    break
                losses = guide.held_out_losses(outcome, n_jobs)
                if losses.sum() > last * (1 + 1e-9):
                    break
                last = losses.sum()
                if least is None or _clearly_lower(losses, least):
                    best, least = smoothing, losses
        return best


def _clearly_lower(losses: Array, others: Array) -> bool:
    gains = others - losses
    return bool(gains.sum() > np.sqrt(len(gains)) * gains.std() + 1e-9 * others.sum())
