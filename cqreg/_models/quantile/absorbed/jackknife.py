"""The split-panel jackknife, which removes the bias that is inversely proportional to group size.

Half of each group has twice that bias. So the corrected estimate is a sum of parts: twice the
whole sample's, less the mean of its halves'. Draws and influences are the same sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cqreg._models.quantile.absorbed.estimator import AbsorbedEstimator
from cqreg._models.quantile.refit import FullRefit
from cqreg._models.shared.censored import QuantileEstimate
from cqreg._solvers.absorbed.factors import Runs
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import ControlledDesign


@dataclass(frozen=True)
class Part:
    """The estimates from some `rows`, which enter the result `share` times."""

    share: float
    rows: Mask
    controlled: ControlledDesign
    estimator: AbsorbedEstimator
    estimates: Sequence[QuantileEstimate]

    @property
    def params(self) -> Array:
        lacking = np.full(len(self.controlled.names), np.nan)
        return np.array([e.plane.coefficients if e.plane else lacking for e in self.estimates])


def _halves(groups: Runs) -> Iterator[Mask]:
    """Each group's earlier and later rows. The middle row of an odd group goes each way in turn."""
    sizes, place = groups.sizes, np.empty(len(groups.rows))
    place[groups.rows] = np.arange(len(place)) - np.repeat(
        groups.starts[:-1] + (sizes - 1) / 2, sizes
    )
    for earlier in (place < 0, place <= 0) if (sizes % 2).any() else (place < 0,):
        yield from (earlier, ~earlier)


def jackknife(whole: Part) -> list[Part]:
    controlled, estimator = whole.controlled.prepared(), whole.estimator
    weights, quantiles = controlled.design.weights, np.array([e.q for e in whole.estimates])
    parts, halves = [replace(whole, share=2.0)], list(_halves(estimator.sample.factors.groups))
    for rows in halves:
        stage = controlled.reweighted(weights * rows)
        own = estimator.at(stage)
        share = -float(weights @ rows / weights.sum()) / (len(halves) / 2)
        parts.append(
            Part(share, rows, replace(controlled, stage=stage), own, own.estimate(quantiles))
        )
    return parts


@dataclass(frozen=True)
class Replicator:
    """Maps row weights to the sum of the parts' coefficients."""

    parts: tuple[tuple[float, Mask, Callable[[Array], Array]], ...]

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Replicator:
        def refit(part: Part) -> FullRefit:
            return FullRefit.of(
                part.controlled, part.estimator.sample, part.estimator, part.estimates
            )

        return cls(tuple((part.share, part.rows, refit(part)) for part in parts))

    def __call__(self, weights: Array) -> Array:
        draws = [share * refit(weights * rows) for share, rows, refit in self.parts]
        return np.asarray(np.sum(draws, axis=0))
