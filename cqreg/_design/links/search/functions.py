"""Columns that are a function of one variable: alone, times or over another, or behind a dummy."""

from __future__ import annotations

import re

import numpy as np

from cqreg._design import columns as cols
from cqreg._design.columns import Column
from cqreg._design.links import fitting
from cqreg._design.links.rules import Curve, Fitted, Multiplier, Rounding
from cqreg._design.links.search import screens
from cqreg._design.links.search.state import FEW_VALUES, MANY_VALUES, Search, Variables, two_valued
from cqreg._support.arrays import Array, Mask

# A gate is looked for among the few smallest that could be one.
_GATES, _LARGEST_GATE = 3, 0.9
_USUAL, _FIRST_ROWS = 0.05, 16
_IDENTITY = Curve("identity", np.empty(0), np.zeros(1), np.ones(1), np.array([[0.0, 1.0]]))
_ROWS = 5000
_MORE_VALUES, _MORE_DEPENDENT = 1.1, 0.15


def find_single(search: Search, names: list[str]) -> None:
    for source, name in _single_proposals(search, names):
        if search.may_derive(name, source) and not _marks_heap(search, name, source):
            if curve := search.curve(name, source):
                search.keep(name, Fitted(source, curve))
            elif name not in search.roles.instruments and fitting.can_tell(search.variables[name]):
                _consider_rough(search, name, source)


def _single_proposals(search: Search, names: list[str]) -> list[tuple[str, str]]:
    """Pairs of source and column. Of two that determine each other, the likelier source leads."""
    variables, sources = search.variables, search.variables.numeric
    if not (sources and names):
        return []
    smooth = screens.smooth_along(variables.matrix(sources), variables.matrix(names))
    pairs = [(sources[i], names[j]) for i, j in np.argwhere(smooth) if sources[i] != names[j]]
    named = {name for source, name in pairs if is_named_after(name, source)}

    def precedence(pair: tuple[str, str]) -> tuple[bool, bool, float]:
        source = pair[0]
        place = variables.order.get(source, np.inf)
        return source not in search.roles.endogenous, source in named, place

    return sorted(pairs, key=precedence)


def _marks_heap(search: Search, name: str, source: str) -> bool:
    """Whether a dummy explains a heap in the source, as one for gaps that were filled does.

    For a count it may as well have been made from it, and the order of the columns decides.
    """
    variables = search.variables
    if name not in variables.two_valued or search.is_endogenous(source):
        return False
    x, on = variables.glance[source], variables.glance[name] == variables.glance[name][0]
    heaps = [x[side][0] for side in (on, ~on) if side.any() and not np.ptp(x[side])]
    if heaps and cols.distinct(x, MANY_VALUES) == MANY_VALUES:
        return True
    return 0 in heaps and variables.order.get(name, 0) < variables.order.get(source, 0)


def _consider_rough(search: Search, name: str, source: str) -> None:
    """A column that follows its source, but by no rule that can be told exactly.

    An endogenous source gets the benefit of the doubt, since a link that is missed spoils a fit.
    """
    variables = search.variables
    x, y = variables[source], variables[name]
    if (table := fitting.Table.of(x, y)) is None:
        labels = search.holds_labels(name)
        if source in search.roles.endogenous and (
            curve := fitting.function_before_rounding(x, y, labels=labels)
        ):
            search.keep(name, Fitted(source, curve))
        return
    ordered = table.turns <= min(fitting.FEW_TURNS, len(table) // 20)
    many = ordered and cols.distinct(table.y, MANY_VALUES) == MANY_VALUES
    if not search.is_endogenous(source):
        few = table.is_counted and len(table) <= 4 and name not in variables.two_valued
        if many or few:
            search.doubts.setdefault(name, source)
    elif many and name not in variables.categorical:
        search.keep(name, Fitted(source, table.outline()))
    elif len(table) <= FEW_VALUES or table.is_counted or (ordered and len(table) >= 20):
        search.doubts[name] = source


def find_products(search: Search) -> None:
    """Every exact rule comes before any that holds only to within rounding."""
    proposals = _product_proposals(search)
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
                found = fitting.closed_form(variables[source], variables[name], variables[partner])
                if found and found[0].transform == "log":
                    search.keep(name, Fitted(source, found[0], Multiplier(partner)))


def _product_proposals(search: Search) -> list[tuple[str, str, Multiplier]]:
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
    if not fitting.varies(rule.curve, x, y, np.abs(w).mean()) and not _is_sum(
        search, name, rule, w
    ):
        return None
    return rule if _came_last(search, name, rule, w) else None


def _curves(x: Array, y: Array, w: Array, *, exact: bool) -> tuple[Curve, Curve | None] | None:
    """The f with y = f(x) * w, or else the f and g with y = f(x) * w + g(x)."""
    if exact:
        return fitting.closed_form(x, y, w, exact=True) or fitting.closed_form(
            x, y, w, offset=True, exact=True
        )
    curve = fitting.inexact_or_tabulated(x, y, w)
    return (curve, None) if curve else fitting.closed_form(x, y, w, offset=True)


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
        and fitting.varies(rule.offset, x, y)
        and np.abs(rule.curve(x)).mean() * w.std() > Rounding.of(y).tolerance
    )


