"""Kaplan and Sun's (2017) smoothed estimating equations, for any number of endogenous columns.

The step 1{r < 0} becomes a ramp from 1 at r = -h to 0 at r = h. A wide ramp gives two-stage least
squares, from which the solution is followed while the ramp narrows.
"""

from dataclasses import dataclass

import numpy as np

from cqreg._errors import Unidentified
from cqreg._models.ivqr.equation import Equation
from cqreg._support import weighted
from cqreg._support.arrays import Array

NO_SOLUTION = "not identified: the smoothed equations have no solution"

_TOLERANCE = 1e-10
_MOST_STEPS, _MOST_HALVINGS, _MOST_WIDTHS = 50, 12, 60
# The first widths to try, in units of the residuals' spread.
_WIDEST = (4.0, 16.0, 256.0)
# A narrowing that fails is tried again in smaller steps, up to this ratio of widths.
_GENTLEST = 0.9


def ramp(residuals: Array, widths: Array | float) -> Array:
    return np.clip(0.5 - residuals / (2 * widths), 0.0, 1.0)


@dataclass(frozen=True)
class Smoothing:
    """`width` is h. It is above the `wanted` one where the equations could not be followed.

    `usual` is Silverman's width for these residuals.
    """

    theta: Array
    width: float
    wanted: float
    usual: float


@dataclass(frozen=True)
class Ramp:
    """The equations at a quantile. Each row's half-width is its `share` of h."""

    equation: Equation
    q: float
    shares: Array | float = 1.0

    def solve(self, target: float | None = None) -> Smoothing:
        """Narrow the ramp to a `target` width, by default Silverman's for the residuals."""
        equation, theta = self.equation, self._two_stage()
        spread = equation.spread(equation.residuals(theta))
        for width in spread * np.array(_WIDEST):
            if (first := self.newton(theta, width)) is not None:
                return self._narrow(first, float(width), target)
        raise Unidentified(NO_SOLUTION)

    def newton(self, theta: Array, width: float) -> Array | None:
        """The solution at one width, if it can be reached from `theta`."""
        widths = width * self.shares
        residuals, moments = self._evaluate(theta, widths)
        for _ in range(_MOST_STEPS):
            if (size := float(np.linalg.norm(moments))) < _TOLERANCE:
                return theta
            step = self._step(residuals, widths, moments, size)
            for _ in range(_MOST_HALVINGS):
                residuals, moments = self._evaluate(theta - step, widths)
                if np.linalg.norm(moments) < size:
                    break
                step = step / 2
            else:
                return None
            theta = theta - step
        return None

    def slopes(self, theta: Array, width: float) -> Array:
        """Each row's weight times the steepness of its ramp, if its residual is on that."""
        widths, equation = width * self.shares, self.equation
        on_ramp = np.abs(equation.residuals(theta)) < widths
        slopes: Array = equation.weights * on_ramp / (2 * widths)
        return slopes

    def _narrow(self, theta: Array, width: float, target: float | None) -> Smoothing:
        equation, ratio = self.equation, 0.5
        rule = 1.06 * weighted.count(equation.weights) ** -0.2
        for _ in range(_MOST_WIDTHS):
            usual = rule * equation.spread(equation.residuals(theta))
            wanted = target or usual
            narrower = max(ratio * width, wanted)
            found = self.newton(self._extrapolate(theta, width, narrower), narrower)
            if found is not None:
                theta, width = found, narrower
                if narrower == wanted:
                    break
            elif (ratio := np.sqrt(narrower / width)) > _GENTLEST:
                break
        return Smoothing(theta, width, wanted, usual)

    def _two_stage(self) -> Array:
        """Two-stage least squares, moved up or down to the residuals' quantile."""
        equation, weights = self.equation, self.equation.weights
        moments = equation.moments @ (weights * weighted.pulled_in(equation.outcome))
        theta: Array = np.linalg.solve(equation.jacobian(weights), moments)
        shift = weighted.percentile(equation.residuals(theta), self.q, weights)
        theta[: equation.rank] += shift * equation.basis[: equation.rank] @ weights / weights.sum()
        return theta

    def _evaluate(self, theta: Array, widths: Array | float) -> tuple[Array, Array]:
        equation = self.equation
        residuals = equation.residuals(theta)
        scores = ramp(residuals, widths) - self.q
        return residuals, equation.moments @ (equation.weights * scores) / equation.weights.sum()

    def _step(self, residuals: Array, widths: Array | float, moments: Array, size: float) -> Array:
        """Newton's step, with a little curvature from the rows off the ramp.

        A rare dummy may have no row on it. The help fades as the moments vanish.
        """
        weights, distances = self.equation.weights, np.abs(residuals)
        slopes = np.where(distances < widths, 1.0, min(size, 0.1)) / np.maximum(distances, widths)
        jacobian = self.equation.jacobian(weights * slopes / (2 * weights.sum()))
        return np.asarray(np.linalg.lstsq(jacobian, moments, rcond=1e-14)[0])

    def _extrapolate(self, theta: Array, width: float, narrower: float) -> Array:
        """The solution at a narrower width, if the same rows were to stay on the ramp."""
        equation, residuals = self.equation, self.equation.residuals(theta)
        slopes = self.slopes(theta, width)
        drift = np.linalg.lstsq(
            equation.jacobian(slopes), equation.moments @ (slopes * residuals), rcond=1e-12
        )
        moved: Array = theta + (1 - narrower / width) * drift[0]
        return moved
