"""What absorbed effects add to the index at some rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cqreg._design.absorbed import Absorbed
from cqreg._design.design import Design
from cqreg._fit.extras import AbsorbedEffects
from cqreg._fit.record import Record
from cqreg._solvers.absorbed.factors import sum_of_effects
from cqreg._solvers.estimable import departs_from, depends_on
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.checks import listing


@dataclass(frozen=True)
class Shifts:
    """`effects` and their `variances` are (Q, levels), or (Q, rows).

    They go with the estimated `slopes`. Under other slopes the effects would move too, so that
    the fit turns about `centres`: what the effects explain of each regressor. `null_effects` are
    as in the solver's fit.
    """

    slopes: Array
    effects: Array
    variances: Array
    null_effects: Array
    centres: Array

    def _each(self, change: Callable[[Array], Array]) -> Shifts:
        parts = self.effects, self.variances, self.null_effects, self.centres
        return Shifts(self.slopes, *map(change, parts))

    def __getitem__(self, rows: slice) -> Shifts:
        return self._each(lambda part: part[:, rows])

    def at_levels(self, codes: Positions) -> Shifts:
        with np.errstate(invalid="ignore"):
            return self._each(lambda part: sum_of_effects(part, codes))

    def pooled(self, weights: Array) -> Shifts:
        """The mean over the rows. A wholly censored level has no effect to count in it."""

        def mean(part: Array) -> Array:
            known = np.isfinite(part)
            means: Array = np.where(known, part, 0.0) @ weights / (known @ weights + 1e-300)
            return means[:, None]

        return self._each(mean)

    def values(self, position: int, points: Array) -> Array:
        """The shift of each row, at each of one quantile's coefficient vectors."""
        values: Array = (
            self.effects[position] - np.nan_to_num(points - self.slopes[position]) @ self.centres
        )
        return values


def undetermined(null: Array, matrix: Array, shifts: Shifts | None, position: int) -> Mask:
    """The rows whose index the fit at one quantile leaves open."""
    null = null[:, : len(matrix)]
    if shifts is None:
        return depends_on(null, matrix)
    return departs_from(null, matrix, shifts.null_effects[position])


def why_absorbed(design: Design, name: str) -> str | None:
    """A variable that the effects explain can be in interactions, but has no effect of its own."""
    if design.absorbed is None or not design.absorbed.explains(design.sample.columns.get(name)):
        return None
    return (
        f"The effects of {listing(design.absorbed.names)} explain {name!r}, and hold an unknown "
        "part of its marginal effect. Name the other variables in variables=."
    )


def shifts_of(record: Record, absorbed: Absorbed | None, regressors: Array) -> Shifts | None:
    """By level, for a fit with absorbed effects. Ancillary parameters do not move them."""
    if absorbed is None:
        return None
    fitted, ancillary = record.extra(AbsorbedEffects), len(record.estimates.names) - len(regressors)
    return Shifts(
        np.nan_to_num(record.estimates.values),
        fitted.effects,
        fitted.errors**2,
        fitted.null_effects,
        np.pad(absorbed.effects_of(regressors), ((0, ancillary), (0, 0))),
    )
