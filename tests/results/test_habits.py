"""What users of statsmodels and linearmodels type works as it does there, or says what does."""

import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.base.model import LikelihoodModelResults

import cqreg
from cqreg._design.limits import Limits
from cqreg._models.shared.censored import null_objective
from tests.results.examples import ALL, DATA, SELECTION, Q, fitted

FORMULA = "latent ~ x + g + k"
# From R: logLik(AER::tobit(hours ~ 1, data = mroz)).
NULL_LLF = -3954.89177695
MODELS = {
    "quantreg": lambda: cqreg.quantreg(FORMULA, DATA),
    "cqiv": lambda: cqreg.cqiv("y ~ x | d ~ z", DATA, first_stage="ols"),
    "ivqr": lambda: cqreg.ivqr("latent ~ x | d ~ z", DATA),
    "scfcq": lambda: cqreg.scfcq("y ~ x | d ~ z", DATA),
    "blundell_powell": lambda: cqreg.blundell_powell("y ~ x | d ~ z", DATA),
    "ahn_powell": lambda: cqreg.ahn_powell("wage ~ x + k", DATA, selection=SELECTION),
    "chen_khan": lambda: cqreg.chen_khan("wage ~ x + k", DATA, selection=SELECTION),
    "tobit": lambda: cqreg.tobit("y ~ x | d ~ z", DATA),
    "heckman": lambda: cqreg.heckman("wage ~ x + k", DATA, selection=SELECTION),
}
pytestmark = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")


def members(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def twin(res):
    """statsmodels' own results class around our estimates and their covariance."""
    model = smf.ols(FORMULA, DATA)
    names = model.exog_names
    covariance = res.cov_params().loc[names, names].to_numpy()
    theirs = LikelihoodModelResults(model, res.params[names].to_numpy(), covariance)
    theirs.df_resid = model.df_resid
    return theirs


@pytest.fixture(scope="module")
def median():
    return cqreg.quantreg(FORMULA, DATA).fit(cov_type="robust")


@pytest.fixture(scope="module")
def uncensored_tobit():
    return cqreg.tobit(FORMULA, DATA, left=-100)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_takes_the_spellings_of_the_sandwich(name):
    model = MODELS[name]()
    own = model.fit(cov_type="robust" if name in ("tobit", "heckman") else "analytic")
    for cov_type in ("robust", "HC0", "HC1"):
        assert_allclose(model.fit(cov_type=cov_type).cov_params(), own.cov_params())
    clustered = model.fit(cov_type="analytic", cluster="village")
    assert not np.allclose(clustered.bse, own.bse)
    for options in (
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA["village"]}},
        {"cov_type": "clustered", "clusters": DATA["village"].to_numpy()},
    ):
        assert_allclose(model.fit(**options).cov_params(), clustered.cov_params())


def test_without_censoring_the_sandwiches_are_those_of_least_squares(uncensored_tobit):
    ols = smf.ols(FORMULA, DATA)
    ours, theirs = uncensored_tobit.fit(cov_type="HC0"), ols.fit(cov_type="HC0")
    assert_allclose(ours.bse, theirs.bse[ours.bse.index], rtol=1e-6)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["village"]}}
    ours, theirs = uncensored_tobit.fit(**options), ols.fit(**options)
    # Least squares has the further factor (n - 1)/(n - k).
    factor = np.sqrt((len(DATA) - 1) / theirs.df_resid)
    assert_allclose(ours.bse * factor, theirs.bse[ours.bse.index], rtol=1e-6)
    assert ours.f_test("x = 0, k = 0").df_denom == theirs.f_test("x = 0, k = 0").df_denom == 39


def test_robust_errors_are_not_clustered_on_an_absorbed_factor():
    model = cqreg.quantreg("latent ~ x | village", DATA)
    robust = model.fit(cov_type="HC1")
    assert_allclose(robust.bse, model.fit(cov_type="analytic", cluster=False).bse)
    assert "clusters" not in robust.summary().as_text()
    assert robust.df_resid == smf.ols("latent ~ x + C(village)", DATA).df_resid


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"cov_type": "cluster"}, "needs the groups"),
        ({"cov_type": "HC1", "cov_kwds": {"groups": "village"}}, "cov_type='cluster'"),
        ({"cluster": "g", "cov_kwds": {"groups": "village"}}, "Keep one"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": DATA[["village", "k", "g"]]}}, "or two"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "village"}}, "only 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": "village"}, "must be a dict"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "cluster="),
        ({"cov_type": "HC3"}, "cov_type='robust'"),
        ({"vcov": "nonrobust"}, "cov_type='robust'"),
        ({"vcov": "robust", "cov_type": "none"}, "same thing"),
        ({"use_t": True}, "f_test"),
        ({"max_iter": 5000}, "Leave it out"),
        ({"kernel": "gau"}, "weighted_bootstrap"),
    ],
)
def test_what_a_fit_cannot_do_names_what_it_can(options, advice):
    with pytest.raises(cqreg.CQRegError, match=advice):
        cqreg.quantreg(FORMULA, DATA).fit(**options)


