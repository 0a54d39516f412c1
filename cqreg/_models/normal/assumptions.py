"""Tobit's and Heckman's tests of their own assumptions, and the screen that each fit runs."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cqreg._errors import CQRegError, SpecificationWarning
from cqreg._fit.options import Inference
from cqreg._fit.solution import Note
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._models.normal.moment_tests import (
    Assumption,
    Errors,
    bootstrap_pvalue,
    some_rows,
    statistic,
)
from cqreg._support import checks
from cqreg._support.arrays import Array, Positions
from cqreg._support.threads import serial_blas

# The statistics' distribution has nearly reached its limit here, so more rows would add only time.
_SIMULATED_ROWS = 4000
# The screen reads this many rows, or this share of them if that is more.
_SCREENED_ROWS, _SCREENED_SHARE = 4000, 0.1
# Either takes more rows where it would otherwise see fewer outcomes than this.
_LEAST_SEEN = 1000
# Chi-square tails. The true ones are heavier: benchmarks/replicate/assumptions.py measures them.
_CLEAR = {Assumption.NORMALITY: 1e-4, Assumption.HOMOSKEDASTICITY: 2e-3}
_FAULTS = {Assumption.NORMALITY: "not normal", Assumption.HOMOSKEDASTICITY: "heteroskedastic"}


@dataclass(frozen=True)
class AssumptionCheck:
    """`errors` gives the fit's errors in some rows. `seen` is the share with an exact outcome."""

    errors: Callable[[Positions], Errors]
    weights: Array
    clusters: Positions | None
    seen: float

    def test(self, assumption: Assumption, reps: int, seed: int | None) -> HypothesisTest:
        reps = checks.whole_number("reps", reps, 19)
        seed = secrets.randbits(31) if seed is None else checks.whole_number("seed", seed, 0)
        random = np.random.default_rng(seed)
        with serial_blas():
            errors, clusters = self._part(len(self.weights), random)
            observed = statistic(errors.moments(), assumption, errors.weights, clusters)
            if not observed.df:
                raise CQRegError(
                    f"There is nothing to test: {assumption.value} puts no restriction on this "
                    "model that the sample could contradict. It needs more regressors, or more "
                    "rows whose outcome is seen."
                )
            if len(errors.weights) > _SIMULATED_ROWS:
                errors, clusters = self._part(_SIMULATED_ROWS, random)
            pvalue = bootstrap_pvalue(observed, errors, assumption, clusters, reps, random)
        method = "Conditional moments"
        return HypothesisTest(assumption.value, method, observed.value, pvalue, observed.df)

    def screen(self, assumptions: Iterable[Assumption]) -> list[Assumption]:
        """Those that fail so clearly that it takes no bootstrap to tell."""
        if not (assumptions := list(assumptions)):
            return []
        most = max(_SCREENED_ROWS, int(_SCREENED_SHARE * len(self.weights)))
        errors, clusters = self._part(most, np.random.default_rng(0))
        moments = errors.moments()
        return [
            each
            for each in assumptions
            if statistic(moments, each, errors.weights, clusters).tail < _CLEAR[each]
        ]

    def notes_on_errors(self, inference: Inference) -> list[Note]:
        """For a fit that is nearly least squares, where only the standard errors are at risk."""
        if inference.cov_type != "analytic" or self.clusters is not None:
            return []
        consequence = "The analytic standard errors are then wrong: use cov_type='robust'."
        return failure_notes(self.screen([Assumption.HOMOSKEDASTICITY]), consequence)

    def _part(self, most: int, random: np.random.Generator) -> tuple[Errors, Positions | None]:
        most = max(most, int(_LEAST_SEEN / self.seen))
        rows = some_rows(self.weights, most, self.clusters, random)
        return self.errors(rows), None if self.clusters is None else self.clusters[rows]


def failure_notes(failed: list[Assumption], consequence: str) -> list[Note]:
    if not failed:
        return []
    faults = " and ".join(_FAULTS[each] for each in reversed(failed))
    tests = " and ".join(f"{each.name.lower()}_test()" for each in failed)
    return [Note(f"The errors are {faults} (see {tests}). {consequence}", SpecificationWarning)]
