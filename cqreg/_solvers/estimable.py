"""Which combinations of coefficients a set of rows determines.

A `null` is (r, k), with a direction for each column that depends on earlier ones among the rows:
the combination of columns that vanishes, with 1 in that column's place and 0 after it. A fit gives
such an aliased column a coefficient of 0, which is one of many solutions.
"""

import numpy as np

from cqreg._support.arrays import Array, Mask, Positions

_ROUNDING = 1e-7


def aliased_places(null: Array) -> Positions:
    places: Positions = null.shape[1] - 1 - (null[:, ::-1] != 0).argmax(axis=1)
    return places


def depends_on(directions: Array, combinations: Array) -> Mask:
    """The combinations, one a column, that change along any of the directions."""
    changes = np.abs(directions @ combinations)
    return np.asarray((changes > _ROUNDING * (np.abs(directions) @ np.abs(combinations))).any(0))


def mixture(null: Array) -> Array:
    """One direction along which whatever depends on any of these changes too."""
    mixed: Array = np.log(np.arange(len(null)) + np.e) @ null
    return mixed


def departs_from(null: Array, regressors: Array, usual: Array) -> Mask:
    """With absorbed effects, the `mixture` is not zero in the rows fitted, but `usual` by level."""
    mixed = mixture(null)
    rounding = _ROUNDING * (np.abs(mixed) @ np.abs(regressors) + np.abs(usual).max(initial=0.0))
    return np.asarray(np.abs(mixed @ regressors - usual) > rounding)


def comparable(values: Array, null: Array, reference: Array) -> Array:
    """A replication's coefficients, with the meaning that they have in the full sample's fit.

    `null` is the replication's and `reference` the full sample's. Where that lacks a factor's
    base level, say, its other levels are measured from the last, and so must the replication's
    be. The result is NaN for aliased columns, and where the replication cannot tell.
    """
    if not len(null) and not len(reference):
        return values
    places, rebase = aliased_places(reference), np.eye(len(values))
    rebase[places] -= reference
    unknown = depends_on(null, rebase)
    unknown[places] = True
    return np.where(unknown, np.nan, np.nan_to_num(values) @ rebase)
