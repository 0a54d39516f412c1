"""The cluster jackknife, two-way clusters, and the warning on effective clusters."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cqreg
from benchmarks.replicate.clusters import States, firms
from cqreg import CQRegError, DataError, SpecificationWarning
from cqreg._inference import sandwich

JACKKNIFE = {"cov_type": "jackknife", "cluster": "state", "n_jobs": 1}
ANALYTIC = {"cov_type": "analytic"}
FORMULA = "y ~ law + educ"


@pytest.fixture(scope="module")
def data():
    """Schooling is jittered so that each quantile regression has one solution."""
    random = np.random.default_rng(0)
    data = States(24, 7, people=600).survey(random)
    data["educ"] += random.uniform(size=len(data))
    return data.assign(w=random.uniform(0.5, 2, len(data)), spent=data["y"].clip(lower=0))


@pytest.fixture(scope="module")
def fit(data):
    return cqreg.quantreg(FORMULA, data, weights="w").fit([0.3, 0.5], **JACKKNIFE)


@pytest.fixture(scope="module")
def panel():
    data = firms(np.random.default_rng(1), 40, 15, 0.3, 0.2)
    return data.assign(z=np.random.default_rng(2).standard_normal(len(data)))


def by_refitting(estimate, data, cluster="state"):
    shifts = np.array([estimate(data[data[cluster] != g]) for g in data[cluster].unique()])
    shifts -= np.asarray(estimate(data))
    return shifts.T @ shifts * (len(shifts) - 1) / len(shifts)


def degrees(data, regressors, contrast):
    """1/ΣL² - 1, from the rows of (X'WX)⁻¹X'W."""
    x, w = np.asarray(regressors, float), data["w"].to_numpy()
    a = contrast @ np.linalg.solve(x.T * w @ x, x.T * w)
    shares = pd.Series(a**2).groupby(data["state"].to_numpy()).sum() / (a @ a)
    return 1 / (shares**2).sum() - 1


@pytest.mark.parametrize(
    "build",
    [
        lambda data: cqreg.quantreg(FORMULA, data, weights="w"),
        lambda data: cqreg.quantreg("y ~ educ + d | state", data, weights="w"),
        lambda data: cqreg.quantreg(f"{FORMULA} | d ~ z", data, first_stage="ols", control="vhat"),
        lambda data: cqreg.tobit("spent ~ law + educ | d ~ z", data, weights="w"),
    ],
)
def test_the_jackknife_is_the_spread_of_fits_without_each_cluster(data, build):
    expected = by_refitting(lambda part: build(part).fit(cov_type="none").params, data)
    assert_allclose(build(data).fit(**JACKKNIFE).bse, np.sqrt(np.diag(expected)), rtol=2e-3)


def test_it_covers_the_quantiles_jointly_whatever_the_threads(data, fit):
    def estimate(part):
        model = cqreg.quantreg(FORMULA, part, weights="w")
        return model.fit([0.3, 0.5], cov_type="none").params.T.to_numpy().ravel()

    assert_allclose(fit.cov_params(), by_refitting(estimate, data), rtol=1e-6)
    again = fit.model.fit([0.3, 0.5], **JACKKNIFE | {"n_jobs": 2, "seed": 1})
    assert again.bse.equals(fit.bse)


def test_without_clusters_a_likelihood_leaves_out_each_row(data):
    rows = data.iloc[::8].assign(row=lambda frame: range(len(frame)))
    fit = cqreg.tobit("y ~ educ", rows, left=-np.inf).fit(cov_type="jackknife", n_jobs=1)
    hc3 = smf.ols("y ~ educ", rows).fit(cov_type="HC3").bse
    assert_allclose(fit.bse, hc3 * np.sqrt(1 - 1 / len(rows)), rtol=1e-4)
    assert "leaving out each row" in str(fit.summary())


def test_quantiles_leave_out_many_small_clusters_at_a_time():
    """Single rows would give errors whose spread is that of an exponential variable."""
    samples = (firms(np.random.default_rng(seed), 2000, 1, 0.0, 0.0) for seed in range(8))
    fits = [cqreg.quantreg("y ~ x", each).fit(cov_type="jackknife", n_jobs=1) for each in samples]
    assert "random quarters" in str(fits[0].summary())
    ratios = np.array([each.bse["x"] for each in fits]) / np.sqrt(np.pi / 2 / 2000)
    assert 0.6 < ratios.min() < 1 < ratios.max() < 1.6


def test_each_term_and_contrast_has_its_own_effective_clusters(data, fit):
    x, median = np.c_[np.ones(len(data)), data[["law", "educ"]]], fit[0.5]
    expected = [degrees(data, x, contrast) for contrast in np.eye(3)]
    assert_allclose(median.df_inference, expected)
    assert_allclose(median.pvalues, 2 * stats.t.sf(abs(median.tvalues), expected))
    upper = median.params + stats.t.ppf(0.95, expected) * median.bse
    assert_allclose(median.conf_int(0.1)["upper"], upper)
    assert_allclose(median.tidy()["df"], expected)
    assert_allclose(fit.get_margeff().df_inference[0.5], expected[1:], rtol=1e-6)

    own, test = degrees(data, x, np.array([1, 1, 12])), "Intercept + law + 12 * educ = 1"
    contrast = median.t_test(test)
    assert contrast.pvalue == pytest.approx(2 * stats.t.sf(abs(contrast.statistic), own))
    assert median.wald_test(test).pvalue == pytest.approx(contrast.pvalue)
    assert median.f_test(test).df_denom == pytest.approx(own)
    prediction = fit.get_prediction(pd.DataFrame({"law": [1], "educ": [12]}))
    assert_allclose(prediction.conf_int().loc[0.5], contrast.conf_int())


def test_a_contrast_does_not_depend_on_the_base_level(data):
    data = data.assign(region=np.digitize(data["state"], [3, 13]))
    rare, common = (
        cqreg.tobit(f"spent ~ educ + C(region, contr.treatment(base={base}))", data).fit(
            **JACKKNIFE
        )
        for base in (0, 1)
    )
    assert rare.df_inference.iloc[2:].max() < common.df_inference.iloc[3] / 2
    assert rare.t_test([0, 0, -1, 1]).pvalue == pytest.approx(common.pvalues.iloc[3], rel=1e-4)


def test_a_joint_test_of_equal_clusters_is_hotellings():
    """The regressors are the same in every cluster, so the estimate is the mean of theirs."""
    random, x = np.random.default_rng(3), np.linspace(-1, 1, 9)
    y = 0.3 + random.standard_normal((8, 9))
    data = pd.DataFrame({"x": np.tile(x, 8), "y": y.ravel(), "state": np.repeat(range(8), 9)})
    own = np.polyfit(x, y.T, 1)
    square = 8 * own.mean(axis=1) @ np.linalg.solve(np.cov(own), own.mean(axis=1))
    fit = cqreg.tobit("y ~ x", data, left=-np.inf).fit(**JACKKNIFE)
    test = fit.f_test("Intercept = 0, x = 0")
    assert (test.df_num, test.df_denom) == (2, pytest.approx(6))
    assert test.pvalue == pytest.approx(stats.f.sf(square * 6 / 14, 2, 6), rel=1e-4)


def test_bands_and_process_tests_use_t_too(fit):
    band, pointwise = (fit.conf_int(method=method)["upper"] for method in ("uniform", "normal"))
    assert ((pointwise < band) & (band < fit.conf_int(0.02)["upper"])).all()
    least = fit.pvalues.loc["law"].min()
    assert 0.9 * least < fit.process_test("law", "zero").pvalue < 2.2 * least
    with pytest.raises(CQRegError, match="needs bootstrap draws"):
        fit.conf_int(method="percentile")


def test_tables_say_t(fit):
    assert fit.use_t
    assert {"t", "P>|t|", "df"} <= set(str(fit[0.5].summary()).split())
    assert "t intervals" in " ".join(str(fit.summary()).split())
    assert "P>|t|" in fit[0.5].t_test("law = 0").summary_frame()
    assert "cluster jackknife" in str(cqreg.compare([fit[0.5]]))


def test_saved_fits_keep_their_degrees_of_freedom(fit, panel, tmp_path):
    both = cqreg.quantreg("y ~ x", panel).fit(cluster="firm + year", reps=20)
    for results in (fit, both):
        results.save(tmp_path / "fit.cqreg")
        for again in (cqreg.load(tmp_path / "fit.cqreg"), pickle.loads(pickle.dumps(results))):
            assert str(again.summary()) == str(results.summary())
            assert again.get_margeff().tidy().equals(results.get_margeff().tidy())


def test_the_dummies_of_clusters_fail_no_replication(data):
    for model in (cqreg.tobit, cqreg.quantreg):
        data = data[data.groupby("state")["y"].transform("size") > 20]
        fit = model(
            "y ~ educ + C(state)", data, **{"left": -np.inf} if model == cqreg.tobit else {}
        )
        assert fit.fit(**JACKKNIFE).diagnostics["failed_reps"].sum() == 0


def warning_of(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = cqreg.quantreg(formula, data).fit(**{"cluster": "state", **ANALYTIC, **options})
    return " ".join(caveat.text for caveat in fit.caveats)


def test_the_warning_names_the_terms_and_the_cure():
    random = np.random.default_rng(4)
    unequal, reform = States(40).survey(random), States(50, 5, 300).reform(random)
    for formula, data in ((FORMULA, unequal), (f"{FORMULA} | state + year", reform)):
        text = warning_of(formula, data)
        assert "'law'" in text
        assert "cov_type='jackknife'" in text
        assert "educ" not in text
        assert not warning_of(formula, data, cov_type="jackknife")
    assert not warning_of(FORMULA, States(40, equal=True).survey(random))
    assert not warning_of(FORMULA, States(50, shock=0.0).survey(random))


def test_a_reform_in_twenty_unequal_states_warns_before_its_shocks_show():
    """The default's intervals cover 86% here."""
    data = States(20, people=300).reform(np.random.default_rng(9))
    assert "'law'" in warning_of(f"{FORMULA} | state + year", data)


def test_it_sees_shocks_that_absorbed_effects_leave():
    data = States(30, people=3000).reform(np.random.default_rng(5))
    assert "'law'" in warning_of(f"{FORMULA} | state + year", data)


def test_the_jackknife_warns_of_a_single_control_cluster():
    data = States(30, 29, 300, equal=True).reform(np.random.default_rng(6))
    data["law"] = (data["state"] < 29) * (data["year"] > 2) * 1.0
    text = warning_of(f"{FORMULA} | state + year", data, cov_type="jackknife")
    assert "one cluster decides 'law'" in text


@pytest.mark.parametrize("cov_type", ["analytic", "jackknife"])
def test_one_treated_cluster_is_not_taken_for_a_clusters_dummy(cov_type):
    formula, random = f"{FORMULA} + C(year) + C(state)", np.random.default_rng(8)
    one, half = (States(24, treated, 240, equal=True).reform(random) for treated in (1, 12))
    assert "one cluster decides 'law'." in warning_of(formula, one, cov_type=cov_type)
    assert not warning_of(formula, half, cov_type=cov_type)
    assert "decides" not in warning_of(
        f"{FORMULA} + C(state):year | state", half, cov_type=cov_type
    )


def test_two_way_errors_are_statsmodels(panel):
    """With no limit the Tobit model is least squares. statsmodels has a further (n - 1)/(n - k)."""
    fit = cqreg.tobit("y ~ x + z", panel, left=-np.inf).fit(cluster=["firm", "year"])
    groups = {"groups": panel[["firm", "year"]].to_numpy()}
    theirs = smf.ols("y ~ x + z", panel).fit(cov_type="cluster", cov_kwds=groups, use_t=True)
    assert_allclose(fit.cov_params(), theirs.cov_params() * (600 - 3) / (600 - 1), rtol=1e-6)
    assert list(fit.df_inference) == [theirs.df_resid_inference] * 3 == [14] * 3


@pytest.mark.filterwarnings("ignore:There are few effective")
def test_every_spelling_of_two_ways_and_of_cells(panel):
    model = cqreg.quantreg(
        "y ~ x", panel.assign(**{"a + b": panel["firm"], "late": panel["year"] > 7})
    )
    both, cells = panel[["firm", "year"]], 2 * panel["firm"] + (panel["year"] > 7)
    spellings = [
        [
            "firm + year",
            "year+`a + b`",
            ("year", "firm"),
            both,
            both.to_numpy(),
            [both["firm"], "year"],
        ],
        [cells, "firm^late", "firm:late", ["firm ^ late"]],
        ["firm", "a + b"],
        ["year + firm^late", [cells, "year"]],
    ]
    for same in spellings:
        errors = [model.fit(cluster=cluster, reps=10).bse for cluster in same]
        assert all(each.equals(errors[0]) for each in errors)
    nested = model.fit(cluster="firm + firm^late", **ANALYTIC)
    assert_allclose(nested.bse, model.fit(cluster="firm", **ANALYTIC).bse)
    for cluster, fault in (("firm + year + late", "one way or two"), ("firm^yaer", "'year'")):
        with pytest.raises(DataError, match=fault):
            model.fit(cluster=cluster)


@pytest.mark.parametrize("cluster", ["firm + year", "firm^late"])
def test_a_row_needs_every_label(panel, cluster):
    gaps = panel.assign(year=panel["year"].mask(panel.index < 7), late=lambda d: d["year"] // 8)
    fits = [cqreg.quantreg("y ~ x", d).fit(cluster=cluster, **ANALYTIC) for d in (gaps, gaps[7:])]
    assert fits[0].nobs == 593
    assert_allclose(fits[0].bse, fits[1].bse)


@pytest.mark.parametrize(
    ("shares", "cov_type"), [((0.3, 0.2), "pairs_bootstrap"), ((0.0, 0.0), "weighted_bootstrap")]
)
def test_the_two_way_bootstrap_agrees_with_the_formula(shares, cov_type):
    """A product of weights would be 1.7 times as large where the rows are independent."""
    model = cqreg.tobit("y ~ x", firms(np.random.default_rng(7), 30, 20, *shares), left=-np.inf)
    drawn, formula = (
        model.fit(cluster="firm + year", cov_type=kind, reps=400, n_jobs=1)
        for kind in (cov_type, "analytic")
    )
    assert_allclose(drawn.bse, formula.bse, rtol=0.2)
    assert_allclose(drawn.draws.std(), drawn.bse)


def test_few_clusters_in_one_way(panel):
    with pytest.warns(SpecificationWarning, match="only 3 clusters in one way"):
        cqreg.quantreg("y ~ x", panel[panel["year"] < 3]).fit(cluster="firm + year", **ANALYTIC)


def test_noisy_draws_leave_no_less_than_the_smaller_way():
    parts = [np.array([[variance]]) for variance in (0.8, 0.6, 1.3)]
    assert sandwich.combined(parts, 1) == pytest.approx(0.1)
    assert sandwich.combined(parts, 1, replicated=True) == pytest.approx(0.6)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3))
def test_a_two_way_covariance_is_positive_in_any_units(seed, width, quantiles):
    random, size = np.random.default_rng(seed), width * quantiles
    parts = [s @ s.T / s.shape[1] for s in (random.standard_normal((size, n)) for n in (20, 3, 60))]
    found, units = sandwich.combined(parts, width), 10.0 ** random.uniform(-4, 4, size)
    assert np.linalg.eigvalsh(found).min() > -1e-7
    scale = np.outer(units, units)
    assert_allclose(sandwich.combined([p * scale for p in parts], width) / scale, found, atol=1e-8)
    alone = sandwich.combined([part[:width, :width] for part in parts], width)
    assert_allclose(found[:width, :width], alone, atol=1e-8)
    if np.linalg.eigvalsh(usual := parts[0] + parts[1] - parts[2]).min() > 0:
        assert_allclose(found, usual)
