"""What the quantile models that are fitted by least squares share. They may absorb effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cqreg._design.absorbed import Absorbed
from cqreg._effects.absorbed import shifts_of
from cqreg._effects.predictor import Predictor
from cqreg._effects.responses import Latent, Response
from cqreg._errors import FormulaError
from cqreg._fit.extras import AbsorbedEffects, Deferred
from cqreg._fit.options import Options
from cqreg._fit.record import Record
from cqreg._fit.solution import Solution
from cqreg._models.shared.base import Model
from cqreg._solvers.absorbed.factors import Factors
from cqreg._support.arrays import Array
from cqreg._support.checks import counted
from cqreg._support.traits import naming_models

OptionsT = TypeVar("OptionsT", bound=Options, covariant=True)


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
