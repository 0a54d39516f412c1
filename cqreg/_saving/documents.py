"""Between what is saved and the JSON document that a file or a pickle holds.

Python, NumPy and pandas values become JSON objects. An object's one key gives its type. Decoding
builds only the types listed here, and runs nothing.
"""

from __future__ import annotations

import datetime
import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cqreg._errors import DataError
from cqreg._saving import version1
from cqreg._saving.kinds import require, typed
from cqreg._saving.schema import CONTENT, VERSION, Saved
from cqreg._version import __version__

_ZONE_NAME = re.compile(r"[\w+:-]+(/[\w+-]+)*")
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)")
FORMAT = "cqreg results"
# Each takes the content of its version to the next. Version 3 has only `Added` fields.
_MIGRATIONS: dict[int, Callable[[version1.Stored], version1.Stored]] = {
    1: version1.migrate,
    2: lambda content: content,
}
_Key = TypeVar("_Key")


def encode(value: object, leaf: Callable[[object], object]) -> object:
    """`leaf` says what stands for an array, or for a label of a type that the format lacks."""

    def each(*parts: object) -> list[object]:
        return [part if type(part) is str else encode(part, leaf) for part in parts]

    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, list):
        return each(*value)
    if isinstance(value, pd.Index):
        tag, *parts = _index_parts(value)
        return {tag: each(list(value.names), *parts)}
    if tagged := _parts(value):
        return {tagged[0]: each(*tagged[1:])}
    if isinstance(value, datetime.date) and value is not pd.NaT:
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    return None if pd.api.types.is_scalar(value) and pd.isna(value) else leaf(value)


def _parts(value: object) -> tuple[object, ...] | None:
    """The tag of a value that is made of others, and then those."""
    if isinstance(value, tuple):
        return "tuple", *value
    if isinstance(value, Mapping):
        return "dict", *map(list, value.items())
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return "objects", *value
    if isinstance(value, pd.Categorical):
        used = value.remove_unused_categories()  # The others are labels of rows left out.
        return "categorical", used.codes, used.categories, bool(used.ordered)
    if isinstance(value, pd.DataFrame):
        return "frame", value.index, value.columns, *(c.to_numpy() for _, c in value.items())
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Timedelta):
        return "duration", value.to_timedelta64().astype(np.int64), value.unit
    if isinstance(value, Decimal) and not value.is_nan():
        return "decimal", str(value)
    return None


