"""Arrange estimates in tables."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np
import pandas as pd

from cqreg._errors import CQRegError
from cqreg._fit.caveats import by_kind, in_one_message
from cqreg._inference.estimates import Estimates
from cqreg._report.table import (
    Cell,
    Notation,
    Page,
    Row,
    Table,
    count,
    enclosed,
    fixed,
    fixed_notation,
    joined,
    number,
    shared_notation,
)
from cqreg._report.terms import Terms
from cqreg._support import checks
from cqreg._support.arrays import Array

# How many quantiles fit across a page: with intervals, and with standard errors alone.
_MOST_WITH_INTERVALS, _MOST_ACROSS = 3, 7
_DETAILS = ((), ("std err",), ("lower", "upper"))
_NAMING = ("Outcome", "Endogenous", "Instruments")
WARNING = "Warning: "
_USUAL_STARS = (0.10, 0.05, 0.01)
# A number has 17 significant digits, but its binary value can be written out further.
_MOST_DIGITS, _MOST_DECIMALS, _MOST_NAMED = 100, 20, 6

Stars = bool | float | Iterable[float] | None


def star_levels(stars: object) -> tuple[float, ...]:
    """The p-value under which each further star is given."""
    if stars is None or (isinstance(stars, int | np.integer | np.bool_) and stars in (0, 1)):
        return _USUAL_STARS if stars else ()
    levels = [stars] if isinstance(stars, Real) else stars
    if isinstance(levels, str | Mapping) or not isinstance(levels, Iterable):
        raise CQRegError(f"stars must be True, or levels such as [0.05, 0.01]; got {stars!r}.")
    return tuple(sorted({checks.share("A level in stars", each) for each in levels}, reverse=True))


@dataclass(frozen=True)
class Style:
    """The options of a summary. With `intervals` None, they are shown where there is room."""

    alpha: float = 0.05
    method: str = "normal"
    stars: Stars = False
    digits: int = 4
    intervals: bool | None = None
    decimals: int | None = None
    terms: Terms = field(default_factory=Terms)
    warnings: bool = True
    levels: tuple[float, ...] = field(init=False)

    def __post_init__(self) -> None:
        checks.share("alpha", self.alpha)
        digits = checks.whole_number("digits", self.digits, 1)
        if digits > _MOST_DIGITS:
            raise CQRegError(f"digits must be at most {_MOST_DIGITS}; got {digits}.")
        object.__setattr__(self, "digits", digits)
        object.__setattr__(self, "levels", star_levels(self.stars))
        if self.decimals is not None:
            decimals = checks.whole_number("decimals", self.decimals, 0)
            if decimals > _MOST_DECIMALS:
                raise CQRegError(f"decimals must be at most {_MOST_DECIMALS}; got {decimals}.")
            object.__setattr__(self, "decimals", decimals)

    def notation(self, values: Array, errors: Array) -> Notation:
        """How one term's numbers are written."""
        if self.decimals is None:
            return shared_notation(values, errors, self.digits)
        return fixed_notation(self.decimals)

    def rounded(self, cell: Cell) -> Cell:
        """A statistic with the decimals that were asked for. Counts and text stay as they are."""
        if self.decimals is None or not cell.numbers or "." not in cell.text:
            return cell
        text = fixed_notation(self.decimals)(cell.numbers[0])
        return replace(cell, text=f"({text})" if cell.text.startswith("(") else text)

    def finished(self, page: Page, title: str | None) -> Page:
        """With variables under their labels, and without tables that have no term left."""
        self.terms.require_known([name for table in page.tables for name in table.terms])
        label = self.terms.label
        facts = tuple(
            (name, joined(", ", map(label, value.split(", "))) if name in _NAMING else value)
            for name, value in page.facts
        )
        tables = tuple(self._labelled(t) for t in page.tables if t.rows and t.header[0])
        notes = tuple(note for note in page.notes if self.warnings or not note.startswith(WARNING))
        return Page(page.title if title is None else str(title), facts, tables, notes)

    def _labelled(self, table: Table) -> Table:
        """A table of terms has its labels already."""
        rows = (replace(row, label=self.terms.label(row.label)) for row in table.body)
        return table if table.terms else replace(table, body=tuple(rows))

    def depth(self, estimates: Estimates) -> int:
        """The lines that a stacked estimate takes: itself, its error, and its interval."""
        if not estimates.has_uncertainty:
            return 1
        room = len(estimates.values) <= _MOST_WITH_INTERVALS
        return 3 if (room if self.intervals is None else self.intervals) else 2

    def legend(self, estimates: Estimates, *, stacked: bool = False) -> list[str]:
        """What the table's brackets and stars mean."""
        if not estimates.has_uncertainty:
            return []
        kind = "t" if estimates.freedom and self.method == "normal" else self.method
        notes, intervals = [], f"{100 * (1 - self.alpha):g}% {kind} intervals"
        if stacked or _is_stacked(estimates, self.terms.shown(estimates.names)):
            also = f", {intervals} in [ ]" if self.depth(estimates) == 3 else ""
            notes.append(f"Standard errors in ( ){also}.")
            notes += [] if stacked else _on_freedom(estimates)
        elif self.method != "normal" and self.intervals is not False:
            notes.append(f"The table gives {intervals}.")
        if self.levels:
            levels = (np.format_float_positional(each, min_digits=2) for each in self.levels)
            notes.append(", ".join(f"{'*' * k} p < {p}" for k, p in enumerate(levels, 1)) + ".")
        return notes


