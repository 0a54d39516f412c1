"""A quantile selection model's solution, with the warnings on what identifies it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from cqreg._design.design import Design
from cqreg._errors import (
    OK,
    ConvergenceWarning,
    DataError,
    NotIdentifiedError,
    SpecificationWarning,
    Unidentified,
    WeakInstrumentWarning,
)
from cqreg._fit import describe
from cqreg._fit.options import Inference, Quantiles
from cqreg._fit.solution import Note, Solution
from cqreg._fit.support import heap_notes
from cqreg._inference.hypotheses import verdict
from cqreg._inference.sandwich import outer_sum
from cqreg._models.copula.copulas import LARGEST_RHO
from cqreg._models.copula.estimator import SCAN, Copula, Estimator, Fits, Replication
from cqreg._models.copula.inference import ScoreTest
from cqreg._models.shared.selection import NO_EXCLUSION
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import listing

# Of ρ, where it counts as weakly identified: its standard error, and the span of the values of
# the scan that the score test accepts at 5%.
_LARGEST_ERROR, _WIDEST_SPAN = 0.25, 1.0
# A value is not tested where M is this many times its standard error at the estimate.
_BEYOND_DOUBT = 5.0
# For each coefficient: the rows expected on the thinner side of a fit.
_ENOUGH_BEYOND = 5
_AT_LIMIT: dict[str, str | float] = {
    "status": "not identified: too few rows have a fit within the limits",
    "n_selected": 0,
}
ROBUST = (
    "Report rho_set() and conf_int(method='union'), which hold all the same; the usual intervals "
    "may be too short."
)


def solve(
    design: Design,
    estimator: Estimator,
    quantiles: Quantiles,
    rho: float | None,
    inference: Inference,
    clusters: Positions | None,
    *,
    has_exclusion: bool,
) -> Solution:
    notes = [*describe.censoring_notes(design, "left=-np.inf"), *_probit_notes(design, estimator)]
    copula = _estimated(design, estimator) if rho is None else estimator.fixed(rho)
    kept = estimator.rows(quantiles.levels, copula.path)
    test = ScoreTest(estimator, clusters)
    on_rho, slope = test.influence.on_rho(copula) if rho is None else (None, 0.0)
    if on_rho is not None and not has_exclusion:
        text = NO_EXCLUSION.format(", so only the shapes of the probit and the copula identify rho")
        notes.append(Note(f"{text} {ROBUST}", SpecificationWarning))
    elif on_rho is not None:
        error = np.sqrt(outer_sum(on_rho[None], len(on_rho), clusters)[0, 0])
        notes += _weakness_notes(copula, error, slope, test, clusters)

    own, selectors = design.regressors.names, design.whole.regressors.names
    names = (*own, *selectors, "rho")
    probit = estimator.variables.selectors.original(estimator.probit.params)
    values = np.full((len(quantiles), len(names)), np.nan)
    nulls, planes = [np.eye(len(own), len(names))] * len(quantiles), []
    diagnostics = [_AT_LIMIT] * len(quantiles)
    for fits in estimator.fit(kept, copula.rho):
        for k, place in enumerate(np.searchsorted(quantiles.levels, fits.quantiles)):
            planes.append(fits.planes[k])
            values[place] = np.r_[planes[-1].params, probit, copula.rho]
            nulls[place] = np.pad(planes[-1].null, ((0, 0), (0, len(probit) + 1)))
            diagnostics[place] = _diagnostics(estimator, fits, k, copula)
            notes += _quantile_notes(design.outcome_name, fits, k, inference)
    facts = [
        ("Copula", estimator.variables.copula.title() + ", with rho fixed" * (rho is not None))
    ]
    if estimator.identifies_rho and inference.cov_type != "none":
        facts.append(("No selection", verdict(test.no_selection())))
    return Solution(
        "Quantile regression with sample selection",
        names,
        values,
        diagnostics,
        lambda: Replication.of(estimator, copula, kept, planes),
        lambda clusters: test.influence.covariance(
            estimator.fit(kept, copula.rho), on_rho, clusters
        ),
        quantiles,
        n_ancillary=len(selectors) + 1,
        nulls=nulls,
        intercept=design.regressors.intercept,
        facts=facts,
        notes=notes,
        fitted_rows=[kept.get(q) for q in quantiles.levels],
    )


def _estimated(design: Design, estimator: Estimator) -> Copula:
    if not estimator.identifies_rho and not estimator.probit.converged:
        raise DataError(
            "The selection equation predicts perfectly who is selected, so rho is not identified. "
            "Take out of selection= any variable that is recorded only in selected rows."
        )
    if not estimator.identifies_rho:
        cause = ", or has no effect, so rho is not identified"
        raise DataError(f"{NO_EXCLUSION.format(cause)} Or fix rho, as in fit(rho=0.5).")
    try:
        return estimator.search()
    except Unidentified as reason:
        raise NotIdentifiedError(
            f"rho is {reason}: {design.limits.censored(design.outcome).mean():.1%} of "
            f"{design.outcome_name!r} is censored. Use fewer regressors, or fix rho, as in "
            "fit(0.05, rho=0.5), at a quantile far from the limit."
        ) from None


def _probit_notes(design: Design, estimator: Estimator) -> Iterator[Note]:
    if estimator.corrects and not estimator.probit.converged:
        selectors = estimator.variables.selectors
        moving = np.abs(selectors.original(estimator.probit.last_step)) * selectors.sizes
        names = listing(np.array(design.whole.regressors.names)[moving > 0.1 * moving.max()])
        yield Note(
            f"The selection equation has no finite coefficient for {names}: some rows are "
            "predicted perfectly, as when all of a category are selected. Such rows get no "
            "correction, and the outcome equation holds. Merge rare levels, and take out of "
            "selection= any variable that is recorded only in selected rows.",
            ConvergenceWarning,
        )


def _weakness_notes(
    copula: Copula, error: float, slope: float, test: ScoreTest, clusters: Positions | None
) -> Iterator[Note]:
    if not copula.n_roots:
        reason = (
            f"no value within ±{LARGEST_RHO} solves its equation, and the closest is shown. If "
            "rho_set() is empty, the model is at fault: add terms that make each decile linear"
        )
    elif copula.n_roots > 1:
        reason = f"{copula.n_roots} values solve its equation"
    elif not error <= _LARGEST_ERROR:
        reason = f"its standard error is {error:.2f}"
    else:
        near = SCAN[np.abs(copula.scan) < _BEYOND_DOUBT * abs(slope) * error]
        low, high = (_furthest_accepted(copula, near, side, test, clusters) for side in (-1, 1))
        if high - low < _WIDEST_SPAN:
            return
        reason = f"the score test accepts both {low:.2g} and {high:.2g}"
    yield Note(
        f"rho is weakly identified: {reason}. {ROBUST} More precise estimates need an excluded "
        "variable that moves selection more.",
        WeakInstrumentWarning,
    )


def _furthest_accepted(
    copula: Copula, values: Array, side: int, test: ScoreTest, clusters: Positions | None
) -> float:
    """Of the values on one side of the estimate, tested on the rows that it kept."""
    assert copula.deciles is not None
    for rho in values[side * values > side * copula.rho][::-side]:
        if test.influence.score(copula.deciles, rho).statistic(clusters) <= chdtri(1, 0.05):
            return float(rho)
    return copula.rho


def _diagnostics(
    estimator: Estimator, fits: Fits, k: int, copula: Copula
) -> dict[str, str | float]:
    variables, weights = estimator.variables, fits.weights[k]
    found: dict[str, str | float] = {"status": OK, "n_selected": int(np.count_nonzero(weights))}
    if variables.limits:
        within = variables.limits.margin(variables.outcome - fits.residuals[k]) > 0
        found["pct_above"] = 100 * weighted.mean(within, estimator.weights)
    found["pct_below_fit"] = 100 * weighted.mean(fits.levels[k], weights)
    return found if copula.deciles is None else {**found, "n_roots": copula.n_roots}


def _quantile_notes(outcome: str, fits: Fits, k: int, inference: Inference) -> Iterator[Note]:
    q, rank = float(fits.quantiles[k]), fits.planes[k].rank
    levels = fits.levels[k][fits.weights[k] > 0]
    yield from heap_notes(outcome, q, int(fits.on_fit[k].sum()), rank, len(levels))
    thinner = min(levels.sum(), len(levels) - levels.sum())
    if inference.cov_type == "analytic" and thinner < _ENOUGH_BEYOND * rank:
        yield Note(
            f"At q = {q:g} only {thinner:.0f} of the selected rows are expected "
            f"{'below' if levels.mean() < 0.5 else 'above'} the fit, for {rank} coefficients, so "
            "analytic errors may be too small. Fit with cov_type='weighted_bootstrap' and report "
            "conf_int(method='percentile'), or prefer a quantile nearer the median.",
            SpecificationWarning,
            q,
        )
