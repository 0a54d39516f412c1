"""Tobit's and Heckman's tests of their own assumptions, and the screen that each fit runs."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.special import chdtrc

from cqreg._errors import CQRegError, SpecificationWarning
from cqreg._fit.options import Inference
from cqreg._fit.solution import Note
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._inference.sandwich import groupings, ways
from cqreg._models.normal.residuals import CensoredErrors, Moments, SelectedErrors
from cqreg._support import checks
from cqreg._support.arrays import Array, Positions
from cqreg._support.threads import serial_blas

Errors = CensoredErrors | SelectedErrors

# A condition is void where the others explain all but this share of its variance.
_REDUNDANT = 1e-7
_MOST_CORRELATION = 0.95
_ENOUGH_CLUSTERS = 500

# The statistics' distribution has nearly reached its limit here, so more rows would add only time.
_SIMULATED_ROWS = 4000
# The screen reads this many rows, or this share of them if that is more.
_SCREENED_ROWS, _SCREENED_SHARE = 4000, 0.1
# Either takes more rows where it would otherwise see fewer outcomes than this.
_LEAST_SEEN = 1000


class Assumption(Enum):
    NORMALITY = "normality (the errors are normal)"
    HOMOSKEDASTICITY = "homoskedasticity (the scale is constant)"
    CONTROL = "one control (its coefficient does not vary with the instruments)"


@dataclass(frozen=True)
class Statistic:
    value: float
    df: int

    @property
    def tail(self) -> float:
        """The p-value in large samples."""
        return float(chdtrc(self.df, self.value)) if self.df else 1.0


def statistic(
    moments: Moments, assumption: Assumption, weights: Array, clusters: Positions | None
) -> Statistic:
    """Neyman's C(α) form: the conditions are purged of what the parameters' errors do to them.

    So any consistent estimate will do, even one from more rows than these. The variance is the
    model's own: one from outer products is swamped by the very outliers that should be found.
    """
    tested = getattr(moments, assumption.name.lower())
    conditions, p = [*moments.fitted, *tested], sum(len(z) for _, z in moments.fitted)
    parts = np.vstack([z * (weights * moments.residuals[k]) for k, z in conditions])
    if len(parts) == p:
        return Statistic(0.0, 0)
    covariance = moments.covariance
    if assumption is Assumption.HOMOSKEDASTICITY:
        covariance = _with_heavy_tails(moments, tested[0][0], weights)
    spread = _sums(conditions, covariance, conditions, weights**2)
    slopes = _sums(conditions, moments.slopes, list(enumerate(moments.directions)), weights)
    purge = np.hstack([-slopes[p:] @ np.linalg.pinv(slopes[:p], 1e-11), np.eye(len(parts) - p)])
    sizes = np.diag(spread)[p:]
    purge /= np.sqrt(sizes + _REDUNDANT * sizes.max() + 1e-300)[:, None]
    variances, axes = np.linalg.eigh(purge @ spread @ purge.T)
    kept = variances > _REDUNDANT
    whitening = (axes[:, kept] / np.sqrt(variances[kept])).T @ purge
    total = whitening @ parts.sum(axis=1)
    if clusters is not None and len(total):
        excess, axes = np.linalg.eigh(_within_clusters(whitening @ parts, clusters))
        total = total @ axes / np.sqrt(1 + np.maximum(excess, 0.0))
    return Statistic(float(total @ total), len(total))


def _with_heavy_tails(moments: Moments, moment: int, weights: Array) -> Array:
    """Koenker's studentising of the squared residual, lest kurtosis pass for heteroskedasticity."""
    covariance = moments.covariance.copy()
    ratio = weights**2 @ moments.residuals[moment] ** 2 / (weights**2 @ covariance[moment, moment])
    covariance[moment, moment] *= max(ratio, 1.0)
    return covariance


def _sums(
    left: Sequence[tuple[int, Array]],
    middle: Array,
    right: Sequence[tuple[int, Array]],
    weights: Array,
) -> Array:
    return np.block([[(a * (weights * middle[j, k])) @ b.T for k, b in right] for j, a in left])


def _within_clusters(parts: Array, clusters: Positions) -> Array:
    """The sum of products over pairs of different rows in one cluster."""
    centred = parts - parts.mean(axis=1, keepdims=True)
    products: Array = -centred @ centred.T
    for sign, grouping in zip((1, 1, -1), groupings(clusters), strict=False):
        sums = np.array([np.bincount(grouping, moment) for moment in centred])
        products += sign * sums @ sums.T
    return products


def bootstrap_pvalue(
    observed: Statistic,
    errors: Errors,
    assumption: Assumption,
    clusters: Positions | None,
    reps: int,
    random: np.random.Generator,
) -> float:
    """The share of samples from the fitted model that depart as far, counting the real one.

    They are compared by their chi-square tails, so `errors` may be a part of the sample, with
    fewer conditions.
    """
    residuals, n = errors.moments().residuals, len(errors.weights)

    def noise(like: Array) -> Array:
        mixed: Array = random.standard_normal(n)
        for way in [] if clusters is None else ways(clusters):
            share, common = _correlation(like, way), random.standard_normal(way.max() + 1)
            mixed = np.sqrt(share) * common[way] + np.sqrt(1 - share) * mixed
        return mixed

    further = 0
    for _ in range(reps):
        moments = errors.redraw(noise, residuals).moments()
        further += statistic(moments, assumption, errors.weights, clusters).tail <= observed.tail
    return (1 + further) / (1 + reps)


