"""A table or figure of several fits shows what each fit itself reports, once."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IVGMM

import cqreg
from tests.results.examples import ANALYTIC, DATA, fitted

ROW = np.arange(len(DATA))
PANEL = DATA.assign(a=ROW % 4, b=ROW // 100, time=ROW % 10)


def column(fit, **options):
    frame = cqreg.compare([fit], **options).as_frame()
    return list(frame.index), list(frame.iloc[:, 0])


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make()


def test_a_mixed_model_has_the_variance_in_its_summary():
    data = PANEL.assign(y=3 * PANEL["latent"] + 2 * PANEL["time"])
    mixed = quietly(smf.mixedlm("y ~ x", data, groups="time").fit)
    labels, cells = column(mixed, decimals=3, stars=True)
    printed, place = mixed.summary().tables[1].loc["time Var"], labels.index("time Var")
    assert cells[place : place + 2] == [printed["Coef."], f"({printed['Std.Err.']})"]


def test_only_clusters_are_called_clusters():
    ols, groups = smf.ols("latent ~ x", PANEL), ROW // 10
    serial = {"time": PANEL["time"].to_numpy(), "maxlags": 2}
    others = [
        ols.fit(cov_type="hac-groupsum", cov_kwds=serial),
        ols.fit(cov_type="hac-panel", cov_kwds={"groups": groups, "maxlags": 2}),
        quietly(lambda: sm.ConditionalLogit(PANEL["k"], PANEL[["x"]], groups=groups).fit()),
    ]
    assert not any("Clusters" in column(fit)[0] for fit in others)
    labels, cells = column(ols.fit(cov_type="cluster", cov_kwds={"groups": groups}))
    assert cells[labels.index("Clusters")] == "40"


def test_statistics_that_a_model_lacks_are_left_out():
    assert "First-stage F" not in column(IVGMM.from_formula("latent ~ 1 + x", DATA).fit())[0]
    assert "Log-likelihood" not in column(smf.gee("latent ~ x", "time", PANEL).fit())[0]


def test_parameters_beyond_the_regressors_are_named():
    arima = sm.tsa.ARIMA(DATA["latent"].to_numpy(), order=(1, 0, 0)).fit()
    assert column(arima)[0][:6:2] == ["const", "ar.L1", "sigma2"]


def test_an_absorbed_interaction_is_one_factor_in_either_order():
    models = [cqreg.quantreg(f"latent ~ x | {cell}", PANEL) for cell in ("a:b", "b^a")]
    fits = [quietly(lambda model=model: model.fit(**ANALYTIC)) for model in models]
    frame = cqreg.compare(fits).as_frame()
    assert frame.filter(like="Absorbed", axis=0).to_numpy().tolist() == [["Yes", "Yes"]]
    for pattern in ("a:b", "b:a", "b^a", "C(b):C(a)"):
        frame = cqreg.compare(fits, indicate={"Cells": pattern}).as_frame()
        assert list(frame.loc["Cells"]) == ["Yes", "Yes"]
        assert frame.filter(like="Absorbed", axis=0).empty


@pytest.fixture(scope="module")
def interacted():
    return cqreg.quantreg("latent ~ x * d + x:C(b)", PANEL).fit(**ANALYTIC)


@pytest.mark.parametrize(
    ("pattern", "rows"),
    [
        ("d:x", ["x:d"]),
        ("d : x", ["x:d"]),
        ("b[T.2]:x", ["x:C(b)[T.2]"]),
        ("C(b):x", [f"x:C(b)[T.{k}]" for k in (1, 2, 3)]),
        ("d:*", ["x:d"]),
        ("*" * 60 + "2]", ["x:C(b)[T.2]"]),
    ],
)
def test_an_interaction_is_kept_in_either_order(interacted, pattern, rows):
    assert column(interacted, keep=pattern, stats=[])[0][::2] == rows


def test_absurd_requests_are_refused_at_once(interacted):
    with pytest.raises(cqreg.CQRegError, match="at most 100"):
        interacted.summary(digits=10**8)
    # By backtracking, this would never end.
    with pytest.raises(cqreg.CQRegError, match="matches no row"):
        interacted.summary(keep="*" * 200 + "q")


def test_the_axis_says_which_effect_is_drawn():
    top = DATA.assign(y=DATA["latent"].clip(upper=DATA["latent"].quantile(0.8)))
    coded = cqreg.tobit("y ~ x", top, left=None, right=top["y"].max()).fit()
    plain = cqreg.quantreg("latent ~ x", top).fit(**ANALYTIC)
    for options, word in [({}, "observed"), ({"kind": "latent"}, "latent")]:
        (ax,) = cqreg.plot_compare([coded, plain], "x", **options).axes
        assert f"on the {word} outcome" in ax.get_ylabel()
        assert (ax.lines[0].get_ydata()[0] == pytest.approx(coded.params["x"])) == bool(options)
    assert cqreg.plot_compare([plain], "x").axes[0].get_ylabel() == "Marginal effect of x"
    plt.close("all")


def test_predict_and_get_margeff_take_each_others_words():
    tobit = fitted("tobit")
    for word in ("censored", "corner", "observed"):
        assert tobit.predict(which=word).equals(tobit.predict())
        assert tobit.get_margeff(word).params.equals(tobit.get_margeff().params)


def test_an_interaction_is_tested_and_plotted_in_either_order(interacted):
    own = interacted.wald_test("x:d = 0, x:C(b)[T.1] = x")
    assert interacted.wald_test("d:x = 0, C(b)[T.1]:x = x") == own
    assert interacted.plot("d:x").axes[0].get_yticklabels()[0].get_text() == "x:d"
    plt.close("all")
