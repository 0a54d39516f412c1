"""Heckman's normal selection model, in two steps or by maximum likelihood.

Both report (β, γ, σ, ρ, ρσ): the outcome equation, the selection equation, the outcome error's
deviation, its correlation with the selection error, and the inverse Mills ratio's coefficient.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from cqreg._design.design import Design
from cqreg._models.normal.likelihood import LikelihoodEstimate, standardised_outcome
from cqreg._solvers.likelihood import LOG_ROOT_TWO_PI, fit_binary, invert, maximise, row_terms
from cqreg._solvers.whitening import Whitened, factorise, gram
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask


@dataclass(frozen=True)
class HeckmanProblem:
    """`regressors` and `y` cover the selected rows, and `selectors` all of them.

    `y` is the outcome less its least-squares fit `shift`, in units of `unit`. With endogenous
    regressors, `instruments` has every exogenous variable in the selected rows, whitened.

    With s of the n rows selected, `y` is (s,), `shift` (k,), and `selected` (n,).
    """

    regressors: Whitened
    y: Array
    shift: Array
    unit: float
    selectors: Whitened
    selected: Mask
    instruments: Array | None = None

    @classmethod
    def of(cls, design: Design, exogenous: Array | None = None) -> HeckmanProblem:
        first = design.whole
        regressors, shift, y, unit = standardised_outcome(design)
        selectors = Whitened(first.regressors.matrix, first.regressors.upper)
        instruments = None if exogenous is None else Whitened.of(exogenous, design.weights)[0].rows
        return cls(regressors, y, shift, unit, selectors, first.outcome == 1, instruments)

    def mills(self, weights: Array) -> Array:
        """The inverse Mills ratio in the selected rows."""
        index = (
            fit_binary(self.selectors.rows, self.selected, weights, "probit").params
            @ self.selectors.rows
        )
        return row_terms(index, self.selected, np.ones(len(weights)), "probit")[1][self.selected]

    def spans(self, column: Array, weights: Array) -> bool:
        both = np.vstack([self.regressors.rows, column])
        return not factorise(both, weights[self.selected]).kept.all()

    def in_units(self, estimate: LikelihoodEstimate) -> LikelihoodEstimate:
        scales = np.diag([self.unit, 1.0, self.unit])
        to_units = block_diag(self.unit * self.regressors.inverse, self.selectors.inverse, scales)
        values = to_units @ estimate.values
        values[: len(self.shift)] += self.regressors.original(self.shift)
        return replace(
            estimate,
            values=values,
            covariance=to_units @ estimate.covariance @ to_units.T,
            influence=to_units @ estimate.influence,
            drift=None if estimate.drift is None else to_units @ estimate.drift,
        )


def two_step(problem: HeckmanProblem, weights: Array) -> LikelihoodEstimate:
    return problem.in_units(_two_step(problem, weights))


def second_step(
    x: Array, y: Array, shrink: Array, weights: Array, fitted: Array | None = None
) -> tuple[Array, float, Array]:
    """The coefficients of `x`, whose last row is the Mills ratio; σ; and the inverse of F'F.

    F is `x`, or for two-stage least squares its `fitted` values.
    """
    fitted = x if fitted is None else fitted
    bread = invert(gram(fitted, weights))
    coefficients = bread @ (fitted @ (weights * y))
    residuals, slope = y - coefficients @ x, coefficients[-1]
    # Outside [-1, 1] the implied correlation is cut back, and σ with it, as Stata does.
    sigma = max(np.sqrt(weighted.mean(residuals**2 + slope**2 * shrink, weights)), abs(slope))
    return coefficients, sigma, bread


def _two_step(problem: HeckmanProblem, weights: Array) -> LikelihoodEstimate:
    """A probit, then least squares with its inverse Mills ratio. σ and ρ get no standard error.

    With instruments the second step is two-stage least squares, as in Wooldridge (2002, 17.4.2).
    """
    selectors, selected = problem.selectors.rows, problem.selected
    probit = fit_binary(selectors, selected, weights, "probit")
    _, scores, bends = row_terms(
        probit.params @ selectors, selected, np.ones(len(weights)), "probit"
    )
    mills, shrink, w = scores[selected], bends[selected], weights[selected]
    x = regressors = np.vstack([problem.regressors.rows, mills])
    if problem.instruments is not None:
        z = np.vstack([problem.instruments, mills])
        x = np.linalg.lstsq(gram(z, w), (z * w) @ regressors.T, rcond=1e-13)[0].T @ z
    coefficients, sigma, bread = second_step(regressors, problem.y, shrink, w, x)
    residuals, slope = problem.y - coefficients @ regressors, coefficients[-1]
    first = invert(probit.information)

    passed = slope * bread @ (x * (w * shrink)) @ selectors[:, selected].T
    passed = np.vstack([passed, np.eye(len(first))])
    covariance = passed @ first @ passed.T
    covariance[: len(x), : len(x)] += bread @ gram(x, w * (sigma**2 - slope**2 * shrink)) @ bread
    influence = passed @ first @ (selectors * (weights * scores))
    influence[: len(x), selected] += bread @ (x * (w * residuals))

    # Put the Mills coefficient last, after two places for σ and ρ.
    p, size = len(x) - 1, len(passed)
    arrange = np.insert(
        np.eye(size)[[*range(p), *range(p + 1, size), p]], [size - 1] * 2, 0, axis=0
    )
    values = arrange @ np.r_[coefficients, probit.params]
    values[-3:-1] = sigma, slope / sigma
    drift = None if probit.converged else arrange @ np.r_[np.zeros(len(x)), probit.last_step]
    covariance = arrange @ covariance @ arrange.T
    return LikelihoodEstimate(values, covariance, arrange @ influence, np.nan, size, drift, values)


def _likelihood(
    problem: HeckmanProblem, params: Array, weights: Array
) -> tuple[float, Array, Array]:
    """The value, each row's score and the information, in (β/σ, γ, 1/σ, ρ/√(1 - ρ²))."""
    p, selected, selectors = len(problem.shift), problem.selected, problem.selectors.rows
    precision, odds = params[-2:]
    stretch, seen = np.hypot(1.0, odds), weights * selected
    # Derivatives of the standardised residual u, and of the probit's argument t.
    du, dt = np.zeros((2, len(params), len(weights)))
    du[:p, selected], du[-2, selected] = -problem.regressors.rows, problem.y
    u, index, factor = params @ du, params[p:-2] @ selectors, np.where(selected, stretch, 1.0)
    dt += odds * du
    dt[p:-2], dt[-1] = selectors * factor, selected * (u + index * odds / stretch)

    llf, score, curvature = row_terms(factor * index + odds * u, selected, weights, "probit")
    llf += seen @ (np.log(precision) - LOG_ROOT_TWO_PI - u**2 / 2)
    scores = dt * score - du * (seen * u)
    scores[-2] += seen / precision
    information = gram(dt, curvature) + gram(du, seen)
    information[-2, -2] += seen.sum() / precision**2
    cross = du @ score
    cross[p:-2] = selectors @ (score * selected) * odds / stretch
    cross[-1] = (score * selected) @ index / stretch**3 / 2
    information[-1] -= cross
    information[:, -1] -= cross
    return llf, scores, information


