"""Every estimator at its defaults, on designs shaped like surveys, at two sizes.

Each has a table for its coefficients, and one for its marginal effects if it is a censored model;
`measures` describes the columns. One more table sums them up. A run on chosen designs also lists
each term.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import cqreg
from benchmarks.output import Exhibits
from benchmarks.replicate.measures import Target, by_term, cell_line, overall_line
from benchmarks.replicate.simulation import Rows, Simulator, bootstrap_options, covers
from benchmarks.replicate.surveys import CENSORED, DESIGNS, SELECTED, Censored, Selected

# Multiples of a design's usual number of rows.
SIZES = (1, 4)


@dataclass(frozen=True)
class Estimator:
    """`quantiles` picks from a design's. An estimator not `censored` sees the latent outcome."""

    model: Callable[..., Any]
    designs: tuple[str, ...]
    samples: int
    quantiles: Callable[[tuple[float, ...]], tuple[float, ...]] | None = None
    effects: bool = False
    censored: bool = True
    target: Target = field(default_factory=Target)
    options: dict[str, Any] = field(default_factory=dict)
    sizes: tuple[int, ...] = SIZES


def _two(quantiles: tuple[float, ...]) -> tuple[float, ...]:
    """The second from each end, so that one is near the limit on whichever side that lies."""
    return quantiles[1], quantiles[-2]


_ENDOGENOUS = tuple(name for name, design in CENSORED.items() if design.first_stage)
_CQIV = Estimator(cqreg.cqiv, tuple(CENSORED), 100, tuple, target=Target(bias=0.25))

ESTIMATORS = {
    "cqiv": replace(_CQIV, samples=200, effects=True),
    # The paper's recipe, and the two cheaper kinds of error.
    "cqiv-paper": replace(
        _CQIV, model=partial(cqreg.cqiv, control="vhat"), options={"steps": 3, "refit": "one-step"}
    ),
    "cqiv-one-step": replace(_CQIV, options={"refit": "one-step"}),
    "cqiv-analytic": replace(_CQIV, options={"cov_type": "analytic"}),
    # Where three steps fall furthest short.
    "cqiv-crowded": Estimator(
        cqreg.cqiv, ("share",), 150, lambda qs: qs[:2], target=Target(bias=0.35), sizes=(1, 4, 10)
    ),
    "quantreg": Estimator(
        cqreg.quantreg, ("hours", "gifts", "training"), 200, _two, censored=False
    ),
    "scfcq": Estimator(cqreg.scfcq, _ENDOGENOUS, 100, _two, effects=True),
    # Its model rules out heteroskedasticity.
    "blundell-powell": Estimator(cqreg.blundell_powell, ("hours", "share", "pay"), 100, _two),
    # Only in the first design do its assumptions hold.
    "tobit": Estimator(cqreg.tobit, tuple(CENSORED), 400, effects=True),
    "heckman": Estimator(cqreg.heckman, tuple(SELECTED), 400),
    "ahn-powell": Estimator(cqreg.ahn_powell, ("wage", "offers"), 200),
    "chen-khan": Estimator(cqreg.chen_khan, ("spread", "wage"), 100),
}
KEYS = {"hours": "educ", "gifts": "propresp", "pension": "educ", "training": "grant"}
KEYS |= {"share": "d", "pay": "d", "wage": "exper", "offers": "educ", "spread": "educ"}
_COEFFICIENT, _EFFECT = "coefficient", "effect"
_NAMED_QUANTILES = re.compile(r"\bq ?= ?((?:0?\.\d+(?:, | and |, and )?)+)")


def warned_at(q: float | None, messages: Iterable[str]) -> bool:
    """A warning bears on the quantiles that it names, and on all if it names none."""
    for message in messages:
        named = re.findall(r"0?\.\d+", " ".join(_NAMED_QUANTILES.findall(message)))
        # The walk's starting point is not one of the quantiles reported.
        if not named or q in map(float, named) or "initial condition" in message:
            return True
    return False


