"""The classes' own constructors, which take arrays."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import sparse

import cqreg
from cqreg import CQRegError, DataError
from tests.awkward.cases import (
    CQIV,
    assert_same,
    control_function_models,
    endogenous_models,
    every_model,
    selection_models,
)


def frames(case):
    data = case.data
    exog = data.assign(Intercept=1.0)[["Intercept", "x", "w"]]
    if case.selects:
        return data["y"], exog, data["s"], exog.assign(z=data["z"])
    if not case.instrumented:
        return data["y"], exog.assign(d=data["d"])
    return data["y"], exog, data["d"], data["z"]


@every_model
def test_data_frames_keep_their_names_and_index(case):
    arrays = [array.set_axis(array.index + 1000) for array in frames(case)]
    arrays[1] = arrays[1].iloc[::-1]
    model = case.from_arrays(*arrays)
    assert_same(case.run(model), case.clean)
    assert (model.endog_names, model.formula) == ("y", None)
    if case.traits.control:
        assert case.run(model).first_stage.control.index.equals(arrays[0].index)


@every_model
def test_numpy_arrays_with_weights_and_clusters(case):
    weights, cluster = case.data["count"].to_numpy(), case.data["firm"].to_numpy()
    model = case.from_arrays(*(array.to_numpy() for array in frames(case)), weights=weights)
    results, expected = (
        case.run(m, cov_type="analytic", cluster=cluster)
        for m in (model, case.model(weights="count"))
    )
    assert_same(results, expected, names=False)
    names = {"Intercept": "const", "x": "x1", "w": "x2", "d": "d1" if case.instrumented else "x3"}
    assert model.exog_names == [names.get(name, name) for name in expected.params.index]


@every_model
def test_patsy_matrices(case):
    data, keep = case.data, patsy.NAAction(NA_types=[])
    y, exog = patsy.dmatrices("y ~ x + w", data, NA_action=keep)
    third = patsy.dmatrix("0 + s" if case.selects else "d", data)
    arrays = exog, third, patsy.dmatrix("x + w + z", data)
    if not (case.instrumented or case.selects):
        arrays = (patsy.dmatrix("x + w + d", data),)
    model = case.from_arrays(y, *arrays)
    assert_same(case.run(model), case.clean)


@pytest.mark.parametrize("kind", ["list", "dict", "sparse", "formulaic", "polars"])
def test_other_containers(kind):
    y, exog, d, z = frames(CQIV)
    convert = {
        "list": lambda: exog.to_numpy().tolist(),
        "dict": lambda: exog.to_dict("list"),
        "sparse": lambda: sparse.csr_matrix(exog.to_numpy()),
        "formulaic": lambda: formulaic.model_matrix("x + w", CQIV.data),
        "polars": lambda: pytest.importorskip("polars").DataFrame(exog.to_dict("list")),
    }
    assert_same(CQIV.run(cqreg.CQIV(y.tolist(), convert[kind](), d, z)), CQIV.clean, names=False)


@endogenous_models
def test_a_column_given_twice_is_one_variable(case):
    y, exog, d, z = frames(case)
    model = case.from_arrays(y, exog.assign(d=d).to_numpy(), d, exog.assign(z=z))
    assert_same(case.run(model), case.clean, names=False)


@control_function_models
def test_functions_of_the_endogenous_column_are_recognised(case):
    y, exog, d, z = frames(case)
    model = case.from_arrays(y, np.column_stack([exog, d**2]), d.to_numpy(), z.to_numpy())
    assert_same(case.run(model), case.fit(exog="x + w + I(d**2)"), names=False)


def test_missing_and_masked_values_drop_rows():
    y, exog, d, z = frames(CQIV)
    model = cqreg.CQIV(np.ma.masked_array(y, y.index == 0), exog, d.mask(d.index == 1), z)
    assert_same(CQIV.run(model), CQIV.fit(CQIV.data.iloc[2:]))


@selection_models
@pytest.mark.parametrize("convert", [pd.DataFrame, np.asarray])
def test_regressors_may_be_missing_in_unselected_rows(case, convert):
    y, exog, selected, selection_exog = frames(case)
    model = case.from_arrays(
        y, convert(exog.where(selected == 1)), selected, convert(selection_exog)
    )
    assert_same(case.run(model), case.clean, names=False)


@selection_models
def test_outcome_must_have_the_unselected_rows(case):
    y, exog, selected, selection_exog = frames(case)
    with pytest.raises(DataError, match=r"endog has \d+ rows where 400 are expected.*NaN"):
        case.cls(y.dropna(), exog[selected == 1], selected, selection_exog)


def test_unusable_arrays():
    y, exog, d, z = frames(CQIV)
    for arrays, message in [
        (("y ~ x", CQIV.data), "For a formula, call"),
        ((exog, exog), "endog must be one column; got 3"),
        ((y, exog.to_numpy().T), "exog has 3 rows where 400"),
        ((y, np.ones((400, 2, 2))), "one or two dimensions"),
        ((y, CQIV.data[["x", "g"]]), "'g' holds text or categories.*get_dummies"),
        ((y, exog, d), "both endogenous and instruments"),
        ((y, exog, np.ones(400), z), "endogenous has no column that varies"),
        ((y, exog, d, z.rename("x")), "Two columns are both called 'x'"),
        ((y, exog, d, exog), "no instrument excluded"),
        ((y.to_numpy(), np.column_stack([exog, y])), "The outcome 'y' also stands"),
    ]:
        with pytest.raises(CQRegError, match=message):
            cqreg.CQIV(*arrays)


@every_model
def test_unknown_keywords(case):
    with pytest.raises(TypeError, match="wieghts"):
        case.cls(*frames(case), wieghts=None)
    with pytest.raises(TypeError, match="wieghts"):
        case.model(wieghts=None)
    with pytest.raises(TypeError, match="nboot"):
        case.model().fit(nboot=10)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_array_is_checked_to_its_last_row(order):
    x = np.random.default_rng(0).normal(size=(50_000, 4)).copy(order)
    y = x.sum(axis=1) + np.random.default_rng(1).normal(size=len(x))
    x[-1, 2] = np.nan
    assert cqreg.QuantReg(y, x).fit(cov_type="none").nobs == len(x) - 1
    for value, words in ((np.inf, "infinite or undefined in 1 row"), (1e200, "too large")):
        x[-1, 2] = value
        with pytest.raises(cqreg.DataError, match=words):
            cqreg.QuantReg(y, x).fit(cov_type="none")
