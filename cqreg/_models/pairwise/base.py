"""What the three pairwise-difference models share."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.design import Design
from cqreg._design.encoder import Encoder
from cqreg._errors import CQRegError, DataError, FormulaError, SpecificationWarning
from cqreg._fit.options import Options, Quantiles, option
from cqreg._fit.pipeline import with_analytic_covariance
from cqreg._fit.record import Record
from cqreg._fit.solution import Note, Solution
from cqreg._formula.terms import Term, TermList
from cqreg._inference.estimates import Estimates
from cqreg._models.pairwise.differences import Matching, Pairs, Smoothing
from cqreg._models.shared.base import Model
from cqreg._solvers.smoothing.local import LocalRegression
from cqreg._solvers.smoothing.neighbours import KERNELS
from cqreg._support import checks
from cqreg._support.arrays import Array
from cqreg._support.threads import serial_blas


@dataclass(frozen=True, kw_only=True)
class PairwiseOptions(Options):
    pair_bandwidth: float = option(checks.positive)
    kernel: str = option(checks.choice, KERNELS)


OptionsT = TypeVar("OptionsT", bound=PairwiseOptions, covariant=True)


def slope_positions(design: Design) -> list[int]:
    block = design.regressors
    slopes = [k for k in range(len(block.names)) if k != block.intercept]
    if not slopes:
        raise FormulaError(
            "This estimator gives slopes only, and the formula has none. Add a regressor."
        )
    return slopes


def pair_fact(pairs: Pairs, kernel: str) -> str:
    return f"pairs {', '.join(f'{width:.3g}' for width in pairs.kernel.widths)} ({kernel})"


class PairwiseModel(Model[OptionsT]):
    _arguments = """
        pair_bandwidth : float
            Pairs match within this times sd(control) N^-0.3, for N rows used.
        kernel : {"biweight", "fourth-order"}
            The weight of a pair.
    """

    @abstractmethod
    def _rescaled(self, quantiles: Quantiles | None, multiple: float) -> Solution:
        """The fit with this multiple of every bandwidth and least number of neighbours."""

    @cached_property
    def _names(self) -> tuple[str, ...]:
        names = self._design.regressors.names
        slopes = tuple(names[k] for k in slope_positions(self._design))
        return names if self._traits.predicts else slopes

    @property
    def _matching(self) -> Matching:
        return Matching(self._options.pair_bandwidth, self._options.kernel)

    def _smoother(
        self, variables: Array, smoothing: Smoothing, wide: bool = False
    ) -> tuple[LocalRegression, list[Note]]:
        """The local polynomial fits on the outcome's rows, and a note if they are hardly local."""
        n = self._design.nobs
        build = partial(LocalRegression.on, variables)
        if wide:
            build = partial(LocalRegression.wide, variables, variables[:0])
        smoother = build(
            self._design.weights,
            bandwidth=smoothing.bandwidth,
            neighbours_a_term=smoothing.neighbours,
            degree=smoothing.degree,
        )
        terms, dimension = len(smoother.factors), smoother.windows.points.shape[1]
        problem = (
            f"The local fits have {terms} terms in {dimension} variables, with only {n:,} rows"
        )
        advice = "Use fewer variables, more rows, or degree=1."
        if n < 2 * terms:
            raise DataError(f"{problem}. {advice}")
        if smoothing.neighbours * terms < n:
            return smoother, []
        text = f"{problem}: every window holds the whole sample, so they are not local. {advice}"
        return smoother, [Note(text, SpecificationWarning)]

    def _bandwidth_path(self, multiples: Array, record: Record) -> list[Estimates]:
        levels, path = record.estimates.quantiles, []
        quantiles = Quantiles(np.array(levels), True) if levels else None
        for multiple in multiples:
            with serial_blas():
                solution = self._rescaled(quantiles, multiple)
                estimates = Estimates(solution.names, solution.values, levels)
                with suppress(CQRegError):  # A first stage without an influence gets no band.
                    estimates = with_analytic_covariance(estimates, solution, record.clusters)
            path.append(estimates)
        return path


def conditioning_variables(design: Design, terms: tuple[Term, ...]) -> Array:
    """(d, n): each variable, and each level of a factor.

    Squares and other derived columns stay out.
    """
    coordinates = [_coordinates(design, name, terms) for name in design.variables(terms)]
    return np.vstack([np.empty((0, design.nobs)), *coordinates])


def _coordinates(design: Design, name: str, terms: tuple[Term, ...]) -> Array:
    sample, column = design.sample, design.sample.columns[name]
    factors = {factor for term in terms for factor in term.factors if name in factor.names}
    if cols.is_categorical(column) or any(factor.categorised == name for factor in factors):
        codes = pd.factorize(column, sort=True, use_na_sentinel=False)[0]
        return np.asarray(np.arange(1, codes.max() + 1)[:, None] == codes, dtype=float)
    if len(factors) == 1 and set(next(iter(factors)).names) & sample.columns.keys() == {name}:
        # A variable that the model sees only as log(x), say, is measured on that scale.
        alone = TermList((Term(tuple(factors)),))
        matrix = Encoder.learn(alone, sample.columns, sample.context, design.nobs)[1]
        if len(matrix) == 1:
            return matrix
    values = cols.as_numbers(column, name)
    if (gaps := np.isnan(values)).any():  # The terms fill them, so a gap is a value of its own.
        return np.array(
            [np.where(gaps, values[~gaps].mean() if not gaps.all() else 0, values), gaps]
        )
    return values[None]
