"""Arellano and Bonhomme's (2017) three steps, on arrays.

A probit gives each row's probability of selection p. At any ρ, a rotated quantile regression gives
β(q), and the signs ψ = 1{y < x'β(q)} - G. The estimate of ρ is the root of M(ρ) = Σ w p ψ, summed
over the deciles. There are n rows, of which m are selected.

With a censored outcome each quantile is fitted to the rows whose fit lies well within the limits,
as in Chernozhukov and Hong (2002). That extension is cqreg's own.

In a rotated quantile regression each row has a level of its own. With levels G in place of q,
the check loss gains the linear term -c'β, for c = Σ w (G - q) x. One extra row that stays above the
fit supplies that term, so the ordinary solver is exact for it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._errors import Unidentified
from cqreg._models.copula.copulas import LARGEST_RHO, Levels
from cqreg._solvers.estimable import comparable
from cqreg._solvers.likelihood import fit_binary
from cqreg._solvers.quantile.problem import Plane, QuantileProblem, SolverError
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask

DECILES = np.arange(1, 10) / 10
SCAN = np.array([-LARGEST_RHO, -0.9, -0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75, 0.9, LARGEST_RHO])
ALL_CENSORED = "not identified: at every decile, too few rows are fitted within the limits"
SPANNED = "not identified: the regressors determine the probability of selection linearly"
# Under censoring: the rounds of choosing rows, a kept row's least distance from a limit in units
# of the residuals' spread, and the fewest rows for each coefficient.
_ROUNDS, _MARGIN, _FEWEST_ROWS = 3, 0.25, 10
_MOST_REPEATS = 12
_FIRST_STEP = 0.15
# The quantiles that one call can fit. Each has its own extra row, with no weight in the others.
BATCH = 9
# How far the extra rows lie above least squares, in units of its largest residual.
_HEIGHTS = (10.0, 1e4, 1e7)


@dataclass(frozen=True)
class Variables:
    """`regressors` (p, m), `outcome` and `limits` are of the selected rows, not `selectors`."""

    regressors: Whitened
    outcome: Array
    limits: Limits
    selectors: Whitened
    selected: Mask
    copula: str

    @classmethod
    def of(cls, design: Design, copula: str) -> Variables:
        own, first = design.regressors, design.whole.regressors
        regressors, selectors = Whitened(own.matrix, own.upper), Whitened(first.matrix, first.upper)
        selected = design.whole.outcome == 1
        return cls(regressors, design.outcome, design.limits, selectors, selected, copula)

    @cached_property
    def rounding(self) -> float:
        return 1e-9 * (weighted.robust_deviation(self.outcome) or 1.0)

    @cached_property
    def tame(self) -> Array:
        """The outcome without its wild values, for least squares."""
        return weighted.pulled_in(self.outcome)

    @cached_property
    def uncensored(self) -> Mask:
        return ~self.limits.censored(self.outcome)


@dataclass(frozen=True)
class Fits:
    """The rotated fits of some quantiles at one ρ. The other arrays are (quantiles, m)."""

    variables: Variables
    rho: float
    quantiles: Array
    planes: Sequence[Plane]
    levels: Array
    weights: Array

    @cached_property
    def coefficients(self) -> Array:
        return np.array([plane.coefficients for plane in self.planes])

    @cached_property
    def residuals(self) -> Array:
        fitted: Array = self.coefficients @ self.variables.regressors.matrix
        return np.subtract(self.variables.outcome, fitted, out=fitted)

    @cached_property
    def rounding(self) -> Array:
        """(quantiles, 1): a residual this small is that of a row on the fit."""
        sizes: Array = np.abs(self.coefficients) @ self.variables.regressors.sizes
        return self.variables.rounding + 1e-13 * sizes[:, None]

    @cached_property
    def on_fit(self) -> Mask:
        return (np.abs(self.residuals) <= self.rounding) & (self.weights > 0)

    @cached_property
    def spreads(self) -> Array:
        """For each quantile, min(sd, IQR/1.349) of the uncensored residuals."""
        rounding = self.variables.rounding
        spreads = np.full(len(self.quantiles), rounding)
        for k, residuals in enumerate(self.residuals):
            weights = self.weights[k] * self.variables.uncensored
            if weights.any():
                low, high = weighted.percentiles(residuals, np.array([0.25, 0.75]), weights)
                quartiles = (high - low) / 1.349 if high - low > rounding else np.inf
                spreads[k] += min(weighted.deviation(residuals, weights), quartiles)
        return spreads

    @cached_property
    def scores(self) -> Array:
        """wψ. A row on the fit counts as below it in the part that makes Σ w x ψ zero.

        Counting it wholly, as the paper's moment does, would bias ρ under an exact solver.
        """
        rows = self.variables.regressors.rows
        places = np.flatnonzero(self.on_fit.any(axis=0))
        on_fit, x = self.on_fit[:, places], rows[:, places]
        scores: Array = (self.residuals < -self.rounding) - self.levels
        scores[:, places] += 0.5 * on_fit
        scores *= self.weights
        own = self.weights[:, places] * on_fit
        products = np.array([(x * each) @ x.T for each in own])
        products += 1e-14 * (np.einsum("kjj->k", products) + 1e-9)[:, None, None] * np.eye(len(x))
        scores[:, places] -= own * (
            np.linalg.solve(products, (scores @ rows.T)[..., None])[..., 0] @ x
        )
        return scores


# For each quantile that can be fitted, the rows kept (m,); None where all are.
Kept = dict[float, Mask | None]


class Estimator:
    """The three steps under one set of row weights (n,). It must stay on one thread."""

    def __init__(self, variables: Variables, weights: Array, start: Array | None = None) -> None:
        """`start` is for the probit, in whitened coordinates."""
        selectors, selected = variables.selectors.rows, variables.selected
        self.variables, self.all_weights, self.weights = variables, weights, weights[selected]
        if not self.weights.any():
            raise Unidentified("not identified: no row is selected")
        self.probit = fit_binary(selectors, selected, weights, "probit", start)
        self.index = self.probit.params @ selectors
        self.propensity = ndtr(self.index[selected])
        self.levels = Levels(variables.copula, self.index[selected])
        regressors = variables.regressors
        self._centre = regressors.least_squares(variables.tame, self.weights)
        self._problem = RotatedProblem(
            regressors, variables.outcome, regressors.original(self._centre)
        )
        # The coefficients found so far, by quantile and ρ. They are the starts of later fits.
        self.found: dict[float, dict[float, Array]] = {}

    @property
    def corrects(self) -> bool:
        """Where everyone is selected the probit's index has no bound, and G is q at any ρ."""
        return bool(self.all_weights[~self.variables.selected].any())

    @cached_property
    def identifies_rho(self) -> bool:
        """Where the regressors span p, M is zero at every ρ."""
        regressors, p, weights = self.variables.regressors, self.propensity, self.weights
        rest = p - regressors.least_squares(p, weights) @ regressors.rows
        return weighted.deviation(rest, weights) > 1e-7

    def fit(self, kept: Kept, rho: float) -> Iterator[Fits]:
        """The quantiles of `kept` in ascending batches, which bound the memory."""
        for first in range(0, len(kept), BATCH):
            part = list(kept)[first : first + BATCH]
            quantiles, shape = np.array(part), (len(part), len(self.weights))
            weights = np.broadcast_to(self.weights, shape)
            if kept[part[0]] is not None:
                weights = weights * np.array([kept[q] for q in part])
            levels = self.levels(quantiles, rho)
            starts = np.array([self._start(q, rho, g) for q, g in zip(part, levels, strict=True)])
            planes = self._problem.solve(quantiles, levels, weights, starts)
            for q, plane in zip(part, planes, strict=True):
                self.found.setdefault(q, {})[rho] = plane.coefficients
            yield Fits(self.variables, rho, quantiles, planes, levels, weights)

    def _start(self, q: float, rho: float, levels: Array) -> Array:
        """The line through the two nearest fits; at first, least squares moved to the level."""
        if q not in self.found:
            regressors = self.variables.regressors
            residuals = self.variables.outcome - self._centre @ regressors.rows
            shift = np.quantile(residuals, levels.mean()) * regressors.rows.mean(axis=1)
            return regressors.original(self._centre + shift)
        known = self.found[q]
        near, *others = sorted(known, key=lambda tried: abs(tried - rho))
        if not others:
            return known[near]
        share = max((rho - near) / (others[0] - near), -1.0)
        start: Array = known[near] + share * (known[others[0]] - known[near])
        return start

    def moment(self, deciles: Kept) -> Callable[[float], float]:
        """M, as a function of ρ that remembers its values."""
        if not deciles:
            raise Unidentified(ALL_CENSORED)
        if not self.identifies_rho:
            raise Unidentified(SPANNED)
        return cache(
            lambda rho: float((next(self.fit(deciles, rho)).scores @ self.propensity).sum())
        )

    def within_limits(self, kept: Kept, rho: float) -> Kept:
        """One round of choosing rows. A quantile with too few of them is left out.

        The choice is repeated while the fit reaches a limit in a chosen row: the fit of a category
        that lies beyond the limit is drawn towards it, and leaves only a part at a time.
        """
        variables, chosen, pending = self.variables, dict(kept), kept
        x, active = variables.regressors.matrix, self.weights > 0
        for repeat in range(_MOST_REPEATS):
            batches, pending = self.fit(pending, rho), Kept()
            for fits in batches:
                for k, q in enumerate(map(float, fits.quantiles)):
                    margins = variables.limits.margin(fits.planes[k].values(x))
                    if repeat and margins[fits.weights[k] > 0].min() > fits.rounding[k, 0]:
                        continue
                    rows = margins > _MARGIN * fits.spreads[k]
                    if np.count_nonzero(rows & active) < _FEWEST_ROWS * len(x):
                        del chosen[q]
                    else:
                        chosen[q] = pending[q] = rows
        return chosen

    def rows(self, quantiles: Array, path: Sequence[float]) -> Kept:
        """The rows kept after a round at each ρ of `path`, from a start as if uncensored."""
        kept: Kept = dict.fromkeys(map(float, quantiles))
        for rho in path:
            kept = self.within_limits(kept, rho)
        return kept

    def fixed(self, rho: float) -> Copula:
        return Copula(rho, (rho,) * (_ROUNDS if self.variables.limits else 0))

    def search(self) -> Copula:
        """Estimate ρ; under censoring, again after each round of choosing rows."""
        deciles, path = self.rows(DECILES, ()), []
        rho, scan = _root(self.moment(deciles))
        for _ in range(_ROUNDS if self.variables.limits else 0):
            path.append(rho)
            deciles = self.within_limits(deciles, rho)
            rho, scan = _root(self.moment(deciles))
        return Copula(rho, tuple(path), deciles, scan)