def _came_last(search: Search, name: str, rule: Fitted, w: Array) -> bool:
    """If c is a times b, then a is c over b too. Only one of them was made so."""
    variables, (source, other) = search.variables, rule.sources
    y, values = variables[name], rule(variables.columns, len(w))
    rounding = Rounding.of(y)
    exact = bool(np.abs(y - values).max() <= rounding.floating)
    if not exact and fitting.closed_form(variables[source], variables[other], y, exact=True):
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
        verdict = is_product_of(name, factor, rest, variables, exact=exact)
        if verdict is None and other in variables.glance:
            verdict = depends_more(name, factor, rest, variables)
        elif verdict is None and endogenous:
            search.doubts[name] = endogenous[0]
        if not verdict:
            return False
    return True


def find_gated(search: Search, names: list[str]) -> None:
    variables = search.variables
    endogenous = [name for name in variables.numeric if search.is_endogenous(name)]
    orders = np.argsort(variables.matrix(endogenous), axis=1)
    for name, nonzero in search.with_zeros(names):
        row = int(variables.rows[nonzero.argmax()])
        # Only a step of an endogenous variable is traced to a gate outside the model.
        spare_too = name not in variables.two_valued or any(map(_has_long_gap, nonzero[orders]))
        for gate, is_on in _gates(variables, name, nonzero, spare_too=spare_too).items():
            if rule := _through(search, name, gate, is_on, row):
                search.keep(name, rule)
                break


def _gates(variables: Variables, name: str, nonzero: Mask, *, spare_too: bool) -> dict[str, Mask]:
    """The columns with one value wherever this is not zero, and the screening rows that have it."""
    names, matrix = variables.all_columns if spare_too else variables.own_columns
    rows = np.flatnonzero(nonzero)
    likely = np.flatnonzero(np.ptp(matrix[:, rows[:_FIRST_ROWS]], axis=1) == 0).tolist()
    masks = {names[k]: matrix[k] == matrix[k, rows[0]] for k in likely if names[k] != name}
    masks = {gate: mask for gate, mask in masks.items() if mask[rows].all()}
    # A dummy is contained in many others by chance, or because they exclude each other.
    largest = _LARGEST_GATE if name in variables.two_valued else 1.0
    sizes = {gate: mask.mean() for gate, mask in masks.items()}
    ranked = sorted((gate for gate in sizes if sizes[gate] < largest), key=sizes.__getitem__)
    own = [gate for gate in ranked if gate in variables.glance]
    spare = [gate for gate in ranked if gate not in variables.glance]
    return {gate: masks[gate] for gate in own[:_GATES] + spare[:_GATES]}


def _has_long_gap(on: Mask) -> bool:
    """Whether a dummy is off in more rows running than is usual."""
    places = np.flatnonzero(np.concatenate([[True], on, [True]]))
    longest, count = np.diff(places).max() - 1, len(places) - 2
    return bool(count * (1 - count / len(on)) ** longest < _USUAL)


def _through(search: Search, name: str, gate: str, is_on: Mask, row: int) -> Fitted | None:
    """The rule with this gate, if there is one. The gate is on in the sample's `row`."""
    variables, is_dummy = search.variables, name in search.variables.two_valued
    own = [n for n in variables.names if n not in variables.categorical and n != gate]
    # A dummy has too little detail to be traced to columns that the model does not read.
    if gate not in variables.glance and is_dummy:
        own = [source for source in own if search.is_endogenous(source)]
    spare = [] if is_dummy or gate not in variables.glance else list(variables.spare_glance)
    for source in search.smooth_sources(name, own + spare, is_on):
        if not (search.may_derive(name, source, gate) and variables.usable(source, gate)):
            continue
        rows, x, y = variables[gate] == variables[gate][row], variables[source], variables[name]
        if y[~rows].any() or not np.ptp(x[~rows]):
            continue
        curve = search.curve(name, source, rows)
        if curve is None or not fitting.varies(curve, x[rows], y):
            continue
        if source in spare and curve.coefficients.shape != (1, 2):
            continue
        if np.nanmax(np.abs(curve(x[~rows])), initial=0) > Rounding.of(y, exact=True).floating:
            return Fitted(source, curve, _multiplier(gate, variables.columns[gate], row))
    return None


