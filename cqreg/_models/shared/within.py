"""Least squares with absorbed effects, and what the quantile models that are fitted by it share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.sparse import csc_array

from cqreg._design.absorbed import Absorbed
from cqreg._effects.predictor import Predictor, shifts_of
from cqreg._effects.responses import Latent, Response
from cqreg._errors import FormulaError
from cqreg._fit.options import Options
from cqreg._fit.record import AbsorbedEffects, Deferred, Record
from cqreg._fit.solution import Solution
from cqreg._models.shared.base import Model
from cqreg._solvers.absorbed.elimination import Within
from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted
from cqreg._support.traits import naming_models

OptionsT = TypeVar("OptionsT", bound=Options, covariant=True)


@dataclass(frozen=True)
class LeastSquares:
    """A regression on the m rows that have weight. Every array of rows is in the order of `rows`.

    Attributes
    ----------
    rows : (m,) array
        Their places in the sample; group by group, if there are effects.
    weights : (m,) array
        Their weights, which add up to one.
    basis : (rank, m) array
        The regressors less the effects, in orthonormal coordinates.
    inverse : (k, rank) array
        Turns coefficients on `basis` into those of the k regressors.
    null : (k - rank, k) array
        The directions that these rows leave undetermined.
    """

    rows: Positions
    weights: Array
    basis: Array
    inverse: Array
    null: Array
    within: Within | None

    @classmethod
    def of(cls, regressors: Array, weights: Array, factors: Factors | None) -> LeastSquares:
        """`regressors` is (k, nobs)."""
        weights = weights / weights.sum()
        if factors is not None:
            within = Within.of(factors, regressors, weights)
            rows, null = within.panel.runs.rows, within.factor.null
            return cls(rows, within.weights, within.rows, within.inverse, null, within)
        rows = np.flatnonzero(weights > 0)
        whitened, factor = Whitened.of(regressors.take(rows, axis=1), weights[rows])
        inverse = np.zeros((len(regressors), len(factor.upper)))
        inverse[factor.kept] = whitened.inverse
        return cls(rows, weights[rows], whitened.rows, inverse, factor.null, None)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The (k,) coefficients, with zero for a dependent column, and the (m,) residuals."""
        if self.within:
            slopes, residuals = self.within.least_squares(values)
        else:
            slopes = self.basis @ (self.weights * values)
            residuals = values - slopes @ self.basis
        return self.inverse @ slopes, residuals

    def determined(self, coefficients: Array) -> Array:
        """The coefficients, along the last axis, with NaN for any that the rows leave open."""
        return np.where(self.null.any(axis=0), np.nan, coefficients)

    def summing(self, clusters: Positions | None, nobs: int) -> Callable[[Iterable[Array]], Array]:
        """What gives the weighted sums of some (m,) arrays by cluster; or by row of the sample."""
        units = self.rows if clusters is None else clusters[self.rows]
        shape = nobs if clusters is None else int(clusters.max()) + 1, len(units)
        matrix = csc_array((self.weights, units, np.arange(len(units) + 1)), shape).tocsr()
        return lambda values: np.array([matrix @ each for each in values])


def absorbed_facts(absorbed: Absorbed) -> Iterator[tuple[str, str]]:
    for name, levels in zip(absorbed.names, absorbed.levels, strict=True):
        size = absorbed.factors.codes.shape[1] / len(levels)
        yield f"Absorbed: {name}", f"{counted(len(levels), 'level')}, {size:,.1f} rows on average"


def from_group_minimum(factors: Factors, regressors: Array) -> Array:
    """Each column less its least in the group, which shows the rows that inform its slope."""
    runs, measured = factors.groups, regressors.copy()
    for column in measured:
        column -= np.minimum.reduceat(column[runs.rows], runs.starts[:-1])[factors.codes[0]]
    return measured


class WithinModel(Model[OptionsT]):
    _predicted = "quantiles"

    def _check(self) -> None:
        if self._setup.parsed.equation.endogenous:
            text = (
                "This model takes no instruments, so its formula can have no '| d ~ z' part. "
                "Those that do, and absorb effects too, are <instruments absorbs>."
            )
            raise FormulaError(naming_models(text))
        super()._check()

    @property
    def _factors(self) -> Factors | None:
        return self._design.absorbed.factors if self._design.absorbed else None

    @property
    def _responses(self) -> Mapping[str, Response]:
        return dict.fromkeys(("censored", "latent"), Latent(self._predicted))

    def _predictor(self, record: Record) -> Predictor:
        shifts = shifts_of(record, self._design.absorbed, self._design.regressors.matrix)
        return replace(super()._predictor(record), level_shifts=shifts)

    def _with_effects(
        self, solution: Solution, fitted: Callable[[int], tuple[Array, Array]]
    ) -> Solution:
        """Add what absorbed effects need.

        `fitted` gives, at an identified quantile, the rows' fitted values and the deviations of
        the errors whose means the effects are. Both are (nobs,).
        """
        design, matrix = self._design, self._design.regressors.matrix
        if (absorbed := design.absorbed) is None:
            return replace(solution, intercept=design.regressors.intercept)
        factors, weights = absorbed.factors, design.weights

        def effects() -> AbsorbedEffects:
            values, errors = np.full((2, len(solution.values), factors.n_levels), np.nan)
            for j in np.flatnonzero(np.isfinite(solution.values).any(axis=1)).tolist():
                fit, deviations = fitted(j)
                rest = fit - solution.values[j, : len(matrix)] @ matrix
                values[j] = factors.rebased(absorbed.effects_of(rest[None])[0])
                errors[j] = factors.sums((weights * deviations) ** 2) ** 0.5 / factors.sums(weights)
            levels = dict(zip(absorbed.names, absorbed.levels, strict=True))
            return AbsorbedEffects(levels, values, errors, np.zeros_like(values))

        return replace(
            solution,
            facts=[*absorbed_facts(absorbed), *solution.facts],
            regressors=from_group_minimum(factors, matrix),
            extras=[*solution.extras, Deferred(AbsorbedEffects, effects)],
        )
