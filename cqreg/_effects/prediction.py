"""Predictions, with their standard errors and intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cqreg._design.encoder import require_finite
from cqreg._design.limits import Limits
from cqreg._effects.predictor import FittedEquation, Rows, Shifts, undetermined
from cqreg._effects.responses import Clipped, Latent
from cqreg._errors import DataError
from cqreg._fit.record import RowResults
from cqreg._inference.estimates import Estimates, critical_value
from cqreg._inference.propagation import Probes
from cqreg._support import checks
from cqreg._support.arrays import Array, blocks
from cqreg._support.habits import Advising, alias, by_name


def predict(
    equation: FittedEquation, data: object, vrank: object, rearrange: bool
) -> pd.Series | pd.DataFrame:
    """The response at the rows of `data`, or if that is None, of the sample."""
    rows = _rows(equation, data, vrank)
    values = _evaluate(equation, rows, rearrange, with_errors=False)[0]
    return labelled_rows(values, rows.index, equation.estimates)


class Prediction(Advising):
    """Predictions with their uncertainty, given each row's control.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        Shaped like the result of ``predict``.
    predicted_mean, se_mean
        statsmodels' names for them.
    """

    _degrees: Array | None = None

    predicted_mean, se_mean = alias("predicted"), alias("se")
    _advice = by_name(
        {"se_obs var_resid": "For one outcome's range, predict a low and a high quantile."}
    )

    def __init__(
        self, equation: FittedEquation, data: object, vrank: object, rearrange: bool
    ) -> None:
        rows, response = _rows(equation, data, vrank), equation.response
        self._estimates, self._index = equation.estimates, rows.index
        self._values, self._errors, self._degrees = _evaluate(
            equation, rows, rearrange, with_errors=True
        )
        self._centre, self._spread = self._values, self._errors
        if isinstance(response, Clipped):
            # The interval of a censored quantile is that of the latent one, censored.
            latent = replace(equation, response=Latent(""))
            self._centre, self._spread, self._degrees = _evaluate(
                latent, rows, rearrange, with_errors=True
            )
        bounds = response.bounds(equation.predictor.limits(rows, response))
        self._bounds = np.full((2, len(self._index)), np.nan)
        self._bounds[0, rows.present] = bounds.lower
        self._bounds[1, rows.present] = bounds.upper
        self.predicted = labelled_rows(self._values, self._index, self._estimates)
        self.se = labelled_rows(self._errors, self._index, self._estimates)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        With a sequence of quantiles the rows are by quantile, and then as in the data. The
        intervals are normal ones, or t where the fit's are, cut back to the prediction's range.
        """
        reach = critical_value(checks.share("alpha", alpha), self._degrees) * self._spread
        low, high = (np.clip(self._centre + sign * reach, *self._bounds) for sign in (-1, 1))
        frames = [
            pd.DataFrame(
                np.transpose(parts), self._index, ["predicted", "se", "ci_lower", "ci_upper"]
            )
            for parts in zip(self._values, self._errors, low, high, strict=True)
        ]
        if not self._estimates.many:
            return frames[0]
        return pd.concat(frames, keys=self._estimates.quantiles, names=["quantile"])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``lower`` and ``upper``, with the rows of `summary_frame`."""
        return self.summary_frame(alpha).iloc[:, 2:].set_axis(["lower", "upper"], axis=1)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def row_results(equation: FittedEquation) -> RowResults:
    design = equation.predictor.design
    outcome = np.full(design.whole.nobs, np.nan)
    outcome[design.sample.rows[design.whole.sample.rows]] = design.outcome
    fitted = _evaluate(equation, _rows(equation, None, None), False, with_errors=False)[0]
    return RowResults(fitted, outcome)


def require_unchanged(equation: FittedEquation, saved: Array) -> None:
    """Evaluated again, the formula must give the `saved` fitted values, and the same controls."""
    predictor = equation.predictor
    same = _agree(saved, row_results(equation).fitted)
    if predictor.fits and (first := predictor.design.endogeneity):
        same &= _agree(predictor.vhat, predictor.controls_at(first.regressors.matrix, first.values))
    if not same:
        raise DataError(
            "The formula no longer gives the fitted values that were saved: a function that it "
            "calls has changed. The tables still hold; to predict, restore the function or fit "
            "again."
        )


def _agree(saved: Array, now: Array) -> bool:
    known = ~np.isnan(saved)
    size = np.abs(saved[known]).max(initial=0.0)
    return saved.shape == now.shape and np.allclose(saved[known], now[known], 0, 1e-6 * size)


def _rows(equation: FittedEquation, data: object, vrank: object) -> Rows:
    if data is None:
        return equation.predictor.sample_rows(equation.response, vrank)
    return equation.predictor.new_rows(data, equation.response, vrank)


def _evaluate(
    equation: FittedEquation, rows: Rows, rearrange: bool, *, with_errors: bool
) -> tuple[Array, Array, Array | None]:
    """Values, errors and any degrees of freedom, by quantile and row; NaN where not determined."""
    predictor, estimates, response = equation.predictor, equation.estimates, equation.response
    values, errors = np.full((2, len(estimates.values), len(rows.index)), np.nan)
    degrees = errors.copy() if with_errors and estimates.freedom else None
    if not len(rows):
        return values, errors, degrees
    if not with_errors:
        estimates = replace(estimates, draws=None, analytic=None)
    probes = Probes.around(estimates, smooth=response.smooth)
    matrix, limits = predictor.matrix(rows, response), predictor.limits(rows, response)
    places = np.flatnonzero(rows.present)
    require_finite(matrix, estimates.names[: len(matrix)])
    shifts = predictor.shifts(rows)
    for block in blocks(len(rows), probes.points[..., 0].size):
        own = shifts[block] if shifts else None
        outputs = _levels(equation, probes.points, matrix[:, block], limits[block], own)
        if rearrange and estimates.quantiles:
            _rearrange(outputs, np.argsort(estimates.quantiles))
        values[:, places[block]] = outputs[:, 0]
        if with_errors:
            errors[:, places[block]] = [probes.errors(each) for each in outputs]
        if degrees is not None:
            degrees[:, places[block]] = [probes.degrees(*each) for each in enumerate(outputs)]
        if with_errors and own:
            added = np.sqrt(own.variances) * (limits[block].margin(outputs[:, 0]) > 0)
            errors[:, places[block]] = np.hypot(errors[:, places[block]], added)
    return values, errors, degrees


def _levels(
    equation: FittedEquation, points: Array, matrix: Array, limits: Limits, shifts: Shifts | None
) -> Array:
    """The response by quantile, coefficient vector and row."""
    outputs = np.empty((*points.shape[:2], matrix.shape[1]))
    for k, (output, params, null) in enumerate(zip(outputs, points, equation.nulls, strict=True)):
        index = equation.predictor.indices(params, matrix, equation.response)
        if shifts:
            index += shifts.values(k, params)
        output[:] = equation.response.level(index, params, limits)
        if shifts:  # A wholly censored level has no latent quantile.
            output[np.isinf(output)] = np.nan
        if len(null):
            output[:, undetermined(null, matrix, shifts, k)] = np.nan
    return outputs


def _rearrange(outputs: Array, order: Array) -> None:
    """Sort each row's known values into the places of its known quantiles."""
    known = np.argsort(np.isnan(outputs[order]), axis=0, kind="stable")
    ranked = np.empty_like(outputs)
    np.put_along_axis(ranked, known, np.sort(outputs, axis=0), axis=0)
    outputs[order] = ranked


def labelled_rows(values: Array, index: pd.Index, estimates: Estimates) -> pd.Series | pd.DataFrame:
    """(Q, n) values as a Series, or as a frame with one column a quantile."""
    if estimates.many:
        return pd.DataFrame(
            values.T, index, pd.Index(estimates.quantiles, name="quantile"), copy=True
        )
    return pd.Series(values[0], index, copy=True)
