"""Absorbed effects on awkward panels, and everything that follows such a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqreg
from benchmarks.replicate.panels import Censored, Layout
from cqreg import CQRegError, DataError, FormulaError, SpecificationWarning

NONE, ANALYTIC = {"cov_type": "none"}, {"cov_type": "analytic"}
IV = "y ~ w | firm + year | d ~ z"


@pytest.fixture(scope="module")
def data():
    panel = Censored("").draw(Layout(40, 15, factors=2), np.random.default_rng(3))
    panel.loc[panel["firm"] == 7, "y"] = 0.0
    return panel.assign(size=panel["firm"] % 7, late=1 * (panel["year"] > 9))


@pytest.fixture(scope="module")
def fit(data):
    return cqreg.cqiv(IV, data).fit([0.4, 0.6], **ANALYTIC)


def slopes(formula, data, **options):
    return cqreg.quantreg(formula, data, **options).fit(0.45, **NONE).params.to_numpy()


@pytest.mark.filterwarnings("ignore:.*heap:cqreg.SpecificationWarning")
def test_every_spelling_gives_the_same_fit(data):
    expected = slopes(IV, data)
    assert_allclose(slopes("y ~ w | d ~ z | C(year) + firm", data), expected)
    assert_allclose(slopes("y ~ 0 + w + [d ~ z] | firm + year", data), expected)
    for absorb in ("firm + year", ["firm", "year"], data[["firm", "year"]], [data["firm"], "year"]):
        assert_allclose(slopes("y ~ w | d ~ z", data, absorb=absorb), expected)
    exog, factors = np.c_[np.ones(len(data)), data["w"]], data[["firm", "year"]].to_numpy()
    model = cqreg.QuantReg(data["y"], exog, data["d"], data["z"], absorb=factors)
    assert_allclose(model.fit(0.45, **NONE).params, expected)
    pairs = data.assign(pair=2 * data["size"] + data["late"])
    for absorb in ("size:late", "size^late"):
        assert_allclose(slopes("d ~ z", data, absorb=absorb), slopes("d ~ z", pairs, absorb="pair"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda firm: firm.astype(str),
        lambda firm: firm.astype(pd.CategoricalDtype(range(99, -1, -1))),
        lambda firm: firm.astype("Int64"),
        lambda firm: firm + 2**60,
        lambda firm: firm / 4,
        lambda firm: pd.to_datetime(firm, unit="D", utc=True),
    ],
)
def test_a_factor_may_have_any_type(data, convert, tmp_path):
    other = data.assign(**{"firm id": convert(data["firm"])})
    fit = cqreg.quantreg("d ~ z", other, absorb="firm id").fit(0.45, **ANALYTIC)
    expected = cqreg.quantreg("d ~ z | firm", data).fit(0.45, **ANALYTIC)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse])
    fit.save(tmp_path / "fit")
    assert_allclose(cqreg.load(tmp_path / "fit").predict(other[::7]), expected.fittedvalues[::7])


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ d | z", {}, FormulaError, r"fractional values.*y ~ x \| d ~ z.*absorb='z'"),
        ("y ~ d | late", {}, FormulaError, "only two levels"),
        ("y ~ d + size | size", {}, FormulaError, "also a regressor"),
        ("y ~ d | np.log(firm)", {}, FormulaError, "not a column"),
        ("y ~ d | frim", {}, FormulaError, "'firm'"),
        ("y ~ d | firm", {"absorb": "year"}, FormulaError, "use one"),
        ("y ~ 1 | firm", {}, FormulaError, "no regressors"),
        ("y ~ d + size | firm", {}, DataError, "'size' is explained fully by .* 'firm'"),
        ("y ~ d + I(year - firm) | firm + year", {}, DataError, "explained fully"),
        ("y ~ d + I(d + size) | firm", {}, DataError, "collinear with 'd' and the effects"),
        ("y ~ w | firm | d ~ late + size", {}, DataError, "'size' is explained fully"),
        ("y ~ d", {"absorb": "z"}, DataError, "alone in its level"),
        ("y ~ d | firm", {"subset": "firm == 3"}, DataError, "one level"),
        (IV, {"first_stage": "distribution"}, CQRegError, "first_stage='ols'"),
    ],
)
def test_what_cannot_be_absorbed_is_refused(data, formula, options, error, words):
    with pytest.raises(error, match=words):
        cqreg.cqiv(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (IV, {"method": "powell"}, "cannot absorb"),
        (IV, {"q": 0.9, "bias_correction": "jackknife"}, "overcorrect.*0.14 to 0.86"),
        ("y ~ d", {"bias_correction": "jackknife"}, "absorbs no factor"),
        ("y ~ d + late | firm", {"bias_correction": "jackknife"}, "does not identify 'late'"),
    ],
)
def test_fits_that_would_mislead_are_refused(data, formula, options, words):
    with pytest.raises(CQRegError, match=words):
        cqreg.cqiv(formula, data).fit(**options, **NONE)


@pytest.mark.parametrize("model", [cqreg.tobit, cqreg.scfcq, cqreg.blundell_powell])
def test_other_models_say_which_absorb(data, model):
    with pytest.raises(FormulaError, match=r"Only cqiv.* quantreg"):
        model(IV, data)
    with pytest.raises(TypeError, match=r"Only cqiv.* quantreg"):
        model("y ~ w | d ~ z", data, absorb="firm")


def test_many_dummies_point_to_absorb():
    rows = np.arange(400_000)
    with pytest.raises(DataError, match="absorb="):
        cqreg.quantreg("y ~ C(firm)", {"y": np.sin(rows), "firm": rows // 2})
    rows = rows[:3300]
    fit = cqreg.quantreg("y ~ C(firm)", {"y": np.sin(rows), "firm": rows // 30}).fit(**NONE)
    assert "absorb='firm'" in fit.summary().as_text()


def test_singletons_are_dropped_in_turn_and_counted(data):
    lone = data[:3].assign(firm=[100, 101, 101], year=[0, 0, 99]).set_axis([-1, -2, -3])
    fit = cqreg.quantreg("d ~ z | firm + year", pd.concat([lone, data])).fit(0.45, **NONE)
    assert fit.nobs == len(data)
    assert "3 dropped as singletons" in fit.summary().as_text()
    assert_allclose(fit.params, slopes("d ~ z | firm + year", data))
    gaps = data.assign(state=data["firm"].where(data.index >= 14))
    assert cqreg.quantreg("d ~ z | firm", gaps).fit(cluster="state", **ANALYTIC).nobs == 585


@pytest.mark.parametrize(
    ("layout", "design", "options", "words"),
    [
        (Layout(40, 12), {"shift": 2}, {"q": 0.9}, "biased toward the median's"),
        (Layout(150, 12), {"shift": 2}, {"q": 0.75}, "Pass bias_correction='jackknife'"),
        (Layout(40, 12), {}, {"steps": 2}, "steps=2 can bias the slopes toward zero"),
        (Layout(40, 12), {}, {"steps": 9}, "away from zero"),
        (Layout(80, 5), {"shift": 0}, {}, "selected rows. Under 4"),
        (Layout(5000, 10), {"shift": 0, "noise": 3}, {}, "after the second move 'd'"),
    ],
)
def test_short_groups_are_never_silent(layout, design, options, words):
    model = cqreg.cqiv(IV, Censored("", **design).draw(layout, np.random.default_rng(0)))
    with pytest.warns(SpecificationWarning, match=words):
        model.fit(**options, **NONE)


@pytest.mark.filterwarnings("ignore:Few of the rows fitted decide 'treated'")
def test_a_slope_that_one_group_decides_has_no_clustered_error(data):
    treated = data.assign(
        treated=1 * ((data["firm"] > 20) | (data["firm"] == 3) & (data["year"] > 6))
    )
    with pytest.warns(SpecificationWarning, match="Only 1 cluster decides 'treated'"):
        fit = cqreg.quantreg("d ~ z + treated | firm", treated).fit(**ANALYTIC)
    assert list(fit.bse.isna()) == [False, True]


def test_a_first_stage_that_does_not_suit_warns(data):
    with pytest.warns(SpecificationWarning, match="quantile first stage is biased"):
        cqreg.cqiv(IV, data, first_stage=cqreg.first_stage.Quantile(5)).fit(**NONE)
    spread = data["z"] + (data["d"] - data["z"]) * np.exp(0.5 * data["z"])
    with pytest.warns(SpecificationWarning, match="heteroskedastic"):
        cqreg.cqiv(IV, data.assign(d=spread)).fit(**NONE)


def test_a_wholly_censored_group_has_no_effect_and_lies_at_the_limit(data, fit):
    effects, rows = fit.absorbed_effects["firm"], data["firm"] == 7
    assert list(effects.index[effects.isna().any(axis=1)]) == [7]
    assert "effect: 1 of the 40" in fit.summary().as_text()
    assert (fit.fittedvalues[rows] == 0).all(axis=None)
    assert list(fit.predict(which="latent")[0.4].isna()) == list(rows)


def test_a_dummy_whose_rows_are_all_censored_is_not_identified(data):
    closed = (data["firm"] < 12) & (data["year"] % 3 == 0)
    model = cqreg.cqiv(
        "y ~ d + closed | firm", data.assign(closed=1 * closed, y=data["y"] * ~closed)
    )
    with pytest.warns(cqreg.NotIdentifiedWarning, match="closed"):
        fit = model.fit(0.55, **ANALYTIC)
    assert list(fit.params.isna()) == list(fit.bse.isna()) == [False, True]


def test_a_base_level_whose_rows_are_all_censored_spoils_no_other_row(data):
    season = data.assign(season=data["year"] % 3, y=data["y"] * (data["year"] % 3 > 0))
    with pytest.warns(cqreg.NotIdentifiedWarning, match="season"):
        fit = cqreg.cqiv("y ~ d + C(season) | firm", season).fit(0.55, **NONE)
    others = cqreg.cqiv("y ~ d + C(season) | firm", season, subset="season > 0").fit(0.55, **NONE)
    assert fit.params["d"] == pytest.approx(others.params["d"])
    known = fit.fittedvalues[others.fittedvalues.index[others.fittedvalues > 0]]
    assert known.notna().mean() > 0.95
    assert_allclose(known.dropna(), others.fittedvalues[known.dropna().index], atol=1e-8)


def test_predictions_add_the_effects(data, fit):
    one, new = fit[0.6], data[data["firm"] != 7][::9]
    effects = sum(new[name].map(table) for name, table in one.absorbed_effects.items())
    expected = new[["w", "d"]] @ one.params[["w", "d"]] + effects
    assert_allclose(one.predict(new.drop(columns="z"), "latent", vrank=0.5), expected)
    assert_allclose(one.predict(new), one.fittedvalues[new.index], atol=1e-12)
    assert one.predict(new.assign(firm=np.nan)).isna().all()
    with pytest.raises(DataError, match=r"'firm' has the level .*555.*not seen"):
        one.predict(new.assign(firm=555))


def test_levels_that_no_row_connects_cannot_be_combined(data):
    split = data.assign(year=data["year"] + 100 * (data["firm"] < 20))
    fit = cqreg.quantreg("d ~ z | firm + year", split).fit(**NONE)
    assert_allclose(fit.predict(split), fit.fittedvalues)
    with pytest.raises(DataError, match="no row connects"):
        fit.predict(split.assign(firm=0))


def test_prediction_intervals_allow_for_the_error_of_the_effects():
    random, firm = np.random.default_rng(0), np.arange(6000) // 30
    x = 50 + random.normal(size=6000)
    truth = x + random.normal(size=200)[firm]
    data = {"y": truth + random.normal(size=6000), "x": x, "firm": firm}
    bands = cqreg.quantreg("y ~ x | firm", data).fit(**ANALYTIC).get_prediction().conf_int()
    assert 0.9 < np.mean((bands["lower"] < truth) & (truth < bands["upper"])) < 0.99


def test_marginal_effects_count_the_rows_above_the_limit(data, fit):
    effects = fit.get_margeff()
    assert_allclose(effects.params.loc["d"], fit.params.loc["d"] * (fit.fittedvalues > 1e-9).mean())
    assert_allclose(fit.get_margeff(at="mean").params, fit.params.loc[["w", "d"]])
    moved = cqreg.cqiv(IV, data.assign(d=data["d"] + 100)).fit([0.4, 0.6], **ANALYTIC)
    assert_allclose(moved.get_margeff().bse, effects.bse, rtol=1e-3)
    with pytest.raises(CQRegError, match="'year' is absorbed"):
        fit.get_margeff(variables="year")


@pytest.mark.filterwarnings("ignore:There are few effective")  # A size has six firms.
@pytest.mark.parametrize("trait", ["size", "C(size)"])
def test_a_trait_of_the_groups_has_no_marginal_effect(data, trait):
    fit = cqreg.quantreg(f"d ~ z + z:{trait} | firm", data).fit(**ANALYTIC)
    with pytest.warns(SpecificationWarning, match="explain 'size'"):
        effects = fit.get_margeff().params
    assert list(effects.dropna().index) == ["z"]


def test_a_trait_by_period_is_measured_from_the_first_period(data):
    data = data.assign(third=data["year"] // 5)
    fit = cqreg.quantreg("d ~ z + size:C(third) | firm + year", data).fit(0.45, **ANALYTIC)
    by_hand = "d ~ z + I(size * (third == 1)) + I(size * (third == 2)) | firm + year"
    assert list(fit.params.index) == ["z", "size:C(third)[1]", "size:C(third)[2]"]
    assert_allclose(fit.params, slopes(by_hand, data))
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_curves_lie_at_the_mean_effect(data, fit):
    one = fit[0.6]
    x, y = one.plot_curves("d", which="latent").axes[0].lines[0].get_data()
    rows = data.assign(d=x[0], w=data["w"].mean())
    assert y[0] == pytest.approx(one.predict(rows, "latent", vrank=0.5).mean())


def test_tables_have_one_line_a_factor(data, fit):
    plain = cqreg.cqiv("y ~ w + d", data).fit(**ANALYTIC)
    for text in (fit.summary().as_text(), cqreg.compare([plain, fit]).as_text()):
        assert text.count("Absorbed: firm") == text.count("Absorbed: year") == 1
    assert "40 clusters of firm" in fit.summary().as_text()
    assert fit.exogeneity_test().pvalue < 1e-6


def test_saved_and_pickled_results_are_whole(data, fit, tmp_path):
    fit.save(tmp_path / "fit")
    for again in (cqreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert again.summary().as_text() == fit.summary().as_text()
        pd.testing.assert_frame_equal(again.absorbed_effects["firm"], fit.absorbed_effects["firm"])
        assert_allclose(again[0.6].get_prediction(data).se, fit.get_prediction(data).se[0.6])
        assert_allclose(again.model.fit(0.4, **ANALYTIC).bse, fit.bse[0.4])
