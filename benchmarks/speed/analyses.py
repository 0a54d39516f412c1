"""Whole analyses. A peer is timed on the quantile regressions alone, and cqreg on everything."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import cqreg
from benchmarks import r, selected_rows
from benchmarks.speed import peers
from benchmarks.speed.timing import (
    Result,
    best_time,
    best_times,
    check_loss,
    excess_loss,
    seconds,
    timed_in_r,
)

ENGEL = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
QUANTILES = np.arange(3, 20) / 20
FIRST_STAGE = np.arange(1, 51) / 51
REPS, STATSMODELS_REPS, SEED = 200, 10, 777

_R_ENGEL = """
spent <- c(first = 0, one = 0, full = 0)
timed <- function(part, work) {
  started <- Sys.time()
  force(work)
  spent[part] <<- spent[part] + as.numeric(Sys.time() - started, units = "secs")
  work
}
fitted <- function(part, x, y, w, kept, q) {
  x <- (x * w)[kept, ]
  y <- (y * w)[kept]
  timed(part, rq.fit.br(x, y, q))
}
beyond <- function(margin, w, drop) {
  ranked <- order(margin)[sort(margin) > 1e-10]
  margin >= margin[ranked[cumsum(w[ranked]) >= drop * sum(w[ranked])][1]] - 1e-10
}
check <- function(residuals, q) residuals * (q - (residuals < 0))
losses <- sapply(seq_len(nrow(weights)), function(b) {
  w <- weights[b, ]
  all <- cbind(x, controls[b, ])
  for (q in first_stage) fitted("first", z, d, w, TRUE, q)
  likely <- timed("full", glm.fit(all, y > 0, w, family = binomial("probit")))$fitted.values
  sapply(seq_along(quantiles), function(k) {
    q <- quantiles[k]
    one <- fitted("one", all, y, w, rows[b, k, ] > 0, q)
    second <- all %*% fitted("full", all, y, w, beyond(likely - 1 + q, w, 0.1), q)$coefficients
    third <- all %*% fitted("full", all, y, w, beyond(second, w, 0.03), q)$coefficients
    c(sum(check(one$residuals, q)), min(colSums(w * check(y - pmax(cbind(second, third), 0), q))))
  })
})
report(spent, losses)
"""

_R_WALK = """
clear <- function(fit, drop) {
  margin <- x %*% fit$coefficients
  margin >= quantile(margin[margin > 1e-9], drop, type = 2) - 1e-9
}
levels <- c(0.99, rep(98:30 / 100, each = 2))
fit <- rq.fit.br(x, y, 0.99)
problems <- list(list(x, y))
for (k in 2:length(levels)) {
  rows <- clear(fit, if (k %% 2 == 0) 0.1 else 0.03)
  problems[[k]] <- list(x[rows, ], y[rows])
  fit <- rq.fit.br(x[rows, ], y[rows], levels[k])
}
walk <- function() {
  for (k in seq_along(levels)) fit <- rq.fit.br(problems[[k]][[1]], problems[[k]][[2]], levels[k])
  fit$coefficients
}
""" + timed_in_r("walk()")


def engel() -> Iterator[Result]:
    data = cqreg.datasets.load_engel95()
    options = {"reps": REPS, "seed": SEED, "n_jobs": 1, "progress": False}

    def analysis(**more: Any) -> Any:
        return cqreg.cqiv(ENGEL, data).fit(QUANTILES, **options, **more)

    one_step = partial(analysis, steps=3, refit="one-step")
    (full, ours), fit = best_times(analysis, one_step, least_runs=3)

    # Rebuild each replication's problems, so that the peers solve the very same ones.
    y, d, ones = data["alcohol"].to_numpy(), data["logexp"].to_numpy(), np.ones(len(data))
    x = np.column_stack([ones, data[["logexp2", "nkids", "logexp"]]])
    z = np.column_stack([ones, data[["nkids", "logwages"]]])
    seeds = np.random.SeedSequence(SEED).spawn(REPS)
    weights = np.array([np.random.default_rng(s).standard_exponential(len(y)) for s in seeds])
    refits = (cqreg.cqiv(ENGEL, data, weights=w).fit(cov_type="none", steps=2) for w in weights)
    controls = np.array([refit.first_stage.control["vhat"] for refit in refits])
    cutoffs = fit.diagnostics[["cutoff"]].to_numpy() - 1e-9 * y.std()
    rows = np.array([fit.params.to_numpy().T @ np.vstack([x.T, v]) >= cutoffs for v in controls])
    second = fit.diagnostics["step_kept"].to_numpy() == 2
    selector = np.column_stack([x, fit.first_stage.control["vhat"]])
    rows[:, second] = selected_rows.step_1(selector, y > 0, fit.diagnostics)[second]

    def second_stages(b: int) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        weighted = np.column_stack([x, controls[b]]) * weights[b, :, None]
        for kept, q in zip(rows[b], QUANTILES, strict=True):
            yield weighted[kept], (y * weights[b])[kept], q

    work, first, one, whole = "Engel analysis: 17 quantiles, 200 replications", *[np.nan] * 3
    if r.version():
        arrays = {"x": x, "y": y, "z": z, "d": d, "weights": weights, "controls": controls}
        first, one, whole, *losses = r.run(
            _R_ENGEL, rows=rows, quantiles=QUANTILES, first_stage=FIRST_STAGE, **arrays
        )
        lowest = [
            check_loss(regressors, outcome, fit.draws[q].iloc[b].to_numpy(), q)
            for b in range(REPS)
            for regressors, outcome, q in second_stages(b)
        ]
        assert excess_loss(np.array(lowest), losses[::2]) < 1e-9

        # R's probit stops sooner, which now and then moves a row across the cutoff.
        draws, objectives = analysis(steps=3).draws, []
        for b, q in product(range(REPS), QUANTILES):
            latent = np.column_stack([x, controls[b]]) @ draws[q].iloc[b].to_numpy()
            residuals = y - np.maximum(latent, 0)
            objectives.append(weights[b] @ (residuals * (q - (residuals < 0))))
        assert np.isclose(objectives, losses[1::2], rtol=1e-9).mean() > 0.99
    yield Result.speed_up(work, full, "R br and glm", first + whole, least=75)
    work = "The same with three steps and the one-step bootstrap"
    yield Result.speed_up(work, ours, "R br", first + one, least=100)

    started = time.perf_counter()
    for b, w in enumerate(weights[:STATSMODELS_REPS]):
        for problem in [*((z * w[:, None], d * w, q) for q in FIRST_STAGE), *second_stages(b)]:
            peers.statsmodels(*problem)
    theirs = (time.perf_counter() - started) * REPS / STATSMODELS_REPS
    yield Result.speed_up(work, ours, "statsmodels", theirs, least=200)


def walk() -> Iterator[Result]:
    """The model keeps its first stage, so the best run does not include that."""
    data = cqreg.datasets.simulate("wang-1", 1000, seed=0)
    model = cqreg.scfcq(
        data.attrs["formula"], data, trim=0, control="vrank + I(vrank**2) + I(vrank**3)"
    )
    ours, fit = best_time(lambda: model.fit(0.3, cov_type="none"), least_runs=3)
    rank, theirs = fit.first_stage.control["vrank"], np.nan
    if r.version():
        x = np.column_stack([rank**0, data[["x", "r"]], rank, rank**2, rank**3])
        theirs, *params = r.run(_R_WALK, x=x, y=data["y"])
        np.testing.assert_allclose(fit.params, params, rtol=1e-6)
    yield Result.speed_up("SCFCQ walk from 0.99 to 0.30, n = 1,000", ours, "R br", theirs, 10)
    ours = best_time(lambda: model.fit(0.3, reps=REPS, n_jobs=1, progress=False), 2)[0] / REPS
    yield Result.speed_up(
        "A full replication of it, first stage included", ours, "R br", theirs, 10
    )


def residual() -> Iterator[Result]:
    """What the second control adds to a bootstrap."""
    formula = "hours ~ educ + exper + expersq + age + kidslt6 + kidsge6 | nwifeinc ~ huseduc"
    data, cubic = cqreg.datasets.load_mroz(), "vrank + I(vrank**2) + I(vrank**3)"
    for name, control in (("cqiv", "vhat"), ("scfcq", cubic)):
        models = (getattr(cqreg, name)(formula, data, control=c) for c in (control, "auto"))
        fits = (partial(m.fit, [0.5, 0.7, 0.9], reps=REPS, n_jobs=1) for m in models)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cqreg.CQRegWarning)
            (without, ours), _ = best_times(*fits, least_runs=3)
        work, against = f"{name}'s bootstrap with vresid, n = 753", f"without: {seconds(without)}"
        yield Result(work, seconds(ours), against, ours / without, "× the time", most=1.5)


def bootstrap() -> Iterator[Result]:
    data = cqreg.datasets.simulate("heteroskedastic", 10**5, seed=0)

    def fit(**options: object) -> None:
        model = cqreg.cqiv(data.attrs["formula"], data, left=data.attrs["left"])
        model.fit([0.25, 0.5, 0.75], progress=False, refit="one-step", **options)

    reps = 40
    bootstraps = (partial(fit, reps=reps, n_jobs=n_jobs) for n_jobs in (1, 2))
    point, *whole = best_times(partial(fit, cov_type="none"), *bootstraps, least_runs=5)[0]
    one, two = (spent - point for spent in whole)
    work, against = (
        "A one-step CQIV replication, n = 100,000",
        f"the point estimate: {seconds(point)}",
    )
    yield Result(work, seconds(one / reps), against, one / reps / point, "× the time", most=0.5)
    yield Result.speed_up("40 of them on two threads", two, "one thread", one, least=1.6)


def threads() -> Iterator[Result]:
    model = cqreg.cqiv(ENGEL, cqreg.datasets.load_engel95())
    for name, options in {"full": {}, "one-step": {"steps": 3, "refit": "one-step"}}.items():
        analysis = partial(model.fit, QUANTILES, progress=False, **options)
        one, two = best_times(*(partial(analysis, n_jobs=n_jobs) for n_jobs in (1, 2)))[0]
        work = f"Engel analysis on two threads, {name}"
        yield Result.speed_up(work, two, "one thread", one, least=1.7)
