"""A censored sample and its quantile fits: selecting rows, and judging a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._errors import FEW_ROWS, NO_ROWS, OK, Unidentified
from cqreg._solvers.estimable import aliased_places
from cqreg._solvers.products import check_loss
from cqreg._solvers.quantile import order
from cqreg._solvers.quantile.problem import Plane, QuantileProblem
from cqreg._solvers.whitening import Whitened, factorise
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import Stage

COLLAPSED = "not identified: the fit collapses onto the limit"
NO_GAIN = "not identified: no fit is clearly better than the limit itself"
DOUBTFUL = "unreliable: the fit is no better than the limit itself"

PROBABILITY_ROUNDING = 1e-12


@dataclass(frozen=True)
class QuantileEstimate:
    """The fit at one quantile; `plane` is None where it is not identified.

    `fitted_rows` gave the plane. A replication fits `refit_rows`, or where there is a `cutoff`
    it may choose afresh the rows whose margin reaches that. `opening` is the estimator's first
    plane. In rows' mean loss, the fit is `gain` better than the limit itself, and `shortfall`
    worse than where further steps lead. A `fresh` fit comes from a start other than the paper's.
    A `crowded` one is the end of the steps because many rows lie at the limit, and so must its
    replications be. `on_fit` counts the fitted rows that have no residual, where that is known.

    `fitted_rows` and `refit_rows` are (n,) masks.
    """

    q: float
    status: str
    plane: Plane | None = None
    fitted_rows: Mask | None = None
    refit_rows: Mask | None = None
    cutoff: float = np.nan
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    opening: Plane | None = None
    gain: float = np.inf
    shortfall: float = 0.0
    fresh: bool = False
    crowded: bool = False
    on_fit: int | None = None


@dataclass(frozen=True)
class Subsample:
    rows: Mask
    cutoff: float


@dataclass(frozen=True)
class CensoredSample:
    """`limits` has only the limits at which some row is censored.

    A margin within `rounding` of zero is zero: fits pass through censored rows exactly. With
    `strict`, rows at a cutoff are left out, as in Stata.
    """

    problem: QuantileProblem
    weights: Array
    limits: Limits
    rounding: float
    strict: bool = False

    @classmethod
    def of(
        cls, design: Design, stage: Stage, *, strict: bool = False, tame: bool = False
    ) -> CensoredSample:
        """With `tame`, its outcome is `tame_outcome`, and its fits need `is_exact_for`."""
        y = tame_outcome(design) if tame else design.outcome
        reached = (c if c is not None and np.any(y == c) else None for c in design.limits.bounds)
        limits = Limits(*reached)
        # Preferring the higher of two optima makes right censoring the mirror image of left.
        mirrored = design.limits.left is None and design.limits.right is not None
        problem = QuantileProblem(stage.regressors, stage.whitened, y, mirrored)
        rounding = 1e-9 * weighted.robust_deviation(y)
        return cls(problem, stage.weights, limits, rounding, strict)

    def at(self, stage: Stage) -> CensoredSample:
        """The same outcome with another stage's regressors and weights."""
        old = self.problem
        problem = QuantileProblem(stage.regressors, stage.whitened, old.outcome, old.prefer_high)
        return CensoredSample(problem, stage.weights, self.limits, self.rounding, self.strict)

    @cached_property
    def active(self) -> Mask:
        return self.weights > 0

    @cached_property
    def size(self) -> int:
        """The rows that the weights stand for."""
        return weighted.count(self.weights)

    @cached_property
    def heights(self) -> tuple[float, float]:
        """The weighted sums of the outcome's distances from the lower and the upper limit."""
        y, weights = self.problem.outcome, self.weights
        sums = {sign: np.abs(y - limit) for sign, limit in self.limits.sides}
        for sign, distances in sums.items():
            sums[sign] = np.where(self.active, distances, 0.0) @ weights
        return float(sums.get(1.0, np.inf)), float(sums.get(-1.0, np.inf))

    def margin(self, plane: Plane) -> Array:
        """How far inside the limits each row's fit is. An undetermined fit counts as outside."""
        margin = self.limits.margin(plane.values(self.problem.regressors))
        return np.nan_to_num(margin, nan=-np.inf, posinf=np.inf) if len(plane.null) else margin

    def reaches(self, margin: Array, cutoff: Array | float, rounding: float) -> Mask:
        return margin > cutoff + rounding if self.strict else margin >= cutoff - rounding

    def select(self, margin: Array, drop: float, rounding: float | None = None) -> Subsample:
        """The rows with a positive margin, less the share `drop` with the smallest."""
        rounding = self.rounding if rounding is None else rounding
        work = np.empty((3, len(margin)))
        cutoff, count = order.choose(
            margin, self.weights, drop, rounding, self.strict, work[0], work[1:]
        )
        if not count:
            raise Unidentified(NO_ROWS)
        return Subsample(work[0] > 0, cutoff)

    def fit(self, rows: Mask, q: float, start: Plane | None) -> tuple[Plane, Array]:
        """Quantile regression on some rows: the plane and its margins, if it is sound."""
        count = np.count_nonzero(rows)
        if count <= len(self.problem.regressors):
            raise Unidentified(FEW_ROWS if count else NO_ROWS)
        plane = self.problem.solve(q, self.weights * rows, start.coefficients if start else None)
        margin = self.margin(plane)
        if not np.count_nonzero(rows & (margin > self.rounding)):
            raise Unidentified(COLLAPSED)
        return plane, margin

    def objective(self, plane: Plane, q: float) -> float:
        """Powell's objective: the check loss of the outcome against the censored fit."""
        fit = plane.values(self.problem.regressors)
        if len(plane.null):
            unknown = np.isnan(fit)
            fit[unknown] = np.inf if self._nearer_upper(unknown, q) else -np.inf
        residual = np.subtract(self.problem.outcome, self.limits.clip(fit), out=fit)
        if len(plane.null):
            residual[np.isinf(residual)] = 0.0
        return check_loss(residual, self.weights, float(q))

    def _nearer_upper(self, rows: Mask, q: float) -> bool:
        """Undetermined rows count as censored: with two limits, at the one that fits them."""
        y, limits = self.problem.outcome, self.limits
        rows = rows & np.isfinite(limits.upper - limits.lower)
        above, below = (y - limits.lower)[rows], (limits.upper - y)[rows]
        saved = self.weights[rows] @ (q * above - (1 - q) * below)
        return bool(saved > 0 if saved else self.problem.prefer_high)

    def is_exact_for(self, outcome: Array, estimates: Sequence[QuantileEstimate]) -> bool:
        """Whether every fit stops short of the values that were pulled in from this outcome."""
        own, regressors = self.problem.outcome, self.problem.regressors
        if own is outcome:
            return True
        sides = np.sign(outcome - own) * self.active
        wild, planes = sides != 0, (estimate.plane for estimate in estimates if estimate.plane)
        gaps = ((own - plane.index(regressors))[wild] * sides[wild] for plane in planes)
        return all((gap > self.rounding).all() for gap in gaps)

    def percent(self, rows: Mask, among: Mask | Literal[True] = True) -> float:
        return float(100 * self.weights.sum(where=rows & among) / self.weights.sum(where=among))


