"""Quantile regression under selection, against R, linear programs and known parameters."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri

import cqreg
from benchmarks.replicate.offers import MROZ, Offers
from cqreg._models.copula.copulas import Levels
from cqreg._models.copula.estimator import RotatedProblem
from cqreg._solvers.whitening import Whitened

WAGE = "lwage ~ educ + exper + expersq"
WORKS = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
TAILS, SURVEY = [0.1, 0.5, 0.9], Offers()


@cache
def mroz(copula="gaussian"):
    return cqreg.qregsel(WAGE, cqreg.datasets.load_mroz(), selection=WORKS, copula=copula)


def drawn(design, n=None, seed=0):
    return design.draw(np.random.default_rng(seed), n)


def model(design, data, **options):
    return cqreg.qregsel(design.formula, data, selection=design.selection, **options)


def assert_near_truth(res, design, terms=("Intercept", "educ", "exper")):
    truth = pd.DataFrame({q: {term: design.truth(term, q) for term in terms} for q in res.q})
    assert (((res.params - truth) / res.bse).loc[list(terms)].abs() < 3).all(axis=None)
    assert abs(res.rho - design.true_rho) < 3 * res.ancillary.bse["rho"]


def level(copula, q, index, rho):
    """The share below the quantile among the selected, from the textbook's formulas."""
    p = ndtr(index)
    if copula == "frank":
        theta = -6 * rho / np.sqrt(1 - rho**2)
        joint = np.log1p(np.expm1(-theta * q) * np.expm1(-theta * p) / np.expm1(-theta))
        return -joint / theta / p

    def density(v):
        return np.exp(-(v**2) / 2) * ndtr((ndtri(q) - rho * v) / np.sqrt(1 - rho**2))

    return quad(density, -index, 9)[0] / np.sqrt(2 * np.pi) / p


def linear_program(x, y, levels, weights):
    """The coefficients, and each row's weighted sign from the dual."""
    bounds = np.column_stack([weights * (levels - 1), weights * levels])
    dual = linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds)
    return -dual.eqlin.marginals, -dual.x


@pytest.mark.parametrize(
    ("copula", "slopes"),
    [("gaussian", [0.1162402, 0.1282076, 0.1271911]), ("frank", [0.1256312, 0.1354503, 0.1290424])],
)
def test_a_fixed_rho_gives_the_slopes_of_rs_rotated_fit(copula, slopes):
    res = mroz(copula).fit(TAILS, rho=0.5, cov_type="none")
    assert_allclose(res.params.loc["educ"], slopes, atol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(["gaussian", "frank"]),
    st.floats(0.01, 0.99),
    st.floats(-3, 4),
    st.floats(0.01, 0.95) | st.floats(-0.95, -0.01),
)
def test_levels_follow_the_copula(copula, q, index, rho):
    found = Levels(copula, np.array([index]))(np.array([q]), rho).item()
    assert found == pytest.approx(level(copula, q, index, rho), abs=2e-6)


@pytest.mark.parametrize("copula", ["gaussian", "frank"])
@pytest.mark.parametrize("rho", [-0.99, 0.99])
def test_levels_stay_inside_the_unit_interval(copula, rho):
    levels = Levels(copula, np.linspace(-9, 9, 5001))(np.array([0.005, 0.5, 0.995]), rho)
    assert 0 < levels.min() < levels.max() < 1


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 1e6]))
def test_the_rotated_fit_solves_its_linear_program(seed, unit):
    random = np.random.default_rng(seed)
    x = np.vstack([np.ones(80), random.lognormal(size=80), np.arange(80) < 4])
    y, weights = x[1] * random.standard_t(2, 80) + 50, random.exponential(size=80)
    levels = random.beta(0.3, 0.6, (2, 80)).clip(1e-6, 1 - 1e-6)
    problem = RotatedProblem(Whitened.of(x, weights)[0], unit * y, unit * np.array([50.0, 0, 0]))
    planes = problem.solve(np.array([0.2, 0.7]), levels, np.tile(weights, (2, 1)), np.zeros((2, 3)))
    for plane, own in zip(planes, levels, strict=True):
        expected = linear_program(x.T, y, own, weights)[0]
        assert_allclose(plane.coefficients / unit, expected, atol=1e-7)


