"""Each row's interpolated rank among its fitted quantiles, in compiled code."""

from typing import NamedTuple

import numpy as np

from cqreg._solvers.jit import inner_loop, loop, routine
from cqreg._solvers.quantile import band
from cqreg._support.arrays import Array


class Ranks(NamedTuple):
    """A `RankFit` as kernels take it. `planes` are in the problem's whitened coordinates."""

    problem: band.Problem
    levels: Array
    planes: Array
    nodes: Array
    tie: float
    reach: int
    bound: float

    @classmethod
    def none(cls, like: band.Problem) -> "Ranks":
        """No first stage, in the same types, so that one compiled kernel serves both."""
        return cls(like, np.empty(0), np.empty((0, 0)), np.empty(0), 0.0, 0, 0.0)


@routine
def rerank(ranks: Ranks, weights: Array, vhat: Array) -> bool:
    """Write the control under one draw's `weights`, (1, n). False if a fit needs more care."""
    problem, planes, gaps = ranks.problem, ranks.planes.copy(), np.empty(len(ranks.levels))
    statuses = band.solve_planes(problem, weights, ranks.levels, planes, np.empty((3, len(vhat))))
    ruler = ranks.nodes, ranks.tie, ranks.reach, ranks.bound
    interpolate(planes.T.copy(), problem.rows, problem.y, *ruler, gaps, vhat)
    return not statuses.any()


@loop
def interpolate(
    coefficients: Array,
    regressors: Array,
    d: Array,
    nodes: Array,
    tie: float,
    reach: int,
    bound: float,
    gaps: Array,
    vhat: Array,
) -> None:
    """Interpolate `nodes` in each row's sorted fits. `coefficients` has a column for each fit."""
    p, m = coefficients.shape
    for i in range(len(d)):
        for j in range(m):
            gaps[j] = -d[i]
        for k in range(p):
            value = regressors[k, i]
            for j in range(m if value != 0.0 else 0):
                gaps[j] += coefficients[k, j] * value
        score = _score(gaps, nodes, tie, reach)
        vhat[i] = bound if score > bound else -bound if score < -bound else score


@inner_loop
def _score(gaps: Array, nodes: Array, tie: float, reach: int) -> float:
    """`gaps` are one row's fits less its value. Only a row in the tails needs them sorted."""
    m, first, last, crossings = len(gaps), 0, 0, 0
    for j in range(m):
        first += gaps[j] < -tie
        last += gaps[j] <= tie
    if last > first:
        total = 0.0
        for j in range(first, last):
            total += nodes[j]
        return total / (last - first)
    for j in range(m - 1):
        crossings += gaps[j] > gaps[j + 1]
    if 0 < first < m:
        lower, upper = (-np.inf, np.inf) if crossings else (gaps[first - 1], gaps[first])
        for j in range(m if crossings else 0):
            lower = gaps[j] if (gaps[j] < 0.0) & (gaps[j] > lower) else lower
            upper = gaps[j] if (gaps[j] > 0.0) & (gaps[j] < upper) else upper
        return float(nodes[first - 1] + lower / (lower - upper) * (nodes[first] - nodes[first - 1]))
    for j in range(1, m if crossings else 0):
        k = j
        while k > 0 and gaps[k - 1] > gaps[k]:
            gaps[k - 1], gaps[k] = gaps[k], gaps[k - 1]
            k -= 1
    end, inner = (0, reach) if first == 0 else (m - 1, m - 1 - reach)
    run = abs(gaps[end] - gaps[inner]) + 1e-3 * tie
    return float(nodes[end] - gaps[end] * abs(nodes[end] - nodes[inner]) / run)