def tame_outcome(design: Design) -> Array:
    """The outcome with wild values pulled in, so that they do not swamp its losses.

    A quantile fit depends only on the side that a row is on, but the rules that compare fits
    measure gains in the mean loss, and one value of 1e11 would make every gain look like none.
    """
    y, limits = design.outcome, design.limits
    if (tame := weighted.pulled_in(y)) is y:
        return y
    return np.where(limits.censored(y) | limits.censored(tame), y, tame)


def uncensored(sample: CensoredSample, quantiles: Array) -> list[QuantileEstimate]:
    """Plain quantile regression on every row with weight."""
    rows, estimates = sample.active, []
    for q, plane in zip(quantiles, sample.problem.path(quantiles, sample.weights), strict=True):
        loss, on_fit = _loss_and_ties(sample, plane, q)
        facts = {"n_selected": int(np.count_nonzero(rows)), "objective": loss}
        estimates.append(QuantileEstimate(q, OK, plane, rows, rows, np.nan, facts, on_fit=on_fit))
    return estimates


def _loss_and_ties(sample: CensoredSample, plane: Plane, q: float) -> tuple[float, int | None]:
    """One pass over a large sample gives both."""
    if sample.limits or len(plane.null):
        return sample.objective(plane, q), None
    gaps = plane.index(sample.problem.regressors)
    loss = check_loss(np.subtract(sample.problem.outcome, gaps, out=gaps), sample.weights, float(q))
    return loss, int(np.count_nonzero(sample.active & (np.abs(gaps, out=gaps) <= sample.rounding)))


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
    rounding = 1e-9 * weighted.robust_deviation(y)
    return int(np.count_nonzero(np.abs(y - fit) <= rounding)), len(matrix), len(y)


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