def test_the_estimate_solves_the_papers_moment_in_a_plain_implementation():
    design = Offers(MROZ, -0.3)
    data = drawn(design)  # Without ties, the dual solution is unique.
    res = model(design, data, copula="frank").fit([0.3, 0.7])
    probit = sm.Probit.from_formula(design.selection, data).fit(disp=False, cov_type="HC0")
    assert_allclose(res.selection.params, probit.params, rtol=1e-6)
    assert_allclose(res.selection.bse, probit.bse, rtol=1e-5)
    index, x, y = probit.fittedvalues[data["s"] == 1].to_numpy(), res.model.exog, res.model.endog

    def fit(q, rho):
        return linear_program(x, y, level("frank", q, index, rho), np.ones(len(y)))

    def moment(rho):
        return sum(ndtr(index) @ fit(q, rho)[1] for q in np.arange(1, 10) / 10)

    assert moment(res.rho - 1e-5) > 0 > moment(res.rho + 1e-5)
    assert_allclose(res.params[0.7], fit(0.7, res.rho)[0], atol=1e-7)


def test_rho_does_not_depend_on_the_quantiles_and_zero_is_plain_quantile_regression():
    assert mroz().fit(0.3).rho == mroz().fit(np.linspace(0.2, 0.8, 13)).rho
    plain = cqreg.quantreg(WAGE, cqreg.datasets.load_mroz()).fit(TAILS, cov_type="none")
    fixed = mroz().fit(TAILS, rho=0)
    assert_allclose(fixed.params, plain.params, atol=1e-9)
    assert np.isnan(fixed.ancillary.bse["rho"])
    assert "with rho fixed" in str(fixed.summary())


@pytest.mark.parametrize("design", [SURVEY, Offers(copula="frank", rho=-0.5), Offers(sampled=True)])
def test_known_parameters_which_plain_quantile_regression_misses(design):
    fitted = model(design, drawn(design, 20_000), copula=design.copula, weights="weight")
    res, plain = fitted.fit(TAILS), fitted.fit(0.5, rho=0)
    assert_near_truth(res, design)
    assert res.selection_test().pvalue < 1e-6
    assert (
        abs(plain.params["Intercept"] - design.truth("Intercept", 0.5)) > 3 * plain.bse["Intercept"]
    )


@pytest.mark.filterwarnings("ignore:There are few effective")
@pytest.mark.parametrize(
    ("design", "cluster"), [(Offers(clusters=150), "group"), (Offers(right=2.9), None)]
)
def test_analytic_errors_agree_with_the_bootstrap(design, cluster):
    fitted = model(design, drawn(design), right=design.right)
    analytic = fitted.fit([0.25, 0.5], cluster=cluster)
    boot = fitted.fit(
        [0.25, 0.5], cluster=cluster, cov_type="weighted_bootstrap", reps=80, n_jobs=1
    )
    assert np.mean((analytic.bse / boot.bse).to_numpy()) == pytest.approx(1, abs=0.15)
    assert_allclose(analytic.ancillary.bse, boot.ancillary.bse, rtol=0.3)


def test_copies_of_a_row_in_one_cluster_are_that_row():
    data = cqreg.datasets.load_mroz().assign(woman=range(753))
    twice = cqreg.qregsel(WAGE, pd.concat([data, data]), selection=WORKS).fit(cluster="woman")
    once = mroz().fit()
    assert twice.rho == pytest.approx(once.rho, abs=1e-5)
    assert twice.selection_test().statistic == pytest.approx(
        once.selection_test().statistic, rel=0.1
    )
    assert_allclose(twice.bse, once.bse, rtol=0.25)


def test_negating_the_outcome_mirrors_everything():
    data = drawn(Offers(right=2.9))
    res = model(SURVEY, data, right=2.9).fit([0.3, 0.8])
    mirror = model(SURVEY, data.assign(y=-data["y"]), left=-2.9).fit([0.2, 0.7])
    assert mirror.rho == pytest.approx(-res.rho, abs=1e-5)
    assert_allclose(-mirror.params.to_numpy()[:, ::-1], res.params, atol=1e-7)
    assert_allclose(mirror.bse.to_numpy()[:, ::-1], res.bse, rtol=1e-4)


