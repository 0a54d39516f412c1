"""Warnings on standard errors and bootstrap draws that cannot be trusted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cqreg._errors import ConvergenceWarning, SpecificationWarning
from cqreg._fit.options import Inference
from cqreg._fit.solution import Note, at_quantile
from cqreg._inference.estimates import Estimates
from cqreg._support.arrays import Array, Mask
from cqreg._support.checks import listing

# Fewer draws show any shape by chance.
_FEWEST_FOR_CENTRE, _FEWEST_FOR_SHAPE = 20, 50
_TAIL, _SMALLEST_GROUP = 0.1, 0.15

_TOLERATED_FAILURES = 0.05
# The manual's page on diagnostics has the simulation behind these three.
_FAR_OFF_CENTRE, _WILD, _SPLIT = 1.25, 2.0, 0.85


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
