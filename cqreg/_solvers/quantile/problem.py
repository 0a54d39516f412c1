"""Exact weighted quantile regression: the interface to the compiled solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cqreg._errors import CQRegError
from cqreg._solvers.quantile import band, screen
from cqreg._solvers.quantile.screen import approach, descend, interior
from cqreg._solvers.whitening import Whitened, leverage_of
from cqreg._support.arrays import Array, Mask, Positions

# Compiled code cannot be interrupted, so one call covers no more than this many numbers.
NUMBERS_A_CALL = 2 * 10**7
_MOST_SCREENS = 3


class SolverError(CQRegError):
    """The optimality of a quantile regression could not be confirmed."""


@dataclass(frozen=True)
class Plane:
    """A fitted plane, and the directions (`null`) that its rows leave undetermined.

    A column that depends on earlier ones among the rows fitted has a coefficient of 0.

    `coefficients` is (k,), and `null` (r, k).
    """

    coefficients: Array
    null: Array

    @classmethod
    def determined(cls, coefficients: Array) -> Plane:
        return cls(coefficients, np.empty((0, len(coefficients))))

    @property
    def aliased(self) -> Mask:
        """The columns that were left out."""
        aliased = np.zeros(len(self.coefficients), bool)
        for relation in self.null:
            aliased[np.flatnonzero(relation)[-1]] = True
        return aliased

    @property
    def params(self) -> Array:
        return np.where(self.aliased, np.nan, self.coefficients)

    def undetermined(self, regressors: Array) -> Mask:
        """The rows outside the span of those fitted, whose fit is arbitrary."""
        off_span = np.abs(self.null @ regressors) > 1e-7 * (np.abs(self.null) @ np.abs(regressors))
        return np.asarray(off_span.any(axis=0))

    @property
    def rank(self) -> int:
        """The number of rows that an optimal plane can be made to pass through."""
        return len(self.coefficients) - len(self.null)

    def index(self, regressors: Array) -> Array:
        """The fit at each row, with zero for the coefficients left out."""
        return self.coefficients @ regressors

    def values(self, regressors: Array) -> Array:
        """The fit at each row, NaN where it is undetermined."""
        values = self.index(regressors)
        if len(self.null):
            values[self.undetermined(regressors)] = np.nan
        return values


@dataclass(frozen=True)
class QuantileProblem:
    """Regressors and an outcome, ready to be fitted at any quantile with any weights.

    Where several planes are optimal the lowest is returned, or the highest with `prefer_high`.
    A problem with its own `scratch` must stay on one thread.

    It minimises Σᵢ wᵢ ρ_q(yᵢ - xᵢ'β), with ρ_q(u) = u(q - 1{u < 0}) (Koenker and Bassett, 1978).
    `regressors` is (k, n), and `outcome` (n,).
    """

    regressors: Array
    whitened: Whitened
    outcome: Array
    prefer_high: bool = False
    scratch: Array | None = None

    def solve(self, q: float, weights: Array, start: Array | None = None) -> Plane:
        """Minimise the check loss. The start affects only the speed."""
        plane = self._optimum(q, weights, start)
        if plane is None:
            return self._solve_on_active_rows(q, weights)
        return Plane.determined(self.original(plane))

    def path(self, quantiles: Array, weights: Array) -> list[Plane]:
        """Fit ascending quantiles, each starting where the two before it point."""
        planes: list[Plane] = []
        problem = replace(self, scratch=np.empty((3, len(self.outcome))))
        for k, q in enumerate(quantiles):
            start = planes[-1].coefficients if planes else None
            if k > 1:
                ahead = (q - quantiles[k - 1]) / (quantiles[k - 1] - quantiles[k - 2])
                start = start + min(ahead, 1.0) * (start - planes[-2].coefficients)
            planes.append(problem.solve(q, weights, start))
        return planes

    def refit(
        self, quantiles: Array, weights: Array, starts: Array
    ) -> tuple[Array, dict[int, Plane]]:
        """Fit many quantiles from nearby starts, without returning to Python between them.

        `weights` is (n,), or (quantiles, n). Returns the coefficients, and by
        position the planes that the weights leave partly undetermined.
        """
        weights = np.atleast_2d(weights)
        planes = self.whitened.whiten(starts)
        statuses = np.empty(len(quantiles), np.int64)
        step = max(1, NUMBERS_A_CALL // self.regressors.size)
        for first in range(0, len(quantiles), step):
            part = slice(first, first + step)
            own = weights[part] if len(weights) > 1 else weights
            statuses[part] = _pivot(self.compiled, quantiles[part], own, planes[part], self.scratch)
        coefficients, partial = self.original(planes), {}
        for k in np.flatnonzero(statuses):
            plane = self.solve(quantiles[k], weights[k % len(weights)], starts[k])
            coefficients[k] = plane.coefficients
            if len(plane.null):
                partial[int(k)] = plane
        return coefficients, partial

    @property
    def compiled(self) -> band.Problem:
        """This problem as other kernels take it."""
        rows, leverage = self.whitened.rows, self.whitened.leverage
        return band.Problem(rows, self.outcome, leverage, self._tilt, _widest_band(*rows.shape))

    @property
    def _tilt(self) -> float:
        """Settling a tie takes all the rows, and in a large sample moves next to nothing."""
        size = band.SETTLING if len(self.outcome) < screen.FEWEST_ROWS else 1.0
        return size if self.prefer_high else -size

    def _optimum(self, q: float, weights: Array, start: Array | None) -> Array | None:
        """The best plane in whitened coordinates, or None if these weights make it singular."""
        plane = None if start is None else self.whitened.whiten(start)
        if plane is None and screen.pays(*self.regressors.shape):
            plane, optimal = self._screened(q, weights)
            if optimal:
                return plane
        if plane is None:
            plane = self.whitened.rows @ (weights * self.outcome) / max(weights.sum(), 1e-300)
        return _optimum_from(self.compiled, q, weights, plane, approach, self.scratch)

    def _screened(self, q: float, weights: Array) -> tuple[Array | None, bool]:
        """The optimum from a few rows of a large sample; failing that, perhaps a good start."""
        rows = screen.Screen.of(self.whitened, self.outcome, weights, q)
        if rows is None:
            return None, False
        plane = rows.guess
        for _ in range(_MOST_SCREENS):
            if (near := rows.around(plane)) is None:
                break
            few, y, own = near
            problem = band.Problem(few, y, leverage_of(few), self._tilt, _widest_band(*few.shape))
            found = _optimum_from(problem, q, own, plane, descend)
            if (
                found is None
                or (moved := np.linalg.norm(found - plane) / rows.reach) > screen.FAR / 2
            ):
                break
            if moved < 0.999:
                return found, True
            plane = found
        return plane, False

    def _solve_on_active_rows(self, q: float, weights: Array) -> Plane:
        """Start afresh on the rows with weight, leaving out the columns dependent among them."""
        active = weights > 0
        coefficients = np.zeros(len(self.regressors))
        regressors, weights = self.regressors.compress(active, axis=1), weights[active]
        if not regressors.any():
            return Plane(coefficients, np.eye(len(coefficients)))
        whitened, factor = Whitened.of(regressors, weights)
        reduced = QuantileProblem(
            regressors[factor.kept], whitened, self.outcome[active], self.prefer_high
        )
        plane = reduced._optimum(q, weights, None)
        if plane is None:
            raise SolverError(
                f"The quantile regression at q={q:g} could not be solved to full precision. "
                "Look for regressors that are almost collinear, or weights of extreme size."
            )
        coefficients[factor.kept] = reduced.original(plane)
        return Plane(coefficients, factor.null)

    def original(self, planes: Array) -> Array:
        """Coefficients in the regressors' own units, with mere rounding error made exactly 0."""
        coefficients = self.whitened.original(planes)
        rounding = 1e-14 * np.abs(planes).sum(axis=-1, keepdims=True)
        coefficients[np.abs(coefficients) * self.whitened.sizes < rounding] = 0.0
        return coefficients


def _is_wide(p: int, n: int) -> bool:
    """Whether pivots should only finish what an interior point method has begun."""
    return p >= 200 and 4 * p <= n <= 35 * p


def _widest_band(p: int, n: int) -> float:
    """The band at which pivoting costs as much as two Newton steps on all rows."""
    return (
        0.0
        if _is_wide(p, n)
        else float(max(2 * (n * (3 * p + 40) + 1e6) / (5 * p * (p + 6)), 50 * p))
    )


def _pivot(
    problem: band.Problem, quantiles: Array, weights: Array, planes: Array, scratch: Array | None
) -> Positions:
    scratch = np.empty((3, len(problem.y))) if scratch is None else scratch
    return band.solve_planes(problem, weights, quantiles, planes, scratch)


def _optimum_from(
    problem: band.Problem,
    q: float,
    weights: Array,
    start: Array,
    come_near: Callable[[Array, Array, Array, float, Array, float], Array],
    scratch: Array | None = None,
) -> Array | None:
    planes, task = start[None].copy(), (np.array([q]), weights[None])
    (status,) = _pivot(problem, *task, planes, scratch)
    if status == band.TOO_FAR:
        data, widest = (problem.rows, problem.y, weights, q, start), np.inf
        if _is_wide(*problem.rows.shape):
            planes[0], widest = interior(*data), -2.5 * len(start)
        else:
            planes[0] = come_near(*data, problem.widest_band / 10)
        (status,) = _pivot(problem._replace(widest_band=widest), *task, planes, scratch)
    return planes[0] if status == band.OPTIMAL else None
