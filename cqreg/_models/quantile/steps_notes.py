"""What to tell the reader of a censored fit: which step it is, and how far to trust it."""

from collections.abc import Iterator, Sequence

import numpy as np

from cqreg._errors import ConvergenceWarning, SpecificationWarning
from cqreg._fit.options import Inference
from cqreg._fit.solution import Note
from cqreg._inference.leverage import FittedRows
from cqreg._models.quantile.absorbed.estimator import AbsorbedSample
from cqreg._models.quantile.three_step import CLEAR_GAIN, Steps
from cqreg._models.shared.censored import DOUBTFUL, CensoredSample, QuantileEstimate
from cqreg._support.arrays import Array, Mask

# The paper advises changing the specification where J1 leaves out much of J0.
_LEAST_OVERLAP = 80
# The manual's study of survey-like designs shows what these three catch.
_BARELY, _MOST_BORDERLINE, _ROWS_FOR_A_FORMULA = 10, 0.25, 25
# Absorbed effects' errors put more rows near the limit, and partly average out over the groups.
_MOST_BORDERLINE_ABSORBED = 0.55


def steps_taken(estimates: Sequence[QuantileEstimate], steps: Steps) -> str:
    further = any(_went_further(estimate, steps) for estimate in estimates)
    return f"{steps.last} steps or more" if further else f"{steps.last} steps"


def _went_further(estimate: QuantileEstimate, steps: Steps) -> bool:
    return bool(estimate.fresh or estimate.diagnostics.get("step_kept", 0) > steps.last)


def on_steps(estimates: Sequence[QuantileEstimate], steps: Steps) -> Iterator[Note]:
    for estimate in estimates:
        at, overlap = f"At q = {estimate.q:g}", estimate.diagnostics.get("pct_j0_in_j1", 100)
        if _went_further(estimate, steps):
            step = f"step {estimate.diagnostics['step_kept']}"
            text = f"{at}, {step} is reported, as it fits clearly better than step 3."
            if estimate.fresh:
                text = f"{at} the paper's steps fail, so {step} from a fresh start is reported."
            elif estimate.crowded:
                text = f"{at}, {step} is reported, as step 3 keeps rows that lie at the limit."
            yield Note(text, None, estimate.q)
        elif estimate.shortfall > CLEAR_GAIN and estimate.status != DOUBTFUL:
            text = (
                f"{at} the steps stop short: further ones lower the objective by "
                f"{estimate.shortfall:.0f} rows' mean loss, so these estimates may be far off. "
                "Use steps='auto'."
            )
            yield Note(text, ConvergenceWarning, estimate.q)
        elif overlap < _LEAST_OVERLAP:
            text = (
                f"{at}, step 2 keeps only {overlap:.0f}% of the rows that step 1 selected. Try a "
                "more flexible selector=, or a larger drop1."
            )
            yield Note(text, None, estimate.q)


def on_trust(
    sample: CensoredSample, estimates: Sequence[QuantileEstimate], inference: Inference, refit: str
) -> Iterator[Note]:
    least = min(_BARELY, sample.size / 10)
    for estimate in estimates:
        at = f"At q = {estimate.q:g}"
        if estimate.status == DOUBTFUL:
            text = (
                f"{at} the fit is no better than predicting the limit for every row, so its "
                "estimates mean nothing. Use cqiv with steps='auto', or a quantile further from "
                "the limit."
            )
            yield Note(text, ConvergenceWarning, estimate.q)
        elif estimate.gain < least and (lead := lead_on_limit(sample, estimate)) < least:
            text = (
                f"{at} the model is barely identified: the fit beats the limit itself by only "
                f"{lead:.1f} rows' mean loss. Expect estimates that are biased, and less "
                "precise than they seem, and prefer a quantile further from the limit."
            )
            yield Note(text, SpecificationWarning, estimate.q)
        elif estimate.plane and (doubt := _on_errors(sample, estimate, inference, refit)):
            yield Note(f"{at} {doubt}", SpecificationWarning, estimate.q)


def _on_errors(
    sample: CensoredSample, estimate: QuantileEstimate, inference: Inference, refit: str
) -> str:
    """Why a cheaper kind of standard error than the full bootstrap's is too small, if it is."""
    if inference.bootstraps and refit != "full":
        most = _MOST_BORDERLINE_ABSORBED if isinstance(sample, AbsorbedSample) else _MOST_BORDERLINE
        if (share := borderline_rows(sample, estimate)) > most:
            return (
                f"the choice of rows is uncertain: for each 100 fitted, {100 * share:.0f} have a "
                f"fit within two standard errors of the limit. refit={refit!r} leaves that error "
                "out, so its intervals are too short. Use refit='full'."
            )
    elif inference.cov_type == "analytic":
        rows, width = estimate.diagnostics["n_selected"], len(sample.problem.regressors)
        if rows < _ROWS_FOR_A_FORMULA * width:
            return (
                f"only {rows:,} rows are selected for {width} coefficients. Analytic errors are "
                f"too small with under {_ROWS_FOR_A_FORMULA} for each: use the default bootstrap."
            )
    return ""


def borderline_rows(sample: CensoredSample, estimate: QuantileEstimate) -> float:
    """The rows whose fit is within two standard errors of a limit, for each row fitted.

    The errors are rough ones, which take the residuals to be asymmetric Laplace: their density at
    zero is then q (1 - q) over the mean check loss.
    """
    plane, rows, q = estimate.plane, estimate.fitted_rows, estimate.q
    assert plane is not None
    assert rows is not None
    regressors = sample.problem.regressors
    residuals = (sample.problem.outcome - plane.values(regressors))[rows]
    loss = np.average(_capped_losses(residuals, q), weights=sample.weights[rows])
    errors = loss * np.sqrt(_fit_variances(sample, rows) / (q * (1 - q)))
    near = sample.active & (np.abs(sample.margin(plane)) < 2 * errors)
    return np.count_nonzero(near) / np.count_nonzero(rows)


def _fit_variances(sample: CensoredSample, rows: Mask) -> Array:
    """That of a least-squares fit at every row. An absorbed effect adds that of its rows' mean."""
    regressors = sample.problem.regressors
    if not isinstance(sample, AbsorbedSample):
        return FittedRows(regressors, rows).variances
    factors = sample.factors
    shares, groups = 1 / np.maximum(factors.sums(rows), 1), factors.codes[0]
    means = np.array([factors.sums(column * rows) * shares for column in regressors])
    return FittedRows(regressors - means[:, groups], rows).variances + factors.at_rows(shares)


def lead_on_limit(sample: CensoredSample, estimate: QuantileEstimate) -> float:
    """The estimate's `gain`, in a mean loss that a few huge outcomes cannot inflate."""
    assert estimate.plane is not None
    y, weights, q = sample.problem.outcome, sample.weights, estimate.q
    fit = sample.limits.clip(estimate.plane.values(sample.problem.regressors))
    capped = _capped_losses(np.nan_to_num(y - fit), q) @ weights
    return estimate.gain * sample.objective(estimate.plane, q) / capped if capped else np.inf


def _capped_losses(residuals: Array, q: float) -> Array:
    losses = residuals * (q - (residuals < 0))
    capped: Array = np.minimum(losses, np.quantile(losses, 0.99, method="lower"))
    return capped