def _on_freedom(estimates: Estimates) -> list[str]:
    degrees = estimates.degrees
    if degrees is None or np.isnan(degrees).all():
        return []
    span = dict.fromkeys(f"{end(degrees):.1f}".removesuffix(".0") for end in (np.nanmin, np.nanmax))
    return [f"Tests and intervals use t with {' to '.join(span)} degrees of freedom."]


def with_letter(headings: Sequence[str], estimates: Estimates) -> tuple[str, ...]:
    """Headings such as 'z' and 'P>|z|', with 't' where that is the estimates' distribution."""
    return tuple(re.sub(r"\bz\b", "t", h) if estimates.freedom else h for h in headings)


@dataclass(frozen=True)
class Entry:
    """One estimate with its inference."""

    notation: Notation
    value: float
    error: float
    statistic: float
    pvalue: float
    low: float
    high: float

    def in_row(self, style: Style) -> tuple[Cell, ...]:
        error, low, high = (Cell(self.notation(x), (x,)) for x in (self.error, self.low, self.high))
        tests = fixed(self.statistic, 2), fixed(self.pvalue, 3)
        return self._estimate(style), error, *tests, low, high

    def in_stack(self, style: Style) -> tuple[Cell, ...]:
        error = enclosed("()", (self.error,), self.notation)
        return self._estimate(style), error, enclosed("[]", (self.low, self.high), self.notation)

    def _estimate(self, style: Style) -> Cell:
        stars = sum(self.pvalue < level for level in style.levels)
        return Cell(self.notation(self.value), (self.value,), "*" * stars)


def entries(estimates: Estimates, style: Style, pvalues: Array | None = None) -> list[list[Entry]]:
    """By name, and then by quantile."""
    values, errors = estimates.values, estimates.errors
    bounds = estimates.interval(style.alpha, style.method)
    pvalues = estimates.pvalues if pvalues is None else pvalues
    numbers = np.array([values, errors, estimates.statistics, pvalues, *bounds])
    terms = []
    for k, term in enumerate(numbers.T.tolist()):
        notation = style.notation(values[:, k], errors[:, k])
        terms.append([Entry(notation, *shown_values) for shown_values in term])
    return terms


def _is_stacked(estimates: Estimates, shown: Sequence[str]) -> bool:
    count = len(estimates.values)
    return bool(count > 1 and (len(shown) != 1 or count <= _MOST_WITH_INTERVALS))


def warning_texts(estimates: Estimates, source: str = "") -> dict[str, str]:
    """The note under a table for each kind of warning, by the text of the first of its kind."""
    opening = joined("", ("Warning for ", source, ": ")) if source else WARNING
    kinds = by_kind(estimates.caveats)
    return {kind[0].text: joined("", (opening, in_one_message(kind))) for kind in kinds}


