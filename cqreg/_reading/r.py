"""Read a data frame from R's .rds and .RData files. Nothing in them is run.

rdata parses the file into a tree. Only the chosen data frame's branch is turned into values, so
models and functions saved beside it do not matter. The format is in R Internals, section 1.8.
"""

import importlib
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqreg._errors import CQRegWarning, DataError, warn
from cqreg._reading.binary import INSTALL, explained, finished
from cqreg._reading.layout import column_names
from cqreg._reading.options import Options, with_gaps
from cqreg._support.checks import listing

# A node of the tree that rdata parses.
Node = Any

_PARSERS = {b"X": "XDR", b"A": "ASCII", b"B": "Binary"}
# R's numbers for the types of object.
_PAIRLIST, _RAW, _GLOBAL = 2, 24, 253
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
# Types that rdata lacks. Packages and namespaces are stored by name, and the others as a bare code.
_NAMED, _BARE = (247, 248, 249), (250, 252)


def read_r(content: bytes, options: Options) -> pd.DataFrame:
    with explained("an R data file", f"R files need the package rdata. {INSTALL}"):
        parsed = _parse(content)
        objects = dict(_pairs(parsed.object)) if content.startswith(b"RD") else {"": parsed.object}
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        frame = _frame(Vector(_chosen(objects, options.table), encoding))
    return finished(frame, options)


