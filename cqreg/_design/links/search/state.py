"""The columns among which links are looked for, and what the search has found so far."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.encoder import is_usable
from cqreg._design.links.budget import Budget
from cqreg._design.links.fitting import function_of
from cqreg._design.links.graph import behind
from cqreg._design.links.rules import Curve, Fitted
from cqreg._design.links.search import screens
from cqreg._design.links.search.screens import screening_rows
from cqreg._support.arrays import Array, Mask, Positions

FEW_VALUES, MANY_VALUES = 10, 100
_SUBSET_ROWS = 96


@dataclass(frozen=True)
class Spare:
    """The `names` in the caller's `frame` that the model does not read, on the sample's `rows`."""

    frame: pd.DataFrame
    rows: Positions
    names: tuple[str, ...]

    def take(self, keep: Mask) -> Spare:
        return Spare(self.frame, self.rows[keep], self.names)

    def column(self, name: str, rows: Positions | slice = slice(None)) -> Column | None:
        """None unless it holds numbers or labels in every one of those rows."""
        series = self.frame[name]
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
            values = series.to_numpy()[self.rows[rows]].astype(float)
            return values if is_usable(values) else None
        series = series.iloc[self.rows[rows]]
        if series.dtype.kind not in "fiubO" or series.isna().any():
            return None
        if series.dtype.kind == "O":
            return pd.Categorical(series.astype(str).to_numpy(dtype=object))
        values = series.to_numpy(dtype=float)
        return values if is_usable(values) else None

    def numbers(self, rows: Positions) -> dict[str, Array]:
        found = ((name, self.column(name, rows)) for name in self._of_kinds("fiub"))
        return {name: values for name, values in found if values is not None}

    def codes(self, rows: Positions) -> dict[str, Array]:
        """Of the columns of text or categories."""
        found = ((name, self.column(name, rows)) for name in self._of_kinds("O"))
        return {name: _as_codes(labels) for name, labels in found if labels is not None}

    def _of_kinds(self, kinds: str) -> list[str]:
        return [name for name in self.names if self._kinds[name] in kinds]

    @cached_property
    def _kinds(self) -> dict[str, str]:
        return dict(
            zip(self.frame.columns, (dtype.kind for dtype in self.frame.dtypes), strict=True)
        )


class Variables:
    """`names` are the model's usable variables, and `glance` has them on the screening `rows`.

    Categories stand as their codes. `order` places every column as the data has them.
    """

    def __init__(self, columns: Columns, spare: Spare | None, order: Sequence[str]) -> None:
        self._spare, self.order = spare, {name: k for k, name in enumerate(order)}
        self.columns = {name: column for name, column in columns.items() if _is_usable(column)}
        self.names = list(self.columns)
        self._unusable: set[str] = set()
        self.categorical = {n for n, column in self.columns.items() if cols.is_categorical(column)}
        coded = [_as_codes(column) for column in self.columns.values()]
        self.n = len(coded[0]) if coded else 0
        self.rows = screening_rows(coded) if coded else np.arange(0)
        self.glance = {
            n: c[self.rows].astype(float) for n, c in zip(self.names, coded, strict=True)
        }

    def usable(self, *names: str) -> bool:
        """Read the spare ones among them, which may have gaps that the screening rows lack."""
        for name in set(names) - self.columns.keys() - self._unusable:
            if self._spare and (column := self._spare.column(name)) is not None:
                self.columns[name] = column
            else:
                self._unusable.add(name)
        return self._unusable.isdisjoint(names)

    def __getitem__(self, name: str) -> Array:
        return self.on_rows(name, slice(None))

    def on_rows(self, name: str, rows: slice) -> Array:
        return np.asarray(_as_codes(self.columns[name])[rows], float)

    @cached_property
    def spare_glance(self) -> dict[str, Array]:
        """The numbers that the model does not read, where they vary, on the screening rows."""
        numbers = self._spare.numbers(self.rows) if self._spare else {}
        return {name: values for name, values in numbers.items() if np.ptp(values)}

    @cached_property
    def own_columns(self) -> tuple[list[str], Array]:
        return self.names, self.matrix(self.names)

    @cached_property
    def all_columns(self) -> tuple[list[str], Array]:
        """The names and values of all columns on the screening rows, spare labels too."""
        columns = {**self.glance, **self.spare_glance}
        if self._spare:
            columns |= self._spare.codes(self.rows)
        return list(columns), np.array(list(columns.values()))

    @cached_property
    def two_valued(self) -> set[str]:
        """Those with no more than two values on the screening rows."""
        return two_valued(self.glance)

    @cached_property
    def numeric(self) -> list[str]:
        """The model's numbers with more than two values: what a function can be of."""
        return [n for n in self.names if n not in self.categorical and n not in self.two_valued]

    def matrix(self, names: Sequence[str]) -> Array:
        found = [self.glance[n] if n in self.glance else self.spare_glance[n] for n in names]
        return np.array(found).reshape(len(names), len(self.rows))


