"""Storing columns in single precision changes no verdict, and no estimate beyond rounding."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg
from tests.awkward.cases import ALL, QUANTREG, every_model


def printed(form):
    return lambda column: column.astype("float32").map(lambda v: float(form % np.float32(v)))


STORES = {
    "single": lambda column: column.astype("float32"),
    "widened": lambda column: column.astype("float32").astype(float),
    "nullable": lambda column: column.astype("Float32"),
    "shortest text": lambda column: column.astype("float32").astype(str).astype(float),
    "seven digits": printed("%.7g"),
}
COLLINEAR = [
    "s1 + s2 + s3",
    "s1 + x + s2 + w + I(100 * s3)",
    "x + x:s1 + x:s2 + x:s3",
    "np.log(a) + np.log(b) + np.log(ab)",
    "small + big + bigger",
    "x + w + rescaled",
    "x + tenths + C(count)",
]
SOUND = [
    "s1 + s2 + x",
    "0 + s1 + s2 + s3",
    "x + time + I(time**2)",
    "x + big + nearly",
    "a + b + ab",
]


def stored(data, how):
    floats = data.select_dtypes(float)
    return data.assign(**{name: STORES[how](column) for name, column in floats.items()})


def with_columns(data, seed):
    random, n = np.random.default_rng(seed), len(data)
    s1, s2, s3 = random.dirichlet([2, 3, 4], n).T
    a, b, small = random.lognormal(size=(3, n))
    big = random.normal(5e4, 1e4, n)
    return data.assign(
        s1=s1, s2=s2, s3=s3, a=a, b=b, ab=a * b, small=small, big=big, bigger=big + small,
        rescaled=data["x"] * 2.54 + 32, tenths=data["count"] / 7,
        time=random.uniform(1990, 2020, n), nearly=big + random.normal(0, 30, n),
    )  # fmt: skip


def verdict(function):
    """The error or the kinds of warning, and the estimates."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            params = function().params
        except cqreg.CQRegError as error:
            return str(error), None
    return sorted(re.sub(r"[\d.]+", "", str(each.message)) for each in caught), params


@settings(max_examples=15)
@given(*map(st.sampled_from, (ALL, COLLINEAR, list(STORES))), st.integers(0, 999))
def test_collinear_columns_get_the_error_of_double_precision(case, exog, how, seed):
    data = with_columns(case.data, seed)
    expected = verdict(lambda: case.fit(data, exog))[0]
    assert "collinear" in expected
    assert verdict(lambda: case.fit(stored(data, how), exog))[0] == expected


@every_model
@settings(max_examples=2, phases=[Phase.generate])
@given(st.sampled_from(SOUND), st.sampled_from(list(STORES)), st.integers(0, 999))
def test_sound_fits_move_by_no_more_than_rounding(case, exog, how, seed):
    data = with_columns(case.data, seed)
    expected, params = verdict(lambda: case.fit(data, exog))
    found, rounded = verdict(lambda: case.fit(stored(data, how), exog))
    assert found == expected
    if params is not None:
        assert_allclose(rounded, params, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("how", STORES)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + age | firm + count",
        "y ~ x + s1 + s2 + s3 | firm",
        "y ~ x | firm + count | d ~ age",
        "y ~ x + s1 | d ~ s2 + s3",
        "y ~ x | mixed ~ z",
        "y ~ x | firm | mixed ~ z",
    ],
)
def test_effects_and_instruments_that_explain_a_column(formula, how):
    data = with_columns(QUANTREG.data, 0)
    data = data.assign(age=np.sqrt(data["firm"]) + data["tenths"], mixed=data["z"] + data["x"] / 3)
    expected, found = (
        verdict(lambda frame=frame: cqreg.quantreg(formula, frame).fit(cov_type="none"))[0]
        for frame in (data, stored(data, how))
    )
    assert re.search("collinear|explain", expected)
    assert found == expected or ("mixed" in formula and "'mixed' is collinear" in found)


@pytest.mark.parametrize("step", [1, 0.25, 0.1])
def test_a_cubic_in_calendar_time_is_not_collinear(step):
    t = 2000 + step * np.arange(100.0)
    data = pd.DataFrame({"t": t, "y": np.random.default_rng(0).standard_normal(100)})
    for frame in (data, stored(data, "single")):
        assert len(cqreg.quantreg("y ~ t + I(t**2) + I(t**3)", frame).exog_names) == 4


@pytest.mark.parametrize("how", STORES)
def test_an_outcome_that_the_regressors_add_up_to(how):
    data = stored(with_columns(QUANTREG.data, 0), how)
    with pytest.raises(cqreg.DataError, match="fit 'bigger' exactly"):
        cqreg.tobit("bigger ~ big + small", data).fit()


def test_a_control_term_that_the_others_span_is_left_out():
    data, control = with_columns(QUANTREG.data, 0), "vhat + vhat:s1 + vhat:s2 + vhat:s3"
    data["y"] = data["latent"]
    expected, found = (QUANTREG.fit(f, control=control) for f in (data, stored(data, "single")))
    assert_allclose(found.params, expected.params, atol=1e-4)
    assert "span them: vhat:s3" in str(found.summary())
