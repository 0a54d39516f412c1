"""Pooling in bins, against sorting every cell."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqreg._design.limits import Limits
from cqreg._distributions.pooling import Pooler, Population, as_planes

LEVELS = np.array([0.1, 0.35, 0.5, 0.9])


def by_sorting(cells, weights):
    order = np.argsort(cells, axis=None)
    values, shares = cells.ravel()[order], np.tile(weights, len(cells))[order]
    shares = shares / shares.sum()
    quantiles = values[np.searchsorted(np.cumsum(shares), LEVELS)]
    gini = shares @ np.abs(values[:, None] - values) @ shares / (2 * shares @ values)
    return [*quantiles, shares @ values, gini]


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["none", "left", "both", "by row"]),
    st.sampled_from([1e-6, 1.0, 1e7]),
)
def test_bins_give_what_sorting_gives(seed, kind, unit):
    random, n, m = np.random.default_rng(seed), 60, 7
    x, weights = np.vstack([np.ones(n), random.standard_normal(n)]), random.exponential(size=n)
    coefficients = unit * (random.standard_normal((m, 2)) + np.array([5, 0]))
    bounds = {"none": (), "left": (4.5,), "both": (4.5, 6.0), "by row": (random.uniform(3, 5, n),)}
    limits = Limits(*(unit * bound for bound in bounds[kind]))
    cells = limits.clip(coefficients @ x)
    pooler = Pooler.of(limits.clip(unit * random.normal(5, 1, n)), weights, limits, m)
    planes = as_planes(coefficients, None, np.ones(2))
    pooled = pooler(planes, Population(x, weights, limits, np.arange(n)))
    found = [*pooled.quantiles(LEVELS), pooled.mean, pooled.gini]
    assert found == pytest.approx(by_sorting(cells, weights), rel=1e-4)
    at_limits = [(cells == c).mean(axis=0) @ weights for c in (limits.lower, limits.upper)]
    assert pooled.at_limits == pytest.approx(np.array(at_limits) / weights.sum())


def test_where_cells_without_an_estimate_go():
    """Level 0 has no fit, and level 1 none for the second row."""
    x, ones = np.array([[1.0, 1.0], [0.0, 1.0]]), np.ones(2)
    values = np.array([[np.nan, np.nan], [1, np.nan], [2, 3], [4, 3]])
    planes = as_planes(values, None, ones)

    def cells(limits, outcome, **options):
        pooler = Pooler.of(np.array(outcome), np.ones(3), limits, 4)
        pooled = pooler(planes, Population(x, ones, limits, np.arange(2)), **options)
        return list(np.repeat(pooled.values, np.rint(8 * pooled.shares).astype(int)))

    assert cells(Limits(0.0), [0.0, 1, 2]) == [0, 0, 0, 1, 2, 4, 5, 7]
    assert cells(Limits(None, 9.0), [9.0, 1, 2]) == [1, 2, 4, 5, 7, 9, 9, 9]
    copied = [1, 1, 2, 4, 5, 5, 5, 7]
    assert cells(Limits(0.0), [0.0, 1, 2], nearest=True) == copied
    assert cells(Limits(), [0.0, 1, 2]) == copied
    assert cells(Limits(-1.0), [0.0, 1, 2]) == copied  # No row reaches that limit.
