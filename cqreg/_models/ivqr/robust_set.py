"""Confidence sets for IV quantile regression that hold however weak the instruments are.

A value a is accepted if the instruments do not predict the rank scores of the quantile regression
of y - a d on x. Chernozhukov and Hansen (2008) invert a Wald test instead, but with a binary d its
density estimate fails for large |a|, which adds far-off pieces to the set.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from cqreg._errors import Unidentified
from cqreg._inference.estimates import Estimates
from cqreg._inference.sandwich import outer_sum
from cqreg._models.ivqr.equation import Equation
from cqreg._models.ivqr.inference import clusters_among
from cqreg._models.ivqr.inverse import Profile, Scan
from cqreg._report import plots
from cqreg._report.layout import quantile_label
from cqreg._solvers.smoothing import density
from cqreg._solvers.whitening import gram
from cqreg._support.arrays import Array, Positions

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Intervals = list[tuple[float, float]]

# Around the estimate, in standard errors.
_NEARBY = np.arange(-16, 17) / 4
_BISECTIONS = 10
_RIDGE = 1e-13

# The top of a panel, in critical values.
_TALLEST = 4.0


@dataclass(frozen=True)
class Inversion:
    """The `statistics` at ascending `values` of α, and the `intervals` under the `critical` one."""

    values: Array
    statistics: Array
    critical: float
    intervals: Intervals

    @classmethod
    def of_everything(cls) -> Inversion:
        return cls(np.empty(0), np.empty(0), np.nan, [(-np.inf, np.inf)])


def in_words(intervals: Intervals) -> str:
    if intervals == [(-np.inf, np.inf)]:
        return "the whole line"
    pieces = [
        f"{'(' if low == -np.inf else '['}{_figure(low)}, {_figure(high)}"
        f"{')' if high == np.inf else ']'}"
        for low, high in intervals
    ]
    return " and ".join(pieces) or "empty"


def _figure(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


class RankScoreTest:
    """The test that the one endogenous coefficient has a given value, at a quantile."""

    def __init__(self, equation: Equation, q: float, clusters: Positions | None) -> None:
        self._equation, self._q, self._scan = equation, q, Scan.of(equation, q)
        self._x = equation.basis[: equation.rank]
        self._profile = Profile(equation, self._x, q, self._scan.theta[:-1])
        self._squares = gram(equation.basis, equation.weights**2)
        self._unit = float(equation.units[-1])
        self._relative_width = density.relative_bandwidth(len(equation.weights), q)
        self._clusters = clusters_among(equation, clusters)
        self._seen: dict[float, float] = {}

    @property
    def freedom(self) -> int:
        return len(self._equation.basis) - len(self._x)

    def critical(self, alpha: float) -> float:
        return float(chdtri(self.freedom, alpha))

    def is_bounded(self, alpha: float) -> bool:
        return all(self._at(a) > self.critical(alpha) for a in self._scan.points[[0, -1]])

    def invert(self, alpha: float, coefficients: Array | None) -> Inversion:
        """Scan, most closely around any estimate (β, α), and bisect each boundary.

        A piece that lies between two points is missed.
        """
        equation, points, critical = self._equation, self._scan.points, self.critical(alpha)
        if coefficients is not None:
            theta = equation.theta(coefficients)
            with suppress(Unidentified):
                error = equation.error(equation.bread(equation.densities_at(theta))[-1], self._q)
                points = np.union1d(points, theta[-1] + error * _NEARBY)
        accepted = np.zeros(len(points), bool)
        for k in self._scan.outwards(points):
            accepted[k] = self._at(points[k]) <= critical
        ends = [
            self._boundary(points[k], points[k + 1], critical) * self._unit
            for k in np.flatnonzero(np.diff(accepted))
        ]
        ends = [-np.inf] * int(accepted[0]) + ends + [np.inf] * int(accepted[-1])
        tried, statistics = np.array(sorted(self._seen.items())).T
        intervals = list(zip(ends[::2], ends[1::2], strict=True))
        return Inversion(tried * self._unit, statistics, critical, intervals)

    def _boundary(self, low: float, high: float, critical: float) -> float:
        below = self._at(low) <= critical
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if (self._at(middle) <= critical) == below else (low, middle)
        return float(low + high) / 2

    def _at(self, a: float) -> float:
        if a not in self._seen:
            self._seen[a] = self._compute(a)
        return self._seen[a]

    def _compute(self, a: float) -> float:
        equation, q, rank = self._equation, self._q, len(self._x)
        residuals = self._profile.outcome(a) - self._profile(a) @ self._x
        rounding = equation.variables.rounding + 1e-9 * abs(a)
        scores = self._scores(residuals, np.abs(residuals) <= rounding)
        # Taking x out with the density as weight makes the error in β harmless.
        width = max(self._relative_width * equation.spread(residuals), rounding)
        products = gram(equation.basis, equation.densities(residuals, width))
        slopes = _solve(products[:rank, :rank], products[:rank, rank:])
        partial = np.hstack([-slopes.T, np.eye(self.freedom)])
        if self._clusters is None:
            variance = q * (1 - q) * partial @ self._squares @ partial.T
        else:
            variance = outer_sum(partial @ equation.basis * scores, len(scores), self._clusters)
        total = partial @ (equation.basis @ scores)
        return float(total @ _solve(variance, total))

    def _scores(self, residuals: Array, on_fit: Array) -> Array:
        """Weighted signs. Those of the rows on the fit make the scores orthogonal to x."""
        weights, places = self._equation.weights, np.flatnonzero(on_fit)
        scores: Array = weights * (self._q - (residuals < 0))
        scores[places] = weights[places] * (self._q - 0.5)
        x, own = self._x[:, places], weights[places]
        scores[places] -= own * (_solve((x * own) @ x.T, self._x @ scores) @ x)
        return scores


def _solve(products: Array, right: Array) -> Array:
    """Solve with a matrix of cross-products that may be singular."""
    if not len(products):
        return right
    ridge = (_RIDGE * products.trace() or 1.0) * np.eye(len(products))
    solution: Array = lapack.dgesv(products + ridge, right)[2]
    return solution


def robust_set_figure(
    inversions: Mapping[float, Inversion], term: Estimates, alpha: float, ax: Axes | None
) -> Figure:
    """`term` has the endogenous coefficient's estimates."""
    figure, axes = plots.panels(len(inversions), ax)
    level, entries = f"{100 * (1 - alpha):g}%", {}
    low, high = term.interval(alpha, "normal") if term.has_uncertainty else (term.values,) * 2
    marks = np.column_stack([term.values, low, high])
    for panel, inversion, line in zip(axes, inversions.values(), marks, strict=True):
        entries.update(_draw(panel, inversion, *line, level=level))
    titles = (
        f"{quantile_label(q)}: {in_words(each.intervals)}"
        if len(each.intervals) < 2
        else f"{quantile_label(q)}: {len(each.intervals)} pieces"
        for q, each in inversions.items()
    )
    plots.label_panels(axes, f"Coefficient of {term.names[0]}", "Rank-score statistic", titles)
    if entries:
        plots.legend(figure, axes, entries)
    return figure


