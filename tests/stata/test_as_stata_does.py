"""Valid Stata runs and gives Stata's numbers, and the advice for the rest keeps the model."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cqreg
from tests.stata.test_commands import assert_same, run_python

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")


@pytest.fixture(scope="module")
def data(survey):
    data = survey[:600].assign(twice=2 * survey["age"], drinks=1 * (survey["alcohol"] > 0))
    return data.assign(
        spent=np.log(data["alcohol"].where(data["alcohol"] > 0)),
        coast=1 * (data["region"] == 2),
        gappy=data["twice"].where(data["tenure"].notna()),
        half=1 * (data["region"] > 0) * (data["w"] > 2),
        unasked=data["twice"].where(data["drinks"] == 1),
    )


def stata(command, data):
    return cqreg.stata(command, data, n_jobs=1)


@pytest.mark.parametrize(
    ("command", "same"),
    [
        ("tobit food age, ll(ln(1.5)) ul(1/2)", f"tobit food age, ll({np.log(1.5)}) ul(.5)"),
        ("cqiv alcohol age, c(1 - 1) e", "cqiv alcohol age, c(0) e"),
        ("eststo m1, title(): qreg food age", "qreg food age"),
        ('eststo, title("A: (b") addscalars(k 1): qreg food age', "qreg food age"),
        ("eststo m, title(Men: all (1)) : xi, prefix(_J): qreg food age", "qreg food age"),
        ("version 16.1, missing: qreg food age, notable", "qreg food age"),
        (
            "ivqregress iqr food (logexp = logincome), q(25 75) ng(9) bound(0 1) bound(0 2)",
            "ivqregress iqr food (logexp = logincome), q(25 75)",
        ),
        (
            "bootstrap, cluster(town) idcluster(new) reps(5): bsqreg food age",
            "qreg food age, vce(bootstrap, reps(5) cluster(town))",
        ),
    ],
)
def test_other_spellings(command, same, data):
    assert stata(command, data).python == stata(same, data).python


@pytest.mark.parametrize(
    ("command", "omitted", "same"),
    [
        ("qreg food age twice nkids", "twice", "qreg food age nkids"),
        ("qreg food twice nkids age", "age", "qreg food twice nkids"),
        ("qreg food age gappy", "gappy", "qreg food age if gappy < ."),
        ("qreg food age nkids if nkids == 1", "nkids", "qreg food age if nkids == 1"),
        ("qreg food age i.nkids if nkids == 1", "C(nkids)", "qreg food age if nkids == 1"),
        ("qreg food i.nkids#c.age if nkids == 1", "C(nkids)", "qreg food age if nkids == 1"),
        ("tobit food i.region coast", "coast", "tobit food i.region"),
        ("tobit food coast i.region", "C(region)[T.2]", "tobit food coast 1.region"),
        ("tobit food c.age#c.nkids c.twice#c.nkids", "twice:nkids", "tobit food c.age#c.nkids"),
        (
            "tobit food i.region##i.half",
            "C(region)[T.2]:C(half)[T.1]",
            "tobit food i.region i.half 1.region#1.half",
        ),
        (
            "tobit food twice c.age##i.nkids",
            "age",
            "tobit food twice i.nkids c.age#2.nkids",
        ),
        (
            "ivtobit alcohol age (logexp = twice logincome), ll(0)",
            "twice",
            "ivtobit alcohol age (logexp = logincome), ll(0)",
        ),
        (
            "cqiv alcohol age twice (logexp = logincome), f(ols)",
            "twice",
            "cqiv alcohol age (logexp = logincome), f(ols)",
        ),
        (
            "heckman spent age unasked, select(drinks = twice logexp) two",
            "unasked",
            "heckman spent age, select(drinks = twice logexp) two",
        ),
        (
            "heckman spent age, select(age gappy logexp) two",
            "gappy",
            "heckman spent age if gappy < ., select(age logexp) two",
        ),
    ],
)
def test_the_last_of_collinear_terms_is_omitted(command, omitted, same, data):
    with pytest.warns(cqreg.SpecificationWarning, match=re.escape(f"'{omitted}' is omitted")):
        results = stata(command, data)
    expected = stata(same, data)
    assert results.nobs == expected.nobs
    assert_allclose(results.params, expected.params)
    assert_allclose(results.bse, expected.bse)
    assert_same(results, run_python(results, data)["res"])
    assert "omitted because of collinearity" in " ".join(str(results.summary()).split())


def test_an_empty_cell_without_main_effects_leaves_a_mean_for_each_other_cell(data):
    results = stata("tobit food i.region#i.half", data)
    means = data.groupby(["region", "half"])["food"].transform("mean")
    assert_allclose(results.predict(), means)


def test_the_only_instrument_is_not_omitted(data):
    with pytest.raises(cqreg.DataError, match="'twice' is collinear"):
        stata("ivtobit alcohol age (logexp = twice), ll(0)", data)


@pytest.mark.parametrize("command", ["tobit food age", "heckman spent age, select(age logexp)"])
def test_pweights_scale_the_likelihood_and_aweights_do_not(command, data):
    head, comma, options = command.partition(",")
    ll = {
        kind: stata(f"{head} if age > 30 [{kind} = w]{comma}{options}", data).e["ll"]
        for kind in ("pw", "fw", "aw")
    }
    assert ll["pw"] == pytest.approx(ll["fw"])
    assert ll["pw"] == pytest.approx(ll["aw"] * data.loc[data["age"] > 30, "w"].mean())


def test_an_old_version_of_qreg_has_other_errors(data):
    with pytest.warns(cqreg.SpecificationWarning, match="Under version 12"):
        stata("version 12.1: qreg food age", data)


def test_a_code_too_long_for_a_number_is_not_compared():
    data = {"firm": [10**17 + 1, 10**17 + 2]}
    with pytest.raises(cqreg.FormulaError, match="Make the variable text"):
        cqreg.stata_values(f"firm == {10**17 + 1}", data)
    text = {"firm": list(map(str, data["firm"]))}
    assert cqreg.stata_values(f'firm == "{10**17 + 1}"', text).tolist() == [1, 0]


PAIRS = {"cov_type": "pairs_bootstrap"}


def quantreg(formula="food ~ age", q=0.5, weights=None, **fit):
    return lambda data: cqreg.quantreg(formula, data, weights=weights).fit(q, **fit)


@pytest.mark.parametrize(
    ("refused", "advice", "followed", "meant"),
    [
        (
            "sqreg food age, q(25 75) cluster(town)",
            "bootstrap, reps(200) cluster(id): sqreg",
            "bootstrap, reps(5) cluster(town): sqreg food age, q(25 75)",
            quantreg(q=[0.25, 0.75], **PAIRS, reps=5, cluster="town"),
        ),
        (
            "bsqreg food age, seed(3)",
            "bootstrap, reps(200) seed(1): bsqreg",
            "bootstrap, reps(5) seed(3): bsqreg food age",
            quantreg(**PAIRS, reps=5, seed=3),
        ),
        (
            "qreg food age [pw = w], reps(5) cluster(town)",
            "vce(bootstrap, reps(200)), with cluster() inside",
            "qreg food age [pw = w], vce(bootstrap, reps(5) cluster(town))",
            quantreg(weights="w", **PAIRS, reps=5, cluster="town"),
        ),
        (
            "bootstrap, reps(5) seed(2) cluster(town): cqiv food age, e u",
            "confidence(boot) bootreps(5) setseed(2) cluster(town)",
            "cqiv food age, e u confidence(boot) bootreps(5) setseed(2) cluster(town)",
            quantreg(**PAIRS, reps=5, seed=2, cluster="town"),
        ),
        (
            "qreg food age [pw = w], vce(iid)",
            "Write vce(robust)",
            "qreg food age [pw = w], vce(robust)",
            quantreg(weights="w", cov_type="nid"),
        ),
        (
            "svy: qreg food age",
            "[pweight = w], and bootstrap or jackknife with cluster(psu)",
            "bootstrap, reps(5) cluster(town): qreg food age [pweight = w]",
            quantreg(weights="w", **PAIRS, reps=5, cluster="town"),
        ),
        (
            "xi: qreg food i.region|age",
            "Write age i.region#c.age.",
            "qreg food age i.region#c.age",
            quantreg("food ~ age + C(region):age", cov_type="iid"),
        ),
        (
            "xi: qreg food i.region*i.nkids",
            "Write i.region##i.nkids.",
            "qreg food i.region##i.nkids",
            quantreg("food ~ C(region) * C(nkids)", cov_type="iid"),
        ),
        (
            "tobit food age i.region, noconstant",
            "Name each level that you want",
            "tobit food age 1.region 2.region, noconstant",
            lambda data: cqreg.tobit(
                "food ~ 0 + age + I(region == 1) + I(region == 2)", data, left=None
            ).fit(),
        ),
    ],
)
def test_advice_gives_the_model_that_was_meant(refused, advice, followed, meant, data):
    with pytest.raises(cqreg.FormulaError, match=re.escape(advice)):
        stata(refused, data)
    assert_same(stata(followed, data), meant(data))


def test_a_models_advice_keeps_the_clusters(data):
    from cqreg._stata.commands import read_command
    from cqreg._stata.run import _in_stata_words
    from cqreg._stata.variables import Variables

    command = read_command("qreg food age [pw = w], vce(cluster town)", Variables(data))
    advice = _in_stata_words("cov_type='pairs_bootstrap'", command)
    followed = stata(f"qreg food age [pw = w], {advice}", data)
    assert_same(followed, quantreg(weights="w", **PAIRS, reps=200, cluster="town")(data))


def test_the_control_can_be_cqregs_own(data):
    results = stata("cqiv food (logexp = logincome), u f(ols) control(auto)", data)
    assert 'control="auto"' in results.python
