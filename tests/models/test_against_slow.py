"""Each estimator against a plain implementation of its paper."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm

import cqreg
from tests import slow


def with_intercept(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


@pytest.fixture(scope="module")
def censored():
    return cqreg.datasets.simulate("wang-2", 301, seed=0)


def test_cqiv(censored):
    fit = cqreg.cqiv("y ~ x | r ~ z", censored).fit([0.3, 0.55, 0.8], cov_type="none")
    vhat = slow.interpolated_control(with_intercept(censored, "x", "z"), censored["r"].to_numpy())
    assert_allclose(fit.first_stage.control["vhat"], vhat, atol=1e-7)
    x = with_intercept(censored.join(fit.first_stage.control), "x", "r", "vhat", "vresid")
    for q in fit.params:
        assert_allclose(fit.params[q], slow.three_step(x, censored["y"].to_numpy(), q), atol=1e-7)


def test_scfcq(censored):
    model = cqreg.scfcq("y ~ x | r ~ z", censored, trim=0)
    fit = model.fit(0.43, q_start=0.95, q_step=0.1, cov_type="none")
    z, r = with_intercept(censored, "x", "z"), censored["r"].to_numpy()
    low, median, high = (z @ slow.highs(z, r, q) for q in (0.25, 0.5, 0.75))
    spread = np.maximum(high - low, 0.05 * np.median(high - low))
    rank = np.clip(norm.cdf((r - median) / spread * 2 * norm.ppf(0.75)), 0.5 / 301, 1 - 0.5 / 301)
    x = np.column_stack([with_intercept(censored, "x", "r"), rank, rank**2, rank**3])
    levels = [0.95, 0.85, 0.75, 0.65, 0.55, 0.45, 0.43]
    assert_allclose(fit.params, slow.sequential(x, censored["y"].to_numpy(), levels), atol=1e-6)


@pytest.mark.parametrize("q", [0.4, 0.7])
def test_powell_finds_the_global_minimum_of_a_small_problem(censored, q):
    data = censored[:40]
    x, y = with_intercept(data, "r"), data["y"].to_numpy()
    pairs = np.column_stack(np.triu_indices(len(y), 1))
    vertices = np.linalg.solve(x[pairs], y[pairs][..., None])[..., 0]
    lowest = min(slow.check_loss(y - np.maximum(x @ b, 0), q) for b in vertices)
    fit = cqreg.cqiv("y ~ r", data).fit(q, method="powell", cov_type="none")
    assert fit.diagnostics["objective"].item() == pytest.approx(lowest, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The instruments move the spread")  # In this design they do.
def test_blundell_powell(censored):
    data = censored[:150]
    y, variables = data["y"].to_numpy(), data[["r", "x", "z"]].to_numpy()
    local = slow.local_quantiles(variables, y, 0.6, slow.kernel_weights(variables, 3, 5 * 10))
    spread = 1.4826 * np.median(np.abs(y - local)[(y > 0) & (local > 1e-9)])
    height = np.clip(local / (2 * spread), 0, 1)
    trust = (3 * height**2 - 2 * height**3) * (height > 1e-6)
    control = sm.OLS(data["r"], with_intercept(data, "x", "z")).fit().resid.to_numpy()
    expected = slow.pairwise_regression(data[["x", "r"]].to_numpy(), local, control, trust)
    fit = cqreg.blundell_powell("y ~ x | r ~ z", data).fit(0.6)
    assert_allclose(fit.params, expected, rtol=1e-7)


@pytest.fixture(scope="module")
def selected():
    data = cqreg.datasets.simulate("chen-khan", 300, seed=0)
    weights = slow.kernel_weights(data[["x", "z"]].to_numpy(), 2, 10) * (1 - np.eye(len(data)))
    return data.assign(propensity=weights @ data["d"].to_numpy() / weights.sum(axis=1))


@pytest.mark.filterwarnings("ignore:The errors are heteroskedastic")
def test_ahn_powell(selected):
    seen = selected.query("d == 1")
    x, y, propensity = (seen[name].to_numpy() for name in (["x"], "y", "propensity"))
    expected = slow.pairwise_regression(x, y, propensity, np.ones(len(y)))
    fit = cqreg.ahn_powell("y ~ x", selected, selection="d ~ x + z").fit()
    assert_allclose(fit.params, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
def test_chen_khan(selected):
    seen = selected.query("d == 1")
    variables, y = seen[["x", "z"]].to_numpy(), seen["y"].to_numpy()
    weights = slow.kernel_weights(variables, 5, 10 * 6)
    low, high = (slow.local_quantiles(variables, y, q, weights) for q in (0.25, 0.75))
    scale, trusted = high - low, 1.0 * (high - low > np.median(high - low) / 4)
    x, propensity = with_intercept(seen, "x") / scale[:, None], seen["propensity"].to_numpy()
    expected = slow.pairwise_regression(x, y / scale, propensity, trusted)
    fit = cqreg.chen_khan("y ~ x", selected, selection="d ~ x + z", trim=0).fit()
    assert_allclose(fit.params, expected, rtol=1e-7)


def test_overidentified_iv_tobit_with_two_endogenous_variables_and_varying_limits():
    random = np.random.default_rng(0)
    z, v = (
        np.column_stack([np.ones(400), random.normal(size=(400, 3))]),
        random.normal(size=(400, 2)),
    )
    d = z @ [[0, 1], [1, 0], [0, 1], [0.5, -0.5]] + v
    low, high = random.uniform(-2, -1, 400), random.uniform(1, 2, 400)
    y = np.clip(d @ [1, -1] + v @ [0.5, 0.3] + random.normal(size=400), low, high)
    data = pd.DataFrame(np.column_stack([y, d, z[:, 1:]]), columns=["y", "a", "b", "p", "q", "r"])

    def loss(theta):
        residuals = d - z @ theta[6:].reshape(4, 2)
        first = multivariate_normal(cov=residuals.T @ residuals / 400).logpdf(residuals)
        law = norm(np.column_stack([z[:, 0], d, residuals]) @ theta[:5], np.exp(theta[5]))
        cases = [law.logcdf(y), law.logsf(y)]
        return -np.sum(first + np.select([y == low, y == high], cases, law.logpdf(y)))

    best = minimize(loss, np.r_[np.zeros(6), np.linalg.lstsq(z, d, rcond=None)[0].ravel()])
    fit = cqreg.tobit("y ~ 1 | a + b ~ p + q + r", data, left=low, right=high).fit()
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.params, best.x[:5], atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(sm.tools.numdiff.approx_hess(best.x, loss))))
    assert_allclose(fit.bse, errors[:5], rtol=1e-3)