def two_valued(columns: Mapping[str, Array]) -> set[str]:
    if not columns:
        return set()
    values = np.array(list(columns.values()))
    ends = (values == values.min(1, keepdims=True)) | (values == values.max(1, keepdims=True))
    return {name for name, only in zip(columns, ends.all(axis=1), strict=True) if only}


def _is_usable(column: Column) -> bool:
    if cols.is_categorical(column):
        return bool(column.codes.min() >= 0)
    return column.dtype.kind in "fib" and is_usable(column)


def _as_codes(column: Column) -> Array:
    codes: Array = column.codes if cols.is_categorical(column) else column
    return codes


@dataclass(frozen=True)
class Roles:
    """`candidates` may be derived. `categorised` ones are used as factors."""

    candidates: Collection[str]
    endogenous: Collection[str]
    instruments: Collection[str]
    categorised: Collection[str]


@dataclass
class Search:
    """`edges` has the sources of each column that is known to be derived.

    The search adds to them and to `rules`. `doubts` pairs a column with a variable that it may be
    a function of. `unseen` names the multipliers that are not columns of the data.
    """

    variables: Variables
    roles: Roles
    edges: dict[str, tuple[str, ...]]
    rules: dict[str, Fitted] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    unseen: list[str] = field(default_factory=list)
    budget: Budget = field(default_factory=Budget)

    @property
    def unexplained(self) -> list[str]:
        """The candidates without a link. A sole endogenous variable can have none."""
        sole = self.roles.endogenous if len(self.roles.endogenous) == 1 else ()
        names = (name for name in self.variables.names if name in self.roles.candidates)
        return [name for name in names if name not in self.edges and name not in sole]

    @property
    def unexplained_numbers(self) -> list[str]:
        """Those of them that are regressors with a slope."""
        others = {*self.roles.categorised, *self.roles.instruments}
        return [n for n in self.unexplained if n in self.variables.numeric and n not in others]

    def is_endogenous(self, name: str) -> bool:
        if name not in self.edges:
            return name in self.roles.endogenous
        return any(base in self.roles.endogenous for base in behind([name], self.edges))

    def may_derive(self, name: str, *sources: str) -> bool:
        """No circles, and an endogenous variable follows only from another. Begins an attempt."""
        if name in self.edges or name in behind(sources, self.edges, derived_too=True):
            return False
        if any(map(self.is_endogenous, sources)):
            return self.budget.allows("endogenous")
        return name not in self.roles.endogenous and self.budget.allows("exogenous")

    def keep(self, name: str, rule: Fitted) -> None:
        steps = rule.curve.is_steps
        if name in self.roles.instruments and self.is_endogenous(rule.source) and steps:
            # A dummy that makes the endogenous variable positive is such a step too.
            self.doubts[name] = rule.source
            return
        if name in self.variables.categorical:
            first = np.unique(self.variables[name], return_index=True)[1]
            rule = replace(rule, levels=self.variables.columns[name][first])
        self.rules[name], self.edges[name] = rule, rule.sources
        self.doubts.pop(name, None)
        self.budget.repaid()

    def holds_labels(self, name: str) -> bool:
        return name in self.roles.categorised or name in self.variables.categorical

    def curve(self, name: str, source: str, rows: Mask | slice = slice(None)) -> Curve | None:
        """The function that takes the source to the column, in some rows."""
        x, y = self.variables[source][rows], self.variables[name][rows]
        return function_of(x, y, labels=self.holds_labels(name))

    def with_zeros(self, names: list[str]) -> Iterator[tuple[str, Mask]]:
        """Each unexplained column that has zeros, with the screening rows in which it has none."""
        for name in (name for name in names if name not in self.edges):
            nonzero = self.variables.glance[name] != 0
            if name not in self.variables.categorical and 1 < nonzero.sum() < len(nonzero):
                yield name, nonzero

    def smooth_sources(self, name: str, sources: list[str], among: Mask) -> list[str]:
        """Those along which a column is smooth `among` the screening rows, likeliest first."""
        sources, rows = [source for source in sources if source != name], np.flatnonzero(among)
        if not sources:
            return []
        own = self.variables.glance[name]
        if len(rows) > _SUBSET_ROWS and 2 * np.count_nonzero(own) > len(rows):
            rows = rows[:: 1 + len(rows) // _SUBSET_ROWS]
        matrix = self.variables.matrix(sources)[:, rows]
        smooth = screens.smooth_along(matrix, own[None, rows])[:, 0] & (np.ptp(matrix, axis=1) > 0)
        found = [source for source, kept in zip(sources, smooth, strict=True) if kept]
        return sorted(found, key=lambda n: (n not in self.roles.endogenous, n in self.edges))
