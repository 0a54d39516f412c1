"""What is reported of a distribution, and the intervals that suit it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._distributions.pooling import Pooled, Population
from cqreg._errors import CQRegError, SpecificationWarning
from cqreg._fit.solution import Note
from cqreg._inference.estimates import Estimates
from cqreg._support import checks
from cqreg._support.arrays import Array

DECILES = tuple(k / 10 for k in range(1, 10))
# A fitted plane dips below zero in a few cells of a positive outcome. This share of the mean may.
_NEGLIGIBLE = 1e-3
_QUANTILE = re.compile(r"(?:(.*): )?q([\d.]+(?:e-\d+)?)")


def quantile_name(q: float) -> str:
    return f"q{100 * q:.10g}"


@dataclass(frozen=True)
class Reader:
    """Reads the quantiles `q` and the `others` off a distribution.

    The `latent` outcome is known only within its limits: the tightest, if they differ by row.
    """

    q: tuple[float, ...]
    others: tuple[str, ...]
    latent: Limits | None = None

    @classmethod
    def of(cls, design: Design, q: tuple[float, ...], latent: bool) -> Reader:
        limits = design.limits
        tightest = Limits(float(np.max(limits.lower)), float(np.min(limits.upper)))
        varying = any(np.ndim(limit) and np.ptp(limit) != 0 for _, limit in limits.sides)
        shares = ("at_limit", "at_left", "at_right")[: 2 * len(limits.sides) - 1]
        others = "mean", *shares * (bool(limits) and not (latent and varying)), "q90-q10"
        gini = ("gini",) * bool(design.outcome.min() >= 0)
        return cls(q, others + gini, tightest if latent and limits else None)

    @property
    def names(self) -> tuple[str, ...]:
        return *map(quantile_name, self.q), *self.others

    def within_limits(self, population: Population) -> Population:
        return replace(population, limits=self.latent) if self.latent else population

    def __call__(self, pooled: Pooled, *, checked: bool = False) -> Array:
        """If `checked`, as an estimate is, what the distribution cannot tell is NaN."""
        quantiles, mean = pooled.quantiles(np.array([*self.q, 0.1, 0.9])), pooled.mean
        gini = pooled.gini if "gini" in self.others else np.nan
        if checked and pooled.shares @ np.minimum(pooled.values, 0) < -_NEGLIGIBLE * abs(mean):
            gini = np.nan
        if checked and self.latent and pooled.at_limits.any():
            quantiles[self.latent.censored(quantiles)] = mean = gini = np.nan
        left, right = pooled.at_limits
        found = {"mean": mean, "gini": gini, "q90-q10": quantiles[-1] - quantiles[-2]}
        found |= {"at_limit": left + right, "at_left": left, "at_right": right}
        return np.array([*quantiles[:-2], *(found[name] for name in self.others)])

    def heap_notes(self, estimates: Estimates, limits: Limits) -> list[Note]:
        """On quantiles that are the same in all draws.

        `estimates` is (distributions, statistics).
        """
        own = estimates.take(range(len(self.q)))
        stuck = own.errors <= 1e-9 * np.abs(own.values)
        for place in map(tuple, np.argwhere(stuck)):
            stuck[place] = not any(np.isclose(own.values[place], c).any() for _, c in limits.sides)
        names = np.array(own.names)[stuck.any(axis=0)]
        text = (
            f"No bootstrap draw moves {', '.join(names)}: the outcome has "
            "many tied values there, so standard errors and tests mean little. If the ties come "
            "from rounding, add uniform noise of that width to the outcome."
        )
        return [Note(text, SpecificationWarning)] if stuck.any() else []

    def limit_notes(self, values: Array, limits: Limits) -> list[Note]:
        """`values` is (distributions, statistics), for those that enter a comparison."""
        fixed = [limit for _, limit in limits.sides if not isinstance(limit, np.ndarray)]
        at_limit = np.isin(values[:, : len(self.q)], fixed).any(axis=0)
        if not at_limit.any():
            return []
        text = (
            f"At the limit: {', '.join(np.array(self.names)[np.flatnonzero(at_limit)])}. A "
            "difference there is cut short, and says little about the latent outcome."
        )
        return [Note(text)]


def less(one: Array, other: Array) -> Array:
    """The difference, which is exactly zero between two quantiles in the same heap."""
    return np.where(np.abs(one - other) <= 1e-11 * np.abs(one), 0.0, one - other)


def difference(one: Estimates, other: Estimates) -> Estimates:
    """Of the statistics that both have. Their draws must share the rows' weights."""
    names = [name for name in one.names if name in other.names]
    one, other = (each.take([each.names.index(name) for name in names]) for each in (one, other))
    draws = None if one.draws is None or other.draws is None else less(one.draws, other.draws)
    caveats = tuple(dict.fromkeys(one.caveats + other.caveats))
    return replace(one, values=less(one.values, other.values), draws=draws, caveats=caveats)


def joined(parts: Mapping[str, Estimates]) -> Estimates:
    """Several parts' statistics in one vector, named as "composition: q10"."""
    first = next(iter(parts.values()))
    draws = [part.draws for part in parts.values() if part.draws is not None]
    return replace(
        first,
        names=tuple(f"{key}: {name}" for key, part in parts.items() for name in part.names),
        values=np.hstack([part.values for part in parts.values()]),
        draws=np.concatenate(draws, axis=2) if draws else None,
    )


@dataclass(frozen=True)
class Statistics(Estimates):
    """Estimates whose quantiles lie in one vector, known by their names.

    A percentile interval ends at the positions α(B + 1)/2 and (1 - α/2)(B + 1) of B sorted draws.
    A uniform band covers the quantiles, of each part if there are several, and the other
    statistics have normal intervals beside it.
    """

    @classmethod
    def of(cls, estimates: Estimates) -> Statistics:
        return cls(**{each.name: getattr(estimates, each.name) for each in fields(Estimates)})

    def places(self) -> dict[str | None, dict[float, int]]:
        """For each part, where each quantile is among the names."""
        found: dict[str | None, dict[float, int]] = {}
        for k, name in enumerate(self.names):
            match = _QUANTILE.fullmatch(name)
            if match:
                found.setdefault(match[1], {})[round(float(match[2]) / 100, 12)] = k
        return found

    def by_quantile(self, name: str, part: str | None = None) -> Statistics:
        """The quantiles alone, as (Q, 1) estimates of one `name`."""
        places = self.places().get(part)
        if places is None:
            raise CQRegError("These estimates have no quantiles to plot or to test over.")
        own = self.take(list(places.values()))
        draws = None if own.draws is None else own.draws.transpose(0, 2, 1)
        turned = replace(own, names=(name,), values=own.values.T, draws=draws)
        return Statistics.of(replace(turned, quantiles=tuple(places), many=True))

    def interval(self, alpha: float, method: str) -> tuple[Array, Array]:
        if method == "percentile" and self.draws is not None:
            ends, lost = checks.share("alpha", alpha) / 2, np.isnan(self.draws).all(axis=0)
            draws = np.where(lost, 0.0, self.draws)
            low, high = np.nanquantile(draws, [ends, 1 - ends], axis=0, method="weibull")
            return np.where(lost, np.nan, low), np.where(lost, np.nan, high)
        if method != "uniform" or self.quantiles:
            return super().interval(alpha, method)
        bounds = np.array(super().interval(alpha, "normal"))
        for part, places in self.places().items():
            band = self.by_quantile("", part).interval(alpha, method)
            bounds[:, 0, list(places.values())] = np.array(band)[..., 0]
        return bounds[0], bounds[1]