def test_an_unknown_keyword_is_still_a_type_error(median):
    for options in ({"max_iter": 5}, {"colour": "red"}):
        with pytest.raises(TypeError, match="keyword argument"):
            median.model.fit(**options)
    with pytest.raises(TypeError, match="by name: 'cov_type'"):
        median.model.fit(0.5, "robust")


@pytest.fixture(scope="module")
def their_members():
    return {
        *members(smf.quantreg("latent ~ x", DATA).fit()),
        *members(IV2SLS.from_formula("latent ~ 1 + [d ~ z + z2]", DATA).fit()),
        *members(IVGMM.from_formula("latent ~ 1 + [d ~ z + z2]", DATA).fit()),
    }


@pytest.mark.parametrize("name", ALL)
def test_each_of_their_members_is_there_or_names_its_stand_in(name, their_members):
    res = fitted(name)
    assert res.model.exog.shape == (len(res.model.endog), len(res.params))
    for member in sorted(their_members):
        if not hasattr(res, member):
            with pytest.raises(cqreg.CQRegError):
                getattr(res, member)
    assert not hasattr(res, "colour")


def test_each_of_their_keywords_is_taken_or_names_its_stand_in(median):
    model = smf.quantreg("latent ~ x", DATA)
    linear = IV2SLS.from_formula("latent ~ 1 + [d ~ z]", DATA)
    pairs = [(model, median.model), (linear, median.model)]
    pairs += [(model.fit(), median), (linear.fit(), median)]
    pairs.append((smf.probit(SELECTION, DATA).fit(disp=0), median))
    checked = 0
    for theirs, ours in pairs:
        for name in set(members(type(ours))) & set(members(theirs)) - {"from_formula"}:
            if not inspect.isfunction(getattr(type(ours), name)) or name == "summary2":
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                method = getattr(theirs, name)
            if not inspect.ismethod(method):
                continue
            own = inspect.signature(getattr(ours, name)).parameters
            for keyword, parameter in inspect.signature(method).parameters.items():
                if keyword not in own and not str(parameter).startswith("*"):
                    checked += 1
                    with pytest.raises((cqreg.CQRegError, TypeError)) as caught:
                        getattr(ours, name)(**{keyword: 2}, colour="red")
                    assert not re.search(f"unexpected keyword.*'{keyword}'", str(caught.value))
    assert checked > 30


