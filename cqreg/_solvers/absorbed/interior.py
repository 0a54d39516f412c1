"""Mehrotra's predictor-corrector method on the dual of quantile regression.

Each row has a mass a between 0 and its weight w, with slack s = w - a. Its score is a less the
centre (1 - q)w, and the scores must be orthogonal to the regressors and dummies.
Its residual is u - z, with both parts positive. At the optimum the gap Σ(az + su) is zero.

The path makes every row's part of the gap equal. Parts in proportion to the weights would take
five times the steps where those span four orders of magnitude.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._solvers.absorbed.elimination import NormalEquations, Panel
from cqreg._solvers.jit import inner_loop, loop
from cqreg._solvers.products import check_loss
from cqreg._support.arrays import Array

_TO_BOUNDARY = 0.99995
# The weight, in the last projection, of rows that the fit does not pass through.
_INACTIVE = 1e-11


@inner_loop
def _larger(bits: np.int64, value: float) -> np.int64:
    """Positive numbers are in the order of their bits, and a maximum of integers vectorises."""
    other = np.float64(value).view(np.int64)
    return other if other > bits else bits


@loop
def _linearise(state: Array, base: Array, q: float, stiffness: Array, rhs: Array) -> None:
    for i in range(len(base)):
        a, s, u, z = state[0, i], state[1, i], state[2, i], state[3, i]
        stiffness[i] = d = a * s / (u * a + z * s)
        rhs[i] = d * (u - z) + (a - (1.0 - q) * base[i])


@loop
def _predict(state: Array, stiffness: Array, fit: Array) -> tuple[float, float]:
    """Replace `fit` by the change in a that aims at no gap. Return the gap, and that reached."""
    primal = dual = np.float64(1.0).view(np.int64)
    gap = by_primal = by_dual = by_both = 0.0
    for i in range(len(fit)):
        a, s, u, z = state[0, i], state[1, i], state[2, i], state[3, i]
        fit[i] = da = stiffness[i] * (u - z - fit[i])
        both = da / (a * s)
        grows, shrinks = both * s, both * a
        dz, du = -z * (1.0 + grows), -u * (1.0 - shrinks)
        primal = _larger(_larger(primal, -grows), shrinks)
        dual = _larger(_larger(dual, 1.0 + grows), 1.0 - shrinks)
        gap += a * z + s * u
        by_primal += da * (z - u)
        by_dual += a * dz + s * du
        by_both += da * (dz - du)
    step, dual_step = 1.0 / np.int64(primal).view(np.float64), 1.0 / np.int64(dual).view(np.float64)
    return gap, gap + step * by_primal + dual_step * (by_dual + step * by_both)


@loop
def _aim(
    state: Array, stiffness: Array, da: Array, barrier: float, aims: Array, rhs: Array
) -> None:
    """Write the corrector's aims for z and u, and add them to the predictor's `rhs`."""
    for i in range(len(da)):
        a, s, u, z = state[0, i], state[1, i], state[2, i], state[3, i]
        both = 1.0 / (a * s)
        for_z = (barrier + da[i] * z * (1.0 + da[i] * both * s)) * both * s
        for_u = (barrier - da[i] * u * (1.0 - da[i] * both * a)) * both * a
        aims[0, i], aims[1, i] = for_z, for_u
        rhs[i] += stiffness[i] * (for_z - for_u)


@loop
def _correct(state: Array, stiffness: Array, fit: Array, aims: Array) -> tuple[float, float]:
    """Replace `fit` and `aims` by the changes in a, z and u. Return the two longest steps."""
    primal = dual = np.int64(0)
    for i in range(len(fit)):
        a, s, u, z = state[0, i], state[1, i], state[2, i], state[3, i]
        da = stiffness[i] * (u - z + aims[0, i] - aims[1, i] - fit[i])
        both = da / (a * s)
        dz, du = aims[0, i] - z * (1.0 + both * s), aims[1, i] - u * (1.0 - both * a)
        fit[i], aims[0, i], aims[1, i] = da, dz, du
        primal = _larger(_larger(primal, -both * s), both * a)
        both = 1.0 / (u * z)
        dual = _larger(_larger(dual, -dz * both * u), -du * both * z)
    return 1.0 / np.int64(primal).view(np.float64), 1.0 / np.int64(dual).view(np.float64)


@loop
def _advance(state: Array, da: Array, changes: Array, step: float, dual_step: float) -> float:
    """Take the step, and return the gap."""
    gap = 0.0
    for i in range(len(da)):
        a, s = state[0, i] + step * da[i], state[1, i] - step * da[i]
        u, z = state[2, i] + dual_step * changes[1, i], state[3, i] + dual_step * changes[0, i]
        state[0, i], state[1, i], state[2, i], state[3, i] = a, s, u, z
        gap += a * z + s * u
    return gap


@dataclass(frozen=True)
class Optimum:
    """The (k,) `slopes`, and each row's residual and dual solution, `scores`."""

    slopes: Array
    residuals: Array
    scores: Array


