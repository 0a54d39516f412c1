"""Tables 1 and 2 and figures 1 and 2 of Chernozhukov, Fernández-Val and Kowalski (2015)."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cqreg
from benchmarks import selected_rows
from benchmarks.output import Exhibits
from benchmarks.replicate import published
from benchmarks.replicate.published import CQIV_QUANTILES
from benchmarks.replicate.simulation import Rows, Simulator, mean, rmse

DESIGNS = ("tobit", "heteroskedastic")
GRID = [round(0.05 * k, 2) for k in range(1, 20)]
CUTOFFS = list(product((0.05, 0.10, 0.15), (0.01, 0.03, 0.05)))
FIRST_STAGES = {"cqiv-ols": "ols", "cqiv-qr": "quantile", "cqiv-dr": "distribution"}
TOBITS = {"tobit-iv": "mle", "tobit-cmle": "two-step"}
PAPER = {"steps": 3, "cov_type": "none"}


def trial(design: str, random: np.random.Generator) -> Rows:
    data = cqreg.datasets.simulate(design, 1000, random)
    formula, left = data.attrs["formula"], data.attrs["left"]
    models = {
        name: cqreg.cqiv(formula, data, left=left, first_stage=first_stage, control="vhat")
        for name, first_stage in FIRST_STAGES.items()
    }
    for name, model in models.items():
        for q, slope in model.fit(GRID, **PAPER).params.loc["d"].items():
            yield {"exhibit": "figure", "estimator": name, "q": q, "error": 100 * (slope - 1)}
    tobit = cqreg.tobit(formula, data, left=left)
    for name, method in TOBITS.items():
        error = 100 * (tobit.fit(method=method, cov_type="none").params["d"] - 1)
        yield from ({"exhibit": "figure", "estimator": name, "q": q, "error": error} for q in GRID)
    for cutoffs in CUTOFFS:
        drop1, drop2 = cutoffs
        fit = models["cqiv-qr"].fit(CQIV_QUANTILES, drop1=drop1, drop2=drop2, **PAPER)
        for q, slope in fit.params.loc["d"].items():
            yield {"exhibit": "table 1", "cutoffs": cutoffs, "q": q, "error": 100 * (slope - 1)}
    yield from _selections(design, data, models["cqiv-qr"])


def _selections(design: str, data: pd.DataFrame, model: cqreg.CQIV) -> Rows:
    """J* holds the rows whose true quantile is uncensored."""
    second = model.fit(CQIV_QUANTILES, cov_type="none", steps=2)
    facts = model.fit(CQIV_QUANTILES, cov_type="none", steps=4).diagnostics
    true = data[["w", "d"]].assign(Intercept=1.0, vhat=data["v"])
    selector = true.assign(vhat=second.first_stage.control["vhat"]).to_numpy()
    first = selected_rows.step_1(selector, (data["y"] > data["c"]).to_numpy(), facts)
    latent = second.predict(which="latent")
    for likely, (q, line) in zip(first, facts.iterrows(), strict=True):
        uncensored = true @ cqreg.datasets.true_params(design, q) > data["c"]
        clear = latent[q] - data["c"] >= line["cutoff"]
        yield {
            "exhibit": "table 2",
            "q": q,
            "J*": 100 * uncensored.mean(),
            "J0": line["pct_j0"],
            "J1": line["pct_j1"],
            "J0, not J*": 100 * (likely & ~uncensored).mean(),
            "J1, not J*": 100 * (clear & ~uncensored).mean(),
            "J0, not J1": line["pct_j0"] * (1 - line["pct_j0_in_j1"] / 100),
            "Step 3 better": 100.0 * (line["step_kept"] >= 3),
            "Step 4 better": 100.0 * (line["step_kept"] == 4),
        }


def _table_1(design: str, rows: pd.DataFrame) -> Rows:
    for k, (q, own) in enumerate(rows.groupby("q")):
        by_cutoffs = own.groupby("cutoffs")["error"]
        errors = own["error"][own["cutoffs"] == (0.10, 0.03)]
        spread = by_cutoffs.agg(lambda e: np.sqrt((e**2).mean()))
        yield {
            "Design": design,
            "q": q,
            "Bias, paper": f"{published.CQIV_BIAS[design][k]:.2f}",
            "Bias": mean(errors, 2),
            "RMSE, paper": f"{published.CQIV_RMSE[design][k]:.2f}",
            "RMSE": rmse(errors, 2),
            "Range, paper": "{:.2f}–{:.2f}".format(*published.CQIV_RMSE_RANGE[design][k]),
            "Range": f"{spread.min():.2f}–{spread.max():.2f}",
        }


def _table_2(design: str, rows: pd.DataFrame) -> Rows:
    for measure, figures in published.CQIV_DIAGNOSTICS[design].items():
        labels = {"Design": design, "Percent": measure}
        ours = rows.groupby("q")[measure].agg(mean, 1)
        yield {**labels, "Source": "paper", **dict(zip(CQIV_QUANTILES, figures, strict=True))}
        yield {**labels, "Source": "cqreg", **ours}


def _figure(design: str, rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    bias, root = figure.subplots(1, 2)
    for (name, own), marker in zip(rows.groupby("estimator"), "os^xv", strict=True):
        errors = own.groupby("q")["error"]
        style = {"label": name, "marker": marker, "markersize": 4, "linewidth": 1}
        bias.plot(errors.mean(), **style)
        root.plot(errors.agg(lambda e: np.sqrt((e**2).mean())), **style)
    bias.set(xlabel="Quantile", ylabel="Bias (%)")
    root.set(xlabel="Quantile", ylabel="RMSE (%)", ylim=0)
    figure.legend(*bias.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(f"Coefficient of the endogenous regressor, {design} design")
    return figure


def study(simulator: Simulator) -> Exhibits:
    first, second = [], []
    for number, design in enumerate(DESIGNS, 1):
        rows = simulator.repeat(f"CQIV, {design}", partial(trial, design), 1000)
        exhibit = rows.groupby("exhibit").get_group
        first += _table_1(design, exhibit("table 1"))
        second += _table_2(design, exhibit("table 2"))
        yield f"cqiv-figure-{number}", _figure(design, exhibit("figure"))
    yield "cqiv-table-1", pd.DataFrame(first)
    yield "cqiv-table-2", pd.DataFrame(second)
