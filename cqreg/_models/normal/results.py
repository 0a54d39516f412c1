"""The results of the Tobit and Heckman models."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from scipy.special import chdtrc

from cqreg._design.design import Design
from cqreg._errors import CQRegError
from cqreg._fit.record import Extra, Record
from cqreg._inference import hypotheses
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._models.normal.assumptions import Assumption, AssumptionCheck
from cqreg._models.normal.likelihood import Likelihood
from cqreg._models.normal.tobit_likelihood import TobitProblem, tobit
from cqreg._models.shared.probit import NO_SELECTION, WithProbit
from cqreg._report.layout import Style, estimates_table
from cqreg._report.statistics import with_error
from cqreg._report.table import Cell, Page, Row, Table, fixed
from cqreg._report.terms import Terms
from cqreg._results.base import Fitted, Results
from cqreg._results.coefficients import EstimateTable
from cqreg._saving.kinds import require
from cqreg._solvers.likelihood import LOG_ROOT_TWO_PI, fit_binary, row_terms
from cqreg._solvers.whitening import Whitened, factorise, gram
from cqreg._support.arrays import Array, Positions
from cqreg._support.habits import where_available


class _NormalModel(Fitted, Protocol):
    def _assumption_check(self, clusters: Positions | None) -> AssumptionCheck: ...


class LikelihoodResults(Results):
    """Results of `tobit`."""

    _model: _NormalModel
    _extras: ClassVar[tuple[type[Extra], ...]] = (Likelihood,)
    _scalars: ClassVar[tuple[str, ...]] = ("sigma",)

    @classmethod
    def _check(cls, record: Record) -> None:
        super()._check(record)
        ancillary = record.estimates.names[record.n_reported :]
        require(ancillary[-len(cls._scalars) :] == cls._scalars, "are incomplete", "names")

    @property
    def sigma(self) -> float:
        """The deviation of the outcome's error; with an endogenous part, given the control."""
        return self._scalar("sigma")

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for Heckman's and Newey's two steps, which maximise none."""
        return float(self._record.extra(Likelihood).llf)

    @cached_property
    @where_available
    def llnull(self) -> float:
        """The log-likelihood where the outcome is a constant plus an independent error.

        A selection equation, or a first stage that is fitted jointly, is kept as it is.
        """
        if math.isnan(self.llf):
            raise CQRegError("These two steps maximise no likelihood. Fit with method='mle'.")
        joint = self._record.extra(Likelihood).n_parameters > len(self._estimates.names) + 1
        return null_likelihood(self._model._setup.design, joint=joint)

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against that null model."""
        return 2 * (self.llf - self.llnull)

    @property
    @where_available
    def llr_pvalue(self) -> float:
        """Its p-value, which trusts the model and ignores any clusters or sampling weights."""
        statistic, design = self.llr, self._model._setup.design
        if design.regressors.intercept is None and not design.regressors.adding_to_constant():
            raise CQRegError("A model without a constant does not nest its null. Use f_statistic.")
        restrictions = len(self._estimates.names) - 1 + ("rho" in self._scalars)
        return float(chdtrc(restrictions, statistic))

    @property
    def aic(self) -> float:
        """Akaike's information criterion. It counts every parameter, `sigma` too."""
        return float(2 * self._record.extra(Likelihood).n_parameters - 2 * self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(
            math.log(self.nobs) * self._record.extra(Likelihood).n_parameters - 2 * self.llf
        )

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return bool(self._record.diagnostics["status"][0] == "ok")

    @property
    def ancillary(self) -> EstimateTable:
        """The parameters of the errors' distribution, with their standard errors."""
        return EstimateTable(self._ancillary, "Error distribution")

    def normality_test(self, *, reps: int = 499, seed: int | None = 777) -> HypothesisTest:
        """Conditional moment test that the errors are normal, from their skewness and kurtosis.

        For `heckman` it also tests the probit's link and the shape of the correction. It allows
        for the fit's weights and clusters.

        Parameters
        ----------
        reps : int
            Samples to draw from the fitted model for the p-value, which is at least 1/(reps + 1).
        seed : int or None
            Of those draws. None gives new ones each time.
        """
        return self._assumption_test(Assumption.NORMALITY, reps, seed)

    def homoskedasticity_test(self, *, reps: int = 499, seed: int | None = 777) -> HypothesisTest:
        """Conditional moment test that the errors' scale does not vary with the regressors.

        For `heckman` it tests both equations. The arguments are as in `normality_test`.
        """
        return self._assumption_test(Assumption.HOMOSKEDASTICITY, reps, seed)

    def _pseudo_r_squared(self) -> float:
        return 1 - self.llf / self.llnull

    def _assumption_test(
        self, assumption: Assumption, reps: int, seed: int | None
    ) -> HypothesisTest:
        return self._model._assumption_check(self._record.clusters).test(assumption, reps, seed)

    @property
    def _ancillary(self) -> Estimates:
        """What two steps give without a variance has NaN for it."""
        everything = self._record.estimates
        own = everything.take(range(len(everything.names))[-len(self._scalars) :])
        if own.analytic is None:
            return own
        known = np.diag(own.analytic) > 0
        return replace(own, analytic=np.where(np.outer(known, known), own.analytic, np.nan))

    def _scalar(self, name: str) -> float:
        return float(self._ancillary.values[0, self._scalars.index(name)])

    def _tables(self, style: Style) -> list[Table]:
        (table,) = super()._tables(style)
        rows = estimates_table(self._ancillary, replace(style, terms=Terms())).body
        return [replace(table, footer=tuple(map(_ancillary_row, rows)))]

    def _page(self, style: Style) -> Page:
        page = super()._page(style)
        *facts, inference = page.facts
        if math.isfinite(self.llf):
            facts.append(
                ("Log-likelihood", f"{self.llf:.4f} (AIC {self.aic:.1f}, BIC {self.bic:.1f})")
            )
        return replace(page, facts=(*facts, inference))

    @property
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        rows = dict(super()._statistics[0])
        if math.isfinite(self.llf):
            likelihood = {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
            rows |= {name: fixed(value, 2) for name, value in likelihood.items()}
        values, errors = self._ancillary.values[0], self._ancillary.errors[0]
        errors = np.where(np.array(self._scalars) == "sigma", np.nan, errors)
        return [rows | dict(zip(self._scalars, map(with_error, values, errors), strict=True))]


def _ancillary_row(row: Row) -> Row:
    """What is not known is left blank. So is a test of sigma, which is positive by construction."""
    cells = [Cell() if math.isnan(cell.numbers[0]) else cell for cell in row.cells]
    if row.label == "sigma":
        cells[0] = replace(cells[0], stars="")
        cells[2:4] = [Cell()] * len(cells[2:4])
    return replace(row, cells=tuple(cells))


class HeckmanResults(LikelihoodResults, WithProbit):
    """Results of `heckman`."""

    _scalars = ("sigma", "rho", "lambda")

    @property
    def rho(self) -> float:
        """The correlation of the outcome's error with the selection equation's."""
        return self._scalar("rho")

    def selection_test(self) -> HypothesisTest:
        """Wald test of no selection: that ``lambda``, which is rho times sigma, is zero."""
        return hypotheses.joint_zero(self._ancillary.take([2]), NO_SELECTION)

    @property
    def _selection(self) -> Estimates:
        everything = self._record.estimates
        last = len(everything.names) - len(self._scalars)
        return everything.take(range(self._record.n_reported, last))

    def _tables(self, style: Style) -> list[Table]:
        (outcome,) = super()._tables(style)
        selection = estimates_table(self._selection, style, "Selection equation")
        return [replace(outcome, title="Outcome equation"), selection]

    def _page(self, style: Style) -> Page:
        page = super()._page(style)
        if not self._estimates.has_uncertainty or not self._ancillary.errors[0, 2] > 0:
            return page
        fact = "No selection", hypotheses.verdict(self.selection_test())
        return replace(page, facts=(*page.facts, fact))


def null_likelihood(design: Design, *, joint: bool) -> float:
    """The log-likelihood where the outcome is a constant plus an error that nothing predicts.

    A `joint` likelihood covers a first stage or a selection equation too. That equation is kept.
    """
    ones, weights = np.ones((1, design.nobs)), design.weights
    constant = replace(design.regressors, matrix=ones, upper=factorise(ones, weights).upper)
    problem = TobitProblem.of(replace(design, regressors=constant, endogeneity=None))
    llf = tobit(problem, weights, joint=False).llf
    if joint and design.selection is not None:
        llf += _probit_likelihood(design.selection)
    if joint and design.endogeneity is not None:
        llf += _first_stage_likelihood(TobitProblem.of(design), weights)
    return llf


def _probit_likelihood(design: Design) -> float:
    rows = Whitened(design.regressors.matrix, design.regressors.upper).rows
    selected = design.outcome == 1
    index = fit_binary(rows, selected, design.weights, "probit").params @ rows
    return float(row_terms(index, selected, design.weights, "probit")[0])


def _first_stage_likelihood(problem: TobitProblem, weights: Array) -> float:
    spread = gram(problem.d, weights) / weights.sum()
    log_scale = np.linalg.slogdet(spread)[1] / 2 + np.log(problem.d_units).sum()
    return float(-weights.sum() * (log_scale + len(spread) * (LOG_ROOT_TWO_PI + 0.5)))
