"""Tobit's and Heckman's tests of normality and of a constant scale, and their fits' screen."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan

import cqreg
from benchmarks.replicate import first_stages
from benchmarks.replicate.surveys import CENSORED, SELECTED
from cqreg._models.normal.assumptions import Assumption, statistic

HOURS, WAGE = CENSORED["hours"], SELECTED["wage"]
QUIET = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")


def model_of(design, data, **options):
    if hasattr(design, "selection"):
        return cqreg.heckman(design.formula, data, selection=design.selection, **options)
    return cqreg.tobit(design.formula, data, **design.limits, **options)


@QUIET
def test_without_censoring_they_are_jarque_bera_and_koenker():
    random = np.random.default_rng(0)
    data = pd.DataFrame(1.0 * (random.random((500, 2)) < 0.4), columns=["a", "b"])
    data["y"] = 100 + data["a"] + (1 + 0.2 * data["b"]) * random.standard_t(6, 500)
    fit = cqreg.tobit("y ~ a + b", data).fit()
    residuals = data["y"] - fit.predict(which="latent")
    normality, scale = fit.normality_test(reps=19), fit.homoskedasticity_test(reps=19)
    assert (normality.df, scale.df) == (2, 2)
    assert normality.statistic == pytest.approx(stats.jarque_bera(residuals).statistic, rel=1e-5)
    koenker = het_breuschpagan(residuals, data[["a", "b"]].assign(one=1))[0]
    assert scale.statistic == pytest.approx(koenker, rel=1e-5)


@pytest.mark.parametrize("design", [HOURS, replace(HOURS, right=1800), WAGE])
def test_under_the_model_the_statistics_average_their_degrees_of_freedom(design):
    errors = model_of(design, design.sample(0))._assumption_check(None).errors(np.arange(design.n))
    random, residuals = np.random.default_rng(0), errors.moments().residuals
    draws = [
        errors.redraw(lambda like: random.standard_normal(len(like)), residuals).moments()
        for _ in range(80)
    ]
    for assumption in Assumption:
        found = [statistic(each, assumption, errors.weights, None) for each in draws]
        df = found[0].df
        assert np.mean([each.value for each in found]) == pytest.approx(
            df, abs=3.5 * np.sqrt(2 * df / 80)
        )


@pytest.mark.parametrize(
    ("design", "fault", "test", "instead"),
    [
        (CENSORED["share"], "not normal", "normality_test", "cqiv"),
        (
            replace(HOURS, scale={"Intercept": 1500, "exper": -30}),
            "heteroskedastic",
            "homoskedasticity_test",
            "cqiv",
        ),
        (SELECTED["offers"], "not normal", "normality_test", "ahn_powell"),
        (SELECTED["spread"], "heteroskedastic", "homoskedasticity_test", "qregsel"),
    ],
)
def test_a_clear_failure_is_rejected_and_the_fit_says_what_to_use(design, fault, test, instead):
    with pytest.warns(cqreg.SpecificationWarning, match=f"{fault}.*Use {instead}"):
        fit = model_of(design, design.sample(0, 5000)).fit()
    assert getattr(fit, test)(reps=19).pvalue == 1 / 20


@pytest.mark.parametrize("design", [HOURS, WAGE])
def test_a_sound_fit_is_quiet_and_tests_alike_once_saved(design, tmp_path):
    data = design.sample(0).assign(group=np.arange(design.n) // 3)
    fit = model_of(design, data).fit(method="mle", cluster="group")
    fit.save(tmp_path / "fit.cqreg")
    test = fit.normality_test(reps=39)
    assert test.pvalue > 1 / 40
    assert cqreg.load(tmp_path / "fit.cqreg").normality_test(reps=39) == test


@QUIET
def test_copies_of_a_row_in_one_cluster_are_no_more_evidence():
    design = CENSORED["gifts"]
    data = design.sample(0, 800).assign(row=np.arange(800))
    once = model_of(design, data).fit().homoskedasticity_test(reps=19)
    copies = model_of(design, pd.concat([data] * 4, ignore_index=True))
    assert copies.fit().homoskedasticity_test(reps=19).statistic == pytest.approx(
        4 * once.statistic, rel=1e-4
    )
    assert copies.fit(cluster="row").homoskedasticity_test(reps=19).statistic < 2 * once.statistic


@QUIET
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from([HOURS, WAGE]), st.floats(-4, 4), st.integers(0, 100))
def test_units_and_the_order_of_rows_do_not_matter(design, power, seed):
    data = design.sample(seed, 300)
    other = data.assign(y=data["y"] * 10**power, educ=3 - data["educ"] / 10**power).iloc[::-1]
    first, second = (model_of(design, each).fit() for each in (data, other))
    for test in ("normality_test", "homoskedasticity_test"):
        expected = getattr(first, test)(reps=19).statistic
        assert getattr(second, test)(reps=19).statistic == pytest.approx(expected, rel=1e-4)


def test_what_cannot_be_tested_is_refused():
    fit = cqreg.tobit(
        "y ~ 1", pd.DataFrame({"y": np.maximum(stats.norm.ppf(np.arange(1, 99) / 99), 0)})
    ).fit()
    with pytest.raises(cqreg.CQRegError, match="nothing to test"):
        fit.homoskedasticity_test()
    with pytest.raises(cqreg.CQRegError, match="reps"):
        fit.normality_test(reps=5)


def test_tobit_warns_where_the_residual_is_no_valid_control():
    """The instrument moves the spread of d, so that only one of its residual and rank can be."""
    design = first_stages.DESIGNS["spread"]

    def fit(control):
        data = design.sample(np.random.default_rng(0), control, 3000)
        return cqreg.tobit(design.formula, data).fit()

    assert not fit("residual").caveats
    with pytest.warns(cqreg.SpecificationWarning, match="no valid control"):
        fit("rank")