def _index_parts(index: pd.Index) -> tuple[object, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step
    if isinstance(index, pd.MultiIndex):
        return "levels", *(index.get_level_values(k) for k in range(index.nlevels))
    if isinstance(index, pd.PeriodIndex):
        return "periods", index.asi8, index.freqstr
    if isinstance(index, pd.DatetimeIndex):
        naive = index.tz_convert(None) if index.tz else index
        return "times", naive.to_numpy(), index.tz and _zone_name(index.tz), index.freqstr
    if isinstance(index, pd.IntervalIndex):
        return "intervals", index.left, index.right, index.closed
    if isinstance(index, pd.CategoricalIndex):
        return "index", index.array
    # Where some are missing, pandas would turn whole numbers into floats.
    exact = index.hasnans and not isinstance(index.dtype, np.dtype)
    return "index", index.to_numpy(object if exact else None), str(index.dtype)


def _zone_name(zone: datetime.tzinfo) -> str | tuple[float, str | None]:
    """A fixed offset has no name that means the same everywhere, so it goes as seconds."""
    offset = zone.utcoffset(None)
    if offset is None or hasattr(zone, "key") or zone is datetime.timezone.utc:
        return str(zone)
    return offset.total_seconds(), zone.tzname(None)


def decode(value: object, array: Callable[[Any], object]) -> Any:
    """`array` fetches what `leaf` set aside, by the name that stands for it."""
    if isinstance(value, list):
        return [part if type(part) is str else decode(part, array) for part in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return array(content) if tag == "array" else _BUILDERS[tag](decode(content, array))


def _frame(parts: list[Any]) -> pd.DataFrame:
    index, columns, *values = parts
    frame = pd.DataFrame(dict(enumerate(values)), index=range(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _categorical(parts: list[Any]) -> pd.Categorical:
    codes, levels, ordered = parts
    merged, distinct = levels.factorize()  # Labels that went as text may have become equal.
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered)


def _index(parts: list[Any]) -> pd.Index:
    (name,), values, *dtype = parts
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        return pd.Index(values, *dtype, name=name, tupleize_cols=False)
    return pd.Index(values, object, name=name, tupleize_cols=False)


def _times(parts: list[Any]) -> pd.DatetimeIndex:
    """In a zone that is not known here, the same instants are given in UTC."""
    (name,), values, zone, frequency = parts
    index = pd.DatetimeIndex(values, name=name)
    if zone:
        index = index.tz_localize("UTC")
        with suppress(LookupError, ValueError, OSError):
            index = index.tz_convert(_zone(zone) or "UTC")
    with suppress(ValueError):  # pandas renames frequencies between its versions.
        index = pd.DatetimeIndex(index, freq=frequency)
    return index


def _zone(name: str | tuple[float, str | None]) -> str | datetime.tzinfo | None:
    if isinstance(name, tuple):
        return datetime.timezone(datetime.timedelta(seconds=name[0]), *filter(None, name[1:]))
    name = _ZONE_FILE.sub(r"dateutil/\1", name)
    return name if _ZONE_NAME.fullmatch(name) else None


def _time(text: str) -> pd.Timestamp:
    """pandas reads nanoseconds, and Python the offsets of local mean time."""
    odd_offset = re.search(r"[+-]\d\d:\d\d:\d\d", text)
    return pd.Timestamp(datetime.datetime.fromisoformat(text) if odd_offset else text)


def _interval(parts: list[Any]) -> pd.Interval:
    left, right, closed = parts
    if getattr(left, "tz", None):  # Summer time may begin between the ends.
        left, right = left.tz_convert("UTC"), right.tz_convert("UTC")
    return pd.Interval(left, right, closed)


_BUILDERS: dict[str, Callable[[Any], object]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "objects": lambda parts: np.fromiter(parts, object, len(parts)),
    "categorical": _categorical,
    "frame": _frame,
    "index": _index,
    "range": lambda parts: pd.RangeIndex(*parts[1:], name=parts[0][0]),
    "levels": lambda parts: pd.MultiIndex.from_arrays(parts[1:], names=parts[0]),
    "times": _times,
    "periods": lambda parts: pd.PeriodIndex.from_ordinals(
        parts[1], freq=parts[2], name=parts[0][0]
    ),
    "intervals": lambda parts: pd.IntervalIndex.from_arrays(*parts[1:], name=parts[0][0]),
    "time": _time,
    "date": datetime.date.fromisoformat,
    "interval": _interval,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "duration": lambda parts: pd.Timedelta(np.timedelta64(*parts)),
    "decimal": lambda parts: Decimal(*parts),
}


class Foreign(Exception):
    """The document is not one of cqreg's."""


class TooNew(DataError):
    pass


def write(saved: Saved, leaf: Callable[[object], object]) -> str:
    """`leaf` stores an array, or a label of a type that the format lacks, outside the document."""
    head = {"format": FORMAT, "version": VERSION, "cqreg": __version__}
    content = encode(CONTENT.write(saved), leaf)
    return json.dumps({**head, "content": content}, allow_nan=False)


def read(text: str | bytes, leaf: Callable[[_Key], object], name: str) -> Saved:
    """`name` is what a message calls the document."""
    document = json.loads(text)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise Foreign
    version = typed(document["version"], int)
    if version > VERSION:
        raise TooNew(
            f"{name} was saved by a newer cqreg, in format version {version}; this one reads up "
            f"to version {VERSION}. Upgrade cqreg."
        )
    require(version > 0, f"cannot be {version}", "version")
    return checked(decode(document["content"], leaf), version)


def checked(content: object, version: int) -> Saved:
    for old in range(version, VERSION):
        content = _MIGRATIONS[old](typed(content, dict))
    return typed(CONTENT.read(content, {}), Saved)


def with_leaves(saved: Saved) -> tuple[str, list[object]]:
    """For a pickle: the document, and the arrays and labels that it refers to."""
    leaves: list[object] = []
    return write(saved, partial(_set_aside, leaves)), leaves


def plain(content: object) -> object:
    """The content as a document would give it back, with Python's scalars for NumPy's."""
    leaves: list[object] = []
    return decode(encode(content, partial(_set_aside, leaves)), leaves.__getitem__)


def _set_aside(leaves: list[object], leaf: object) -> object:
    leaves.append(leaf)
    return {"array": len(leaves) - 1}


def public_name(kind: type) -> str:
    """A user's subclass is saved as the class that it extends."""
    return next(each.__name__ for each in kind.__mro__ if each.__module__.startswith("cqreg."))
