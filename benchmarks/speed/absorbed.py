"""Absorbed effects: cqreg's whole public call against R's sparse solver alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cqreg
from benchmarks import r
from benchmarks.replicate.panels import Censored, Layout
from benchmarks.speed.timing import (
    Result,
    best_time,
    excess_loss,
    isolated,
    peak_memory,
    seconds,
    timed_in_r,
)

SIZES, PERIODS, LEVELS = {10**5: 5, 10**6: 15}, 20, 20
_COLUMNS = [f"x{k}" for k in range(1, 6)]

# The solver's default work space is too small for a second factor.
_SPARSE = """
suppressMessages(library(SparseM))
stored <- t(values != 0)
x <- new("matrix.csr", ra = t(values)[stored], ja = as.integer(t(places)[stored]),
         ia = as.integer(1 + c(0, cumsum(colSums(stored)))),
         dimension = as.integer(c(length(y), max(places))))
room <- 4 * length(x@ra) + levels^2
control <- if (levels) list(tmpmax = 6 * ncol(x) + 2 * levels^2 + 1e5, nnzlmax = room,
                            nsubmax = room) else list()
rm(values, places, stored)
loss <- function(fit) sum(abs(y - x %*% fit$coefficients)) / 2
"""


def _draw(n: int, factors: int) -> pd.DataFrame:
    """Five regressors that depend on the group, and a second factor drawn at random."""
    random, firm = np.random.default_rng(n), np.arange(n) // PERIODS
    effects, market = random.standard_normal(n // PERIODS)[firm], random.integers(LEVELS, size=n)
    data = {name: random.standard_normal(n) + effects / 2 for name in _COLUMNS}
    y = sum(data.values()) + effects + random.standard_t(5, n)
    y += random.standard_normal(LEVELS)[market] * (factors > 1)
    return pd.DataFrame({"y": y, **data, "firm": firm, "market": market}, copy=False)


def _quantreg(n: int, factors: int) -> tuple[float, float, float]:
    """The time, the check loss, and the peak memory of the whole process."""
    data, absorb = _draw(n, factors), ["firm", "market"][:factors]
    formula = f"y ~ {' + '.join(_COLUMNS)}"

    def loss() -> float:
        fit = cqreg.quantreg(formula, data, absorb=absorb).fit(cov_type="none")
        return fit.diagnostics["objective"].iloc[0]

    return *best_time(loss, least_runs=3), peak_memory()


def _in_r(n: int, factors: int) -> np.ndarray:
    data, p = _draw(n, factors), len(_COLUMNS)
    values = np.c_[data[_COLUMNS], np.ones(n), (data["market"] > 0) * (factors > 1)]
    places = np.c_[np.tile(np.arange(1, p + 1), (n, 1)), p + 1 + data["firm"]]
    places = np.c_[places, (places.max() + data["market"]) * values[:, -1]]
    code = _SPARSE + timed_in_r("loss(rq.fit.sfn(x, y, 0.5, control = control))")
    return r.run(code, values=values, places=places, y=data["y"], levels=LEVELS * (factors > 1))


def _cqiv(n: int) -> float:
    data = Censored("").draw(Layout(n // PERIODS, PERIODS), np.random.default_rng(n))

    def fit() -> None:
        cqreg.cqiv("y ~ w | firm | d ~ z", data).fit(cov_type="analytic")

    return best_time(fit, least_runs=2)[0]


def _mmqreg(n: int) -> float:
    data, formula = _draw(n, 1), f"y ~ {' + '.join(_COLUMNS)} | firm"

    def fit() -> None:
        cqreg.mmqreg(formula, data).fit(np.arange(1, 10) / 10, cov_type="analytic")

    return best_time(fit, least_runs=3)[0]


def fits() -> Iterator[Result]:
    plain = {}
    for n, least in SIZES.items():
        for factors, label in enumerate(("one factor", "two factors"), 1):
            ours, loss, peak = isolated(_quantreg, n, factors)
            theirs, their_loss = _in_r(n, factors) if r.version() else (np.nan, loss)
            excess_loss(np.array(loss), their_loss)
            plain.setdefault(n, ours)
            work = f"Absorbed, n = {n:,}, {n // PERIODS:,} groups, {label}"
            yield Result.speed_up(work, ours, "R sfn", theirs, least)
            if n == max(SIZES):
                yield Result("Its peak memory", f"{peak:.0f} MB", "", peak, "MB", most=600)
    (small, before), (n, time) = ((n, isolated(_cqiv, n)) for n in SIZES)
    work = f"Absorbed CQIV with analytic errors, n = {n:,}"
    against = f"one absorbed fit: {seconds(plain[n])}"
    yield Result(work, seconds(time), against, time / plain[n], "× the time", most=15)
    against = f"n = {small:,}: {seconds(before)}"
    yield Result("The same", seconds(time), against, time / before, "× the time", most=12)
    time, against = isolated(_mmqreg, n), f"one absorbed fit: {seconds(plain[n])}"
    work = f"mmqreg at 9 quantiles with analytic errors, n = {n:,}"
    yield Result(work, seconds(time), against, time / plain[n], "× the time", most=3)
