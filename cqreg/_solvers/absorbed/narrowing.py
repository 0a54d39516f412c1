"""Finish an interior point path on the few rows whose side of the fit is still in doubt.

The other rows' scores are put at their bounds. They then act on every effect and slope by a
constant, which a shift of the band's centre stands for.
"""

import numpy as np

from cqreg._solvers.absorbed.elimination import NormalEquations, Panel
from cqreg._solvers.absorbed.interior import InteriorPoint, Optimum
from cqreg._solvers.jit import loop
from cqreg._support.arrays import Array, Mask, Positions

_FEWEST_ROWS, _WIDEST_SHARE, _MOST_STEPS = 8000, 0.5, 50
# A row is in doubt while its loss is under this many times a row's mean part of the gap.
_DOUBT = 10.0


@loop
def _mark(
    residuals: Array, weights: Array, starts: Positions, least: float, mean: float, band: Mask
) -> None:
    """The rows in doubt, and in each group the nearest of the others on either side."""
    for g in range(len(starts) - 1):
        above, below, up, down = starts[g], starts[g], np.inf, -np.inf
        for i in range(starts[g], starts[g + 1]):
            residual = residuals[i]
            band[i] = abs(residual) * min(weights[i], mean) < least
            if not band[i] and 0 < residual < up:
                above, up = i, residual
            if not band[i] and down < residual < 0:
                below, down = i, residual
        band[above] |= up < np.inf
        band[below] |= down > -np.inf


def pays(panel: Panel) -> bool:
    """Not where factorising the other factors' levels takes the time."""
    return len(panel) >= _FEWEST_ROWS and len(panel.free) ** 3 < 1000 * len(panel)


def optimum(path: InteriorPoint, gap: float) -> Optimum | None:
    """The optimum if no row outside the band changes side, which the caller must check."""
    panel, weights = path.panel, path.weights
    band, least = np.empty(len(panel), bool), _DOUBT * path.gap / len(panel)
    _mark(path.residuals, weights, panel.runs.starts, least, weights.mean(), band)
    if len(kept := np.flatnonzero(band)) > _WIDEST_SHARE * len(band):
        return None
    stiffness = path.stiffness()
    stiffness *= band
    equations = NormalEquations(panel, stiffness, path.regressors)
    if (found := _on_band(path, kept, equations, gap)) is None:
        return None
    (rhs, fit), residuals, slopes = np.zeros((2, len(band))), path.residuals, path.slopes
    for _ in range(2):
        rhs[kept] = stiffness[kept] * (residuals[kept] - found.residuals)
        slopes = slopes + equations.slopes(rhs, fit)
        residuals -= fit
    del rhs, fit
    return Optimum(slopes, residuals, _scores(path, kept, found.scores))


def _scores(path: InteriorPoint, kept: Positions, in_band: Array | float) -> Array:
    scores: Array = path.q - (path.state[2] < path.state[3])
    scores *= path.weights
    scores[kept] = in_band
    return scores


def _on_band(
    path: InteriorPoint, kept: Positions, equations: NormalEquations, gap: float
) -> Optimum | None:
    """Arrays over all rows are let go before the band's are made, which lowers the peak."""
    fit = np.empty(len(path.weights))
    equations.slopes(_scores(path, kept, 0.0), fit)
    base = path.base[kept] - equations.weights[kept] * fit[kept] / (1 - path.q)
    del fit
    rows, state = path.regressors.take(kept, axis=1), path.state.take(kept, axis=1)
    panel, weights = path.panel.keeping(kept), path.weights[kept]
    narrow = InteriorPoint(panel, rows, weights, path.q, base, state, path.rounding, path.scale)
    with np.errstate(all="ignore"):  # Too narrow a band has no optimum.
        narrow.follow(gap, _MOST_STEPS)
    return narrow.finished() if narrow.gap <= gap * narrow.scale else None
