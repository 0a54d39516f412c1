"""Inverse quantile regression, for one endogenous column.

With γ(a) the coefficient of Φ in the quantile regression of y - a d on (x, Φ), the estimate is a
root of γ. As γ is continuous, a root needs neither a fine grid nor a weighting matrix.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from cqreg._errors import Unidentified
from cqreg._models.ivqr.equation import Equation
from cqreg._support.arrays import Array

NO_ROOT = "not identified: no value of the coefficient satisfies the instruments' moment condition"

# In units of the residuals' spread: dense near the centre, with ends that stand for infinity.
_FAR = np.array([30.0, 1e2, 1e3, 1e4])
_SCAN = np.r_[-_FAR[::-1], np.tan(np.pi * (np.arange(1, 40) / 40 - 0.5)), _FAR]
_ZERO, _PRECISION, _FLAT = 1e-9, 1e-10, 1e-4
_BISECTIONS = 8
# In standard errors: how far a replication looks for its root, and how well it finds it.
_STRIDES, _DRAW_PRECISION = 2.0 ** np.arange(8), 1e-4


class Profile:
    """The quantile regressions of y - a d on some orthonormal columns, for any a.

    Their coefficients are piecewise linear in a, so earlier fits give a good start.
    """

    def __init__(self, equation: Equation, columns: Array, q: float, start: Array | None) -> None:
        self._equation, self._problem, self._q = equation, equation.problem(columns), q
        self._first_start = start
        self._points: list[float] = []
        self._fits: list[Array] = []

    def outcome(self, a: float) -> Array:
        shifted: Array = self._equation.outcome - a * self._equation.d[0]
        return shifted

    def __call__(self, a: float) -> Array:
        if not len(self._problem.regressors):
            return np.empty(0)
        place = bisect_left(self._points, a)
        if self._points[place : place + 1] != [a]:
            problem = replace(self._problem, outcome=self.outcome(a))
            plane = problem.solve(self._q, self._equation.weights, self._start(a, place))
            self._points.insert(place, a)
            self._fits.insert(place, plane.coefficients)
        return self._fits[place]

    def _start(self, a: float, place: int) -> Array | None:
        points, fits = self._points, self._fits
        if len(points) < 2:
            return fits[0] if fits else self._first_start
        left = min(max(place - 1, 0), len(points) - 2)
        share = (a - points[left]) / (points[left + 1] - points[left])
        start: Array = fits[left] + share * (fits[left + 1] - fits[left])
        return start


@dataclass(frozen=True)
class Scan:
    """The values of a to try: around ordinary quantile regression's θ, on its errors' `scale`."""

    theta: Array
    scale: float

    @classmethod
    def of(cls, equation: Equation, q: float) -> Scan:
        theta = equation.ordinary(q)
        return cls(theta, equation.spread(equation.residuals(theta)))

    @property
    def centre(self) -> float:
        return float(self.theta[-1])

    @property
    def points(self) -> Array:
        points: Array = self.centre + self.scale * _SCAN
        return points

    def outwards(self, points: Array) -> Array:
        """The order in which to fit some points, so that each has a fitted neighbour."""
        return np.argsort(np.abs(points - self.centre), kind="stable")


@dataclass(frozen=True)
class Root:
    """`others` are the pairs of scanned points between which γ also changes sign.

    `falling` says that γ is positive below the root, and `flat` how far it stays zero.

    `theta` is (k,), and `others` (roots, 2).
    """

    theta: Array
    others: Array
    falling: bool
    flat: float


class _Gamma:
    def __init__(self, equation: Equation, q: float, start: Array, scale: float) -> None:
        self._profile = Profile(equation, equation.moments, q, np.r_[start[:-1], 0.0])
        self._zero = _ZERO * scale

    def __call__(self, a: float) -> float:
        value = float(self._profile(a)[-1])
        return value if abs(value) > self._zero else 0.0

    def theta(self, a: float) -> Array:
        theta: Array = np.r_[self._profile(a)[:-1], a]
        return theta


def find_root(equation: Equation, q: float) -> Root:
    scan = Scan.of(equation, q)
    gamma, points = _Gamma(equation, q, scan.theta, scan.scale), scan.points
    signs = np.zeros(len(points))
    for k in scan.outwards(points):
        signs[k] = np.sign(gamma(points[k]))
    points, signs = points[signs != 0], signs[signs != 0]
    changes = np.flatnonzero(np.diff(signs))
    if not len(changes):
        raise Unidentified(NO_ROOT)
    brackets = np.column_stack([points[changes], points[changes + 1]])
    # The change that best divides the whole scan into one sign and the other; then the nearest.
    division = np.abs(2 * np.cumsum(signs)[changes] - signs.sum())
    best = np.lexsort((np.abs(brackets.mean(axis=1) - scan.centre), -division))[0]
    low, high = _zero_stretch(gamma, brackets[best, 0], brackets[best, 1], scan.scale)
    others = np.delete(brackets, best, axis=0)
    return Root(gamma.theta((low + high) / 2), others, bool(signs[changes[best]] > 0), high - low)


def _zero_stretch(gamma: _Gamma, low: float, high: float, scale: float) -> tuple[float, float]:
    """The ends of a stretch on which γ is zero. Unless the outcome has ties, they coincide."""
    below, inner_low, inner_high = np.sign(gamma(low)), low, high
    # Bisection first: where roots lie close together, it picks the same one in any units.
    for _ in range(_BISECTIONS):
        middle = (inner_low + inner_high) / 2
        if not (sign := np.sign(gamma(middle))):
            root = middle
            break
        inner_low, inner_high = (middle, inner_high) if sign == below else (inner_low, middle)
    else:
        root = _brent(gamma, inner_low, inner_high, _PRECISION * scale, must_converge=False)
    if gamma(root - _FLAT * scale) and gamma(root + _FLAT * scale):
        return root, root
    return _last_zero(gamma, root, low, scale), _last_zero(gamma, root, high, scale)


def _last_zero(gamma: _Gamma, inside: float, outside: float, scale: float) -> float:
    for _ in range(int(np.log2(abs(outside - inside) / (_PRECISION * scale) + 1)) + 1):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if gamma(middle) else (middle, outside)
    return inside


def nearest_root(equation: Equation, q: float, start: Array, error: float, falling: bool) -> Array:
    """θ in a replication: the first root on the side of the estimate to which γ points."""
    scale = error * np.sqrt(len(equation.weights))
    gamma, near = _Gamma(equation, q, start, scale), start[-1]
    if sign := np.sign(gamma(near)):
        for far in near + (sign if falling else -sign) * error * _STRIDES:
            if np.sign(gamma(far)) != sign:
                return gamma.theta(_brent(gamma, near, far, _DRAW_PRECISION * error))
            near = far
        raise Unidentified(NO_ROOT)
    return gamma.theta(near)


def _brent(
    gamma: _Gamma, low: float, high: float, precision: float, *, must_converge: bool = True
) -> float:
    from scipy.optimize import brentq  # Slow and large to import, and seldom needed.

    return float(brentq(gamma, low, high, xtol=precision, disp=must_converge))
