"""Missing values, indexes, column types and containers."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from cqreg import DataError, SpecificationWarning
from tests.awkward.cases import CQIV, N, assert_same, every_model


def last_stage(case):
    """A column that the outcome's equation lacks, where there is another equation."""
    return "z" if case.selects or case.instrumented else "d"


@every_model
def test_missing_values_give_one_common_sample(case):
    data = case.data.assign(c=0.0).astype({"count": float, "firm": float})
    holed = ["y", "x", "count", "firm", "s" if case.selects else "d"]
    holed += ["z"] * (case.selects or case.instrumented)
    options = {"weights": "count"}
    if case.censors:
        holed.append("c")
        options["left"] = "c"
    rows = data.index[data["s"] == 1][: len(holed)]
    complete = data.drop(rows)
    data = data.astype({"s": float})
    for row, name in zip(rows, holed, strict=True):
        data.loc[row, name] = np.nan
    data.loc[::2, "z2"] = np.nan
    results, expected = (
        case.run(case.model(frame, **options), cluster="firm", cov_type="pairs_bootstrap", reps=3)
        for frame in (data, complete)
    )
    assert_same(results, expected)
    assert results.nobs == N - len(holed)
    assert f"{len(holed)} dropped for missing values" in results.summary().as_text()


@every_model
def test_missing_raise(case):
    data = case.data
    assert_same(case.fit(data, missing="raise"), case.clean)
    data.loc[:1, last_stage(case)] = np.nan
    with pytest.raises(DataError, match=rf"missing in '{last_stage(case)}' \(2\).*missing='drop'"):
        case.model(data, missing="raise")
    assert case.fit(data, missing="raise", subset=data.index > 1).nobs == N - 2


@every_model
@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "bs(x, df=4)"])
def test_transforms_learn_from_the_final_sample(case, term):
    data = case.data
    data.loc[0, "x"] = data.loc[1, last_stage(case)] = np.nan
    results = case.fit(data, f"{term} + w", subset="firm > 1")
    assert_same(results, case.fit(data.iloc[2:].query("firm > 1"), f"{term} + w"))


INDEXES = {
    "duplicate": pd.Index(np.arange(N) % 7),
    "string": pd.Index([f"row {k}" for k in range(N)]),
    "date": pd.date_range("2000", periods=N, tz="UTC"),
    "multi-level": pd.MultiIndex.from_arrays([np.arange(N) // 4, np.arange(N) % 4]),
}


@every_model
@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_and_row_order(case, kind):
    order = np.random.default_rng(1).permutation(N)
    data = case.data.iloc[order].set_axis(INDEXES[kind])
    results = case.fit(data)
    assert_same(results, case.clean)
    if case.traits.predicts:
        assert results.fittedvalues.index.equals(data.index)
        np.testing.assert_allclose(results.resid, case.clean.resid.iloc[order], atol=1e-6)
    if case.traits.control:
        assert results.first_stage.control.index.equals(data.index)


def test_index_levels_serve_as_columns():
    data = CQIV.data.set_index(["firm", "w"])
    results, expected = (
        CQIV.run(CQIV.model(frame), cov_type="analytic", cluster="firm")
        for frame in (data, CQIV.data)
    )
    assert_same(results, expected)


TYPES = {
    "nullable": {"w": "Int64", "x": "Float64", "y": "Float64", "s": "Int8"},
    "boolean": {"w": "boolean", "s": "boolean"},
    "bool": {"w": bool, "s": bool},
    "unsigned": {"w": "uint8", "s": "uint8"},
    "object": dict.fromkeys("ywxdzs", object),
    "pyarrow": {"w": "int64[pyarrow]", "s": "bool[pyarrow]"}
    | dict.fromkeys("yxz", "double[pyarrow]"),
    "string": {"w": "category", "s": "category"},
    "sparse": {"w": "Sparse[int]", "y": "Sparse[float]"},
}


@every_model
@pytest.mark.parametrize("kind", TYPES)
def test_column_types(case, kind):
    if kind == "pyarrow":
        pytest.importorskip("pyarrow")
    assert_same(case.fit(case.data.astype(TYPES[kind])), case.clean, names=False)


@every_model
def test_single_precision_and_decimals(case):
    single = case.data.astype(dict.fromkeys("yxdz", "float32"))
    double = single.astype(dict.fromkeys("yxdz", float))
    expected = case.fit(double)
    assert_same(case.fit(single), expected)
    assert_same(case.fit(double.assign(x=double["x"].map(Decimal))), expected)


@every_model
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_a_factor(case, dtype):
    data = case.data
    data["w"] = pd.Series(np.where(data["w"] == 1, "yes", "no")).astype(dtype)
    results = case.fit(data)
    assert_same(results, case.clean, names=False)
    assert "w[T.yes]" in results.params


@pytest.mark.parametrize("dtype", ["Int64", "boolean", "string", "category", object])
def test_each_types_own_missing_value(dtype):
    data = CQIV.data
    words = data["w"].map({0: "no", 1: "yes"}) if dtype == "string" else data["w"]
    results = CQIV.fit(data.assign(w=words.astype(dtype).where(data.index > 2)))
    assert_same(results, CQIV.fit(data.iloc[3:]), names=False)


def test_small_integers_do_not_overflow():
    data = CQIV.data
    results = CQIV.fit(data.astype({"firm": "int8"}), "x + I(firm**2)")
    assert_same(results, CQIV.fit(data.astype({"firm": float}), "x + I(firm**2)"))
    data["income"], terms = data["firm"] * 10**5, "x + C(income > 2e6) + I(income**4)"
    assert_same(CQIV.fit(data, terms), CQIV.fit(data.astype({"income": float}), terms))


def test_columns_labelled_by_numbers():
    assert_same(
        CQIV.fit(CQIV.data.rename(columns={"x": 2010}), "`2010` + w"), CQIV.clean, names=False
    )


@pytest.mark.parametrize("term", ["I(a + b)", "I((w == 1) + (z2 > 0))", "I(a - ~b + 1)"])
def test_conditions_add_up_as_numbers(term):
    data = CQIV.data.assign(a=lambda data: data["w"] == 1, b=lambda data: data["z2"] > 0)
    data["total"] = data["w"] + data["b"].astype(int)
    assert_same(CQIV.fit(data, f"x + {term}"), CQIV.fit(data, "x + total"), names=False)


@every_model
def test_numbers_as_text_are_converted_with_a_warning(case):
    data = case.data
    with pytest.warns(SpecificationWarning, match="'x' holds numbers stored as text"):
        results = case.fit(data.assign(x=data["x"].map(repr)))
    assert_same(results, case.clean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.map(repr).where(x.index > 0, "n.a."), "looks like numbers.*'n.a.'"),
        (lambda x: x.map("{:.4f}".format).str.replace(".", ","), "looks like numbers"),
        (lambda x: x.round().map(repr).where(x.index > 0, "."), r"looks like numbers.*'\.'"),
        (lambda x: x.astype("category"), r"type 'category'.*astype\(float\)"),
        (lambda x: x.map(repr).astype("category"), r"type 'category'.*astype\(float\)"),
        (lambda x: x + 1j, "complex"),
        (lambda x: pd.date_range("2000", periods=N), "holds dates"),
        (lambda x: pd.date_range("2000", periods=N).date, "holds dates"),
        (lambda x: x.where(x.index > 0, np.inf), "infinite or undefined in 1 row[.] Make those"),
        (lambda x: x.where(x.index > 0, 8.9e307), "code for a missing value"),
        (lambda x: [f"person {k}" for k in x.index], "gives 400 columns, one for each level"),
    ],
)
def test_columns_that_cannot_be_regressors(change, message):
    data = CQIV.data
    with pytest.raises(DataError, match=f"'x'.*{message}"):
        CQIV.model(data.assign(x=change(data["x"])))