def trial(name: str, design_name: str, n: int, reps: int, random: np.random.Generator) -> Rows:
    estimator, design = ESTIMATORS[name], DESIGNS[design_name]
    settings = design.options
    if not estimator.censored and isinstance(design, Censored):
        settings = {"derived": settings["derived"]}
        design = replace(design, left=-np.inf, right=None)
    data = design.sample(random, n)
    options = {"cluster": design.cluster, **bootstrap_options(random, reps), **estimator.options}
    quantiles: tuple[float | None, ...] = (None,)
    if estimator.quantiles:
        quantiles = options["q"] = estimator.quantiles(design.quantiles)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cqreg.CQRegWarning)
        try:
            fit = estimator.model(design.formula, data, **settings).fit(**options)
            found = {_COEFFICIENT: fit} | (
                {_EFFECT: fit.get_margeff()} if estimator.effects else {}
            )
            tables = {kind: results.tidy() for kind, results in found.items()}
        except cqreg.NotIdentifiedError:
            tables = {}
    messages = [
        str(each.message) for each in caught if issubclass(each.category, cqreg.CQRegWarning)
    ]
    for q, kind in product(quantiles, [_COEFFICIENT, _EFFECT][: 1 + estimator.effects]):
        truth = _truth(design, data, q, kind)
        rows = _compared(tables.get(kind), q, truth)
        warned = warned_at(q, messages) or rows["error"].isna().any()
        yield from rows.assign(q=q or 0.0, kind=kind, warned=warned).to_dict("records")


def _truth(design: Censored | Selected, data: pd.DataFrame, q: Any, kind: str) -> pd.Series:
    return design.effects(data, q) if kind == _EFFECT else design.coefficients(q).drop("Intercept")


def _compared(tidy: pd.DataFrame | None, q: float | None, truth: pd.Series) -> pd.DataFrame:
    if tidy is None:
        return pd.DataFrame({"term": truth.index, "error": np.nan})
    own = (tidy if q is None else tidy[tidy["quantile"] == q]).set_index("term").loc[truth.index]
    intervals = own.rename(columns={"conf_low": "lower", "conf_high": "upper"})
    measures = {
        "error": own["estimate"] - truth,
        "se": own["std_error"],
        "length": intervals["upper"] - intervals["lower"],
        "covered": 100.0 * covers(intervals, truth),
    }
    return pd.DataFrame(measures).rename_axis("term").reset_index()


def _terms(name: str, simulator: Simulator) -> pd.DataFrame:
    """The measures of every term in every cell of an estimator."""
    estimator, found = ESTIMATORS[name], []
    designs = simulator.chosen("design", estimator.designs)
    for design, size in product(designs, simulator.chosen("size", estimator.sizes)):
        n = size * DESIGNS[design].n
        own = partial(trial, name, design, n, simulator.reps)
        rows = simulator.repeat(f"{name}, {design}, n = {n}", own, estimator.samples)
        if len(rows):
            found.append(by_term(rows).reset_index().assign(Design=design, n=n, Size=size))
    if not found:
        return pd.DataFrame()
    terms = pd.concat(found, ignore_index=True)
    usual = terms["Spread"].where(terms["Size"] == 1)
    same = [terms[column] for column in ("Design", "q", "kind", "term")]
    return terms.assign(**{"Usual spread": usual.groupby(same).transform("max")})


def _cells(terms: pd.DataFrame, target: Target) -> pd.DataFrame:
    lines = [
        {"Design": design, "n": n, "q": q, **cell_line(cell, KEYS[str(design)], target)}
        for (design, n, q), cell in terms.groupby(["Design", "n", "q"], sort=False)
    ]
    return pd.DataFrame(lines)


def study(simulator: Simulator) -> Exhibits:
    overall = []
    for name in ESTIMATORS:
        if name not in simulator.only.get("estimator", ESTIMATORS):
            continue
        estimator, terms = ESTIMATORS[name], _terms(name, simulator)
        if terms.empty:
            continue
        unused = [] if estimator.quantiles else ["q"]
        for kind, own in terms.groupby("kind"):
            suffix = "-effects" if kind == _EFFECT else ""
            yield f"survey-{name}{suffix}", _cells(own, estimator.target).drop(columns=unused)
            for size, sized in own.groupby("Size"):
                labels = {"Estimator": name, "Of": f"{kind}s", "Size": size}
                overall.append(labels | overall_line(sized, estimator.target))
        if "design" in simulator.only:
            details = terms.set_index(["Design", "n"]).drop(columns=["Size", "Usual spread"])
            yield f"survey-{name}-terms", details.round(4).reset_index().drop(columns=unused)
    if overall:
        yield "survey", pd.DataFrame(overall)
