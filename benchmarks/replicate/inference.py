"""The coverage of intervals and bands, and the size and power of tests."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cqreg
from benchmarks.output import Exhibits
from benchmarks.replicate.simulation import Rows, Simulator, bootstrap_options, covers, percent

PAPER = {"steps": 3, "refit": "one-step"}
FORMULA = "y ~ w | d ~ z"
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# Rows, clusters, the first stage and the covariance.
SETTINGS = [
    (1000, 0, "quantile", "weighted_bootstrap"),
    (1000, 0, "quantile", "pairs_bootstrap"),
    (1000, 100, "quantile", "weighted_bootstrap"),
    (1000, 0, "quantile", "analytic"),
    (1000, 0, "distribution", "analytic"),
    (1000, 0, "ols", "analytic"),
    (1000, 100, "quantile", "analytic"),
    (5000, 0, "quantile", "analytic"),
]


def draw(
    random: np.random.Generator, n: int, clusters: int = 0, rho: float = 0.9, fan: float = 0.0
) -> pd.DataFrame:
    """The 2015 paper's Tobit design, with three changes on request.

    Half of each variable's variance is shared within a cluster; `rho` is the endogeneity; and
    the slope on w is 1 + `fan` times the normal quantile.
    """
    normals, group = random.standard_normal((4, n)), np.arange(n) % (clusters or n)
    if clusters:
        normals = (normals + random.standard_normal((4, clusters))[:, group]) / np.sqrt(2)
    z, w, v, u = normals
    w = np.exp(np.minimum(w, 1.645))
    d = z + w + v
    latent = d + w + rho * v + (np.sqrt(1 - rho**2) + fan * w) * u
    return pd.DataFrame({"y": np.maximum(latent - 1.6, 0), "d": d, "w": w, "z": z, "group": group})


def coverage(setting: tuple[int, int, str, str], reps: int, random: np.random.Generator) -> Rows:
    n, clusters, first_stage, cov_type = setting
    model = cqreg.cqiv(FORMULA, draw(random, n, clusters), first_stage=first_stage, control="vhat")
    cluster, options = "group" if clusters else None, bootstrap_options(random, reps)
    fit = model.fit(QUANTILES, cov_type=cov_type, cluster=cluster, **options, **PAPER)
    for method in ["normal"] if cov_type == "analytic" else ["normal", "percentile", "symmetric"]:
        line = dict(covers(fit.conf_int(method=method).xs("d", level=1), 1))
        if method == "normal":
            line["Band"] = covers(fit.conf_int(method="uniform").xs("d", level=1), 1).all()
        yield {"Interval": method, **line}


def quantile_tests(cov_type: str, reps: int, random: np.random.Generator) -> Rows:
    options = {"cov_type": cov_type, **bootstrap_options(random, reps)}
    for null, changes in ((True, {"rho": 0.0}), (False, {"rho": 0.25, "fan": 0.25})):
        model = cqreg.cqiv(FORMULA, draw(random, 1000, **changes), control="vhat")
        fit = model.fit(QUANTILES, **options, **PAPER)
        slope = 1.0 if null else 0.8
        tests = {
            "t_test": fit[0.5].t_test(f"d = {slope}"),
            "wald_test": fit[0.5].wald_test(f"d = {slope}, w = 1"),
            "equality_test": fit.equality_test(),
            "process_test": fit.process_test("w"),
            "exogeneity_test": fit.exogeneity_test(),
        }
        yield from _rejections(f"cqiv, {cov_type.replace('_', ' ')}", null, tests)


def other_tests(random: np.random.Generator) -> Rows:
    for null in (True, False):
        data = draw(random, 1000, rho=0.0 if null else 0.25)
        for method in ("mle", "two-step"):
            test = cqreg.tobit(FORMULA, data).fit(method=method).exogeneity_test()
            yield from _rejections(f"tobit, {method}", null, {"exogeneity_test": test})

        v, u = random.standard_normal((2, len(data)))
        data["seen"] = 1 * (data["z"] + 0.3 * data["w"] + v > 0)
        data["y"] = data["w"] + (u if null else 0.5 * v + 0.87 * u)
        heckman = cqreg.heckman("y ~ w", data, selection="seen ~ w + z")
        for method in ("mle", "two-step"):
            test = heckman.fit(method=method).selection_test()
            yield from _rejections(f"heckman, {method}", null, {"selection_test": test})

        data = cqreg.datasets.simulate("ahn-powell" if null else "chen-khan", 1000, random)
        fit = cqreg.chen_khan("y ~ x + w", data, selection=data.attrs["selection"]).fit()
        test = fit.homoskedasticity_test()
        yield from _rejections("chen_khan", null, {"homoskedasticity_test": test})

        data = draw(random, 1000, rho=0.5, fan=0.0 if null else 0.5)
        test = cqreg.blundell_powell(FORMULA, data).fit([0.25, 0.5, 0.75]).equality_test()
        yield from _rejections("blundell_powell", null, {"equality_test": test})


def _rejections(model: str, null: bool, tests: dict[str, Any]) -> Rows:
    for name, test in tests.items():
        yield {"Model": model, "Test": name, "null": null, "rejected": float(test.pvalue) < 0.05}


def error_ratios(n: int, reps: int, random: np.random.Generator) -> Rows:
    data = draw(random, n)
    for first_stage in ("quantile", "distribution", "ols", "location-scale"):
        model = cqreg.cqiv(FORMULA, data, first_stage=first_stage, control="vhat")
        analytic = model.fit(QUANTILES[1:4], cov_type="analytic", **PAPER).bse
        ratios = (
            analytic / model.fit(QUANTILES[1:4], **bootstrap_options(random, reps), **PAPER).bse
        )
        yield from ({"First stage": first_stage, "ratio": ratio} for ratio in ratios.stack())


def study(simulator: Simulator) -> Exhibits:
    lines, reps = [], simulator.reps
    for setting in SETTINGS:
        rows = simulator.repeat(f"coverage {setting}", partial(coverage, setting, reps), 1000)
        labels = dict(zip(("n", "Clusters", "First stage", "cov_type"), setting, strict=True))
        for method, own in rows.groupby("Interval", sort=False):
            rates = own.drop(columns="Interval").dropna(axis=1).apply(percent)
            lines.append({**labels, "Interval": method, **rates})
    yield "coverage", pd.DataFrame(lines)

    trials = {
        "tests, bootstrap": (partial(quantile_tests, "weighted_bootstrap", reps), 500),
        "tests, analytic": (partial(quantile_tests, "analytic", reps), 1000),
        "tests, other models": (other_tests, 1000),
    }
    rows = pd.concat(simulator.repeat(label, *job) for label, job in trials.items())
    rates = rows.groupby(["Model", "Test", "null"], sort=False)["rejected"].apply(percent)
    table = rates.unstack(sort=False).rename(columns={True: "Size (%)", False: "Power (%)"})
    yield "tests", table.reset_index()

    trial = partial(error_ratios, 1000 if simulator.quick else 10_000, 3 * reps)
    ratios = simulator.repeat("analytic against bootstrap", trial, 4).groupby("First stage")
    table = ratios["ratio"].agg(Lowest="min", Mean="mean", Highest="max").map("{:.2f}".format)
    yield "analytic-errors", table.reset_index()
