"""Tobit maximum likelihood, with endogenous regressors in one step or Smith and Blundell's two.

Given the first-stage errors v = d - Π r, the latent outcome is normal around x'β + v'γ with
deviation σ. The search runs on whitened regressors and a standardised outcome, in Olsen's
parameters (β/σ, γ/σ, 1/σ), in which the Tobit part is concave.

In Newey's (1987) minimum chi-squared estimator, a Tobit
of the outcome on the instruments and the first-stage errors estimates the reduced form. Its
parameters are linear in the structural ones, which generalised least squares then recovers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from cqreg._design.design import Design
from cqreg._errors import CQRegError
from cqreg._models.normal.likelihood import LikelihoodEstimate, standardised_outcome
from cqreg._solvers.likelihood import LOG_ROOT_TWO_PI, Maximum, invert, maximise, row_terms
from cqreg._solvers.whitening import Whitened, gram
from cqreg._support.arrays import Array


@dataclass(frozen=True)
class TobitProblem:
    """`side` is 1 at the left limit, -1 at the right and 0 between.

    `y` is the outcome less its least-squares fit `shift`, in units of `unit`; each variable in `d`
    is an endogenous variable less its own, in units of `d_units`.

    `y` and `side` are (n,), `shift` (k,), `d` (m, n), and `instruments` (exogenous variables, n).
    """

    regressors: Whitened
    y: Array
    side: Array
    shift: Array
    unit: float
    instruments: Array
    d: Array
    d_units: Array

    @classmethod
    def of(cls, design: Design) -> TobitProblem:
        weights, y = design.weights, design.outcome
        regressors, shift, rest, unit = standardised_outcome(design)
        side = 1.0 * (y <= design.limits.lower) - (y >= design.limits.upper)
        instruments = d = np.empty((0, len(y)))
        if design.endogeneity is not None:
            first = design.endogeneity.regressors
            whitened = Whitened(first.matrix, first.upper)
            instruments, values = whitened.rows, design.endogeneity.values
            d = (
                values
                - np.array([whitened.least_squares(v, weights) for v in values]) @ instruments
            )
        d_units = np.sqrt(d**2 @ weights / weights.sum())
        return cls(regressors, rest, side, shift, unit, instruments, d / d_units[:, None], d_units)

    @property
    def own(self) -> int:
        """The number of the Tobit part's parameters. Π and the precision of v follow them."""
        return len(self.shift) + len(self.d) + 1

    @property
    def to_units(self) -> Array:
        """The matrix that takes a change in the standardised (β, γ, σ) to the data's units."""
        scales: Array = block_diag(self.regressors.inverse, np.diag(1 / self.d_units), 1.0)
        return self.unit * scales

    def errors(self, params: Array) -> Array:
        m, k = len(self.d), len(self.instruments)
        errors: Array = (
            self.d - params[self.own : self.own + m * k].reshape(m, k) @ self.instruments
        )
        return errors

    def censored_part(
        self, params: Array, weights: Array, *, joint: bool
    ) -> tuple[float, Array, Array]:
        """The log-likelihood of y given v, each row's score, and the information.

        The derivatives are in the Tobit part's parameters, and with `joint` in Π too.
        """
        p, m, own = len(self.shift), len(self.d), self.own
        slopes = np.vstack([-self.regressors.rows, -self.errors(params), self.y])
        u, precision = params[:own] @ slopes, params[own - 1]
        seen = weights * (self.side == 0)
        llf, score, curvature = row_terms(u, self.side > 0, weights - seen, "probit")
        llf += seen @ (np.log(precision) - LOG_ROOT_TWO_PI - u**2 / 2)
        score, curvature = score - seen * u, curvature + seen
        if joint:
            slopes = np.vstack([slopes, np.kron(params[p : p + m, None], self.instruments)])
        scores, information = slopes * score, gram(slopes, curvature)
        scores[own - 1] += seen / precision
        information[own - 1, own - 1] += seen.sum() / precision**2
        if joint:
            cross = np.kron(np.eye(m), self.instruments @ score)
            information[p : p + m, own:] -= cross
            information[own:, p : p + m] -= cross.T
        return llf, scores, information

    def joint(self, params: Array, weights: Array) -> tuple[float, Array, Array]:
        """The same for y and d together. The last parameters are the precision's lower triangle."""
        (m, n), k, own = self.d.shape, len(self.instruments), self.own
        units = np.zeros((m * (m + 1) // 2, m, m))
        for unit, row, column in zip(units, *np.tril_indices(m), strict=True):
            unit[row, column] = unit[column, row] = 1.0
        precision = np.tensordot(params[own + m * k :], units, 1)
        if np.linalg.eigvalsh(precision).min() <= 0:
            return -np.inf, np.empty((0, n)), np.empty((0, 0))
        v, total, spread = self.errors(params), weights.sum(), np.linalg.inv(precision) @ units
        llf, scores, information = self.censored_part(params, weights, joint=True)
        llf += total * (np.linalg.slogdet(precision)[1] / 2 - m * LOG_ROOT_TWO_PI)
        llf -= ((precision @ v) * v).sum(axis=0) @ weights / 2

        first, turned = slice(own, own + m * k), units @ v
        scores[first] += _crossed(precision @ v * weights, self.instruments)
        traces = np.trace(spread, axis1=1, axis2=2)[:, None]
        scores = np.vstack([scores, (traces - (turned * v).sum(axis=1)) * weights / 2])
        information[first, first] += np.kron(precision, gram(self.instruments, weights))
        information = block_diag(information, total / 2 * np.einsum("sab,tba->st", spread, spread))
        cross = -((turned * weights) @ self.instruments.T).reshape(len(units), m * k)
        information[first.stop :, first], information[first, first.stop :] = cross, cross.T
        return llf, scores, information

    def reported(self, params: Array) -> tuple[Array, Array]:
        """(β, γ, σ) in the data's units, and its derivative in the Tobit part's parameters."""
        own, precision, to_units = self.own, params[self.own - 1], self.to_units
        values = to_units @ np.append(params[: own - 1], 1.0) / precision
        jacobian = to_units / precision
        jacobian[:, -1] = -values / precision
        values[: len(self.shift)] += self.regressors.original(self.shift)
        return values, jacobian


def _crossed(left: Array, right: Array) -> Array:
    return (left[:, None] * right).reshape(-1, right.shape[1])


def _two_steps(problem: TobitProblem, weights: Array, start: Array | None) -> tuple[Array, Maximum]:
    """Least squares for Π, then the Tobit part: all parameters, and the second step's maximum."""
    own, first = problem.own, np.empty(0)
    if len(problem.d):
        rows = problem.instruments
        first = np.linalg.lstsq(gram(rows, weights), rows @ (problem.d * weights).T, rcond=1e-12)[0]
        first = first.T.ravel()

    def likelihood(params: Array) -> tuple[float, Array, Array]:
        llf, scores, information = problem.censored_part(np.r_[params, first], weights, joint=False)
        return llf, scores.sum(axis=1), information

    guess = np.r_[np.zeros(own - 1), 1.0] if start is None else start[:own]
    maximum = maximise(likelihood, guess, weights.sum())
    return np.r_[maximum.params, first], maximum


def maximum_likelihood(
    problem: TobitProblem, weights: Array, start: Array | None = None, *, joint: bool
) -> tuple[Array, Maximum]:
    """All parameters, and the last search: over all of them if `joint`, else the second step's."""
    params, maximum = _two_steps(problem, weights, start)
    if not joint:
        return params, maximum

    def likelihood(params: Array) -> tuple[float, Array, Array]:
        llf, scores, information = problem.joint(params, weights)
        return llf, scores.sum(axis=1), information

    precision = np.linalg.inv(gram(problem.errors(params), weights) / weights.sum())
    guess = np.r_[params, precision[np.tril_indices(len(precision))]]
    maximum = maximise(likelihood, guess, weights.sum())
    return maximum.params, maximum


def tobit(problem: TobitProblem, weights: Array, *, joint: bool) -> LikelihoodEstimate:
    params, maximum = maximum_likelihood(problem, weights, joint=joint)
    own, (values, jacobian) = problem.own, problem.reported(params)
    if joint:
        llf, scores, information = problem.joint(params, weights)
        llf -= weights.sum() * np.log(problem.d_units).sum()
        bread = invert(information)[:own]
        covariance, influence = bread[:, :own], bread @ scores
    else:
        llf, scores, information = problem.censored_part(
            params, weights, joint=bool(len(problem.d))
        )
        covariance = invert(information[:own, :own])
        influence = covariance @ scores[:own]
        if len(problem.d):
            # Murphy and Topel's correction: the second step moves with the error in Π.
            v, rows = problem.errors(params), problem.instruments
            inverse, passed = (
                np.linalg.inv(gram(rows, weights)),
                covariance @ information[:own, own:],
            )
            influence -= passed @ _crossed(v * weights, inverse @ rows)
            spread = np.kron(gram(v, weights) / weights.sum(), inverse)
            covariance = covariance + passed @ spread @ passed.T
    llf -= weights @ (problem.side == 0) * np.log(problem.unit)
    return LikelihoodEstimate(
        values,
        jacobian @ covariance @ jacobian.T,
        jacobian @ influence,
        float(llf),
        len(maximum.params),
        None if maximum.converged else jacobian @ maximum.last_step[:own],
        params,
    )


@dataclass(frozen=True)
class Replication:
    """The search under other weights, from the full sample's maximum."""

    problem: TobitProblem
    start: Array
    joint: bool

    def __call__(self, weights: Array) -> Array:
        params, maximum = maximum_likelihood(self.problem, weights, self.start, joint=self.joint)
        values = self.problem.reported(params)[0][None]
        return values if maximum.converged else np.full_like(values, np.nan)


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
