"""What the pairwise-difference selection models share.

One choice is whether a kernel can estimate the propensity well enough to remove the selection bias.
A noisy propensity pairs rows whose true propensities differ, which leaves a part of least squares'
bias. The choice never reads the outcome, so it needs no allowance in the standard errors.
benchmarks/replicate/propensity.py measures the limits below.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from cqreg._errors import OK, CQRegError, FormulaError, NotIdentifiedError, Unidentified
from cqreg._fit import describe
from cqreg._fit.options import Inference, Quantiles, option
from cqreg._fit.pipeline import freedom_of
from cqreg._fit.solution import Note, Solution
from cqreg._inference import hypotheses
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._inference.sandwich import outer_sum
from cqreg._models.pairwise import selection
from cqreg._models.pairwise.base import (
    PairwiseModel,
    PairwiseOptions,
    conditioning_variables,
    pair_fact,
    slope_positions,
)
from cqreg._models.pairwise.differences import Matching, Smoothing
from cqreg._models.pairwise.propensity import (
    Propensity,
    Selectors,
    estimate_propensity,
    kernel_propensity,
    kernel_windows,
    probit_propensity,
    series,
)
from cqreg._models.pairwise.results import SelectionResults
from cqreg._models.pairwise.scale_shape import Contrast, ScaleShape
from cqreg._models.shared.selection import Instruments, SelectionModel
from cqreg._solvers.smoothing.density import normal_density
from cqreg._solvers.smoothing.neighbours import Windows, whitened_points
from cqreg._solvers.whitening import Whitened
from cqreg._support import checks
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.threads import serial_blas
from cqreg._support.traits import Traits

CONSTANT_SCALE = "homoskedasticity (the scale is constant)"
_WIDTHS = (
    "propensity_bandwidth", "propensity_neighbours", "pair_bandwidth",
    "bandwidth", "series_bandwidth", "neighbours",
)  # fmt: skip
BANDWIDTH, NEIGHBOURS = 2.0, 10
_MOST_VARIABLES = 3
# In standard errors, under selection so strong that lambda is the errors' standard deviation.
_MOST_BIAS = 1.0
# Where a smaller share of the rows is distinct, the kernel's standard errors are far too large.
_LEAST_DISTINCT = 0.5
# In standard errors of the difference in squared errors.
_CLEARLY_BETTER = 2.0
_MATCHING = Matching(2.0, "biweight")


@dataclass(frozen=True, kw_only=True)
class SelectionOptions(PairwiseOptions):
    """Those with defaults are the scale function's, which Ahn-Powell estimates only in its test.

    `series_bandwidth` replaces `bandwidth` under a series propensity, whose weak signal needs a
    wide one.
    """

    propensity: str = option(checks.choice, ("auto", "kernel", "probit", "series"))
    propensity_bandwidth: float = option(checks.positive)
    propensity_neighbours: float = option(checks.positive)
    quantiles: tuple[float, float] = option(checks.quantile_pair, default=(0.25, 0.75))
    trim: float = option(checks.tail_share, zero_allowed=True, default=0.1)
    least_range: float = option(checks.share, zero_allowed=True, default=0.25)
    bandwidth: float = option(checks.positive, default=5.0)
    series_bandwidth: float = option(checks.positive, default=12.0)
    neighbours: float = option(checks.positive, default=10.0)
    degree: int = option(checks.whole_number, 1, default=2)

    @property
    def propensity_kind(self) -> str:
        """Whoever tunes the kernel means to use it."""
        tuned = (self.propensity_bandwidth, self.propensity_neighbours) != (BANDWIDTH, NEIGHBOURS)
        return "kernel" if self.propensity == "auto" and tuned else self.propensity

    def widened(self, multiple: float) -> SelectionOptions:
        return replace(self, **{name: getattr(self, name) * multiple for name in _WIDTHS})


class PairwiseSelectionModel(SelectionModel[SelectionOptions], PairwiseModel[SelectionOptions]):
    _traits = Traits(selection=True)
    _options_class = SelectionOptions
    _results = SelectionResults
    _arguments = """
        propensity : {"auto", "kernel", "probit", "series"}
            How to estimate the probability of selection. ``"series"`` is the probit with any
            squares, cubes and products that it clearly needs. ``"auto"`` is the kernel where that
            is precise enough, or where either of the next two is changed, and else the series.
        propensity_bandwidth : float
            The kernel's least radius is this times n^(-1/(4+D)), for D whitened variables.
        propensity_neighbours : float
            A window is widened to hold this many rows.
    """

    def fit(
        self,
        *,
        cov_type: str = "analytic",
        reps: int = 200,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> SelectionResults:
        """Estimate the model."""
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds
        )
        return self._fit(
            SelectionResults,
            inference,
            lambda model, clusters: model._estimate(inference.n_jobs, clusters),
        )

    @abstractmethod
    def _estimate(self, n_jobs: int, clusters: Positions | None) -> Solution: ...

    def _check(self) -> None:
        slope_positions(self._design)
        if not self._has_exclusion:
            raise FormulaError(self._no_exclusion(", so this estimator is not identified"))

    @property
    def _instruments(self) -> Instruments | None:
        return Instruments.of(self._design, with_selectors=False)

    @property
    def _selected(self) -> Mask:
        return np.asarray(self._design.whole.outcome == 1)

    def _choice(self, n_jobs: int) -> Choice:
        first, options, selected = self._design.whole, self._options, self._selected
        assert self._design.parsed.selection is not None
        kind, weights = options.propensity_kind, first.weights
        selectors: Selectors
        selectors = rows = Whitened(first.regressors.matrix, first.regressors.upper).rows
        if kind != "probit":
            variables = conditioning_variables(first, self._design.parsed.selection.regressors)
            points = whitened_points(variables, weights)
        if kind == "kernel":
            tuning = options.propensity_bandwidth, options.propensity_neighbours
            selectors = kernel_windows(points, *tuning)
        elif kind != "probit":
            selectors = rows = series(rows, variables, selected, weights)
        if kind == "auto":
            return choose(rows, points, self._regressors, selected, weights, n_jobs)
        return Choice(selectors, estimate_propensity(selectors, selected, weights, n_jobs))

    def _propensity_fact(self, choice: Choice) -> str:
        if isinstance(choice.selectors, Windows):
            return "kernel"
        added = len(choice.selectors) - len(self._design.whole.regressors.names)
        text = f"probit with {checks.counted(added, 'added term')}" if added else "probit"
        return f"{text} ({choice.reason})" if choice.reason else text

    def _rescaled(self, quantiles: Quantiles | None, multiple: float) -> Solution:
        """The kind of propensity stays the fit's own, whatever the bandwidths."""
        if (kind := self._options.propensity_kind) == "auto":
            kind = "kernel" if isinstance(self._choice(-1).selectors, Windows) else "series"
        options = replace(self._options, propensity=kind).widened(multiple)
        return self._on(self._setup, options)._estimate(-1, None)

    def _follows_series(self, choice: Choice) -> bool:
        return not isinstance(choice.selectors, Windows) and self._options.propensity != "probit"

    def _scale_estimator(self, choice: Choice) -> tuple[selection.ScaleEstimator, list[Note]]:
        design, options = self._design, self._options
        assert design.parsed.selection is not None
        own = design.parsed.equation.regressors
        if not self._follows_series(choice):
            variables = conditioning_variables(design, own + design.parsed.selection.regressors)
            local = Smoothing(options.bandwidth, options.neighbours, options.degree)
            smoother, notes = self._smoother(variables, local)
        else:  # The excluded variables move the quantiles only through the propensity.
            chances = choice.propensity.values[self._selected]
            variables = np.vstack([conditioning_variables(design, own), chances])
            wide = Smoothing(options.series_bandwidth, options.neighbours, options.degree)
            smoother, notes = self._smoother(variables, wide, wide=True)
        levels, trim, least = np.array(options.quantiles), options.trim, options.least_range
        return selection.ScaleEstimator.of(smoother, levels, design.weights, trim, least), notes

    def _shape(self, scale: selection.Scale, propensity: Propensity) -> ScaleShape:
        design, selected = self._design, self._selected
        if not np.isfinite(scale.influence).all():
            low, high = self._options.quantiles
            raise NotIdentifiedError(
                f"The scale of {design.outcome_name!r} cannot be measured between its {low:g} and "
                f"{high:g} quantiles: one lies in a heap of equal values. Give chen_khan other "
                "quantiles=, or, if the heap comes from rounding, add uniform noise of that width "
                "to the outcome."
            )
        variables = conditioning_variables(design, design.parsed.equation.regressors)
        weights = design.whole.weights[selected]
        return ScaleShape(
            design.regressors.matrix,
            variables,
            weights,
            scale,
            propensity,
            selected,
            self._matching,
        )

    def _test(self, contrast: Contrast, null: str, clusters: Positions | None) -> HypothesisTest:
        if not len(contrast.values):
            return HypothesisTest(null, "Wald chi-square", 0.0, 1.0, 0)
        covariance = outer_sum(contrast.influence, self._design.whole.nobs, clusters)
        names = ("",) * len(contrast.values)
        freedom = freedom_of(clusters)
        return hypotheses.wald(
            Estimates(names, contrast.values[None], analytic=covariance, freedom=freedom), 0.0, null
        )

    def _homoskedasticity(self, clusters: Positions | None) -> HypothesisTest:
        if self._design.endogeneity:
            raise CQRegError(
                "This test needs exogenous regressors. Run it on the reduced form, with the "
                "instruments in place of the endogenous variables."
            )
        with serial_blas():
            choice, weights = self._choice(-1), self._design.whole.weights[self._selected]
            scale = self._scale_estimator(choice)[0](self._design.outcome, weights, -1)
            try:
                contrast = self._shape(scale, choice.propensity).against_constant()
            except Unidentified as reason:
                raise NotIdentifiedError(f"The test is {reason}. It needs more rows.") from None
            return self._test(contrast, CONSTANT_SCALE, clusters)

    def _fitted(
        self, title: str, choice: Choice, estimator: selection.ScaleEstimator | None, n_jobs: int
    ) -> tuple[Solution, selection.SelectionFit, selection.Scale | None]:
        whole, instruments = self._design.whole, self._instruments
        problem = selection.SelectionProblem(
            self._regressors,
            self._design.outcome,
            self._selected,
            choice.selectors,
            self._matching,
            estimator,
            instruments.matrix if instruments else None,
        )
        try:
            fit, scale = problem.estimate(whole.weights, choice.propensity, n_jobs)
        except Unidentified as reason:
            advice = describe.identification_advice(self._design, None)
            raise NotIdentifiedError(f"The model is {reason}. {advice}") from None
        used, windows = int(fit.pairs.used.sum()), problem.selectors
        diagnostics: dict[str, str | float] = {
            "status": OK,
            "n_selected": used,
            "n_trimmed": self._design.nobs - used,
            "propensity_bandwidth": windows.bandwidth if isinstance(windows, Windows) else np.nan,
        }
        widths = []
        if isinstance(windows, Windows):
            widths.append(f"propensity {windows.bandwidth:.3g}")
        if estimator is not None:
            diagnostics["bandwidth"] = estimator.smoother.windows.bandwidth
            widths.append(f"local fits {diagnostics['bandwidth']:.3g}")
        diagnostics["pair_bandwidth"] = fit.pairs.kernel.widths[0]
        solution = Solution(
            title,
            self._names,
            fit.params[None],
            [diagnostics],
            lambda: partial(problem.replicate, fit.pairs.null),
            lambda clusters: outer_sum(selection.influence(fit, scale), whole.nobs, clusters),
            nulls=[fit.pairs.null],
            fitted_rows=[fit.pairs.used],
            regressors=problem.regressors,
            facts=[
                ("Propensity", self._propensity_fact(choice)),
                ("Bandwidths", "; ".join([*widths, pair_fact(fit.pairs, self._options.kernel)])),
                ("Trimmed", f"{diagnostics['n_trimmed']:,} of the selected rows"),
            ],
        )
        return solution, fit, scale


