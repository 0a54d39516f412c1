"""A fit with absorbed effects: its estimates, their correction, and how they are replicated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cqreg._design.absorbed import Absorbed
from cqreg._fit.record import AbsorbedEffects, Deferred
from cqreg._fit.solution import Solution
from cqreg._models.quantile.absorbed import notes as absorbed_notes
from cqreg._models.quantile.absorbed.estimator import (
    AbsorbedEstimator,
    AbsorbedSample,
    PlaneWithEffects,
    Rule,
)
from cqreg._models.quantile.absorbed.inference import (
    Part,
    Replicator,
    absorbed_covariance,
    effect_errors,
    jackknife,
)
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._models.shared.within import absorbed_facts, from_group_minimum
from cqreg._support.arrays import Array
from cqreg.first_stage._controls import ControlledDesign


@dataclass(frozen=True)
class AbsorbedSolution:
    """`parts` cover the identified quantiles. The first is the whole sample's, uncorrected."""

    absorbed: Absorbed
    parts: Sequence[Part]
    estimates: Sequence[QuantileEstimate]

    @classmethod
    def of(
        cls,
        controlled: ControlledDesign,
        sample: CensoredSample,
        quantiles: Array,
        rule: Rule | None,
        corrected: bool,
    ) -> AbsorbedSolution:
        absorbed = controlled.design.absorbed
        assert absorbed is not None
        sample = AbsorbedSample.over(sample, absorbed.factors)
        estimator = AbsorbedEstimator(sample, controlled.stage, rule)
        estimates = estimator.estimate(quantiles)
        identified = [k for k, estimate in enumerate(estimates) if estimate.plane]
        rows = np.ones(controlled.design.nobs, bool)
        parts = [Part(1.0, rows, controlled, estimator, [estimates[k] for k in identified])]
        if corrected and identified:
            parts = jackknife(parts[0])
            absorbed_notes.require_halves(parts)
            slopes = np.sum([part.share * part.params for part in parts], axis=0)
            centres = absorbed.effects_of(controlled.stage.regressors)
            for k, params in zip(identified, slopes, strict=True):
                estimates[k] = _moved(sample, estimates[k], params, centres)
        return cls(absorbed, parts, estimates)

    def complete(self, solution: Solution) -> Solution:
        """The solution of these estimates, with what differs from a fit without effects."""
        absorbed, whole = self.absorbed, self.parts[0]
        design, controls = whole.controlled.design, whole.controlled.stage.controls
        facts = list(absorbed_facts(absorbed))
        if len(self.parts) > 1:
            facts.append(("Bias correction", f"jackknife, halving each {absorbed.names[0]}"))
        notes = list(absorbed_notes.on_first_stage(design, absorbed, controls)) if controls else []
        return replace(
            solution,
            replicator=partial(Replicator.of, self.parts),
            covariance=partial(absorbed_covariance, self.parts),
            facts=[*facts, *solution.facts],
            notes=[*notes, *absorbed_notes.on_fit(absorbed, self.parts), *solution.notes],
            regressors=from_group_minimum(absorbed.factors, whole.controlled.stage.regressors),
            extras=[*solution.extras, Deferred(AbsorbedEffects, self._effects)],
        )

    def _effects(self) -> AbsorbedEffects:
        absorbed, sample = self.absorbed, self.parts[0].estimator.sample
        effects, errors = np.full((2, len(self.estimates), absorbed.factors.n_levels), np.nan)
        null_effects, uncorrected = np.zeros_like(effects), iter(self.parts[0].estimates)
        for k, plane in enumerate(estimate.plane for estimate in self.estimates):
            if isinstance(plane, PlaneWithEffects):
                effects[k] = absorbed.factors.rebased(plane.effects)
                errors[k] = effect_errors(sample, next(uncorrected))
                null_effects[k] = plane.solved.null_effects
        levels = dict(zip(absorbed.names, absorbed.levels, strict=True))
        return AbsorbedEffects(levels, effects, errors, null_effects)


def _moved(
    sample: AbsorbedSample, estimate: QuantileEstimate, slopes: Array, centres: Array
) -> QuantileEstimate:
    """The estimate at other slopes, with the effects that go with them."""
    plane, rows = estimate.plane, estimate.fitted_rows
    assert isinstance(plane, PlaneWithEffects)
    assert rows is not None
    effects = plane.effects - (slopes - plane.coefficients) @ centres
    plane = sample.completed(replace(plane, coefficients=slopes, effects=effects), estimate.q, rows)
    diagnostics = {**estimate.diagnostics, "objective": sample.objective(plane, estimate.q)}
    return replace(estimate, plane=plane, diagnostics=diagnostics)
