"""Each command gives the numbers of the Python call that a user would write for it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm

import cqreg
from cqreg.first_stage import Distribution, Quantile

BASE = "cqiv alcohol nkids (logexp = logincome)"
FORMULA = "alcohol ~ nkids | logexp ~ logincome"
WEIGHTED = {"cov_type": "weighted_bootstrap", "reps": 5}

# Stata's coarser first stages lean on their shape in this sample.
pytestmark = pytest.mark.filterwarnings("ignore:.*control's shape")


def by_hand(data, formula=FORMULA, fit=None, function=cqreg.cqiv, **options):
    model = function(formula, data, convention="stata", **options)
    return model.fit(**{"cov_type": "none", **(fit or {})})


def run_python(results, data):
    namespace = {"cqreg": cqreg, "data": data}
    exec(results.python, namespace)
    return namespace


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.tidy(0.05, "normal"), other.tidy(0.05, "normal"))


CASES = {
    BASE: {},
    f"{BASE}, quantiles(75 30(10)50)": {"fit": {"q": [0.3, 0.4, 0.5, 0.75]}},
    f"{BASE}, q(37.5)": {"fit": {"q": 0.375}},
    f"{BASE}, firststage(ols)": {"first_stage": "ols"},
    f"{BASE}, f(dist)": {"first_stage": "distribution"},
    f"{BASE}, f(distribution) nthresh(20) ldv1(logit)": {"first_stage": Distribution(20, "logit")},
    f"{BASE}, nq(20)": {"first_stage": Quantile(20)},
    f"{BASE}, firstv(age i.region)": {"first_stage_exog": "age + C(region)"},
    f"{BASE}, exclude": {"first_stage_exog": "1"},
    f"{BASE}, ldv2(logit) q(25)": {"selector_link": "logit", "fit": {"q": 0.25}},
    f"{BASE}, drop1(20) drop2(5)": {"fit": {"drop1": 0.2, "drop2": 0.05}},
    f"{BASE}, u": {"function": cqreg.quantreg},
    f"{BASE}, co(weightboot) b(5)": {"fit": WEIGHTED},
    f"{BASE}, co(boot) b(5) s(1)": {"fit": {"cov_type": "pairs_bootstrap", "reps": 5, "seed": 1}},
    f"{BASE}, co(w) b(5) cl(town)": {"fit": {**WEIGHTED, "cluster": "town"}},
    f"{BASE} [pweight = w]": {"weights": "w"},
    f"{BASE} [aw=w] if age > 30": {"weights": "w", "subset": "age > 30"},
    f"{BASE} if tenure > 3": {"subset": "tenure > 3 or tenure != tenure"},
    f"{BASE} if tenure > 3 & tenure < .": {"subset": "tenure > 3"},
    f'{BASE} if sex == "male" | region == 2': {"subset": "sex == 'male' or region == 2"},
    f"{BASE} in 11/900": {"subset": "10 <= index < 900"},
    f"{BASE} in -900/l if age < 50": {"subset": "index >= 619 and age < 50"},
    "cqiv alcohol (logexp = logincome) nkids": {},
    "cqiv alc nk (logexp = loginc nkids)": {},
    "cqiv ALCOHOL NKids (logexp=logincome)": {},
    "cqiv alcohol (logexp = logincome)": {"formula": "alcohol ~ 1 | logexp ~ logincome"},
    "cqiv alcohol logexp nkids, exogenous": {"formula": "alcohol ~ logexp + nkids"},
    "cqiv food age, e u": {"formula": "food ~ age", "function": cqreg.quantreg},
    "cqiv sober age, e top c(1)": {"formula": "sober ~ age", "right": 1},
    "cqiv drink age, e censorvar(floor)": {"formula": "drink ~ age", "left": "floor"},
    "cqiv alcohol tenure, e": {"formula": "alcohol ~ tenure"},
    "cqiv alcohol food-clothes, e": {"formula": "alcohol ~ food + fuel + clothes"},
    "cqiv alcohol logexp* ag?, e": {"formula": "alcohol ~ logexp + logexp2 + age"},
    "cqiv alcohol i.region i.sex, e": {"formula": "alcohol ~ C(region) + C(sex)"},
    "cqiv alcohol age ib2.region, e": {"formula": "alcohol ~ age + C(region, Treatment(2))"},
    "cqiv alcohol age 2.region, e": {"formula": "alcohol ~ age + I(region == 2)"},
    "cqiv alcohol age c.age#c.age, e": {"formula": "alcohol ~ age + I(age**2)"},
    "cqiv alcohol c.age##c.age, e": {"formula": "alcohol ~ age + I(age**2)"},
    "cqiv alcohol c.age#c.food, e": {"formula": "alcohol ~ age:food"},
    "cqiv food region##nkids, e u": {
        "formula": "food ~ C(region)*C(nkids)",
        "function": cqreg.quantreg,
    },
    "cqiv alcohol sex##c.(age food), e": {"formula": "alcohol ~ C(sex)*(age + food)"},
    "cqiv alcohol c.logexp#c.logexp (logexp = logincome), firstvar(nkids)": {
        "formula": "alcohol ~ I(logexp**2) | logexp ~ logincome",
        "first_stage_exog": "nkids",
    },
}


@pytest.mark.parametrize("command", CASES)
def test_command_and_its_python_match_the_call_by_hand(command, survey):
    results = cqreg.stata(command, survey)
    assert_same(results, by_hand(survey, **CASES[command]))
    assert_same(results, run_python(results, survey)["res"])


@pytest.mark.filterwarnings("ignore:.*the steps stop short")
def test_weights_may_be_an_expression(survey):
    results = cqreg.stata(f"{BASE} [aweight = 1/w^2]", survey)
    assert_same(results, by_hand(survey, weights=1 / survey["w"] ** 2))
    assert_same(results, run_python(results, survey)["res"])


def test_corner_is_in_the_python(survey):
    results = cqreg.stata(f"{BASE}, corner q(25)", survey)
    assert_same(results.corner, run_python(results, survey)["effects"])


@pytest.mark.parametrize(
    "written",
    [
        ". cqiv alcohol nkids (logexp = logincome) if age > 30, q(60)",
        ". cqiv alcohol nkids (logexp = logincome)\n> if age > 30, q(60)",
        ". cqiv alcohol nkids ///\n> (logexp = logincome) if age > 30, q(60)",
        "cqiv alcohol nkids /// children\r\n\t(logexp = logincome) if age > 30, ///\r\n  q(60)\r\n",
        "cqiv alcohol nkids (logexp = logincome) if age ///\n> 30, q(60)",
        "cqiv alcohol nkids (logexp = logincome) if age ///\n * 2 > 60, q(60)",
        "cqiv alcohol nkids (logexp = logincome) if age - 60\n> -30, q(60)",
        "* it's \"fine\ncqiv alcohol /* age \n */ nkids (logexp=logincome) if age>30,q(60) // top",
        "cqiv alcohol nkids\n  (logexp = logincome)\n  if age > 30,\n  q ( 60 );",
    ],
)
def test_comments_and_continuations(written, survey):
    expected = by_hand(survey, subset="age > 30", fit={"q": 0.6})
    assert_same(cqreg.stata(written, survey), expected)


def test_in_counts_rows_whatever_the_index(survey):
    relabelled = survey.set_axis(["a", "b", "c"] * 506 + ["a"])
    before = relabelled.copy()
    results = cqreg.stata(f"{BASE} in f/700 [aw=w+0]", relabelled)
    assert_same(results, by_hand(survey.iloc[:700], weights="w"))
    pd.testing.assert_frame_equal(relabelled, before)


def test_names_that_python_reserves_and_other_scripts(survey):
    renamed = survey.rename(columns={"alcohol": "yield", "age": "âge", "region": "class"})
    results = cqreg.stata("cqiv yield âge c.âge#c.âge i.class if âge > 25, e", renamed)
    expected = by_hand(survey, "alcohol ~ age + I(age**2) + C(region)", subset="age > 25")
    np.testing.assert_array_equal(results.params, expected.params)


def test_top_keeps_the_outcomes_own_quantile_and_says_so(survey):
    with pytest.warns(cqreg.SpecificationWarning, match=r"reports as 75 is quantiles\(25\) here"):
        results = cqreg.stata("cqiv sober age, e top c(1) q(75)", survey)
    mirrored = cqreg.stata("cqiv alcohol age, e q(25)", survey)
    np.testing.assert_allclose(results.params, [1, 0] - mirrored.params, atol=1e-12)


def test_cqiv_stops_at_step_3_where_pythons_default_goes_on(survey):
    with pytest.warns(cqreg.ConvergenceWarning, match="stop short"):
        results = cqreg.stata(f"{BASE} [aweight = 1/w^2]", survey)
    further = results.model.fit(cov_type="none", steps="auto")
    assert results.diagnostics["step_kept"].item() <= 3 < further.diagnostics["step_kept"].item()


def test_step_2_stands_where_the_strict_cutoff_leaves_step_3_no_rows():
    data = {"y": np.r_[np.zeros(5), 1:17, 0.0, 1:21], "x": np.repeat([0, 1], 21)}
    with pytest.warns(cqreg.CQRegWarning):
        results = cqreg.stata("cqiv y x, e", data)
    assert results.diagnostics[["step_kept", "pct_j1"]].iloc[0].tolist() == [2, 0]
    assert results.predict({"x": [1]}).item() == pytest.approx(10)


@pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
@pytest.mark.filterwarnings("ignore::cqreg.WeakInstrumentWarning")
@pytest.mark.filterwarnings("ignore:.*the steps stop short")
@pytest.mark.parametrize("sample", ["engel", "budget"])
@pytest.mark.parametrize(
    ("command", "regression", "n_quantiles"),
    [
        ("alcohol logexp2 nkids (logexp = logwages nkids), quantiles(25 50 75)", "cqiv", 3),
        ("alcohol logexp2 nkids (logexp = logwages nkids), uncensored", "qiv", 1),
        ("alcohol logexp logexp2 nkids, exogenous", "cqr", 1),
        (
            "alcohol logexp2 (logexp = logwages), quantiles(20 25 70(5)90)\n> firststage(ols)",
            "cqiv",
            7,
        ),
        ("alcohol (logexp = logwages), firststage(distribution) ldv1(logit)", "cqiv", 1),
        ("alcohol logexp2 nkids (logexp = logwages), firstvar(nkids)", "cqiv", 1),
        (
            "alcohol logexp2 nkids (logexp = logwages nkids), confidence(weightboot)\n"
            "> bootreps(10)",
            "cqiv",
            1,
        ),
        ("alcohol nkids (logexp = logwages nkids), corner", "cqiv", 1),
    ],
)
def test_the_articles_examples(command, regression, n_quantiles, sample, request):
    data = request.getfixturevalue(sample).rename(columns={"logincome": "logwages"})
    results = cqreg.stata(f". cqiv {command}", data)
    assert results.e["regression"] == regression
    assert results.diagnostics["status"].tolist() == ["ok"] * n_quantiles
    assert np.isfinite(results.e["results"]["coefficient"]).all()
    assert "logexp" in results.summary().as_text()


def test_the_distribution_first_stage_drops_rows_above_its_last_threshold(survey):
    results = cqreg.stata(f"{BASE}, f(distribution) nthresh(9)", survey)
    d, r = survey["logexp"], sm.add_constant(survey[["nkids", "logincome"]])
    expected = pd.Series(np.nan, survey.index)
    for threshold in np.percentile(d, range(90, 0, -10), method="averaged_inverted_cdf"):
        below = d <= threshold
        expected[below] = (r @ sm.Probit(below, r).fit(disp=0).params)[below]
    assert results.nobs == expected.count() < 0.91 * len(survey)
    bound = norm.isf(0.5 / len(survey))
    vhat = results.first_stage.control["vhat"]
    np.testing.assert_allclose(vhat, expected.clip(-bound, bound), atol=1e-6)
