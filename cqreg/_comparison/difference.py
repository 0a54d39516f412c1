"""The difference between two fits, with the covariance that their samples imply.

Fits on disjoint samples are independent, and their covariances add, even where one seed gave both
the same bootstrap weights. Fits on the same rows or clusters are dependent, and their draws are
subtracted replication by replication, which needs those same weights. Nothing else is known.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design.sample import Sample, level_hashes
from cqreg._errors import CQRegError
from cqreg._fit.record import Record
from cqreg._inference import hypotheses
from cqreg._inference.estimates import Estimates, Freedom
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._report.terms import identity
from cqreg._results.base import Results
from cqreg._results.coefficients import Coefficients, EstimateTable
from cqreg._support.arrays import Array
from cqreg._support.checks import listing

_SAME_DRAWS = "cov_type='weighted_bootstrap' and the same reps, seed and cluster"


class Difference(EstimateTable):
    """One fit's estimates less another's. ``gap[0.5]`` picks one quantile."""

    _quantity, _heading = "Difference", "diff"

    def wald_test(self, hypothesis: Any = None, value: Any = None) -> HypothesisTest:
        """Test that the fits agree in every term and at every quantile, or else a `hypothesis`."""
        if hypothesis is not None:
            return super().wald_test(hypothesis, value)
        measured = np.isfinite(self._estimates.errors) | (not self._estimates.has_uncertainty)
        known = self._estimates.withholding(~measured, ~measured)
        return hypotheses.joint_zero(known, "the two fits agree in their common terms")


def difference(a: Coefficients, b: Coefficients) -> Difference:
    """The estimates of `a` less those of `b`, on the terms and quantiles that both have.

    Parameters
    ----------
    a, b : results, or marginal effects
        On disjoint samples, with any kind of standard errors. Or on the same rows or the same
        clusters, with the same bootstrap: its kind, `reps` and `seed`. If one has no quantiles, it
        is subtracted from each of the other's.

    Raises
    ------
    CQRegError
        Where the covariance between the fits is unknown, as when their samples overlap in part.

    Examples
    --------
    >>> data = cqreg.datasets.load_budget()
    >>> a, b = (cqreg.quantreg("food ~ logexp", part).fit() for _, part in data.groupby("nkids"))
    >>> gap = cqreg.difference(a, b)
    >>> list(gap.params.index), gap.wald_test().df
    (['Intercept', 'logexp'], 2)
    """
    for each in (a, b):
        if not isinstance(each, Coefficients):
            raise CQRegError(
                f"difference takes cqreg's results or marginal effects; got {type(each).__name__}."
            )
    if a._quantity != b._quantity:
        raise CQRegError(
            f"These are different quantities ({a._quantity.lower()} and {b._quantity.lower()}). "
            "Give two results, or two tables of the same kind of effect."
        )
    one, other = _aligned(a._estimates, b._estimates)
    found = Estimates(
        one.names,
        one.values - other.values,
        one.quantiles,
        one.many,
        seed=one.seed,
        caveats=tuple(dict.fromkeys(one.caveats + other.caveats)),
    )
    inference = "none"
    if one.has_uncertainty and other.has_uncertainty:
        shared = _what_is_shared(a._origin, b._origin)
        inference = (
            f"paired bootstrap draws, on the same {shared}" if shared else "independent samples"
        )
        found = _paired(found, one, other) if shared else _independent(found, one, other)
    facts = ("First", _described(a)), ("Second", _described(b)), ("Inference", inference)
    return Difference(found, "Difference between two fits, first less second", facts)


def _described(fit: Coefficients) -> str:
    return fit._title if isinstance(fit, EstimateTable) else repr(fit)[1:].rpartition(":")[0]


def _aligned(a: Estimates, b: Estimates) -> tuple[Estimates, Estimates]:
    """Both on their common terms and quantiles, which are the first's to label."""
    places = {identity(name): k for k, name in enumerate(b.names)}
    terms = [k for k, name in enumerate(a.names) if identity(name) in places]
    if not terms:
        raise CQRegError(f"The fits share no term: {listing(a.names)}, and {listing(b.names)}.")
    a, b = a.take(terms), b.take([places[identity(a.names[k])] for k in terms])
    if len(a.values) == len(b.values) == 1:
        same = a.quantiles == b.quantiles or not (a.quantiles and b.quantiles)
        quantiles = (a.quantiles or b.quantiles) if same else None
        return replace(a, quantiles=quantiles, many=bool(quantiles) and (a.many or b.many)), b
    levels = [q for q in a.quantiles or b.quantiles or () if q in (b.quantiles or (q,))]
    if not levels:
        raise CQRegError("The fits share no quantile. Fit both with the same q.")
    a, b = (e.take(at=[e.quantiles.index(q) if e.quantiles else 0 for q in levels]) for e in (a, b))
    return replace(a, quantiles=tuple(levels), many=True), b


def _independent(found: Estimates, a: Estimates, b: Estimates) -> Estimates:
    """With t distributions, the lesser degrees of freedom, which is conservative."""
    degrees = [np.nanmin(e.degrees, initial=np.inf) for e in (a, b) if e.degrees is not None]
    freedom = Freedom(float(min(degrees))) if degrees and np.isfinite(min(degrees)) else None
    return replace(found, analytic=a.covariance + b.covariance, freedom=freedom)


