"""The uncertainty of any function of the coefficients: in each draw, or by the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from cqreg._inference.estimates import Estimates, square_root, standardised_deviations
from cqreg._support.arrays import Array

# A standard error stands if what it leaves out is under this share of it.
_TOLERATED = 0.5


@dataclass(frozen=True)
class Probes:
    """The coefficient vectors at which to evaluate a function, by quantile.

    The estimate comes first. Then come the draws, or steps either way along each axis of the
    analytic covariance. A coefficient that is not identified is 0 in all of them. The last
    `n_leverage` are steps either way along the directions that one row determines. `points` is
    (Q, points, k).
    """

    estimates: Estimates
    points: Array
    step: float
    n_leverage: int = 0

    @classmethod
    def around(cls, estimates: Estimates, *, smooth: bool) -> Probes:
        """A function with kinks is differenced over a whole standard error, which averages them."""
        step, centre = 1e-4 if smooth else 1.0, estimates.values[:, None]
        points = centre
        if estimates.draws is not None:
            points = np.concatenate([centre, estimates.draws.swapaxes(0, 1)], axis=1)
        elif estimates.analytic is not None:
            axes = step * np.array([root.T for root, _ in _roots(estimates)])
            points = np.concatenate([centre, centre + axes, centre - axes], axis=1)
        most = max(map(len, estimates.high_leverage), default=0) if estimates.has_uncertainty else 0
        if most:
            extra = np.array(
                [np.pad(d, ((0, most - len(d)), (0, 0))) for d in estimates.high_leverage]
            )
            points = np.concatenate([points, centre + step * extra, centre - step * extra], axis=1)
        return cls(estimates, np.where(np.isnan(centre), 0.0, points), step, 2 * most)

    def errors(self, outputs: Array) -> Array:
        """Standard errors, from the outputs at one quantile's points."""
        outputs, extra = np.split(outputs, [len(outputs) - self.n_leverage])
        if self.estimates.draws is not None:
            parts = standardised_deviations(outputs[1:])
        elif self.estimates.analytic is not None:
            parts = self._slopes(outputs)
        else:
            return np.full(outputs.shape[1:], np.nan)
        errors: Array = np.sqrt((parts**2).sum(axis=0))
        # One row has a part in an average, say, without deciding it.
        left_out = np.abs(extra - outputs[0]).max(axis=0, initial=0.0) / self.step
        return np.where(left_out > _TOLERATED * errors, np.nan, errors)

    def degrees(self, position: int, outputs: Array) -> Array:
        """The degrees of freedom that go with `errors`, for estimates that have `freedom`."""
        own = self.estimates.take(at=[position])
        freedom = own.freedom
        assert freedom is not None
        if freedom.parts:
            slopes = self._slopes(outputs[: len(outputs) - self.n_leverage])
            freedom = freedom.through(slopes.T @ square_root(own.covariance)[1])
        return freedom.degrees(outputs.shape[1:])

    def collect(self, names: Sequence[str], outputs: Array) -> Estimates:
        """New estimates, from the outputs by quantile, point and name."""
        source, values = self.estimates, outputs[:, 0]
        unmeasured = np.zeros(values.shape, bool)
        if self.n_leverage:
            unmeasured = np.isnan([self.errors(each) for each in outputs])
            outputs = outputs[:, : -self.n_leverage]
        draws = analytic = None
        freedom = source.freedom
        if source.draws is not None:
            draws = outputs[:, 1:].swapaxes(0, 1)
        elif source.analytic is not None:
            pairs = zip(np.nan_to_num(outputs), _roots(source), strict=True)
            jacobian = block_diag(*(self._slopes(each).T @ inverse for each, (_, inverse) in pairs))
            blind = np.isnan(source.errors).all(axis=1)
            known = np.where(np.isnan(values).ravel() | np.repeat(blind, len(names)), np.nan, 1.0)
            analytic = (
                jacobian @ np.nan_to_num(source.analytic) @ jacobian.T * np.outer(known, known)
            )
            freedom = freedom and freedom.through(jacobian, len(values))
        found = replace(source, names=tuple(names), values=values, draws=draws, analytic=analytic)
        return replace(found, freedom=freedom).withholding(np.zeros_like(unmeasured), unmeasured)

    def _slopes(self, outputs: Array) -> Array:
        ahead, behind = np.split(outputs[1:], 2)
        slopes: Array = (ahead - behind) / (2 * self.step)
        return slopes


def _roots(estimates: Estimates) -> list[tuple[Array, Array]]:
    return [square_root(estimates.take(at=[k]).covariance) for k in range(len(estimates.values))]
