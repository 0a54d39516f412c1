"""A bootstrap replication: the whole estimator again, or one fit a quantile (Algorithm 2)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from cqreg._models.quantile.compiled import (
    CompiledStage,
    Setting,
    compiled_stage,
    copy,
    restage,
    setting_of,
)
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._solvers.estimable import comparable
from cqreg._solvers.jit import deferred, loop
from cqreg._solvers.products import combine
from cqreg._solvers.quantile import band, order
from cqreg._solvers.quantile.problem import Plane, QuantileProblem
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import ControlledDesign, Stage

_NULL_ROUNDING = 1e-8

# For each draw of weights and each quantile, it writes a report as `Draw.from_kernel` reads it, and
# clears the mark that says that the fit is left to do.
Fill: TypeAlias = Callable[[Array, Array, Mask], None]

_WEIGHTS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Draw:
    """The (Q, k) coefficients, and by position the planes partly undetermined."""

    coefficients: Array
    partial: dict[int, Plane] = field(default_factory=dict)

    @classmethod
    def from_kernel(cls, problem: QuantileProblem, reports: Array) -> Draw:
        """For each quantile, `reports` has the whitened plane and below it any null directions."""
        draw = cls(problem.original(reports[:, 0]))
        for k in np.flatnonzero(reports[:, 1].any(axis=1)):
            null = problem.whitened.original(reports[k, 1:][reports[k, 1:].any(axis=1)])
            sizes = np.abs(null) * problem.whitened.sizes
            null[sizes < _NULL_ROUNDING * sizes.max(axis=1, keepdims=True)] = 0.0
            draw.partial[int(k)] = Plane(draw.coefficients[k], null)
        return draw

    def put(self, k: int, plane: Plane | None) -> None:
        self.coefficients[k] = plane.coefficients if plane else np.nan
        self.partial.pop(int(k), None)
        if plane and len(plane.null):
            self.partial[int(k)] = plane

    def comparable_with(self, planes: Sequence[Plane]) -> Array:
        """The coefficients, with the meaning that they have in the full sample's planes."""
        for k, (params, reference) in enumerate(zip(self.coefficients, planes, strict=True)):
            if (k in self.partial or len(reference.null)) and not np.isnan(params).all():
                null = self.partial[k].null if k in self.partial else reference.null[:0]
                params[:] = comparable(params, null, reference.null)
        return self.coefficients


@dataclass(frozen=True)
class Batched:
    """A replication, `one`, that a kernel can also run for many draws of weights at a time."""

    one: Callable[[Array], Array]
    fill: Fill
    problem: QuantileProblem
    planes: tuple[Plane, ...]

    def __call__(self, weights: Array) -> Array:
        return self.one(weights)

    def many(self, weights: Array) -> tuple[Array, Mask]:
        """The draws, and which of them the kernel has left to `one`."""
        shape, p = (len(weights), len(self.planes)), len(self.problem.regressors)
        reports, left = np.zeros((*shape, p + 1, p)), np.ones(shape, bool)
        self.fill(weights, reports, left)
        draws, undone = self.problem.original(reports[:, :, 0].copy()), left.any(axis=1)
        partial = reports[:, :, 1].any(axis=(1, 2)) | any(len(each.null) for each in self.planes)
        for b in np.flatnonzero(partial & ~undone):
            draws[b] = Draw.from_kernel(self.problem, reports[b]).comparable_with(self.planes)
        return draws, np.asarray(undone)


class Estimator(Protocol):
    def repeating(
        self, estimates: Sequence[QuantileEstimate]
    ) -> Callable[[CensoredSample, Stage], Draw]:
        """What fits another sample, on its stage, at the quantiles of these identified fits."""


@runtime_checkable
class _InKernel(Protocol):
    def in_kernel(self, controlled: ControlledDesign) -> Fill | None:
        """The same from the weights on, the stage included, if a kernel can do that."""


@dataclass(frozen=True)
class FullRefit:
    """A replication that repeats the whole estimator."""

    controlled: ControlledDesign
    sample: CensoredSample
    repeat: Callable[[CensoredSample, Stage], Draw]
    planes: tuple[Plane, ...]

    @classmethod
    def of(
        cls,
        controlled: ControlledDesign,
        sample: CensoredSample,
        estimator: Estimator,
        estimates: Sequence[QuantileEstimate],
    ) -> FullRefit:
        planes = tuple(estimate.plane for estimate in estimates if estimate.plane)
        return cls(controlled.prepared(), sample, estimator.repeating(estimates), planes)

    def __call__(self, weights: Array) -> Array:
        stage = self.controlled.reweighted(weights)
        return self.repeat(self.sample.at(stage), stage).comparable_with(self.planes)

    def batched(self) -> Callable[[Array], Array]:
        fill = (
            self.repeat.in_kernel(self.controlled) if isinstance(self.repeat, _InKernel) else None
        )
        return Batched(self, fill, self.sample.problem, self.planes) if fill else self


