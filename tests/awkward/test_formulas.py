"""Awkward formulas, for every model that they apply to."""

import numpy as np
import pandas as pd
import pytest

import cqreg
from cqreg import DataError, FormulaError
from tests.awkward.cases import (
    CQIV,
    QUANTREG,
    TOBIT,
    assert_same,
    control_function_models,
    each,
    endogenous_models,
    every_model,
)


@every_model
def test_bars_and_tildes_in_quotes_and_calls_do_not_split(case):
    data = case.data.rename(columns={"x": "a|b~c"})
    data["side"] = np.where(data["w"] == 1, "u|v~", "other")
    data["one"], data["two"] = (data["w"] * (data["firm"] % 2 == k) for k in (0, 1))
    assert_same(case.fit(data, "`a|b~c` + I(side == 'u|v~')"), case.clean, names=False)
    joined = case.fit(data, "`a|b~c` + I(one | two)")
    assert list(joined.params.index[-len(case.clean.params) :]).count("I(one | two)") == 1
    if case.name not in ("blundell_powell", "ahn_powell", "chen_khan"):
        # Local fits condition on `one` and `two` apart, so those estimates differ.
        assert_same(joined, case.clean, names=False)


def test_levels_with_brackets_can_be_named():
    data = CQIV.data.assign(age=lambda data: np.where(data["w"] == 1, "[20, 30)", "[30, 40)"))
    for term in ("I(age == '[20, 30)')", 'C(age, Treatment("[30, 40)"))'):
        assert_same(CQIV.fit(data, f"x + {term}"), CQIV.clean, names=False)


def test_rows_outside_every_bin_are_not_put_in_the_first():
    data = QUANTREG.data
    formula, inside = "y ~ pd.cut(x, [-1, 0, 1])", data["x"].abs() < 1
    with pytest.raises(DataError, match=f"gives no level to {(~inside).sum()} rows"):
        cqreg.quantreg(formula, data)
    results = cqreg.quantreg(formula, data, subset=inside).fit(cov_type="none")
    with pytest.raises(DataError, match="gives no level to 1 row"):
        results.predict(pd.DataFrame({"x": [0.5, 1.5]}))


@every_model
def test_line_breaks_and_spaces(case):
    assert_same(case.fit(exog="\n   x\t+\r\n w  ", y="\n y "), case.clean)


@every_model
@pytest.mark.parametrize("power", ["x^2", "x**2", "I(x^2)", "x ** 2"])
def test_powers_outside_i_are_refused(case, power):
    with pytest.raises(FormulaError, match=r"Write I\(x\*\*2\)"):
        case.model(exog=f"w + {power}")


@every_model
def test_power_of_a_sum_gives_interactions(case):
    assert_same(case.fit(exog="(x + w)**2"), case.fit(exog="x + w + x:w"))


@endogenous_models
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | d", r"factors to absorb.*y ~ x \| d ~ z"),
        ("y ~ x | d | z", r"which variable after '\|' is endogenous.*y ~ x \| d ~ z"),
        ("y ~ x | w | d ~ z", r"factors to absorb.*y ~ x \| d ~ z"),
        ("y = x", "has no '~'"),
        ("y ~ | d ~ z", r"empty part.*y ~ 1 \| d ~ z"),
        ("y ~ x | d ~ x", "no instrument excluded"),
        ("y ~ x | d + d2 ~ z + x", "2 endogenous variables and 1 instrument"),
        ("y ~ x | d ~ y", "outcome 'y' also stands"),
        ("y ~ x | y ~ z", "outcome 'y' also stands"),
        ("y ~ x | d ~ d", "instrument 'd' is, or is a function of"),
        ("y ~ x | d ~ z + np.log(d)", r"instrument 'np.log\(d\)'"),
    ],
)
def test_wrong_shapes(case, formula, message):
    with pytest.raises(FormulaError, match=message):
        case.cls.from_formula(formula, case.data)


@every_model
def test_misspelt_column_gets_the_nearest_name(case):
    with pytest.raises(FormulaError, match=r"'cuont'.*Did you mean 'count'"):
        case.model(exog="x + np.log(cuont)")


@every_model
def test_columns_win_over_the_callers_variables(case):
    data = case.data
    x = np.arange(len(data))  # noqa: F841
    formula, options = case.formulas()
    model = case.cls.from_formula(formula, data, **case.at_zero, **options)
    assert_same(case.run(model), case.clean)


@endogenous_models
def test_square_brackets_and_repeated_terms_mean_the_same(case):
    for formula in (
        "y ~ x + w + [d ~ z]",
        "y ~ x + [d ~ z] + w",
        "y ~ x + d + w | d ~ z",
        "y ~ x + w | d ~ x + z + w",
    ):
        assert_same(case.run(case.from_formula(formula, case.data)), case.clean)


@endogenous_models
def test_transformed_endogenous_variable(case):
    data = case.data
    expected = case.fit(data.assign(d=np.log(data["d"])))
    assert_same(case.fit(d="np.log(d)"), expected, names=False)


@control_function_models
@pytest.mark.parametrize("term", ["d:x", "bs(d, df=4)", "C(w):d", "I(center(d)**2)", "poly(d, 2)"])
def test_terms_in_an_endogenous_variable_stay_out_of_the_first_stage(case, term):
    results = case.fit(exog=f"x + w + {term}")
    assert list(results.first_stage.regressors) == ["Intercept", "x", "w", "z"]
    assert np.isfinite(results.params).all()
    assert "Left out of the first stage" in results.summary().as_text()
    if case is not TOBIT:  # Full information fits both stages together.
        np.testing.assert_allclose(results.first_stage.control, case.clean.first_stage.control)