def test_linearmodels_names_have_its_values_and_shapes(uncensored_tobit):
    ours = uncensored_tobit.fit(cov_type="robust", debiased=False)
    theirs = IV2SLS.from_formula("latent ~ 1 + x + g + k", DATA).fit(cov_type="robust")
    for name in ("std_errors", "tstats", "resids", "fitted_values", "idiosyncratic", "cov"):
        mine, other = getattr(ours, name), getattr(theirs, name)
        assert type(mine) is type(other)
        assert_allclose(mine, other.reindex_like(mine), rtol=1e-5, atol=1e-9)
    for name in ("df_resid", "has_constant", "debiased"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert_allclose(ours.conf_int(level=0.9), theirs.conf_int(0.9).loc[ours.params.index], 1e-5)
    tests = [
        (ours.f_statistic, theirs.f_statistic),
        (ours.wald_test(formula="x = 1, k = 0"), theirs.wald_test(formula="x = 1, k = 0")),
        (ours.wald_test(np.eye(5)[:1], [0.5]), theirs.wald_test(np.eye(5)[:1], np.array([0.5]))),
    ]
    for mine, other in tests:
        assert (mine.stat, mine.df) == pytest.approx((other.stat, other.df), rel=1e-5)
        assert mine.pval == pytest.approx(other.pval, abs=1e-6)


def test_a_confidence_level_in_place_of_alpha_is_pointed_out(median):
    with pytest.warns(cqreg.SpecificationWarning, match=r"a 5% interval.*level=0.95"):
        median.conf_int(0.95)


def test_tests_are_those_of_statsmodels_on_the_same_covariance(median):
    theirs = twin(median)
    for hypothesis in ("k = 0.4", "k = 0, g[T.b] = g[T.c]"):
        mine, other = median.f_test(hypothesis), theirs.f_test(hypothesis)
        for name in ("fvalue", "pvalue", "df_num", "df_denom"):
            assert getattr(mine, name) == pytest.approx(getattr(other, name))
        mine, other = (res.t_test(r_matrix=hypothesis).summary_frame() for res in (median, theirs))
        assert list(mine.columns) == list(other.columns)
        assert_allclose(mine, other)
    slopes = theirs.f_test(np.eye(5)[1:])
    assert (median.fvalue, median.f_pvalue) == pytest.approx((slopes.fvalue, slopes.pvalue))
    assert median.wald_test("k = 0", scalar=True, use_f=False) == median.wald_test("k = 0")
    assert repr(median.f_test("k = 0")).splitlines()[1].startswith("F(1, 395) = ")
    with pytest.raises(cqreg.CQRegError, match=r"res\[0.4\].f_test"):
        fitted("cqiv").f_test("x = 0")


def test_whole_terms_are_tested_as_in_statsmodels():
    formula = "latent ~ x * g + bs(d, df=4)"
    ours = cqreg.tobit(formula, DATA, left=-100).fit(cov_type="HC0").wald_test_terms()
    theirs = smf.ols(formula, DATA).fit(cov_type="HC0").wald_test_terms(scalar=True)
    assert list(ours.summary_frame().columns) == list(theirs.summary_frame().columns)
    assert set(ours.table.index) == set(theirs.table.index)
    assert_allclose(ours.table, theirs.table.reindex_like(ours.table), rtol=1e-5, atol=1e-12)


def test_frames_have_statsmodels_columns(uncensored_tobit):
    ours, theirs = uncensored_tobit.fit(cov_type="HC0"), smf.ols(FORMULA, DATA).fit(cov_type="HC0")
    table, other = (res.summary2(alpha=0.1).tables[1] for res in (ours, theirs))
    assert list(table.columns) == list(other.columns)
    assert_allclose(table, other.loc[table.index], rtol=1e-5, atol=1e-9)
    assert_allclose(ours.summary_frame(0.1), table)
    assert ours.summary2().as_text() == ours.summary().as_text()
    assert (ours.df_model, ours.k_constant) == (theirs.df_model, theirs.k_constant)
    with pytest.raises(AttributeError, match="summary2"):
        _ = ours.summary().tables

    probit = smf.probit(SELECTION, DATA).fit(disp=0).get_margeff(dummy=True).summary_frame()
    effects = fitted("heckman").get_margeff("probability", dummy=True).summary_frame()
    assert list(effects.columns) == list(probit.columns)
    assert_allclose(effects.loc[probit.index], probit, rtol=1e-4, atol=1e-9)
    several = fitted("cqiv")
    assert_allclose(several.summary_frame().loc[0.6], several[0.6].summary_frame())


def test_the_pseudo_r_squared_is_statsmodels():
    ours = cqreg.quantreg(FORMULA, DATA).fit(Q, cov_type="none")
    theirs = [smf.quantreg(FORMULA, DATA).fit(q).prsquared for q in Q]
    assert_allclose(ours.prsquared[Q], theirs, rtol=1e-5)
    assert ours[0.6].prsquared == ours.prsquared[0.6]

    fits = {"ours": ours, "theirs": smf.quantreg(FORMULA, DATA).fit(0.8), "no": fitted("heckman")}
    row = cqreg.compare(fits, stats=["pseudo_r2"]).as_frame().loc["Pseudo R-squared"]
    assert list(row) == [*(f"{share:.3f}" for share in (*theirs, theirs[-1])), ""]
    assert f"{theirs[0]:.3f}" in ours.summary(stats="Pseudo R-squared").as_text()


def test_a_loaded_fits_table_evaluates_no_formula_unless_asked(median, tmp_path, monkeypatch):
    median.save(tmp_path / "fit.cqreg")
    loaded = cqreg.load(tmp_path / "fit.cqreg")
    with monkeypatch.context() as patched:
        patched.setattr("cqreg._design.setup.build_design", lambda *_, **__: pytest.fail("built"))
        assert "Observations" in cqreg.compare([loaded]).as_text()
    assert f"{median.prsquared:.3f}" in cqreg.compare([loaded], stats="pseudo_r2").as_text()


def powell_loss(y, fit, q, weights=1.0, left=None, right=None):
    residuals = y - (fit if left is None and right is None else np.clip(fit, left, right))
    return np.sum(weights * residuals * (q - (residuals < 0)))


@pytest.mark.parametrize(
    ("name", "weights", "limits"),
    [
        ("cqiv weighted", DATA["w"], {"left": 0}),
        ("cqiv two limits", 1.0, {"left": 0, "right": 3}),
        ("ivqr", 1.0, {}),
        ("ivqr censored", 1.0, {"right": 2}),
        ("cqiv row limits", 1.0, {"left": DATA["c"].to_numpy()}),
    ],
)
def test_with_limits_the_pseudo_r_squared_is_on_powells_objective(name, weights, limits, tmp_path):
    res = fitted(name)
    y = DATA[res.model.endog_names].to_numpy()
    for q in res.q:
        null = min(powell_loss(y, np.full(len(y), b), q, weights, **limits) for b in y)
        loss = powell_loss(y, res.fittedvalues[q].to_numpy(), q, weights)
        assert res.prsquared[q] == pytest.approx(1 - loss / null)
    res.save(tmp_path / "fit.cqreg")
    assert_allclose(cqreg.load(tmp_path / "fit.cqreg").prsquared, res.prsquared)


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.floats(0.05, 0.95), st.integers(1, 12))
def test_no_constant_beats_the_null_objective(seed, q, n):
    random = np.random.default_rng(seed)
    left = random.choice([-np.inf, -2, -1, 0], n)
    right = random.choice([np.inf, 0.5, 1, 2], n)
    y, weights = np.clip(random.integers(-3, 4, n), left, right), random.integers(0, 3, n) * 1.0
    best = min(powell_loss(y, b, q, weights, left, right) for b in np.arange(-4, 4.5, 0.5))
    assert null_objective(y, weights, Limits(left, right), q) == pytest.approx(best)


