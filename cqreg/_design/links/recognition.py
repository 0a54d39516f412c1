"""Recognise a model's links from its data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.encoder import evaluate_column
from cqreg._design.links import budget
from cqreg._design.links.dependence import Dependence
from cqreg._design.links.graph import Links
from cqreg._design.links.rules import Fitted
from cqreg._design.links.search import gated, products, single, suspects, unseen
from cqreg._design.links.search.dummies import exclusive_sets
from cqreg._design.links.search.state import Roles, Search
from cqreg._design.links.search.variables import Spare, Variables
from cqreg._design.sample import Sample
from cqreg._formula.specification import ParsedSpecification
from cqreg._formula.terms import Term
from cqreg._support.arrays import Mask


@dataclass(frozen=True)
class Recognised:
    """What the data showed, which a saved fit keeps. The fields are as in `Links`.

    `columns` are those that the rules read and the formulas do not, on the sample's rows.
    """

    rules: Mapping[str, Fitted] = field(default_factory=dict)
    dummy_sets: tuple[tuple[str, ...], ...] = ()
    unseen: tuple[str, ...] = ()
    doubts: Mapping[str, str] = field(default_factory=dict)
    columns: Columns = field(default_factory=dict)
    unfinished: bool = False

    def take(self, keep: Mask) -> Recognised:
        return replace(self, columns={n: cols.take(c, keep) for n, c in self.columns.items()})

    def links(self) -> Links:
        return Links(self.rules, self.dummy_sets, self.unseen, self.doubts, self.unfinished)


def recognise(
    parsed: ParsedSpecification, sample: Sample, frame: pd.DataFrame | None
) -> Recognised:
    """`frame` is the caller's data, whose other columns may multiply the model's."""
    equation, columns = parsed.equation, sample.columns
    edges = {
        name: tuple(n for n in term.names if n in columns or n in (parsed.derived or ()))
        for name, term in (parsed.derived or {}).items()
    }
    selected = _selected(parsed, sample)
    if _is_circular(edges) or (selected is not None and not selected.any()):
        return Recognised()  # The design reports these faults.
    first = parsed.selection.regressors if parsed.selection else ()
    terms = (*equation.regressors, *equation.instruments, *parsed.extra_terms, *first)
    names = [name for name in parsed.names_behind(terms) if name in columns]
    roles = _roles(parsed, terms, names, Dependence({*columns, *edges}, edges))
    spare, order = _spare(parsed, sample, frame, names), [*(() if frame is None else frame.columns)]
    own = {name: columns[name] for name in names}

    def search(rows: Mask | None, candidates: Iterable[str]) -> Search:
        """Each search adds its links to `edges`, for the next to build on."""
        part = own if rows is None else {n: cols.take(c, rows) for n, c in own.items()}
        rest = spare if rows is None or spare is None else spare.take(rows)
        variables = Variables(part, rest, order or list(columns))
        return _run(Search(variables, replace(roles, candidates=set(candidates)), edges))

    searches = [search(None, names)]
    if selected is not None and (own_names := set(names) - set(parsed.names_behind(first))):
        # The outcome equation's own variables may be missing, or anything, in the other rows.
        searches.append(search(selected, own_names))
    steps = {name for each in searches for name, rule in each.rules.items() if rule.is_step}
    return _collect(searches, columns, spare, _dummies(own, edges.keys() - steps, selected))


def _run(search: Search) -> Search:
    """Simpler explanations come first, and a column keeps the first that fits.

    Dummies come last: one that multiplies a positive variable is also a step of the product.
    """
    budget.CURRENT.set(search.budget)
    if len(search.variables.names) > 1:
        dummies = [name for name in search.unexplained if name in search.variables.two_valued]
        others = [name for name in search.unexplained if name not in dummies]
        single.find(search, others)
        gated.find(search, others)
        products.find(search)
        unseen.find(search)
        single.find(search, dummies)
        gated.find(search, dummies)
        suspects.find(search)
    return search


def _selected(parsed: ParsedSpecification, sample: Sample) -> Mask | None:
    if parsed.selection is None:
        return None
    selected: Mask = evaluate_column(parsed.selection.outcome, sample.columns, sample.context) == 1
    return selected


def _is_circular(edges: Mapping[str, tuple[str, ...]]) -> bool:
    waiting = dict(edges)
    while ready := [
        name for name, sources in waiting.items() if waiting.keys().isdisjoint(sources)
    ]:
        waiting = {name: sources for name, sources in waiting.items() if name not in ready}
    return bool(waiting)


def _roles(
    parsed: ParsedSpecification, terms: tuple[Term, ...], names: list[str], stated: Dependence
) -> Roles:
    equation = parsed.equation
    return Roles(
        names,
        set(stated.endogenous_variables(equation)),
        set(stated.variables(equation.excluded)) - set(stated.variables(equation.regressors)),
        {factor.categorised for term in terms for factor in term.factors if factor.categorised},
    )


def _spare(
    parsed: ParsedSpecification, sample: Sample, frame: pd.DataFrame | None, read: list[str]
) -> Spare | None:
    """An outcome explains no regressor, although it may be a multiple of one."""
    if frame is None or frame.columns.nlevels > 1:
        return None
    outcomes = (equation.outcome for equation in (parsed.equation, parsed.selection) if equation)
    taken = {*read, *parsed.names_behind(outcomes), *parsed.reserved, *(parsed.derived or ())}
    single = frame.columns if frame.columns.is_unique else frame.columns.drop_duplicates(keep=False)
    names = tuple(name for name in single if name not in taken)
    return Spare(frame, np.flatnonzero(sample.rows), names) if names else None


def _dummies(columns: Columns, derived: Iterable[str], selected: Mask | None) -> dict[str, Mask]:
    """Where each 0/1 variable is 1, but for the `derived` ones."""
    dummies = {}
    for name, column in columns.items():
        if name in derived or cols.is_categorical(column) or column.dtype.kind not in "fib":
            continue
        seen = column if selected is None else column[selected]
        if seen[0] not in (0, 1) or not ((ones := seen == 1) | (seen == 0)).all():
            continue
        if ones.any() and not ones.all():
            dummies[name] = ones if selected is None else column == 1
    return dummies


def _collect(
    searches: list[Search], columns: Columns, spare: Spare | None, dummies: Mapping[str, Mask]
) -> Recognised:
    rules = {name: rule for search in searches for name, rule in search.rules.items()}
    lacking = tuple(name for search in searches for name in search.unseen)
    added: dict[str, Column] = {}
    for name, rule in list(rules.items()):
        for source in (source for source in rule.sources if source not in columns):
            if source in lacking:
                added[source] = unseen.multiplier(columns[name], columns[rule.source], source)
            elif spare and (column := spare.column(source)) is not None:
                added[source] = column
            else:  # It has gaps among the rows that are not selected.
                rules.pop(name, None)
    doubts = {name: source for search in searches for name, source in search.doubts.items()}
    unfinished = any(search.budget.ran_out for search in searches)
    return Recognised(rules, exclusive_sets(dummies), lacking, doubts, added, unfinished)
