"""Arrange several fits in one table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Integral, Real

import numpy as np

from cqreg._errors import CQRegError
from cqreg._inference.estimates import Estimates
from cqreg._report.layout import Style, entries, quantile_label, stacked_rows, warning_texts
from cqreg._report.statistics import ABSORBED, NO, YES, statistic_rows
from cqreg._report.table import Cell, Page, Row, Table, count, joined, number
from cqreg._report.terms import identity, matching, require_matches
from cqreg._support.arrays import Array
from cqreg._support.checks import counted, listing

_BLANK = (Cell(),) * 3


@dataclass(frozen=True)
class Fit:
    """`statistics` has each quantile's footer. `pvalues` replace the normal distribution's."""

    estimates: Estimates
    statistics: Sequence[Mapping[str, Cell]]
    pvalues: Array | None = None

    @property
    def absorbed(self) -> dict[str, str]:
        """Each absorbed factor's row, under a name that matches as one of its dummies would."""
        rows = (name for name in self.statistics[0] if name.startswith(ABSORBED))
        return {f"{row.removeprefix(ABSORBED).replace(':', '[T.]:')}[T.]": row for row in rows}


@dataclass(frozen=True)
class Footer:
    """`stats` picks statistics, `indicate` sums up terms in a row, and `extra` is the user's."""

    stats: tuple[str, ...] | None = None
    indicate: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    extra: Mapping[str, object] = field(default_factory=dict)


Panels = Mapping[str, Mapping[str, Fit]]
# A column's fit, by its title, and its quantile.
_Head = tuple[str, float | None]


def comparison_page(panels: Panels, style: Style, footer: Footer, term: str | None) -> Page:
    """A table without panels has one, whose heading is empty."""
    panels = _spelt_alike(panels)
    fits = [fit for panel in panels.values() for fit in panel.values()]
    names = list(dict.fromkeys(name for fit in fits for name in fit.estimates.names))
    absorbed = {level: row for fit in fits for level, row in fit.absorbed.items()}
    indicated = tuple(pattern for each in footer.indicate.values() for pattern in each)
    require_matches("indicate", indicated, [*names, *absorbed])
    summed_up = {absorbed[level] for level in matching(indicated, list(absorbed))}
    uncertain = max(
        (fit.estimates for fit in fits), key=lambda e: (e.has_uncertainty, bool(e.freedom))
    )
    layout = _Layout(panels, style, footer, summed_up, style.depth(uncertain))
    if term is None:
        terms = replace(style.terms, drop=(*style.terms.drop, *matching(indicated, names)))
        terms.require_known(names)
        title = "Comparison of estimates"
        table = layout.by_term({name: terms.label(name) for name in terms.shown(names)})
    else:
        require_matches("term", [term], names)
        found = {name: style.terms.label(name) for name in matching([term], names)}
        if len(set(found.values())) > 1:
            raise CQRegError(f"term={term!r} stands for {listing(found)}. Name one of them.")
        title, table = joined("", ("Estimates for ", *set(found.values()))), layout.by_fit(found)
    notes = style.legend(uncertain, stacked=True)
    for heading, panel in panels.items() if style.warnings else ():
        for name, fit in panel.items():
            source = joined(", ", filter(None, (heading, name)))
            notes += warning_texts(fit.estimates, source).values()
    return Page(title, (), (table,), tuple(notes))