def _correlation(residuals: Array, clusters: Positions) -> float:
    """The errors' correlation within clusters. A row counts as far as its residual varies."""
    sums, squares = np.bincount(clusters, residuals), np.bincount(clusters, residuals**2)
    possible = squares @ squares - np.sum(residuals**4)
    found = sums @ sums - squares.sum()
    return float(np.clip(found / possible, 0.0, _MOST_CORRELATION)) if possible > 0 else 0.0


def some_rows(
    weights: Array, most: int, clusters: Positions | None, random: np.random.Generator
) -> Positions:
    """At most so many rows at random; from whole clusters, as far as enough of those remain."""
    rows = np.flatnonzero(weights)
    if clusters is not None and len(rows) > most:
        clusters = max(ways(clusters), key=np.max)
        count = int(clusters.max()) + 1
        wanted = max(_ENOUGH_CLUSTERS, count * most // len(rows))
        rows = rows[random.permutation(count)[clusters[rows]] < wanted]
    return rows if len(rows) <= most else np.sort(random.choice(rows, most, replace=False))


# Chi-square tails. The true ones are heavier: benchmarks/replicate/assumptions.py measures them.
_CLEAR = {Assumption.NORMALITY: 1e-4, Assumption.HOMOSKEDASTICITY: 2e-3, Assumption.CONTROL: 1e-3}
_FAULTS = {Assumption.NORMALITY: "not normal", Assumption.HOMOSKEDASTICITY: "heteroskedastic"}


@dataclass(frozen=True)
class AssumptionCheck:
    """`errors` gives the fit's errors in some rows. `seen` is the share with an exact outcome."""

    errors: Callable[[Positions], Errors]
    weights: Array
    clusters: Positions | None
    seen: float

    def test(self, assumption: Assumption, reps: int, seed: int | None) -> HypothesisTest:
        reps = checks.whole_number("reps", reps, 19)
        seed = secrets.randbits(31) if seed is None else checks.whole_number("seed", seed, 0)
        random = np.random.default_rng(seed)
        with serial_blas():
            errors, clusters = self._part(len(self.weights), random)
            observed = statistic(errors.moments(), assumption, errors.weights, clusters)
            if not observed.df:
                raise CQRegError(
                    f"There is nothing to test: {assumption.value} puts no restriction on this "
                    "model that the sample could contradict. It needs more regressors, or more "
                    "rows whose outcome is seen."
                )
            if len(errors.weights) > _SIMULATED_ROWS:
                errors, clusters = self._part(_SIMULATED_ROWS, random)
            pvalue = bootstrap_pvalue(observed, errors, assumption, clusters, reps, random)
        method = "Conditional moments"
        return HypothesisTest(assumption.value, method, observed.value, pvalue, observed.df)

    def screen(self, assumptions: Iterable[Assumption]) -> list[Assumption]:
        """Those that fail so clearly that it takes no bootstrap to tell."""
        if not (assumptions := list(assumptions)):
            return []
        most = max(_SCREENED_ROWS, int(_SCREENED_SHARE * len(self.weights)))
        errors, clusters = self._part(most, np.random.default_rng(0))
        moments = errors.moments()
        return [
            each
            for each in assumptions
            if statistic(moments, each, errors.weights, clusters).tail < _CLEAR[each]
        ]

    def notes_on_errors(self, inference: Inference) -> list[Note]:
        """For a fit that is nearly least squares, where only the standard errors are at risk."""
        if inference.cov_type != "analytic" or self.clusters is not None:
            return []
        consequence = "The analytic standard errors are then wrong: use cov_type='robust'."
        return failure_notes(self.screen([Assumption.HOMOSKEDASTICITY]), consequence)

    def _part(self, most: int, random: np.random.Generator) -> tuple[Errors, Positions | None]:
        most = max(most, int(_LEAST_SEEN / self.seen))
        rows = some_rows(self.weights, most, self.clusters, random)
        return self.errors(rows), None if self.clusters is None else self.clusters[rows]


def failure_notes(failed: list[Assumption], consequence: str) -> list[Note]:
    if failed == [Assumption.CONTROL]:
        text = (
            "The coefficient of the first stage's residual varies with the instruments, as when "
            "they move the endogenous variable's spread. The residual is then no valid control, "
            "and the estimates may be biased. Compare with cqiv, whose control allows for that."
        )
        return [Note(text, SpecificationWarning)]
    if not (failed := [each for each in failed if each in _FAULTS]):
        return []
    faults = " and ".join(_FAULTS[each] for each in reversed(failed))
    tests = " and ".join(f"{each.name.lower()}_test()" for each in failed)
    return [Note(f"The errors are {faults} (see {tests}). {consequence}", SpecificationWarning)]
