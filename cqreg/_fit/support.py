"""Warnings on estimates that few rows support, and on errors and draws that cannot be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cqreg._design.design import Design
from cqreg._design.encoder import INTERCEPT
from cqreg._errors import ConvergenceWarning, SpecificationWarning
from cqreg._fit.options import Inference
from cqreg._fit.solution import Note, Solution, at_quantile
from cqreg._inference.estimates import Estimates
from cqreg._inference.leverage import FittedRows
from cqreg._inference.sandwich import ways
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.checks import counted, listing
from cqreg._support.weighted import pulled_in

# Rows expected on the thinner side of the quantile. A mean counts as a median.
_ENOUGH_BEYOND = 5
_ENOUGH_CLUSTERS = 5
_MOST_NAMED = 6
# Sampling moves a quantile by about sqrt(n q (1 - q)) rows. Within a heap of this many times that,
# most replications do not move at all. Outcomes rounded to a tenth of their spread stay under it.
_HEAP = 3.0
_MERGE = (
    "Merge rare levels or take the term out; if the base level is the rare one, choose another."
)
# Fewer draws show any shape by chance.
_FEWEST_FOR_CENTRE, _FEWEST_FOR_SHAPE = 20, 50
_TAIL, _SMALLEST_GROUP = 0.1, 0.15
_TOLERATED_FAILURES = 0.05
# The manual's page on diagnostics has the simulation behind these three.
_FAR_OFF_CENTRE, _WILD, _SPLIT = 1.25, 2.0, 0.85


@dataclass(frozen=True)
class Support:
    """`high_leverage` is as in `Estimates`.

    `named` are the terms that the notes say rest on too little.
    """

    high_leverage: tuple[Array, ...]
    notes: tuple[Note, ...]
    named: frozenset[str] = frozenset()


def support(
    design: Design, solution: Solution, inference: Inference, clusters: Positions | None
) -> Support:
    """What the estimates at each quantile rest on."""
    width, uncertain = len(solution.names), inference.cov_type != "none"
    high_leverage, notes = [np.empty((0, width))] * len(solution.values), []
    likelihood = solution.n_ancillary and not solution.quantiles
    if likelihood and inference.cov_type == "analytic" and clusters is None:
        # A likelihood's information takes every row's variance from the model, however few.
        return Support(tuple(high_leverage), ())
    reported = solution.names[: width - solution.n_ancillary]
    regressors, columns = solution.regressors, reported
    if regressors is None:
        regressors, columns = design.regressors.matrix, design.regressors.names
    shared = [name for name in reported if name in columns]
    source, places = [columns.index(n) for n in shared], [reported.index(n) for n in shared]
    if clusters is not None:
        clusters = clusters[design.sample.rows[design.whole.sample.rows]] if uncertain else None
    fitted, named = FittedRows(regressors, np.ones(design.nobs, bool)), set[str]()
    by_way: dict[int, tuple[Array, Array, int]] = {}
    levels = map(float, solution.quantiles.levels) if solution.quantiles else [None]
    for k, q in enumerate(levels):
        if not (known := np.isfinite(solution.values[k, places])).any():
            continue
        rows = solution.fitted_rows[k] if solution.fitted_rows else None
        if rows is not None and not np.array_equal(rows, fitted.rows):
            fitted, by_way = FittedRows(regressors, rows), {}
        fit = _QuantileFit(
            fitted, np.array(shared)[known], np.array(source)[known], q, uncertain, by_way
        )
        directions, remarks, thin = fit.judged(clusters, inference.cov_type == "jackknife")
        named.update(fit.names[thin])
        if len(directions):
            high_leverage[k] = np.zeros((len(directions), width))
            high_leverage[k][:, places] = directions[:, source] * pulled_in(design.outcome).std()
        notes += remarks
    return Support(tuple(high_leverage), tuple(notes), frozenset(named))


def heap_notes(outcome: str, q: float, on_fit: int, expected: float, rows: int) -> list[Note]:
    """`on_fit` of the `rows` fitted have no residual; `expected` would, without ties."""
    if on_fit == rows:
        return []  # An exact relation. Its standard errors of zero have their own warning.
    if on_fit < 2 * expected or on_fit - expected < _HEAP * math.sqrt(rows * q * (1 - q)):
        return []
    text = (
        f"At q = {q:g} the fit passes exactly through a heap of {on_fit:,} of the {rows:,} rows "
        f"fitted, where about {expected:.0f} is usual. {outcome!r} has no density there, so "
        "the fit may stick to the heap, and its uncertainty cannot be measured. Prefer other "
        "quantiles. If the heap is a limit, declare it; if it comes from rounding, add uniform "
        "noise of that width to the outcome."
    )
    return [Note(text, SpecificationWarning, q)]


@dataclass(frozen=True)
class _QuantileFit:
    """One quantile's estimates: their `names`, and their `columns` among the regressors."""

    fitted: FittedRows
    names: Array
    columns: Positions
    q: float | None
    uncertain: bool
    # For each way of clustering, what the quantiles that fit the same rows share.
    by_way: dict[int, tuple[Array, Array, int]]

    def judged(self, clusters: Positions | None, jackknife: bool) -> tuple[Array, list[Note], Mask]:
        """The directions that have no standard error, the notes, and the terms that those name."""
        thinner = 0.5 if self.q is None else min(self.q, 1 - self.q)
        enough, total = math.ceil(_ENOUGH_BEYOND / thinner - 1e-9), int(self.fitted.rows.sum())
        counts = self.fitted.counts(min(enough, total // 2 + 1))[self.columns]
        high_leverage = np.empty((0, len(self.fitted.regressors)))
        if (counts == 1).any():
            high_leverage = self.fitted.high_leverage()
        notes = list(self._on_rows(counts))
        if self.uncertain and self.q is not None and total < enough:
            text = (
                f"At q = {self.q:g} only {total * thinner:.1f} of the {total:,} rows fitted are "
                f"expected {'below' if self.q < 0.5 else 'above'} the fit, so every standard "
                "error is unreliable. Prefer a quantile nearer the median."
            )
            notes.append(Note(text, SpecificationWarning, self.q))
        thin = np.isfinite(counts)
        for j, way in enumerate([] if clusters is None else ways(clusters)):
            if j not in self.by_way:
                count = int(np.count_nonzero(np.bincount(way[self.fitted.rows])))
                self.by_way[j] = (
                    self.fitted.high_leverage(way),
                    self.fitted.clusters_behind(way),
                    count,
                )
            alone, behind, count = self.by_way[j]
            decided = alone[:, self.columns].any(axis=0) & (counts > 1)
            if 2 * len(alone) > count:
                text = (
                    "The model has an effect for each cluster. Clustered errors understate the "
                    f"uncertainty of those effects{at_quantile(self.q)}; the other errors hold."
                )
                notes.append(Note(text, None, self.q))
                # A law in one state is no such effect, though a trend for each state is.
                varying = decided & self._varies_within(way)
                thin |= decided & ~varying if 4 * varying.sum() <= len(alone) else decided
                continue
            behind = behind[self.columns]
            # With few clusters in all, the fit has a warning of its own.
            few = (behind < min(_ENOUGH_CLUSTERS, way.max() / 4)) & (not jackknife)
            behind = np.where(decided, 1, np.where(few & np.isinf(counts), behind, np.inf))
            high_leverage = alone if clusters is way else np.vstack([high_leverage, alone])
            notes += self._on_clusters(behind)
            thin |= np.isfinite(behind)
        return high_leverage, list(dict.fromkeys(notes)), thin

    def _varies_within(self, clusters: Positions) -> Mask:
        one_row = np.zeros(clusters.max() + 1, np.int64)
        one_row[clusters] = np.arange(len(clusters))
        columns = (self.fitted.regressors[k] for k in self.columns)
        return np.array([np.any(column != column[one_row][clusters]) for column in columns])

    def _on_rows(self, counts: Array) -> Iterator[Note]:
        yield from self._on_one(counts, "row")
        few = self._few(counts, "row")
        if not few or not self.uncertain:
            return
        why, advice = "a standard error to hold", _MERGE
        if self.q is not None:
            why = f"this quantile, with under {_ENOUGH_BEYOND} expected on its thinner side"
        named = (counts > 1) & np.isfinite(counts)
        if self.q is not None and counts[named].min() >= 2 * _ENOUGH_BEYOND:
            advice = "A quantile nearer the median needs fewer rows."
        if INTERCEPT in self.names[named]:
            advice = f"The intercept is among them because a base level is rare. {advice}"
        text = (
            f"Few of the rows fitted decide {few}{at_quantile(self.q)}. That is too few for "
            f"{why}: tests of these terms reject too often. {advice}"
        )
        yield Note(text, SpecificationWarning, self.q)

    def _on_clusters(self, counts: Array) -> Iterator[Note]:
        yield from self._on_one(counts, "cluster")
        if few := self._few(counts, "cluster"):
            text = (
                f"Few clusters decide {few}{at_quantile(self.q)}, so clustered errors are too "
                "small there. Fit with cov_type='jackknife', or merge rare levels."
            )
            yield Note(text, SpecificationWarning, self.q)

    def _on_one(self, counts: Array, unit: str) -> Iterator[Note]:
        if (counts == 1).any():
            why = (
                f"One {unit} shows no spread, so no standard error is given for what depends on it."
            )
            text = (
                f"Only 1 {unit} decides {listing(self.names[counts == 1])}{at_quantile(self.q)}. "
                f"{why if self.uncertain else 'It is fitted exactly, noise and all.'} {_MERGE}"
            )
            yield Note(text, SpecificationWarning, self.q)

    def _few(self, counts: Array, unit: str) -> str:
        order = [k for k in np.argsort(counts, kind="stable") if 1 < counts[k] < np.inf]
        named = [f"{str(self.names[k])!r} ({counted(counts[k], unit)})" for k in order]
        rest = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        return ", ".join(named[:_MOST_NAMED]) + rest


@dataclass(frozen=True)
class Shape:
    """A number for each estimate; NaN where it has too few draws, or they do not vary.

    `offset` is the distance from the estimate to the draws' mean, in standard errors. `wildness`
    is the standard error over what the middle 80% of the draws imply: 1 if they are normal.
    `split` is the largest share of their variance that a cut into two sizeable groups explains:
    0.64 if they are normal, and 0.75 if uniform.
    """

    offset: Array
    wildness: Array
    split: Array

    @classmethod
    def of(cls, draws: Array, values: Array) -> Shape:
        """`draws` has a column for each value, with NaN for those that failed."""
        ordered, measures = np.sort(draws - values, axis=0), np.full((3, len(values)), np.nan)
        counts = np.count_nonzero(~np.isnan(draws), axis=0)
        for count in np.unique(counts[counts >= _FEWEST_FOR_CENTRE]):
            measures[:, counts == count] = _measures(ordered[:count, counts == count])
        measures[1:, counts < _FEWEST_FOR_SHAPE] = np.nan
        return cls(*measures)


def _measures(ordered: Array) -> Array:
    n, mean, error = len(ordered), ordered.mean(axis=0), ordered.std(axis=0, ddof=1)
    tail, least = int(_TAIL * n), int(_SMALLEST_GROUP * n)
    middle = (ordered[-1 - tail] - ordered[tail]) / (-2 * ndtri((tail + 1) / (n + 1)))
    sizes = np.arange(least, n - least + 1)
    between = np.cumsum(ordered - mean, axis=0)[sizes - 1] ** 2 / (sizes * (n - sizes))[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        # Where the middle draws are all the same, the fit lies in a heap of rows.
        wildness = error / np.where(middle > 1e-6 * error, middle, np.nan)
        return np.array([np.abs(mean) / error, wildness, between.max(axis=0) / ordered.var(axis=0)])


def uncertainty_notes(
    estimates: Estimates,
    nulls: Sequence[Array],
    inference: Inference,
    left_out: Array | None = None,
) -> tuple[Array, list[Note]]:
    """The failed replications at each quantile, and notes on those and on missing errors.

    `left_out` has the jackknife's replications.
    """
    failed, notes, known = np.zeros(len(estimates.values), int), [], np.isfinite(estimates.values)
    known &= ~np.array([each.any(axis=0) for each in estimates.high_leverage])
    replications = estimates.draws if left_out is None else left_out[..., : known.shape[1]]
    if replications is not None:
        lost = np.isnan(replications) & known
        failed = lost.any(axis=2).sum(axis=0)
    known &= np.isfinite(estimates.estimable(nulls).values)
    for k, q in enumerate(estimates.quantiles or [None]):
        if failed[k]:
            notes.append(_failure_note(np.array(estimates.names), lost[:, k], inference, q))
        flat = known[k] & ~(estimates.errors[k] > 1e-8 * np.abs(estimates.values[k]))
        if estimates.has_uncertainty and flat.any():
            cause = "replications fail" if failed[k] else "the outcome has many tied values"
            names = listing(np.array(estimates.names)[flat])
            text = (
                f"The standard error of {names}{at_quantile(q)} is zero or undefined, as happens "
                f"when {cause}. Do not use it."
            )
            notes.append(Note(text, SpecificationWarning, q))
        elif estimates.draws is not None:
            names, values = np.array(estimates.names)[known[k]], estimates.values[k, known[k]]
            notes += _shape_notes(Shape.of(estimates.draws[:, k, known[k]], values), names, q)
    return failed, notes


def _failure_note(names: Array, lost: Mask, inference: Inference, q: float | None) -> Note:
    """`lost` marks each replication's missing coefficients."""
    # Leaving out one of few clusters fails just where that cluster matters most.
    tolerant = inference.bootstraps or len(lost) > 100
    failed, tolerated = lost.any(axis=1).sum(), _TOLERATED_FAILURES * len(lost) * tolerant
    often = lost.sum(axis=0) > tolerated
    few = often.any() and 2 * often.sum() <= len(names)
    which = f"mainly for {listing(names[often])}" if few else "for some or all coefficients"
    text = (
        f"{failed} of {len(lost)} replications failed{at_quantile(q)}, {which}, and are "
        "left out of those standard errors."
    )
    if failed <= tolerated:
        return Note(text, None, q)
    if inference.cov_type == "pairs_bootstrap":
        advice = "try cov_type='weighted_bootstrap', or a simpler model"
    elif few:
        advice = "too few of the rows fitted decide them. Merge rare levels, or take the term out"
    else:
        advice = "try a simpler model" + ", or a quantile further from any limit" * (q is not None)
    return Note(f"{text} These may be too small: {advice}.", ConvergenceWarning, q)


def _shape_notes(shape: Shape, names: Array, q: float | None) -> Iterator[Note]:
    """One warning at most: draws in two groups are often wild and off centre too."""
    if (bad := shape.split > _SPLIT).any():
        fault = "fall in two groups: the data hardly chooses between two fits"
        advice = "Look at res.draws, and report conf_int(method='percentile')"
    elif (bad := shape.wildness > _WILD).any():
        fault = (
            "have wild values: a few of them make the standard error up to "
            f"{shape.wildness[bad].max():,.1f} times what the rest imply"
        )
        advice = "Look at res.draws and for outlying rows, and report conf_int(method='percentile')"
    elif (bad := shape.offset > _FAR_OFF_CENTRE).any():
        fault = (
            f"centre up to {shape.offset[bad].max():.1f} standard errors from the estimate, which "
            "is thus sensitive to the rows used"
        )
        advice = "Compare with another estimator or refit, and report conf_int(method='symmetric')"
    else:
        return
    text = (
        f"The bootstrap draws of {listing(names[bad])}{at_quantile(q)} {fault}. Normal intervals "
        f"and p-values are unreliable. {advice}."
    )
    yield Note(text, SpecificationWarning, q)
