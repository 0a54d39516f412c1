"""The estimating equations Σ w A (q - 1{y < Bθ}) = 0, on some rows and in whitened coordinates.

B is (x, d), and A is (x, Φ), where Φ is the least-squares fit of d on x and the instruments.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._errors import FormulaError, Unidentified
from cqreg._solvers.quantile.problem import Plane, QuantileProblem
from cqreg._solvers.smoothing import density
from cqreg._solvers.whitening import Whitened, factorise
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions, blocks
from cqreg._support.checks import counted, listing

NOT_MOVED = "not identified: the instruments do not move the endogenous variables among these rows"
NOT_MOVED_HERE = "not identified: the instruments do not move the rows near this quantile"

_NEGLIGIBLE = 1e-9
_RIDGE, _SINGULAR = 1e-9, 1e-12


@dataclass(frozen=True)
class Variables:
    """`exogenous` has the `n_regressors` columns of x, and then the excluded instruments.

    `limits` has only the limits at which some row is censored.

    `outcome` is (n,), `exogenous` (regressors + instruments, n), and `endogenous` (m, n).
    """

    outcome: Array
    exogenous: Array
    n_regressors: int
    endogenous: Array
    limits: Limits = Limits()  # noqa: RUF009

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.n_regressors + len(self.endogenous)

    @cached_property
    def rounding(self) -> float:
        """A residual or margin within this of zero is zero."""
        return _NEGLIGIBLE * (weighted.robust_deviation(self.outcome) or 1.0)

    def residuals(self, coefficients: Array, block: slice = slice(None)) -> Array:
        beta, alpha = np.split(coefficients, [self.n_regressors])
        fit = beta @ self.exogenous[: len(beta), block] + alpha @ self.endogenous[:, block]
        residuals: Array = self.outcome[block] - fit
        return residuals

    def among(self, rows: Mask) -> Variables:
        if rows.all():
            return self
        exogenous, endogenous = (
            m.compress(rows, axis=1) for m in (self.exogenous, self.endogenous)
        )
        limits = self.limits[rows]
        return Variables(self.outcome[rows], exogenous, self.n_regressors, endogenous, limits)


@dataclass(frozen=True)
class Equation:
    """The variables on the `rows` that have weight.

    `basis` is x and then the instruments, made orthonormal; the first `rank` span x. `d` is each
    endogenous column's residual on x, with unit variance. A parameter vector θ has coefficients
    for `basis[:rank]` and `d`, so each of them is in the outcome's units. `to_coefficients` takes
    θ to (β, α), and `to_moments` takes all exogenous columns to A, which is `moments`.
    """

    variables: Variables
    rows: Mask
    weights: Array
    basis: Array
    rank: int
    d: Array
    moments: Array
    to_coefficients: Array
    to_moments: Array
    null: Array

    @classmethod
    def of(cls, whole: Variables, weights: Array) -> Equation:
        rows, p, m = weights > 0, whole.n_regressors, len(whole.endogenous)
        variables, weights = whole.among(rows), weights[rows]
        shares = weights / weights.sum()
        whitened, factor = Whitened.of(variables.exogenous, weights)
        basis, rank = whitened.rows, int(factor.kept[:p].sum())
        loadings = basis @ (variables.endogenous * shares).T
        d = variables.endogenous - loadings[:rank].T @ basis[:rank]
        spreads = np.sqrt(d**2 @ shares)
        if len(basis) < rank + m or np.any(spreads <= _NEGLIGIBLE * np.abs(loadings).max(axis=0)):
            raise Unidentified(NOT_MOVED)
        directions, strengths = np.linalg.qr(loadings[rank:] / spreads)
        if np.abs(np.diag(strengths)).min() < _NEGLIGIBLE:
            raise Unidentified(NOT_MOVED)
        turn = np.eye(rank + m, len(basis))
        turn[rank:, rank:] = (directions * np.sign(np.diag(strengths))).T
        to_moments = np.zeros((rank + m, len(factor.kept)))
        to_moments[:, factor.kept] = turn @ whitened.inverse.T

        to_coefficients, inverse = np.zeros((p + m, rank + m)), whitened.inverse[:rank, :rank]
        to_coefficients[np.flatnonzero(factor.kept[:p])] = np.hstack(
            [inverse, -inverse @ loadings[:rank] / spreads]
        )
        to_coefficients[p:, rank:] = np.diag(1 / spreads)
        null = np.pad(factor.null[: p - rank, :p], ((0, 0), (0, m)))
        moments = basis if len(basis) == rank + m == rank + 1 and turn[-1, -1] > 0 else turn @ basis
        d /= spreads[:, None]
        return cls(
            variables, rows, weights, basis, rank, d, moments, to_coefficients, to_moments, null
        )

    @property
    def outcome(self) -> Array:
        return self.variables.outcome

    @property
    def units(self) -> Array:
        """What one unit of each endogenous column's θ is in its coefficient α."""
        return np.diag(self.to_coefficients[-len(self.d) :, self.rank :])

    def problem(self, orthonormal: Array) -> QuantileProblem:
        """The quantile regression of the outcome on some of the whitened columns."""
        return self._problem(Whitened.already(orthonormal))

    def ordinary(self, q: float) -> Array:
        """θ from the quantile regression that takes d to be exogenous."""
        regressors = np.vstack([self.basis[: self.rank], self.d])
        whitened, factor = Whitened.of(regressors, self.weights)
        if not factor.kept.all():
            raise Unidentified(NOT_MOVED)
        return self._problem(whitened).solve(q, self.weights).coefficients

    def _problem(self, whitened: Whitened) -> QuantileProblem:
        limits = self.variables.limits
        # Preferring the higher of two optima makes right censoring the mirror image of left.
        mirrored = limits.left is None and limits.right is not None
        scratch = np.empty((3, len(self.weights)))
        return QuantileProblem(whitened.matrix, whitened, self.outcome, mirrored, scratch)

    def residuals(self, theta: Array) -> Array:
        fit = theta[: self.rank] @ self.basis[: self.rank] + theta[self.rank :] @ self.d
        residuals: Array = self.outcome - fit
        return residuals

    def plane(self, theta: Array) -> Plane:
        return Plane(self.to_coefficients @ theta, self.null)

    def theta(self, coefficients: Array) -> Array:
        """The parameters of a fit that these rows determine."""
        fit = self.outcome - self.variables.residuals(coefficients)
        alpha = coefficients[-len(self.d) :] / self.units
        theta: Array = np.r_[
            self.basis[: self.rank] @ (self.weights * fit) / self.weights.sum(), alpha
        ]
        return theta

    def spread(self, residuals: Array) -> float:
        """Silverman's measure: the smaller of the standard deviation and the scaled IQR."""
        low, high = weighted.percentiles(residuals, np.array([0.25, 0.75]), self.weights)
        rounding, deviation = self.variables.rounding, weighted.deviation(residuals, self.weights)
        quartiles = (high - low) / 1.349 if high - low > rounding else np.inf
        return float(max(min(deviation, quartiles), rounding))

    def densities(self, residuals: Array, width: float) -> Array:
        """Each row's weight times its part in the density of the residuals at zero."""
        limits, y = self.variables.limits, self.outcome
        room = (residuals + (limits.lower - y), residuals + (limits.upper - y)) if limits else ()
        return self.weights * density.kernel_weights(residuals, width, *room)

    def densities_at(self, theta: Array) -> Array:
        """The same at Silverman's width: with Hall and Sheather's, intervals cover too often."""
        residuals = self.residuals(theta)
        return self.densities(residuals, 0.9 * self.spread(residuals) * len(residuals) ** -0.2)

    def jacobian(self, densities: Array, moments: Array | None = None) -> Array:
        """Σ densities A B′, or the same with other `moments` for A."""
        moments = self.moments if moments is None else moments
        total = np.zeros((len(moments), self.rank + len(self.d)))
        for block in blocks(len(densities), len(moments)):
            scaled = moments[:, block] * densities[block]
            total[:, : self.rank] += scaled @ self.basis[: self.rank, block].T
            total[:, self.rank :] += scaled @ self.d[:, block].T
        return total

    def bread(self, densities: Array, moments: Array | None = None) -> Array:
        """The inverse Jacobian, from the moments' error to that of θ."""
        jacobian = self.jacobian(densities, moments)
        # A rare level may have no density at all. That is no fault of the other coefficients.
        size, own = np.abs(jacobian).max(), np.arange(self.rank)
        jacobian[own, own] += _RIDGE * size
        if not np.linalg.svd(jacobian, compute_uv=False)[-1] > _SINGULAR * size:
            raise Unidentified(NOT_MOVED_HERE)
        return np.asarray(np.linalg.inv(jacobian))

    def error(self, loadings: Array, q: float) -> float:
        """The standard error, without clusters, of the estimate that loads so on the moments."""
        return float(np.sqrt(q * (1 - q)) * np.linalg.norm(loadings @ self.moments * self.weights))