def _parse(content: bytes) -> Any:
    """rdata's parser, extended to the objects that a working session leaves in a workspace."""
    import rdata

    start = re.match(rb"(?:RD.[23]\r?\n)?([ABX])\r?\n", content)
    if start is None:
        raise ValueError("no signature")
    form = _PARSERS[start[1]]
    base: Any = getattr(importlib.import_module(f"rdata.parser._{form.lower()}"), f"Parser{form}")

    class Parser(base):  # type: ignore[misc]
        unread: int | None = None

        def parse_int(self) -> int:
            unread, self.unread = self.unread, None
            return int(super().parse_int()) if unread is None else unread

        def parse_R_object(
            self, seen: Any = None, repeats: Any = None, info_int: Any = None
        ) -> Node:
            if info_int:  # Within byte code.
                return super().parse_R_object(seen, repeats, info_int)
            seen, links, flags = [] if seen is None else seen, [], self.parse_int()
            # rdata would recurse once for each object in a workspace.
            while flags & 255 == _PAIRLIST:
                attributes = self.parse_R_object(seen) if flags & _HAS_ATTRIBUTES else None
                tag = self.parse_R_object(seen) if flags & _HAS_TAG else None
                links.append((self.parse_R_object(seen), attributes, tag))
                flags = self.parse_int()
            if flags & 255 == _RAW:
                for _ in range(self.parse_int()):
                    self.file.readline() if form == "ASCII" else self.parse_string(1)[0]
                flags = _GLOBAL | (flags & _HAS_ATTRIBUTES)
            if flags in _NAMED:
                self.parse_int()
                seen.append([self.parse_R_object(seen) for _ in range(self.parse_int())])
            self.unread = _GLOBAL if flags in (*_NAMED, *_BARE) else flags
            node = super().parse_R_object(seen)
            for value, attributes, tag in reversed(links):
                node = rdata.parser.RObject(None, (value, node), attributes, tag)  # type: ignore[arg-type]
            return node

    parser = Parser(
        memoryview(content)[start.end() :], expand_altrep=False, altrep_constructor_dict={}
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = parser.parse_all()
    except (NotImplementedError, RecursionError) as error:
        raise DataError(
            "It holds an object that only R can read. In R, save the data frame alone, as in "
            "saveRDS(data, 'data.rds')."
        ) from error
    parser.check_complete()
    return parsed


def _name(symbol: Node) -> str:
    return str((symbol.referenced_object or symbol).value.value.decode(errors="replace"))


def _pairs(node: Node) -> Iterator[tuple[str, Node]]:
    """The names and values in one of R's linked lists."""
    while node is not None and node.tag is not None:
        name, (value, node) = _name(node.tag), node.value
        yield name, value


@dataclass(frozen=True)
class Vector:
    """One of R's vectors, which may be stored as a recipe (ALTREP), such as that for 6:1."""

    node: Node
    encoding: str = "utf-8"

    @property
    def kind(self) -> str:
        kind: str = self.node.info.type.name if self.node.info else "LIST"
        return _name(self.node.value[0].value[0]) if kind == "ALTREP" else kind

    def attribute(self, name: str) -> "Vector | None":
        recipe = self.node.info and self.node.info.type.name == "ALTREP"
        node = dict(_pairs(self.node.value[2] if recipe else self.node.attributes)).get(name)
        return None if node is None else Vector(node, self.encoding)

    def listed(self, name: str) -> list[Any]:
        """An attribute's values."""
        attribute = self.attribute(name)
        return [] if attribute is None else list(attribute.values())

    def values(self) -> Any:
        """A Series with NaN for NA, a list of vectors, or None for any other object."""
        kind, value = self.kind, self.node.value
        if kind in ("LGL", "INT", "REAL", "CPLX"):
            # R's NA is a NaN that makes NumPy warn in arithmetic.
            column = pd.Series(np.asarray(value))
            return with_gaps(column, column.isna() | np.ma.getmaskarray(value))
        if kind == "STR":
            return pd.Series([self._text(each) for each in value])
        if kind == "VEC":
            return [Vector(each, self.encoding) for each in value]
        if kind in ("compact_intseq", "compact_realseq"):
            length, first, step = value[1].value
            sequence = pd.Series(first + step * np.arange(length))
            return sequence.astype(np.int64) if kind == "compact_intseq" else sequence
        if kind.startswith("wrap_"):
            return Vector(value[1].value[0], self.encoding).values()
        if kind == "deferred_string":
            numbers, penalty = (Vector(each) for each in value[1].value)
            return _as_character(numbers, int(penalty.values()[0]))
        return None

    def _text(self, node: Node) -> str | float:
        stated = "utf-8" if node.info.gp & 8 else "cp1252" if node.info.gp & 4 else self.encoding
        try:
            return np.nan if node.value is None else str(node.value.decode(stated))
        except UnicodeError:
            if stated == "cp1252" != self.encoding:
                return str(node.value.decode("latin-1"))
            raise DataError(
                "Its text is in an encoding that it does not state. Name it, such as "
                "encoding='cp1252' (Western European) or 'cp1251' (Cyrillic)."
            ) from None


def _as_character(numbers: Vector, penalty: int) -> pd.Series:
    """R's as.character(): 15 digits, in scientific notation if shorter by more than `penalty`."""

    def text(number: float) -> str:
        if not np.isfinite(number):
            return "Inf" if number > 0 else "-Inf"
        short = np.format_float_scientific(float(f"{number + 0.0:.15g}"), trim="-")
        fixed = np.format_float_positional(float(short), trim="-")
        fixed = fixed if abs(number) < 1e15 else f"{number:.0f}"
        return short if doubles and len(fixed) > len(short) + penalty else fixed

    doubles, values = "real" in numbers.kind.lower(), numbers.values()
    return values.map({number: text(number) for number in values.dropna().unique()})


def _chosen(objects: Mapping[str, Node], table: str | None) -> Node:
    frames = [
        name for name, node in objects.items() if "data.frame" in Vector(node).listed("class")
    ]
    if not frames:
        raise DataError("It holds no data frame. In R, save as.data.frame() of the object.")
    if table in frames or frames == [""] or (table is None and len(frames) == 1):
        return objects[table if table in frames else frames[0]]
    raise DataError(
        f"It holds the data frames {listing(frames)}. Choose one, as in table={frames[0]!r}."
    )


def _frame(table: Vector) -> pd.DataFrame:
    names, labels = [str(name) for name in table.listed("names")], table.listed("row.names")
    column_names(names, len(names))
    # Rows that are merely numbered are stored as NA and their count.
    numbered = len(labels) == 2 and pd.isna(labels[0])
    columns = dict(zip(names, map(_column, table.values()), strict=True))
    if nested := [name for name, column in columns.items() if column is None]:
        warn(
            CQRegWarning(
                f"The columns {listing(nested)} hold lists or matrices, and are left out. To use "
                "them, give each value a column of its own in R."
            )
        )
    plain = {name: column for name, column in columns.items() if column is not None}
    rows = int(abs(labels[1])) if numbered else len(labels)
    rows = rows or max(map(len, plain.values()), default=0)
    for name, column in plain.items():
        if len(column) != rows:
            raise DataError(
                f"Its column {name!r} has {len(column)} values for {rows} rows. In R, mend the "
                "data frame and save it again."
            )
    frame = pd.DataFrame(plain)
    if plain and labels and isinstance(labels[0], str):
        frame.index = pd.Index(labels)
    return frame


def _column(vector: Vector) -> pd.Series | None:
    values, classes = vector.values(), vector.listed("class")
    if not isinstance(values, pd.Series) or np.prod(vector.listed("dim")[1:]) != 1:
        return None
    if "factor" in classes:
        # A level may itself be NA.
        levels = pd.Index(vector.listed("levels"))
        labels = values.map(dict(enumerate(levels, start=1)))
        return pd.Series(pd.Categorical(labels, levels.dropna().unique(), "ordered" in classes))
    if "Date" in classes:
        return _moments(86_400 * values.astype(float))
    if "POSIXct" in classes:
        zone = next(iter(vector.listed("tzone")), "") or "UTC"
        return _moments(values.astype(float)).dt.tz_localize("UTC").dt.tz_convert(zone)
    if "integer64" in classes:
        # The package bit64, which data.table uses, keeps integers in the bits of doubles.
        node = vector.node
        while isinstance(node.value, tuple):
            node = node.value[1].value[0]
        values = pd.Series(node.value.view(np.int64))
        return with_gaps(values, values == np.iinfo(np.int64).min)
    # haven keeps the codes that SPSS declares missing, and R's is.na() is true of them.
    missing, bounds = values.isin(vector.listed("na_values")), vector.listed("na_range")
    return with_gaps(values, missing | values.between(*bounds) if bounds else missing)


def _moments(seconds: pd.Series) -> pd.Series:
    microseconds = np.round(1e6 * seconds.to_numpy())
    known = np.isfinite(microseconds)
    moments = np.where(known, microseconds, 0).astype(np.int64).astype("datetime64[us]")
    return pd.Series(moments).where(known)
