"""Blundell-Powell with a pilot fit: where it is used, what it cures, and what it leaves alone."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import cqreg
from benchmarks.replicate.surveys import CENSORED
from tests import slow

HOURS, SHARE, IV = CENSORED["hours"], CENSORED["share"], "y ~ w | x ~ z"
BUDGET = "alcohol ~ nkids | logexp ~ logincome"
# The first release's estimates and standard errors for that formula, at the median.
RELEASED = [
    [-0.02020537297183053, 0.021788282054979013],
    [0.004699173053444907, 0.012854065407238442],
]


def test_one_wide_window_against_a_plain_implementation():
    data = cqreg.datasets.simulate("blundell-powell", 200, seed=0)
    y, x = data["y"].to_numpy(), data[["w", "x"]].to_numpy()
    v = sm.OLS(data["x"], sm.add_constant(data[["w", "z"]])).fit().resid.to_numpy()
    pilot = cqreg.cqiv("y ~ w + x + v + I(v**2) + I(v**3)", data.assign(v=v))
    margin = pilot.fit(0.6, steps=200, cov_type="none").predict(which="latent").to_numpy()
    rows = margin > 1e-9
    spread = 1.4826 * np.median(np.abs(y - margin)[rows & (y > 0)])
    height = np.clip(margin / spread, 0, 1)
    terms = np.column_stack([x, np.vander(v, 4)])
    local = terms @ slow.highs(terms[rows], y[rows], 0.6)
    expected = slow.pairwise_regression(x, local, v, (3 * height**2 - 2 * height**3) * rows)
    fit = cqreg.blundell_powell(IV, data, guide=True, bandwidth=1e6, degree=1).fit(0.6)
    assert_allclose(fit.params, expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Few of the rows")
def test_slopes_and_errors_on_a_survey_design():
    fits = [cqreg.blundell_powell(HOURS.formula, HOURS.sample(seed)).fit() for seed in range(20)]
    errors = pd.DataFrame([fit.params for fit in fits]) - HOURS.coefficients(0.5).drop("Intercept")
    scores = errors / pd.DataFrame([fit.bse for fit in fits])
    # Without a pilot, the mean score of kidslt6 is about 2. That of 20 has a deviation of 0.22.
    assert scores.mean().abs().max() < 0.75
    assert 0.75 < np.sqrt((scores**2).to_numpy().mean()) < 1.2


def test_bootstrap_agrees_with_analytic_errors():
    model = cqreg.blundell_powell(SHARE.formula, SHARE.sample(0))
    ratios = model.fit(cov_type="weighted_bootstrap", reps=60).bse / model.fit().bse
    assert ratios.between(0.7, 1.45).all()


def test_cross_validation_narrows_the_windows_only_where_the_pilot_is_wrong():
    data, widths = cqreg.datasets.simulate("blundell-powell", 2000, seed=0), []
    noise = np.random.default_rng(1).standard_normal(len(data))
    for wave in (0, 2):
        latent = data["x"] + data["w"] + wave * np.sin(3 * data["v"]) + noise / 2
        fit = cqreg.blundell_powell(IV, data.assign(y=latent.clip(0)), guide=True).fit()
        assert ((fit.params - 1).abs() < 3 * fit.bse).all()
        widths.append(fit.diagnostics["bandwidth"].item())
    assert widths[1] < widths[0] / 2


@pytest.mark.filterwarnings("ignore:At q = 0.75 local fits in three")
@pytest.mark.parametrize("design", ["blundell-powell", "tobit", "heteroskedastic", "wang-1"])
def test_a_strong_signal_keeps_the_papers_estimator(design):
    data = cqreg.datasets.simulate(design, 500, seed=0)
    auto, plain = (
        cqreg.blundell_powell(
            data.attrs["formula"], data, left=data.attrs["left"], guide=guide
        ).fit([0.4, 0.5, 0.75])
        for guide in ("auto", False)
    )
    assert not auto.diagnostics["guided"].any()
    assert_array_equal([auto.params, auto.bse], [plain.params, plain.bse])


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_far_quantile_in_three_continuous_variables_warns_until_it_is_guided(side):
    z, w, v, e = np.random.default_rng(0).standard_normal((4, 500))
    sign, far = (1, 0.75) if side == "left" else (-1, 0.25)
    y = sign * np.maximum(0.5 + 1.4 * (z + v + w) + v / 2 + e, 0)
    data, limits = {"y": y, "w": w, "x": z + v, "z": z}, {"left": None, side: 0}
    with pytest.warns(cqreg.SpecificationWarning, match="guide=True"):
        fit = cqreg.blundell_powell(IV, data, **limits).fit([0.5, far])
    assert [caveat.q for caveat in fit.caveats] == [far]
    assert not cqreg.blundell_powell(IV, data, guide=True, **limits).fit(far).caveats


def test_many_variables_are_guided_even_with_a_strong_signal():
    data = cqreg.datasets.simulate("blundell-powell", 500, seed=0)
    data[["a", "b", "c"]] = np.random.default_rng(1).standard_normal((500, 3))
    fit = cqreg.blundell_powell("y ~ w + a + b + c | x ~ z", data).fit()
    assert fit.diagnostics["guided"].item()


def test_without_a_guide_the_first_releases_numbers_come_with_a_warning():
    model = cqreg.blundell_powell(BUDGET, cqreg.datasets.load_budget(), guide=False)
    with pytest.warns(cqreg.SpecificationWarning, match="guide='auto'"):
        fit = model.fit()
    assert_allclose([fit.params, fit.bse], RELEASED, rtol=1e-7)


def test_quantiles_are_guided_and_replicated_each_on_its_own():
    model = cqreg.blundell_powell("y ~ x | r ~ z", cqreg.datasets.simulate("wang-1", 600, seed=0))
    options = {"cov_type": "weighted_bootstrap", "reps": 3}
    both = model.fit([0.1, 0.5], **options)
    assert both.diagnostics["guided"].tolist() == [True, False]
    assert "chose the rows at q = 0.1" in both.summary().as_text()
    for q in (0.1, 0.5):
        assert_allclose(both[q].draws, model.fit(q, **options).draws, rtol=1e-9)


@pytest.mark.parametrize("guide", ["auto", True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_quantile_at_the_limit_for_nearly_all_rows_is_never_silent(guide, seed):
    z, w, v, e = np.random.default_rng(seed).standard_normal((4, 600))
    y = np.maximum(0.2 * (z + v + w) + e - 0.5, 0)
    model = cqreg.blundell_powell(IV, {"y": y, "w": w, "x": z + v, "z": z}, guide=guide)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((cqreg.NotIdentifiedError, cqreg.SpecificationWarning), match="limit"):
            model.fit(0.3)


def test_a_saved_model_keeps_its_guide(tmp_path):
    fit = cqreg.blundell_powell(BUDGET, cqreg.datasets.load_budget()).fit()
    fit.save(tmp_path / "fit.cqreg")
    for again in (cqreg.load(tmp_path / "fit.cqreg"), pickle.loads(pickle.dumps(fit))):
        assert again.diagnostics["guided"].item()
        assert_allclose(again.model.fit().params, fit.params, rtol=1e-9)


def test_plot_bandwidth_scales_the_cross_validated_windows():
    fit = cqreg.blundell_powell(BUDGET, cqreg.datasets.load_budget()).fit()
    figure = fit.plot_bandwidth("logexp", multiples=(0.5, 1))
    narrow, same = max(figure.axes[0].lines, key=lambda line: line.get_ydata()[-1]).get_ydata()
    assert same == pytest.approx(fit.params["logexp"], rel=1e-9)
    assert narrow != pytest.approx(same, rel=1e-3)


@pytest.mark.parametrize("option", [{"guide": "yes"}, {"guide": 1}, {"bandwidth": "cv"}])
def test_bad_options_are_named(option):
    with pytest.raises(cqreg.CQRegError, match=f"{next(iter(option))} must be"):
        cqreg.blundell_powell(BUDGET, cqreg.datasets.load_budget(), **option)
