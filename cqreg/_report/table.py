"""A table's content, before any layout, and the digits that its numbers are shown with."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from cqreg._errors import CQRegError

_PLAIN_EXPONENTS = range(-4, 7)


class Latex(str):
    """Text whose `source` the LaTeX export writes as it is. Every other format shows the text."""

    source: str

    def __str__(self) -> str:
        return self


def latex(source: str, text: str | None = None) -> str:
    r"""Mark a label, title or note as LaTeX, which that export then leaves as it is.

    All other text is escaped.

    Parameters
    ----------
    source : str
        Such as ``r"$\ln x$"``.
    text : str, optional
        What the other formats show. By default the source.

    Examples
    --------
    >>> res = cqreg.quantreg("food ~ logexp", cqreg.datasets.load_budget()).fit(cov_type="none")
    >>> r"$\ln x$" in res.summary(labels={"logexp": cqreg.latex(r"$\ln x$")}).as_latex()
    True
    """
    if not isinstance(source, str) or not isinstance(text, str | None):
        raise CQRegError(f"latex takes text, as in latex(r'$\\ln x$'); got {source!r}.")
    marked = Latex(source if text is None else text)
    marked.source = str.__str__(source)
    return marked


class Joined(str):
    """Text that remembers its `parts`, because some are `Latex`."""

    parts: tuple[str, ...]

    def __str__(self) -> str:
        return self


def joined(separator: str, parts: Iterable[str]) -> str:
    """`str.join` that keeps any part's LaTeX."""
    pieces = tuple(piece for part in parts for piece in (separator, part))[1:]
    if not any(isinstance(piece, Latex | Joined) for piece in pieces):
        return "".join(pieces)
    whole = Joined("".join(pieces))
    whole.parts = pieces
    return whole


@dataclass(frozen=True)
class Cell:
    """`numbers` are the exact values behind `text`. `stars` hang to the right of it.

    A statistic may have its standard `error`, for the row below.
    """

    text: str = ""
    numbers: tuple[float, ...] = ()
    stars: str = ""
    error: Cell | None = None


@dataclass(frozen=True)
class Row:
    """A row with a `detail` continues the one above; its cells hold a number for each detail.

    In a table of panels, each opens with a `heading` and ends with its `statistic` rows.
    """

    label: str
    cells: tuple[Cell, ...]
    detail: tuple[str, ...] = ()
    heading: bool = False
    statistic: bool = False

    @property
    def stub(self) -> str:
        """What stands to the left of the cells."""
        return "" if self.detail else self.label


@dataclass(frozen=True)
class Table:
    """`header` is one or more rows of column titles. A rule sets `footer` apart from `body`.

    `terms` are the names that its rows were chosen from.
    """

    header: tuple[tuple[str, ...], ...]
    body: tuple[Row, ...]
    footer: tuple[Row, ...] = ()
    title: str = ""
    terms: tuple[str, ...] = ()

    @property
    def rows(self) -> tuple[Row, ...]:
        return self.body + self.footer

    @property
    def sections(self) -> list[list[Row]]:
        """The runs of rows between rules: each panel, and the footer."""
        sections: list[list[Row]] = []
        for row in self.body:
            if row.heading or not sections:
                sections.append([])
            sections[-1].append(row)
        return [*sections, list(self.footer)] if self.footer else sections

    @property
    def labels(self) -> list[str]:
        """Those that the first column must hold. A panel's heading runs across the table."""
        return [row.label for row in self.rows if not row.heading]

    @property
    def stacked(self) -> bool:
        """Whether estimates stand over their errors."""
        return any(row.detail for row in self.rows)

    @property
    def spans(self) -> list[list[tuple[str, slice]]]:
        """Each header row's titles with their columns. Above the last, neighbours share one."""
        *upper, last = self.header
        spans = []
        for titles in upper:
            runs = [list(run) for _, run in groupby(range(len(titles)), titles.__getitem__)]
            spans.append([(titles[run[0]], slice(run[0], run[-1] + 1)) for run in runs])
        return [*spans, [(title, slice(k, k + 1)) for k, title in enumerate(last)]]

    def panels(self, widths: Sequence[float], room: float) -> list[Table]:
        """The table in as few runs of columns as fit the room, and those as even as can be."""
        runs = _runs(widths, room, len(widths))
        most = math.ceil(len(widths) / len(runs))
        while len(even := _runs(widths, room, most)) > len(runs):
            most += 1
        return [self._columns(run) for run in even]

    def _columns(self, run: slice) -> Table:
        """Rows that have nothing in these columns are left out."""

        def cut(rows: tuple[Row, ...]) -> tuple[Row, ...]:
            parts = (replace(row, cells=row.cells[run]) for row in rows)
            return tuple(
                row for row in parts if row.heading or any(cell.text for cell in row.cells)
            )

        header = tuple(titles[run] for titles in self.header if any(titles[run]))
        return Table(header, cut(self.body), cut(self.footer), "" if run.start else self.title)


