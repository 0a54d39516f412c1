"""CQIV after its first stage, at many quantiles: in the full sample, and in a replication."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cqreg._design.control_terms import ControlTerms
from cqreg._models.quantile.compiled import (
    CompiledStage,
    Setting,
    at_zero_and_one,
    compiled_fitter,
    compiled_stage,
    copy,
    held,
    is_brief,
    report,
    restage,
    setting_of,
)
from cqreg._models.quantile.fitter import Fitter
from cqreg._models.quantile.powell import powell, powell_again
from cqreg._models.quantile.refit import Draw, Fill
from cqreg._models.quantile.step_one import CompiledStepOne, StepOne, refit_step_one
from cqreg._models.quantile.three_step import (
    CLEAR_GAIN,
    Steps,
    StoppingRule,
    take_steps,
    three_step,
)
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._solvers.jit import deferred
from cqreg._solvers.quantile import band
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import ControlledDesign, Stage


@dataclass(frozen=True)
class CensoredIV:
    """The steps at each quantile, and with `direct`, Powell's descent from there."""

    sample: CensoredSample
    steps: Steps
    stopping: StoppingRule
    selector: ControlTerms | None
    step_one: StepOne
    direct: bool

    @classmethod
    def of(
        cls,
        sample: CensoredSample,
        stage: Stage,
        steps: Steps,
        link: str = "probit",
        selector: ControlTerms | None = None,
        direct: bool = False,
    ) -> CensoredIV:
        given = selector is not None or sample.strict  # Stata leaves the limit out of step 1.
        step_one = StepOne.estimate(sample, selecting(selector, stage) if given else None, link)
        return cls(sample, steps, StoppingRule.of(sample), selector, step_one, direct)

    def estimate(self, quantiles: Sequence[float] | Array) -> list[QuantileEstimate]:
        return list(self.each(quantiles, minds_crowd=True))

    def each(
        self, quantiles: Sequence[float] | Array, *, minds_crowd: bool = False
    ) -> Iterator[QuantileEstimate]:
        """A distribution does not mind a crowd at the limit, whose rows it clips in any case."""
        near = None
        for q in quantiles:
            fitter = Fitter(self.sample, self.step_one.probabilities, near)
            task = fitter, q, self.steps, self.stopping
            estimate = powell(*task) if self.direct else three_step(*task, minds_crowd=minds_crowd)
            near = estimate.opening
            yield estimate

    def repeating(self, estimates: Sequence[QuantileEstimate]) -> _Repeat:
        firsts = [estimate.opening or estimate.plane for estimate in estimates]
        starts = np.array([plane.coefficients for plane in firsts if plane])
        quantiles = np.array([estimate.q for estimate in estimates])
        whitened = self.sample.problem.whitened.whiten(starts)
        gains = np.array([0.0 if estimate.crowded else CLEAR_GAIN for estimate in estimates])
        return _Repeat(self, estimates, quantiles, gains, whitened, setting_of(self.sample))


def selecting(selector: ControlTerms | None, stage: Stage) -> Array:
    if selector is None:
        return stage.regressors
    vhat = stage.controls.vhat if stage.controls else np.empty((0, len(stage.weights)))
    return np.array(selector.rebuild(vhat))


@dataclass(frozen=True)
class _Repeat:
    """The same rule under other weights, from the full sample's step 2 as a start.

    `quantiles` and `least_gains` are (Q,), and `starts` is (Q, k).
    """

    full: CensoredIV
    estimates: Sequence[QuantileEstimate]
    quantiles: Array
    least_gains: Array
    starts: Array
    setting: Setting

    def __call__(self, sample: CensoredSample, stage: Stage) -> Draw:
        full, (m, p) = self.full, self.starts.shape
        probabilities = full.step_one.reweighted(selecting(full.selector, stage), sample.weights)
        reports, left = np.zeros((m, p + 1, p)), np.ones(m, bool)
        if not full.direct and is_brief(sample, 4 * m):
            given = (held(sample), CompiledStepOne.held(probabilities))
            self._fill(*given, sample.weights[None], reports[None], left[None])
        draw = Draw.from_kernel(full.sample.problem, reports)
        for k in np.flatnonzero(left).tolist():
            old = self.estimates[k]
            fitter = Fitter(sample, probabilities, old.opening or old.plane)
            if full.direct:
                draw.put(k, powell_again(fitter, old, full.steps, full.stopping))
            else:
                rule = full.steps, full.stopping, self.least_gains[k]
                reached, identified, _ = take_steps(fitter, old.q, *rule)
                draw.put(k, reached.fit.plane if identified else None)
        return draw

    def in_kernel(self, controlled: ControlledDesign) -> Fill | None:
        full, selector = self.full, self.full.selector
        stage = compiled_stage(controlled, full.sample, 4 * len(self.quantiles))
        if stage is None or full.direct or (selector and not selector.linear):
            return None
        ends = (selecting(selector, end) for end in at_zero_and_one(controlled))
        step_one = full.step_one.compiled(*ends)
        return None if step_one is None else partial(self._fill, stage, step_one)

    def _fill(
        self,
        stage: CompiledStage,
        step_one: CompiledStepOne,
        drawn: Array,
        reports: Array,
        left: Mask,
    ) -> None:
        task = (self.quantiles, self.least_gains, self.starts, self.full.steps, self.full.stopping)
        _replicate(stage, step_one, self.setting, *task, drawn, reports, left)


@deferred
def _replicate(
    stage: CompiledStage,
    step_one: CompiledStepOne,
    setting: Setting,
    quantiles: Array,
    least_gains: Array,
    starts: Array,
    steps: Steps,
    stopping: StoppingRule,
    drawn: Array,
    reports: Array,
    left: Mask,
) -> None:
    """Every step at each quantile, for each draw of weights. The last three are as in `Fill`."""
    for b in range(len(drawn)):
        staged, problem, weights, vhat = restage(stage, drawn[b : b + 1])
        selected, probabilities = refit_step_one(step_one, vhat, weights)
        fitter = compiled_fitter(problem, weights, setting, probabilities)
        moved = np.zeros(starts.shape[1])
        for k in range(len(quantiles) if staged and selected else 0):
            copy(starts[k], fitter.start)
            band.shift_start(quantiles, k, fitter.start, moved)
            q, least_gain = quantiles[k], least_gains[k]
            reached, identified, _ = take_steps(fitter, q, steps, stopping, least_gain)  # type: ignore[arg-type]
            left[b, k], fitter.gave_up[0] = fitter.gave_up[0], False
            band.note_move(fitter.start, moved, identified and not reached.fresh)
            report(reached.fit, identified, reports[b, k])  # type: ignore[arg-type]
