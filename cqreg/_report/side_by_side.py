"""Arrange several fits in one table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np

from cqreg._errors import CQRegError
from cqreg._inference.estimates import Estimates
from cqreg._report.layout import Style, entries, quantile_label, stacked_rows, warning_lines
from cqreg._report.statistics import ABSORBED, NO, YES, statistic_rows
from cqreg._report.table import Cell, Page, Row, Table, count, number
from cqreg._report.terms import identity, matching, require_matches
from cqreg._support.arrays import Array
from cqreg._support.checks import counted


@dataclass(frozen=True)
class Fit:
    """`statistics` has the footer of each line. `pvalues` replace the normal distribution's."""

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


def comparison_page(fits: Mapping[str, Fit], style: Style, footer: Footer) -> Page:
    fits = _spelt_alike(fits)
    names = list(dict.fromkeys(name for fit in fits.values() for name in fit.estimates.names))
    indicated = tuple(pattern for each in footer.indicate.values() for pattern in each)
    absorbed = {level: row for fit in fits.values() for level, row in fit.absorbed.items()}
    require_matches("indicate", indicated, [*names, *absorbed])
    terms = replace(style.terms, drop=(*style.terms.drop, *matching(indicated, names)))
    terms.require_known(names)
    labels = {name: terms.label(name) for name in terms.shown(names)}

    titles, levels, columns = [], [], []
    for title, fit in fits.items():
        rows = _rows_of(title, fit, labels, style)
        for k, q in enumerate(fit.estimates.quantiles or [None]):
            titles.append(title)
            levels.append("" if q is None else quantile_label(q))
            columns.append({label: stacks[k] for label, stacks in rows.items()})
    shown = dict.fromkeys(labels.values())
    stacks = [[column.get(label, (Cell(),) * 3) for column in columns] for label in shown]
    uncertain = max((fit.estimates for fit in fits.values()), key=lambda e: e.has_uncertainty)
    summed_up = {absorbed[level] for level in matching(indicated, list(absorbed))}
    statistics = [
        {name: cell for name, cell in column.items() if name not in summed_up}
        for fit in fits.values()
        for column in fit.statistics
    ]
    table = Table(
        (tuple(titles), tuple(levels)) if any(levels) else (tuple(titles),),
        stacked_rows(shown, stacks, style.depth(uncertain)),
        (*_own_rows(fits, footer, style), *statistic_rows(statistics, footer.stats, style)),
    )
    notes = style.legend(uncertain, stacked=True)
    for title, fit in fits.items():
        notes += warning_lines(fit.estimates, title).values()
    return Page("Comparison of estimates", (), (table,), tuple(notes))


def _spelt_alike(fits: Mapping[str, Fit]) -> dict[str, Fit]:
    """Each term is spelt as in the first fit that has it, so that it takes one row."""
    spellings: dict[object, str] = {}
    spelt = {}

    def row(name: str) -> str:
        factor = ABSORBED, identity(name.removeprefix(ABSORBED))
        return spellings.setdefault(factor, name) if name.startswith(ABSORBED) else name

    for title, fit in fits.items():
        names = tuple(spellings.setdefault(identity(name), name) for name in fit.estimates.names)
        fit = replace(fit, statistics=[{row(k): c for k, c in s.items()} for s in fit.statistics])
        apart = len(set(names)) == len(names)
        spelt[title] = replace(fit, estimates=replace(fit.estimates, names=names)) if apart else fit
    return spelt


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


def _own_rows(fits: Mapping[str, Fit], footer: Footer, style: Style) -> Iterable[Row]:
    widths = [len(fit.statistics) for fit in fits.values()]
    rows: dict[str, object] = {
        label: [bool(matching(wanted, [*f.estimates.names, *f.absorbed])) for f in fits.values()]
        for label, wanted in footer.indicate.items()
    }
    for label, given in {**rows, **footer.extra}.items():
        one = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
        values = list(given) if isinstance(given, Iterable) and not one else []
        if len(values) == len(fits):
            values = [value for value, n in zip(values, widths, strict=True) for _ in range(n)]
        if len(values) != sum(widths):
            raise CQRegError(
                f"extra[{label!r}] must be a list with a value for each fit or for each column. "
                f"The table has {counted(len(fits), 'fit')} in {counted(sum(widths), 'column')}."
            )
        yield Row(str(label), tuple(style.rounded(_cell(v, style.digits)) for v in values))


def _cell(value: object, digits: int) -> Cell:
    if isinstance(value, bool | np.bool_):
        return YES if value else NO
    if isinstance(value, Real):
        return count(float(value)) if isinstance(value, Integral) else number(float(value), digits)
    return Cell("" if value is None else str(value))
