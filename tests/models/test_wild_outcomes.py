"""Moving an outcome further out, on its own side of the fit, changes no quantile estimate."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg

IV, PANEL = "y ~ x | d ~ z", "y ~ x + d | firm"
QUANTILES = [0.4, 0.6]
# The model, its formula, whether the outcome is censored, and the arguments of `fit`.
FITS = {
    "quantreg": (cqreg.quantreg, "y ~ x + d", False, {}),
    "quantreg, instrumented": (cqreg.quantreg, IV, False, {}),
    "quantreg, absorbed": (cqreg.quantreg, PANEL, False, {}),
    "cqiv": (cqreg.cqiv, IV, True, {}),
    "cqiv, to the end": (cqreg.cqiv, IV, True, {"steps": 50}),
    "cqiv, absorbed": (cqreg.cqiv, PANEL, True, {}),
    "powell": (cqreg.cqiv, "y ~ x + d", True, {"method": "powell"}),
    "scfcq": (cqreg.scfcq, IV, True, {"q_start": 0.9, "q_step": 0.05}),
    "blundell_powell": (cqreg.blundell_powell, IV, True, {}),
    "rifreg": (cqreg.rifreg, PANEL, False, {}),
    "qregsel": (partial(cqreg.qregsel, selection="s ~ x + z"), "y ~ x", False, {}),
    "ivqr": (cqreg.ivqr, IV, False, {}),
    "ivqr, censored": (cqreg.ivqr, IV, True, {}),
    "ivqr, smoothed": (cqreg.ivqr, IV, False, {"method": "smoothed", "bandwidth": 0.4}),
}


@cache
def sample(seed, n=500):
    """The last three rows are central in the regressors, and far out in the outcome."""
    random = np.random.default_rng(seed)
    x, z, v, e = random.standard_normal((4, n)) * np.r_[np.ones(n - 3), np.full(3, 0.1)]
    y = 1 + x + z + v + (v + e) / 2 + np.r_[np.zeros(n - 3), 12, 13, 14]
    columns = {"y": y, "x": x, "z": z, "d": z + v, "firm": np.arange(n) % 20}
    columns["s"] = 0.7 + z + v > 0
    return pd.DataFrame(columns).assign(w=random.uniform(0.5, 2, n))


def fit(name, data, sign=1, **options):
    model, formula, censored, own = FITS[name]
    limits = {"left": 0} if sign > 0 else {"left": None, "right": 0}
    data = data.assign(y=sign * (data["y"].clip(lower=0) if censored else data["y"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqreg.CQRegWarning)
        built = model(formula, data, weights="w", **(limits if censored else {}))
        return built.fit(QUANTILES, **{"cov_type": "none", "n_jobs": 1, **own, **options})


def coded(data, rows, code):
    return data.assign(y=data["y"].mask(data.index >= len(data) - rows, code))


@pytest.mark.parametrize("name", FITS)
@settings(max_examples=2, phases=[Phase.generate])
@given(
    st.integers(0, 99),
    st.sampled_from([99_999_999_999, 1e15, 9_999_999, 999, 40]),
    st.sampled_from([1, 3]),
    st.sampled_from([1, -1]),
)
def test_estimates_stay(name, seed, code, rows, sign):
    expected, found = (fit(name, d, sign) for d in (sample(seed), coded(sample(seed), rows, code)))
    assert list(found.diagnostics["status"]) == list(expected.diagnostics["status"])
    assert_allclose(found.params, expected.params, atol=1e-6)


@pytest.mark.parametrize("name", ["quantreg", "cqiv", "quantreg, absorbed", "ivqr"])
def test_the_bootstrap_stays_and_the_objective_counts_the_code(name):
    data, options = sample(0), {"cov_type": "weighted_bootstrap", "reps": 5}
    expected, found = (fit(name, d, **options) for d in (data, coded(data, 1, 1e11)))
    assert_allclose(found.bse, expected.bse, rtol=1e-3)
    rise = (found.diagnostics["objective"] - expected.diagnostics["objective"]).to_numpy()
    weight = data["w"].iloc[-1] / data["w"].mean()
    assert_allclose(rise, np.array(QUANTILES) * weight * (1e11 - data["y"].iloc[-1]), rtol=1e-12)


@pytest.mark.parametrize("model", [cqreg.quantreg, cqreg.cqiv])
def test_a_fit_that_reaches_the_largest_values_uses_them(model):
    data = sample(0).assign(giant=lambda f: 1.0 * (f.index < 41))
    data["y"] = data["y"].clip(lower=0) + 1e6 * data["giant"] * data["w"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqreg.CQRegWarning)
        results = model("y ~ giant", data).fit(cov_type="none")
    assert results.params.sum() == pytest.approx(data["y"][:41].median())


def test_a_local_fit_through_a_code_is_left_out():
    """At the edge of the regressors, a row decides its own local fit."""
    data = sample(1).assign(x=lambda f: f["x"].mask(f.index == len(f) - 1, 4.5))
    expected = fit("blundell_powell", data[:-1])
    for code in (9_999_999, 99_999_999_999):
        found = fit("blundell_powell", coded(data, 1, code))
        assert_allclose(found.params, expected.params, atol=0.1)