@dataclass(frozen=True)
class _Layout:
    """`summed_up` are the statistics that `indicate` replaces. An estimate takes `depth` rows."""

    panels: Panels
    style: Style
    footer: Footer
    summed_up: set[str]
    depth: int

    def by_term(self, labels: Mapping[str, str]) -> Table:
        """A row for each term, and a column for each quantile of each fit."""
        heads = self._heads
        titles = list(dict.fromkeys(title for title, _ in heads))
        widths = [sum(title == each for each, _ in heads) for title in titles]
        extra = list(_own_rows(self.footer.extra, widths, self.style))
        body, footer = [], extra
        for heading, statistics in zip(self.panels, self._statistics(heads), strict=True):
            fits, stacks = self.panels[heading], {}
            for title, fit in fits.items():
                for label, cells in _rows_of(title, fit, labels, self.style).items():
                    stacks[label, title] = dict(zip(_levels(fit), cells, strict=True))
            shown = [k for k in dict.fromkeys(labels.values()) if any(k == s[0] for s in stacks)]
            grid = [[stacks.get((k, t), {}).get(q, _BLANK) for t, q in heads] for k in shown]
            flags = list(_own_rows(self._flags(fits.get(t) for t in titles), widths, self.style))
            body += [*_heading(heading, len(heads)), *stacked_rows(shown, grid, self.depth)]
            if heading:
                body += [*flags, *statistics]
            else:
                footer = [*flags, *extra, *statistics]
        levels = tuple("" if q is None else quantile_label(q) for _, q in heads)
        header = tuple(title for title, _ in heads), *[levels] * any(levels)
        return Table(header, tuple(body), tuple(footer))

    def by_fit(self, labels: Mapping[str, str]) -> Table:
        """A row for each fit, and a column for each quantile and each statistic of a whole fit."""
        fits = [(title, fit) for panel in self.panels.values() for title, fit in panel.items()]
        levels = sorted({q for _, fit in fits for q in _levels(fit)}, key=lambda q: q or 2.0)
        columns = [each for _, fit in fits for each in self._kept(fit)]
        stats = ("Observations",) if self.footer.stats is None else self.footer.stats
        stats = stats if any(columns) else ()
        ends = np.cumsum([len(fit.statistics) for _, fit in fits])
        runs = [slice(start, end) for start, end in pairwise([0, *ends])]
        given = {**self._flags(fit for _, fit in fits), **self.footer.extra}
        beside, below = list(_own_rows(given, [1] * len(fits), self.style)), []
        for row in statistic_rows(columns, stats, self.style):
            if any(cell.error for cell in row.cells) or row.detail or not _constant(row, runs):
                below.append(row)
            else:
                beside.append(replace(row, cells=tuple(row.cells[run.start] for run in runs)))
        body, numbers = [], iter(range(len(fits)))
        for heading, panel in self.panels.items():
            body += _heading(heading, len(levels) + len(beside))
            for (title, fit), k in zip(panel.items(), numbers, strict=False):
                (cells,) = _rows_of(title, fit, labels, self.style).values() or [[]]
                own = dict(zip(_levels(fit), cells, strict=False))
                stacks = [own.get(q, _BLANK) for q in levels]
                stacks += [(row.cells[k], *_BLANK[1:]) for row in beside]
                body += stacked_rows([self.style.terms.label(title)], [stacks], self.depth)
                for row in below:
                    at = dict(zip(_levels(fit), row.cells[runs[k]], strict=True))
                    spread = (*(at.get(q, Cell()) for q in levels), *[Cell()] * len(beside))
                    own_row = replace(row, label=joined(": ", (title, row.label)), cells=spread)
                    body += [own_row] * any(cell.text for cell in spread)
        header = ["Mean" if q is None else quantile_label(q) for q in levels]
        return Table(((*header, *(row.label for row in beside)),), tuple(body))

    @property
    def _heads(self) -> list[_Head]:
        """Panels share the column of a title and quantile."""
        levels: dict[str, set[float | None]] = {}
        for panel in self.panels.values():
            for title, fit in panel.items():
                levels.setdefault(title, set()).update(_levels(fit))
        return [(t, q) for t, own in levels.items() for q in sorted(own, key=lambda q: q or 2.0)]

    def _kept(self, fit: Fit) -> list[dict[str, Cell]]:
        return [{k: c for k, c in s.items() if k not in self.summed_up} for s in fit.statistics]

    def _statistics(self, heads: Sequence[_Head]) -> Iterator[list[Row]]:
        """Each panel's rows. They are chosen together, so that all panels have the same ones."""
        columns = []
        for panel in self.panels.values():
            found = {
                (title, q): column
                for title, fit in panel.items()
                for q, column in zip(_levels(fit), self._kept(fit), strict=True)
            }
            columns += [found.get(head, {}) for head in heads]
        rows = statistic_rows(columns, self.footer.stats, self.style)
        for start in range(0, len(columns), len(heads)):
            own = (replace(row, cells=row.cells[start : start + len(heads)]) for row in rows)
            yield [row for row in own if any(cell.text for cell in row.cells)]

    def _flags(self, fits: Iterable[Fit | None]) -> dict[str, object]:
        names = [fit and [*fit.estimates.names, *fit.absorbed] for fit in fits]
        return {
            label: [each and bool(matching(wanted, each)) for each in names]
            for label, wanted in self.footer.indicate.items()
        }


