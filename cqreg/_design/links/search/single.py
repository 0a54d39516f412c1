"""Columns that are a function of a single variable, as ``expersq`` is."""

from __future__ import annotations

import numpy as np

from cqreg._design import columns as cols
from cqreg._design.links.fitting.functions import can_tell, function_before_rounding
from cqreg._design.links.fitting.tables import FEW_TURNS, Table
from cqreg._design.links.rules import Fitted
from cqreg._design.links.search import direction, screens
from cqreg._design.links.search.state import FEW_VALUES, MANY_VALUES, Search


def find(search: Search, names: list[str]) -> None:
    for source, name in _proposals(search, names):
        if search.may_derive(name, source) and not _marks_heap(search, name, source):
            if curve := search.curve(name, source):
                search.keep(name, Fitted(source, curve))
            elif name not in search.roles.instruments and can_tell(search.variables[name]):
                _consider_rough(search, name, source)


def _proposals(search: Search, names: list[str]) -> list[tuple[str, str]]:
    """Pairs of source and column. Of two that determine each other, the likelier source leads."""
    variables, sources = search.variables, search.variables.numeric
    if not (sources and names):
        return []
    smooth = screens.smooth_along(variables.matrix(sources), variables.matrix(names))
    pairs = [(sources[i], names[j]) for i, j in np.argwhere(smooth) if sources[i] != names[j]]
    named = {name for source, name in pairs if direction.is_named_after(name, source)}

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
    if (table := Table.of(x, y)) is None:
        labels = search.holds_labels(name)
        if source in search.roles.endogenous and (
            curve := function_before_rounding(x, y, labels=labels)
        ):
            search.keep(name, Fitted(source, curve))
        return
    ordered = table.turns <= min(FEW_TURNS, len(table) // 20)
    many = ordered and cols.distinct(table.y, MANY_VALUES) == MANY_VALUES
    if not search.is_endogenous(source):
        few = table.is_counted and len(table) <= 4 and name not in variables.two_valued
        if many or few:
            search.doubts.setdefault(name, source)
    elif many and name not in variables.categorical:
        search.keep(name, Fitted(source, table.outline()))
    elif len(table) <= FEW_VALUES or table.is_counted or (ordered and len(table) >= 20):
        search.doubts[name] = source
