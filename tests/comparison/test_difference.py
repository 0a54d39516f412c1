"""Differences between quantiles and between fits, against models that estimate them directly."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqreg
from tests.results.examples import DATA, fitted

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
Q, BOOT = [0.3, 0.7], {"reps": 60, "n_jobs": 1}
MEN, WOMEN = DATA[DATA["k"] == 0], DATA[DATA["k"] == 1]


def fit(data, formula="latent ~ x + d", q=Q, **options):
    return cqreg.quantreg(formula, data).fit(q, **BOOT | options)


@pytest.mark.parametrize("cov_type", ["weighted_bootstrap", "analytic"])
def test_interquantile_has_the_variance_of_a_difference(cov_type):
    res = fit(DATA, cov_type=cov_type)
    for table in (res, res.get_margeff()):
        spread, cov = table.interquantile(0.3, 0.7), table.cov_params()
        assert_allclose(spread.params, table.params[0.7] - table.params[0.3])
        variance = cov.loc[0.3, 0.3] + cov.loc[0.7, 0.7] - 2 * cov.loc[0.3, 0.7]
        assert_allclose(spread.bse**2, np.diag(variance))
    assert res.interquantile(0.3, 0.7).wald_test("x = 0").statistic == pytest.approx(
        res.equality_test("x").statistic
    )


def test_interquantile_recovers_a_known_spread():
    random = np.random.default_rng(0)
    x, e = random.uniform(0, 2, 20_000), random.standard_normal(20_000)
    res = fit({"x": x, "y": x + (1 + x) * e}, "y ~ x", [0.1, 0.9], cov_type="analytic")
    spread = res.interquantile(0.1, 0.9)
    assert abs(spread.params["x"] - 2 * 1.28155) < 3 * spread.bse["x"] < 0.25


def test_interquantile_names_what_is_wrong():
    with pytest.raises(cqreg.CQRegError, match=r"Fit both, as in q=\[0.1, 0.7\]"):
        fit(DATA).interquantile(0.1, 0.7)
    with pytest.raises(cqreg.CQRegError, match="lower quantile comes first"):
        fit(DATA).interquantile(0.7, 0.3)
    assert fitted("cqiv unidentified").interquantile(0.02, 0.9).params.isna().all()


def test_disjoint_samples_equal_the_interacted_model():
    gap = cqreg.difference(*(cqreg.tobit("y ~ x", part).fit() for part in (WOMEN, MEN)))
    a, b = (cqreg.tobit("y ~ x", part).fit() for part in (WOMEN, MEN))
    assert_allclose(gap.bse, np.hypot(a.bse, b.bse))
    whole = fit(DATA, "latent ~ k * (x + d)", cov_type="none").params.loc[["k", "k:x", "k:d"]]
    gap = cqreg.difference(fit(WOMEN), fit(MEN))
    assert_allclose(gap.params, whole, atol=1e-9)
    assert (gap.wald_test().df, gap[0.3].wald_test().df, gap[0.3].wald_test("x = 0").df) == (
        6,
        3,
        1,
    )


def test_samples_of_one_size_that_share_their_weights_are_still_independent():
    halves = (half.sort_values("latent").reset_index() for half in (DATA[:200], DATA[200:]))
    a, b = map(fit, halves)
    assert np.corrcoef(a.draws[0.3, "Intercept"], b.draws[0.3, "Intercept"])[0, 1] > 0.25
    assert_allclose(cqreg.difference(a, b).bse, np.hypot(a.bse, b.bse))


@pytest.mark.parametrize("other", [DATA, DATA.reset_index(), DATA.assign(latent=DATA["y"])])
def test_the_same_rows_subtract_their_draws(other):
    a, b = fit(DATA), fit(other, "latent ~ d + x + z")
    for one, two in ((a, b), (a.get_margeff(), b.get_margeff())):
        gap = cqreg.difference(one, two)
        assert_allclose(gap.draws[0.7, "x"], one.draws[0.7, "x"] - two.draws[0.7, "x"])


def test_shared_clusters_equal_the_interacted_model(tmp_path):
    data = DATA.assign(village=DATA["village"] % 20)
    a, b = (fit(data[data["k"] == k], cluster="village") for k in (1, 0))
    b.save(tmp_path / "b")
    whole = fit(data, "latent ~ k * (x + d)", cluster="village").bse.loc[["k", "k:x", "k:d"]]
    assert_allclose(cqreg.difference(a, cqreg.load(tmp_path / "b")).bse, whole)


def test_disjoint_clusters_are_independent():
    a, b = (fit(part, cluster="village") for _, part in DATA.groupby(DATA["village"] < 20))
    assert_allclose(cqreg.difference(a, b).bse, np.hypot(a.bse, b.bse))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fit(DATA, seed=1), "same rows"),
        (lambda: fit(DATA, cov_type="analytic"), "same rows"),
        (lambda: fit(DATA, cluster="village"), "same rows"),
        (lambda: fit(DATA[50:]), "overlap"),
        (lambda: fit(DATA[50:].reset_index()), "overlap"),
        (lambda: fit(DATA[::-1]), "overlap"),
    ],
)
def test_an_unknown_covariance_is_refused(other, message):
    with pytest.raises(cqreg.CQRegError, match=f"{message}.*weighted_bootstrap"):
        cqreg.difference(fit(DATA), other())


def test_clusters_shared_in_part_are_refused():
    a, b = fit(MEN[MEN["village"] > 0], cluster="village"), fit(WOMEN, cluster="village")
    with pytest.raises(cqreg.CQRegError, match="share some of their clusters"):
        cqreg.difference(a, b)
    with pytest.raises(cqreg.CQRegError, match="same cluster="):
        cqreg.difference(fit(MEN), b)


def test_independent_samples_of_few_distinct_rows_do_not_overlap():
    random = np.random.default_rng(0)
    a, b = (
        cqreg.tobit("y ~ x", pd.DataFrame(random.integers(4, size=(n, 2)), None, ["y", "x"])).fit()
        for n in (500, 900)
    )
    assert_allclose(cqreg.difference(a, b).bse, np.hypot(a.bse, b.bse))


def test_a_pickled_table_of_effects_leaves_its_sample_behind():
    effects = fit(DATA).get_margeff()
    with pytest.raises(cqreg.CQRegError, match="does not know its sample"):
        cqreg.difference(effects, pickle.loads(pickle.dumps(effects)))
