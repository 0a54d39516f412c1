"""Counterfactual distributions and decompositions: bias, coverage, and how often they warn.

Each design draws a sample whose regressors may be changed before the outcome is formed. A true
value is the statistic of a million rows that were drawn so.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import cqreg
from benchmarks.output import Exhibits
from benchmarks.replicate.simulation import Rows, Simulator, bootstrap_options, covers

GRID, REPS = 50, 50
_MANY, _SPAN = 10**6, ["mean", "min", "max"]
Random = np.random.Generator
_mroz, _cps = cache(cqreg.datasets.load_mroz), cache(cqreg.datasets.load_cps)


def _some(data: pd.DataFrame, columns: str, random: Random, n: int) -> pd.DataFrame:
    return data[columns.split()].iloc[random.integers(len(data), size=n)].reset_index(drop=True)


def hours(random: Random, n: int, **held: float) -> pd.DataFrame:
    """Mroz's women with normal errors: 41% do not work, and other income `d` is endogenous."""
    x = _some(_mroz(), "huseduc educ exper expersq age kidslt6 kidsge6", random, n)
    first, second = random.standard_normal((2, n))
    x["d"] = x @ [1.18, 0.67, -0.31, 0, 0.34, 0.83, 0.44] - 14.7 + 10.4 * first
    x = x.assign(**held)
    wanted = 722 + x @ [0, 117, 124, -1.9, -47, -868, -6, -31.5] + 254 * first + 1119 * second
    return x.assign(y=wanted.clip(lower=0))


def budget_share(random: Random, n: int, shift: float = 0.0, **held: float) -> pd.DataFrame:
    """An Engel curve with skewed errors: 19% zeros, or 63% with a `shift` of -0.05."""
    x = pd.DataFrame({"z": random.normal(5.86, 0.54, n), "k": random.binomial(1, 0.62, n)})
    first = random.standard_normal(n)
    x = x.assign(d=2.9 + x @ [0.42, 0.06] + 0.39 * first).assign(**held)
    curve = shift - 0.935 + (0.33 - 0.029 * x["d"]) * x["d"] - 0.015 * x["k"]
    return x.assign(y=(curve + 0.008 * first + random.exponential(0.062, n)).clip(lower=0))


def survey(random: Random, n: int, **held: float) -> pd.DataFrame:
    """Villages of 2 to 18 rows share `d` and an error. Weights undo a sampling that favours k = 1,
    and a fifth of the rows are at one of two limits."""
    village = np.repeat(np.arange(n), random.integers(2, 19, n))[:n]
    (level, shared), k = random.standard_normal((2, n))[:, village], random.binomial(1, 0.5, n)
    x = pd.DataFrame({"d": 0.7 * level + 0.7 * random.standard_normal(n), "k": k}).assign(**held)
    errors = (1 + 0.5 * k) * (0.5 * shared + 0.87 * random.standard_normal(n))
    y = (1.6 + 0.5 * x["d"] + k + errors).clip(0, 4)
    return x.assign(y=y, village=village, w=np.where(k, 1.0, 3.0))


def durations(random: Random, n: int, **held: float) -> pd.DataFrame:
    """Each row has its own upper limit, which 30% reach. The effect of `d` grows with its rank."""
    z, first, second = random.standard_normal((3, n))
    x = pd.DataFrame({"d": z + first, "z": z, "top": random.uniform(0, 2, n)}).assign(**held)
    return x.assign(y=np.minimum(x["top"], (0.5 + 0.15 * first) * x["d"] + 0.4 * first + second))


def treatment(random: Random, n: int, **held: float) -> pd.DataFrame:
    """A binary treatment, which rows of high rank take more often, with a binary instrument."""
    (k, rank, taste), z = random.standard_normal((3, n)), random.binomial(1, 0.5, n)
    x = pd.DataFrame({"d": 1 * (2 * z - 1 + 0.6 * rank + 0.8 * taste > 0), "z": z, "k": k})
    x = x.assign(**held)
    return x.assign(y=0.5 * k + rank + x["d"] * (1 + 0.3 * rank))


def pay(random: Random, n: int, rows: int, prices: int) -> pd.DataFrame:
    """The CPS's workers of 1978 or 1985 at either year's `prices`, top-coded in 4% and 13%."""
    x = _some(_cps().query(f"y85 == {rows}"), "educ exper expersq female union", random, n)
    slopes = np.array([0.075, 0.03, -0.0004, -0.32, 0.2]) + prices * np.array([0.02, 0, 0, 0.08, 0])
    spread = 0.25 + x @ [0.012 + 0.004 * prices, 0, 0, 0, -0.1]
    return x.assign(y=random.normal(0.5 + x @ slopes, spread).clip(max=2.6))


def spending(random: Random, n: int, rows: int, prices: int, skew: float = 0.0) -> pd.DataFrame:
    """Zeros and an instrument. Group 1's `d` is higher and more dispersed, and its curve steeper.

    With `skew`, group 1's first-stage error is a log-normal function of the row's rank.
    """
    z, k = random.normal(0.2 * rows, 1, n), random.binomial(1, 0.6 - 0.2 * rows, n)
    first, second = random.standard_normal(n), random.gamma(4, 0.5, n) - 2
    error = np.expm1(skew * first) / skew if skew * rows else first
    d = 0.5 * rows + 0.6 * z + 0.2 * k + (0.6 + 0.3 * rows) * error
    wanted = 0.5 + (0.4 + 0.2 * prices) * d - 0.3 * k + 0.5 * first + (1 + 0.2 * prices) * second
    return pd.DataFrame({"y": wanted.clip(min=0), "d": d, "z": z, "k": k})


