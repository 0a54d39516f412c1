"""Lags, leads and differences go by the time variable, and are missing across gaps."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg
from cqreg._cli.program import main
from tests.stata.test_commands import assert_same, run_python

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")

XTSET = {"xtset": "id year"}
NAN = np.nan


@pytest.fixture(scope="module")
def panel():
    """Shuffled, with gaps in time, a missing value, and an index that repeats."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 10), "year": np.tile(np.arange(10), 60)})
    data["z"], data["g"] = rng.normal(size=600), rng.integers(0, 3, 600)
    data["x"] = (data["z"] + rng.normal(size=600)).mask(data.index == 7)
    data["y"] = data["x"].fillna(0) + rng.normal(size=600)
    data["w"] = rng.uniform(1, 2, 600)
    return data.sample(frac=0.9, random_state=0).set_axis(np.arange(540) % 100)


def at(data, name, lag):
    """By looking each row up, one at a time."""
    known = dict(zip(zip(data["id"], data["year"], strict=True), data[name], strict=True))
    places = zip(data["id"], data["year"] - lag, strict=True)
    return np.array([known.get(place, NAN) for place in places])


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("l.x", [NAN, 1, 2, NAN, 8, NAN]),
        ("L2.x", [NAN, NAN, 1, 4, NAN, NAN]),
        ("ll.x", [NAN, NAN, 1, 4, NAN, NAN]),
        ("f.x", [2, 4, NAN, 16, NAN, NAN]),
        ("d.x", [NAN, 1, 2, NAN, 8, NAN]),
        ("D2.x", [NAN, NAN, 1, NAN, NAN, NAN]),
        ("S2.x", [NAN, NAN, 3, 4, NAN, NAN]),
        ("LD.x", [NAN, NAN, 1, NAN, NAN, NAN]),
        ("d.l.x", [NAN, NAN, 1, NAN, NAN, NAN]),
        ("FD.x", [1, 2, NAN, 8, NAN, NAN]),
        ("LF.x", [1, 2, 4, 8, 16, 32]),
        ("x / l.x - 1", [NAN, 1, 1, NAN, 1, NAN]),
    ],
)
def test_a_small_panel_with_a_gap(typed, values):
    data = {"id": [*"aaaaab"], "year": [1, 2, 3, 5, 6, 7], "x": [1, 2, 4, 8, 16, 32]}
    assert_allclose(cqreg.stata_values(typed, data, **XTSET), values)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(-4, 4)), unique=True, min_size=1),
    st.integers(0, 3),
    st.integers(1, 3),
)
def test_any_rows_in_any_order(places, lag, delta):
    data = pd.DataFrame(places, columns=["id", "year"]).assign(x=lambda d: d.index**2)
    spaced, xtset = data.assign(year=delta * data["year"]), f"id year, yearly delta({delta})"
    expected = at(data, "x", lag) - 2 * at(data, "x", lag + 1) + at(data, "x", lag + 2)
    assert_allclose(cqreg.stata_values(f"L{lag}D2.x", spaced, xtset=xtset), expected)
    assert_allclose(cqreg.stata_values(f"f{lag}.x", spaced, xtset=xtset), at(data, "x", -lag))


def test_time_series_periods_indexes_and_rows_without_a_time():
    months = pd.PeriodIndex(["2020-12", "2021-01", None, "2021-03"], freq="M")
    data = pd.DataFrame({"id": 1, "t": months, "x": [1, 2, 3, 4]})
    for frame, xtset in [(data, "tsset t"), (data.set_index(["id", "t"]), ["id", "t"])]:
        assert_allclose(cqreg.stata_values("L.x", frame, xtset=xtset), [NAN, 1, NAN, NAN])


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("l(0/2).x", ["x", "L.x", "L2.x"]),
        ("L(1(2)3).(x z)", ["L.x", "L3.x", "L.z", "L3.z"]),
        ("L(-1/1).x l1.x", ["F.x", "x", "L.x"]),
        ("DL(1/2).x d.x s2.z", ["LD.x", "L2D.x", "D.x", "S2.z"]),
        ("l.(x d.z)", ["L.x", "LD.z"]),
        ("cL.x##c.l.z", ["L.x", "L.z", "L.x:L.z"]),
        ("L.(c.x#c.z)", ["L.x:L.z"]),
    ],
)
def test_lists_expand_under_statas_names(typed, names, panel):
    results = cqreg.stata(f"qreg y {typed}", panel, **XTSET)
    assert list(results.params.index) == ["Intercept", *names]


