"""Marginal effects by subgroup, and at several values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cqreg
from tests.results.examples import DATA, fitted


@pytest.mark.parametrize("name", ["cqiv", "tobit", "heckman"])
def test_several_values_are_the_single_ones_side_by_side(name):
    res = fitted(name)
    both = res.get_margeff(at={"x": [-1, 1.5]}, variables="x")
    for value in (-1, 1.5):
        one = res.get_margeff(at={"x": value}, variables="x")
        assert_allclose(both.params.loc[f"x[x={value}]"], one.params.loc["x"])
        assert_allclose(both.bse.loc[f"x[x={value}]"], one.bse.loc["x"])


@pytest.mark.parametrize("over", ["k", "g", ["k", "g"]])
def test_subgroups_average_to_the_whole(over):
    res = fitted("cqiv")
    parts = res.get_margeff(variables="d", over=over)
    shares = DATA.groupby(over).size() / len(DATA)
    assert_allclose(shares.to_numpy() @ parts.params, res.get_margeff().params.loc["d"])


def test_a_subgroups_slope_is_its_own_and_can_be_tested():
    res = cqreg.quantreg("latent ~ x * k", DATA).fit(cov_type="analytic")
    effects = res.get_margeff(variables="x", over="k")
    assert_allclose(effects.params, res.params["x"] + np.array([0, res.params["x:k"]]))
    test = effects.wald_test("x[k=0] = x[k=1]")
    assert test.statistic == pytest.approx(res.tvalues["x:k"] ** 2, rel=1e-6)


def test_the_groups_need_not_be_in_the_model():
    data = DATA.assign(region=np.where(DATA["x"] > 0, "north", None))
    effects = cqreg.quantreg("latent ~ x + I(x**2)", data).fit(cov_type="none")
    found = effects.get_margeff(at="mean", over="region").params
    assert list(found.index) == ["x[region=north]"]
    at_mean = effects.params["x"] + 2 * effects.params.iloc[2] * DATA["x"][DATA["x"] > 0].mean()
    assert found.item() == pytest.approx(at_mean)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": "x"}, "400 groups.*at="),
        ({"over": "regoin"}, "regoin"),
        ({"at": {"x": []}}, "at least one value"),
    ],
)
def test_unusable_groups(arguments, message):
    with pytest.raises(cqreg.CQRegError, match=message):
        fitted("tobit").get_margeff(**arguments)
