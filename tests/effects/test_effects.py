from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import cqreg
from tests.results.examples import ANALYTIC, DATA, PREDICTING, SELECTION, SLOPES_ONLY, Q, fitted

ENGEL = "alcohol ~ {} + nkids | logexp ~ logwages"
NONE = {"cov_type": "none"}


def predictions(res, which, **changes):
    """By row and quantile, with each row's control held where it was."""
    vrank, first = None, res.first_stage
    if first is not None and not isinstance(res.model, cqreg.IVQR):
        ranks = first.control.filter(like="vrank").to_numpy().T
        vrank = dict(zip(first.diagnostics.index, ranks, strict=True))
    return pd.DataFrame(res.predict(DATA.drop(columns="dsq").assign(**changes), which, vrank))


def row_effects(res, which, label):
    if label.startswith("g["):
        return predictions(res, which, g=label[-2]) - predictions(res, which, g="a")
    if label.startswith("k"):
        return predictions(res, which, k=1) - predictions(res, which, k=0)
    ahead, here, behind = (
        predictions(res, which, **{label: DATA[label] + step}) for step in (1e-6, 0, -1e-6)
    )
    # A fit that is exactly at a limit moves one way only, and has no effect there.
    at_limit = ((ahead - here).abs() < 1e-14) | ((behind - here).abs() < 1e-14)
    return ((ahead - behind) / 2e-6).mask(at_limit, 0.0)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *product([name for name in PREDICTING if name != "quantreg grid"], ["corner"]),
        *product(["cqiv", "cqiv weighted", "tobit iv"], ["latent"]),
        *product(["tobit", "tobit iv", "heckman", "heckman mle"], ["conditional", "probability"]),
    ],
)
def test_effects_are_mean_differences_of_predictions(name, kind):
    res = fitted(name)
    weights = DATA["w"] if name in ("cqiv weighted", "heckman mle") else DATA["w"] ** 0
    for label, effect in pd.DataFrame(res.get_margeff(kind).params).iterrows():
        rows = row_effects(res, kind.replace("corner", "censored"), label).dropna(how="all")
        expected = np.average(rows, axis=0, weights=weights[rows.index])
        assert_allclose(effect, expected, rtol=1e-6, atol=1e-8, err_msg=label)


@pytest.mark.parametrize("square", ["logexp2", "I(logexp**2)", "poly(logexp, 2)"])
def test_engel_corner_effects(engel, square):
    res = cqreg.cqiv(ENGEL.format(square), engel).fit([0.25, 0.5, 0.75, 0.9], **NONE)
    effects = res.get_margeff().params.loc["logexp"]
    assert_allclose(effects.iloc[1:], [0.012690, -0.028194, -0.088631], atol=5e-7)
    # At 0.25 the fit passes exactly through some censored rows. The independent figure counts
    # one of them as above the limit, by rounding; with that row's slope the two agree.
    fit, rank = res[0.25], res.first_stage.control["vrank"]
    at_limit = fit.predict(which="latent").abs() < 1e-12
    ahead, behind = (
        fit.predict(engel[["nkids"]].assign(logexp=engel["logexp"] + step), "latent", rank)
        for step in (0.5, -0.5)
    )
    with_one_more = effects[0.25] + (ahead - behind)[at_limit] / len(engel)
    assert (engel["alcohol"][at_limit] == 0).all()
    assert (with_one_more - 0.013056).abs().min() < 5e-7
    assert effects[0.25] == pytest.approx(
        (ahead - behind)[fit.predict() > 1e-12].sum() / len(engel)
    )


@pytest.mark.parametrize("at", ["overall", "mean", {"d": 1.0}])
def test_every_spelling_of_a_square_gives_the_same_effects(at):
    tables = [
        cqreg.cqiv(f"y ~ x + {square} | d ~ z", DATA, first_stage="ols", derived=derived)
        .fit(Q, reps=10, n_jobs=1)
        .get_margeff(at=at)
        .tidy()[["estimate", "std_error"]]
        for square, derived in [
            ("dsq", None),
            ("dsq", {"dsq": "d**2"}),
            ("I(d**2)", None),
            ("poly(d, 2)", None),
        ]
    ]
    for table in tables[1:]:
        assert_allclose(table, tables[0], rtol=1e-6)


def test_each_draw_has_its_own_effect():
    res = fitted("cqiv")[0.4]
    rows = DATA.assign(Intercept=1.0, **{f"g[T.{g}]": DATA["g"] == g for g in "bc"})
    matrix = rows.join(res.first_stage.control)[res.params.index].astype(float)
    slopes = res.draws["d"].to_numpy() + 2 * np.outer(DATA["d"], res.draws["dsq"])
    expected = ((matrix @ res.draws.T > 1e-12) * slopes).mean()
    assert_allclose(res.get_margeff().draws["d"], expected, rtol=1e-7)