@pytest.mark.parametrize(
    ("command", "plain"),
    [
        ("qreg d.y l.x if year > 4", "qreg dy lx if year > 4"),
        ("qreg y z if l.x > 0 & !mi(L.x) [pw = l.w]", "qreg y z if lx > 0 & !mi(lx) [pw = lw]"),
        ("qreg y iL.g", "qreg y i.lg"),
        ("qreg y L.i.g#c.z", "qreg y i.lg#c.z"),
        ("qreg y ib2.l.g 1L.g#c.z", "qreg y ib2.lg 1.lg#c.z"),
        ("tobit d.y l.x, ll(-1)", "tobit dy lx, ll(-1)"),
        ("ivtobit y (l(1).x = l(1/1).z), ll(0)", "ivtobit y (lx = lz), ll(0)"),
        ("cqiv y (l.x = l.z), u f(ols)", "cqiv y (lx = lz), u f(ols)"),
        ("heckman y x, select(g = l.z) two", "heckman y x, select(g = lz) two"),
    ],
)
def test_operators_give_the_fit_on_columns_made_beforehand(command, plain, panel):
    lags = {f"l{name}": at(panel, name, 1) for name in "xzwg"}
    made = panel.assign(dy=panel["y"] - at(panel, "y", 1), **lags)
    results, expected = cqreg.stata(command, panel, **XTSET), cqreg.stata(plain, made)
    assert results.nobs == expected.nobs < len(panel)
    assert_allclose(results.params, expected.params)
    assert_same(results, run_python(results, panel)["res"])


def test_predictions_make_the_lags_again(panel):
    results = pickle.loads(pickle.dumps(cqreg.stata("qreg y l.x d.z", panel, **XTSET)))
    b, lagged, change = results.params, at(panel, "x", 1), panel["z"] - at(panel, "z", 1)
    assert_allclose(results.predict(panel), b["Intercept"] + b["L.x"] * lagged + b["D.z"] * change)
    assert_allclose(results.get_prediction({"L.x": 0, "D.z": 0}).predicted, b["Intercept"])


@pytest.mark.parametrize(
    ("command", "xtset", "message"),
    [
        ("qreg y l.x", None, "L.x needs to know the panel and the time. Pass xtset="),
        ("qreg y x if d.x > 0", "id", "D.x needs to know"),
        ("qreg y l.x", "id year g", "xtset must name"),
        ("qreg y l.x", "id yeer", "Did you mean 'year'?"),
        ("qreg y l.x", "id g", "in two rows of one 'id'"),
        ("qreg y l.x", "id w", "whole numbers"),
        ("qreg y l(.5).x", "id year", "must count periods"),
        ("qreg y d99.x", "id year", "at most 10 times"),
        ("qreg y x if l(1/2).x", "id year", "several variables"),
        ("qreg y i.c.x", "id year", "'c.' is not supported"),
    ],
)
def test_refusals(command, xtset, message, panel):
    with pytest.raises(cqreg.CQRegError, match=re.escape(message)):
        cqreg.stata(command, panel, xtset=xtset)


def test_from_the_command_line(panel, tmp_path, capsys):
    panel.to_csv(tmp_path / "panel.csv", index=False)
    line = ["stata", "qreg y l.x", str(tmp_path / "panel.csv")]
    assert main(line) != 0
    assert "Pass --xtset 'id year'" in capsys.readouterr().err
    assert main([*line, "--xtset", "id year"]) == 0
    assert "L.x" in capsys.readouterr().out
