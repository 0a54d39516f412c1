"""What a change in the regressors does to the response, on average over a scenario's rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cqreg._design import columns as cols
from cqreg._effects.predictor import undetermined
from cqreg._effects.responses import ROUNDING, Clipped, Latent
from cqreg._effects.scenario import Scenario
from cqreg._solvers.estimable import depends_on
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions, blocks

_STEP = 1e-5
_NUMBERS_A_BATCH = 2**22


@dataclass(frozen=True)
class Change:
    """The `rise` in the regressors `at` some places: a derivative, or a step from `base`.

    A variable with gaps, which a term fills, has a derivative only in the rows where it is `known`.

    `at` has the positions of the c regressors that change, and `rise` is (c, n).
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


def in_batches(
    scenario: Scenario, names: Iterable[str], *, relative: bool
) -> Iterator[list[tuple[str, Change]]]:
    """The variables' changes, as many at a time as fit in little memory."""
    batch, numbers = [], 0
    for name in names:
        for change in changes_in(scenario, name, relative=relative):
            batch.append((name, change))
            numbers += change.rise.size if change.rise.strides[1] else 0  # Or it is broadcast.
            if numbers > _NUMBERS_A_BATCH:
                yield batch
                batch, numbers = [], 0
    yield batch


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
    base = scenario.base_level(name)
    off = dict.fromkeys(scenario.dummy_set(name) or [name], base)
    base_dummy = scenario.base_dummy(name)
    start = scenario.setting(off | {base_dummy: 1} if base_dummy else off)
    at = scenario.terms_changed(start.rows)
    before = scenario.terms_at(start.rows, at)
    base_terms = np.broadcast_to(before, (len(at), scenario.matrix.shape[1]))
    for level in scenario.levels[name].drop([base]):
        rise = scenario.terms_at(scenario.setting({name: level}).rows, at) - before
        label = f"{name}[T.{level}]" if name in scenario.factors else name
        yield Change(label, at, np.broadcast_to(rise, base_terms.shape), base_terms)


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
    moved = [
        scenario.predictor.changed(scenario.rows, {name: values + sign * step}, scenario.bins)
        for sign in (0, 1, -1)
    ]
    terms = scenario.terms_changed(moved[0])
    here, ahead, behind = np.broadcast_arrays(
        *(scenario.terms_at(rows, terms) for rows in moved), step
    )[:3]
    at = np.flatnonzero((ahead != behind).any(axis=1))
    with np.errstate(invalid="ignore"):
        forward, backward = (ahead[at] - here[at]) / step, (here[at] - behind[at]) / step
        rise, bend = (forward + backward) / 2, np.abs(forward - backward)
    size = np.abs(here[at]).max(axis=1, keepdims=True)
    jump = (bend > 0.5 * np.abs(rise)) & (bend * step > 1e-7 * size)
    smaller = np.where(np.abs(forward) < np.abs(backward), forward, backward)
    everywhere = scenario.pooled or known.all()
    return Change(
        name, terms[at], np.where(jump, smaller, rise), None, None if everywhere else known
    )


def _values(scenario: Scenario, name: str) -> Array | float:
    values = cols.as_numbers(scenario.rows.columns[name], name)
    if scenario.pooled:
        known = ~np.isnan(values)
        return weighted.mean(values[known], scenario.rows.weights[known])
    return np.nan_to_num(values)


