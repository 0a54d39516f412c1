"""Recognise a model's links from its data.

An endogenous variable may all but determine a regressor, alone or with one other. No
rule is known for ``max(d, w)`` or ``d * w * k``, so such regressors become doubts, which are warned
of.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy.special import gammaln

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.encoder import evaluate_column
from cqreg._design.links import budget
from cqreg._design.links.budget import spend
from cqreg._design.links.fitting import can_tell
from cqreg._design.links.graph import Dependence, Links
from cqreg._design.links.rules import Fitted
from cqreg._design.links.search import functions, screens
from cqreg._design.links.search.state import Roles, Search, Spare, Variables
from cqreg._design.sample import Sample
from cqreg._formula.specification import ParsedSpecification
from cqreg._formula.terms import Term
from cqreg._support.arrays import Array, Mask, blocks

# The chance allowed for any false grouping, which is shared among the pairs of dummies that are
# rare enough to miss each other by accident.
_FALSE_ALARM, _RARE_PAIR = 0.02, 1e-4
_STEM = re.compile(r"(.+[_.\[])[^_.\[]+|(\D+)\d+")
_ROWS, _FEWEST_ROWS, _FEWEST_SIGNS, _WORK = 4096, 60, 20, 100
# Shares of the way that the column travels in a random order, and along the other regressor. A
# normal column passes the first if the two variables explain 98% of its variance.
_DETERMINED, _NEEDS_SOURCE = 0.14, 0.3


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
        functions.find_single(search, others)
        functions.find_gated(search, others)
        functions.find_products(search)
        functions.find_unseen(search)
        functions.find_single(search, dummies)
        functions.find_gated(search, dummies)
        find_suspects(search)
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
                added[source] = functions.multiplier(columns[name], columns[rule.source], source)
            elif spare and (column := spare.column(source)) is not None:
                added[source] = column
            else:  # It has gaps among the rows that are not selected.
                rules.pop(name, None)
    doubts = {name: source for search in searches for name, source in search.doubts.items()}
    unfinished = any(search.budget.ran_out for search in searches)
    return Recognised(rules, exclusive_sets(dummies), lacking, doubts, added, unfinished)


def exclusive_sets(dummies: Mapping[str, Mask]) -> tuple[tuple[str, ...], ...]:
    """Sets of two or more dummies, each in the order given."""
    names = list(dummies)
    if len(names) < 2:
        return ()
    n, together = len(dummies[names[0]]), np.zeros((len(names),) * 2)
    for block in blocks(n, len(names)):
        matrix = np.array([dummy[block] for dummy in dummies.values()], np.float32)
        together += matrix @ matrix.T
    apart, counts = together == 0, together.diagonal()
    if not apart.any():
        return ()
    rare = np.triu(_chance_apart(counts[:, None], counts, n) > _RARE_PAIR, 1).sum()
    level, free, sets = _FALSE_ALARM / max(rare, 1), apart.any(axis=1), []
    stems = [(match[1] or match[2]) if match else None for match in map(_STEM.fullmatch, names)]
    while factors := _factors(stems, apart & free & free[:, None], counts, n, level):
        # A dummy can exclude some levels of another factor, as a law does the years before it.
        for members in sorted(factors, key=len, reverse=True):
            if free[members].all():
                free[members] = False
                sets.append(sorted(members))
    return tuple(tuple(names[k] for k in members) for members in sorted(sets))


def _factors(
    stems: list[str | None], apart: Mask, counts: Array, n: int, level: float
) -> list[list[int]]:
    """Sets that cover the dummies which have one, and that may overlap."""
    factors, covered = [], apart.sum(axis=1) == 0
    for seed in np.argsort(-counts, kind="stable").tolist():
        if not covered[seed] and (members := _factor_around(seed, stems, apart, counts, n, level)):
            factors.append(members)
            covered[members] = True
    return factors


def _chance_apart(first: Array, second: Array, n: int) -> Array:
    """That two dummies with these counts, placed at random, share no row."""
    rest = np.maximum(n - first - second, -1)
    logarithm = gammaln(n - first + 1) + gammaln(n - second + 1) - gammaln(n + 1)
    chance: Array = np.exp(logarithm - gammaln(rest + 1))
    return chance


def _factor_around(
    seed: int, stems: list[str | None], apart: Mask, counts: Array, n: int, level: float
) -> list[int]:
    """Gather the dummies that fit, and drop those that could miss the others by accident."""
    alike = [stem is not None and stem == stems[seed] for stem in stems]
    nearest = np.flatnonzero(apart[seed]).tolist()
    nearest.sort(key=lambda k: (not alike[k], abs(k - seed)))
    members = [seed]
    # A rare stranger that joins by accident bars true levels, which get a second turn.
    for _ in range(2):
        for k in nearest:
            members += [k] if apart[members, k].all() else []
        while len(members) > 1:
            chances = _chance_apart(counts[members], counts[members].sum() - counts[members], n)
            if chances.max() <= level:
                break
            nearest.remove(members.pop(1 + int(chances[1:].argmax())))
    if len(members) < 2:
        return []
    # A level too rare to tell belongs to the factor whose name it shares.
    if sum(alike[k] for k in members) > 1:
        for k in np.flatnonzero(alike).tolist():
            members += [k] if apart[members, k].all() else []
    return members


def find_suspects(search: Search) -> None:
    variables, roles = search.variables, search.roles
    apart = {*roles.instruments, *roles.endogenous}
    names = [name for name in search.unexplained if name not in apart]
    # Of two columns that determine each other, the one further right was made later.
    names.sort(key=lambda name: -variables.order.get(name, 0))
    some = slice(None, None, 1 + variables.n // _ROWS)
    endogenous = [n for n in variables.numeric if n in roles.endogenous and n not in search.edges]
    for source in endogenous if names else ():
        for name in compress(names, _same_signs(variables.glance[source], variables.matrix(names))):
            if _same_signs(variables[source], variables[name][None])[0]:
                search.doubts[name] = source
        for name, other, nonzero_only in _suspect_proposals(search, source, names):
            if search.doubts.keys().isdisjoint((name, other)) and search.budget.allows("doubts"):
                spend(_WORK)
                matrix = np.array([variables.on_rows(each, some) for each in (source, name, other)])
                # Repeats add no evidence, as where all three are measured by state.
                x, y, w = np.unique(matrix[:, matrix[1] != 0] if nonzero_only else matrix, axis=1)
                if _is_determined(x, y, None if other == source else w):
                    search.doubts[name] = source


def _same_signs(x: Array, columns: Array) -> Mask:
    """As x times a positive number has. Rows near zero would tell any other column apart."""
    above, below = (columns > 0).sum(axis=1), (columns < 0).sum(axis=1)
    agree = np.abs(np.sign(columns) @ np.sign(x)) == above + below
    return np.asarray(agree & (np.minimum(above, below) >= _FEWEST_SIGNS))


def _suspect_proposals(
    search: Search, source: str, names: list[str]
) -> Iterator[tuple[str, str, bool]]:
    """A column, the other regressor or the source again, and whether to leave out its zeros."""
    variables, others = search.variables, [source, *names]
    x, matrix = variables.glance[source], variables.matrix(names)
    paths = np.vstack([x, screens.winding_paths(x, matrix)]) if len(names) > 1 else x[None]
    for j, k in np.argwhere(screens.smooth_along(paths, matrix).T):
        if others[k] != names[j]:
            yield names[j], others[k], False
    for name, nonzero in search.with_zeros(search.unexplained_numbers):
        if name in names and _FEWEST_ROWS <= nonzero.sum() < 0.9 * len(nonzero):
            own = variables.glance[name][None, nonzero]
            smooth = np.flatnonzero(screens.smooth_along(paths[:, nonzero], own))
            yield from ((name, others[k], True) for k in smooth if others[k] != name)


def _is_determined(x: Array, y: Array, other: Array | None) -> bool:
    """By x and the other column together, and much more closely than by that alone."""
    if len(y) < _FEWEST_ROWS:
        return False
    paths = x[None] if other is None else np.vstack([screens.winding_paths(x, other[None]), other])
    mixed = screens.mixed(len(y))
    along, *without_x = screens.travel(paths[:, mixed], y[None, mixed])[:, 0]
    needs_x = all(along < _NEEDS_SOURCE * each for each in without_x)
    return bool(along < _DETERMINED and needs_x and can_tell(y))