def test_a_wild_outcome_counts_as_any_high_one():
    data = cqreg.datasets.load_mroz()
    data.loc[data["lwage"].idxmax(), "lwage"] = 1e9
    res, clean = cqreg.qregsel(WAGE, data, selection=WORKS).fit(), mroz().fit()
    assert_allclose([res.rho, *res.params], [clean.rho, *clean.params], atol=1e-6)
    assert_allclose(res.bse, clean.bse, rtol=0.02)


def test_the_set_ends_where_the_test_rejects_and_the_union_covers_each_fixed_fit():
    res = mroz().fit([0.4, 0.6])
    ((low, high),) = res.rho_set()
    assert low < res.rho < high
    assert res.rho_set(res.selection_test().pvalue)[0][1] == pytest.approx(0, abs=1e-3)
    union = res.conf_int(method="union")
    fixed = pd.concat(
        [mroz().fit([0.4, 0.6], rho=rho).conf_int() for rho in (low, 0, high)], axis=1
    )
    assert (union["lower"] <= fixed["lower"].min(axis=1) + 1e-9).all()
    assert (union["upper"] >= fixed["upper"].max(axis=1) - 1e-9).all()
    assert_allclose(res[0.6].tidy(method="union")["conf_low"], union.loc[0.6, "lower"])
    assert "95% union intervals" in str(res.summary(method="union"))
    assert f"{high:.4g}]" in res.plot_rho_set().axes[0].get_title()
    for other in (res.get_margeff(), res.interquantile(0.4, 0.6)):
        with pytest.raises(cqreg.CQRegError, match="method"):
            other.conf_int(method="union")


@pytest.mark.parametrize(
    ("excluded", "category", "text"),
    [
        (0.1, cqreg.WeakInstrumentWarning, "rho is weakly"),
        (0, cqreg.SpecificationWarning, "Every variable"),
    ],
)
def test_weak_identification_warns_and_has_a_wide_set(excluded, category, text):
    design = Offers(MROZ, 0.7, excluded=excluded)
    fitted = model(design, drawn(design))
    with pytest.warns(category, match=f"{text}.*rho_set"):
        res = fitted.fit()
    assert np.ptp(res.rho_set()) > 1
    assert not fitted.fit(rho=0.7).caveats


def test_rho_is_refused_where_the_regressors_span_the_propensity():
    fitted = cqreg.qregsel("lwage ~ city", cqreg.datasets.load_mroz(), selection="inlf ~ city")
    with pytest.raises(cqreg.DataError, match=r"rho is not identified.*fix rho"):
        fitted.fit()
    assert fitted.fit(rho=0.3).rho_set() == [(-0.99, 0.99)]


@pytest.mark.parametrize("rho", [1, -2.5, np.nan, "0.5", True, [0.1]])
def test_a_bad_rho_is_refused(rho):
    with pytest.raises(cqreg.CQRegError, match="rho must be a number from"):
        mroz().fit(rho=rho)


def test_a_thin_tail_warns_until_its_advice_is_followed():
    with pytest.warns(cqreg.SpecificationWarning, match=r"expected below the fit.*percentile"):
        mroz().fit(0.1, rho=0.8)
    res = mroz().fit(0.1, rho=0.8, cov_type="weighted_bootstrap", reps=10)
    assert not res.caveats


def test_a_category_in_which_everyone_works():
    design = Offers(rare=0.04)
    data = drawn(design)
    data.loc[data["rare"] == 1, ["s", "y"]] = np.column_stack([data["rare"], data["offer"]])[
        data["rare"] == 1
    ]
    with pytest.warns(cqreg.ConvergenceWarning, match="no finite coefficient for 'rare':"):
        res = model(design, data).fit([0.5])
    assert_near_truth(res, design, ("educ", "rare"))
    assert res.bse.loc["rare", 0.5] < 0.1


