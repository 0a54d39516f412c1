"""Columns that are a function of one variable, times or over another: its partner."""

from __future__ import annotations

import numpy as np

from cqreg._design.links.fitting.closed_forms import closed_form
from cqreg._design.links.fitting.functions import inexact_or_tabulated, varies
from cqreg._design.links.rounding import Rounding
from cqreg._design.links.rules import Curve, Fitted, Multiplier
from cqreg._design.links.search import direction, screens
from cqreg._design.links.search.state import Search
from cqreg._design.links.search.variables import two_valued
from cqreg._support.arrays import Array


def find(search: Search) -> None:
    """Every exact rule comes before any that holds only to within rounding."""
    proposals = _proposals(search)
    for exact in (True, False):
        for name, source, partner in proposals:
            if search.may_derive(name, source, partner.column) and (
                rule := _rule(search, name, source, partner, exact=exact)
            ):
                search.keep(name, rule)
    _find_logarithms(search)


def _find_logarithms(search: Search) -> None:
    """An endogenous variable times the logarithm of a column that the model does not read."""
    variables, names = search.variables, search.unexplained_numbers
    endogenous = [name for name in variables.numeric if name in search.roles.endogenous]
    if not (names and endogenous):
        return
    spare = [name for name, values in variables.spare_glance.items() if values.min() > 0]
    for partner in endogenous if spare else ():
        products = np.log(variables.matrix(spare)) * variables.glance[partner]
        for column, k in screens.proportional(variables.matrix(names), products):
            name, source = names[column], spare[k]
            if search.may_derive(name, source, partner) and variables.usable(source):
                found = closed_form(variables[source], variables[name], variables[partner])
                if found and found[0].transform == "log":
                    search.keep(name, Fitted(source, found[0], Multiplier(partner)))


def _proposals(search: Search) -> list[tuple[str, str, Multiplier]]:
    """Each has a column, its source and its partner."""
    variables, names = search.variables, search.unexplained_numbers
    if not names:
        return []
    dummies = variables.two_valued | two_valued(variables.spare_glance)
    numbers = [name for name in variables.names if name not in variables.categorical]
    numbers += variables.spare_glance
    others, columns, sources = variables.matrix(numbers), variables.matrix(names), variables.numeric
    divisors = [k for k, name in enumerate(numbers) if name not in dummies and others[k].all()]
    partners = [Multiplier(name) for name in numbers]
    partners += [Multiplier(numbers[k], divides=True) for k in divisors]
    # A column is locally linear in itself and in its own logarithm, whatever the source.
    alike = screens.in_same_order(columns, others)
    barred = np.hstack([alike, alike[:, divisors]])
    copies = np.array(sources)[:, None] == np.array([partner.column for partner in partners])
    others = np.vstack([others, 1 / others[divisors]])
    found = list(screens.linear_within(variables.matrix(sources), columns, others, barred, copies))
    # Few rows have no close neighbours, so plain products with these are looked for as well.
    for k in (k for k, source in enumerate(sources) if source in search.roles.endogenous):
        products = others * variables.glance[sources[k]]
        pairs = screens.proportional(columns, products, ~(barred | copies[k]))
        found += [(k, *pair) for pair in pairs]
    return [
        (names[column], sources[source], partners[partner])
        for source, column, partner in dict.fromkeys(found)
        if names[column] != sources[source]
        and screens.nearly_linear_within(
            variables.glance[sources[source]], columns[column], others[partner]
        )
    ]


def _rule(
    search: Search, name: str, source: str, partner: Multiplier, *, exact: bool
) -> Fitted | None:
    variables, other = search.variables, partner.column
    # Of a rate and its total, the model's is the variable of interest, whichever came first.
    plain_only = other not in variables.glance and not search.is_endogenous(source)
    if not variables.usable(other) or (plain_only and partner.divides):
        return None
    x, y, w = variables[source], variables[name], partner(variables.columns).astype(float)
    curves = _curves(x, y, w, exact=exact) if np.isfinite(w).all() else None
    if curves is None or (plain_only and not _is_plain(curves[0])):
        return None
    rule = Fitted(source, curves[0], partner, curves[1])
    if not varies(rule.curve, x, y, np.abs(w).mean()) and not _is_sum(search, name, rule, w):
        return None
    return rule if _came_last(search, name, rule, w) else None


def _curves(x: Array, y: Array, w: Array, *, exact: bool) -> tuple[Curve, Curve | None] | None:
    """The f with y = f(x) * w, or else the f and g with y = f(x) * w + g(x)."""
    if exact:
        return closed_form(x, y, w, exact=True) or closed_form(x, y, w, offset=True, exact=True)
    curve = inexact_or_tabulated(x, y, w)
    return (curve, None) if curve else closed_form(x, y, w, offset=True)


def _is_plain(curve: Curve) -> bool:
    return curve.transform != "reciprocal" and curve.coefficients.shape in ((1, 2), (1, 3))


def _is_sum(search: Search, name: str, rule: Fitted, w: Array) -> bool:
    """A sum could be read in any direction. It counts where it spoils a first stage."""
    x, y = search.variables[rule.source], search.variables[name]
    return (
        rule.offset is not None
        and rule.source in search.roles.endogenous
        and rule.sources[1] in search.variables.glance
        and name not in search.roles.endogenous
        and varies(rule.offset, x, y)
        and np.abs(rule.curve(x)).mean() * w.std() > Rounding.of(y).tolerance
    )


def _came_last(search: Search, name: str, rule: Fitted, w: Array) -> bool:
    """If c is a times b, then a is c over b too. Only one of them was made so."""
    variables, (source, other) = search.variables, rule.sources
    y, values = variables[name], rule(variables.columns, len(w))
    rounding = Rounding.of(y)
    exact = bool(np.abs(y - values).max() <= rounding.floating)
    if not exact and closed_form(variables[source], variables[other], y, exact=True):
        return False  # The other way round, the match is exact.
    if not exact and rounding.unit and not Rounding.of(variables[other]).unit:
        return True  # The rule explains the column's own rounding.
    curve = rule.curve(variables[source])
    rests = {other: np.where(np.abs(curve * w) <= rounding.floating / 1e3, 0, curve), source: w}
    if len(rule.curve.breaks):
        del rests[source]
    endogenous = [each for each in rule.sources if search.is_endogenous(each)]
    if len(endogenous) == 1 and name not in search.roles.endogenous:
        rests.pop(endogenous[0], None)
    for factor, rest in rests.items():
        verdict = direction.is_product_of(name, factor, rest, variables, exact=exact)
        if verdict is None and other in variables.glance:
            verdict = direction.depends_more(name, factor, rest, variables)
        elif verdict is None and endogenous:
            search.doubts[name] = endogenous[0]
        if not verdict:
            return False
    return True
