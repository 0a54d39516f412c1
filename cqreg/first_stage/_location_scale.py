"""Ranks of a standardised residual: equations (9) and (10) of Wang's paper."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from cqreg._errors import CQRegError, DataError
from cqreg._solvers.quantile.problem import QuantileProblem
from cqreg._solvers.smoothing import density
from cqreg._solvers.smoothing.local import Polynomial
from cqreg._solvers.smoothing.neighbours import PairKernel
from cqreg._solvers.whitening import Whitened, gram
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array
from cqreg.first_stage._base import (
    ByRows,
    ControlFit,
    FirstStage,
    FirstStageData,
    control_bound,
    index_influence,
)
from cqreg.first_stage._least_squares import SeriesResidual


@dataclass(frozen=True, kw_only=True)
class _Standardising(FirstStage):
    degree: int = 1
    quantiles: tuple[float, float] = (0.25, 0.75)
    floor: float = 0.05

    def __post_init__(self) -> None:
        checks.whole_number("degree", self.degree, 1)
        object.__setattr__(self, "quantiles", checks.quantile_pair("quantiles", self.quantiles))
        checks.share("floor", self.floor)

    @property
    def _residual(self) -> FirstStage | None:
        return SeriesResidual(self.degree) if self.degree > 1 else None

    def _standardise(self, data: FirstStageData, weights: Array, start: _Spread | None) -> _Spread:
        levels = np.array([self.quantiles[0], 0.5, self.quantiles[1]])
        if start is None:
            series, regressors, whitened = None, data.regressors, data.whitened
            if self.degree > 1:
                series = Polynomial.learn(regressors[1:], weights, self.degree)
                regressors = series(regressors[1:])
                whitened = Whitened.of(regressors, weights)[0]
            problem = QuantileProblem(regressors, whitened, data.endogenous)
            coefficients = np.array([plane.coefficients for plane in problem.path(levels, weights)])
        else:
            series, problem = start.series, start.problem
            coefficients = problem.refit(levels, weights, start.coefficients)[0]
        ranges = (coefficients[2] - coefficients[0]) @ problem.regressors
        floor = self.floor * weighted.percentile(ranges, 0.5, weights)
        if not floor > 0:
            raise DataError(
                "The endogenous variable's fitted quartiles coincide for most rows, so it has no "
                "scale to divide by. Use wider quantiles, or first_stage='ols'."
            )
        return _Spread(problem, series, levels, coefficients, floor, int((ranges < floor).sum()))


@dataclass(frozen=True)
class _Spread:
    """Fits of the lower quantile, the median and the upper quantile.

    `levels` is (3,), and `coefficients` (3, p).
    """

    problem: QuantileProblem
    series: Polynomial | None
    levels: Array
    coefficients: Array
    floor: float
    n_floored: int

    def residuals(self, regressors: Array, endogenous: Array) -> tuple[Array, Array]:
        """The distance from the median in units of the range, and the range."""
        low, median, high = self.coefficients @ (
            self.series(regressors[1:]) if self.series else regressors
        )
        ranges = np.maximum(high - low, self.floor)
        return (endogenous - median) / ranges, ranges


@dataclass(frozen=True)
class LocationScale(_Standardising):
    """The rank of the residual from the median, over the fitted range, in a given distribution.

    Parameters
    ----------
    distribution : str or frozen scipy.stats distribution
        Of the standardised residual: ``"normal"``, the name of a continuous distribution in
        ``scipy.stats``, or one with its shape given, such as ``scipy.stats.t(5)``.
    degree : int
        Of the polynomial series in the first-stage regressors. Terms can also be written out in
        the formula.
    quantiles : pair of float
        The two quantiles whose distance is the scale.
    floor : float
        The least scale, as a share of the median one. The summary counts the rows at it.
    """

    distribution: Any = "normal"

    _key = "location-scale"

    def __post_init__(self) -> None:
        super().__post_init__()
        law = self.distribution
        if hasattr(law, "dist"):
            shapes = (law.dist.shapes or "").replace(",", " ").split()
            given = dict(zip(shapes, law.args, strict=False)) | law.kwds
            law = (law.dist.name, *(float(given[shape]) for shape in shapes))
        object.__setattr__(self, "distribution", tuple(law) if isinstance(law, list) else law)
        self._law()

    @property
    def _label(self) -> str:
        name = self.distribution if isinstance(self.distribution, str) else self.distribution[0]
        return f"location-scale ({name}, degree {self.degree})"

    def _law(self) -> Any:
        """The frozen distribution; None for the normal."""
        if self.distribution == "normal":
            return None
        from scipy import stats

        try:
            name, *shapes = (
                (self.distribution,) if isinstance(self.distribution, str) else self.distribution
            )
            law = getattr(stats, name)(*shapes)
            law.pdf(law.ppf(0.5))
        except (AttributeError, TypeError, ValueError):
            raise CQRegError(
                f"distribution={self.distribution!r} is not a continuous distribution. Give a "
                "name such as 'logistic', or one with its shape such as scipy.stats.t(5)."
            ) from None
        return law

    def _fit(
        self, data: FirstStageData, weights: Array, start: _KnownLawFit | None = None
    ) -> _KnownLawFit:
        spread = self._standardise(data, weights, start.spread if start else None)
        if start is not None:
            return replace(start, spread=spread)
        return _KnownLawFit(spread, control_bound(weights), self._law())


@dataclass(frozen=True)
class LocalLinear(_Standardising):
    """Like `LocationScale`, with the residual's distribution estimated by local linear smoothing.

    It has no analytic standard errors: use the bootstrap.

    Parameters
    ----------
    bandwidth : float
        The kernel's half-width is this times n^(-1/3), in units of the fitted range.
    degree, quantiles, floor
        As in `LocationScale`.
    """

    bandwidth: float = 1.5

    _key = "local-linear"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("bandwidth", self.bandwidth)

    @property
    def _label(self) -> str:
        return f"local-linear (degree {self.degree})"

    def _fit(
        self, data: FirstStageData, weights: Array, start: _SmoothedLawFit | None = None
    ) -> _SmoothedLawFit:
        spread = self._standardise(data, weights, start.spread if start else None)
        residuals = spread.residuals(data.regressors, data.endogenous)[0]
        places, owner = np.unique(residuals.round(9)[weights > 0], return_inverse=True)
        mass = np.bincount(owner, weights[weights > 0]) / weights.sum()
        ranks = np.cumsum(mass) - mass / 2
        width = start.width if start else self.bandwidth * weighted.count(weights) ** (-1 / 3)
        moments = mass * np.array([places**0, places, places**2, ranks, ranks * places])
        total, *sums = PairKernel(places[None], np.array([width])).sums(moments)
        place, square, rank, product = np.array(sums) / total
        variance = square - place**2
        isolated = variance < 1e-6 * width**2 + 1e-12 * square
        slope = (product - rank * place) / np.where(isolated, np.inf, variance)
        smooth = np.sort(np.clip(rank + slope * (places - place), 0, 1))
        bound = start.bound if start else control_bound(weights)
        return _SmoothedLawFit(spread, bound, width, places, smooth)


@dataclass(frozen=True)
class _StandardisedFit(ControlFit):
    spread: _Spread
    bound: float

    @abstractmethod
    def _normal_scores(self, residuals: Array) -> Array: ...

    def control(self, regressors: Array, endogenous: Array) -> Array:
        scores = self._normal_scores(self.spread.residuals(regressors, endogenous)[0])
        return np.clip(scores, -self.bound, self.bound)

    @property
    def remark(self) -> str | None:
        if not self.spread.n_floored:
            return None
        rows = checks.counted(self.spread.n_floored, "row")
        return f"The first stage's fitted scale was raised to its floor in {rows}."


@dataclass(frozen=True)
class _SmoothedLawFit(_StandardisedFit):
    width: float
    places: Array
    ranks: Array

    def _normal_scores(self, residuals: Array) -> Array:
        scores: Array = ndtri(np.interp(residuals, self.places, self.ranks))
        return scores


@dataclass(frozen=True)
class _KnownLawFit(_StandardisedFit):
    law: Any

    def _normal_scores(self, residuals: Array) -> Array:
        low, median, high = (self.law.ppf if self.law else ndtri)(self.spread.levels)
        standard = median + residuals * (high - low)
        scores: Array = ndtri(self.law.cdf(standard)) if self.law else standard
        return scores

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        spread, problem = self.spread, self.spread.problem
        residuals, ranges = spread.residuals(data.regressors, data.endogenous)
        free, step = np.abs(vhat) < self.bound, 1e-6
        inside = np.where(free, residuals, 0.0)
        rise = self._normal_scores(inside + step) - self._normal_scores(inside - step)
        slope = free * rise / (2 * step * ranges)
        stretch = slope * residuals * (ranges > spread.floor)
        gains = np.array([stretch, -slope, -stretch])

        gaps = (data.endogenous - spread.coefficients @ problem.regressors) / ranges
        scores = weights * (spread.levels[:, None] - (gaps < -1e-9))
        heights = [
            weighted.mean(density.kernel_weights(gap, density.bandwidth(gap, q) / 2), weights)
            for gap, q in zip(gaps, spread.levels, strict=True)
        ]
        rows = problem.whitened.rows
        jacobians = np.multiply.outer(heights, gram(rows, weights / ranges))
        return index_influence(
            rows, jacobians, lambda run: gains[:, run], lambda run: scores[:, run], loadings
        )
