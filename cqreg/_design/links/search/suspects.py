"""Regressors that an endogenous variable all but determines, alone or with one other regressor.

No rule is known for ``max(d, w)`` or ``d * w * k``, so they become doubts, which are warned of.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np

from cqreg._design.links.budget import spend
from cqreg._design.links.fitting.functions import can_tell
from cqreg._design.links.search import screens
from cqreg._design.links.search.state import Search
from cqreg._support.arrays import Array, Mask

_ROWS, _FEWEST_ROWS, _FEWEST_SIGNS, _WORK = 4096, 60, 20, 100
# Shares of the way that the column travels in a random order, and along the other regressor. A
# normal column passes the first if the two variables explain 98% of its variance.
_DETERMINED, _NEEDS_SOURCE = 0.14, 0.3


def find(search: Search) -> None:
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
        for name, other, nonzero_only in _proposals(search, source, names):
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


def _proposals(search: Search, source: str, names: list[str]) -> Iterator[tuple[str, str, bool]]:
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
