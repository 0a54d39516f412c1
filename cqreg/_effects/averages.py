"""What a change in the regressors does to the response, on average over a scenario's rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cqreg._design import columns as cols
from cqreg._effects.absorbed import undetermined
from cqreg._effects.responses import ROUNDING, Clipped, Latent
from cqreg._effects.scenario import Scenario
from cqreg._solvers.estimable import depends_on
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions, blocks

_STEP = 1e-5


@dataclass(frozen=True)
class Change:
    """The `rise` in the regressors `at` some places: a derivative, or a step from `base`.

    A variable with gaps, which a term fills, has a derivative only in the rows where it is `known`.
    """

    name: str
    at: Positions
    rise: Array
    base: Array | None = None
    known: Mask | None = None


def changes_in(scenario: Scenario, name: str, *, relative: bool) -> Iterator[Change]:
    """Each level but the base has a difference, and a number one derivative.

    A `relative` derivative is in the variable's logarithm.
    """
    if name in scenario.levels:
        yield from _differences(scenario, name)
        return
    change = _derivative(scenario, name)
    if relative:
        change = replace(change, rise=change.rise * _values(scenario, name))
    yield change


def why_no_derivative(scenario: Scenario, change: Change) -> str | None:
    if change.base is not None:
        return None
    if not np.isfinite(change.rise).all():
        return f"A term has no derivative in {change.name!r} at some rows."
    if change.rise.any():
        return None
    overall = Scenario.at(scenario.predictor, scenario.response, "overall")
    if _derivative(overall, change.name).rise.any():
        return None
    return (
        f"{change.name!r} enters only through steps, so it has no derivative. Wrap the step in "
        "C(), to get the effect of taking it."
    )


def _differences(scenario: Scenario, name: str) -> Iterator[Change]:
    off = dict.fromkeys(scenario.dummy_set(name) or [name], base := scenario.base_level(name))
    base_dummy = scenario.base_dummy(name)
    start = scenario.setting(off | {base_dummy: 1} if base_dummy else off)
    for level in scenario.levels[name].drop([base]):
        rise = scenario.setting({name: level}).matrix - start.matrix
        at = np.flatnonzero(rise.any(axis=1) | (start.matrix != scenario.matrix).any(axis=1))
        label = f"{name}[T.{level}]" if name in scenario.factors else name
        yield Change(label, at, rise[at], start.matrix[at])


def _derivative(scenario: Scenario, name: str) -> Change:
    """Central differences of the regressors. Beside a jump, the side that has none."""
    values = cols.as_numbers(scenario.rows.columns[name], name)
    observed = cols.as_numbers(scenario.observed(name), name)
    step = np.full(len(values), _STEP * (observed.std() or 1.0))
    known = ~np.isnan(values)
    if observed.min() > 0 and values[known].min() > 0:
        step = np.fmin(step, 10 * _STEP * values)  # Stay within a logarithm's domain.
    if scenario.pooled:
        step = step[:1]
    here, ahead, behind = (
        scenario.matrix_of(
            scenario.predictor.changed(scenario.rows, {name: values + sign * step}, scenario.bins)
        )
        for sign in (0, 1, -1)
    )
    at = np.flatnonzero((ahead != behind).any(axis=1))
    with np.errstate(invalid="ignore"):
        forward, backward = (ahead[at] - here[at]) / step, (here[at] - behind[at]) / step
        rise, bend = (forward + backward) / 2, np.abs(forward - backward)
    size = np.abs(here[at]).max(axis=1, keepdims=True)
    jump = (bend > 0.5 * np.abs(rise)) & (bend * step > 1e-7 * size)
    smaller = np.where(np.abs(forward) < np.abs(backward), forward, backward)
    everywhere = scenario.pooled or known.all()
    return Change(name, at, np.where(jump, smaller, rise), known=None if everywhere else known)


def _values(scenario: Scenario, name: str) -> Array | float:
    values = cols.as_numbers(scenario.rows.columns[name], name)
    if scenario.pooled:
        known = ~np.isnan(values)
        return weighted.mean(values[known], scenario.rows.weights[known])
    return np.nan_to_num(values)


@dataclass(frozen=True)
class Averager:
    """Takes mean effects at the coefficient vectors `points` of the quantile in `line`.

    `null` has the directions that the fit left undetermined. A `relative` effect is on the
    response's logarithm.
    """

    scenario: Scenario
    line: int
    points: Array
    null: Array
    relative: bool

    def __call__(self, change: Change) -> Array:
        scenario, points = self.scenario, self.points
        if not self._determines(change):
            return np.full(len(points), np.nan)
        weights = np.ones(1) if scenario.pooled else scenario.rows.weights
        weights = weights if change.known is None else weights * change.known
        if isinstance(scenario.response, Latent) and not self.relative:
            return np.asarray(points[:, change.at] @ (change.rise @ weights) / weights.sum())
        total, weight = np.zeros((2, len(points)))
        for block in blocks(len(weights), 4 * len(points)):
            if self.relative:
                effects, defined = self._relative_effects(change, block)
                weight += defined @ weights[block]
            else:
                effects = self._effects(change, block)
                weight += weights[block].sum()
            total += effects @ (weights[block] * ~self._stuck[block])
        return total / np.where(weight > 0, weight, np.nan)

    def fitted_levels(self) -> Array:
        """The response of each row at the estimate, with 0 where it has no logarithm."""
        first = Averager(self.scenario, self.line, self.points[:1], self.null, self.relative)
        return np.asarray(first._level(first._index(slice(None)), slice(None))[0])

    def _determines(self, change: Change) -> bool:
        """The estimator left out the sample's undetermined rows as being at a limit.

        Nothing has an effect on them there. Of any other rows it says nothing.
        """
        if not len(self.null):
            return True
        unknown, left_out = depends_on(self.null[:, change.at], change.rise), self._undetermined
        if isinstance(self.scenario.response, Latent):
            return not (unknown.any() or (self.relative and left_out.any()))
        if left_out.all() or (self.scenario.altered and left_out.any()):
            return False
        return not (unknown & ~left_out if change.base is None else unknown).any()

    @cached_property
    def _undetermined(self) -> Mask:
        return undetermined(self.null, self.scenario.matrix, self.scenario.shifts, self.line)

    @cached_property
    def _stuck(self) -> Mask:
        """The rows that nothing moves off a limit, those of a wholly censored level too."""
        shifts, n = self.scenario.shifts, self.scenario.matrix.shape[1]
        stuck = self._undetermined if len(self.null) else np.zeros(n, bool)
        return stuck | np.isinf(shifts.effects[self.line]) if shifts else stuck

    def _effects(self, change: Change, block: slice) -> Array:
        response, limits = self.scenario.response, self.scenario.limits[block]
        index, rise = self._start_and_rise(change, block)
        if change.base is None:
            return response.slope(index, rise, self.points, limits)
        before, after = (response.level(at, self.points, limits) for at in (index, index + rise))
        return after - before

    def _relative_effects(self, change: Change, block: slice) -> tuple[Array, Mask]:
        """Also where they are defined. Elsewhere they are 0."""
        response, limits = self.scenario.response, self.scenario.limits[block]
        index, rise = self._start_and_rise(change, block)
        with np.errstate(all="ignore"):
            if change.base is None:
                slope = response.slope(index, rise, self.points, limits)
                effects = slope / self._level(index, block)
            else:
                effects = np.log(self._level(index + rise, block) / self._level(index, block))
        defined = np.isfinite(effects)
        return np.where(defined, effects, 0.0), defined

    def _level(self, index: Array, block: slice) -> Array:
        """To divide by. A quantile's fit passes through some zeros, give or take rounding."""
        response, limits = self.scenario.response, self.scenario.limits[block]
        level = response.level(index, self.points, limits)
        if isinstance(response, Latent | Clipped):
            level = level * (np.abs(level) > ROUNDING * np.abs(level).max(axis=1, keepdims=True))
        limit = limits.sides[0][1] if limits else 0.0
        return np.where(self._stuck[block], limit, level)

    def _start_and_rise(self, change: Change, block: slice) -> tuple[Array, Array]:
        """Of the indices."""
        scenario, index = self.scenario, self._index(block)

        def moved(regressors: Array) -> Array:
            return scenario.predictor.indices(self.points, regressors, scenario.response, change.at)

        if change.base is not None:
            index += moved(change.base[:, block] - scenario.matrix[change.at, block])
        return index, moved(change.rise[:, block])

    def _index(self, block: slice) -> Array:
        scenario = self.scenario
        index = scenario.predictor.indices(
            self.points, scenario.matrix[:, block], scenario.response
        )
        if scenario.shifts:
            shift = scenario.shifts[block].values(self.line, self.points)
            index += np.where(np.isinf(shift), 0.0, shift)
        return index