@dataclass(frozen=True)
class Arrangement:
    """`order` has the place of each of (β, α) among the design's regressors.

    Every column that depends on an endogenous variable is `instrumented`.
    """

    variables: Variables
    weights: Array
    order: Positions
    instrumented: tuple[str, ...]

    @classmethod
    def of(cls, design: Design) -> Arrangement:
        first, block = design.endogeneity, design.regressors
        if first is None:
            raise FormulaError(
                "ivqr needs an endogenous variable and its instruments, as in 'y ~ x | d ~ z'. "
                "With nothing endogenous, use quantreg, or cqiv for a censored outcome."
            )
        labels = {*first.dependent, *(term.label for term in design.parsed.equation.endogenous)}
        endogenous = np.array([bool(t and t.label in labels) for t in block.encoder.sources])
        names = tuple(np.array(block.names)[endogenous].tolist())
        if first.dependent_used:
            raise FormulaError(
                f"extra_instruments (or first_stage_exog) has {listing(first.dependent_used)}, a "
                "function of an endogenous variable, and ivqr would use it as an instrument. Take "
                "it out."
            )
        x, stage = block.matrix[~endogenous], first.regressors.matrix
        instruments = stage[-first.n_excluded :]
        if None not in block.encoder.sources or design.parsed.first_stage_exog is not None:
            # Whatever the first stage has beyond x is an instrument, its intercept included.
            instruments = stage[factorise(np.vstack([x, stage]), design.weights).kept[len(x) :]]
        if len(instruments) < len(names):
            raise FormulaError(_too_few(names, len(instruments), first.dependent))
        exogenous = np.vstack([x, instruments])
        y = design.outcome
        reached = (c if c is not None and np.any(y == c) else None for c in design.limits.bounds)
        variables = Variables(y, exogenous, len(x), block.matrix[endogenous], Limits(*reached))
        return cls(variables, design.weights, np.argsort(endogenous, kind="stable"), names)

    def for_design(self, values: Array) -> Array:
        """Values whose last axis runs over (β, α), in the order of the design's regressors."""
        return values[..., np.argsort(self.order)]


def _too_few(names: tuple[str, ...], instruments: int, dependent: tuple[str, ...]) -> str:
    text = (
        f"ivqr needs an instrument for each endogenous column. The formula has {len(names)} of "
        f"those ({listing(names)}), and {counted(instruments, 'instrument')}."
    )
    if not dependent:
        return f"{text} Add instruments, or merge the treatment's levels."
    return (
        f"{text} Terms made from an endogenous variable count too. Give each its own instrument, "
        "as z:x for d:x or I(z**2) for I(d**2), or take it out."
    )
