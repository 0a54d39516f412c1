"""Fits of a constant alone, against which a pseudo R-squared measures a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cqreg._design.design import Design
from cqreg._models.normal.tobit_likelihood import TobitProblem, tobit
from cqreg._solvers.likelihood.binary import LOG_ROOT_TWO_PI, fit_binary, row_terms
from cqreg._solvers.whitening import Whitened, factorise, gram
from cqreg._support.arrays import Array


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
