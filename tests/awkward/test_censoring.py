"""Censoring points, quantiles, and fits that the data cannot give."""

import numpy as np
import pytest
import statsmodels.api as sm

import cqreg
from cqreg import (
    ConvergenceWarning,
    CQRegError,
    DataError,
    NotIdentifiedError,
    NotIdentifiedWarning,
    SpecificationWarning,
)
from tests.awkward.cases import (
    BLUNDELL_POWELL,
    CQIV,
    QUANTREG,
    SCFCQ,
    TOBIT,
    N,
    assert_same,
    censored_models,
    each,
    quantile_models,
)


@censored_models
def test_outcome_beyond_a_limit(case):
    data = case.data
    data.loc[:1, "y"] = [-0.5, -2.0]
    with pytest.raises(DataError, match="below left=0 in 2 rows; the most extreme is -2"):
        case.model(data)
    with pytest.raises(DataError, match="above right=0 in 2 rows; the most extreme is 2"):
        case.model(data.assign(y=-data["y"]), right=0)


@censored_models
@pytest.mark.parametrize("limit", [0.1, 0.7])  # Single precision rounds one up and one down.
def test_single_precision_values_are_at_the_limit(case, limit):
    data = case.data
    single = (data["y"] + limit).astype("float32")
    exact = single.astype(float).where(data["y"] > 0, limit)
    assert_same(
        case.fit(data.assign(y=single), left=limit), case.fit(data.assign(y=exact), left=limit)
    )


def test_rounding_noise_is_at_zero_but_small_values_are_not():
    data = CQIV.data
    noise = np.where(data["y"] == 0, 1e-9 * data["z2"], 0.0)
    assert_same(CQIV.fit(data.assign(y=data["y"] + noise)), CQIV.clean)
    data.loc[data["y"].idxmax(), "y"] = 1e9
    assert f"{(data['y'] == 0).sum()} rows" in CQIV.fit(data).summary().as_text()


@censored_models
def test_right_censoring_mirrors_left(case):
    data = case.data
    left, right = ({"q": q} if case.has_q else {} for q in (0.6, 0.4))
    expected = case.run(case.model(), **left)
    results = case.run(case.model(data.assign(y=-data["y"]), right=0), **right)
    np.testing.assert_allclose(-results.params, expected.params, rtol=1e-6)


@censored_models
def test_limit_in_each_form(case):
    data = case.data.assign(c=0)
    for left in ("c", np.zeros(N), data["c"], np.float32(0), np.array(0.0)):
        assert_same(case.fit(data, left=left), case.clean)
    assert_same(case.fit(left=0, right=np.inf), case.clean)


@each(CQIV, SCFCQ, TOBIT)
def test_limit_that_moves_with_a_regressor_shifts_its_coefficient(case):
    data = case.data
    results = case.fit(data.assign(y=data["y"] + 2 * data["w"]), left=2 * data["w"])
    shift = 2.0 * (results.params.index == "w")
    np.testing.assert_allclose(results.params - shift, case.clean.params, rtol=1e-6)


@each(CQIV, TOBIT, BLUNDELL_POWELL)
def test_two_sided_and_row_by_row_limits_recover_the_slope(case):
    data = case.data
    low, high = np.where(data["firm"] < 10, -np.inf, data["z2"] / 4), 3 + data["count"] / 4
    results = case.fit(data.assign(y=data["latent"].clip(low, high)), left=low, right=high)
    np.testing.assert_allclose(results.params[["x", "w", "d"]], [0.5, 1, 1], atol=0.2)
    assert "right-censored" in results.summary().as_text()


def test_scfcq_refuses_two_limits():
    with pytest.raises(CQRegError, match="For two limits, use cqiv"):
        SCFCQ.model(left=0, right=9)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"left": 9, "right": 0}, "left must be less than right"),
        ({"left": np.nan}, "left=nan is not a censoring point"),
        ({"left": True}, "left=True is not a censoring point"),
        ({"right": -np.inf}, "right=-inf is not a censoring point"),
        ({"left": "g"}, "'g' must hold numbers"),
    ],
)
def test_unusable_limits(limits, message):
    with pytest.raises(CQRegError, match=message):
        CQIV.model(**limits)


@censored_models
def test_no_row_at_the_limit(case):
    data = case.data.assign(y=lambda data: data["latent"] + 9)
    with pytest.warns(SpecificationWarning, match="Is left= the true censoring point"):
        results = case.fit(data)
    assert_same(results, QUANTREG.fit(data) if case is CQIV else case.fit(data, left=None))