@dataclass(frozen=True)
class Refit:
    """Maps row weights to (Q, k) coefficients, at the identified quantiles.

    Where a quantile has a cutoff, rows are chosen again by it and the full sample's coefficients,
    on the new control terms. Otherwise they are the full sample's `rows`.
    """

    controlled: ControlledDesign
    sample: CensoredSample
    quantiles: Array
    planes: tuple[Plane, ...]
    starts: Array
    cutoffs: Array
    rows: Mask
    setting: Setting | None
    hold_controls: bool

    @classmethod
    def of(
        cls,
        controlled: ControlledDesign,
        sample: CensoredSample,
        estimates: Sequence[QuantileEstimate],
        *,
        reselect: bool,
        hold_controls: bool = False,
    ) -> Refit:
        planes = tuple(estimate.plane for estimate in estimates if estimate.plane)
        return cls(
            controlled.prepared(),
            sample,
            np.array([estimate.q for estimate in estimates]),
            planes,
            np.array([plane.coefficients for plane in planes]),
            np.array([estimate.cutoff if reselect else np.nan for estimate in estimates]),
            np.array([estimate.refit_rows for estimate in estimates]),
            setting_of(sample) if sample.limits else None,
            hold_controls,
        )

    def __call__(self, weights: Array) -> Array:
        stage = self.controlled.reweighted(weights, hold_controls=self.hold_controls)
        sample = self.sample.at(stage)
        step = max(1, _WEIGHTS_AT_ONCE // len(weights))
        parts = (slice(first, first + step) for first in range(0, len(self.quantiles), step))
        return np.concatenate([self._fit(sample, part) for part in parts])

    def batched(self) -> Callable[[Array], Array]:
        stage = compiled_stage(self.controlled, self.sample, len(self.quantiles))
        deficient = any(len(plane.null) for plane in self.planes)
        if stage is None or self.hold_controls or deficient or self.rows.size > _WEIGHTS_AT_ONCE:
            return self
        problem, setting = self.sample.problem, self.setting or setting_of(self.sample)
        fill = partial(self._fill, stage, setting, problem.whitened.whiten(self.starts))
        return Batched(self, fill, problem, self.planes)

    def _fill(
        self,
        stage: CompiledStage,
        setting: Setting,
        starts: Array,
        drawn: Array,
        reports: Array,
        left: Mask,
    ) -> None:
        _replicate(
            stage, setting, self.quantiles, starts, self.cutoffs, self.rows, drawn, reports, left
        )

    def _fit(self, sample: CensoredSample, part: slice) -> Array:
        problem, starts, planes = sample.problem, self.starts[part], self.planes[part]
        if self.setting is None:
            draw = Draw(*problem.refit(self.quantiles[part], sample.weights, starts))
            return draw.comparable_with(planes)
        task = (problem.regressors, self.setting, self.cutoffs[part])
        weights = np.empty((len(starts), len(sample.weights)))
        _reselect(starts, *task, self.rows[part], sample.weights, weights)
        for kept, plane, cutoff in zip(weights, planes, self.cutoffs[part], strict=True):
            if len(plane.null) and not np.isnan(cutoff):
                kept *= ~plane.undetermined(problem.regressors)
        draw = Draw(*problem.refit(self.quantiles[part], weights, starts))
        _blank_collapsed(draw.coefficients, problem.regressors, self.setting)
        return draw.comparable_with(planes)


@deferred
def _replicate(
    stage: CompiledStage,
    setting: Setting,
    quantiles: Array,
    starts: Array,
    cutoffs: Array,
    rows: Mask,
    drawn: Array,
    reports: Array,
    left: Mask,
) -> None:
    """One fit at each quantile, for each draw in `drawn`. The last three are as in `Fill`."""
    m, n = len(starts), drawn.shape[1]
    chosen, scratch = np.empty((m, n)), np.empty((3, n))
    for b in range(len(drawn)):
        staged, problem, weights, _ = restage(stage, drawn[b : b + 1])
        if not staged:
            continue
        _reselect(starts, problem.rows, setting, cutoffs, rows, weights, chosen)
        planes = starts.copy()
        statuses = band.solve_planes(problem, chosen, quantiles, planes, scratch)
        _blank_collapsed(planes, problem.rows, setting)
        for k in range(m):
            copy(planes[k], reports[b, k, 0])
            left[b, k] = statuses[k] != band.OPTIMAL


@loop
def _reselect(
    planes: Array,
    regressors: Array,
    setting: Setting,
    cutoffs: Array,
    rows: Mask,
    weights: Array,
    chosen: Array,
) -> None:
    """Weight the rows whose margin reaches a plane's cutoff; without a cutoff, its `rows`."""
    bounds, rounding, strict = setting
    for k in range(len(planes)):
        kept, bar = chosen[k], order.bar(cutoffs[k], rounding, strict)
        if np.isnan(bar):
            for i in range(len(kept)):
                kept[i] = weights[i] * rows[k, i]
            continue
        combine(regressors, planes[k], kept)
        for i in range(len(kept)):
            kept[i] = weights[i] * ((kept[i] - bounds[0, i] > bar) & (bounds[1, i] - kept[i] > bar))


@loop
def _blank_collapsed(planes: Array, regressors: Array, setting: Setting) -> None:
    """Make NaN each plane that lies on the limit in every row."""
    for plane in planes:
        for i in range(regressors.shape[1]):
            fit = 0.0
            for j in range(len(plane)):
                fit += plane[j] * regressors[j, i]
            if abs(min(fit - setting.bounds[0, i], setting.bounds[1, i] - fit)) > setting.rounding:
                break
        else:
            for j in range(len(plane)):
                plane[j] = np.nan
