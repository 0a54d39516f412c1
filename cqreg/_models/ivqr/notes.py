"""What an IV quantile regression says of weak instruments, several roots and ties."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cqreg._design.design import Design
from cqreg._errors import (
    ConvergenceWarning,
    SpecificationWarning,
    Unidentified,
    WeakInstrumentWarning,
)
from cqreg._fit.describe import identification_advice
from cqreg._fit.first_stage import WEAK
from cqreg._fit.solution import Note
from cqreg._fit.support import heap_notes
from cqreg._inference.inversion import in_words
from cqreg._models.ivqr.equation import Equation
from cqreg._models.ivqr.estimator import Estimator, IVEstimate
from cqreg._models.ivqr.inference import conditional_strengths
from cqreg._models.ivqr.robust_set import RankScoreTest
from cqreg._support.arrays import Positions
from cqreg._support.checks import counted, listing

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
