"""Whatever labels the rows and levels have, what is saved loads, and holds no others."""

import datetime
import pickle
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cqreg
from cqreg._saving import documents
from tests.results.examples import DATA

N = 24
SMALL = DATA.head(N)[["y", "x", "d", "z"]]
OFFSET = datetime.timedelta(hours=5.5)
ZONES = [
    None, "UTC", "Europe/London", "dateutil/Europe/London", tz.tzutc(), tz.tzlocal(),
    tz.tzoffset("IST", OFFSET), tz.tzoffset(None, -3600), datetime.timezone(OFFSET),
    datetime.timezone(OFFSET, "India time"), datetime.timezone(OFFSET, "CET"),
]  # fmt: skip


def days(zone, step="D"):
    return pd.date_range("2020-03-20", periods=N, tz=zone, freq=step)


KNOWN = [
    pd.RangeIndex(5, 2 * N + 5, 2),
    pd.Index(np.arange(N) // 2),
    pd.Index(np.arange(N, dtype=np.uint8)),
    pd.Index(np.arange(N) % 2 == 0),
    pd.Index([2**60 + 1, None, 3] * (N // 3), dtype="Int64"),
    pd.Index([2**70 + k for k in range(N)]),
    pd.Index([0.5, np.nan, np.inf] * (N // 3)),
    pd.Index([1, "a", None, 2.5] * (N // 4)),
    pd.Index(["a", "\udce9", "\0"] * (N // 3), dtype=object),
    pd.Index(["a", None, "é"] * (N // 3), dtype="string"),
    pd.Index([(k, "a") for k in range(N)], tupleize_cols=False),
    pd.Index([Decimal(k) / 10 for k in range(N)]),
    pd.Index(days(None).date),
    days(None).as_unit("s"),
    days(None, pd.DateOffset(months=2)),
    pd.DatetimeIndex(["2020-01-01", None, "2021-01-01"] * (N // 3), tz="Asia/Tokyo"),
    *map(days, ZONES),
    days("Europe/London").astype(object),
    pd.date_range("1840-01-01", periods=N, tz="Europe/London").astype(object),
    pd.period_range("1990Q1", periods=N, freq="Q"),
    pd.period_range("1990-01", periods=N, freq="M").astype(object),
    pd.timedelta_range(0, periods=N, freq="h"),
    pd.interval_range(0, N),
    pd.interval_range(pd.Timedelta(0), periods=N).astype(object),
    pd.interval_range(days("Europe/London")[0], periods=N),
    pd.interval_range(days("Europe/London")[0], periods=N).astype(object),
]
FOREIGN = [
    pd.Index([uuid.UUID(int=k) for k in range(N)]),
    pd.Index([datetime.time(k) for k in range(N)]),
    pd.Index([b"a", "b'a'", frozenset([1])] * (N // 3)),
]
NAMES = st.sampled_from([None, "row", 0, ("a", 1)])


@st.composite
def indexes(draw, kinds):
    def level():
        index = draw(st.sampled_from(kinds))
        if draw(st.booleans()) and not (index.dtype == object and "\udce9" in index):
            index = pd.CategoricalIndex(index.to_series().astype("category"))
        return index.rename(draw(NAMES))

    if draw(st.booleans()):
        return level()
    return pd.MultiIndex.from_arrays([level(), level()], names=[draw(NAMES), "second"])


def fit_on(index, subset=None):
    return cqreg.tobit("y ~ x", SMALL.set_axis(index), subset=subset).fit(cov_type="none")


def labels(index):
    levels = (index.get_level_values(k) for k in range(index.nlevels))
    return [[None if pd.isna(label) is True else label for label in level] for level in levels]


@pytest.mark.parametrize("index", KNOWN, ids=lambda index: str(index.dtype))
def test_an_index_comes_back_with_its_type(index, reopened):
    back = reopened(fit_on(index)).resid.index
    assert labels(back) == labels(index)
    assert type(back) is type(index)
    if getattr(index, "tz", None) is None:
        assert back.dtype == index.dtype
    elif not isinstance(index.tz, tz.tzlocal):
        assert back.tz_localize(None).equals(index.tz_localize(None))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(index=indexes(KNOWN), first=st.sampled_from([0, 3]))
def test_any_index_of_known_labels_comes_back(index, first, reopened):
    back = reopened(fit_on(index, np.arange(N) >= first)).resid.index
    assert labels(back) == labels(index[first:])
    assert back.names == index.names


@settings(max_examples=10, deadline=None, derandomize=True)
@given(index=indexes(FOREIGN))
def test_labels_of_other_types_do_not_stop_a_file_from_loading(index, reopened):
    res = fit_on(index)
    assert_allclose(reopened(res).resid, res.resid)


def test_a_pickle_keeps_labels_of_any_type():
    index = pd.Index([uuid.UUID(int=k) for k in range(N)])
    assert pickle.loads(pickle.dumps(fit_on(index))).resid.index.equals(index)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(index=st.sampled_from(KNOWN + FOREIGN[:2]), declared=st.booleans())
def test_levels_of_any_type_come_back(index, declared, reopened):
    levels = index.dropna().unique()
    # Neither text that is not Unicode nor numbers that are equal as floats make a factor.
    assume(not {"\udce9", 2**70} & set(levels))
    group = pd.Series(levels[np.arange(N) % 2], SMALL.index)
    data = SMALL.assign(group=group.astype("category") if declared else group)
    res = cqreg.tobit("y ~ x + C(group)", data).fit(cov_type="none")
    back = reopened(res)
    assert_allclose(back.model.fit(cov_type="none").params, res.params)
    assert_allclose(back.predict(), res.fittedvalues)
    if any(index is known for known in KNOWN):
        assert_allclose(back.predict(data), res.predict(data))


@pytest.mark.parametrize(
    ("written", "hour"),
    [("tzfile('/usr/share/zoneinfo/Asia/Tokyo')", 9), ("India time", 0), ("tzutc()", 0)],
)
def test_zones_as_the_first_release_wrote_them_give_the_same_instants(written, hour):
    times = np.array(["2020-01-01"], "M8[ns]")
    (back,) = documents.decode({"times": [[None], times, written, None]}, {}.get)
    assert (back, back.hour) == (pd.Timestamp("2020-01-01", tz="UTC"), hour)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index,
        pd.CategoricalIndex,
        lambda names: pd.MultiIndex.from_arrays([names, range(N)]),
        lambda names: pd.MultiIndex.from_arrays([pd.Categorical(names), range(N)]),
    ],
)
@pytest.mark.parametrize("how", ["subset", "missing", "weight", "cluster", "beforehand"])
@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
def test_nothing_holds_the_labels_of_rows_left_out(index, how, path):
    out = np.arange(N) < 2
    names = np.where(out, "secret", "shown") + np.arange(N).astype(str).astype(object)
    group = pd.Categorical(np.where(out, "secret", ["a", "b"] * (N // 2)))
    data = SMALL.assign(g=group, w=1.0 - out).set_axis(index(list(names)))
    options = {"subset": {"subset": ~out}, "weight": {"weights": "w"}}.get(how, {})
    data = {"missing": data.assign(x=data["x"].mask(out)), "beforehand": data[~out]}.get(how, data)
    cluster = np.where(out, np.nan, np.arange(N)) if how == "cluster" else None
    res = cqreg.tobit("y ~ x + g | d ~ z", data, **options).fit(cluster=cluster)
    res.save(path)
    with zipfile.ZipFile(path) as archive:
        saved = b"".join(map(archive.read, archive.namelist()))
    for content in (saved, *map(pickle.dumps, (res, res.model))):
        assert b"shown" in content
        assert b"secret" not in content
