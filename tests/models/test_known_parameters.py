"""Large simulated samples, in which the estimates must lie within four errors of the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import cqreg

N = 20_000


def assert_near(fit, truth, largest_error=0.05):
    names = list(truth)
    assert (fit.bse[names] < largest_error).all()
    assert (abs(fit.params[names] - pd.Series(truth)) < 4 * fit.bse[names]).all(), fit.params


@pytest.fixture(scope="module")
def latent():
    random = np.random.default_rng(0)
    x, z1, z2, v1, v2, u = random.standard_normal((6, N))
    d1, d2 = z1 + 0.5 * x + v1, z2 - 0.5 * z1 + v2
    return pd.DataFrame(
        {"x": x, "z1": z1, "z2": z2, "d1": d1, "d2": d2, "low": random.uniform(-2, 0, N)}
    ).assign(one=x + d1 + 0.8 * v1 + u, two=x + d1 - d2 + 0.8 * v1 - 0.6 * v2 + u)


@pytest.mark.parametrize(
    "limits",
    [
        {"left": 0},
        {"right": 1},
        {"left": -1, "right": 2},
        {"left": "low"},
        {"left": "low", "right": 2},
    ],
    ids=str,
)
@pytest.mark.parametrize("q", [0.25, 0.75])
def test_cqiv_under_each_kind_of_censoring(latent, limits, q):
    low = latent["low"] if limits.get("left") == "low" else limits.get("left")
    data = latent.assign(y=latent["one"].clip(low, limits.get("right")))
    fit = cqreg.cqiv("y ~ x | d1 ~ z1", data, **limits).fit(q, cov_type="analytic")
    assert_near(fit, {"Intercept": norm.ppf(q), "x": 1, "d1": 1, "vhat": 0.8})


@pytest.mark.parametrize("model", [cqreg.cqiv, cqreg.scfcq, cqreg.tobit, cqreg.blundell_powell])
def test_two_endogenous_variables(latent, model):
    data = latent.assign(y=latent["two"].clip(0))[: 3000 if model is cqreg.blundell_powell else N]
    fit = model("y ~ x | d1 + d2 ~ z1 + z2", data).fit(cov_type="analytic")
    assert_near(fit, {"x": 1, "d1": 1, "d2": -1}, largest_error=0.1)


@pytest.mark.parametrize("control", ["vrank + I(vrank**2) + I(vrank**3)", "bs(vrank, df=6)"])
@pytest.mark.filterwarnings("ignore:.*control's shape")
def test_scfcq_with_slopes_that_vary(control):
    data = cqreg.datasets.simulate("wang-2", N, seed=0)
    fit = cqreg.scfcq("y ~ x | r ~ z", data, control=control).fit([0.3, 0.9], cov_type="analytic")
    for q in (0.3, 0.9):
        assert_near(fit[q], dict(cqreg.datasets.true_params("wang-2", q)))


def test_scfcq_non_additive_model(latent):
    """The slope on d1 is 1 + rank, which averages 1.5."""
    rank = norm.cdf(latent["d1"] - latent["z1"] - 0.5 * latent["x"])
    data = latent.assign(y=(latent["one"] + rank * latent["d1"] + 2).clip(0))
    model = cqreg.scfcq("y ~ x | d1 ~ z1", data, control="bs(vrank, df=5) * d1")
    effects = model.fit(0.6, cov_type="analytic").get_margeff("latent")
    assert_near(effects, {"x": 1, "d1": 1.5})


@pytest.mark.parametrize("first_stage", ["ols", "local-polynomial", "quantile"])
def test_blundell_powell(first_stage):
    data = cqreg.datasets.simulate("blundell-powell", 5000, seed=0)
    model = cqreg.blundell_powell("y ~ w | x ~ z", data, first_stage=first_stage)
    assert_near(model.fit(), {"x": 1, "w": 1}, largest_error=0.1)


@pytest.mark.parametrize("propensity", ["kernel", "probit"])
@pytest.mark.parametrize("design", ["chen-khan", "ahn-powell"])
def test_semiparametric_selection(design, propensity):
    data = cqreg.datasets.simulate(design, 8000, seed=0)
    model = getattr(cqreg, design.replace("-", "_"))
    fit = model("y ~ x + w", data, selection="d ~ x + w + z", propensity=propensity).fit()
    assert_near(fit, {"x": 1, "w": 1})


@pytest.mark.parametrize("method", ["two-step", "mle"])
def test_heckman(method):
    data = cqreg.datasets.simulate("ahn-powell", N, seed=0)
    fit = cqreg.heckman("y ~ x + w", data, selection="d ~ x + w + z").fit(method=method)
    assert_near(fit, data.attrs["params"])
    assert (fit.rho, fit.sigma) == pytest.approx((0.8, 1), abs=0.04)


@pytest.mark.parametrize("linear", [False, True])
def test_chen_khan_warns_where_the_scale_leaves_coefficients_unidentified(linear):
    data = cqreg.datasets.simulate("ahn-powell", 4000, seed=0)
    mean = 1 + data["x"] + data["w"]
    data["y"] = mean + (data["y"] - mean) * (1 + 0.4 * linear * data["x"])
    with pytest.warns(cqreg.CQRegWarning, match="identified"):
        cqreg.chen_khan("y ~ x + w", data, selection="d ~ x + w + z").fit()