def _draw(
    ax: Axes, inversion: Inversion, estimate: float, low: float, high: float, *, level: str
) -> dict[str, Artist]:
    if not len(inversion.values):
        return {}
    left, right = _view(inversion, estimate)
    (curve,) = ax.plot(inversion.values, inversion.statistics)
    ink = ax.xaxis.label.get_color()
    entries: dict[str, Artist] = {
        "Critical value": ax.axhline(inversion.critical, color=ink, linestyle="--", linewidth=0.9)
    }
    for ends in np.clip(np.reshape(inversion.intervals, (-1, 2)), left, right):
        shade = ax.axvspan(*ends, color=curve.get_color(), alpha=0.2, linewidth=0)
        entries[f"{level} robust set"] = shade
    if np.isfinite(estimate):
        height = 1.25 * inversion.critical
        entries["Estimate"] = ax.plot(estimate, height, "o", color=ink, markersize=4)[0]
        if high > low:
            entries[f"{level} Wald interval"] = ax.plot([low, high], [height] * 2, color=ink)[0]
    shown = inversion.statistics[(inversion.values >= left) & (inversion.values <= right)]
    top = max(_TALLEST * inversion.critical, 2 * shown.min(initial=np.inf) if len(shown) else 0)
    ax.set(
        xlim=(left, right), ylim=(0, min(top, 1.1 * shown.max(initial=1.4 * inversion.critical)))
    )
    return entries


def _view(inversion: Inversion, estimate: float) -> tuple[float, float]:
    """Room for the estimate and the set's finite ends; failing those, the middle of the scan."""
    ends = np.array([estimate, *np.ravel(inversion.intervals)])
    ends = ends[np.isfinite(ends)]
    bounded = inversion.intervals and np.isfinite(inversion.intervals).all()
    if not bounded:
        ends = np.r_[ends, np.percentile(inversion.values, [20, 80])]
    margin = (0.5 if bounded else 0.2) * np.ptp(ends)
    return float(ends.min() - margin), float(ends.max() + margin)