@dataclass(frozen=True)
class Copula:
    """ρ, and the `path` of its values at which rows were chosen.

    Where it is estimated, `deciles` has the rows behind M, and `scan` its values at `SCAN`.
    """

    rho: float
    path: tuple[float, ...]
    deciles: Kept | None = None
    scan: tuple[float, ...] = ()

    @property
    def n_roots(self) -> int:
        return int(np.count_nonzero(np.diff(np.greater(self.scan, 0))))


def _root(moment: Callable[[float], float]) -> tuple[float, tuple[float, ...]]:
    """Among several roots, one where M falls, and the nearest to 0. Without any, the least |M|.

    M at each value of the scan is returned too.
    """
    for rho in sorted(SCAN, key=abs):
        moment(rho)
    values = np.array([moment(rho) for rho in SCAN])
    changes = np.flatnonzero(np.diff(values > 0))
    if not len(changes):
        return float(SCAN[np.abs(values).argmin()]), tuple(values)
    k = min(changes, key=lambda k: (values[k] <= 0, abs(SCAN[k] + SCAN[k + 1])))
    return float(brentq(moment, SCAN[k], SCAN[k + 1], xtol=1e-6)), tuple(values)


def _root_near(moment: Callable[[float], float], rho: float) -> float:
    """The root on the side that M's sign points to, or else the end of the range."""
    sign, step = np.sign(moment(rho)), _FIRST_STEP
    while sign and sign * rho < LARGEST_RHO:
        further = float(np.clip(rho + sign * step, -LARGEST_RHO, LARGEST_RHO))
        if sign * moment(further) <= 0:
            return float(brentq(moment, rho, further, xtol=1e-4))
        rho, step = further, 2 * step
    return rho


