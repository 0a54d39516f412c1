"""Jobs that are large in their columns or their quantiles, rather than in their rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import cqreg
from benchmarks.speed.timing import Result, best_times, seconds


def _draw(n: int, k: int) -> tuple[pd.DataFrame, str]:
    """With k exogenous columns, and their sum as text. `y` is `latent`, censored at zero."""
    random = np.random.default_rng(0)
    x, (z, v, e) = random.standard_normal((n, k)), random.standard_normal((3, n))
    d = z + x[:, :3].sum(axis=1) / 2 + v
    latent = 1 + d + x.sum(axis=1) / np.sqrt(k) + 0.6 * v + e
    data = pd.DataFrame(x).add_prefix("x")
    more = {"d": d, "z": z, "latent": latent, "level": random.integers(100, size=n)}
    return data.assign(y=np.maximum(latent, 0), **more), " + ".join(data)


def _fit(model: str, formula: str, data: pd.DataFrame, q: object = 0.5) -> object:
    return getattr(cqreg, model)(formula, data).fit(q, cov_type="analytic")


def effects(n: int = 10_000) -> Iterator[Result]:
    cases = {f"{k} columns": _draw(n, k) for k in (100, 200)}
    cases["a factor of 100 levels"] = _draw(n, 2)[0], "x0 + x1 + C(level)"
    for name, (data, terms) in cases.items():
        fit = partial(_fit, "cqiv", f"y ~ {terms}", data)
        (theirs, ours), _ = best_times(fit, fit().get_margeff, least_runs=2)
        work, against = f"Marginal effects of {name}, censored", f"the fit: {seconds(theirs)}"
        yield Result(work, seconds(ours), against, ours / theirs, "× the time", most=1)


def columns(n: int = 5000, few: int = 100) -> Iterator[Result]:
    """A fit takes about p pivots on a band of about p rows, so it grows as the cube of p."""
    for model, outcome in {"cqiv": "y", "ivqr": "latent"}.items():
        drawn = (_draw(n, k) for k in (few, 3 * few))
        fits = (partial(_fit, model, f"{outcome} ~ {x} | d ~ z", data) for data, x in drawn)
        (narrow, wide), _ = best_times(*fits)
        work = f"Instrumented {model}, {3 * few} columns, n = {n:,}"
        against = f"{few} columns: {seconds(narrow)}"
        yield Result(work, seconds(wide), against, wide / narrow, "× the time", most=27)


def grid(n: int = 5000, few: int = 100) -> Iterator[Result]:
    """The covariance of every pair of quantiles is kept, so it grows as their square."""
    data, x = _draw(n, 4)
    for model, formula in {"quantreg": f"latent ~ {x}", "cqiv": f"y ~ {x} | d ~ z"}.items():
        grids = (np.arange(1, m + 1) / (m + 1) for m in (few, 10 * few))
        (short, long), _ = best_times(*(partial(_fit, model, formula, data, q) for q in grids))
        work = f"{model}, {10 * few:,} quantiles with analytic errors, n = {n:,}"
        against = f"{few} quantiles: {seconds(short)}"
        yield Result(work, seconds(long), against, long / short, "× the time", most=100)