@every_model
@pytest.mark.parametrize("term", ["y", "I(y > 1)", "x:y"])
def test_outcome_among_the_regressors(case, term):
    with pytest.raises(FormulaError, match="The outcome 'y'"):
        case.model(exog=f"x + {term}")


@every_model
def test_unused_columns_with_cqregs_own_names_change_nothing(case):
    data = case.data.assign(vhat=np.nan, vrank=1.0, Intercept=lambda data: data["z2"])
    assert_same(case.fit(data), case.clean)


@endogenous_models
@pytest.mark.parametrize("name", ["vhat", "vrank"])
@pytest.mark.parametrize("role", ["exog", "y", "d", "z", "first_stage_exog"])
def test_control_names_are_refused_for_columns(case, name, role):
    with pytest.raises(FormulaError, match=f"'{name}' is the name of cqreg's own control"):
        case.model(case.data.assign(**{name: lambda data: data["z2"]}), **{role: name})


@endogenous_models
def test_weights_may_be_called_vhat(case):
    data = case.data.rename(columns={"count": "vhat"})
    assert_same(case.fit(data, weights="vhat"), case.fit(weights="count"))


@every_model
@pytest.mark.parametrize("exog", ["Intercept + w", "0 + Intercept + w"])
@pytest.mark.filterwarnings("ignore:.*share of rows under the fit")
def test_a_column_called_intercept_is_not_mistaken(case, exog):
    data = case.data.rename(columns={"x": "Intercept"})
    if not case.instrumented and exog.startswith("0"):
        assert_same(case.fit(data, exog), case.fit(exog="0 + x + w"), names=False)
    else:
        with pytest.raises(FormulaError, match="both be called 'Intercept'"):
            case.model(data, exog)


@each(CQIV, QUANTREG, TOBIT)
@pytest.mark.filterwarnings("ignore:The errors are heteroskedastic")  # Without an intercept.
def test_intercept_alone_and_no_intercept(case):
    data = case.data.assign(one=1.0)
    fit = {
        formula: case.run(case.cls.from_formula(formula, data))
        for formula in ("y ~ 1", "y ~ 0 + one", "y ~ 0 + d", "y ~ d - 1")
    }
    assert_same(fit["y ~ 1"], fit["y ~ 0 + one"], names=False)
    assert_same(fit["y ~ 0 + d"], fit["y ~ d - 1"])
    assert list(fit["y ~ 0 + d"].params.index) == ["d"]


def test_intercept_alone_is_the_sample_quantile():
    data = QUANTREG.data.iloc[1:]
    results = cqreg.quantreg("y ~ 1", data).fit(cov_type="none")
    assert results.params["Intercept"] == pytest.approx(data["y"].median())


@endogenous_models
@pytest.mark.parametrize(("exog", "first"), [("1", []), ("0", []), ("0 + x", ["x"])])
def test_first_stage_keeps_its_intercept(case, exog, first):
    results = case.fit(exog=exog, z="0 + z")
    assert list(results.first_stage.regressors) == ["Intercept", *first, "z"]
    assert ("Intercept" in results.params) == (exog == "1" and case.traits.predicts)


@every_model
def test_awkward_names_work_in_back_quotes(case):
    names = {"y": "yield", "x": "âge du chef", "w": "a.b", "d": "支出", "z": "2nd-z", "s": "in"}
    quoted = {role: f"`{names[role]}`" for role in "ydzs"}
    results = case.fit(case.data.rename(columns=names), "`âge du chef` + `a.b`", **quoted)
    assert_same(results, case.clean, names=False)
    assert list(results.params.index) == [names.get(n, n) for n in case.clean.params.index]
    for name in ("yield", "âge du chef", "a.b"):
        assert name in results.summary().as_text()


@every_model
def test_columns_named_like_functions(case):
    data = case.data.rename(columns={"x": "center", "w": "C", "z": "I"})
    assert_same(case.fit(data, "I(center) + C(C)", z="I"), case.clean, names=False)


@every_model
@pytest.mark.parametrize("term", ["np.log(p)", "center(np.log(p))", "bs(np.log(p), df=4)"])
def test_infinite_terms_are_named_and_counted(case, term):
    data = case.data.assign(p=lambda data: np.exp(data["x"]))
    data.loc[data.index[data["s"] == 1][:3], "p"] = 0.0
    with pytest.raises(DataError, match="infinite or undefined in 3 rows") as caught:
        case.model(data, f"w + {term}")
    assert repr(term) in str(caught.value)


@pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
def test_a_function_named_I_stays_out_of_the_terms_that_cqreg_writes():
    data, formula = cqreg.datasets.load_mroz(), "hours ~ exper + expersq | nwifeinc ~ huseduc"
    options = {"derived": {"expersq": "exper**2"}}
    expected = cqreg.scfcq(formula, data, **options).fit(0.9, cov_type="none")
    I = np.sqrt  # noqa: E741, F841
    fit = cqreg.scfcq(formula, data, **options).fit(0.9, cov_type="none")
    pd.testing.assert_series_equal(fit.params, expected.params)
    with pytest.warns(cqreg.SpecificationWarning, match="function named I"):
        own = cqreg.tobit("hours ~ I(exper)", data)
    np.testing.assert_allclose(
        own.fit().params, cqreg.tobit("hours ~ np.sqrt(exper)", data).fit().params
    )
