"""The pairwise estimators of sample selection: Ahn and Powell's, and Chen and Khan's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._models.pairwise import differences
from cqreg._models.pairwise.propensity import Propensity, Selectors, estimate_propensity
from cqreg._solvers.estimable import comparable
from cqreg._solvers.smoothing.local import LocalRegression
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask


@dataclass(frozen=True)
class Scale:
    """The selected rows' conditional range (2.7), 1 where it is not `trusted`.

    `influence` is each row's part in the error of the range's logarithm around it.
    """

    ranges: Array
    trusted: Mask
    influence: Array


@dataclass(frozen=True)
class ScaleEstimator:
    """`crowded` marks the rows with enough neighbours. `least` is a share of the median range."""

    smoother: LocalRegression
    quantiles: Array
    crowded: Mask
    least: float

    @classmethod
    def of(
        cls, smoother: LocalRegression, quantiles: Array, weights: Array, trim: float, least: float
    ) -> ScaleEstimator:
        windows = smoother.windows
        # Among rows with equally many neighbours, the one with the wider window goes first.
        crowding = windows.crowding() + 0.5 * (windows.bandwidth / windows.radii)[windows.owner]
        crowded = crowding >= weighted.percentile(crowding, trim, weights) - 1e-9
        return cls(smoother, quantiles, crowded, least)

    def __call__(self, outcome: Array, weights: Array, n_jobs: int) -> Scale:
        fits = self.smoother.quantiles(outcome, self.quantiles, weights, n_jobs)
        ranges = np.nan_to_num(fits[1] - fits[0])
        rounding = 1e-9 * weighted.robust_deviation(outcome)
        floor = max(self.least * weighted.percentile(ranges, 0.5, weights), rounding)
        trusted = self.crowded & (ranges > floor) & (weights > 0)
        ranges, influence = np.where(trusted, ranges, 1.0), np.zeros(len(outcome))
        for sign, q, fit in (
            zip((-1, 1), self.quantiles, fits, strict=True) if trusted.any() else ()
        ):
            scaled, w = ((outcome - fit) / ranges)[trusted], weights[trusted]
            density = differences.pooled_density(
                scaled,
                w,
                differences.density_width(differences.robust_spread(scaled, w), len(outcome)),
            )
            below = np.where(np.abs(scaled) < 1e-9, q, scaled < 0)
            influence[trusted] += sign * (q - below) / density
        return Scale(ranges, trusted, influence)

    def noise(self, scale: Scale, weights: Array) -> float:
        """Roughly the relative standard error of a range, from the rows in its window."""
        windows, used = self.smoother.windows, weights * scale.trusted
        rows = windows.tree.query_ball_point(windows.anchors, windows.radii, return_length=True)
        leverage = weighted.mean(len(self.smoother.factors) / rows[windows.owner], used)
        unevenness = np.mean(weights**2) / np.mean(weights) ** 2
        return float(np.sqrt(weighted.mean(scale.influence**2, used) * leverage * unevenness))


@dataclass(frozen=True)
class SelectionFit:
    """A pairwise regression among the selected rows, matched on their propensities.

    With s of the n rows selected, `params` is (k,), `residuals` (s,), and `selected` (n,).
    """

    params: Array
    pairs: differences.Pairs
    residuals: Array
    propensity: Propensity
    selected: Mask

    @classmethod
    def of(
        cls,
        regressors: Array,
        outcome: Array,
        weights: Array,
        propensity: Propensity,
        selected: Mask,
        matching: differences.Matching,
        instruments: Array | None = None,
    ) -> SelectionFit:
        values = propensity.values[selected]
        weights = weights * np.isfinite(values)
        pairs = differences.Pairs.of(regressors, values[None], weights, matching, instruments)
        params = pairs.regress(outcome)
        return cls(
            params, pairs, outcome - np.nan_to_num(params) @ regressors, propensity, selected
        )

    def influence(self, own: Array) -> Array:
        """The selected rows' `own` influence, plus every row's through the propensity."""
        loadings = np.zeros((len(self.params), len(self.selected)))
        loadings[:, self.selected] = np.nan_to_num(self.pairs.residual_sums(self.residuals, 0))
        total = self.propensity.influence(loadings)
        total[:, self.selected] += own
        return total


@dataclass(frozen=True)
class SelectionProblem:
    """`regressors` and `outcome` cover the selected rows.

    With a `scale`, this is Chen and Khan's (2.22); without, Ahn and Powell's estimator, which
    may have `instruments`.

    With s of the n rows selected, `regressors` is (k, s), `outcome` (s,), and `selected` (n,).
    """

    regressors: Array
    outcome: Array
    selected: Mask
    selectors: Selectors
    matching: differences.Matching
    scale: ScaleEstimator | None
    instruments: Array | None = None

    def estimate(
        self, weights: Array, propensity: Propensity, n_jobs: int
    ) -> tuple[SelectionFit, Scale | None]:
        x, y, own, scale = self.regressors, self.outcome, weights[self.selected], None
        if self.scale is not None:
            scale = self.scale(y, own, n_jobs)
            x, y, own = x / scale.ranges, y / scale.ranges, own * scale.trusted
        fit = SelectionFit.of(x, y, own, propensity, self.selected, self.matching, self.instruments)
        return fit, scale

    def replicate(self, null: Array, weights: Array) -> Array:
        """`null` is that of the full sample's pairs."""
        propensity = estimate_propensity(self.selectors, self.selected, weights, 1)
        fit = self.estimate(weights, propensity, 1)[0]
        return comparable(fit.params, fit.pairs.null, null)[None]


def influence(fit: SelectionFit, scale: Scale | None) -> Array:
    """Each row's part in the estimate's error: (4.8), (4.9) and, with a scale, (4.12)."""
    own = fit.pairs.residual_sums(fit.residuals)
    if scale is not None:
        own -= fit.pairs.level_sums(fit.residuals) * scale.influence
    return fit.influence(own)
