"""Distinct codes stay distinct from the data to `predict`, and dropped levels predict NaN."""

from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cqreg
from tests.awkward.cases import CQIV, HECKMAN, QUANTREG, TOBIT, each

LONG = 123456789012345000
CODES = {
    "int64": lambda k: k + LONG,
    "nullable": lambda k: (k + LONG).astype("Int64"),
    "negative": lambda k: k - LONG,
    "hash": lambda k: k.astype("uint64") + np.uint64(2**63 - 20),
    "nullable hash": lambda k: (k.astype("uint64") + np.uint64(2**64 - 99)).astype("UInt64"),
    "unsigned": lambda k: (k + LONG).astype("UInt64"),
    "objects": lambda k: k.astype(object) + LONG,
    "25 digits": lambda k: k.astype(object) + 10**24,
    "decimal": lambda k: k.astype(object).map(lambda v: Decimal(v + LONG)),
    "category": lambda k: (k + LONG).astype("category"),
    "long text": lambda k: (k + LONG).astype(str),
    "dotted text": lambda k: k.map(lambda v: f"{v // 2 + 10}.1" + "0" * (v % 2)),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(bias|Few |dummies):cqreg.CQRegWarning")


@pytest.mark.parametrize(
    ("kind", "formula"),
    [(kind, "y ~ x | firm") for kind in CODES]
    + [(kind, "y ~ x + C(firm)") for kind in ("nullable", "hash", "25 digits", "dotted text")]
    + [(kind, "y ~ x | firm^w") for kind in ("nullable hash", "decimal")],
)
def test_codes_give_the_fit_of_small_numbers(kind, formula, tmp_path):
    small = QUANTREG.data.assign(firm=lambda f: f["firm"] % 24)
    data = small.assign(firm=CODES[kind](small["firm"]))
    if data["firm"].dtype not in (np.int64, np.uint64):
        small["firm"] = small["firm"].where(small.index > 0)
        data.loc[0, "firm"] = None
    expected, results = (
        cqreg.quantreg(formula, frame).fit(0.43, cov_type="robust", cluster="firm")
        for frame in (small, data)
    )
    assert_allclose(results.params["x"], expected.params["x"])
    assert_allclose(results.bse["x"], expected.bse["x"])
    results.save(tmp_path / "fit.cqreg")
    for fit in (results, cqreg.load(tmp_path / "fit.cqreg")):
        assert_allclose(fit.predict(data[:50]), expected.predict(small[:50]), atol=1e-7)
    if "^" not in formula:
        name = "C(firm)" in formula and results.params.index[-1]
        labels = name or " ".join(map(str, results.absorbed_effects["firm"].index))
        assert str(data["firm"][small["firm"] == 23].iloc[0]) in labels


def test_lists_with_gaps_keep_their_long_integers():
    data = TOBIT.data
    firms = [None, *(LONG + int(firm) for firm in data["firm"][1:])]
    expected = TOBIT.model(data[1:]).fit(cluster="firm")
    assert_allclose(TOBIT.model().fit(cluster=firms).bse, expected.bse)
    assert_allclose(TOBIT.model({**data, "firm": firms}).fit(cluster="firm").bse, expected.bse)


@pytest.mark.parametrize(
    ("kind", "term"),
    [
        ("int64", f"I(firm == {LONG + 3})"),
        ("int64", "I(firm % 100 == 3)"),
        ("nullable", f"I(firm.isin([{LONG + 3}]))"),
        ("25 digits", f"I(firm == {10**24 + 3})"),
        ("dotted text", "I(firm == '11.10')"),
        ("long text", "I(firm.str[-2:] == '03')"),
    ],
)
def test_a_condition_picks_one_code(kind, term):
    data = TOBIT.data.assign(firm=lambda f: CODES[kind](f["firm"]))
    results, expected = TOBIT.fit(data, term), TOBIT.fit(exog="I(firm == 3)")
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(data), expected.fittedvalues)


@pytest.mark.parametrize(("start", "dtype"), [(LONG, "float64"), (10**8, "float32")])
def test_codes_that_arrive_as_floats_are_warned_of(start, dtype):
    data = TOBIT.data.assign(firm=lambda f: (f["firm"] + start).astype(dtype))
    for use in (
        lambda: cqreg.quantreg("y ~ x | firm", data),
        lambda: TOBIT.model(data).fit(cluster="firm"),
    ):
        with pytest.warns(cqreg.SpecificationWarning) as given:
            use()
        assert "may have merged" in str(given[0].message)


@each(QUANTREG, CQIV)
@pytest.mark.parametrize("factors", ["firm", "firm + count", "firm^w", "name"])
def test_singletons_predict_nan(case, factors, tmp_path):
    data = case.data.assign(firm=lambda f: f["firm"] % 9)
    data.loc[:1, ["firm", "w", "g"]] = [[50, 0, "rare"], [51, 1, "a"]]
    data.loc[2:9, ["firm", "w"]] = [[52, int(k > 0)] for k in range(8)]
    data["name"] = data["firm"].map("firm {}".format)
    results = case.run(case.model(data, "x + g", absorb=factors))
    expected = results.predict().reindex(data.index)
    assert expected[:2].isna().all()
    results.save(tmp_path / "fit.cqreg")
    for fit in (results, cqreg.load(tmp_path / "fit.cqreg")):
        assert_allclose(fit.predict(data), expected, atol=1e-8)
        assert fit.predict(data[:2].astype({"firm": float})).isna().all()
        with pytest.raises(cqreg.DataError, match="has not seen"):
            fit.predict(data.assign(firm=99, name="new"))


@each(TOBIT, HECKMAN)
@pytest.mark.parametrize("term", ["g", "C(count)"])
@pytest.mark.parametrize("how", ["missing", "subset", "weights", "cluster"])
def test_a_level_that_left_the_sample_predicts_nan(case, term, how):
    data, gone = case.data, np.arange(400) < 5
    data.loc[gone, ["g", "count"]] = ["gone", 9]
    options = {"subset": {"subset": ~gone}, "weights": {"weights": 1.0 - gone}}.get(how, {})
    fitted = data.assign(x=data["x"].mask(gone & (how == "missing")))
    cluster = data["firm"].mask(gone) if how == "cluster" else None
    results = case.model(fitted, f"x + {term}", **options).fit(cluster=cluster)
    assert_allclose(results.predict(data), results.predict().reindex(data.index))
    with pytest.raises(cqreg.DataError, match="has not seen"):
        results.predict(data.assign(g="new", count=7))


def test_a_level_that_is_never_selected_predicts_nan():
    data = HECKMAN.data.assign(g=lambda f: f["g"].mask((f["s"] == 0) & (f.index < 30), "out"))
    results = HECKMAN.fit(data, "x + g", selection="s ~ x + z")
    assert results.predict(data).isna().equals(data["g"] == "out")


@pytest.mark.parametrize(("package", "table"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_other_tables_keep_long_integers_beside_a_gap(package, table):
    data = QUANTREG.data
    columns = {"y": data["y"], "x": data["x"], "firm": [None, *(data["firm"][1:] + LONG).tolist()]}
    results = cqreg.quantreg("y ~ x | firm", getattr(pytest.importorskip(package), table)(columns))
    effects = results.fit(cov_type="none").absorbed_effects["firm"]
    assert list(effects.index) == [LONG + k for k in range(40)]
