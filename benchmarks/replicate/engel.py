"""Engel curves for alcohol: the README's figure, and figures 3 and 4 of the 2015 paper."""

from __future__ import annotations

import warnings

import pandas as pd

import cqreg
from benchmarks.output import Exhibits
from benchmarks.replicate.simulation import Simulator

INSTRUMENTED = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
PLAIN = "alcohol ~ logexp + logexp2 + nkids"
QUANTILES = [round(0.05 * k, 2) for k in range(3, 20)]


def study(simulator: Simulator) -> Exhibits:
    offline = cqreg.cqiv(INSTRUMENTED.replace("wages", "income"), cqreg.datasets.load_budget())
    yield "budget-effect", offline.fit(QUANTILES).get_margeff().plot("logexp")

    data = cqreg.datasets.load_engel95()
    rank = cqreg.first_stage.Quantile(100, rule="integral", tail=0.01)
    models = {
        "CQIV": cqreg.cqiv(INSTRUMENTED, data, first_stage=rank, control="vhat"),
        "CQR": cqreg.cqiv(PLAIN, data, derived={"logexp2": "logexp**2"}),
        "QIV": cqreg.quantreg(INSTRUMENTED, data, first_stage=rank, control="vhat"),
        "QR": cqreg.quantreg(PLAIN, data, derived={"logexp2": "logexp**2"}),
    }
    paper = {name: {"steps": 3, "refit": "one-step"} for name in ("CQIV", "CQR")}
    # The paper's recipe warns at the lowest quantiles, and its Tobit of non-normal errors.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqreg.CQRegWarning)
        fits = {
            name: model.fit(QUANTILES, reps=simulator.reps, **paper.get(name, {}))
            for name, model in models.items()
        }
        fits["Smith-Blundell"] = cqreg.tobit(INSTRUMENTED, data).fit(method="two-step")
    yield "cqiv-figure-3", cqreg.plot_compare(fits, "logexp")
    yield "cqiv-figure-3-bands", fits["CQIV"].get_margeff().plot("logexp")

    effects = {name: fit.get_margeff().params.loc["logexp"] for name, fit in fits.items()}
    table = pd.DataFrame(effects).loc[[0.15, 0.25, 0.5, 0.75, 0.9]].map("{:.4f}".format)
    yield "cqiv-elasticities", table.rename_axis("q").reset_index()

    quartiles = models["CQIV"].fit([0.25, 0.5, 0.75], cov_type="none")
    yield "cqiv-figure-4", quartiles.plot_curves("logexp", by="nkids", vrank=[0.25, 0.5, 0.75])