@dataclass(frozen=True)
class Averager:
    """Takes mean effects at the coefficient vectors `points` of the quantile at `position`.

    `null` has the directions that the fit left undetermined. A `relative` effect is on the
    response's logarithm.

    `points` is (vectors, k), and `null` (r, k).
    """

    scenario: Scenario
    position: int
    points: Array
    null: Array
    relative: bool

    def __call__(self, changes: Sequence[Change]) -> Array:
        """The mean effects, (changes, points). One pass over the rows serves all the changes."""
        scenario, points = self.scenario, self.points
        weights = np.ones(1) if scenario.pooled else scenario.rows.weights
        own = [weights if change.known is None else weights * change.known for change in changes]
        totals, counts = np.zeros((2, len(changes), len(points)))
        determined = [k for k, change in enumerate(changes) if self._determines(change)]
        if isinstance(scenario.response, Latent) and not self.relative:
            for k in determined:
                totals[k] = points[:, changes[k].at] @ (changes[k].rise @ own[k])
                counts[k] = own[k].sum()
        elif determined:
            slopes = [k for k in determined if changes[k].base is None]
            steps = [k for k in determined if changes[k].base is not None]
            for chosen, summed in ((slopes, self._slopes), (steps, self._steps)):
                if chosen:
                    totals[chosen], counts[chosen] = summed(
                        [changes[k] for k in chosen], [own[k] for k in chosen]
                    )
        return np.asarray(totals / np.where(counts > 0, counts, np.nan))

    def fitted_levels(self) -> Array:
        """The response of each row at the estimate, with 0 where it has no logarithm."""
        first = Averager(self.scenario, self.position, self.points[:1], self.null, self.relative)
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
        return undetermined(self.null, self.scenario.matrix, self.scenario.shifts, self.position)

    @cached_property
    def _stuck(self) -> Mask:
        """The rows that stay at a limit whatever changes, those of a wholly censored level too."""
        shifts, n = self.scenario.shifts, self.scenario.matrix.shape[1]
        stuck = self._undetermined if len(self.null) else np.zeros(n, bool)
        return stuck | np.isinf(shifts.effects[self.position]) if shifts else stuck

    def _slopes(self, changes: list[Change], weights: list[Array]) -> tuple[Array, Array]:
        """The weighted sums of derivatives, and of the weights of the rows that have them.

        By the chain rule each is the response's slope in the indices, which all variables share,
        times a coefficient, times its term's derivative.
        """
        scenario, points, response = self.scenario, self.points, self.scenario.response
        at = np.concatenate([change.at for change in changes])
        coefficients = scenario.predictor.indices(points, np.eye(len(at)), response, at)
        sums, counts = np.zeros(coefficients.shape), np.zeros((len(changes), len(points)))
        units = np.eye(len(coefficients))[:, :, None, None]
        for block in blocks(len(weights[0]), len(points)):
            index, limits = self._index(block), scenario.limits[block]
            own = np.array([each[block] for each in weights])
            slopes = np.array([response.slope(index, unit, points, limits) for unit in units])
            if self.relative:
                with np.errstate(all="ignore"):
                    slopes = slopes / self._level(index, block)
                defined = np.isfinite(slopes).all(axis=0)
                slopes = np.where(defined, slopes, 0.0)
            counts += own @ defined.T if self.relative else own.sum(axis=1, keepdims=True)
            own *= ~self._stuck[block]
            pairs = zip(changes, own, strict=True)
            sums += slopes @ np.vstack([change.rise[:, block] * w for change, w in pairs]).T
        ends = np.cumsum([len(change.at) for change in changes])[:-1]
        by_term = np.split((coefficients * sums).sum(axis=0), ends, axis=1)
        return np.array([terms.sum(axis=1) for terms in by_term]), counts

    def _steps(self, changes: list[Change], weights: list[Array]) -> tuple[Array, Array]:
        """As `_slopes`, for differences. The levels of one factor share their base."""
        scenario, points = self.scenario, self.points
        totals, counts = np.zeros((2, len(changes), len(points)))
        moving = [np.flatnonzero(change.rise.any(axis=1)) for change in changes]

        def moved(index: Array, terms: Array, at: Positions) -> Array:
            return index + scenario.predictor.indices(points, terms, scenario.response, at)

        for block in blocks(len(weights[0]), 4 * len(points)):
            index, limits, base = self._index(block), scenario.limits[block], None
            level = (
                partial(self._level, block=block)
                if self.relative
                else partial(scenario.response.level, params=points, limits=limits)
            )
            for k, change in enumerate(changes):
                if change.base is not None and change.base is not base:
                    base = change.base
                    start = moved(
                        index, base[:, block] - scenario.matrix[change.at, block], change.at
                    )
                    before = level(start)
                rise = change.rise[:, block] if change.rise.strides[1] else change.rise[:, :1]
                after, own = (
                    level(moved(start, rise[moving[k]], change.at[moving[k]])),
                    weights[k][block],
                )
                with np.errstate(all="ignore"):
                    effects = np.log(after / before) if self.relative else after - before
                if self.relative:
                    defined = np.isfinite(effects)
                    effects = np.where(defined, effects, 0.0)
                counts[k] += defined @ own if self.relative else own.sum()
                totals[k] += effects @ (own * ~self._stuck[block])
        return totals, counts

    def _level(self, index: Array, block: slice) -> Array:
        """To divide by. A quantile's fit passes through some zeros, give or take rounding."""
        response, limits = self.scenario.response, self.scenario.limits[block]
        level = response.level(index, self.points, limits)
        if isinstance(response, Latent | Clipped):
            level = level * (np.abs(level) > ROUNDING * np.abs(level).max(axis=1, keepdims=True))
        limit = limits.sides[0][1] if limits else 0.0
        return np.where(self._stuck[block], limit, level)

    def _index(self, block: slice) -> Array:
        scenario = self.scenario
        index = scenario.predictor.indices(
            self.points, scenario.matrix[:, block], scenario.response
        )
        if scenario.shifts:
            shift = scenario.shifts[block].values(self.position, self.points)
            index += np.where(np.isinf(shift), 0.0, shift)
        return index
