"""The options that hold formulas, and the names that options share across models."""

import inspect

import numpy as np
import pytest

import cqreg
from cqreg import CQRegError, FormulaError, SpecificationWarning
from tests.awkward.cases import (
    ALL,
    CQIV,
    QUANTREG,
    SCFCQ,
    assert_same,
    control_models,
    each,
    endogenous_models,
    every_model,
)


@endogenous_models
def test_several_endogenous_variables_each_have_a_first_stage(case):
    method = {"method": "two-step"} if case.name == "tobit" else {}
    results = case.run(case.model(d="d + d2", z="z + z2"), **method)
    assert list(results.first_stage.diagnostics.index) == ["d", "d2"]
    np.testing.assert_allclose(results.params[["d", "d2"]], [0.9, 0], atol=0.25)
    if not case.traits.control:
        return
    alone = case.run(case.model(d="d2", z="z + z2"), **method).first_stage.control["vhat"]
    np.testing.assert_allclose(results.first_stage.control["vhat_d2"], alone, atol=1e-9)


@control_models
def test_bare_control_names_stand_for_each_variable(case):
    data = case.data.rename(columns={"d2": "log wage"})
    short, long = (
        case.fit(data, d="d + `log wage`", z="z + z2", control=control)
        for control in ("vrank", "vrank_d + `vrank_log wage`")
    )
    assert_same(short, long)
    assert list(short.params.index[-2:]) == ["vrank_d", "vrank_log wage"]


@control_models
@pytest.mark.parametrize("terms", ["bs(vrank, df=4)", "poly(vhat, 2)", "vhat + vhat:x + vhat:C(w)"])
def test_control_terms_are_those_of_the_first_stages_columns(case, terms):
    results = case.fit(control=terms, trim=0)
    data = case.data.join(results.first_stage.control)
    plain = case.cls.from_formula(f"y ~ x + w + d + {terms}", data, trim=0)
    expected = case.run(plain).params
    assert set(results.params.index) == set(expected.index)
    np.testing.assert_allclose(results.params, expected[results.params.index], rtol=1e-6)


@each(CQIV, SCFCQ)
def test_the_same_control_in_two_bases_gives_the_same_draws(case):
    draws = [
        case.run(case.model(control=terms), cov_type="weighted_bootstrap", reps=4).draws["d"]
        for terms in ("poly(vhat, 2)", "vhat + I(vhat**2)")
    ]
    np.testing.assert_allclose(*draws, rtol=1e-5)


def test_redundant_control_terms_are_left_out_with_a_note():
    results = CQIV.fit(control="vhat + I(2 * vhat)")
    assert_same(results, CQIV.clean)
    assert "I(2 * vhat)" in results.summary().as_text()


@endogenous_models
def test_first_stage_exog_replaces_the_exogenous_terms(case):
    assert_same(case.fit(first_stage_exog="~ x + w"), case.clean)
    results = case.fit(first_stage_exog="x + I(x**2)")
    assert list(results.first_stage.regressors) == ["Intercept", "x", "I(x ** 2)", "z"]


def test_dependent_term_in_first_stage_exog_warns():
    with pytest.warns(SpecificationWarning, match="defeats the correction"):
        CQIV.fit(first_stage_exog="x + I((d - 5)**2)")


def test_selector_changes_step_1_alone():
    assert_same(CQIV.fit(selector="x + w + d + vhat"), CQIV.clean)
    flexible = CQIV.fit(selector="bs(d, df=4) + x + C(w) + vrank", selector_link="logit")
    assert list(flexible.params.index) == list(CQIV.clean.params.index)
    assert flexible.diagnostics["k0"].item() != CQIV.clean.diagnostics["k0"].item()


@pytest.mark.parametrize("option", ["control", "selector", "first_stage_exog"])
def test_columns_of_options_join_the_common_sample(option):
    data = CQIV.data
    data.loc[:4, "z2"] = np.nan
    terms = {option: "vhat + vhat:z2" if option == "control" else "x + z2"}
    assert_same(CQIV.fit(data, **terms), CQIV.fit(data.iloc[5:], **terms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "vhat + y"}, "outcome 'y' also stands"),
        ({"selector": "x + y"}, "outcome 'y' also stands"),
        ({"first_stage_exog": "y"}, "outcome 'y' also stands"),
        ({"control": "z2"}, "control must have a term in vhat or vrank"),
        ({"control": "vhatt"}, "Did you mean 'vhat'"),
        ({"control": "vhat^2"}, r"Write I\(vhat\*\*2\)"),
        ({"selector": "y ~ x"}, "selector takes terms only"),
        ({"selector": "0"}, "selector has no regressors"),
        ({"first_stage_exog": ["x"]}, "first_stage_exog must be terms written as text"),
        ({"first_stage": "2sls"}, "Choose from 'quantile'"),
        ({"missing": "none"}, "Choose from 'drop', 'raise'"),
        ({"trim": 5}, "Did you mean 0.05"),
    ],
)
def test_unusable_options(options, message):
    with pytest.raises(CQRegError, match=message):
        CQIV.fit(**options)


def test_first_stage_options_need_an_endogenous_variable():
    with pytest.raises(FormulaError, match="To control for 'w', add it to the formula"):
        cqreg.cqiv("y ~ x", CQIV.data, control="w")
    with pytest.raises(FormulaError, match="first_stage_exog needs"):
        cqreg.cqiv("y ~ x", CQIV.data, first_stage_exog="w")
    with pytest.raises(FormulaError, match="With nothing endogenous, use cqiv"):
        cqreg.blundell_powell("y ~ x", CQIV.data)


def test_trim_leaves_out_the_most_extreme_rows():
    data = QUANTREG.data
    trimmed = cqreg.quantreg("y ~ z", data, trim=0.05).fit(cov_type="none")
    central = (data["z"] - data["z"].median()).abs().nsmallest(380).index
    assert_same(trimmed, cqreg.quantreg("y ~ z", data.loc[central]).fit(cov_type="none"))
    assert "20 rows with extreme regressors" in trimmed.summary().as_text()


@every_model
def test_the_callers_functions_constants_and_arrays(case):
    data = case.data

    def shifted(values, by):
        return values + by

    offset, group = 0.0, data["w"].to_numpy()  # noqa: F841
    exog = "shifted(x, offset) + group"
    formula, options = case.formulas(exog)
    results = case.run(case.cls.from_formula(formula, data, **case.at_zero, **options))
    assert_same(results, case.clean, names=False)


def defaults(function):
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


@pytest.mark.parametrize("case", ALL, ids=lambda case: case.name)
def test_shared_arguments_have_the_same_names_and_defaults(case):
    assert getattr(cqreg, case.name) == case.cls.from_formula
    model, fit = defaults(case.cls.from_formula), defaults(case.cls.fit)
    shared = {"weights": None, "subset": None, "missing": "drop", "derived": None}
    shared |= {"selection": None} if case.selects else {}
    shared |= {"first_stage_exog": None} if case.instrumented else {}
    shared |= {"right": None} if case.censors else {}
    shared |= {"left": 0} if case.censors and case.traits.control else {}
    assert list(model)[:2] == ["formula", "data"]
    assert shared.items() <= model.items()
    inference = {"reps": 200, "cluster": None, "seed": 777, "n_jobs": -1, "progress": None}
    assert inference.items() <= fit.items()
    assert fit.get("q") == (0.5 if case.has_q else None)
