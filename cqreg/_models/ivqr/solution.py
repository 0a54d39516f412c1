"""An IV quantile regression's solution, what is computed from it, and the warnings on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from cqreg._design.design import Design
from cqreg._errors import (
    ConvergenceWarning,
    CQRegError,
    NotIdentifiedError,
    SpecificationWarning,
    Unidentified,
    WeakInstrumentWarning,
)
from cqreg._fit import describe
from cqreg._fit.describe import identification_advice
from cqreg._fit.first_stage import WEAK
from cqreg._fit.options import Quantiles
from cqreg._fit.record import Extra
from cqreg._fit.solution import Note, Solution
from cqreg._fit.support import heap_notes
from cqreg._inference import hypotheses
from cqreg._inference.hypotheses import HypothesisTest, Intervals, Inversion, in_words
from cqreg._models.ivqr import inference
from cqreg._models.ivqr.equation import Arrangement, Equation
from cqreg._models.ivqr.estimator import Estimator, IVEstimate, Recipe, Replication
from cqreg._models.ivqr.inference import RankScoreTest, conditional_strengths
from cqreg._saving.kinds import Fields, Numbers
from cqreg._saving.schema import store
from cqreg._support import checks
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.checks import counted, listing
from cqreg._support.threads import serial_blas

_LEVEL = 0.05
# In standard errors: a flat stretch, or a distance between roots, that is worth a warning.
_LONG, _APART = 0.25, 1.0
# A one-sided test at 5% that the rows selected clear the limit.
_CLEAR = 1.645
_MOST_ROOTS_NAMED = 4
# With under this share of the rows selected, censoring is the likely cause of a failure.
_FEW_SELECTED = 0.25
_ROBUST = f"{1 - _LEVEL:.0%} weak-instrument-robust set"


@dataclass(frozen=True)
class RowsFitted(Extra):
    """(Q, n): at each quantile, the rows that were fitted or tried last."""

    rows: Mask

    def at(self, position: int) -> RowsFitted:
        return RowsFitted(self.rows[[position]])


store("rows_fitted", Fields(RowsFitted, rows=Numbers("quantiles", "rows", codes="b")))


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

    params = [fit.plane.params if fit.plane else np.full(width, np.nan) for fit in fits]
    values = arrangement.for_design(np.array(params))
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
    found: dict[str, str | float] = {"status": fit.status}
    rows = np.zeros(len(estimator.weights), bool) if fit.rows is None else fit.rows
    if estimator.variables.limits:
        found["pct_j0"], found["pct_above"] = fit.pct_likely, fit.pct_clear
        found["pct_j1"] = 100 * float(estimator.weights @ rows / estimator.weights.sum())
    found["n_selected"], found["f_stat"] = int(np.count_nonzero(rows)), f_stat
    found["objective"] = estimator.objective(fit)
    if estimator.recipe.smoothed:
        return {**found, "bandwidth": fit.width}
    return {**found, "n_roots": len(fit.other_roots) + 1 if fit.plane else 0}


@dataclass(frozen=True)
class FittedMoments:
    """The (Q, k) estimates `values`, in the design's order, and the `rows` fitted at each."""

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
            for q, equation, coefficients in self._by_quantile():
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
            for q, equation, coefficients in self._by_quantile():
                with suppress(Unidentified):
                    departures += (
                        [] if coefficients is None else [departure(equation, q, coefficients)]
                    )
            if not any(len(each.values) for each in departures):
                raise NotIdentifiedError(
                    "The rows fitted leave nothing to test at these quantiles. Try others."
                )
            return hypotheses.joint_zero(inference.jointly(departures, self.clusters), null)

    def _by_quantile(self) -> Iterator[tuple[float, Equation, Array | None]]:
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


@dataclass(frozen=True)
class Finding:
    """On one quantile. `advice` is for one without an estimate, if censoring is not the cause."""

    f_stat: float = np.nan
    notes: list[Note] = field(default_factory=list)
    advice: str = ""


