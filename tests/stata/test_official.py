"""Stata's own commands give the numbers of the Python call that a user would write for each."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import cqreg
from tests.stata.test_commands import assert_same, run_python

# Nothing in the budget data shifts selection strongly.
pytestmark = pytest.mark.filterwarnings(
    "ignore::cqreg.SpecificationWarning", "ignore:rho is weakly identified"
)

QREG, FOOD = "qreg food logexp nkids", "food ~ logexp + nkids"
TOBIT, ALCOHOL = "tobit alcohol logexp nkids", "alcohol ~ logexp + nkids"
IVTOBIT, INSTRUMENTED = (
    "ivtobit alcohol nkids (logexp = logincome age)",
    "alcohol ~ nkids | logexp ~ logincome + age",
)
HECKMAN, SELECT = "heckman spent logexp", "select(drinks = logexp age nkids)"
IQR, SMOOTH = (f"ivqregress {word} food nkids (logexp = logincome)" for word in ("iqr", "smooth"))
PAIRS, STATA = {"cov_type": "pairs_bootstrap"}, {"convention": "stata"}


@pytest.fixture(scope="module")
def data(survey):
    drinks = survey["alcohol"] > 0
    lavish, rich = (1 * (survey[name] > survey[name].median()) for name in ("logexp", "logincome"))
    return survey.assign(
        lavish=lavish, rich=rich, drinks=1 * drinks, spent=np.log(survey["alcohol"].where(drinks))
    )


def quantreg(q=0.5, cov_type="iid", model=None, **fit):
    return lambda d: cqreg.quantreg(FOOD, d, **model or {}).fit(q, cov_type=cov_type, **fit)


def tobit(formula=ALCOHOL, fit=None, change=lambda data: data, **model):
    return lambda d: cqreg.tobit(formula, change(d), **model).fit(**fit or {})


def heckman(selection="drinks ~ logexp + age + nkids", method="mle", **fit):
    return lambda d: cqreg.heckman("spent ~ logexp", d, selection=selection).fit(
        method=method, **fit
    )


def ivqr(formula="food ~ nkids | logexp ~ logincome", **fit):
    return lambda d: cqreg.ivqr(formula, d).fit(**fit)


def clipped(lower, upper=np.inf):
    return lambda data: data.assign(alcohol=np.clip(data["alcohol"], lower(data), upper))


CASES = {
    QREG: quantreg(),
    f"{QREG}, q(.25) vce(iid, fitted hs) wlsiter(5)": quantreg(0.25),
    f"{QREG}, quant(90) vce(r) nolog cformat(%9.3f)": quantreg(0.9, "nid"),
    f"{QREG} [pw = w]": quantreg(cov_type="nid", model={"weights": "w"}),
    f"{QREG} [aw = w] if age > 30": quantreg(model={"weights": "w", "subset": "age > 30"}),
    f"{QREG}, vce(cl town)": quantreg(cov_type="analytic", cluster="town"),
    f"bs{QREG}": quantreg(**PAIRS, reps=20),
    f"bs{QREG}, q(75) r(5)": quantreg(0.75, **PAIRS, reps=5),
    f"s{QREG}, q(.1(.4).9) reps(5) nodots": quantreg([0.1, 0.5, 0.9], **PAIRS, reps=5),
    f"s{QREG}, quantiles(75 25)": quantreg([0.25, 0.75], **PAIRS, reps=20),
    f"bootstrap, reps(5) seed(1) cluster(town): {QREG}": quantreg(
        **PAIRS, reps=5, seed=1, cluster="town"
    ),
    f"bs: {QREG}, vce(cluster town)": quantreg(**PAIRS, reps=50, cluster="town"),
    f"{QREG}, vce(cluster town region#nkids)": quantreg(
        cov_type="analytic", cluster=["town", "region^nkids"]
    ),
    f"jackknife, cluster(age): s{QREG}, q(25 75)": quantreg(
        [0.25, 0.75], "jackknife", cluster="age"
    ),
    f"{TOBIT}, ll(0) vce(jack, cl(age))": tobit(fit={"cov_type": "jackknife", "cluster": "age"}),
    TOBIT: tobit(left=None),
    f"{TOBIT}, ll(0) ul(.)": tobit(),
    "tob alcohol logexp nkids, ll nocons": tobit("alcohol ~ 0 + logexp + nkids"),
    f"{TOBIT}, ll(0) r": tobit(**STATA, fit={"cov_type": "robust"}),
    f"{TOBIT}, ll(0) vce(robust) cluster(town)": tobit(fit={"cluster": "town"}),
    f"{TOBIT}, ll(0) vce(boot, r(5) seed(2))": tobit(fit={**PAIRS, "reps": 5, "seed": 2}),
    f"{TOBIT}, ll(.01) ul(.2)": tobit(change=clipped(lambda _: 0.01, 0.2), left=0.01, right=0.2),
    f"{TOBIT}, ll(floor)": tobit(change=clipped(lambda data: data["floor"]), left="floor"),
    "tobit sober age, ul": tobit("sober ~ age", right=1),
    f"{TOBIT} [fw = tenure] if age > 30 in 1/900, ll(.01)": tobit(
        change=lambda d: clipped(lambda _: 0.01)(d.loc[d.index.repeat(d["tenure"].fillna(0))]),
        subset="age > 30 and index < 900",
        left=0.01,
    ),
    f"{IVTOBIT}, ll(0) mle first": tobit(INSTRUMENTED),
    f"{IVTOBIT}, ll two": tobit(INSTRUMENTED, {"method": "newey"}),
    f"{IVTOBIT}, ll(0) vce(robust)": tobit(INSTRUMENTED, {"cov_type": "robust"}, **STATA),
    f"{HECKMAN}, {SELECT} difficult iter(50)": heckman(),
    "heckman spent = logexp, sel(logexp age nkids) two first mills(m)": heckman(method="two-step"),
    f"{HECKMAN}, select(alcohol = logexp age nkids) cl(town)": heckman(cluster="town"),
    f"{HECKMAN}, select(drinks = age nkids, nocons)": heckman("drinks ~ 0 + age + nkids"),
    f"i{QREG}, q(10 90) reps(5)": lambda d: quantreg([0.1, 0.9], **PAIRS, reps=5)(d).interquantile(
        0.1, 0.9
    ),
    f"qregsel spent logexp, {SELECT} quantile(.1 .5) copula(frank)": lambda d: cqreg.qregsel(
        "spent ~ logexp", d, selection="drinks ~ logexp + age + nkids", copula="frank"
    ).fit([0.1, 0.5]),
    f"{IQR}, quantile(25 .75) ngrid(60) vce(r) nolog": ivqr(q=[0.25, 0.75]),
    f"{IQR}, vce(bootstrap, reps(3))": ivqr(**PAIRS, reps=3),
    f"{SMOOTH}, q(.3) bwidth(.02)": ivqr(q=0.3, method="smoothed", bandwidth=0.02),
    "ivqregress iqr food (i.lavish = i.rich) age": ivqr("food ~ age | C(lavish) ~ C(rich)"),
}


@pytest.mark.parametrize("command", CASES)
def test_command_and_its_python_match_the_call_by_hand(command, data):
    results = cqreg.stata(command, data, n_jobs=1)
    assert_same(results, CASES[command](data))
    assert_same(results, run_python(results, data)["res"])
    assert results.e["cmdline"] == command


@pytest.mark.parametrize(
    "prefix",
    [
        "quietly",
        "qui:",
        "capture",
        "cap noi",
        "eststo m1: qui",
        "quietly eststo:",
        "xi:",
        "version 13:",
    ],
)
@pytest.mark.parametrize("command", [QREG, "cqiv alcohol age"])
def test_prefixes_change_nothing(prefix, command, data):
    assert cqreg.stata(f"{prefix} {command}", data).python == cqreg.stata(command, data).python


def test_iqreg_describes_the_range_throughout(data):
    results = cqreg.stata(f"i{QREG}", data, n_jobs=1)
    lower, upper = results[0.25], results[0.75]
    np.testing.assert_allclose(results.params, upper.params - lower.params)
    for fitted in (results.predict(data), results.fittedvalues):
        np.testing.assert_allclose(fitted, upper.predict() - lower.predict())
    assert results.get_margeff().params["logexp"] == pytest.approx(results.params["logexp"])
    wald = results.wald_test("logexp = 0").statistic
    assert wald == pytest.approx(results.tvalues["logexp"] ** 2)
    assert "q = 0.75 less q = 0.25" in str(results.summary())
    assert cqreg.compare([results]).as_frame().shape[1] == 1


def test_a_bare_limit_is_the_extreme_among_the_rows_used(data):
    results = cqreg.stata("tobit food tenure if age > 45, ll ul", data)
    used = data.query("age > 45 and tenure == tenure")["food"]
    assert data["food"].max() > used.max()
    assert (results.e["llopt"], results.e["ulopt"]) == (used.min(), used.max())


@pytest.mark.filterwarnings("ignore::cqreg.WeakInstrumentWarning")
def test_ivtobit_keeps_a_square_in_the_first_stage_and_warns(data):
    with pytest.warns(cqreg.SpecificationWarning, match="defeats the correction"):
        results = cqreg.stata("ivtobit alcohol logexp2 (logexp = logincome), ll(0)", data)
    assert "logexp2" in results.first_stage.regressors


def test_ivqregress_in_statas_words(data):
    with pytest.warns(cqreg.SpecificationWarning, match=r"bound\(\) has no effect"):
        results = cqreg.stata(f"{IQR}, bound(0 1)", data)
    ((lower, upper),) = results.robust_set()
    assert lower < results.params["logexp"] < upper < 0
    with pytest.raises(cqreg.CQRegError, match=r"iqr takes one endogenous .* ivqregress smooth"):
        cqreg.stata("ivqregress iqr food (logexp fuel = logincome age)", data)


def test_the_data_is_left_as_it_was_whatever_its_names_and_index(data):
    odd = data.rename(columns={"alcohol": "yield", "age": "is_observed"}).set_axis(data["region"])
    before = odd.copy()
    for command in (
        "tobit yield logexp [fw=w], ll(floor)",
        f"{HECKMAN}, select(is_observed nkids)",
    ):
        results = cqreg.stata(command, odd)
        assert_same(results, run_python(results, odd)["res"])
    pd.testing.assert_frame_equal(odd, before)


@pytest.mark.parametrize(
    "command",
    [
        f"s{QREG}, q(25 75) level(90)",
        f"{IVTOBIT}, ll(.01) twostep first level(90)",
        f"{HECKMAN}, select(age nkids) level(90)",
        f"{IQR}, level(90)",
        f"i{QREG}, level(90)",
        "qregsel spent logexp, select(age nkids) level(90)",
    ],
)
def test_results_come_back_whole(command, data, tmp_path):
    results = cqreg.stata(command, data, n_jobs=1)
    pd.testing.assert_frame_equal(results.conf_int(), results.conf_int(0.1, "normal"))
    results.save(tmp_path / "fit.cqreg")
    for back in cqreg.load(tmp_path / "fit.cqreg"), pickle.loads(pickle.dumps(results)):
        assert (type(back), back.python) == (type(results), results.python)
        assert back.summary().as_text() == results.summary().as_text()
        assert repr(back.e) == repr(results.e)
        assert back.predict(data.head()).equals(results.predict(data.head()))


REFUSED = {
    f"svy: {TOBIT}, ll(0)": "'svy:' before tobit",
    f"qui bysort region: {QREG}": "'bysort region:' before qreg",
    f"bootstrap, strata(region): {QREG}": "no option 'strata'",
    "xi: qreg food i.region*age": "Write i.region##c.age",
    "quietly": "empty",
    "quietly ivprobit drinks (logexp = age)": "'ivprobit' is not supported",
    f"{QREG} (age = fuel)": "qreg takes no (d = z) part",
    f"{QREG}, q(.25 .5)": "for several, use sqreg",
    f"i{QREG}, q(.5)": "two quantiles",
    f"{QREG}, q(100)": "quantile() has '100'",
    f"{QREG}, vce(iid, kernel(parzen))": "no option 'kernel'",
    f"{QREG}, vce(oim)": "vce(oim) is not supported",
    f"{QREG}, reps(5)": "Write vce(bootstrap",
    f"s{QREG} [pw = w]": "'pweight' are not supported by sqreg",
    f"bs{QREG}, seed(1)": "no option 'seed'",
    f"{TOBIT} [weight = w], ll(0)": "which takes pweight, aweight, fweight",
    f"{TOBIT}, ll(0) offset(age)": "no option 'offset'",
    f"{TOBIT}, ll(0) vce(cluster)": "vce(cluster id)",
    f"{TOBIT}, ll(0) vce(oim) robust": "contradict",
    f"{TOBIT}, ll(sex)": "'sex' holds text",
    f"{TOBIT}, ll(1 2)": "a number or a variable",
    f"{TOBIT} i.region, ll(0) noconstant": "noconstant is not supported with i.",
    "ivtobit alcohol age, ll(0)": "needs an endogenous variable",
    IVTOBIT: "needs a censoring point",
    f"{IVTOBIT}, ll(0) mle twostep": "contradict",
    HECKMAN: "needs the selection equation",
    f"{HECKMAN}, select(drinks = )": "select(works = z1 z2)",
    f"{HECKMAN}, select(age, offset(w))": "select() has no option 'offset'",
    f"{HECKMAN}, {SELECT} constraints(1)": "no option 'constraints'",
    "ivqregress food (logexp = logincome)": "the estimator, iqr or smooth",
    f"{IQR}, vce(robust, kernel(gaussian))": "no option 'kernel'",
    f"{SMOOTH}, bwidth(1, at(.5))": "one positive number",
    f"{IQR} [pw = w]": "which takes none",
}


@pytest.mark.parametrize("command", REFUSED)
def test_refused_by_name(command, data):
    with pytest.raises(cqreg.FormulaError, match=re.escape(REFUSED[command])):
        cqreg.stata(command, data)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"{QREG} [fw = w / 2]", "must count rows"),
        (f"{QREG} [fw = 1e15]", "GB of memory"),
        (f"{TOBIT} if age > 300, ll", "No row passes"),
        ("heckman alcohol logexp, select(age)", "rows that have 'alcohol', and all do"),
        (f"{TOBIT}, ll(1) ul(0)", "ll() must be less than ul()"),
    ],
)
def test_data_that_cannot_serve(command, words, data):
    with pytest.raises(cqreg.DataError, match=re.escape(words)):
        cqreg.stata(command, data)
