"""Tables 1 and 2 of Wang's paper, and the coverage of SCFCQ's intervals on its designs."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import cqreg
from benchmarks.output import Exhibits
from benchmarks.replicate import published
from benchmarks.replicate.published import WANG_QUANTILES
from benchmarks.replicate.simulation import (
    Rows,
    Simulator,
    bootstrap_options,
    covers,
    mean,
    percent,
    rmse,
)

DESIGNS = {"wang-1": "I", "wang-2": "II"}
BASES = {"polynomial": "vrank + I(vrank**2) + I(vrank**3)", "spline": "bs(vrank, df=6)"}
INFERENCE = {
    "one-step bootstrap": {"refit": "one-step"},
    "analytic": {"cov_type": "analytic"},
    "bootstrap, control held fixed": {"refit": "fixed-control"},
}


def accuracy(design: str, n: int, random: np.random.Generator) -> Rows:
    data = cqreg.datasets.simulate(design, n, random)
    formula = data.attrs["formula"]
    for basis, control in BASES.items():
        models = {
            "SCFCQ": cqreg.scfcq(formula, data, control=control),
            "CQIV": cqreg.cqiv(formula, data, control=control, first_stage="distribution"),
        }
        for estimator, model in models.items():
            steps = {"steps": 3} if estimator == "CQIV" else {}
            params = model.fit(WANG_QUANTILES, cov_type="none", **steps).params
            for q in WANG_QUANTILES:
                for term, truth in cqreg.datasets.true_params(design, q).items():
                    error = params.loc[term, q] - truth
                    yield {"basis": basis, "estimator": estimator, "q": q, "term": term, "e": error}


def coverage(design: str, reps: int, random: np.random.Generator) -> Rows:
    data = cqreg.datasets.simulate(design, 1000, random)
    model = cqreg.scfcq(data.attrs["formula"], data, control=BASES["polynomial"])
    shared = bootstrap_options(random, reps)
    for name, options in INFERENCE.items():
        intervals = model.fit(WANG_QUANTILES, **shared, **options).conf_int()
        for q in WANG_QUANTILES:
            truth = cqreg.datasets.true_params(design, q)["r"]
            yield {"Inference": name, "q": q, "covered": covers(intervals.loc[q, "r"], truth)}


def _accuracy_lines(design: str, n: int, rows: pd.DataFrame) -> Rows:
    for (basis, q, term), own in rows.groupby(["basis", "q", "term"], sort=False):
        line = {"basis": basis, "Design": DESIGNS[design], "n": n, "q": q, "Slope": term}
        for estimator, errors in own.groupby("estimator", sort=False)["e"]:
            bias, root = published.wang(basis, estimator, design, n, q, term)
            yield {
                **line,
                "estimator": estimator,
                "Bias, paper": bias,
                "Bias": mean(errors.dropna()),
                "RMSE, paper": root,
                "RMSE": rmse(errors.dropna()),
                "Failed": errors.isna().sum(),
            }


def study(simulator: Simulator) -> Exhibits:
    lines = []
    for design, n in product(DESIGNS, (250, 1000)):
        rows = simulator.repeat(f"{design}, n = {n}", partial(accuracy, design, n), 1000)
        lines += _accuracy_lines(design, n, rows)
    for (basis, estimator), table in pd.DataFrame(lines).groupby(["basis", "estimator"]):
        yield f"wang-{basis}-{estimator.lower()}", table.drop(columns=["basis", "estimator"])

    lines = []
    for design, label in DESIGNS.items():
        trial = partial(coverage, design, simulator.reps)
        rows = simulator.repeat(f"{design}, coverage", trial, 500)
        for name, own in rows.groupby("Inference", sort=False):
            rates = own.groupby("q")["covered"].apply(percent)
            lines.append({"Design": label, "Inference": name, **rates})
    yield "wang-coverage", pd.DataFrame(lines)
