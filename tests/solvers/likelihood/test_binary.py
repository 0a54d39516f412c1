import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cqreg._solvers.likelihood import fit_binary, probability

LINKS = {"probit": sm.families.links.Probit(), "logit": sm.families.links.Logit()}


@pytest.fixture
def rows():
    return np.vstack([np.ones(500), np.random.default_rng(0).normal(size=(2, 500))])


@pytest.mark.parametrize("link", LINKS)
def test_weighted_fit_equals_statsmodels(rows, link):
    random = np.random.default_rng(1)
    event, weights = rows.sum(axis=0) + random.normal(size=500) > 0, random.exponential(size=500)
    model = sm.GLM(1.0 * event, rows.T, sm.families.Binomial(LINKS[link]), var_weights=weights)
    assert_allclose(
        fit_binary(rows, event, weights, link).params, model.fit(tol=1e-13).params, 1e-6
    )


@pytest.mark.parametrize("link", LINKS)
def test_perfect_prediction_gives_the_limiting_probabilities(rows, link):
    event = rows[1] > 0.3
    fit = fit_binary(rows, event, np.ones(500), link)
    assert not fit.converged
    assert_allclose(probability(fit.params @ rows, link), event, atol=1e-6)
