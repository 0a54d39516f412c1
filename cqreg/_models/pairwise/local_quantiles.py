"""Blundell and Powell's (2007) estimator, equation (2.15), with or without a pilot to guide it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from cqreg._design.design import Design
from cqreg._errors import NO_ROWS, OK, Unidentified
from cqreg._inference.sandwich import as_rows, quantile_sandwich, share_below
from cqreg._models.pairwise import differences
from cqreg._models.pairwise.guided import Candidates, Guide, Pilot
from cqreg._models.shared.censored import tame_outcome
from cqreg._solvers.estimable import comparable
from cqreg._solvers.smoothing.local import LocalRegression
from cqreg._solvers.smoothing.neighbours import whitened_points
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions
from cqreg.first_stage._controls import Controls

_EXACT_FITS = "not identified: the local fits pass through most rows exactly"


@dataclass(frozen=True)
class PairwiseQuantile:
    """The fit at one quantile. `local` is the conditional quantile, and `trust` the weight t.

    `params` is (k,); `local` and `trust` are (n,).
    """

    q: float
    status: str
    params: Array
    local: Array
    trust: Array
    pairs: differences.Pairs | None = None
    density: float = np.nan
    spread: float = np.nan
    guide: Guide | None = None

    @property
    def null(self) -> Array:
        """The combinations of slopes that the fit leaves open."""
        return self.pairs.null if self.pairs else np.eye(len(self.params))


@dataclass(frozen=True)
class BlundellPowellProblem:
    """`regressors` has no intercept. `included` is 0 for the rows that are trimmed.

    The local fits condition on `variables`. `smoother` makes those that no pilot guides.

    `regressors` is (k, n), `variables` (D, n), and `included` (n,).
    """

    design: Design
    regressors: Array
    variables: Array
    included: Array
    controls: Controls
    matching: differences.Matching
    smoother: LocalRegression | None = None

    @cached_property
    def outcome(self) -> Array:
        """A local fit can pass through any row, and the slopes are means of the local fits."""
        return tame_outcome(self.design)

    def smoother_of(self, fit: PairwiseQuantile) -> LocalRegression | None:
        return fit.guide.smoother if fit.guide else self.smoother

    def needs_pilot(self, q: float) -> bool:
        try:
            return self._pilot(q).needed(self.design.limits, self._dimension)
        except Unidentified:
            return True

    def doubtful(self, q: float) -> bool:
        """For a quantile that does not need a pilot: whether it may be biased without one."""
        dummies = sum(
            np.isin(column, (column.min(), column.max())).all() for column in self.variables
        )
        return self._dimension - int(dummies) >= 3 and self._pilot(q).advisable(self.design.limits)

    def guided(
        self, q: float, candidates: Candidates, multiple: float, n_jobs: int, *, always: bool
    ) -> PairwiseQuantile | None:
        """The fit on a pilot's rows, at a `multiple` of the best windows. None if none is needed.

        Where the pilot finds no rows, local fits would find some by chance: there is no estimate.
        """
        try:
            pilot = self._pilot(q)
            if not always and not pilot.needed(self.design.limits, self._dimension):
                return None
            best = candidates.best(self.variables, self.outcome, pilot, n_jobs)
            return self._guided(pilot, best.widened(multiple), n_jobs)
        except Unidentified as reason:
            return self._unidentified(q, reason)

    def unguided(
        self, quantiles: Sequence[float], n_jobs: int, spreads: Sequence[float] = ()
    ) -> list[PairwiseQuantile]:
        """The paper's estimator: each row is weighted by its own local fit."""
        if not len(quantiles):
            return []
        assert self.smoother is not None
        weights = self.controls.weights
        fits = self.smoother.quantiles(self.outcome, np.array(quantiles), weights, n_jobs)
        by_quantile = zip_longest(quantiles, fits, spreads)
        return [self._unguided(q, local, spread) for q, local, spread in by_quantile]

    def replicate(self, fits: Sequence[PairwiseQuantile], weights: Array) -> Array:
        """Bandwidths and unguided fits' spreads stay the full sample's. A pilot is fitted again."""
        problem = replace(self, controls=self.controls.reweighted(weights))
        plain = [fit for fit in fits if fit.guide is None]
        again = iter(problem.unguided([f.q for f in plain], 1, [f.spread for f in plain]))
        draws = [problem._again(fit.q, fit.guide) if fit.guide else next(again) for fit in fits]
        pairs = zip(draws, fits, strict=True)
        return np.array([comparable(draw.params, draw.null, fit.null) for draw, fit in pairs])

    def sensitivity(self, fit: PairwiseQuantile) -> Array:
        """How far the slopes move with each row's quantile score."""
        assert fit.pairs is not None
        effects = fit.pairs.spread(fit.pairs.differenced)
        if fit.guide is None:
            return effects / fit.density
        return fit.guide.sensitivity(effects, fit.local, self.design)

    @cached_property
    def _dimension(self) -> int:
        return len(whitened_points(self.variables, self.design.weights).T)

    def _pilot(self, q: float) -> Pilot:
        return Pilot.fit(self.design, self.controls, self.included, q)

    def _guided(
        self, pilot: Pilot, smoothing: differences.Smoothing, n_jobs: int
    ) -> PairwiseQuantile:
        guide = Guide.of(self.variables, pilot, smoothing)
        local, weights = self._usable(guide.quantile(self.outcome, n_jobs))
        trust = pilot.trust * (weights > 0)
        return replace(self._paired(pilot.q, local, trust, weights), guide=guide)

    def _unidentified(self, q: float, reason: Unidentified) -> PairwiseQuantile:
        params = np.full(len(self.regressors), np.nan)
        return PairwiseQuantile(q, str(reason), params, self.outcome, np.zeros(self.design.nobs))

    def _again(self, q: float, guide: Guide) -> PairwiseQuantile:
        try:
            return self._guided(self._pilot(q), guide.smoothing, 1)
        except Unidentified as reason:
            return self._unidentified(q, reason)

    def _usable(self, local: Array) -> tuple[Array, Array]:
        """The local fits, and weights that are 0 where there is none, or it is a wild outcome."""
        controls = self.controls
        usable = np.isfinite(local) & (True if controls.kept is None else controls.kept)
        usable &= (self.outcome == self.design.outcome) | ~np.isclose(local, self.outcome, 1e-9, 0)
        return np.where(usable, local, self.outcome), controls.weights * self.included * usable

    def _spread(self, residuals: Array, margin: Array, weights: Array) -> float:
        rounding = 1e-9 * weighted.robust_deviation(self.outcome)
        clear = (weights > 0) & (margin > rounding) & ~self.design.limits.censored(self.outcome)
        if not clear.any():
            raise Unidentified(NO_ROWS)
        if (spread := differences.robust_spread(residuals[clear], weights[clear])) <= rounding:
            raise Unidentified(_EXACT_FITS)
        return spread

    def _unguided(self, q: float, local: Array, spread: float | None) -> PairwiseQuantile:
        local, weights = self._usable(local)
        margin, residuals = self.design.limits.margin(local), self.outcome - local
        try:
            spread = spread or self._spread(residuals, margin, weights)
        except Unidentified as reason:
            return self._unidentified(q, reason)
        trust = differences.smooth_step(margin / (2 * spread)) * (weights > 0)
        width = differences.density_width(spread, len(local))
        fit = self._paired(q, local, trust, weights)
        density = differences.pooled_density(residuals, trust * weights * (margin > width), width)
        return replace(fit, density=density, spread=spread)

    def _paired(self, q: float, local: Array, trust: Array, weights: Array) -> PairwiseQuantile:
        try:
            pairs = differences.Pairs.of(
                self.regressors, self.controls.vhat, trust * weights, self.matching
            )
        except Unidentified as reason:
            return replace(self._unidentified(q, reason), trust=trust)
        return PairwiseQuantile(q, OK, pairs.regress(local), local, trust, pairs)


def blundell_powell_covariance(
    problem: BlundellPowellProblem,
    fits: Sequence[PairwiseQuantile],
    clusters: Positions | None,
) -> Array:
    """The variance of section 3, with the residual difference that (3.21) leaves out."""
    sensitivity, loadings, controls = [], [], range(len(problem.controls.vhat))
    for fit in fits:
        assert fit.pairs is not None
        residuals = fit.local - np.nan_to_num(fit.params) @ problem.regressors
        sensitivity.append(problem.sensitivity(fit))
        loadings.append([np.nan_to_num(fit.pairs.residual_sums(residuals, k)) for k in controls])
    rounding = 1e-9 * weighted.robust_deviation(problem.outcome)
    below = np.array([share_below(problem.outcome - fit.local, rounding) for fit in fits])
    first_stage = problem.controls.influence(
        [as_rows(np.vstack(g)) for g in zip(*loadings, strict=True)]
    )
    quantiles = np.array([fit.q for fit in fits])
    stacked, n = as_rows(np.vstack(sensitivity)), len(problem.outcome)
    return quantile_sandwich(quantiles, stacked, as_rows(below), first_stage, n, clusters)
