"""Where a kernel can estimate the propensity, and what Chen and Khan's estimator needs."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cqreg
from benchmarks.output import Exhibits
from benchmarks.replicate.simulation import Rows, Simulator
from benchmarks.replicate.surveys import SELECTED, Selected

SAMPLES = 50
_WAGE = SELECTED["wage"]


def _normal(count: int, strength: float = 1.0) -> Selected:
    """One regressor and excluded variables, all normal; `strength` is their joint deviation."""
    names = ["x", *(f"z{k}" for k in range(1, count))]
    return replace(
        _WAGE,
        formula="y ~ x",
        selection=f"s ~ {' + '.join(names)}",
        regressors=lambda random, n: pd.DataFrame(random.normal(size=(n, count)), columns=names),
        index={"Intercept": 0.2, **dict.fromkeys(names, strength / np.sqrt(count - 1)), "x": 0.6},
        location={"Intercept": 0.0, "x": 1.0},
    )


def _curved() -> Selected:
    """Selection turns on a product that its formula leaves out."""
    plain = _normal(4)

    def draw(random: np.random.Generator, n: int) -> pd.DataFrame:
        return plain.regressors(random, n).eval("product = x * z1")

    return replace(plain, regressors=draw, index={**plain.index, "product": 0.6})


_THREE = {
    "Intercept": -2.12,
    **{k: _WAGE.index[k] for k in ("educ", "exper", "expersq", "kidslt6")},
}
PROPENSITIES = {
    **{f"{count} normal": _normal(count) for count in (2, 3, 4, 5)},
    "3 normal, weak exclusion": _normal(3, 0.4),
    "4 normal, product left out": _curved(),
    "3 of wage's, discrete": replace(
        _WAGE, selection=f"s ~ {' + '.join(list(_THREE)[1:])}", index=_THREE
    ),
    "offers (4)": SELECTED["offers"],
    "wage (6)": _WAGE,
}
_STEEP = replace(SELECTED["offers"], scale=lambda data: 0.3 + 0.04 * (data["educ"] - 13) ** 2)
SCALES = {
    "constant (wage)": _WAGE,
    "slightly curved (spread)": SELECTED["spread"],
    "slightly curved, 4 times the rows": replace(SELECTED["spread"], n=6000),
    "strongly curved": _STEEP,
}


def trial(
    design: Selected, estimators: dict[str, Callable[..., Any]], random: np.random.Generator
) -> Rows:
    data, truth = design.sample(random), design.coefficients().drop("Intercept")
    for name, estimator in estimators.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cqreg.CQRegWarning)
            fit = estimator(design.formula, data, selection=design.selection).fit(n_jobs=1)
        shared = {
            "name": name,
            "warned": bool(caught),
            "kernel": bool(fit.diagnostics["propensity_bandwidth"].notna().all()),
        }
        for term, value in truth.items():
            yield {**shared, "term": term, "error": fit.params[term] - value, "bse": fit.bse[term]}


def _worst(rows: pd.DataFrame) -> dict[str, str]:
    """Each measure, for the slope on which it is worst."""
    terms = rows.assign(covered=rows["error"].abs() < 1.96 * rows["bse"]).groupby("term")
    spread = terms["error"].std()
    return {
        "Bias / sd": f"{(terms['error'].mean() / spread).abs().max():.2f}",
        "Error / sd": f"{max(terms['bse'].mean() / spread, key=lambda r: abs(np.log(r))):.2f}",
        "Coverage (%)": f"{100 * terms['covered'].mean().min():.0f}",
        "Warns (%)": f"{100 * rows['warned'].mean():.0f}",
    }


def study(simulator: Simulator) -> Exhibits:
    step, lines = 8 if simulator.quick else 1, []
    kinds = {kind: partial(cqreg.ahn_powell, propensity=kind) for kind in ("kernel", "auto")}
    for name, design in list(PROPENSITIES.items())[::step]:
        rows = simulator.repeat(name, partial(trial, design, kinds), SAMPLES)
        for kind, own in rows.groupby("name", sort=False):
            labels = {"Selection variables": name, "propensity": kind}
            lines.append(
                {**labels, "Kernel used (%)": f"{100 * own['kernel'].mean():.0f}", **_worst(own)}
            )
    yield "propensity", pd.DataFrame(lines)

    estimators, lines = {"Ahn-Powell": cqreg.ahn_powell, "Chen-Khan": cqreg.chen_khan}, []
    for name, design in list(SCALES.items())[::step]:
        rows = simulator.repeat(name, partial(trial, design, estimators), SAMPLES)
        for estimator, own in rows.groupby("name", sort=False):
            lines.append({"Scale": name, "Estimator": estimator, **_worst(own)})
    yield "scales", pd.DataFrame(lines)
