"""What normal errors of constant scale imply for the residuals of Tobit and Heckman fits.

With u the standardised error and H_k the Hermite polynomials, each H_k(u) has a known mean given
what is seen of the row. The residuals r_k are the departures from those means. r_1 and r_2 give
the estimating equations, r_3 and r_4 measure skewness and kurtosis, and r_2 times a regressor
measures heteroskedasticity (Pagan and Vella, 1989).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import log_ndtr, ndtr, ndtri

from cqreg._models.normal import heckman_likelihood as heckman
from cqreg._models.normal import tobit_likelihood as tobit
from cqreg._solvers.likelihood import LOG_ROOT_TWO_PI, fit_binary, row_terms
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array, Mask, Positions

_ORDER = 4
# A limit this many deviations away is as good as none.
_FAR = 30.0

# Draws standard normal errors, one a row, that are as alike within clusters as these residuals.
Noise = Callable[[Array], Array]


@dataclass(frozen=True)
class Moments:
    """Sums of residuals times instruments, each of which has mean zero under the model.

    A condition is a residual's number and its instruments. `fitted` are the estimating equations.
    `covariance[j, k]` is that of two residuals in each row. The parameters move each row through
    a few indices: `directions[j]` is the derivative of index j in its parameters, and
    `slopes[k, j]` the expected derivative of residual k in that index.

    For r residuals, `residuals` is (r, n), `covariance` (r, r, n), and `slopes` (r, indices, n).
    """

    residuals: Array
    covariance: Array
    slopes: Array
    directions: Sequence[Array]
    fitted: Sequence[tuple[int, Array]]
    normality: Sequence[tuple[int, Array]]
    homoskedasticity: Sequence[tuple[int, Array]]
    control: Sequence[tuple[int, Array]] = ()


@dataclass(frozen=True)
class CensoredErrors:
    """A Tobit fit in deviations from its latent mean: `errors` lie within `lower` and `upper`.

    `regressors` include any controls and their instruments. Moments that are purged of all those
    scores do not move with the first stage's error, so the controls can be taken as given.
    `interactions` are the products of the controls and the excluded instruments.

    `scale_terms` and `interactions` are (terms, n); `errors`, the limits and `weights` are (n,).
    """

    regressors: Whitened
    scale_terms: Array
    errors: Array
    lower: Array
    upper: Array
    weights: Array
    interactions: Array

    @classmethod
    def of(
        cls,
        problem: tobit.TobitProblem,
        params: Array,
        gaps: tuple[Array, Array],
        variables: Array,
        n_excluded: int,
        weights: Array,
        rows: Positions,
    ) -> CensoredErrors:
        """`gaps` are the limits less the outcome, and the scale may depend on `variables`."""
        own, w = problem.own, weights[rows]
        controls = problem.errors(params)[:, rows]
        x, precision = np.vstack([problem.regressors.rows[:, rows], controls]), params[own - 1]
        errors = precision * problem.y[rows] - params[: own - 1] @ x
        lower, upper = (errors + gap[rows] * precision / problem.unit for gap in gaps)
        regressors = Whitened.of(np.vstack([x, problem.instruments[:, rows]]), w)[0]
        terms = np.vstack(_scale_terms(np.vstack([variables[:, rows], controls]), w))
        excluded = problem.instruments[len(problem.instruments) - n_excluded :, rows]
        interactions = (controls[:, None] * excluded).reshape(-1, len(w))
        return cls(regressors, terms, errors, lower, upper, w, interactions)

    def moments(self) -> Moments:
        lower, upper = np.clip([self.lower, self.upper], -_FAR, _FAR)
        residuals = _hermite(self.errors, _ORDER)[1:]
        inside = np.zeros((2 * _ORDER + 1, len(lower)))
        inside[0], covariance = 1.0, np.zeros((_ORDER, _ORDER, len(lower)))
        signs = (-1.0) ** np.arange(2 * _ORDER + 1)[:, None]
        for edge, beyond, flip in (
            (-lower, self.errors <= self.lower, signs),
            (upper, self.errors >= self.upper, signs**2),
        ):
            if edge.min() < _FAR:
                means, chance = flip * _tail_means(edge, 2 * _ORDER), ndtr(-edge)
                own = means[1 : _ORDER + 1]
                inside -= chance * means
                covariance += chance * own[:, None] * own
                residuals = np.where(beyond, own, residuals)
        covariance += _products() @ inside
        x, one = self.regressors.rows, np.ones((1, len(lower)))
        # The scores of the mean and the scale are r_1 and r_2: the information equality applies.
        slopes = -covariance[:, :2]
        return Moments(
            residuals,
            covariance,
            slopes,
            directions=(x, one),
            fitted=((0, x), (1, one)),
            normality=((2, one), (3, one)),
            homoskedasticity=((1, self.scale_terms),),
            control=((0, self.interactions),),
        )

    def redraw(self, noise: Noise, residuals: Array) -> CensoredErrors:
        """The fit to a new sample from the model. `residuals` are those of `moments`."""
        x, y = self.regressors.rows, np.clip(noise(residuals[0]), self.lower, self.upper)
        side, none = 1.0 * (y <= self.lower) - (y >= self.upper), np.empty((0, len(y)))
        problem = tobit.TobitProblem(
            self.regressors, y, side, np.zeros(len(x)), 1.0, none, none, np.empty(0)
        )
        params = tobit.maximum_likelihood(problem, self.weights, joint=False)[0]
        errors, lower, upper = params[-1] * np.array([y, self.lower, self.upper]) - params[:-1] @ x
        return replace(self, errors=errors, lower=lower, upper=upper)


@dataclass(frozen=True)
class SelectedErrors:
    """A two-step Heckman fit. `regressors`, `scale_terms` and `errors` are 0 in unselected rows.

    `events` are what the probit was fitted to: `selected`, but in a redrawn sample.

    The regressors and terms are (terms, n) over all n rows, and the other arrays (n,).
    """

    regressors: Array
    selectors: Array
    scale_terms: Array
    selection_terms: Array
    errors: Array
    index: Array
    rho: float
    selected: Mask
    events: Mask
    weights: Array

    @classmethod
    def of(
        cls,
        problem: heckman.HeckmanProblem,
        values: Array,
        variables: tuple[Array, Array],
        weights: Array,
        rows: Positions,
    ) -> SelectedErrors:
        """`values` are the two steps' before `in_units`; `variables` each equation's regressors."""
        p, w, selected = len(problem.shift), weights[rows], problem.selected[rows]
        seen = (np.cumsum(problem.selected) - 1)[rows[selected]]
        x, selectors = problem.regressors.rows[:, seen], problem.selectors.rows[:, rows]
        errors = (problem.y[seen] - values[:p] @ x) / values[-3]
        own = _scale_terms(variables[0][:, seen], w[selected])
        others = _scale_terms(variables[1][:, rows[selected]], w[selected])[0]
        return cls(
            _spread_out(x, selected),
            selectors,
            _spread_out(np.vstack([*own, others]), selected),
            _scale_terms(variables[1][:, rows], w)[0],
            _spread_out(errors, selected),
            values[p:-3] @ selectors,
            float(values[-2]),
            selected,
            selected,
            w,
        )

    def moments(self) -> Moments:
        """Residual 0 is the probit's. The indices are its own, the mean, the scale and rho."""
        index, selected, n = np.clip(self.index, -_FAR, _FAR), self.selected, len(self.index)
        # Given selection, the mean of H_k(u) is rho^k times that of H_k of the selection error.
        tail, orders = _tail_means(-index, 2 * _ORDER), np.arange(2 * _ORDER + 1)[:, None]
        means, mills, k = self.rho**orders * tail, tail[1], orders[1 : _ORDER + 1]
        own, opposite = means[1 : _ORDER + 1], _tail_means(index, 1)[1]
        residuals = np.vstack(
            [
                np.where(self.events, mills, -opposite),
                selected * (_hermite(self.errors, _ORDER)[1:] - own),
            ]
        )
        covariance = np.zeros((_ORDER + 1, _ORDER + 1, n))
        covariance[0, 0] = mills * opposite
        covariance[1:, 1:] = selected * (_products() @ means - own[:, None] * own)
        slopes = np.zeros((_ORDER + 1, 4, n))
        slopes[0, 0] = -covariance[0, 0]
        slopes[1:, 0] = own * mills - self.rho**k * tail[2 : _ORDER + 2]
        slopes[1:, 1] = -k * means[:_ORDER]
        slopes[1:, 2] = -k * (own + (k - 1) * means[[0, *range(_ORDER - 1)]])
        slopes[1:, 3] = -k * self.rho ** (k - 1) * tail[1 : _ORDER + 1]
        slopes[1:] *= selected
        one, bounded = np.ones((1, n)), _bounded(index)
        return Moments(
            residuals,
            covariance,
            slopes,
            directions=(self.selectors, self.regressors, one, one),
            fitted=((0, self.selectors), (1, np.vstack([self.regressors, mills])), (2, one)),
            normality=(
                (3, one),
                (4, one),
                # The probit's link, and the shape of the correction.
                (0, np.array([bounded**2, index * bounded**2])),
                (1, mills * np.array([bounded, bounded**2])),
            ),
            homoskedasticity=((2, self.scale_terms), (0, bounded * self.selection_terms)),
        )

    def redraw(self, noise: Noise, residuals: Array) -> SelectedErrors:
        """The fit to a new sample from the model. `residuals` are those of `moments`.

        The outcome's regressors are known in the selected rows only. So those rows get new
        outcomes given their selection, and the probit gets a draw of its own: the two sets of
        moments are uncorrelated in any case.
        """
        seen, w = self.selected, self.weights
        events = self.index + noise(residuals[0]) > 0
        shocks = -ndtri(ndtr(-noise(residuals[1])) * ndtr(np.maximum(self.index, -_FAR)))
        y = (self.rho * shocks + np.sqrt(1 - self.rho**2) * noise(residuals[1]))[seen]
        index = fit_binary(self.selectors, events, w, "probit").params @ self.selectors
        _, mills, shrink = row_terms(index[seen], seen[seen], np.ones(len(y)), "probit")
        x = np.vstack([self.regressors[:, seen], mills])
        coefficients, sigma, _ = heckman.second_step(x, y, shrink, w[seen])
        errors = _spread_out((y - coefficients[:-1] @ x[:-1]) / sigma, seen)
        rho = float(coefficients[-1] / sigma)
        return replace(self, errors=errors, index=index, rho=rho, events=events)