@censored_models
def test_every_row_at_the_limit(case):
    with pytest.raises(NotIdentifiedError, match="at its censoring point in every row"):
        case.fit(case.data.assign(y=0.0))


@pytest.mark.parametrize(("good", "q"), [("alcohol", 0.05), ("fares", 0.3)])
def test_engel_quantiles_with_no_row_selected(engel, good, q):
    model = cqreg.cqiv(f"{good} ~ logexp2 + nkids | logexp ~ logwages", engel)
    share = f"{(engel[good] == 0).mean():.1%}"
    with pytest.raises(
        NotIdentifiedError, match=f"no row is selected. {share} .* higher quantiles"
    ):
        model.fit(q, cov_type="none")


@each(CQIV, SCFCQ, BLUNDELL_POWELL)
def test_unidentified_quantile_among_others(case):
    data = case.data
    model = case.model(data.assign(y=data["y"].where(data["firm"] % 3 == 0, 0.0)))
    with pytest.warns(cqreg.CQRegWarning) as caught:
        results = case.run(model, q=[0.02, 0.85])
    assert any(w.category is NotIdentifiedWarning and "q = 0.02" in str(w.message) for w in caught)
    assert results.params[0.02].isna().all()
    assert results.params[0.85].notna().all()
    assert results.diagnostics.loc[0.02, "status"].startswith("not identified")


def test_a_collapsed_fit_is_not_reported():
    fair = sm.datasets.fair.load_pandas().data
    formula = "affairs ~ " + " + ".join(fair.columns.drop("affairs"))
    model = cqreg.cqiv(formula, fair)
    with pytest.raises(cqreg.NotIdentifiedError, match="better than the limit"):
        model.fit(0.4, cov_type="none")
    with pytest.warns(cqreg.ConvergenceWarning, match="no better than predicting the limit"):
        results = model.fit(0.4, cov_type="none", steps=3)
    assert results.diagnostics["step_kept"].item() == 2
    assert results.params.drop("Intercept").abs().max() > 1e-3


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_perfect_prediction_of_censoring(link):
    data = CQIV.data.assign(y=lambda data: (1 + 2 * data["x"]).clip(lower=0))
    results = cqreg.cqiv("y ~ x", data, selector_link=link).fit(cov_type="none")
    np.testing.assert_allclose(results.params, [1, 2])


def test_perfect_prediction_in_a_distribution_regression():
    data = CQIV.data
    data = data.assign(d=data["d"] + 5 * data["w"])
    results = CQIV.fit(data, first_stage="distribution")
    assert results.nobs == N
    assert results.params["d"] == pytest.approx(1, abs=0.2)


@quantile_models
@pytest.mark.parametrize(
    ("q", "message"),
    [
        (50, r"Did you mean 0.5\?"),
        ([0.5, 75], r"Did you mean 0.75\?"),
        (0, "strictly between 0 and 1; got 0"),
        (1, "strictly between 0 and 1; got 1"),
        (np.nan, "strictly between 0 and 1"),
        ("0.5", "strictly between 0 and 1"),
        ([], "q is empty"),
    ],
)
def test_unusable_quantiles(case, q, message):
    with pytest.raises(CQRegError, match=message):
        case.model().fit(q)


@quantile_models
@pytest.mark.filterwarnings("ignore:.* q = 0.[129][ .]:cqreg.CQRegWarning")
def test_repeated_unsorted_and_inexact_quantiles(case):
    model = case.model()
    results = case.run(model, q=[0.7, 0.5, 0.7])
    assert list(results.params.columns) == [0.5, 0.7]
    assert_same(results[0.5], case.clean)
    assert_same(case.run(model, q=np.arange(0.1, 1, 0.1))[0.3], case.run(model, q=0.3))
    assert list(case.run(model, q=np.float32([0.7])).params.columns) == [0.7]


@each(CQIV, QUANTREG)
@pytest.mark.filterwarnings("ignore:Few of the rows fitted decide 'rare'")
def test_failed_replications_are_counted(case):
    data = case.data
    data["rare"] = data.index.isin(data["y"].nlargest(2).index)
    model = case.cls.from_formula("y ~ x + rare", data)
    with pytest.warns(ConvergenceWarning, match="of 40 replications failed.*mainly for 'rare'"):
        results = case.run(model, cov_type="pairs_bootstrap", reps=40)
    failed = int(results.draws["rare"].isna().sum())
    assert len(results.draws) == 40
    assert results.diagnostics["failed_reps"].item() == failed > 2
    assert f"{failed} of 40 replications failed" in results.summary().as_text()