@dataclass(frozen=True)
class Findings:
    design: Design
    instrumented: tuple[str, ...]
    estimator: Estimator
    clusters: Positions | None

    def on(self, fit: IVEstimate) -> Finding:
        if fit.rows is None:
            return Finding(advice=self._on_ranges() if fit.pct_likely > 100 * _FEW_SELECTED else "")
        try:
            return self._on_equation(fit, self.estimator.equation(fit.rows))
        except Unidentified:
            return Finding(advice=self._advice(fit))

    def _on_equation(self, fit: IVEstimate, equation: Equation) -> Finding:
        strengths = conditional_strengths(equation, self.clusters)
        f_stat, name = float(strengths.min()), self.instrumented[strengths.argmin()]
        if fit.plane is None:
            return Finding(
                f_stat, [], self._advice(fit) + self._remaining_set(fit, equation, f_stat)
            )
        notes = [*self._weakness(fit, name, f_stat), *self._set_notes(fit, equation, f_stat)]
        notes += self._on_clearance(fit)
        return Finding(f_stat, [*notes, *self._on_search(fit), *self._on_ties(fit, equation)])

    @property
    def _single(self) -> bool:
        return len(self.instrumented) == 1

    def _advice(self, fit: IVEstimate) -> str:
        assert fit.rows is not None
        if fit.rows.mean() < _FEW_SELECTED:
            return identification_advice(self.design, fit.q)
        smoothed = "" if self.estimator.recipe.smoothed else ", method='smoothed'"
        return f"Try quantiles nearer the median{smoothed} or stronger instruments."

    def _on_ranges(self) -> str:
        return (
            "A row counts only if its quantile clears the limit for every value that "
            f"{listing(self.instrumented)} could have taken, and few do by the first estimates. "
            "Try quantiles further from the limit. If it is continuous, cqiv keeps more rows."
        )

    def _remaining_set(self, fit: IVEstimate, equation: Equation, f_stat: float) -> str:
        text = f" The first-stage F is {f_stat:.3g}." if f_stat < WEAK else ""
        if not self._single:
            return text
        found = RankScoreTest(equation, fit.q, self.clusters).invert(_LEVEL, None).intervals
        return f"{text} The {_ROBUST} for {self.instrumented[0]!r} is {in_words(found)}."

    def _weakness(self, fit: IVEstimate, name: str, f_stat: float) -> Iterator[Note]:
        if not f_stat < WEAK:
            return
        censored = bool(self.estimator.variables.limits)
        where = f" among the rows selected at q = {fit.q:g}" if censored else ""
        measure, advice = "first-stage F", "Report robust_set(), which holds all the same."
        if not self._single:
            measure, advice = "F given the other endogenous columns", "Find stronger instruments."
        yield Note(
            f"The instruments for {name!r} are weak{where}: the {measure} is {f_stat:.3g}, under "
            f"{WEAK}. The estimates are unreliable. {advice}",
            WeakInstrumentWarning,
            fit.q if censored else None,
        )

    def _set_notes(self, fit: IVEstimate, equation: Equation, f_stat: float) -> Iterator[Note]:
        """An instrument that is strong on average may move few of the rows near a quantile."""
        if not self._single:
            return
        test, name = RankScoreTest(equation, fit.q, self.clusters), self.instrumented[0]
        if f_stat < WEAK or not test.is_bounded(_LEVEL):
            found = in_words(test.invert(_LEVEL, fit.coefficients).intervals)
            cause = "" if f_stat < WEAK else " The instruments move few rows near this quantile."
            yield Note(f"At q = {fit.q:g} the {_ROBUST} for {name!r} is {found}.{cause}", q=fit.q)

    def _on_clearance(self, fit: IVEstimate) -> Iterator[Note]:
        """Where the quantile lies at the limit, noise alone lifts some rows' fit off it."""
        if fit.clearance < _CLEAR:
            yield Note(
                f"At q = {fit.q:g} the rows selected clear the limit by only {fit.clearance:.1f} "
                f"standard errors, at the least favourable value of {listing(self.instrumented)}. "
                "The quantile may lie at the limit there, which pulls the estimates and the robust "
                "set towards zero. Prefer quantiles further from the limit.",
                SpecificationWarning,
                fit.q,
            )

    def _on_search(self, fit: IVEstimate) -> Iterator[Note]:
        if fit.smoothing and fit.width > fit.smoothing.wanted:
            yield Note(
                f"At q = {fit.q:g} the smoothed equations could be solved down to a bandwidth of "
                f"{fit.width:.3g}, and not {fit.smoothing.wanted:.3g}. That biases the "
                "estimates towards two-stage least squares. Prefer quantiles nearer the median, or "
                "fewer endogenous terms.",
                ConvergenceWarning,
                fit.q,
            )
        elif fit.smoothing and fit.wide:
            yield Note(
                f"At q = {fit.q:g} the bandwidth is {fit.width:.3g}, where "
                f"{fit.smoothing.usual:.3g} is usual. That moves the slopes towards two-stage "
                "least squares, and biases the intercept and the specification tests. Use a "
                "smaller one, or bandwidth='auto'.",
                SpecificationWarning,
                fit.q,
            )
        if len(roots := fit.other_roots.mean(axis=1)):
            distances = np.abs(roots - fit.coefficients[-1])
            nearest = np.sort(roots[np.argsort(distances)[:_MOST_ROOTS_NAMED]])
            apart = distances.max() > _APART * fit.error
            yield Note(
                f"At q = {fit.q:g} the moment condition has {counted(len(roots), 'other root')} "
                f"for {self.instrumented[0]!r}, {'some ' if len(roots) > len(nearest) else ''}near "
                f"{', '.join(f'{root:.3g}' for root in nearest)}. "
                + ("Report robust_set()." if apart else "That is within a standard error."),
                SpecificationWarning if apart else None,
                fit.q,
            )

    def _on_ties(self, fit: IVEstimate, equation: Equation) -> Iterator[Note]:
        variables, outcome = equation.variables, self.design.outcome_name
        theta, rank = equation.theta(fit.coefficients), len(equation.moments)
        if self.estimator.recipe.smoothed:
            # The ramp keeps its fit off a heap, and the quantile lies in it all the same.
            theta = equation.ordinary(fit.q)
        on_fit = np.abs(equation.residuals(theta)) <= variables.rounding
        if heaps := heap_notes(outcome, fit.q, int(on_fit.sum()), rank, len(on_fit)):
            yield from heaps
        elif fit.flat > _LONG * fit.error:
            half, estimate = fit.flat / 2, fit.coefficients[-1]
            yield Note(
                f"At q = {fit.q:g} every coefficient of {self.instrumented[0]!r} from "
                f"{estimate - half:.3g} to {estimate + half:.3g} satisfies the moment condition, "
                f"and the estimate is the middle. If {outcome!r} is rounded, add uniform noise of "
                "that width to it. Otherwise report robust_set().",
                SpecificationWarning,
                fit.q,
            )