def test_top_coding_is_corrected_for_and_warned_of_if_undeclared():
    design = Offers(right=2.9)
    data = drawn(design, 12_000)
    with pytest.warns(cqreg.NotIdentifiedWarning, match=r"q = 0.999.*Try lower"):
        res = model(design, data, right=2.9).fit([0.8, 0.999])
    assert res.params[0.999].isna().all()
    assert (
        abs(res.params.loc["educ", 0.8] - design.truth("educ", 0.8)) < 3 * res.bse.loc["educ", 0.8]
    )
    assert res.predict()[0.8].max() == 2.9 < res.predict(which="latent")[0.8].max()
    with pytest.warns(cqreg.SpecificationWarning) as caught:
        naive = model(design, data).fit(0.8)
    assert "pass right=2.9" in str(caught[0].message)
    assert design.truth("educ", 0.8) - naive.params["educ"] > 3 * res.bse.loc["educ", 0.8]


def test_an_unselected_row_needs_no_limit():
    design = Offers(right=2.9, staggered=True)
    data = drawn(design)
    res = model(design, data, right="top").fit([0.5])
    blank = model(design, data.assign(top=data["top"].where(data["s"] == 1)), right="top").fit(
        [0.5]
    )
    assert_near_truth(res, design)
    assert (blank.nobs, blank.rho) == (res.nobs, res.rho)


def test_a_category_that_is_wholly_top_coded_loses_only_its_own_coefficient():
    design = Offers(right=2.9, rare=0.05)
    data = drawn(design)
    data.loc[(data["rare"] == 1) & (data["s"] == 1), "y"] = 2.9
    with pytest.warns(cqreg.NotIdentifiedWarning, match="'rare'"):
        res = model(design, data, right=2.9).fit([0.5])
    assert np.isnan(res.params.loc["rare", 0.5])
    assert_near_truth(res, design)


def test_saved_results_keep_their_numbers_and_their_set(tmp_path):
    res = mroz("frank").fit([0.25, 0.5], cluster="age")
    res.save(tmp_path / "fit.cqreg")
    for again in (cqreg.load(tmp_path / "fit.cqreg"), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary())
        assert again.selection_test().statistic == pytest.approx(res.selection_test().statistic)
    assert_allclose(again.rho_set(), res.rho_set())


def test_the_probability_of_selection_is_heckmans():
    heckman = cqreg.heckman(WAGE, cqreg.datasets.load_mroz(), selection=WORKS).fit()
    res = mroz().fit(TAILS)
    assert_allclose(res.predict(which="probability"), heckman.predict(which="probability"))
    assert "(0.1930)" in str(cqreg.compare([res[0.5], heckman]))


STATISTICS = ["q10", "q50", "q90", "mean"]


def statistics(values):
    return np.array([*values.quantile(TAILS), values.mean()])


@pytest.mark.parametrize("design", [SURVEY, Offers(right=3.2, staggered=True)])
def test_the_distribution_is_that_of_the_offers(design):
    data = drawn(design, 20_000)
    found = model(design, data, right="top").fit_distribution(TAILS, grid=50, cov_type="none")
    truth = statistics(data["offer"].clip(upper=data["top"]))
    assert not found.caveats  # Among the selected, the fit matches the sample.
    assert_allclose(found.params[STATISTICS], truth, atol=0.06)
    assert (statistics(data["y"].dropna()) - truth)[[0, 1, 3]].min() > 0.12


def test_the_gap_in_offers_where_all_of_one_group_work():
    women, men = drawn(SURVEY, 8000), drawn(replace(SURVEY, rho=0), seed=1)
    men = men.assign(s=1, y=men["offer"] + 0.2, kidlt6=0.0)
    data = pd.concat([men.assign(female=0), women.assign(female=1)], ignore_index=True)
    gap = model(SURVEY, data).decompose("female", q=TAILS, grid=20, reps=12, n_jobs=1)
    assert "female = 0: Everyone is selected" in str(gap.summary())
    assert not gap.caveats
    assert (np.abs(gap.total.params + 0.2) < 3 * gap.total.bse)[STATISTICS].all()
    assert gap.total.bse["q50"] < 0.06 < abs(women["y"].median() - men["y"].median() + 0.2)


def test_a_distribution_warns_if_the_unselected_lack_a_regressor():
    data = cqreg.datasets.load_mroz()
    data["city"] = data["city"].where(data["inlf"] == 1)
    with pytest.warns(cqreg.SpecificationWarning, match="leaves out 325 unselected rows"):
        cqreg.qregsel(WAGE + " + city", data, selection=WORKS).fit_distribution(cov_type="none")