def _runs(widths: Sequence[float], room: float, most: int) -> list[slice]:
    starts = [0]
    for k in range(1, len(widths)):
        if k - starts[-1] == most or sum(widths[starts[-1] : k + 1]) > room:
            starts.append(k)
    return [slice(*ends) for ends in zip(starts, [*starts[1:], len(widths)], strict=True)]


@dataclass(frozen=True)
class Page:
    title: str
    facts: tuple[tuple[str, str], ...]
    tables: tuple[Table, ...]
    notes: tuple[str, ...]


def one_line(text: str) -> str:
    """Without control characters, or any others that XML cannot hold."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]+", " ", text)


Notation = Callable[[float], str]


def _exponent(value: float, digits: int) -> int:
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def show(value: float, digits: int = 4) -> str:
    """Significant digits, in plain notation unless the number is very small or very large."""
    if not math.isfinite(value):
        return "." if math.isnan(value) else f"{value}"
    if value == 0:
        return "0"
    if (exponent := _exponent(value, digits)) in _PLAIN_EXPONENTS:
        return f"{value:.{max(digits - 1 - exponent, 0)}f}"
    return f"{value:.{digits - 1}e}"


def shared_notation(values: Iterable[float], errors: Iterable[float], digits: int) -> Notation:
    """One number of decimals for a term's estimates, errors and bounds.

    Its typical estimate gets at least `digits` significant digits, and each error at least two.
    """
    sizes, spreads = (
        sorted(abs(x) for x in numbers if x and math.isfinite(x)) for numbers in (values, errors)
    )
    typical = max(
        (numbers[len(numbers) // 2] for numbers in (sizes, spreads) if numbers), default=1
    )
    exponent = _exponent(typical, digits)
    decimals = digits if exponent == 0 else max(digits - 1 - exponent, 0)
    if spreads:
        decimals = max(decimals, min(1 - _exponent(spreads[0], 2), decimals + 4))

    def notation(value: float) -> str:
        if exponent in _PLAIN_EXPONENTS and abs(value) < 1e9:
            return f"{value:.{decimals}f}"
        return show(value, digits)

    return notation


def fixed_notation(decimals: int) -> Notation:
    return lambda value: f"{value:.{decimals}f}" if math.isfinite(value) else show(value)


def number(value: float, digits: int = 4) -> Cell:
    return Cell(show(value, digits), (float(value),))


def fixed(value: float, decimals: int) -> Cell:
    plain = math.isfinite(value) and abs(value) < 1e6
    return Cell(f"{value:.{decimals}f}" if plain else show(value), (float(value),))


def count(value: float) -> Cell:
    return Cell(f"{value:,.0f}" if math.isfinite(value) else ".", (float(value),))


def enclosed(brackets: str, values: tuple[float, ...], notation: Notation) -> Cell:
    if all(math.isnan(value) for value in values):
        return Cell("", values)
    return Cell(brackets[0] + ", ".join(map(notation, values)) + brackets[1], values)
