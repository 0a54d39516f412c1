"""Quantile regression under selection against a grid search in R, and as the rows grow."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

import cqreg
from benchmarks import r
from benchmarks.replicate.offers import Offers
from benchmarks.speed.timing import Result, best_time, isolated, seconds, timed_in_r

_DESIGN, _QUANTILES = Offers(), [0.1, 0.5, 0.9]
_SIZES = (10**4, 10**5, 10**6)

# The search of Stata's qregsel: nine deciles at 100 values of rho, with no standard errors. The
# levels are the bivariate normal's, by the quadrature that cqreg uses.
_SETTING = """
rotated <- function(q, rho, index) {
  t <- asin(rho) * (nodes + 1) / 2
  h <- qnorm(q)
  density <- exp(-((h^2 + index^2) %o% (0.5 / cos(t)^2) + (h * index) %o% (sin(t) / cos(t)^2)))
  levels <- q - asin(rho) * c(density %*% sizes) / (4 * pi * pnorm(index))
  levels <- pmax(1e-6, pmin(1 - 1e-6, levels))
  slopes <- rq.fit.fnb(x, y, q, rhs = colSums(x * (1 - levels)), eps = 1e-9)$coefficients
  list(slopes = slopes, moment = sum(pnorm(index) * ((y <= x %*% slopes) - levels)))
}
probit <- function() {
  fit <- glm.fit(z, s, family = binomial("probit"), control = list(epsilon = 1e-12))
  fit$linear.predictors[s == 1]
}
slopes <- function(rho, index) sapply(quantiles, function(q) rotated(q, rho, index)$slopes)
search <- function() {
  index <- probit()
  grid <- 2 * sin(seq(-0.99, 0.99, length.out = 100) * pi / 6)
  moment <- function(rho) sum(sapply(1:9 / 10, function(q) rotated(q, rho, index)$moment))
  rho <- grid[which.min(abs(sapply(grid, moment)))]
  c(rho, slopes(rho, index))
}
"""


def _model(data: pd.DataFrame) -> Any:
    return cqreg.qregsel(_DESIGN.formula, data, selection=_DESIGN.selection)


def against_grid(n: int = 4000) -> Iterator[Result]:
    data = _DESIGN.draw(np.random.default_rng(0), n)
    ours = best_time(lambda: _model(data).fit(_QUANTILES).bse, least_runs=3)[0]
    theirs = gap = np.nan
    if r.version():
        model, (nodes, sizes) = _model(data), np.polynomial.legendre.leggauss(24)
        arrays = {"x": model.exog, "y": model.endog, "z": data[list(_DESIGN.survey.probit)]}
        arrays |= {"s": data["s"], "nodes": nodes, "sizes": sizes, "quantiles": _QUANTILES}
        theirs, rho, *slopes = r.run(_SETTING + timed_in_r("search()"), **arrays)
        gap = np.abs(model.fit(_QUANTILES, rho=rho).params.to_numpy().T.ravel() - slopes).max()
    work = f"qregsel with its errors, n = {n:,}"
    yield Result.speed_up(work, ours, "a grid search in R, without errors", theirs, least=50)
    yield Result("Its coefficients at R's rho", "", "R's rq.fit.fnb", gap, "off", most=1e-5)


def _time(n: int) -> float:
    data = _DESIGN.draw(np.random.default_rng(0), n)
    return best_time(lambda: _model(data).fit(_QUANTILES).bse, least_runs=2)[0]


def rows() -> Iterator[Result]:
    times = {n: isolated(_time, n) for n in _SIZES}
    for small, large in pairwise(times):
        work, against = f"qregsel, n = {large:,}", f"n = {small:,}: {seconds(times[small])}"
        ratio = times[large] / times[small]
        yield Result(work, seconds(times[large]), against, ratio, "× the time", most=12)


def fits() -> Iterator[Result]:
    yield from against_grid()
    yield from rows()