def _multiplier(name: str, column: Column, row: int) -> Multiplier:
    if cols.is_categorical(column):
        return Multiplier(name, level=str(column[row]))
    if column[row] == 1 and np.isin(column, (0, 1)).all():
        return Multiplier(name)
    return Multiplier(name, level=float(column[row]))


def find_unseen(search: Search) -> None:
    _find_dummies(search)
    _find_counts(search)


def multiplier(column: Column, source: Column, name: str) -> Array:
    """It is called after the way it is worked out. Where the source is 0 it cannot be."""
    y, x = cols.as_numbers(column, name), cols.as_numbers(source, name)
    if name.endswith("!= 0"):
        return np.where(np.isnan(y), np.nan, y != 0)
    with np.errstate(all="ignore"):
        ratio = y / x
    return np.asarray(np.where(x == 0, ratio[np.isfinite(ratio)].mean(), ratio))


def _find_dummies(search: Search) -> None:
    variables = search.variables
    for name, nonzero in search.with_zeros(search.unexplained_numbers):
        for source in search.smooth_sources(name, variables.numeric, nonzero):
            if cols.distinct(variables[name], FEW_VALUES + 1) <= FEW_VALUES:
                break
            rows = variables[name] != 0
            if search.may_derive(name, source) and (curve := search.curve(name, source, rows)):
                _keep(search, name, source, curve, f"{name} != 0")


def _find_counts(search: Search) -> None:
    variables = search.variables
    for source in (name for name in variables.numeric if name in search.roles.endogenous):
        for name in search.unexplained_numbers:
            if (
                _is_multiple(variables.glance[source], variables.glance[name])
                and search.may_derive(name, source)
                and _is_multiple(variables[source], variables[name])
            ):
                _keep(search, name, source, _IDENTITY, f"{name} / {source}")


def _keep(search: Search, name: str, source: str, curve: Curve, multiplier: str) -> None:
    search.keep(name, Fitted(source, curve, Multiplier(multiplier)))
    search.unseen.append(multiplier)


def _is_multiple(x: Array, y: Array) -> bool:
    """Whether y over x takes few values, although x takes many."""
    if y[x == 0].any():
        return False
    ratios = np.sort(y[y != 0] / x[y != 0])
    kinds = 1 + int(np.count_nonzero(np.diff(ratios) > 1e-6 * np.abs(ratios[1:])))
    needed = max(50, 4 * kinds)
    return kinds > 1 and len(ratios) >= needed and cols.distinct(x[y != 0], needed) == needed


def is_named_after(name: str, other: str) -> bool:
    """As expersq and lwage are after exper and wage, but not x12 after x1."""
    numbered = other[-1:].isdigit() and re.search(re.escape(other) + r"\d", name)
    return name != other and other in name and not numbered


def is_product_of(
    name: str, factor: str, rest: Array, variables: Variables, *, exact: bool
) -> bool | None:
    """Whether `name` was made as `factor` times the `rest`, not `factor` from it by division.

    None if the signs contradict each other. `exact` says that nothing was rounded afterwards.
    """
    some = slice(None, None, 1 + len(rest) // _ROWS)
    own, other, rest = variables[name][some], variables[factor][some], rest[some]
    if ((rest == 0) & (other != 0)).any():
        return True
    named = is_named_after(name, factor) or is_named_after(factor, name)
    if named and min(len(name), len(factor)) > 2:
        return len(name) > len(factor)
    # A product or ratio has more values, and more digits, than what it is made of.
    both = (own != 0) & (other != 0) & (rest != 0)
    own, other, rest = own[both], other[both], rest[both]
    if len(own) < 3:
        return False
    counts = [len(np.unique(values.astype(np.float32))) for values in (own, other)]
    units = [Rounding.of(values).unit for values in (own, other)]
    if exact or not all(0 < unit < 1 for unit in units):
        if max(counts) > _MORE_VALUES * min(counts):
            return counts[0] > counts[1]
        if bool(units[0]) != bool(units[1]):
            return bool(units[1])
    # New columns are added on the right, and a product depends on its factors.
    later = variables.order.get(name, np.inf) > variables.order.get(factor, np.inf)
    lead = _dependence(own, rest) - _dependence(other, rest)
    return None if abs(lead) > _MORE_DEPENDENT and (lead > 0) != later else bool(later)


def depends_more(name: str, factor: str, rest: Array, variables: Variables) -> bool:
    both = (variables[name] != 0) & (variables[factor] != 0) & (rest != 0)
    own, other = (_dependence(variables[each][both], rest[both]) for each in (name, factor))
    return own > other


def _dependence(first: Array, second: Array) -> float:
    sizes = np.log(np.abs([first, second]))
    return float(abs(np.corrcoef(sizes)[0, 1])) if (sizes.std(axis=1) > 1e-6).all() else 0.0