def with_warnings(notes: Iterable[str], estimates: Estimates) -> list[str]:
    """A fit's notes, with one warning in the place of all those of its kind."""
    warned, merged = warning_texts(estimates), {caveat.text for caveat in estimates.caveats}
    shown = (warned.get(note, note) for note in notes if note in warned or note not in merged)
    return list(dict.fromkeys(shown))


def quantile_label(q: float) -> str:
    return f"q = {q:.10g}"


def quantiles_label(quantiles: Iterable[float]) -> str:
    levels = [f"{q:.10g}" for q in sorted(quantiles)]
    if len(levels) > _MOST_NAMED:
        return f"{len(levels)} quantiles from {levels[0]} to {levels[-1]}"
    return f"q = {', '.join(levels)}"


def estimates_table(
    estimates: Estimates,
    style: Style,
    title: str = "",
    *,
    heading: str = "coef",
    counts: Mapping[str, Iterable[float]] | None = None,
) -> Table:
    """statsmodels' layout for one quantile; else a column, or if many a row, for each.

    `heading` stands over the estimates in the first, and `counts` have a number a quantile.
    """
    every = dict(zip(estimates.names, entries(estimates, style), strict=True))
    chosen = style.terms.shown(estimates.names)
    terms, names = [every[name] for name in chosen], [style.terms.label(name) for name in chosen]
    levels = tuple(map(quantile_label, estimates.quantiles or ()))
    extras = {label: tuple(map(count, numbers)) for label, numbers in (counts or {}).items()}
    if not _is_stacked(estimates, chosen):
        header = (
            heading,
            "std err",
            *with_letter(("z", "P>|z|"), estimates),
            f"[{style.alpha / 2:g}",
            f"{1 - style.alpha / 2:g}]",
        )
        shown = 1 if not estimates.has_uncertainty else 4 if style.intervals is False else 6
        labels, title = (levels, title or names[0]) if len(levels) > 1 else (names, title)
        labelled = zip(labels, (entry for term in terms for entry in term), strict=True)
        rows = tuple(Row(label, entry.in_row(style)[:shown]) for label, entry in labelled)
        header = header[:shown]
        if estimates.degrees is not None:
            degrees = estimates.degrees.T[[estimates.names.index(name) for name in chosen]].ravel()
            pairs = zip(rows, degrees, strict=True)
            rows = tuple(replace(row, cells=(*row.cells, fixed(df, 1))) for row, df in pairs)
            header += ("df",)
        return Table((header,), rows, title=title, terms=estimates.names)
    stacks = [[entry.in_stack(style) for entry in term] for term in terms]
    depth = style.depth(estimates)
    if len(levels) <= max(_MOST_ACROSS, len(names)):
        footer = tuple(Row(label, cells) for label, cells in extras.items())
        return Table((levels,), stacked_rows(names, stacks, depth), footer, title, estimates.names)
    stacks += [[(cell, Cell(), Cell()) for cell in cells] for cells in extras.values()]
    rows = stacked_rows(levels, list(zip(*stacks, strict=True)), depth)
    return Table(((*names, *extras),), rows, title=title, terms=estimates.names)


def stacked_rows(
    labels: Iterable[str], stacks: Iterable[Sequence[tuple[Cell, ...]]], depth: int
) -> tuple[Row, ...]:
    return tuple(
        Row(label, tuple(stack[k] for stack in across), _DETAILS[k])
        for label, across in zip(labels, stacks, strict=True)
        for k in range(depth)
    )


def frame_table(frame: pd.DataFrame, title: str, digits: int) -> Table:
    """A frame of plain numbers. Rows of whole numbers are shown as counts."""
    rows = []
    for label, row in frame.iterrows():
        values = row.to_numpy(dtype=float)
        whole = np.all(np.isnan(values) | (values == np.round(values)))
        cells = (count(value) if whole else number(value, digits) for value in values)
        rows.append(Row(str(label), tuple(cells)))
    return Table((tuple(map(str, frame.columns)),), tuple(rows), title=title)
