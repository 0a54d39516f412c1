"""Quantile regression and endogenous regressors under sample selection: bias and coverage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import cqreg
from benchmarks.output import Exhibits
from benchmarks.replicate.offers import MROZ, Offers, Schooling
from benchmarks.replicate.simulation import Rows, Simulator, bootstrap_options, covers, percent

SMALL, LARGE = Offers(MROZ, 0.7), Offers()
# What the slopes' intervals must cover where no warning fires.
_LEAST, _MOST = 90, 98


@dataclass(frozen=True)
class Case:
    """`copula` is the one fitted. A case that is not `sound` breaks an assumption of the model.

    A `straight` formula leaves out the square of experience, and is judged on the other slopes.
    """

    name: str
    design: Offers
    samples: int = 150
    quantiles: tuple[float, ...] = (0.1, 0.5, 0.9)
    copula: str = "gaussian"
    cov_type: str = "analytic"
    sound: bool = True
    straight: bool = False
    union: bool = False

    def fit(self, random: np.random.Generator, reps: int) -> Any:
        design, options = self.design, bootstrap_options(random, reps)
        model = cqreg.qregsel(
            design.formula.replace(" + expersq", "" if self.straight else " + expersq"),
            design.draw(random),
            selection=design.selection,
            weights="weight" if design.sampled else None,
            derived={},
            copula=self.copula,
            left=design.left,
            right="top" if design.staggered else design.right,
        )
        options["cluster"] = "group" if design.clusters else None
        return model.fit(self.quantiles, cov_type=self.cov_type, **options)


_BOOTSTRAP = {"cov_type": "weighted_bootstrap", "samples": 50}
CASES = [
    Case("753 rows", SMALL, union=True),
    Case("753 rows, no selection", replace(SMALL, rho=0.0)),
    Case("753 rows, bootstrap", SMALL, **_BOOTSTRAP),
    Case("753 rows, weak exclusion", replace(SMALL, excluded=0.25), 75, union=True),
    Case("753 rows, no exclusion", replace(SMALL, excluded=0.0), 75, union=True),
    Case("4,000 rows", LARGE, 500),
    Case("Frank's copula", replace(LARGE, copula="frank"), copula="frank"),
    Case("Sampling weights", replace(LARGE, sampled=True)),
    Case("200 clusters", replace(LARGE, clusters=200)),
    Case("25 clusters", replace(LARGE, clusters=25)),
    Case("25 clusters, jackknife", replace(LARGE, clusters=25), 75, cov_type="jackknife"),
    Case("A category of 1%", replace(LARGE, rare=0.01)),
    Case("A category of 2.5%", replace(LARGE, rare=0.025)),
    Case("Wages in whole dollars", replace(LARGE, whole_dollars=True), 500),
    Case("15% top-coded", replace(LARGE, right=2.9), 100, (0.5, 0.8, 0.9)),
    Case("34% top-coded", replace(LARGE, right=2.5), 100, (0.25, 0.5, 0.7)),
    Case("Top-coded, bootstrap", replace(LARGE, right=2.9), quantiles=(0.5, 0.8), **_BOOTSTRAP),
    Case("Top codes by row", replace(LARGE, right=2.9, staggered=True), 100, (0.5, 0.8)),
    Case("Censored from below", replace(LARGE, left=1.75), 100, (0.25, 0.5, 0.9)),
    Case("Wrong copula (Clayton's)", replace(LARGE, copula="clayton"), sound=False),
    Case("Wrong copula, 753 rows", replace(SMALL, copula="clayton"), sound=False),
    Case("Wrong probit", replace(LARGE, bend=True), sound=False),
    Case("A square left out", LARGE, sound=False, straight=True),
]


def quantile_trial(case: Case, reps: int, random: np.random.Generator) -> Rows:
    design, res = case.design, case.fit(random, reps)
    method = "percentile" if res.draws is not None else "normal"
    intervals, params = res.conf_int(method=method), res.params
    wide = res.conf_int(method="union") if case.union else None
    whole = {
        "rho": res.rho,
        "rho covered": covers(res.ancillary.conf_int(method=method).iloc[0], design.true_rho),
    }
    if case.union:
        whole["set"] = any(low <= design.true_rho <= high for low, high in res.rho_set())
    if not case.straight:  # The square has the same slope at every quantile.
        whole["unequal"] = res.equality_test("expersq").pvalue < 0.05
    for q in case.quantiles:
        warned = any(caveat.q in (None, q) for caveat in res.caveats)
        for term in (t for t in design.slopes if not (case.straight and "exper" in t)):
            truth = design.truth(term, q)
            line = {"q": q, "term": term, "warned": warned, "error": params.loc[term, q] - truth}
            if wide is not None:
                line["union"] = covers(wide.loc[q, term], truth)
            yield {**whole, **line, "covered": covers(intervals.loc[q, term], truth)}


def _span(shares: pd.Series) -> str:
    return f"{100 * shares.min():.0f}–{100 * shares.max():.0f}" if len(shares) else ""


def _verdict(quiet: pd.DataFrame) -> str:
    """On each slope at each quantile. Within two simulation errors of the range it is unclear."""
    if not len(quiet):
        return "warns"
    rates = 100 * quiet["mean"]
    nearest = rates.clip(_LEAST, _MOST)
    beyond = ((rates - nearest).abs() / np.sqrt(nearest * (100 - nearest) / quiet["size"])).max()
    return "met" if not beyond else "unclear" if beyond < 2 else "missed"


def _quantile_line(case: Case, rows: pd.DataFrame) -> dict[str, Any]:
    found = rows.dropna(subset="error")
    cells = found.groupby(["q", "term"])
    quiet = found[~found["warned"]].groupby(["q", "term"])["covered"].agg(["mean", "size"])
    quiet = quiet[quiet["size"] >= 50]
    return {
        "Design": case.name,
        "Samples": rows.groupby(["q", "term"]).size().max(),
        "rho": f"{case.design.true_rho:.2f}",
        "Mean estimate": f"{rows['rho'].mean():.2f}",
        "Bias": f"{(cells['error'].mean() / cells['error'].std()).abs().max():.2f}",
        "Coverage": _span(cells["covered"].mean()),
        "Warned": f"{100 * rows['warned'].mean():.0f}",
        "Coverage unwarned": _span(quiet["mean"]),
        "Union": _span(cells["union"].mean()) if case.union else "",
        "rho covered": f"{100 * rows['rho covered'].mean():.0f}",
        "Set covers": f"{100 * rows['set'].mean():.0f}" if case.union else "",
        "Size of equality_test": "" if case.straight else f"{100 * rows['unequal'].mean():.0f}",
        "Target": _verdict(quiet) if case.sound else "",
    }


SCHOOLING = {
    "Normal errors": Schooling(),
    "Skewed errors": Schooling(skewed=True),
    "Sampling weights": Schooling(sampled=True),
    "60 clusters": Schooling(clusters=60),
    "Weak instruments": Schooling(strength=0.15),
}


def schooling_trial(design: Schooling, random: np.random.Generator) -> Rows:
    data = design.draw(random)
    options = {"selection": design.selection, "weights": "weight", "derived": {}}
    for name in ("heckman", "ahn_powell"):
        model = getattr(cqreg, name)(design.formula, data, **options)
        res, truth = (
            model.fit(cluster="group" if design.clusters else None, n_jobs=1),
            design.TRUTH["educ"],
        )
        yield {
            "Model": name,
            "error": res.params["educ"] - truth,
            "covered": covers(res.conf_int().loc["educ"], truth),
            "warned": bool(res.caveats),
            "rejected": res.overid_test(n_jobs=1).pvalue < 0.05,
        }


_SHOWN = {"q10": 0.1, "q50": 0.5, "q90": 0.9}


@cache
def _offered(design: Offers, n: int) -> pd.Series:
    offers = design.draw(np.random.default_rng(0), n)["offer"]
    return pd.Series(
        {**offers.quantile(list(_SHOWN.values())).set_axis(_SHOWN), "mean": offers.mean()}
    )


def distribution_trial(design: Offers, reps: int, random: np.random.Generator) -> Rows:
    data, options = design.draw(random), bootstrap_options(random, reps)
    model = cqreg.qregsel(design.formula, data, selection=design.selection, derived={})
    found = model.fit_distribution(list(_SHOWN.values()), **options)
    intervals, seen = found.conf_int(), data["y"].dropna()
    for name, truth in _offered(design, 25_000 * reps).items():
        naive = seen.quantile(_SHOWN[name]) if name in _SHOWN else seen.mean()
        line = {"error": found.params[name] - truth, "naive": naive - truth}
        yield {"Statistic": name, "covered": covers(intervals.loc[name], truth), **line}


def study(simulator: Simulator) -> Exhibits:
    lines = []
    for case in simulator.chosen("case", CASES):
        trial = partial(quantile_trial, case, simulator.reps // 2)
        lines.append(
            _quantile_line(case, simulator.repeat(f"qregsel {case.name}", trial, case.samples))
        )
    yield "qregsel", pd.DataFrame(lines)

    lines = []
    for name in simulator.chosen("case", SCHOOLING):
        rows = simulator.repeat(f"schooling {name}", partial(schooling_trial, SCHOOLING[name]), 100)
        lines += [
            {
                "Design": name,
                "Model": model,
                "Samples": len(own),
                "Bias": f"{own['error'].mean() / own['error'].std():.2f}",
                "Coverage": percent(own["covered"]),
                "Warned": f"{100 * own['warned'].mean():.0f}",
                "Size of overid_test": f"{100 * own['rejected'].mean():.0f}",
            }
            for model, own in rows.groupby("Model", sort=False)
        ]
    yield "selection-endogenous", pd.DataFrame(lines)

    trial = partial(distribution_trial, LARGE, simulator.reps // 5)
    groups = simulator.repeat("offered wages", trial, 50).groupby("Statistic", sort=False)
    table = {
        "Samples": groups.size(),
        "Bias": groups["error"].mean().round(3),
        "Spread": groups["error"].std().round(3),
        "Coverage": groups["covered"].apply(percent),
        "Bias among the selected": groups["naive"].mean().round(3),
    }
    yield "qregsel-offers", pd.DataFrame(table).reset_index()
