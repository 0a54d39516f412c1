"""The arguments that hold one value a row: weights, subset and cluster."""

import numpy as np
import pandas as pd
import pytest

import cqreg
from cqreg import CQRegError, DataError, SpecificationWarning
from tests.awkward.cases import CQIV, HECKMAN, QUANTREG, TOBIT, N, assert_same, each, every_model


def analytic(case, *args, cluster=None, **options):
    return case.run(case.model(*args, **options), cov_type="analytic", cluster=cluster)


@every_model
def test_zero_weights_leave_rows_out(case):
    data = case.data
    data.loc[:29, "count"] = 0
    data.loc[0, "x"] = np.inf
    results = analytic(case, data, weights="count")
    assert_same(results, analytic(case, data.iloc[30:], weights="count"))
    assert results.nobs == N - 30


@every_model
def test_only_the_ratios_of_weights_matter(case):
    expected = analytic(case, weights="count")
    assert_same(analytic(case, weights=case.data["count"].to_numpy() * 1e-9), expected)
    assert_same(case.fit(weights=np.full(N, 7)), case.clean)
    assert not np.allclose(expected.params, case.clean.params)


@each(CQIV, QUANTREG, TOBIT, HECKMAN)
def test_integer_weights_are_repeated_rows(case):
    data = case.data
    repeated = data.loc[data.index.repeat(data["count"])]
    options = {"first_stage": cqreg.first_stage.OLS("raw")} if case.has_q else {}
    assert_same(case.fit(weights="count", **options), case.fit(repeated, **options))


@every_model
@pytest.mark.parametrize("bad", [-1.0, np.inf])
def test_negative_and_infinite_weights(case, bad):
    with pytest.raises(DataError, match="negative or infinite in 2 rows"):
        case.model(weights=np.where(np.arange(N) < 2, bad, 1.0))


def test_a_series_is_matched_by_its_index():
    data = CQIV.data
    expected = CQIV.fit(data.iloc[50:], weights="count")
    assert_same(CQIV.fit(data.iloc[50:], weights=data["count"].iloc[::-1]), expected)
    assert_same(CQIV.fit(data.iloc[50:], weights=data[["count"]].iloc[::-1]), expected)
    unlabelled = data["count"].iloc[50:].reset_index(drop=True)
    assert_same(CQIV.fit(data.iloc[50:], weights=unlabelled), expected)


def test_a_series_that_cannot_be_matched_is_refused():
    data = CQIV.data.set_index("firm")
    with pytest.raises(DataError, match="index of weights differs"):
        CQIV.model(data, weights=data["count"].sort_values())


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("cont", "not a column of the data. Did you mean 'count'"),
        ("g", "'g' must hold numbers"),
        (2.0, "one value for each of the data's 400 rows"),
        (np.ones(N - 1), r"got shape \(399,\)"),
        ([[1], [1, 2]], "one value for each"),
    ],
)
def test_unusable_weights(weights, message):
    with pytest.raises(DataError, match=message):
        CQIV.model(weights=weights)


def test_an_array_argument_does_not_replace_a_column_of_its_name():
    data = CQIV.data.rename(columns={"x": "weights", "w": "left"})
    results = CQIV.fit(data, "weights + left", weights=data["count"].to_numpy(), left=np.zeros(N))
    assert_same(results, CQIV.fit(weights="count"), names=False)


@every_model
def test_subset_in_each_form(case):
    data = case.data
    keep = data["firm"] > 3
    expected = case.fit(data[keep])
    unknown = keep.astype("boolean").where(keep)
    for subset in ("firm > 3", keep.to_numpy(), keep.iloc[::-1], unknown):
        assert_same(case.fit(subset=subset), expected)


def test_subset_reads_the_callers_variables():
    data, least = CQIV.data, 3
    model = cqreg.cqiv("y ~ x + w | d ~ z", data, subset="firm > @least")
    assert_same(CQIV.run(model), CQIV.fit(data[data["firm"] > least]))


def test_subset_reads_the_variable_of_a_comprehension():
    """A closure over `x` makes it a variable that Python 3.13.0 cannot read in the list."""
    data = CQIV.data
    models = [cqreg.quantreg("y ~ x", data, subset="firm > @k") for k, x in [(3, 0.5)]]
    for x in models:
        assert (lambda: x.fit(cov_type="none").nobs)() == (data["firm"] > 3).sum()


@pytest.mark.parametrize("subset", ["w", "w = 1", "age > 1", np.arange(9), slice(9), True])
def test_subset_must_be_a_condition(subset):
    with pytest.raises(DataError, match=r"subset.*condition such as"):
        CQIV.model(subset=subset)


@every_model
def test_cluster_in_each_form(case):
    data = case.data
    keep = data["z2"] < 1.5
    expected = analytic(case, data[keep], cluster="firm")
    assert not np.allclose(expected.bse, analytic(case, data[keep]).bse)
    model = case.model(subset=keep)
    firm = data["firm"]
    for cluster in (
        ["firm"],
        firm.to_numpy(),
        firm.iloc[::-1],
        firm[keep].iloc[::-1],
        firm[keep].map("firm {}".format).tolist(),
        pd.Categorical(firm, range(99)),
    ):
        assert_same(case.run(model, cov_type="analytic", cluster=cluster), expected)


@every_model
def test_the_jackknife_resembles_the_formula(case):
    """With ten rows a cluster, an estimator that is not smooth has errors up to twice as large."""
    fit = case.run(case.model(), cov_type="jackknife", cluster="firm")
    assert 0.7 < np.exp(np.log(fit.bse / analytic(case, cluster="firm").bse).mean()) < 3
    assert fit.df_inference.between(5, 39).all()
    assert fit.diagnostics["failed_reps"].sum() == 0


@every_model
def test_two_way_clusters_add_the_ways_and_take_off_the_cells(case):
    data = case.data.assign(year=np.arange(N) % 50)
    both, firm, year, cells = (
        analytic(case, data, cluster=cluster)
        for cluster in ("firm + year", "firm", "year", "firm^year")
    )
    # Keeping the covariance positive can only add to it.
    assert (both.bse**2 / (firm.bse**2 + year.bse**2 - cells.bse**2)).between(1 - 1e-6, 1.15).all()
    assert (both.df_inference == 39).all()


@every_model
def test_few_clusters(case):
    with pytest.raises(DataError, match="cluster has a single value"):
        analytic(case, cluster=np.ones(N))
    with pytest.warns(SpecificationWarning, match="only 10 clusters"):
        analytic(case, cluster=np.arange(N) % 10)


def test_unusable_clusters():
    model = CQIV.model(missing="raise")
    with pytest.raises(DataError, match="one way or two"):
        model.fit(cluster=["firm", "g", "w"])
    with pytest.raises(DataError, match="cluster is missing in 1 row"):
        model.fit(cluster=[None, *range(1, N)])
    with pytest.raises(DataError, match="only missing values"):
        CQIV.model().fit(cluster=np.full(N, np.nan))
    with pytest.raises(CQRegError, match="pass cluster="):
        model.fit(cov_type="cluster")
