"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from cqreg._comparison import foreign
from cqreg._comparison.layout import Fit, Footer, comparison_page
from cqreg._errors import CQRegError
from cqreg._report.layout import Stars, Style
from cqreg._report.statistics import OUTCOME
from cqreg._report.summary import Summary
from cqreg._report.table import Cell
from cqreg._report.terms import Patterns, Terms, patterns
from cqreg._results.coefficients import Coefficients


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    term: str | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    labels: Mapping[str, str] | None = None,
    stars: Stars = False,
    digits: int = 4,
    decimals: int | None = None,
    stats: Patterns = None,
    indicate: Mapping[str, Patterns] | None = None,
    extra: Mapping[str, Iterable[object]] | None = None,
    title: str | None = None,
    notes: str | Iterable[str] = (),
    warnings: bool = True,
) -> Summary:
    """A table of several fits side by side, with a column for each quantile of each.

    Parameters
    ----------
    results : dict or list
        By the title of their columns: results or marginal effects, or the results of statsmodels
        or linearmodels. A dict of such dicts gives panels, one above the other, which share the
        columns that have the same title.
    term : str, optional
        Show this term alone, with a row for each fit and a column for each quantile. Statistics
        then stand to the right; by default only the observations.
    keep, drop, order, labels, stars, digits, decimals, title, warnings
        As in `Results.summary`. Terms of different fits that get the same label share a row.
    stats : list of str, optional
        The statistics under the estimates, in order, by their names in the table or by patterns.
        By default all.
    indicate : dict, optional
        Rows of Yes and No in place of some terms, as in ``{"Industry effects": "C(ind)*"}``.
    extra : dict, optional
        Rows of your own, each a list with a value for each fit or for each column.
    notes : str or list of str
        Added under the table.

    Examples
    --------
    >>> data = cqreg.datasets.load_budget()
    >>> median = cqreg.cqiv("alcohol ~ logexp + nkids", data).fit(0.5)
    >>> plain = cqreg.quantreg("alcohol ~ logexp + nkids", data).fit(0.5)
    >>> table = cqreg.compare({"CQR": median, "QR": plain}, drop="Intercept", stars=True)
    >>> latex = table.as_latex(caption="Alcohol's share of the budget", label="tab:alcohol")
    """

    def fits(given: object) -> dict[str, Fit]:
        return {
            name: Fit(each._estimates, each._statistics_with(patterns("stats", stats)))
            if isinstance(each, Coefficients)
            else foreign.as_fit(each, name)
            for name, each in foreign.named(given, Coefficients).items()
        }

    if term is not None and (not isinstance(term, str) or any((keep, drop, order))):
        raise CQRegError("term= names the one term to show. Leave out keep, drop and order.")
    panels = {heading: fits(panel) for heading, panel in _panels(results).items()}
    if term is not None and isinstance(results, list | tuple):
        panels[""] = _by_outcome(panels[""])
    terms = Terms.checked(keep, drop, order, labels)
    style = Style(
        stars=stars,
        digits=digits,
        intervals=False,
        decimals=decimals,
        terms=terms,
        warnings=warnings,
    )
    footer = Footer(
        None if stats is None else patterns("stats", stats),
        {label: patterns("indicate", each) for label, each in _rows("indicate", indicate).items()},
        _rows("extra", extra),
    )
    page = comparison_page(panels, style, footer, term)
    own = [notes] if isinstance(notes, str) else map(str, notes or ())
    page = replace(page, notes=(*page.notes, *own))
    return Summary(page if title is None else replace(page, title=str(title)))


def _rows(option: str, given: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise CQRegError(f"{option} must be a dict whose keys are the labels of rows.")
    return given or {}


def _panels(results: object) -> dict[str, object]:
    if not isinstance(results, Mapping):
        return {"": results}
    nested = [isinstance(each, Mapping | list | tuple) for each in results.values()]
    if any(nested) and not all(nested):
        raise CQRegError(
            "Some entries are panels and others are fits. Put every fit in a panel, as in "
            "{'Panel A': {'CQIV': a}, 'Panel B': {'CQIV': b}}."
        )
    return (
        {str(heading): each for heading, each in results.items()} if any(nested) else {"": results}
    )


def _by_outcome(fits: dict[str, Fit]) -> dict[str, Fit]:
    """Fits without titles go by their outcomes, where those differ."""
    named = {fit.statistics[0].get(OUTCOME, Cell()).text: fit for fit in fits.values()}
    return named if len(named) == len(fits) and all(named) else fits
