"""Is the outcome's scale constant, or linear in the regressors? Either defeats Chen and Khan.

Given the propensity, a constant scale makes the range constant, and a scale x'γ makes x'γ over
the range constant. Each is tested by a pairwise regression on terms that should then not matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from cqreg._models.pairwise.differences import Matching
from cqreg._models.pairwise.propensity import Propensity
from cqreg._models.pairwise.selection import Scale, SelectionFit
from cqreg._solvers.whitening import Whitened, factorise, gram
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask

# In mean absolute residuals. No few outliers can then decide the screen.
_LARGEST_RESIDUAL = 6.0


@dataclass(frozen=True)
class Contrast:
    """Coefficients that are zero under a hypothesis, and each row's part in their error.

    For r restrictions, `values` is (r,), and `influence` (r, n).
    """

    values: Array
    influence: Array


@dataclass(frozen=True)
class ScaleShape:
    """`regressors` includes the intercept, and `variables` are the distinct ones behind them.

    With s of the n rows selected, `regressors` is (k, s), `weights` (s,), and `selected` (n,).
    """

    regressors: Array
    variables: Array
    weights: Array
    scale: Scale
    propensity: Propensity
    selected: Mask
    matching: Matching

    def against_constant(self) -> Contrast:
        return self._contrast(np.log(self.scale.ranges), self.scale.influence, 0)

    def curvature(self) -> Contrast:
        """The squares' part in `against_constant`."""
        return self._contrast(np.log(self.scale.ranges), self.scale.influence, len(self.regressors))

    def against_linear(self) -> tuple[Contrast, float]:
        """Also the least relative spread of x'γ over the range, over all γ: 0 if it is linear."""
        used = self.weights * self.scale.trusted
        scaled = Whitened.of(self.regressors / self.scale.ranges, used)[0].rows
        pairs = self._fit(scaled, scaled[0]).pairs
        x, t = scaled[:, pairs.used], pairs.weights
        sums = pairs.kernel.sums(np.vstack([t, t * x]))
        shares, directions = eigh(
            (t * (x * sums[0] - sums[1:])) @ x.T, gram(x, np.abs(t * sums[0]))
        )
        ratio = directions[:, 0] @ scaled
        contrast = self._contrast(ratio, -ratio * self.scale.influence, len(self.regressors))
        return contrast, float(np.sqrt(max(shares[0], 0.0)))

    def _fit(self, regressors: Array, outcome: Array) -> SelectionFit:
        weights = self.weights * self.scale.trusted
        return SelectionFit.of(
            regressors, outcome, weights, self.propensity, self.selected, self.matching
        )

    def _contrast(self, outcome: Array, influence: Array, first: int) -> Contrast:
        """Regress on the regressors and the variables' squares; keep the terms from `first` on."""
        centred = self.variables - self.variables.mean(axis=1, keepdims=True)
        terms = np.vstack([np.ones(len(outcome)), self.regressors, centred**2])
        kept = np.flatnonzero(factorise(terms, self.weights * self.scale.trusted).kept)[1:]
        tested = kept > first
        if not tested.any():
            return Contrast(np.empty(0), np.empty((0, len(self.selected))))
        fit = self._fit(terms[kept], outcome)
        total = fit.influence(fit.pairs.spread(fit.pairs.differenced) * influence)
        tested &= np.isfinite(fit.params)
        return Contrast(fit.params[tested], total[tested])


def residual_scale(fit: SelectionFit) -> Scale:
    """A stand-in for the ranges, whose logarithm is the size of each row's own residual.

    The tilt keeps the slopes' errors out of that size where the errors are skewed (Machado and
    Santos Silva, 2000).
    """
    pairs, t = fit.pairs, fit.pairs.weights

    def centred(values: Array) -> Array:
        sums = pairs.kernel.sums(np.array([t, t * values]))
        result: Array = values - sums[1] / sums[0]
        return result

    residuals = centred(fit.residuals[pairs.used])
    sizes = residuals * ((residuals > 0) - weighted.mean(1.0 * (residuals > 0), t))
    logarithms, influence = np.zeros((2, len(pairs.used)))
    logarithms[pairs.used] = np.minimum(sizes / (weighted.mean(sizes, t) or 1.0), _LARGEST_RESIDUAL)
    influence[pairs.used] = centred(logarithms[pairs.used])
    return Scale(np.exp(logarithms), pairs.used, influence)


def selection_statistic(fit: SelectionFit, outcome: Array) -> float:
    """The absolute t-statistic of the propensity, in least squares on it and the regressors."""
    pairs, t = fit.pairs, fit.pairs.weights
    x = np.vstack([np.ones(len(t)), pairs.x])
    both = np.array([pairs.kernel.controls[0], outcome[pairs.used]])
    control, y = both - (both * t) @ x.T / t.sum() @ x  # The pairs' regressors are orthonormal.
    parts = t * control * y
    return float(abs(parts.sum()) / (np.linalg.norm(parts) or 1.0))
