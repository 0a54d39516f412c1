"""The rank from distribution regression: equation (2.12) of the 2015 paper."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtri

from cqreg._errors import DataError
from cqreg._solvers.likelihood import LINKS, Maximum, fit_binary, row_terms
from cqreg._solvers.smoothing.density import normal_density
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array, blocks
from cqreg._support.defaults import DefaultText, is_default
from cqreg.first_stage._base import (
    ByRows,
    ControlFit,
    FirstStage,
    FirstStageData,
    control_bound,
    index_influence,
    interpolation_weights,
    require_grid,
    spread_over_nodes,
)

_INTERPOLATE = DefaultText("interpolate")


@dataclass(frozen=True)
class Distribution(FirstStage):
    """The endogenous variable's rank from binary models of lying below each of many thresholds.

    Parameters
    ----------
    n_thresholds : int
        The number of thresholds, at evenly spaced sample quantiles. Tied ones count once.
    link : {"probit", "logit"}
        The binary model.
    rule : {"interpolate", "step", "step-drop"}
        Interpolate between thresholds, or use the next one above the row. ``"step"`` gives rows
        above the last threshold that one, and ``"step-drop"`` drops them, as Stata does.
    """

    n_thresholds: int = 50
    link: str = "probit"
    rule: str = _INTERPOLATE

    _key = "distribution"

    def __post_init__(self) -> None:
        checks.whole_number("n_thresholds", self.n_thresholds, 2)
        checks.choice("link", self.link, LINKS)
        checks.choice("rule", self.rule, ("interpolate", "step", "step-drop"))

    @property
    def _label(self) -> str:
        rule = "" if self.rule == "interpolate" else f", {self.rule}"
        return f"distribution ({self.n_thresholds}, {self.link}{rule})"

    def _as_stata(self) -> Distribution:
        return replace(self, rule="step-drop") if is_default(self.rule) else self

    def _fit(
        self, data: FirstStageData, weights: Array, start: _ThresholdFit | None = None
    ) -> _ThresholdFit:
        d = data.endogenous
        if start is None:
            require_grid("n_thresholds", self.n_thresholds, min(self.n_thresholds, len(d)), data)
        thresholds = self._thresholds(d, weights) if start is None else start.thresholds
        fits: list[Maximum] = []
        for j, threshold in enumerate(thresholds):
            near = start.fits[j] if start else fits[-1] if fits else None
            guess = near.params if near and near.converged else None
            fits.append(fit_binary(data.whitened.rows, d <= threshold, weights, self.link, guess))
        coefficients = data.whitened.original(np.array([fit.params for fit in fits]))
        bound = start.bound if start else control_bound(weights)
        return _ThresholdFit(self, thresholds, tuple(fits), coefficients, bound)

    def _thresholds(self, d: Array, weights: Array) -> Array:
        levels = np.arange(1, self.n_thresholds + 1) / (self.n_thresholds + 1)
        thresholds = np.unique(weighted.percentiles(d, levels, weights))
        below_top: Array = thresholds[thresholds < d.max()]
        if len(below_top) < 2:
            raise DataError(
                "The endogenous variable has too few distinct values for the distribution first "
                "stage. Use first_stage='ols', or more thresholds."
            )
        return below_top


@dataclass(frozen=True)
class _ThresholdFit(ControlFit):
    """A binary model at each of T `thresholds`. `coefficients` is (T, p)."""

    options: Distribution
    thresholds: Array
    fits: tuple[Maximum, ...]
    coefficients: Array
    bound: float

    @property
    def _drops(self) -> bool:
        return self.options.rule == "step-drop"

    def _nodes(self, d: Array) -> tuple[Array, Array, Array]:
        """The two thresholds whose indices give each row's, and the weight of the second."""
        if self.options.rule == "interpolate":
            return interpolation_weights(self.thresholds, d)
        # Stata's command gives a row at a threshold that one, and its article the next.
        above = np.searchsorted(self.thresholds[:-1], d, side="left" if self._drops else "right")
        return above, above, np.ones(len(d))

    def _index(self, regressors: Array, d: Array) -> Array:
        indices = regressors.T @ self.coefficients.T
        if self.options.rule == "interpolate":
            indices.sort(axis=1)
        (low, high, share), rows = self._nodes(d), np.arange(len(d))
        index: Array = (1 - share) * indices[rows, low] + share * indices[rows, high]
        return index

    def control(self, regressors: Array, endogenous: Array) -> Array:
        vhat = np.empty(len(endogenous))
        for block in blocks(len(vhat), len(self.fits)):
            vhat[block] = self._index(regressors[:, block], endogenous[block])
        if self.options.link == "logit":
            vhat = ndtri(expit(vhat))
        if self._drops:
            vhat[endogenous > self.thresholds[-1]] = np.nan
        return np.clip(vhat, -self.bound, self.bound)

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        """Theorem 4."""
        d, link = data.endogenous, self.options.link

        def gains(block: slice) -> Array:
            slope = 1.0 * (np.abs(vhat[block]) < self.bound)
            if link == "logit":
                rank = expit(self._index(data.regressors[:, block], d[block]))
                slope *= rank * (1 - rank) / normal_density(vhat[block])
            result: Array = spread_over_nodes(len(self.fits), *self._nodes(d[block])) * slope
            return result

        def scores(block: slice) -> Array:
            indices = self.coefficients @ data.regressors[:, block]
            events = d[block] <= self.thresholds[:, None]
            pairs = zip(indices, events, strict=True)
            return np.array([row_terms(*pair, weights[block], link)[1] for pair in pairs])

        jacobians = np.array([fit.information for fit in self.fits])
        return index_influence(data.whitened.rows, jacobians, gains, scores, loadings)
