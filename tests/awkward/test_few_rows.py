"""Coefficients that rest on a handful of rows or clusters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg
from cqreg import SpecificationWarning
from cqreg._inference.leverage import FittedRows

N = 400


def sample(rare, n=N):
    """The first rows are the base level of `g`, and have `rare` on."""
    random = np.random.default_rng(1)
    x, z, e, u = random.standard_normal((4, n))
    first = np.arange(n) < rare
    g = np.where(first, "a", random.choice(["b", "c"], n))
    columns = {"x": x, "z": z, "g": g, "rare": 1 * first, "firm": np.arange(n) // 10}
    selected = first | (z + u > -0.5)
    return pd.DataFrame({**columns, "y": np.maximum(2 + x + e + 3 * first, 0), "s": 1 * selected})


@pytest.mark.parametrize("cov_type", ["weighted_bootstrap", "pairs_bootstrap", "analytic"])
def test_one_row_gives_no_standard_error(cov_type, tmp_path):
    data = sample(1)
    with pytest.warns(SpecificationWarning, match="Only 1 row decides 'rare' at q = 0.5"):
        res = cqreg.quantreg("y ~ x + rare", data).fit(0.5, cov_type=cov_type, reps=20)
    res.save(tmp_path / "fit")
    for each in (res, cqreg.load(tmp_path / "fit")):
        assert each.params.notna().all()
        assert list(each.bse.isna()) == list(each.pvalues.isna()) == [False, False, True]
        assert list(each.get_margeff().bse.isna()) == [False, True]
        assert list(each.get_prediction().se.isna()) == list(data["rare"] == 1)
        assert np.isnan(each.t_test("x + rare = 0").pvalue)


def test_a_base_level_of_one_row_leaves_the_other_levels_difference():
    data = sample(1)
    with pytest.warns(SpecificationWarning, match=r"1 row decides 'Intercept', 'g\[T.b\]', 'g"):
        res = cqreg.cqiv("y ~ x + g", data).fit([0.5, 0.7], cov_type="analytic")
    with pytest.warns(SpecificationWarning, match="1 row decides 'rare' at"):
        other = cqreg.cqiv("y ~ x + rare + I(g == 'c')", data).fit(0.5, cov_type="analytic")
    assert list(res.bse.dropna().index) == ["x"]
    assert res[0.5].t_test("g[T.c] = g[T.b]").sd == pytest.approx(other.bse.iloc[-1])
    assert list(res[0.5].get_margeff().bse.isna()) == [False, True, True]
    assert res.equality_test().df == 1


@pytest.mark.parametrize("n", [N, 20_000])
@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("rare", "'rare'"),
        ("I(2 - rare)", r"'I\(2 - rare\)'"),
        ("g", r"'g\[T.c\]'"),
        ("rare:z", "'rare:z'"),
        ("g * z", r"'g\[T.b\]:z'"),
    ],
)
def test_few_rows_are_named_and_counted(terms, named, n):
    with pytest.warns(SpecificationWarning, match=rf"{named} \(4 rows\)") as caught:
        res = cqreg.quantreg(f"y ~ x + {terms}", sample(4, n)).fit(0.5, cov_type="analytic")
    assert "'x'" not in str(caught[0].message)
    assert res.bse.notna().all()


def test_the_count_that_suffices_follows_the_quantile():
    model = cqreg.quantreg("y ~ x + g", sample(20))
    model.fit([0.25, 0.5, 0.75], cov_type="analytic")
    with pytest.warns(SpecificationWarning, match=r"\(20 rows\) at q = 0.8"):
        model.fit(0.8, cov_type="analytic")
    with pytest.warns(SpecificationWarning, match="only 4.0 of the 400 rows fitted are expected"):
        cqreg.quantreg("y ~ x", sample(0)).fit(0.99, cov_type="analytic")


def test_a_level_with_two_uncensored_rows_under_powell():
    data = sample(30)
    data.loc[:29, "y"] *= data["x"][:30].rank(ascending=False) <= 2
    data.loc[:29, "y"] /= 100
    with pytest.warns(SpecificationWarning, match="decides? 'rare'"):
        cqreg.cqiv("y ~ x + rare", data).fit(0.5, method="powell", cov_type="analytic")


@pytest.mark.parametrize("model", [cqreg.tobit, cqreg.heckman, cqreg.ahn_powell, cqreg.chen_khan])
def test_models_of_the_mean(model):
    more = {} if model is cqreg.tobit else {"selection": "s ~ x + z"}
    more |= {"trim": 0} if model is cqreg.chen_khan else {}
    sandwich = "robust" if model in (cqreg.tobit, cqreg.heckman) else "analytic"
    with pytest.warns(cqreg.CQRegWarning) as caught:
        res = model("y ~ x + rare", sample(1), **more).fit(cov_type=sandwich)
    assert any("'rare'" in str(each.message) for each in caught)
    assert np.isnan(res.bse["rare"])
    assert res.bse["x"] > 0


def test_a_likelihood_knows_the_variance_of_one_row():
    res = cqreg.tobit("y ~ x + rare", sample(1)).fit()
    assert res.bse["rare"] == pytest.approx(res.sigma, rel=0.02)


def test_clusters():
    def fit(terms, rare):
        return cqreg.quantreg(f"y ~ x + {terms}", sample(rare)).fit(
            cov_type="analytic", cluster="firm"
        )

    with pytest.warns(SpecificationWarning, match="Only 1 cluster decides 'rare'"):
        assert list(fit("rare", 10).bse.isna()) == [False, False, True]
    with pytest.warns(SpecificationWarning, match=r"'rare' \(3 clusters\)"):
        fit("rare", 30)
    with pytest.warns(SpecificationWarning, match="few effective clusters for 'rare'"):
        fit("rare", 50)
    fit("rare", 150)
    assert "an effect for each cluster" in str(fit("C(firm)", 0).summary())


@settings(max_examples=25)
@given(sizes=st.lists(st.integers(1, 30), min_size=1, max_size=6), seed=st.integers(0, 10**6))
def test_a_difference_rests_on_the_smaller_level(sizes, seed):
    random = np.random.default_rng(seed)
    sizes = random.permutation([*sizes, 200])
    level = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = 2000 + random.lognormal(size=(2, len(level)))
    regressors = np.vstack([level**0, level == np.arange(1, len(sizes))[:, None], x])
    counts = FittedRows(regressors, np.ones(len(level), bool)).counts(15)
    smaller = np.minimum(sizes, sizes[0])
    assert_allclose(counts, [*np.where(smaller < 15, smaller, np.inf), np.inf, np.inf])


def test_the_advice_names_a_rare_base_and_a_milder_quantile_only_where_they_apply():
    def warning(terms, rare, q):
        with pytest.warns(SpecificationWarning) as caught:
            cqreg.quantreg(f"y ~ x + {terms}", sample(rare)).fit(q, cov_type="analytic")
        return str(caught[0].message)

    assert "a base level is rare. A quantile nearer the median" in warning("g", 30, 0.9)
    assert "reject too often. Merge rare levels" in warning("rare", 4, 0.9)
