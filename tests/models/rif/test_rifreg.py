"""RIF regression and its decomposition, against statsmodels' least squares and known effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import cqreg
from benchmarks.replicate.rif import DESIGNS, QUANTILES, firms
from cqreg import DataError, NotIdentifiedError, NotIdentifiedWarning, SpecificationWarning

NONE, ANALYTIC = {"cov_type": "none"}, {"cov_type": "analytic"}


def sample(n=600, seed=0):
    data = firms(np.random.default_rng(seed), n, 0.0, weighted=True)
    data = data.assign(y=data["y"].clip(upper=1.6), sector=data["firm"] % 6)
    return data.assign(late=data["x"] + 2 * np.sin(data.index) > 0)


def by_statsmodels(data, terms, q):
    """The quantile, and the regression of its RIF."""
    y, w = data["y"].to_numpy(), (data["w"] / data["w"].sum()).to_numpy()
    order = np.argsort(y)
    point, low, high = y[order][np.searchsorted(np.cumsum(w[order]), [q, 0.25, 0.75])]
    width = 0.9 * min(np.sqrt(w @ (y - w @ y) ** 2), (high - low) / 1.349) / len(y) ** 0.2
    density = w @ (norm.pdf(y, point, width) * (y < 1.6)) / norm.cdf(1.6, point, width)
    data = data.assign(rif=point + (q - (y <= point)) / density)
    return point, smf.wls(f"rif ~ {terms}", data, weights=w).fit()


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), q=st.floats(0.1, 0.75), absorb=st.sampled_from([None, "firm"]))
def test_it_is_least_squares_on_the_rif(seed, q, absorb):
    data, q = sample(300, seed).sample(frac=1, random_state=0), round(q, 4)
    fit = cqreg.rifreg("y ~ x + k", data, right=1.6, absorb=absorb, weights="w").fit(q, **NONE)
    point, expected = by_statsmodels(data, "x + k" + " + C(firm)" * bool(absorb), q)
    assert fit.diagnostics["value"].item() == point
    assert_allclose(fit.params, expected.params[fit.params.index], atol=1e-9)
    assert_allclose(fit.predict(data), expected.fittedvalues, atol=1e-8)


def test_it_finds_the_effect_on_the_latent_quantiles_under_a_top_code():
    fit = cqreg.rifreg("y ~ x + k | firm", sample(200_000), right=1.6).fit(QUANTILES, **NONE)
    assert_allclose(fit.params.loc["x"], DESIGNS[1].truth(1_000_000), 0.05)


@pytest.mark.parametrize("formula", ["y ~ x + k", "y ~ x + k | firm"])
def test_analytic_errors_agree_with_the_bootstrap(formula):
    model = cqreg.rifreg(formula, sample(4000), right=1.6, weights="w")
    assert_allclose(
        model.fit(QUANTILES, **ANALYTIC).bse, model.fit(QUANTILES, reps=300, n_jobs=1).bse, 0.2
    )


def test_a_quantile_must_lie_within_every_rows_limits():
    data = sample().assign(top=lambda f: np.where(f["k"], 0.5, 1.6))
    model = cqreg.rifreg("y ~ x", data.assign(y=data["y"].clip(upper=data["top"])), right="top")
    with pytest.warns(NotIdentifiedWarning, match="Choose quantiles between 0 and 0.6"):
        fit = model.fit([0.3, 0.8], reps=20, n_jobs=1)
    assert fit.bse.isna().all().tolist() == [False, True]
    with pytest.raises(NotIdentifiedError, match="not within every row's limits"):
        model.fit(0.8)


def test_a_quantile_in_a_heap_warns():
    data = sample().assign(y=lambda f: f["y"].round())
    with pytest.warns(SpecificationWarning, match="lies in a heap"):
        cqreg.rifreg("y ~ x", data, right=2).fit(0.5, **NONE)


@pytest.mark.parametrize("absorbed", [False, True])
def test_the_decomposition_is_oaxaca_and_blinders(absorbed):
    data, terms = sample(), "x + k + C(sector)"
    model = cqreg.rifreg(
        "y ~ x + k | sector" if absorbed else f"y ~ {terms}", data, right=1.6, weights="w"
    )
    gap = model.decompose("late", q=[0.3, 0.5], **NONE)
    base, other = (rows for _, rows in data.groupby("late"))
    (before, old), (after, new) = (by_statsmodels(rows, terms, 0.3) for rows in (base, other))
    means = [pd.Series(fit.model.weights @ fit.model.exog, fit.params.index) for fit in (old, new)]
    explained = (means[1] - means[0]) * old.params
    assert gap.total.params["q30"] == pytest.approx(after - before)
    assert gap.composition.params["q30"] == pytest.approx(explained.sum())
    split = gap.by_term().params[0.3]
    sectors = split["absorbed effects" if absorbed else "C(sector)"]
    assert_allclose([split["x"], sectors], [explained["x"], explained.filter(like="sector").sum()])
    unexplained = means[1]["x"] * (new.params - old.params)["x"]
    assert gap["structure: x"].params["q30"] == pytest.approx(unexplained)
    for part in ("total", "composition", "structure"):
        assert_allclose(gap.by_term(part).params.sum(), gap[part].params)


def test_a_decomposition_saves_and_blanks_a_quantile_at_a_limit(tmp_path):
    model = cqreg.rifreg("y ~ x * k", sample(), right=1.6)
    with pytest.warns(NotIdentifiedWarning, match="late = True: Nothing .* q = 0.9"):
        gap = model.decompose("late", q=[0.25, 0.5, 0.9], reps=20, n_jobs=1, cluster="firm")
    assert gap.bse.isna().all(axis=1).tolist() == [False, False, True]
    gap.save(tmp_path / "gap.cqreg")
    loaded = cqreg.load(tmp_path / "gap.cqreg")
    assert_allclose(loaded.by_term("structure").bse, gap.by_term("structure").bse)
    assert "Composition, by term" in loaded.summary(keep=["q50"]).as_text()


def test_a_decomposition_needs_the_bases_effects_and_every_slope():
    data = sample().assign(
        odd=lambda f: f["firm"] % 2, mixed=lambda f: np.where(f["late"], f["x"], f["sector"])
    )
    with pytest.raises(DataError, match="has levels of 'firm' that the base, odd = 0, lacks"):
        cqreg.rifreg("y ~ x | firm", data, right=1.6).decompose("odd", **NONE)
    with pytest.raises(DataError, match="leave 'mixed' undetermined"):
        cqreg.rifreg("y ~ mixed | sector", data, right=1.6).decompose("late", **NONE)
