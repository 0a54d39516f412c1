"""The errors that come from the fits beside a quantile. tests/stata has Stata's own numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import engel

import cqreg


def test_nid_is_that_of_r():
    fit = cqreg.quantreg("foodexp ~ income", engel.load_pandas().data).fit(cov_type="nid")
    assert_allclose(fit.bse, [19.25066025, 0.02827720968], rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["iid", "nid"])
def test_covariance_across_quantiles_is_the_known_one(cov_type):
    # At each x the errors are an even grid with density 1/2, so nothing is left to chance.
    x, u = (each.ravel() for each in np.meshgrid([-2.0, 2.0], np.linspace(-1, 1, 10_001)))
    fit = cqreg.quantreg("y ~ x", {"y": x + u, "x": x}).fit([0.25, 0.5], cov_type=cov_type)
    truth = 4 * np.kron([[3 / 16, 1 / 8], [1 / 8, 1 / 4]], np.diag([1, 1 / 4]))
    assert_allclose(len(x) * fit.cov_params(), truth, rtol=0.005, atol=1e-9)


def test_nid_with_sampling_weights_tends_to_the_sandwich():
    x, u, w = np.random.default_rng(2).uniform(size=(3, 40_000))
    model = cqreg.quantreg("y ~ x", {"y": x + (1 + x) * u, "x": x}, weights=w**2)
    assert_allclose(model.fit(cov_type="nid").bse, model.fit(cov_type="analytic").bse, rtol=0.06)


@pytest.mark.parametrize(
    ("formula", "cluster"), [("food ~ nkids | logexp ~ logincome", None), ("food ~ nkids", "age")]
)
def test_what_the_formulas_ignore_is_refused(formula, cluster, budget):
    with pytest.raises(cqreg.CQRegError, match="no clusters, first stage"):
        cqreg.quantreg(formula, budget).fit(cov_type="iid", cluster=cluster)


@pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
def test_nid_without_a_density_is_refused(mroz):
    with pytest.raises(cqreg.CQRegError, match="no density"):
        cqreg.quantreg("hours ~ city", mroz).fit(0.1, cov_type="nid")
