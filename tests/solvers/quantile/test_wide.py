"""Many columns, where an interior point method comes before the pivots."""

import numpy as np
import pytest

from cqreg._solvers.quantile import problem
from cqreg._solvers.whitening import Whitened


@pytest.mark.parametrize("dummies", [False, True])
def test_the_optimum_is_that_of_the_pivots_alone_even_among_ties(dummies, monkeypatch):
    random, p, n = np.random.default_rng(0), 200, 1200
    x = np.vstack([np.ones(n), random.normal(size=(p - 1, n))])
    if dummies:
        x[3:] = np.arange(n) % (p - 2) == np.arange(p - 3)[:, None]
    y = np.maximum(x[1] + random.standard_t(2, n), -1)
    weights = np.ones(n) if dummies else random.poisson(2, n).astype(float)
    wide = problem.QuantileProblem(x, Whitened.of(x, weights)[0], y)
    found = wide.path(np.array([0.5, 0.9]), weights)

    def loss(plane):
        residuals = y - plane @ wide.whitened.rows
        return weights @ np.abs(residuals)

    near = problem.interior(wide.whitened.rows, y, weights, 0.5, np.zeros(p))
    assert loss(near) == pytest.approx(loss(wide.whitened.whiten(found[0].coefficients)), rel=1e-3)
    monkeypatch.setattr(problem, "_is_wide", lambda *_: False)
    for plane, plain in zip(found, wide.path(np.array([0.5, 0.9]), weights), strict=True):
        np.testing.assert_allclose(plane.coefficients, plain.coefficients, atol=1e-10)
