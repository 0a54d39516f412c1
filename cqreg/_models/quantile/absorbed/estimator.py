"""The estimator with absorbed effects, at many quantiles: in a sample, and in a replication."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cqreg._design.control_terms import ControlTerms
from cqreg._errors import OK, Unidentified
from cqreg._models.quantile.absorbed.sample import AbsorbedSample, PlaneWithEffects
from cqreg._models.quantile.censored_iv import selecting
from cqreg._models.quantile.fitter import Fitter
from cqreg._models.quantile.refit import Draw
from cqreg._models.quantile.three_step import (
    CLEAR_GAIN,
    Steps,
    StoppingRule,
    take_steps,
    three_step,
)
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._solvers.absorbed.within import Within
from cqreg._solvers.estimable import aliased_places
from cqreg._solvers.quantile.problem import Plane
from cqreg._support.arrays import Array
from cqreg.first_stage._controls import Stage

# `auto` takes one more step for each of these shares of the rows that a second limit holds.
_SECOND_LIMIT = (0.01, 0.08)


@dataclass(frozen=True)
class Rule:
    """How a censored fit chooses its rows, and what a replication repeats of that."""

    steps: Steps
    link: str
    selector: ControlTerms | None
    refit: str


def least_biased_step(sample: CensoredSample) -> int:
    """The step at which, in simulations, two biases of short groups come nearest to cancelling.

    Step 1 selects rows partly by their own errors, which flattens the slopes. Each further step
    undoes some of that, and less of it between two limits. But it also lets each group's effect
    chase its own rows' errors, which always lowers the objective and steepens the slopes.
    """
    shares = [sample.percent(sample.problem.outcome == c) / 100 for _, c in sample.limits.sides]
    return 3 + sum(len(shares) > 1 and min(shares) >= least for least in _SECOND_LIMIT)


@dataclass(frozen=True)
class AbsorbedEstimator:
    """Without a `rule`, or where no row is censored, it fits every row.

    A part of the sample keeps the `whole`, so that it takes as many steps.
    """

    sample: AbsorbedSample
    stage: Stage
    rule: Rule | None
    whole: AbsorbedSample | None = None

    def at(self, stage: Stage) -> AbsorbedEstimator:
        return AbsorbedEstimator(self.sample.at(stage), stage, self.rule, self.sample)

    def estimate(self, quantiles: Array) -> list[QuantileEstimate]:
        sample, rows = self.sample, self.sample.active
        if self.rule and sample.limits:
            probabilities, stopping = self._step_one(sample, self.stage), self._stopping()
            steps = self.rule.steps
            ends = (
                three_step(Fitter(sample, probabilities), q, steps, stopping) for q in quantiles
            )
            return [_without_flat_directions(sample, estimate) for estimate in ends]
        estimates = []
        for q, plane in zip(quantiles, sample.fit_all(quantiles), strict=True):
            facts = {
                "n_selected": int(np.count_nonzero(rows)),
                "objective": sample.objective(plane, q),
            }
            estimates.append(QuantileEstimate(q, OK, plane, rows, rows, diagnostics=facts))
        return estimates

    def repeating(
        self, estimates: Sequence[QuantileEstimate]
    ) -> Callable[[CensoredSample, Stage], Draw]:
        return partial(self._repeat, estimates, self._stopping() if self.sample.limits else None)

    def _stopping(self) -> StoppingRule:
        """Steps taken to their end would be biased however many groups there are."""
        assert self.rule is not None
        steps = self.rule.steps
        last = least_biased_step(self.whole or self.sample) if steps.auto else steps.last
        return StoppingRule.of(self.sample)._replace(last=last)

    def _step_one(self, sample: AbsorbedSample, stage: Stage) -> Array:
        assert self.rule is not None
        given = self.rule.selector is not None or sample.strict
        selector = selecting(self.rule.selector, stage) if given else None
        return sample.probabilities(selector, self.rule.link)

    def _repeat(
        self,
        old: Sequence[QuantileEstimate],
        stopping: StoppingRule | None,
        sample: CensoredSample,
        stage: Stage,
    ) -> Draw:
        assert isinstance(sample, AbsorbedSample)
        planes: Sequence[Plane | None]
        if not (self.rule and stopping):
            planes = sample.fit_all(np.array([estimate.q for estimate in old]))
        elif self.rule.refit == "full":
            probabilities, steps = self._step_one(sample, stage), self.rule.steps
            ends = (
                take_steps(Fitter(sample, probabilities), e.q, steps, stopping, CLEAR_GAIN)
                for e in old
            )
            planes = [reached.fit.plane if identified else None for reached, identified, _ in ends]
        else:
            planes = [_one_step(sample, e, reselect=self.rule.refit == "one-step") for e in old]
        draw = Draw(np.empty((len(old), len(stage.regressors))))
        for k, plane in enumerate(planes):
            draw.put(k, plane if is_certified(plane) else None)
        return draw


def is_certified(plane: Plane | None) -> bool:
    return isinstance(plane, PlaneWithEffects) and plane.solved.certified


def _without_flat_directions(
    sample: AbsorbedSample, estimate: QuantileEstimate
) -> QuantileEstimate:
    """A coefficient that only rows at or beyond the limit determine is merely a bound."""
    plane, rows, regressors = estimate.plane, estimate.fitted_rows, sample.problem.regressors
    if not isinstance(plane, PlaneWithEffects) or rows is None:
        return estimate
    clear = rows & (sample.margin(plane) > sample.rounding)
    if np.array_equal(clear, rows):
        return estimate
    within = Within.of(sample.factors, regressors, sample.weights * clear)
    if not len(plane.null) < len(null := within.factor.null) < len(regressors):
        return estimate
    change = plane.coefficients[aliased_places(null)] @ null
    effects = plane.effects + within.equations.effects(within.panel.gather(change @ regressors))
    solved = replace(plane.solved, null_effects=within.null_effects(regressors))
    plane = PlaneWithEffects(plane.coefficients - change, null, plane.factors, effects, solved)
    facts = {**estimate.diagnostics, "n_selected": int(np.count_nonzero(clear))}
    return replace(estimate, plane=plane, fitted_rows=clear, diagnostics=facts)


def _one_step(sample: AbsorbedSample, old: QuantileEstimate, *, reselect: bool) -> Plane | None:
    """Rows are chosen by the full sample's slopes and effects, on the new control terms."""
    assert old.plane is not None
    assert old.refit_rows is not None
    rows = old.refit_rows
    if reselect and not np.isnan(old.cutoff):
        rows = sample.reaches(sample.margin(old.plane), old.cutoff, sample.rounding)
    with suppress(Unidentified):
        fit, effects = sample.solve(rows & sample.active, old.q, None)
        return PlaneWithEffects.of(fit, sample.factors, effects)
    return None
