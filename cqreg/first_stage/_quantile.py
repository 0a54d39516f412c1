"""The rank among fitted quantiles: equation (2.11) of the 2015 paper."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from cqreg._solvers.quantile.problem import QuantileProblem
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
    tail_reach,
)
from cqreg.first_stage._ranks import Ranks, interpolate

_INTERPOLATE = DefaultText("interpolate")


@dataclass(frozen=True)
class Quantile(FirstStage):
    """The endogenous variable's rank among its fitted conditional quantiles.

    Parameters
    ----------
    n_quantiles : int
        The number of quantile regressions.
    rule : {"interpolate", "integral", "count"}
        ``"interpolate"`` is continuous and loses no row. ``"integral"`` is equation (2.11) of
        Chernozhukov, Fernández-Val and Kowalski (2015). ``"count"`` is Stata's: the share of
        fits at or below the row, which drops rows ranked 0 or 1.
    tail : float
        The share of each tail that ``"integral"`` leaves out.
    """

    n_quantiles: int = 50
    rule: str = _INTERPOLATE
    tail: float = 0.01

    _key = "quantile"

    def __post_init__(self) -> None:
        checks.whole_number("n_quantiles", self.n_quantiles, 2)
        checks.choice("rule", self.rule, ("interpolate", "integral", "count"))
        checks.tail_share("tail", self.tail)

    @property
    def _label(self) -> str:
        return f"quantile ({self.n_quantiles}, {self.rule})"

    def _as_stata(self) -> Quantile:
        return replace(self, rule="count") if is_default(self.rule) else self

    def _fit(self, data: FirstStageData, weights: Array, start: RankFit | None = None) -> RankFit:
        problem = QuantileProblem(data.regressors, data.whitened, data.endogenous)
        if start is not None:
            refitted = problem.refit(start.levels, weights, start.coefficients)[0]
            return replace(start, coefficients=refitted)
        require_grid("n_quantiles", self.n_quantiles, self.n_quantiles, data)
        planes = problem.path(self._levels, weights)
        return self._ranks(np.array([p.coefficients for p in planes]), data.endogenous, weights)

    @property
    def _levels(self) -> Array:
        m = self.n_quantiles
        if self.rule == "integral":
            return self.tail + (1 - 2 * self.tail) * (np.arange(m) + 0.5) / m
        return np.arange(1, m + 1) / (m + 1)

    def _ranks(self, coefficients: Array, endogenous: Array, weights: Array) -> RankFit:
        levels, tie = self._levels, 1e-9 * weighted.deviation(endogenous, weights)
        return RankFit(self, levels, ndtri(levels), coefficients, tie, control_bound(weights))


@dataclass(frozen=True)
class RankFit(ControlFit):
    """`nodes` are the normal quantiles of `levels`. A fit within `tie` passes through the row.

    For M quantile regressions, `levels` and `nodes` are (M,), and `coefficients` is (M, p).
    """

    options: Quantile
    levels: Array
    nodes: Array
    coefficients: Array
    tie: float
    bound: float

    def control(self, regressors: Array, endogenous: Array) -> Array:
        vhat, m = np.empty(len(endogenous)), len(self.levels)
        if self.options.rule == "interpolate":
            planes, ruler = self.coefficients.T.copy(), (self.nodes, self.tie, tail_reach(m))
            rows, d = np.ascontiguousarray(regressors), np.ascontiguousarray(endogenous)
            interpolate(planes, rows, d, *ruler, self.bound, np.empty(m), vhat)
            return vhat
        for block in blocks(len(endogenous), 2 * m):
            fits, d = self.coefficients @ regressors[:, block], endogenous[block]
            if self.options.rule == "integral":
                tail = self.options.tail
                vhat[block] = ndtri(tail + (1 - 2 * tail) * (fits <= d + self.tie).mean(axis=0))
            else:
                share = (fits.astype(np.float32) <= d).mean(axis=0)
                vhat[block] = ndtri(np.where((share > 0) & (share < 1), share, np.nan))
        return vhat

    def compiled(self, data: FirstStageData) -> Ranks | None:
        if self.options.rule != "interpolate":
            return None
        problem = QuantileProblem(data.regressors, data.whitened, data.endogenous).compiled
        planes, reach = data.whitened.whiten(self.coefficients), tail_reach(len(self.levels))
        return Ranks(problem, self.levels, planes, self.nodes, float(self.tie), reach, self.bound)

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        """Theorem 3, with densities from the spacing of each row's fitted quantiles."""
        rows, (m, k) = data.whitened.rows, self.coefficients.shape
        planes = data.whitened.whiten(self.coefficients)
        low = np.maximum(np.arange(m) - tail_reach(m), 0)
        high = np.minimum(np.arange(m) + tail_reach(m), m - 1)
        spacings = (planes[high] - planes[low]) / (self.nodes[high] - self.nodes[low])[:, None]
        floor = 0.1 * spacings[:, 0].mean()  # Fitted quantiles can touch or cross.

        def steepness(block: slice) -> Array:
            slopes: Array = 1 / np.maximum(spacings @ rows[:, block], floor)
            return slopes

        def gains(block: slice) -> Array:
            free = np.abs(vhat[block]) < self.bound
            shares = spread_over_nodes(m, *interpolation_weights(self.nodes, vhat[block]))
            result: Array = shares * steepness(block) * -1.0 * free
            return result

        def scores(block: slice) -> Array:
            gaps = data.endogenous[block] - planes @ rows[:, block]
            result: Array = weights[block] * (self.levels[:, None] - (gaps < -self.tie))
            return result

        jacobians = np.zeros((m, k * k))
        for block in blocks(len(weights), m + k * k):
            products = (rows[:, None, block] * rows[:, block]).reshape(k * k, -1)
            jacobians += (steepness(block) * weights[block]) @ products.T
        jacobians *= normal_density(self.nodes)[:, None]
        return index_influence(rows, jacobians.reshape(m, k, k), gains, scores, loadings)
