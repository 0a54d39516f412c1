"""A decomposition against R's time for the same fits, and distributions as the rows grow."""

from __future__ import annotations

import tracemalloc
import warnings
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

import cqreg
from benchmarks import r
from benchmarks.replicate.distributions import budget_share
from benchmarks.speed.timing import Result, best_time, isolated, seconds, timed_in_r

_TERMS = ["educ", "exper", "expersq", "female", "union"]
_REPS, _SIZES = 100, (10**4, 10**5, 10**6)

# The estimate and each draw fit both years at 100 levels. R is spared the pooling.
_SETTING = """
both <- function(w) sum(sapply(0:1, function(g) {
  rows <- data.frame(y, x, w)[year == g, ]
  sum(coef(rq(y ~ . - w, tau = (1:100 - 0.5) / 100, data = rows, weights = w)))
}))
"""
_FITS = f"both(rep(1, length(y))) + sum(replicate({_REPS}, both(rexp(length(y)))))"


def wage_gap() -> Iterator[Result]:
    data, formula = cqreg.datasets.load_cps(), f"lwage ~ {' + '.join(_TERMS)}"
    arrays = {"x": data[_TERMS], "y": data["lwage"], "year": data["y85"]}

    def decompose() -> object:
        return cqreg.quantreg(formula, data).decompose("y85", reps=_REPS, n_jobs=1)

    ours = best_time(decompose, least_runs=3)[0]
    theirs = r.run(_SETTING + timed_in_r(_FITS), **arrays)[0] if r.version() else np.nan
    work = f"Decomposition of the CPS wage gap, {_REPS} draws"
    yield Result.speed_up(work, ours, "its fits by R's rq", theirs, least=30)


def _policy(n: int) -> tuple[float, float, float]:
    """The time; and the peak allocation in MB, also with a fifth of the levels and 2 draws."""
    warnings.simplefilter("ignore", cqreg.CQRegWarning)
    data = budget_share(np.random.default_rng(0), n)

    def effect(grid: int = 100, reps: int = 4) -> object:
        model = cqreg.cqiv("y ~ I(d**2) + k | d ~ z", data)
        fitted = model.fit_distribution(grid=grid, reps=reps, n_jobs=1)
        return fitted.under(shift={"d": 0.1}) - fitted

    def peak(*size: int) -> float:
        tracemalloc.start()
        effect(*size)
        most = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return most

    fewer = peak(20, 2)
    return best_time(effect)[0], peak(), fewer


def rows(sizes: tuple[int, ...] = _SIZES) -> Iterator[Result]:
    runs = {n: isolated(_policy, n) for n in sizes}
    for small, large in pairwise(runs):
        before, (time, peak, fewer) = runs[small][0], runs[large]
        work = f"A counterfactual distribution by CQIV, 4 draws, n = {large:,}"
        against = f"n = {small:,}: {seconds(before)}"
        yield Result(work, seconds(time), against, time / before, "× the time", most=12)
    against = f"20 levels and 2 draws: {fewer:.0f} MB"
    yield Result(
        "Its peak allocation", f"{peak:.0f} MB", against, peak / fewer, "× as much", most=1.1
    )


def fits() -> Iterator[Result]:
    yield from wage_gap()
    yield from rows()