@dataclass
class InteriorPoint:
    """`state` is (4, n): a, s, u and z. `regressors` is demeaned afresh at each step.

    The centre is 1 - q times `base`, which is the weights unless rows have been left out.
    `scale` is the loss against which the gap is judged, and `rounding` the least that it can be.
    """

    panel: Panel
    regressors: Array
    weights: Array
    q: float
    base: Array
    state: Array
    rounding: float
    scale: float
    gap: float = np.inf

    def __post_init__(self) -> None:
        self.slopes: Array = np.zeros(len(self.regressors))

    @classmethod
    def start(
        cls, panel: Panel, rows: Array, residuals: Array, weights: Array, q: float, rounding: float
    ) -> InteriorPoint:
        """From any residuals; the slopes found are then those of these residuals."""
        state = np.empty((4, len(weights)))
        np.multiply([[1 - q], [q]], weights, out=state[:2])
        np.multiply([[1.0], [-1.0]], residuals, out=state[2:])
        np.maximum(state[2:], 0.0, out=state[2:])
        size = float((state[2:] @ weights).sum())
        state[2:] += size / (2 * len(weights)) / weights
        return cls(panel, rows, weights, q, weights, state, rounding, size)

    @property
    def residuals(self) -> Array:
        residuals: Array = self.state[2] - self.state[3]
        return residuals

    def stiffness(self) -> Array:
        """Each row's weight in the next step. It grows without end where the fit passes through."""
        stiffness = np.empty(len(self.weights))
        _linearise(self.state, self.base, self.q, stiffness, np.empty(len(stiffness)))
        return stiffness

    def follow(self, share: float, most_steps: int) -> None:
        """Go on until the gap is this share of the loss."""
        work = np.empty((5, len(self.weights)))
        for _ in range(most_steps):
            if not self.gap > share * self.scale:
                self._rescale(np.subtract(self.state[2], self.state[3], out=work[0]))
                if not self.gap > share * self.scale:
                    return
            self._step(work)

    def _rescale(self, residuals: Array) -> None:
        """The loss, but without a few huge residuals, beside which any slopes would do."""
        loss = check_loss(residuals, self.weights, self.q)
        sizes = np.abs(residuals[:: len(residuals) // 999 + 1])
        kth = int(0.9 * len(sizes))
        usual = np.partition(sizes, kth)[kth] * self.weights.sum()
        self.scale = max(min(loss, float(usual)), 1e-4 * loss, self.rounding)

    def _step(self, work: Array) -> None:
        state, stiffness, rhs, fit, aims = self.state, work[0], work[1], work[2], work[3:]
        _linearise(state, self.base, self.q, stiffness, rhs)
        equations = NormalEquations(self.panel, stiffness, self.regressors)
        equations.slopes(rhs, fit)
        gap, reached = _predict(state, stiffness, fit)
        _aim(state, stiffness, fit, (reached / gap) ** 3 * gap / (2 * len(fit)), aims, rhs)
        change = equations.slopes(rhs, fit)
        step, dual_step = (
            min(_TO_BOUNDARY * x, 1.0) for x in _correct(state, stiffness, fit, aims)
        )
        self.gap = _advance(state, fit, aims, step, dual_step)
        self.slopes = self.slopes + dual_step * change

    def finished(self) -> Optimum:
        """Pass exactly through the rows that the path closes in on; settle the others' scores."""
        weights, q, slopes, residuals = self.weights, self.q, self.slopes, self.residuals
        active = self.stiffness() * self.scale > weights * weights.sum()
        emphasis = weights * np.where(active, 1.0, _INACTIVE)
        equations = NormalEquations(self.panel, emphasis, self.regressors)
        exact, change, fit = residuals.copy(), np.zeros(len(slopes)), np.empty(len(weights))
        masses = np.where(active, self.state[0], weights * (residuals > 0))
        for _ in range(2):
            change += equations.slopes(weights * active * exact, fit)
            exact -= fit
            equations.slopes(masses - (1 - q) * self.base, fit)
            masses -= emphasis * fit
        if self._loss(exact) <= self._loss(residuals) + 1e-14 * self.scale:
            slopes, residuals = slopes + change, exact
        feasible = np.abs(masses / weights - 0.5).max() <= 0.5 + _INACTIVE
        return Optimum(
            slopes, residuals, (masses if feasible else self.state[0]) - (1 - q) * weights
        )

    def _loss(self, residuals: Array) -> float:
        """The check loss, and that of the rows left out, which have moved the centre."""
        tilt = (1 - self.q) * (residuals @ self.weights - residuals @ self.base)
        return check_loss(residuals, self.weights, self.q) + float(tilt)
