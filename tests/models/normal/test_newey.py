"""Newey's estimator. tests/stata has Stata's own numbers for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cqreg

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")


@pytest.fixture(scope="module")
def model():
    x, z1, z2, v, u = np.random.default_rng(0).normal(size=(5, 4000))
    d = x + z1 + z2 / 2 + v
    data = {"y": np.maximum(1 + x + d + 2 * v + u, 0), "x": x, "d": d, "z1": z1, "z2": z2}
    return cqreg.tobit("y ~ x | d ~ z1 + z2", data)


def test_it_is_as_efficient_as_maximum_likelihood(model):
    newey, best = model.fit(method="newey"), model.fit()
    for ours, theirs in (newey, best), (newey.ancillary, best.ancillary):
        assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=0.1)
        assert_allclose(ours.bse, theirs.bse, rtol=0.01)


def test_the_sandwich_and_the_bootstrap_allow_for_the_first_stage(model):
    analytic = model.fit(method="newey").bse
    assert_allclose(model.fit(method="newey", cov_type="robust").bse, analytic, rtol=0.06)
    resampled = model.fit(method="newey", cov_type="weighted_bootstrap", reps=100, n_jobs=1)
    assert_allclose(resampled.bse, analytic, rtol=0.25)  # 3.5 times the noise of 100 draws


def test_a_regressor_outside_the_first_stage_is_refused(budget):
    with pytest.raises(cqreg.CQRegError, match="needs every regressor in the first stage"):
        cqreg.tobit("alcohol ~ logexp2 | logexp ~ logincome", budget).fit(method="newey")