@dataclass(frozen=True, eq=False)
class Case:
    """With two `values` of d it is a policy's effect, and otherwise a decomposition."""

    draw: Callable[..., pd.DataFrame]
    n: int
    formula: str
    values: tuple[float, float] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    cluster: str | None = None
    model: str = "cqiv"
    samples: int = 100

    def truths(self, many: int) -> dict[str, pd.Series]:
        def true(*arguments: int, **held: float) -> pd.Series:
            return self._statistics(self.draw(np.random.default_rng(0), many, *arguments, **held))

        if self.values:
            return {"Fitted": true(), "Policy": true(d=self.values[1]) - true(d=self.values[0])}
        base, counterfactual, other = true(0, 0), true(1, 0), true(1, 1)
        return {"Composition": counterfactual - base, "Structure": other - counterfactual}

    def _statistics(self, data: pd.DataFrame) -> pd.Series:
        data = data.loc[data.index.repeat(data["w"].astype(int))] if "w" in data else data
        left = self.options.get("left", None if "right" in self.options else 0)
        limits = [data.get(c, c) for c in (left, self.options.get("right")) if c is not None]
        y = np.sort(data["y"])
        found = {f"q{10 * k}": np.quantile(y, k / 10) for k in range(1, 10)}
        found["mean"], found["q90-q10"] = y.mean(), found["q90"] - found["q10"]
        found["at_limit"] = sum((data["y"] == limit).mean() for limit in limits)
        found["gini"] = np.linspace(-1, 1, len(y)) @ y / y.sum()
        return pd.Series(found)

    def estimates(self, random: Random, reps: int) -> dict[str, Any]:
        build = partial(getattr(cqreg, self.model), self.formula, **self.options)
        options = {"grid": GRID, "cluster": self.cluster, **bootstrap_options(random, reps)}
        if self.values:
            fitted = build(self.draw(random, self.n)).fit_distribution(**options)
            before, after = (fitted.under(at={"d": value}) for value in self.values)
            return {"Fitted": fitted, "Policy": after - before}
        groups = [self.draw(random, self.n, k, k).assign(group=k) for k in (0, 1)]
        gap = build(pd.concat(groups, ignore_index=True)).decompose("group", **options)
        return {"Composition": gap.composition, "Structure": gap.structure}


_HOURS = "y ~ educ + exper + expersq + age + kidslt6 + kidsge6 | d ~ huseduc"
_ENGEL, _SPENDING = "y ~ I(d**2) + k | d ~ z", "y ~ k | d ~ z"
CASES = {
    "Hours, 41% zeros": Case(hours, 753, _HOURS, (10, 30)),
    "Budget share, 19% zeros": Case(budget_share, 1655, _ENGEL, (5, 5.7)),
    "Budget share, 63% zeros": Case(partial(budget_share, shift=-0.05), 1655, _ENGEL, (5, 5.7)),
    "Top-coded pay": Case(
        pay, 1000, "y ~ educ + exper + expersq + female + union", options={"right": 2.6}
    ),
    "Spending, instrumented": Case(spending, 1000, _SPENDING),
    "The same, one first stage skewed": Case(partial(spending, skew=0.6), 1000, _SPENDING),
    "Weights, clusters, two limits": Case(
        survey, 800, "y ~ d + k", (0, 1), {"left": 0, "right": 4, "weights": "w"}, "village"
    ),
    "Limits by row, interacted control": Case(
        durations, 800, "y ~ 1 | d ~ z", (0, 1), {"right": "top", "control": "vhat + vhat:d"}
    ),
    "Binary treatment, ivqr": Case(treatment, 600, _SPENDING, (0, 1), model="ivqr", samples=60),
}


def _trial(case: Case, truths: Mapping[str, pd.Series], reps: int, random: Random) -> Rows:
    """A statistic that is truly at the limit, or truly unchanged there, is left out."""
    for part, found in case.estimates(random, reps).items():
        truth = truths[part].reindex(found.params.index).dropna()
        at_limit = np.isin(truth, [0, *(c for c in case.options.values() if np.isreal(c))])
        truth = truth[~at_limit]
        deciles = truth.filter(regex=r"^q\d+$")
        band = covers(found.conf_int(method="uniform").loc[deciles.index], deciles).all()
        covered, warned = covers(found.conf_int().loc[truth.index], truth), bool(found.caveats)
        for name, error in (found.params[truth.index] - truth).items():
            row = {"part": part, "name": name, "error": error, "covers": covered[name]}
            yield {**row, "band": band, "warned": warned}


def _lines(label: str, found: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for part, own in found.groupby("part", sort=False):
        by_name = own.groupby("name")
        coverage = 100 * by_name["covers"].mean()
        bias = (by_name["error"].mean() / by_name["error"].std()).abs().max()
        yield {
            "Design": label,
            "Estimate": part,
            "Samples": by_name.size().max(),
            "Largest bias, in sd": f"{bias:.1f}",
            "Intervals cover, %": "{:.0f} ({:.0f} to {:.0f})".format(*coverage.agg(_SPAN)),
            "Band covers, %": f"{100 * own['band'].mean():.0f}",
            "Warned, %": f"{100 * own['warned'].mean():.0f}",
        }


def study(simulator: Simulator) -> Exhibits:
    """Intervals and bands should cover 90 to 99%."""
    lines, reps = [], simulator.replications or (10 if simulator.quick else REPS)
    for label in simulator.chosen("case", CASES):
        case = CASES[label]
        trial = partial(_trial, case, case.truths(_MANY // (100 if simulator.quick else 1)), reps)
        lines += _lines(label, simulator.repeat(f"distributions: {label}", trial, case.samples))
    yield "distributions", pd.DataFrame(lines)
