"""What Tobit and Heckman share: a maximum-likelihood estimate, and predictions under normality."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._design.precision import last_place
from cqreg._effects.responses import Response
from cqreg._errors import OK, ConvergenceWarning, DataError
from cqreg._fit.options import Inference
from cqreg._fit.record import Extra
from cqreg._fit.solution import Note, Solution
from cqreg._inference.sandwich import outer_sum
from cqreg._saving.kinds import Fields
from cqreg._saving.schema import COUNT, NUMBER, store
from cqreg._solvers.likelihood import LOG_ROOT_TWO_PI
from cqreg._solvers.smoothing.density import normal_density
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import listing

ARGUMENTS = """
cov_type : {"analytic", "robust", "weighted_bootstrap", "pairs_bootstrap", "jackknife", "none"}
    ``"analytic"`` is the observed information and ``"robust"`` the sandwich, each
    corrected for the first of two steps. With `cluster`, both are the clustered sandwich.
"""


@dataclass(frozen=True)
class Likelihood(Extra):
    llf: float
    n_parameters: int


store("likelihood", Fields(Likelihood, llf=NUMBER, n_parameters=COUNT))


@dataclass(frozen=True)
class LikelihoodEstimate:
    """`covariance` trusts the model; `influence` has each row's part in the error, for sandwiches.

    `drift` is None at a maximum, and otherwise the direction in which `values` were still
    moving. `internal` is the search's own parameter vector, a start for replications.

    For p parameters, `values` is (p,), `covariance` (p, p), and `influence` (p, n).
    """

    values: Array
    covariance: Array
    influence: Array
    llf: float
    n_parameters: int
    drift: Array | None
    internal: Array


def standardised_outcome(design: Design) -> tuple[Whitened, Array, Array, float]:
    """Whitened regressors, the least-squares fit on them, its residuals in a unit, and the unit."""
    regressors = Whitened(design.regressors.matrix, design.regressors.upper)
    shift = regressors.least_squares(design.outcome, design.weights)
    rest = design.outcome - shift @ regressors.rows
    unit = float(np.sqrt(weighted.mean(rest**2, design.weights)))
    stored = last_place(design.outcome)
    if unit <= (1e-12 * np.abs(design.outcome).max() if stored is None else stored.max()):
        raise DataError(
            f"The regressors fit {design.outcome_name!r} exactly, so its errors have no "
            "distribution to estimate. Look for a regressor that is computed from the outcome."
        )
    return regressors, shift, rest / unit, unit


def likelihood_solution(
    title: str,
    design: Design,
    names: tuple[str, ...],
    n_ancillary: int,
    estimate: LikelihoodEstimate,
    replicate: Callable[[Array], Array],
    inference: Inference,
    notes: Sequence[Note] = (),
    controls: Sequence[int] = (),
    *,
    convention: str,
) -> Solution:
    def covariance(clusters: Positions | None) -> Array:
        if clusters is None and inference.cov_type == "analytic":
            return estimate.covariance
        n = design.whole.nobs
        factor = n / (n - 1) if clusters is None and convention == "stata" else 1.0
        return factor * outer_sum(estimate.influence, n, clusters)

    notes = list(notes)
    if estimate.drift is not None:
        moving = np.abs(estimate.drift) / (np.abs(estimate.values) + 1e-300)
        drifting = listing(dict.fromkeys(np.array(names)[moving > 0.1 * moving.max()]))
        text = (
            f"The search did not converge: {drifting} kept moving, so the likelihood may have no "
            "maximum. This happens where a regressor predicts censoring or selection perfectly, "
            "or rho tends to 1 or -1. Take that regressor out, or try another method."
        )
        notes.append(Note(text, ConvergenceWarning))
    if (
        design.specification.weights
        and inference.cov_type == "analytic"
        and inference.cluster is None
    ):
        text = (
            "These errors treat the weights as relative frequencies. "
            "For sampling weights, use cov_type='robust'."
        )
        notes.append(Note(text))
    return Solution(
        title,
        names,
        estimate.values[None],
        [{"status": OK if estimate.drift is None else "not converged"}],
        lambda: replicate,
        covariance,
        n_ancillary=n_ancillary,
        notes=notes,
        control_terms=controls,
        extras=[Likelihood(estimate.llf, estimate.n_parameters)],
    )


@dataclass(frozen=True)
class _Truncation:
    """A standard normal variable between two limits: its chance, and moments given that."""

    chance: Array
    mean: Array
    variance: Array

    @classmethod
    def of(cls, index: Array, sigma: Array, limits: Limits) -> _Truncation:
        low, high = (limits.lower - index) / sigma, (limits.upper - index) / sigma
        near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
        with np.errstate(all="ignore"):
            log_chance = log_ndtr(near) + np.log1p(-np.exp(log_ndtr(far) - log_ndtr(near)))
            at_low, at_high = (
                np.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI - log_chance) for z in (low, high)
            )
        mean = at_low - at_high
        variance = 1 + _finite(low) * at_low - _finite(high) * at_high - mean**2
        return cls(np.exp(log_chance), mean, variance)


def _finite(values: Array | float) -> Array:
    return np.where(np.isinf(values), 0.0, values)


class ObservedMean(Response):
    """The latent mean held within the limits, plus what the error carries across each of them.

    Written so, a mean that is very near a limit keeps its digits, which an elasticity needs.
    """

    def level(self, index: Array, params: Array, limits: Limits) -> Array:
        values, sigma = limits.clip(index[0]), params[:, -1:]
        for sign, limit in limits.sides:
            beyond = -np.abs(limit - index[0]) / sigma
            values = values + sign * sigma * (
                _finite(beyond) * ndtr(beyond) + normal_density(beyond)
            )
        return limits.clip(values)

    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        inside = [ndtr(sign * (index[0] - c) / params[:, -1:]) for sign, c in limits.sides]
        values: Array = change[0] * (sum(inside) - (len(inside) - 1))
        return values


class UncensoredMean(Response):
    def level(self, index: Array, params: Array, limits: Limits) -> Array:
        sigma = params[:, -1:]
        values: Array = index[0] + sigma * _Truncation.of(index[0], sigma, limits).mean
        return values

    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        values: Array = change[0] * _Truncation.of(index[0], params[:, -1:], limits).variance
        return values


class UncensoredChance(Response):
    def bounds(self, limits: Limits) -> Limits:
        return Limits(0.0, 1.0)

    def level(self, index: Array, params: Array, limits: Limits) -> Array:
        return _Truncation.of(index[0], params[:, -1:], limits).chance

    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        sigma = params[:, -1:]
        part = _Truncation.of(index[0], sigma, limits)
        values: Array = change[0] * part.chance * part.mean / sigma
        return values


class SelectedMean(Response):
    """The last parameter is the inverse Mills ratio's coefficient."""

    uses_limits, uses_selection = False, True

    def level(self, index: Array, params: Array, limits: Limits) -> Array:
        values: Array = index[0] + params[:, -1:] * _selection(index).mean
        return values

    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        values: Array = change[0] + params[:, -1:] * (_selection(index).variance - 1) * change[1]
        return values


def _selection(index: Array) -> _Truncation:
    return _Truncation.of(index[1], np.ones(1), Limits(0.0))