@dataclass(frozen=True)
class Choice:
    """`propensity` is the full sample's. `reason` says why it is not a kernel's, if it is not."""

    selectors: Selectors
    propensity: Propensity
    reason: str | None = None


def choose(
    rows: Array, points: Array, regressors: Array, selected: Mask, weights: Array, n_jobs: int
) -> Choice:
    """Between a probit on `rows` and a kernel in `points`. `regressors` are the outcome's."""
    probit = probit_propensity(rows, selected, weights)
    if points.shape[1] > _MOST_VARIABLES:
        return Choice(rows, probit, f"{points.shape[1]} selection variables")
    windows = kernel_windows(points, BANDWIDTH, NEIGHBOURS)
    kernel = kernel_propensity(windows, selected, weights, n_jobs)
    if _predicts_better(kernel.values, probit.values, selected, weights):
        return Choice(windows, kernel)
    if _distinct(points) < _LEAST_DISTINCT * len(points):
        return Choice(rows, probit, "discrete selection variables")
    if _bias_left(kernel, probit, regressors, selected, weights[selected]) > _MOST_BIAS:
        return Choice(rows, probit, "the excluded variables move selection little")
    return Choice(windows, kernel)


def _distinct(points: Array) -> int:
    """Counted along one slanting direction, which is quicker than sorting whole rows."""
    direction = np.sqrt(np.arange(points.shape[1]) + np.pi)
    return len(np.unique(np.round(points @ direction, 10)))


def _predicts_better(first: Array, second: Array, selected: Mask, weights: Array) -> bool:
    gains = weights * np.nan_to_num((selected - second) ** 2 - (selected - first) ** 2)
    return bool(gains.sum() > _CLEARLY_BETTER * np.linalg.norm(gains))


def _bias_left(
    kernel: Propensity, probit: Propensity, regressors: Array, selected: Mask, weights: Array
) -> float:
    """What pairing on the kernel's estimate would leave of the probit's inverse Mills ratio."""
    chances = np.clip(probit.values[selected], 1e-12, 1 - 1e-12)
    mills = normal_density(ndtri(chances)) / chances
    try:
        noisy, exact = (
            selection.SelectionFit.of(regressors, mills, weights, each, selected, _MATCHING)
            for each in (kernel, probit)
        )
    except Unidentified:
        return 0.0
    errors = np.linalg.norm(noisy.pairs.spread(noisy.pairs.differenced), axis=1)
    return float(np.nan_to_num(np.abs(noisy.params - exact.params) / errors).max())