@dataclass(frozen=True)
class Replication:
    """All three steps under other weights, from the full sample's fit and on the rows it kept."""

    variables: Variables
    probit: Array
    copula: Copula
    kept: Kept
    planes: Sequence[Plane]
    starts: dict[float, Array]

    @classmethod
    def of(
        cls, estimator: Estimator, copula: Copula, kept: Kept, planes: Sequence[Plane]
    ) -> Replication:
        starts = {q: by[copula.rho] for q, by in estimator.found.items() if copula.rho in by}
        return cls(estimator.variables, estimator.probit.params, copula, kept, planes, starts)

    def __call__(self, weights: Array) -> Array:
        """(quantiles, p + k + 1): β(q), the probit's coefficients and ρ."""
        estimator, rho = Estimator(self.variables, weights, self.probit), self.copula.rho
        estimator.found = {q: {rho: start} for q, start in self.starts.items()}
        if self.copula.deciles is not None and estimator.corrects:
            rho = _root_near(estimator.moment(self.copula.deciles), rho)
        planes = (plane for fits in estimator.fit(self.kept, rho) for plane in fits.planes)
        common = np.append(self.variables.selectors.original(estimator.probit.params), rho)
        return np.array(
            [
                np.append(comparable(plane.coefficients, plane.null, full.null), common)
                for plane, full in zip(planes, self.planes, strict=True)
            ]
        )


