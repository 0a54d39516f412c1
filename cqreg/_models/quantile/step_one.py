"""Step 1 of the 2015 paper's Algorithm 1: how likely each row is to be clear of the limits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqreg._models.quantile.compiled import shift
from cqreg._models.shared.censored import CensoredSample
from cqreg._solvers.jit import loop, routine
from cqreg._solvers.likelihood import fit_binary, probability, refit_binary
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array, Mask, Positions, is_constant


@dataclass(frozen=True)
class _BinaryFit:
    """One limit's model. `whitening` takes its regressors to the coordinates of `params`."""

    side: int
    clear: Mask
    limited: Mask | None
    limit: Array | None
    whitening: Array
    params: Array


class CompiledStepOne(NamedTuple):
    """The `_BinaryFit`s, stacked. Their whitened `rows` move by `slopes` with the controls.

    For L limits and p coefficients, `clear` and `limited` are (L, n), `rows` (L, p, n), `slopes`
    (L, controls, p), `params` (L, p), and `probabilities` (2, n).
    """

    sides: Positions
    clear: Mask
    limited: Mask
    rows: Array
    slopes: Array
    params: Array
    logit: bool
    probabilities: Array

    @classmethod
    def held(cls, probabilities: Array) -> CompiledStepOne:
        """Nothing to fit: these probabilities stand."""
        masks, vectors = np.empty((0, 0), bool), np.empty((0, 0))
        sides, rows = np.empty(0, np.int64), np.empty((0, 0, 0))
        return cls(sides, masks, masks, rows, rows, vectors, False, probabilities)


@dataclass(frozen=True)
class StepOne:
    """`probabilities` is (2, n): for the lower limit and the upper, infinite if absent."""

    link: str
    fits: tuple[_BinaryFit, ...]
    probabilities: Array

    @classmethod
    def estimate(cls, sample: CensoredSample, selector: Array | None, link: str) -> StepOne:
        """Without a `selector`, the regressors are the outcome equation's and the limit."""
        problem, fits = sample.problem, []
        regressors = problem.regressors if selector is None else selector
        probabilities = np.full((2, len(sample.weights)), np.inf)
        for sign, limit in sample.limits.sides:
            limited = np.broadcast_to(np.isfinite(limit), sample.weights.shape)
            weights, clear, column = sample.weights * limited, problem.outcome != limit, None
            # A fixed limit adds nothing to an intercept.
            if selector is None and (np.ndim(limit) or not is_constant(regressors[0])):
                column = np.where(limited, limit, 0.0)
            whitened, factor = Whitened.of(_with(regressors, column), weights)
            params = fit_binary(whitened.rows, clear, weights, link).params
            whitening = np.zeros((len(params), len(factor.kept)))
            whitening[:, factor.kept] = whitened.inverse.T
            side, some = int(sign < 0), None if limited.all() else limited
            fits.append(_BinaryFit(side, clear, some, column, whitening, params))
            probabilities[side] = np.where(limited, probability(params @ whitened.rows, link), 1.0)
        return cls(link, tuple(fits), probabilities)

    def reweighted(self, regressors: Array, weights: Array) -> Array:
        """The probabilities in a replication, whose control terms differ a little."""
        probabilities, work = np.full_like(self.probabilities, np.inf), np.empty((4, len(weights)))
        for fit in self.fits:
            rows, params = fit.whitening @ _with(regressors, fit.limit), fit.params.copy()
            own = weights if fit.limited is None else weights * fit.limited
            square = np.empty((len(params) + 1, len(params)))
            if not refit_binary(rows, fit.clear, own, self.link == "logit", params, work, square):
                work[0] = fit_binary(rows, fit.clear, own, self.link).params @ rows
            probabilities[fit.side] = probability(work[0], self.link)
            if fit.limited is not None:
                probabilities[fit.side, ~fit.limited] = 1.0
        return probabilities

    def compiled(self, at_zero: Array, *at_one: Array) -> CompiledStepOne | None:
        """Given the regressors as in `at_zero_and_one`. None if the fits' sizes differ."""
        fits, everywhere = self.fits, np.ones(at_zero.shape[1], bool)
        if len({len(fit.params) for fit in fits}) > 1:
            return None
        zero = np.array([fit.whitening @ _with(at_zero, fit.limit) for fit in fits])
        changes = np.array([one[:, 0] - at_zero[:, 0] for one in at_one]).reshape(-1, len(at_zero))
        return CompiledStepOne(
            np.array([fit.side for fit in fits], np.int64),
            np.array([fit.clear for fit in fits]),
            np.array([everywhere if fit.limited is None else fit.limited for fit in fits]),
            zero,
            np.array([changes @ fit.whitening[:, : len(at_zero)].T for fit in fits]),
            np.array([fit.params for fit in fits]),
            self.link == "logit",
            self.probabilities,
        )


@routine
def refit_step_one(step: CompiledStepOne, vhat: Array, weights: Array) -> tuple[bool, Array]:
    """Whether Newton's steps reached each maximum, and the probabilities there."""
    n, p, solved = len(weights), step.params.shape[1], True
    probabilities = step.probabilities.copy()
    rows, work, square = np.empty((p, n)), np.empty((4, n)), np.empty((p + 1, p))
    for k in range(len(step.sides)):
        shift(step.rows[k], step.slopes[k], vhat, rows)
        params, own = step.params[k].copy(), weights * step.limited[k]
        solved &= refit_binary(rows, step.clear[k], own, step.logit, params, work, square)
        _probabilities(work[0], step.limited[k], step.logit, probabilities[step.sides[k]])
    return solved, probabilities


@loop
def _probabilities(index: Array, limited: Mask, logit: bool, out: Array) -> None:
    for i in range(len(index)):
        z = index[i] if limited[i] else np.inf
        out[i] = 1 / (1 + math.exp(-z)) if logit else 0.5 * math.erfc(-z / math.sqrt(2.0))


def _with(regressors: Array, column: Array | None) -> Array:
    return regressors if column is None else np.vstack([regressors, column])