def _levels(fit: Fit) -> Sequence[float | None]:
    return fit.estimates.quantiles or [None]


def _heading(text: str, width: int) -> list[Row]:
    return [Row(text, (Cell(),) * width, heading=True)] if text else []


def _constant(row: Row, runs: Sequence[slice]) -> bool:
    return all(len({cell.text for cell in row.cells[run]}) == 1 for run in runs)


def _spelt_alike(panels: Panels) -> Panels:
    """Each term is spelt as in the first fit that has it, so that it takes one row."""
    spellings: dict[object, str] = {}
    if any("Intercept" in fit.estimates.names for p in panels.values() for fit in p.values()):
        spellings[identity("const")] = "Intercept"  # The name that add_constant gives it.

    def row(name: str) -> str:
        factor = ABSORBED, identity(name.removeprefix(ABSORBED))
        return spellings.setdefault(factor, name) if name.startswith(ABSORBED) else name

    def respelt(fit: Fit) -> Fit:
        names = tuple(spellings.setdefault(identity(name), name) for name in fit.estimates.names)
        fit = replace(fit, statistics=[{row(k): c for k, c in s.items()} for s in fit.statistics])
        apart = len(set(names)) == len(names)
        return replace(fit, estimates=replace(fit.estimates, names=names)) if apart else fit

    return {h: {title: respelt(fit) for title, fit in p.items()} for h, p in panels.items()}


def _rows_of(
    title: str, fit: Fit, labels: Mapping[str, str], style: Style
) -> dict[str, list[tuple[Cell, ...]]]:
    """A fit's cells by label. Terms of different fits share a row by sharing a label."""
    rows = {}
    named: dict[str, str] = {}
    found = entries(fit.estimates, style, fit.pvalues)
    for name, term in zip(fit.estimates.names, found, strict=True):
        if (label := labels.get(name)) is None:
            continue
        if label in named:
            raise CQRegError(
                f"{named[label]!r} and {name!r} of {title!r} would share the row {label!r}. "
                "Give them different labels."
            )
        named[label], rows[label] = name, [entry.in_stack(style) for entry in term]
    return rows


def _own_rows(rows: Mapping[str, object], widths: Sequence[int], style: Style) -> Iterator[Row]:
    """`widths` has each fit's number of columns."""
    for label, given in rows.items():
        one = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
        values = list(given) if isinstance(given, Iterable) and not one else []
        if len(values) == len(widths):
            values = [value for value, n in zip(values, widths, strict=True) for _ in range(n)]
        if len(values) != sum(widths):
            raise CQRegError(
                f"extra[{label!r}] must be a list with a value for each fit or for each column. "
                f"The table has {counted(len(widths), 'fit')} in {counted(sum(widths), 'column')}."
            )
        yield Row(
            str(label), tuple(style.rounded(_cell(v, style.digits)) for v in values), statistic=True
        )


def _cell(value: object, digits: int) -> Cell:
    if isinstance(value, bool | np.bool_):
        return YES if value else NO
    if isinstance(value, Real):
        return count(float(value)) if isinstance(value, Integral) else number(float(value), digits)
    return Cell("" if value is None else str(value))
