"""Columns that are functions of an endogenous variable."""

import numpy as np
import pytest

from cqreg import DataError, FormulaError, SpecificationWarning
from tests.awkward.cases import QUANTREG, assert_same, control_function_models

FUNCTIONS = [
    "d**2",
    "(d - 5)**4",
    "np.log(d)",
    "np.exp(d)",
    "np.sqrt(d)",
    "1 / d",
    "d * x",
    "w * d**2",
]


def with_column(expression, dtype=float):
    data = QUANTREG.data
    return data.assign(f=eval(expression, {"np": np}, dict(data)).astype(dtype))


def first_stage(data, exog="x + w + f", **options):
    return list(QUANTREG.fit(data, exog, **options).first_stage.regressors)


@pytest.mark.parametrize("expression", FUNCTIONS)
def test_recognised_columns_act_like_the_expression(expression):
    expected = QUANTREG.fit(exog=f"x + w + I({expression})")
    assert_same(QUANTREG.fit(with_column(expression), "x + w + f"), expected, names=False)
    assert "f" not in first_stage(with_column(expression, "float32"))


@pytest.mark.parametrize("expression", ["z2", "x**2", "x * w", "z2 + d / 100"])
def test_other_columns_stay_in_the_first_stage(expression):
    assert "f" in first_stage(with_column(expression))


@control_function_models
def test_stated_columns_are_checked_or_computed(case):
    expected = case.fit(exog="x + w + np.sin(d)")
    for data in (case.data, case.data.assign(f=lambda data: np.sin(data["d"]))):
        assert_same(case.fit(data, "x + w + f", derived={"f": "np.sin(d)"}), expected, names=False)


def test_statements_may_build_on_one_another():
    results = QUANTREG.fit(exog="x + f", derived={"f": "h**2", "h": "d - 5"})
    assert_same(results, QUANTREG.fit(exog="x + I((d - 5)**2)"), names=False)


def test_endogenous_variable_that_is_itself_derived():
    results = QUANTREG.fit(exog="x + d", d="f", derived={"f": "np.log(d)"})
    assert_same(results, QUANTREG.fit(exog="x + d", d="np.log(d)"), names=False)


@pytest.mark.parametrize("endogenous", ["d + f", "f + d"])
def test_endogenous_product_leaves_its_exogenous_factor_alone(endogenous):
    regressors = first_stage(with_column("(d - 5) * x"), "x + w", d=endogenous, z="z + z:x")
    assert regressors == ["Intercept", "x", "w", "z", "z:x"]


def test_unused_statement_drops_no_rows():
    data = QUANTREG.data.assign(f=np.nan, z2=np.nan)
    assert_same(QUANTREG.fit(data, derived={"f": "z2**2"}), QUANTREG.clean)


@pytest.mark.filterwarnings("ignore::cqreg.WeakInstrumentWarning")
@pytest.mark.filterwarnings("ignore:'f' may have been made")
@pytest.mark.parametrize(("expression", "derived"), [("d**2", {}), ("d**2 + z2 / 10", None)])
def test_unrecognised_function_warns(expression, derived):
    with pytest.warns(SpecificationWarning, match="almost perfectly.*derived="):
        assert "f" in first_stage(with_column(expression), derived=derived)


@pytest.mark.parametrize(
    ("derived", "error", "message"),
    [
        ({"f": "d**3"}, DataError, "derived says that 'f' is d .. 3"),
        ({"f": "d^2"}, FormulaError, "is not a power"),
        ({"ff": "d**2"}, FormulaError, "derived names 'ff'.*Did you mean 'f'"),
        ({"f": "dd**2"}, FormulaError, "names 'dd'"),
        ({"f": "h", "h": "f"}, FormulaError, "in terms of itself"),
        ({"f": "g"}, FormulaError, "one number a row"),
        ({"f": ""}, FormulaError, "empty expression"),
        ({"f": np.square}, FormulaError, "dict of text"),
        (["f"], FormulaError, "dict of text"),
    ],
)
def test_unusable_statements(derived, error, message):
    with pytest.raises(error, match=message):
        QUANTREG.model(with_column("d**2"), "x + f", derived=derived)