def _paired(found: Estimates, a: Estimates, b: Estimates) -> Estimates:
    assert a.draws is not None
    assert b.draws is not None
    return replace(found, draws=a.draws - b.draws, freedom=a.freedom)


def _what_is_shared(a: Results | None, b: Results | None) -> str:
    """'rows', 'clusters' or nothing. Raises unless the fits' draws then go in pairs."""
    if a is None or b is None:
        raise CQRegError(
            "One of these tables does not know its sample, so the covariance between them is "
            "unknown. Give results, or effects that get_margeff has just computed from them."
        )
    one, other = a._record, b._record
    if _same_rows(a._model._setup.sample, b._model._setup.sample):
        shared, alike = "rows", np.array_equal(np.asarray(one.clusters), np.asarray(other.clusters))
    elif _same_clusters(one, other):
        shared, alike = "clusters", True
    else:
        return ""
    if not alike or not _resampling(one) or _resampling(one) != _resampling(other):
        raise CQRegError(
            f"The fits use the same {shared}, so their estimates are correlated, and their "
            f"standard errors do not say how much. Fit both with {_SAME_DRAWS}."
        )
    return shared


def _resampling(record: Record) -> tuple[str, int, int] | None:
    draws = record.estimates.draws
    return None if draws is None else (record.cov_type, len(draws), record.estimates.seed)


def _same_clusters(a: Record, b: Record) -> bool:
    """Of fits on disjoint rows. Raises where they share some clusters, or may."""
    if a.clusters is None and b.clusters is None:
        return False
    if not a.cluster_labels or len(a.cluster_labels) != len(b.cluster_labels):
        raise CQRegError(
            "The fits are not known to be clustered alike, so rows of one may be correlated with "
            "rows of the other. Fit both again with the same cluster=."
        )
    ways = list(zip(a.cluster_labels, b.cluster_labels, strict=True))
    if not any(np.isin(one, other).any() for one in a.cluster_labels for other in b.cluster_labels):
        return False
    if len(ways) == 1 and np.array_equal(*ways[0]):
        return True
    raise CQRegError(
        "The fits share some of their clusters, so their covariance is unknown. Keep the clusters "
        f"that both samples have, in one way of clustering, and fit both with {_SAME_DRAWS}. Or "
        "fit one model to all rows, with each term interacted with the group, and use wald_test."
    )


def _same_rows(a: Sample, b: Sample) -> bool:
    """Whether they are the same observations in the same order. Raises where they overlap.

    Labels alone cannot tell: two files both count their rows from zero, and a subset may have been
    numbered afresh. So the values of the columns that both samples have are compared too.
    """
    names = [name for name in a.columns if name in b.columns]
    hashes = [[level_hashes([each.columns[name]]) for name in names] for each in (a, b)]
    if len(a) == len(b):
        equal = list(map(np.array_equal, *hashes))
        if all(equal) or any(_tells_rows_apart(a, name, b) for name in names):
            return bool(names) or a.index.equals(b.index)
    one, other = (np.resize(level_hashes(s.columns[n] for n in names), len(s)) for s in (a, b))
    if _share_rows(one, other, a, b):
        raise CQRegError(
            f"The samples, of {len(a):,} and {len(b):,} rows, overlap without being the same rows "
            "in the same order, so the fits' covariance is unknown. Drop the rows that either "
            f"lacks, as with data.dropna(subset=[...]), and fit both with {_SAME_DRAWS}. To "
            "compare a group with the whole, compare it with the rest."
        )
    return False


def _tells_rows_apart(a: Sample, name: str, b: Sample) -> bool:
    """A column that agrees row by row, as no number of a row, period or unit would by design."""
    one, other = a.columns[name], b.columns[name]
    if not isinstance(one, np.ndarray) or one.dtype.kind != "f" or other.dtype != one.dtype:
        return False
    steps = pd.Series(np.diff(one))
    return np.array_equal(one, other, equal_nan=True) and steps.nunique() > 20


def _share_rows(one: Array, other: Array, a: Sample, b: Sample) -> bool:
    """`one` and `other` have a hash of each row's values."""
    if a.index.is_unique and b.index.is_unique:
        places = b.index.get_indexer(a.index) if a.index.nlevels == b.index.nlevels else [-1]
        common = np.flatnonzero(np.greater_equal(places, 0))
        if len(common) and np.mean(one[common] == other[np.take(places, common)]) > 0.99:
            return True
    counts = pd.concat([pd.Series(rows).value_counts() for rows in (one, other)], axis=1).fillna(0)
    # Independent samples repeat each other's rows no more often than they repeat their own.
    across, within = counts.prod(axis=1).sum(), (counts * (counts - 1)).sum().to_numpy()
    by_chance = np.mean(within * [len(other) / len(one), len(one) / len(other)])
    return bool(
        across > 1.2 * by_chance + 4 * np.sqrt(by_chance) + 0.01 * min(len(one), len(other))
    )
