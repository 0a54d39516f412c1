"""What is peculiar to the samples of selection models."""

import numpy as np
import pytest

import cqreg
from cqreg import DataError, FormulaError, SpecificationWarning
from tests.awkward.cases import (
    AHN_POWELL,
    CHEN_KHAN,
    HECKMAN,
    N,
    assert_same,
    each,
    selection_models,
)


@selection_models
@pytest.mark.parametrize("filler", [0.0, -np.inf])
def test_outcome_of_unselected_rows_is_never_read(case, filler):
    data = case.data
    assert_same(case.fit(data.assign(y=data["y"].fillna(filler))), case.clean)
    assert case.clean.nobs == N


@selection_models
def test_selection_as_a_condition_on_the_outcome(case):
    data = case.data.assign(wage=lambda data: np.exp(data["y"]).fillna(0))
    assert_same(case.fit(data, y="np.log(wage)", s="I(wage > 0)"), case.clean)


@selection_models
@pytest.mark.parametrize("term", ["count", "C(count)", "g"])
def test_outcome_equations_own_variables_may_be_missing(case, term):
    data = case.data.astype({"count": "Int64"})
    gaps = data.assign(**{name: data[name].where(data["s"] == 1) for name in ("count", "g")})
    results, expected = (case.fit(d, f"x + {term}", selection="s ~ x + z") for d in (gaps, data))
    assert_same(results, expected)
    assert results.nobs == N


def test_derived_outcome_may_be_missing():
    results = HECKMAN.fit(y="twice", derived={"twice": "2 * y"})
    np.testing.assert_allclose(results.params, 2 * HECKMAN.clean.params)


def test_level_seen_only_in_unselected_rows_gets_no_column():
    data = HECKMAN.data
    data["g"] = data["g"].where(data["s"] == 1, "absent")
    results = HECKMAN.fit(data, "x + g", selection="s ~ x + z")
    assert_same(results, HECKMAN.fit(exog="x + g", selection="s ~ x + z"))


@selection_models
@pytest.mark.parametrize(
    ("selection", "error", "message"),
    [
        (None, FormulaError, "needs selection="),
        ("x + z", FormulaError, "selection must be a formula"),
        ("count ~ x + z", DataError, r"holds '1', '2', '3'.*I\(count == 1\)"),
        ("g ~ x + z", DataError, "holds 'a', 'b', 'c'.*g == 'a'"),
        ("I(z2 < 9) ~ x + z", DataError, "is 1 in every row"),
        ("I(y > -99) ~ x + z", DataError, "is 1 in every row.*Missing values dropped 134 rows"),
        ("s ~ x + z + y", FormulaError, "cannot explain selection"),
        ("s ~ x | d ~ z", FormulaError, "take no '. endogenous"),
    ],
)
def test_unusable_selection(case, selection, error, message):
    with pytest.raises(error, match=message):
        case.model(selection=selection)


@selection_models
def test_regressor_that_is_constant_among_the_selected(case):
    with pytest.raises(DataError, match="266 selected rows: 's' is constant"):
        case.model(exog="x + s", selection="s ~ x + z")


@each(AHN_POWELL, CHEN_KHAN)
def test_pairwise_models_need_an_excluded_variable(case):
    with pytest.raises(FormulaError, match="Add to selection= a variable that is excluded"):
        case.model(selection="s ~ x + w + I(x**2)")


def test_heckman_without_an_excluded_variable_warns():
    model = cqreg.heckman("y ~ x + z", HECKMAN.data, selection="s ~ x + z")
    with pytest.warns(SpecificationWarning, match="only normality identifies"):
        HECKMAN.run(model)


@pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_dummy_that_ensures_selection_leaves_the_likelihood_no_maximum(seed):
    random = np.random.default_rng(seed)
    x, z, v, e = random.standard_normal((4, N))
    sure = 1.0 * (random.random(N) < 0.08)
    data = {"x": x, "z": z, "sure": sure, "s": (x + z + v > 0) | (sure == 1)}
    data["y"] = x + sure + 0.8 * v + 0.6 * e
    model = cqreg.heckman("y ~ x + sure", data, selection="s ~ x + z + sure")
    with pytest.warns(cqreg.ConvergenceWarning, match="'sure' kept moving"):
        assert model.fit(method="mle").diagnostics["status"].item() == "not converged"