def test_latent_errors_are_exact_across_quantiles():
    res = cqreg.cqiv("y ~ x + dsq | d ~ z", DATA).fit(Q, **ANALYTIC)
    matrix = np.kron(np.eye(3), [0, 0, 2 * DATA["d"].mean(), 1, 0])
    expected = matrix @ res.cov_params().to_numpy() @ matrix.T
    assert_allclose(res.get_margeff("latent", variables="d").cov_params(), expected, rtol=1e-6)


def test_analytic_corner_errors_are_those_of_normal_coefficients():
    res = fitted("cqiv right")[0.6]
    matrix = DATA.assign(Intercept=1.0).join(res.first_stage.control)[res.params.index].to_numpy()
    draws = np.random.default_rng(1).multivariate_normal(res.params, res.cov_params(), 5000)
    simulated = (matrix @ draws.T < 2).mean(axis=0) * draws[:, 2]
    assert res.get_margeff().bse["d"] == pytest.approx(simulated.std(), rel=0.1)


def test_tobit_errors_are_the_delta_method(mroz):
    names = ["nwifeinc", "educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]
    res = cqreg.tobit(f"hours ~ {' + '.join(names)}", mroz).fit()
    matrix = np.column_stack([np.ones(len(mroz)), mroz[names]])

    def loglikelihood(theta):
        index, hours = matrix @ theta[:-1], mroz["hours"].to_numpy()
        seen, unseen = norm.logpdf(hours, index, theta[-1]), norm.logcdf(-index / theta[-1])
        return np.where(hours > 0, seen, unseen).sum()

    def effect(theta):
        return theta[2] * norm.cdf(matrix @ theta[:-1] / theta[-1]).mean()

    theta = np.append(res.params, res.sigma)
    gradient = approx_fprime(theta, effect, centered=True)
    error = np.sqrt(gradient @ np.linalg.solve(-approx_hess(theta, loglikelihood), gradient))
    effects = res.get_margeff(variables="educ")
    assert effects.params["educ"] == pytest.approx(47.47311, abs=1e-5)
    assert effects.bse["educ"] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_effects_on_selection_are_statsmodels_probit_effects(at):
    expected = smf.probit(SELECTION, DATA).fit(disp=0).get_margeff(at, dummy=True)
    effects = fitted("heckman").get_margeff("probability", at)
    assert list(effects.params.index) == ["x", "k", "z"]
    assert_allclose(effects.params, expected.margeff, rtol=1e-6)
    assert_allclose(effects.bse, expected.margeff_se, rtol=1e-5)


def test_an_average_over_fewer_rows_says_so():
    text = fitted("heckman").get_margeff("conditional").summary().as_text()
    assert f"the {DATA['s'].sum()} rows in which every regressor is known" in text


def test_at_the_mean_squares_follow_and_factors_are_shares():
    res = fitted("tobit iv")
    means = DATA.assign(**{f"g[T.{g}]": DATA["g"] == g for g in "bc"}).mean(numeric_only=True)
    means["Intercept"], means["dsq"], means["vhat"] = 1.0, means["d"] ** 2, 0.0
    chance = norm.cdf((means[res.params.index] @ res.params - means["c"]) / res.sigma)
    slope = res.params["d"] + 2 * means["d"] * res.params["dsq"]
    assert res.get_margeff(at="mean").params["d"] == pytest.approx(chance * slope)


def test_given_values_and_ranks():
    res = fitted("cqiv weighted")
    effects = res.get_margeff("latent", {"g": "b", "vrank": 0.9}, "x").params.loc["x"]
    terms = res.params.loc[["center(x)", "center(x):g[T.b]", "vhat:x"]]
    assert_allclose(effects, [1, 1, norm.ppf(0.9)] @ terms)


def test_a_factor_keeps_the_base_level_of_its_coefficients():
    res = cqreg.quantreg("latent ~ C(g, contr.treatment('b')) + x", DATA).fit(**ANALYTIC)
    effects = res.get_margeff(variables="g")
    assert list(effects.params.index) == ["g[T.a]", "g[T.c]"]
    assert_allclose(effects.params, res.params.filter(like="[T."))
    assert "changes from g = b" in effects.summary().as_text()


def test_a_number_that_only_the_first_stage_takes_as_categories_has_a_slope():
    data = DATA.assign(age=np.round(DATA["x"]).astype(int))
    res = cqreg.quantreg("latent ~ age | d ~ z", data, first_stage_exog="C(age)").fit(**NONE)
    assert_allclose(res.get_margeff().params, res.params[["age", "d"]])


def test_booleans_are_dummies():
    data = DATA.assign(k=DATA["k"].astype(bool))
    res = cqreg.tobit("y_both ~ x + g + k", data, left=0, right=3).fit()
    for at in ("overall", "mean"):
        assert_allclose(res.get_margeff(at=at).params, fitted("tobit").get_margeff(at=at).params)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_arrays_give_the_formulas_effects_and_none_for_the_constant(at):
    expected = cqreg.cqiv("y ~ x + k | d ~ z", DATA).fit(Q, **NONE).get_margeff(at=at)
    assert_allclose(fitted("cqiv arrays").get_margeff(at=at).params, expected.params)


@pytest.mark.parametrize("name", SLOPES_ONLY)
def test_slopes_alone_are_latent_effects(name):
    res = fitted(name)
    assert_allclose(res.get_margeff().params, res.params)
    assert_allclose(res.get_margeff().bse, res.bse)
    with pytest.raises(cqreg.CQRegError, match="kind='latent'"):
        res.get_margeff("corner")


@pytest.mark.parametrize("scale", [1e-8, 1e9])
def test_logarithms_in_any_units(scale):
    data = DATA.assign(income=scale * np.exp(3 * DATA["x"]))
    res = cqreg.quantreg("latent ~ np.log(income)", data).fit(**NONE)
    expected = res.params.iloc[1] * (1 / data["income"]).mean()
    assert res.get_margeff().params["income"] == pytest.approx(expected, rel=1e-7)


def test_a_jump_is_not_a_slope():
    data = DATA.assign(age=np.round(5 * DATA["x"]))
    res = cqreg.quantreg("latent ~ age + I(age > 0)", data).fit(**NONE)
    assert res.get_margeff().params["age"] == pytest.approx(res.params["age"])
    res = cqreg.quantreg("latent ~ I(age > 0)", data).fit(**NONE)
    with pytest.warns(cqreg.SpecificationWarning, match="only through steps"):
        assert np.isnan(res.get_margeff().params["age"])


def test_a_stated_column_that_reads_other_rows():
    res = cqreg.tobit("y ~ d + spread", DATA, derived={"spread": "(d - d.mean())**2"}).fit()
    assert res.get_margeff("latent").params["d"] == pytest.approx(res.params["d"])
    res = cqreg.tobit("y ~ d + spread", DATA, derived={"spread": "d.rank()"}).fit()
    with pytest.raises(cqreg.FormulaError, match="'spread' depends on other rows"):
        res.get_margeff()


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_dates_stay_as_they_are(at):
    data = DATA.assign(day=pd.date_range("2020", periods=len(DATA)))
    res = cqreg.tobit("y ~ x + I(day > '2020-06-01')", data).fit()
    dummy = cqreg.tobit("y ~ x + late", data.assign(late=data["day"] > "2020-06-01")).fit()
    assert_allclose(res.get_margeff(at=at).params, dummy.get_margeff(at=at).params[["x"]])
    assert_allclose(*(r.plot_curves("x").axes[0].lines[0].get_ydata() for r in (res, dummy)))
    with pytest.raises(cqreg.CQRegError, match="'day' holds dates"):
        res.get_margeff(variables="day")


def test_a_group_that_is_always_censored_gives_nan_and_never_zero():
    never = np.arange(len(DATA)) < 40
    data = DATA.assign(never=never.astype(int), y=DATA["y"].mask(never, 0.0))
    with pytest.warns(cqreg.NotIdentifiedWarning):
        res = cqreg.cqiv("y ~ d + never", data).fit(0.6, **ANALYTIC)
    effects = res.get_margeff()
    assert np.isnan(effects.params["never"])
    assert effects.params["d"] == pytest.approx(res.params["d"] * (res.predict() > 1e-12).mean())
    assert res.predict()[never].isna().all()
    for at in ("mean", {"never": 1}):
        assert res.get_margeff(at=at).params.isna().all()
    assert res.get_margeff(at={"never": 0}).params["d"] > effects.params["d"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "probability"}, "'corner', 'latent'"),
        ({"at": "median"}, "'overall', 'mean' or a dict"),
        ({"at": {"d": [[1, 2]]}}, "one value for 'd'"),
        ({"at": {"g": "north"}}, "level 'north'"),
        ({"at": {"dsq": 1}}, "computed from 'd'"),
        ({"variables": "z"}, "not a variable of the model"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(cqreg.CQRegError, match=message):
        fitted("cqiv").get_margeff(**arguments)