def _hermite(values: Array, order: int) -> Array:
    return hermite_e.hermevander(values, order).T


def _tail_means(edge: Array, order: int) -> Array:
    """The means of H_0 to H_order of a standard normal variable, given that it exceeds `edge`."""
    hazard = np.exp(-(edge**2) / 2 - LOG_ROOT_TWO_PI - log_ndtr(-edge))
    return np.vstack([np.ones(len(edge)), hazard * _hermite(edge, order - 1)])


@cache
def _products() -> Array:
    """H_j H_k for j and k from 1, as a combination of H_0, H_1, and so on."""
    table, units = np.zeros((_ORDER, _ORDER, 2 * _ORDER + 1)), np.eye(_ORDER + 1)[1:]
    for j, k in product(range(_ORDER), repeat=2):
        table[j, k, : j + k + 3] = hermite_e.hermemul(units[j], units[k])
    return table


def _bounded(values: Array) -> Array:
    """Nearly the values within 1 of zero, and never beyond 2: no few rows can decide a test."""
    return 2 * np.tanh(values / 2)


def _scale_terms(variables: Array, weights: Array) -> tuple[Array, Array]:
    """The variables that vary, standardised and bounded, and the squares of all but dummies."""
    low, high = variables.min(axis=1, keepdims=True), variables.max(axis=1, keepdims=True)
    varying = (low < high).ravel()
    graded = ((low < variables) & (variables < high)).any(axis=1)[varying]
    shares = weights / weights.sum()
    centred = variables[varying] - (variables[varying] @ shares)[:, None]
    terms = _bounded(centred / np.sqrt(centred**2 @ shares + 1e-300)[:, None])
    return terms, terms[graded] ** 2


def _spread_out(values: Array, selected: Mask) -> Array:
    everywhere = np.zeros((*values.shape[:-1], len(selected)))
    everywhere[..., selected] = values
    return everywhere
