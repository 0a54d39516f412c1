"""Newey's (1987) minimum chi-squared estimator of the Tobit model with endogenous regressors.

A Tobit of the outcome on the instruments and the first-stage errors estimates the reduced form.
Its parameters are linear in the structural ones, which generalised least squares then recovers.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from cqreg._errors import CQRegError
from cqreg._models.normal.likelihood import LikelihoodEstimate
from cqreg._models.normal.tobit_likelihood import TobitProblem, maximum_likelihood
from cqreg._solvers.likelihood.newton import invert
from cqreg._solvers.whitening import Whitened, gram
from cqreg._support.arrays import Array


def newey(problem: TobitProblem, weights: Array) -> LikelihoodEstimate:
    """Everything is in the problem's standardised units until the end."""
    (m, n), k, p = problem.d.shape, len(problem.instruments), len(problem.shift)
    two_step, maximum = maximum_likelihood(problem, weights, joint=False)
    x, v = problem.instruments, problem.errors(two_step)
    implied = _implied(problem.regressors.rows, np.vstack([x, v]), m, weights)

    on_instruments = replace(
        problem, regressors=Whitened(x, np.eye(k)), shift=np.zeros(k), unit=1.0, d_units=np.ones(m)
    )
    params, reduced_maximum = maximum_likelihood(on_instruments, weights, joint=False)
    reduced, jacobian = on_instruments.reported(params)
    _, scores, information = on_instruments.censored_part(params, weights, joint=False)
    bread = jacobian @ invert(information)
    spread, influence = bread @ jacobian.T, bread @ scores

    # The error in Π moves the instruments' coefficients, by the control's own effect.
    slopes = two_step[:p] / two_step[problem.own - 1]
    moved = (reduced[k:-1] - implied[k:-1, :p] @ slopes) @ v
    inverse = np.linalg.inv(gram(x, weights))
    spread[:k, :k] += inverse * np.average(moved**2, weights=weights) * n / (n - k)
    influence[:k] += inverse @ (x * (weights * moved))

    weighted = implied.T @ invert(spread)
    covariance, to_units = invert(weighted @ implied), problem.to_units
    solver = to_units @ covariance @ weighted
    values = solver @ reduced
    values[:p] += problem.regressors.original(problem.shift)
    drift = None
    if not (maximum.converged and reduced_maximum.converged):
        drift = solver @ jacobian @ reduced_maximum.last_step
    covariance = to_units @ covariance @ to_units.T
    return LikelihoodEstimate(
        values, covariance, solver @ influence, np.nan, problem.own, drift, two_step
    )


def _implied(regressors: Array, reduced: Array, m: int, weights: Array) -> Array:
    """The matrix that turns (β, γ, σ) into the reduced form's parameters.

    `reduced` has the instruments and then the `m` first-stage errors.
    """
    loadings = np.linalg.solve(gram(reduced, weights), reduced @ (regressors * weights).T)
    if np.abs(regressors - loadings.T @ reduced).max() > 1e-6 * np.abs(regressors).max():
        raise CQRegError(
            "method='newey' needs every regressor in the first stage, and so none that is a "
            "function of an endogenous variable. Use method='mle' or 'two-step'."
        )
    controls = np.eye(len(reduced))[:, len(reduced) - m :]
    implied: Array = block_diag(np.hstack([loadings, controls]), 1.0)
    return implied


def replicate_newey(problem: TobitProblem, weights: Array) -> Array:
    estimate = newey(problem, weights)
    return estimate.values[None] + (0.0 if estimate.drift is None else np.nan)