@every_model
@pytest.mark.parametrize("emptied_by", ["nothing", "subset", "missing", "weights"])
def test_empty_levels_get_no_column(case, emptied_by):
    data = case.data
    gone = data["firm"] < 2
    level = np.where(gone, "gone", np.where(data["w"] == 1, "yes", "no"))
    data["w"] = pd.Categorical(level, ["gone", "no", "unused", "yes"])
    data, options = {
        "nothing": (data[~gone], {}),
        "subset": (data, {"subset": ~gone}),
        "missing": (data.assign(**{last_stage(case): data[last_stage(case)].mask(gone)}), {}),
        "weights": (data, {"weights": ~gone}),
    }[emptied_by]
    results = case.fit(data, **options)
    assert_same(results, case.fit(case.data[~gone]), names=False)
    assert "w[T.yes]" in results.params


@every_model
@pytest.mark.parametrize("kind", ["dict", "records", "polars", "pyarrow"])
def test_other_containers(case, kind):
    data = case.data
    convert = {
        "dict": lambda: data.to_dict("list"),
        "records": data.to_records,
        "polars": lambda: pytest.importorskip("polars").DataFrame(data.to_dict("list")),
        "pyarrow": lambda: pytest.importorskip("pyarrow").table(data),
    }
    assert_same(case.fit(convert[kind]()), case.clean)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("budget.csv", "cqreg.read_data"),
        ("y ~ x", "formula comes first"),
        (np.ones((3, 3)), "got ndarray"),
        ({"y": [1, 2], "x": [1]}, "do not form a table"),
        (pd.concat([CQIV.data, CQIV.data["x"]], axis=1), "several columns called 'x'"),
    ],
)
def test_what_is_not_a_table(data, message):
    with pytest.raises(DataError, match=message):
        CQIV.model(data)


@every_model
def test_the_callers_data_is_left_alone(case):
    data = case.data.assign(c=0.0).astype({"g": "category"})
    data.loc[0, "z"] = np.nan
    weights = data["count"].to_numpy(dtype=float, copy=True)
    before, options = data.copy(deep=True), {"left": "c"} if case.censors else {}
    model = case.model(data, "x + new", weights=weights, derived={"new": "2 * w"}, **options)
    results = case.run(model, cluster="firm")
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_array_equal(weights, before["count"])
    data.loc[:, "x"] = 0.0
    weights[:] = 1.0
    assert_same(case.run(model), results)
