"""Warnings on a fit by moments: scales that are not positive, short groups, and a wrong model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtrit

from cqreg._design.encoder import INTERCEPT
from cqreg._errors import SpecificationWarning
from cqreg._fit.solution import Note
from cqreg._models.moments.estimator import Moments, Part
from cqreg._models.shared.short_groups import FEWEST_ROWS, TOLERATED_BIAS, ShortGroups
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted, listing

# Sampling error alone makes a few scales negative in short groups.
_NOTABLE_SHARE = 0.005
# In simulations the bias is about these multiples of γ Q(τ)/(T - 1), with T the effective size.
_PLAIN, _CORRECTED = 1.25, 0.4
# The chance of doubting a model that is right.
_LEVEL = 0.03
# Where |Q| is under this, skewness decides what short groups do.
_NEAR_CENTRE = 0.5
# Groups that are worth fewer independent rows show too little of γ to estimate the bias by.
_FEWEST_EFFECTIVE = 2.4


def on_scales(moments: Moments) -> Iterator[Note]:
    count = int(np.count_nonzero((moments.scales < 0) & (moments.errors != 0)))
    share = count / len(moments.scales)
    text = f"The fitted scale is not positive in {counted(count, 'row')} ({share:.2%})"
    if share > _NOTABLE_SHARE:
        text += (
            ", where the fitted quantiles run in the wrong order. The spread is not linear in the "
            "regressors: transform the outcome or skewed regressors, as by a logarithm, or add "
            "squares."
        )
        yield Note(text, SpecificationWarning)
    elif count:
        yield Note(f"{text}, where the fitted quantiles cross.")


def on_halves(parts: Sequence[Part], names: Array) -> Iterator[Note]:
    """The terms that the jackknife could not correct with earlier and later rows."""
    for part in parts[1::2]:
        if part.alternate:
            yield Note(
                f"The groups' earlier and later halves do not both determine "
                f"{listing(names[part.shares != 0])}, so the jackknife takes alternate rows there."
            )
    if (left := parts[0].shares == 1).any():
        yield Note(
            f"Halves of the groups do not determine {listing(names[left])}, so the jackknife "
            "leaves that uncorrected. Dummies for periods are better absorbed."
        )


def on_bias(
    parts: Sequence[Part], groups: ShortGroups, names: Array, errors: Array, asked: bool
) -> Iterator[Note]:
    """`errors` are the slopes', (Q, k). `asked` says that the jackknife was."""
    moments = parts[0].moments
    factors = np.where(parts[0].shares == 1, _PLAIN, _CORRECTED)
    for q, point, error in zip(moments.problem.quantiles, moments.points, errors, strict=True):
        bias = factors * np.abs(groups.scale * point) / (groups.effective_size - 1)
        large = bias > TOLERATED_BIAS * error
        if q != 0.5 and (groups.size < FEWEST_ROWS or groups.effective_size < _FEWEST_EFFECTIVE):
            text = (
                f"At q = {q:g} the slopes may be biased, with or without the jackknife, as the "
                f"groups are too short: {groups}. Prefer the median, or longer groups."
            )
        elif large.any():
            cure = "Prefer quantiles nearer the median, or longer groups."
            if not asked:
                cure = "Pass bias_correction='jackknife'."
            elif (parts[0].shares[large] == 1).all():
                cure = "If that is a dummy for a period, absorb the periods."
            text = (
                f"At q = {q:g} short groups bias the slope of {listing(names[large])}, by roughly "
                f"{(bias[large] / error[large]).max():.1f} standard errors: {groups}. {cure}"
            )
        else:
            continue
        yield Note(text, SpecificationWarning, q)


def on_misfit(
    moments: Moments, groups: ShortGroups | None, names: Array, clusters: Positions | None
) -> Iterator[Note]:
    """Short groups move the slopes under a right model too, by about their uncorrected bias."""
    shifts, errors = moments.misfit(clusters)
    excess = np.abs(shifts)
    if groups:
        sizes = np.outer(np.maximum(np.abs(moments.points), _NEAR_CENTRE), np.abs(groups.scale))
        excess -= _PLAIN * sizes / (groups.effective_size - 1)
    # With few clusters the standard errors are noisy themselves.
    count = len(moments.scales) if clusters is None else clusters.max() + 1
    critical = -stdtrit(count - 1, _LEVEL / 2 / shifts.size)
    beyond = (excess > critical * errors) & (names != INTERCEPT)
    for q, wrong in zip(moments.problem.quantiles, beyond, strict=True):
        if wrong.any():
            text = (
                f"At q = {q:g} the share of rows under the fit varies with "
                f"{listing(names[wrong])}. The regressors seem to change the outcome's shape, "
                "where this model lets them change only its location and scale, so the slopes may "
                "be biased. Compare with quantreg, or transform the outcome."
            )
            yield Note(text, SpecificationWarning, q)
