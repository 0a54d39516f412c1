"""What Tobit and Heckman predict: means and probabilities under normal errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from cqreg._design.limits import Limits
from cqreg._effects.responses import Response
from cqreg._solvers.likelihood.binary import LOG_ROOT_TWO_PI
from cqreg._solvers.smoothing.density import normal_density
from cqreg._support.arrays import Array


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
        part = _Truncation.of(index[0], sigma := params[:, -1:], limits)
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