class RotatedProblem:
    """It rewrites its extra rows for each fit, so it must stay on one thread."""

    def __init__(self, regressors: Whitened, outcome: Array, least_squares: Array) -> None:
        matrix = np.pad(regressors.matrix, ((0, 0), (0, BATCH)))
        scratch, padded = np.empty((3, matrix.shape[1])), np.pad(outcome, (0, BATCH))
        self._problem = QuantileProblem(matrix, regressors.like(matrix), padded, scratch=scratch)
        self._problem.whitened.leverage[len(outcome) :] = 1.0
        self._regressors, self._centre = regressors, least_squares
        self._unit = np.abs(outcome - least_squares @ regressors.matrix).max() or 1.0

    def solve(self, quantiles: Array, levels: Array, weights: Array, starts: Array) -> list[Plane]:
        """`levels` and `weights` are (quantiles, m), and `starts` (quantiles, p)."""
        problem, (count, m) = self._problem, levels.shape
        linear = (weights * (levels - quantiles[:, None])) @ self._regressors.matrix.T
        whitened = linear @ self._regressors.inverse
        lengths, extra = np.linalg.norm(whitened, axis=1), slice(m, m + count)
        scales = np.where(lengths > 0, lengths, 1.0)[:, None]
        rows = linear / scales
        problem.regressors[:, extra] = rows.T
        problem.whitened.rows[:, extra] = (whitened / scales).T
        padded = np.hstack([weights, np.eye(count, BATCH) * (lengths / quantiles)[:, None]])
        for height in _HEIGHTS:
            problem.outcome[extra] = rows @ self._centre + height * self._unit
            coefficients, partial = problem.refit(quantiles, padded, starts)
            if (problem.outcome[extra] - (rows * coefficients).sum(axis=1) > self._unit).all():
                return [partial.get(k) or Plane.determined(b) for k, b in enumerate(coefficients)]
        raise SolverError(
            "The quantile regression under selection could not be solved. Look for regressors "
            "that are almost collinear, or weights of extreme size."
        )
