"""Match a column to a polynomial or a common transform of another, times a third."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cqreg._design import columns as cols
from cqreg._design.links.budget import spend
from cqreg._design.links.fitting.tables import count_turns
from cqreg._design.links.rounding import Rounding
from cqreg._design.links.rules import TRANSFORMS, Curve
from cqreg._support.arrays import Array, Positions

_FITTED_ROWS = 1000
# A transform, and the powers of it that have coefficients. Simplest first.
_SHAPES = (
    ("identity", (1,)),
    ("identity", (2,)),
    ("identity", (0, 1)),
    ("identity", (0, 1, 2)),
    *((name, (0, 1)) for name in TRANSFORMS if name != "identity"),
    ("identity", (0, 1, 2, 3)),
    ("identity", (0, 1, 2, 3, 4)),
)
_MOST_VALUES_NEEDED = 64
_MOST_TURNS = 8


def closed_form(
    x: Array,
    y: Array,
    multiplier: Array | None = None,
    *,
    offset: bool = False,
    exact: bool = False,
) -> tuple[Curve, Curve | None] | None:
    """The simplest f with y = f(x) * multiplier, or with `offset` the f and g that add g(x).

    Unless it must be `exact`, y and the inputs may have been rounded.
    """
    spend(2 * len(_SHAPES))
    rounding = Rounding.of(y, exact=exact)
    w = np.ones(len(x)) if multiplier is None else multiplier
    values = cols.distinct(x if multiplier is None else x[w != 0], _MOST_VALUES_NEEDED)
    some = _spanning_rows(x, y)
    inputs = (0.0, 0.0) if exact else (_input_unit(x), _input_unit(w))
    few_x, few_y, few_w = x[some], y[some], w[some]
    if multiplier is None and _turns(few_x, few_y, rounding) > _MOST_TURNS:
        return None
    for curves, size in _candidates(few_x, few_y, few_w, offset):
        if values < _values_needed(size, rounded=False):
            continue
        errors = _errors(curves, few_x, few_y, few_w)
        if not rounding.explains(errors, _slack(curves, few_x, few_w, inputs)):
            continue
        errors = _errors(curves, x, y, w)
        if np.abs(errors).max() <= rounding.floating or (
            values >= _values_needed(size, rounded=True)
            and rounding.explains(errors, _slack(curves, x, w, inputs))
        ):
            return curves
    return None


def _turns(x: Array, y: Array, rounding: Rounding) -> int:
    """How often y changes direction along x, which is seldom for every shape."""
    along = y[np.unique(x, return_index=True)[1]]
    return count_turns(along, np.abs(np.diff(along)) > 2 * rounding.tolerance)


def _values_needed(parameters: int, *, rounded: bool) -> int:
    """Distinct values of x, so that a match is no accident. Rounded ones tell less."""
    if rounded:
        return 4 + 6 * parameters
    return 2 if parameters == 1 else parameters + 2


def _spanning_rows(x: Array, y: Array) -> Positions:
    step = 1 + len(x) // _FITTED_ROWS
    ends = [x.argmin(), x.argmax(), y.argmin(), y.argmax()]
    return np.concatenate([np.arange(0, len(x), step), ends])


def _input_unit(values: Array) -> float:
    """A file may hold a variable to fewer decimals than it had when a column was made from it."""
    unit = Rounding.of(values).unit
    return unit if unit < min(1.0, values.std() / 20) else 0.0


def _candidates(
    x: Array, y: Array, w: Array, offset: bool
) -> Iterator[tuple[tuple[Curve, Curve | None], int]]:
    """Each shape's least-squares fit, with its number of parameters."""
    for transform, powers in _SHAPES:
        with np.errstate(all="ignore"):
            values = TRANSFORMS[transform](x)
            origin, scale = values.mean() if 0 in powers else 0.0, values.std()
        if not 0 < scale < np.inf or (offset and 0 not in powers):
            continue
        basis = np.vander((values - origin) / scale, powers[-1] + 1, increasing=True)[:, powers]
        size = np.abs(w).max()
        regressors = np.hstack([basis * (w / size)[:, None], *[basis] * offset])
        solution = np.zeros((1 + offset, powers[-1] + 1))
        solution[:, powers] = np.linalg.lstsq(regressors, y, rcond=None)[0].reshape(1 + offset, -1)
        solution[0] /= size
        place = transform, np.empty(0), np.array([origin]), np.array([scale])
        curve, *added = (Curve(*place, polynomial[None]) for polynomial in solution)
        yield (curve, added[0] if added else None), len(powers)


def _errors(curves: tuple[Curve, Curve | None], x: Array, y: Array | float, w: Array) -> Array:
    curve, offset = curves
    with np.errstate(all="ignore"):
        errors: Array = np.where(w == 0, 0.0, curve(x) * w) + (offset(x) if offset else 0.0) - y
    return errors


def _slack(
    curves: tuple[Curve, Curve | None], x: Array, w: Array, units: tuple[float, float]
) -> Array | float:
    """How far the rounding of x and of the multiplier can move the result."""
    if not any(units):
        return 0.0
    here = _errors(curves, x, 0.0, w)
    moved = _errors(curves, x + units[0], here, w), _errors(curves, x, here, w + units[1])
    slack: Array = 0.6 * (np.abs(moved[0]) + np.abs(moved[1]))
    return slack
