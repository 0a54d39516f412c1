"""An IV quantile regression's solution, and what is computed from it on request."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cqreg._design.design import Design
from cqreg._errors import CQRegError, NotIdentifiedError, Unidentified
from cqreg._fit import describe
from cqreg._fit.extras import Extra
from cqreg._fit.options import Quantiles
from cqreg._fit.solution import Solution
from cqreg._inference import hypotheses
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._inference.inversion import Intervals, Inversion
from cqreg._models.ivqr import inference
from cqreg._models.ivqr.equation import Arrangement, Equation
from cqreg._models.ivqr.estimator import Estimator, IVEstimate, Recipe, Replication
from cqreg._models.ivqr.notes import Findings
from cqreg._models.ivqr.robust_set import RankScoreTest
from cqreg._saving.kinds import Fields, Numbers
from cqreg._saving.schema import (
    store,
)
from cqreg._support import checks
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.threads import serial_blas


@dataclass(frozen=True)
class RowsFitted(Extra):
    """A line for each quantile, which marks the rows that were fitted or tried last."""

    rows: Mask

    def at(self, line: int) -> RowsFitted:
        return RowsFitted(self.rows[[line]])


store("rows_fitted", Fields(RowsFitted, rows=Numbers("lines", "rows", codes="b")))


def solve(
    design: Design,
    arrangement: Arrangement,
    quantiles: Quantiles,
    recipe: Recipe,
    clusters: Positions | None,
) -> tuple[Solution, FittedMoments]:
    variables, names = arrangement.variables, design.regressors.names
    notes = describe.censoring_notes(design, no_left="left=-np.inf")
    estimator = Estimator(variables, design.weights, recipe)
    fits = [estimator.estimate(float(q)) for q in quantiles.levels]
    identified = [fit for fit in fits if fit.plane]
    findings = Findings(design, arrangement.instrumented, estimator, clusters)
    judged = [findings.on(fit) for fit in fits]
    width, none = len(names), np.zeros(design.nobs, bool)

    def covariance(clusters: Positions | None) -> Array:
        places = arrangement.for_design(np.arange(len(identified) * width).reshape(-1, width))
        whole = inference.covariance(variables, design.weights, identified, clusters)
        ordered: Array = whole[np.ix_(places.ravel(), places.ravel())]
        return ordered

    lines = [fit.plane.params if fit.plane else np.full(width, np.nan) for fit in fits]
    values = arrangement.for_design(np.array(lines))
    rows = np.array([none if fit.rows is None else fit.rows for fit in fits])
    solution = Solution(
        "Censored IV quantile regression" if design.limits else "IV quantile regression (IVQR)",
        names,
        values,
        [_diagnostics(f, each.f_stat, estimator) for f, each in zip(fits, judged, strict=True)],
        lambda: _Replicator(arrangement, Replication(variables, identified)),
        covariance,
        quantiles,
        nulls=[arrangement.for_design(f.plane.null) if f.plane else np.eye(width) for f in fits],
        intercept=design.regressors.intercept,
        facts=list(_facts(fits, estimator)),
        notes=[*notes, *dict.fromkeys(note for each in judged for note in each.notes)],
        extras=[RowsFitted(rows)],
        fitted_rows=[fit.rows for fit in fits],
        advice={fit.q: each.advice for fit, each in zip(fits, judged, strict=True) if each.advice},
    )
    return solution, FittedMoments(arrangement, quantiles, values, rows, clusters)


@dataclass(frozen=True)
class _Replicator:
    arrangement: Arrangement
    replication: Replication

    def __call__(self, weights: Array) -> Array:
        return self.arrangement.for_design(self.replication(weights))


def _facts(fits: Sequence[IVEstimate], estimator: Estimator) -> Iterator[tuple[str, str]]:
    method = "inverse quantile regression"
    if estimator.recipe.smoothed:
        widths = [fit.width for fit in fits if fit.plane] or [np.nan]
        span = dict.fromkeys(f"{width:.3g}" for width in (min(widths), max(widths)))
        method = f"smoothed equations, bandwidth {' to '.join(span)}"
    yield "Method", method
    if estimator.variables.limits and len(fits) == 1 and fits[0].rows is not None:
        yield "Rows selected", f"{np.count_nonzero(fits[0].rows):,}"


def _diagnostics(fit: IVEstimate, f_stat: float, estimator: Estimator) -> dict[str, str | float]:
    line: dict[str, str | float] = {"status": fit.status}
    rows = np.zeros(len(estimator.weights), bool) if fit.rows is None else fit.rows
    if estimator.variables.limits:
        line["pct_j0"], line["pct_above"] = fit.pct_likely, fit.pct_clear
        line["pct_j1"] = 100 * float(estimator.weights @ rows / estimator.weights.sum())
    line["n_selected"], line["f_stat"] = int(np.count_nonzero(rows)), f_stat
    line["objective"] = estimator.objective(fit)
    if estimator.recipe.smoothed:
        return {**line, "bandwidth": fit.width}
    return {**line, "n_roots": len(fit.other_roots) + 1 if fit.plane else 0}


@dataclass(frozen=True)
class FittedMoments:
    """The estimates `values`, in the design's order, and the `rows` behind each line of them."""

    arrangement: Arrangement
    quantiles: Quantiles
    values: Array
    rows: Mask
    clusters: Positions | None

    def robust_set(self, alpha: float = 0.05) -> Intervals | dict[float, Intervals]:
        sets = {q: each.intervals for q, each in self.inversions(alpha).items()}
        return sets if self.quantiles.many else next(iter(sets.values()))

    def inversions(self, alpha: float) -> dict[float, Inversion]:
        """Where no rows could be selected, the data exclude no value."""
        alpha, names = checks.share("alpha", alpha), self.arrangement.instrumented
        if len(names) > 1:
            raise CQRegError(
                f"The robust set is for one endogenous column, and this model has {len(names)}: "
                f"{checks.listing(names)}. See f_stat in diagnostics for the strength of their "
                "instruments, or fit a model with one of them."
            )
        found = dict.fromkeys(map(float, self.quantiles.levels), Inversion.of_everything())
        with serial_blas():
            for q, equation, coefficients in self._lines():
                with suppress(Unidentified):
                    test = RankScoreTest(equation, q, self.clusters)
                    found[q] = test.invert(alpha, coefficients)
        return found

    def exogeneity_test(self) -> HypothesisTest:
        null = "no endogeneity (ordinary quantile regression has the same coefficients)"
        return self._test(inference.from_exogeneity, null)

    def overid_test(self) -> HypothesisTest:
        variables = self.arrangement.variables
        hypotheses.require_surplus(
            len(variables.exogenous) - variables.n_regressors, len(variables.endogenous)
        )
        return self._test(inference.from_exclusion, hypotheses.EXCLUDED)

    def _test(
        self, departure: Callable[[Equation, float, Array], inference.Departure], null: str
    ) -> HypothesisTest:
        departures = []
        with serial_blas():
            for q, equation, coefficients in self._lines():
                with suppress(Unidentified):
                    departures += (
                        [] if coefficients is None else [departure(equation, q, coefficients)]
                    )
            if not any(len(each.values) for each in departures):
                raise NotIdentifiedError(
                    "The rows fitted leave nothing to test at these quantiles. Try others."
                )
            return hypotheses.joint_zero(inference.jointly(departures, self.clusters), null)

    def _lines(self) -> Iterator[tuple[float, Equation, Array | None]]:
        """The quantiles that have an equation, each with its (β, α) if those are identified."""
        arrangement = self.arrangement
        estimator = Estimator(arrangement.variables, arrangement.weights, Recipe())
        for q, values, rows in zip(self.quantiles.levels, self.values, self.rows, strict=True):
            coefficients = (
                None if np.isnan(values).all() else np.nan_to_num(values[arrangement.order])
            )
            with suppress(Unidentified):
                if rows.any():
                    yield float(q), estimator.equation(rows), coefficients