def test_tobits_pseudo_r_squared_is_mcfaddens(mroz):
    formula = "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
    res = cqreg.tobit(formula, mroz).fit()
    assert res.llnull == pytest.approx(NULL_LLF, abs=1e-5)
    assert res.llr == pytest.approx(2 * (res.llf - NULL_LLF))
    assert res.llr_pvalue == pytest.approx(stats.chi2.sf(res.llr, 7), rel=1e-9, abs=0)
    assert res.prsquared == pytest.approx(1 - res.llf / NULL_LLF)


def test_a_joint_likelihoods_null_keeps_the_other_equation():
    def censored_normal(params):
        law = stats.norm(params[0], np.exp(params[1]))
        return -np.where(DATA["y"] > 0, law.logpdf(DATA["y"]), law.logcdf(0)).sum()

    alone = -optimize.minimize(censored_normal, [0, 0]).fun
    model = cqreg.tobit("y ~ x | d ~ z", DATA)
    assert model.fit(method="two-step").llnull == pytest.approx(alone)
    assert model.fit().llnull == pytest.approx(alone + smf.ols("d ~ x + z", DATA).fit().llf)

    model = cqreg.heckman("wage ~ x + k", DATA, selection=SELECTION)
    apart = smf.probit(SELECTION, DATA).fit(disp=0).llf + smf.ols("wage ~ 1", DATA).fit().llf
    assert model.fit(method="mle").llnull == pytest.approx(apart)
    with pytest.raises(AttributeError, match="method='mle'"):
        _ = model.fit().prsquared


def test_sargan_and_j_stat_are_the_test_of_surplus_instruments():
    res = cqreg.quantreg("latent ~ x | d ~ z + z2", DATA).fit(cov_type="robust")
    assert res.sargan == res.j_stat == res.overid_test()
    assert res.sargan.df == 1
    assert fitted("ivqr").j_stat.pval == fitted("ivqr").overid_test().pvalue
    assert not hasattr(fitted("cqiv"), "sargan")


def test_a_models_arrays_are_those_that_statsmodels_would_fit():
    res = cqreg.quantreg("latent ~ x | d ~ z", DATA).fit(cov_type="none")
    theirs = sm.QuantReg(res.model.endog, res.model.exog).fit()
    assert_allclose(res.params, theirs.params, atol=1e-4)
    pd.testing.assert_series_equal(res.predict(exog=DATA), res.predict(DATA))
    assert_allclose(res.get_prediction(DATA).predicted_mean, theirs.fittedvalues, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "member", "owner"),
    [
        ("quantreg", "robust_set", "ivqr"),
        ("quantreg", "normality_test", "tobit"),
        ("tobit", "rho", "heckman"),
        ("tobit", "absorbed_effects", "cqiv"),
        ("tobit", "plot_diagnostics", "quantile model"),
    ],
)
def test_another_models_member_names_that_model(model, member, owner):
    data = cqreg.datasets.load_budget()
    results = getattr(cqreg, model)("alcohol ~ logexp", data).fit(cov_type="none")
    with pytest.raises(AttributeError, match=owner):
        getattr(results, member)