def maximum_likelihood(
    problem: HeckmanProblem, weights: Array, start: Array | None = None
) -> LikelihoodEstimate:
    p = len(problem.shift)

    def likelihood(params: Array) -> tuple[float, Array, Array]:
        llf, scores, information = _likelihood(problem, params, weights)
        return llf, scores.sum(axis=1), information

    starts = [start]
    if start is None:
        # The likelihood can have two peaks: start from the two-step fit and from no selection.
        guess = _two_step(problem, weights).values
        sigma, rho = guess[-3], np.clip(guess[-2], -0.9, 0.9)
        starts = [
            np.r_[guess[:p] / sigma, guess[p:-3], 1 / sigma, rho / np.sqrt(1 - rho**2)],
            np.r_[np.zeros(p), guess[p:-3], 1.0, 0.0],
        ]
    peaks = [maximise(likelihood, guess, weights.sum()) for guess in starts if guess is not None]
    peak = max(peaks, key=lambda candidate: (candidate.converged, candidate.llf))
    params = peak.params
    llf, scores, information = _likelihood(problem, params, weights)

    sigma, stretch = 1 / params[-2], np.hypot(1.0, params[-1])
    rho = params[-1] / stretch
    values = np.r_[params[:p] * sigma, params[p:-2], sigma, rho, rho * sigma]
    jacobian = np.eye(len(values), len(params))
    jacobian[:p] *= sigma
    jacobian[:p, -2] = -values[:p] * sigma
    jacobian[-3:, -2:] = [[-(sigma**2), 0], [0, stretch**-3], [-rho * sigma**2, sigma / stretch**3]]
    bread = jacobian @ invert(information)
    llf -= weights @ problem.selected * np.log(problem.unit)
    drift = None if peak.converged else np.append(peak.last_step, 0.0)
    return problem.in_units(
        LikelihoodEstimate(
            values, bread @ jacobian.T, bread @ scores, llf, len(params), drift, params
        )
    )


@dataclass(frozen=True)
class Replication:
    """Maximum likelihood from `start`, or two steps without one."""

    problem: HeckmanProblem
    start: Array | None

    def __call__(self, weights: Array) -> Array:
        if self.start is None:
            return two_step(self.problem, weights).values[None]
        estimate = maximum_likelihood(self.problem, weights, self.start)
        values = estimate.values[None]
        return values if estimate.drift is None else np.full_like(values, np.nan)
