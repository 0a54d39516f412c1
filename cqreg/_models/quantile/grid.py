"""The quantile models on a fine grid of levels, as distributions need them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from cqreg._design.groups import Group
from cqreg._distributions.pooling import as_planes, typical_sizes
from cqreg._distributions.process import naming
from cqreg._fit import describe
from cqreg._fit.options import Inference, Quantiles
from cqreg._fit.solution import Note, Solution
from cqreg._models.quantile.base import OptionsT, QuantileModel
from cqreg._models.quantile.refit import Draw, Estimator
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate, without_flat_directions
from cqreg._models.shared.distributions import Distributional
from cqreg._support.arrays import Array, Positions
from cqreg.first_stage._controls import ControlledDesign, Stage

# The papers' shares of the rows nearest the limit that the two selections leave out.
DROP1, DROP2 = 0.10, 0.03

_Self = TypeVar("_Self", bound="GridModel[Any]")


class Stepwise(Estimator, Protocol):
    def each(self, quantiles: Array) -> Iterator[QuantileEstimate]:
        """The estimates one by one, in any order."""


class GridModel(QuantileModel[OptionsT], Distributional[OptionsT]):
    @property
    def _title(self) -> str:
        return "Quantile IV (QIV)" if self._design.endogeneity else "Quantile regression"

    def _usual_estimator(self, sample: CensoredSample) -> Stepwise | None:
        """That of a censored sample, with the defaults of `fit`."""
        return None

    def _grid_notes(self, estimate: QuantileEstimate) -> list[Note]:
        """Warnings on the whole grid that any one estimate shows."""
        return []

    def _on_grid(
        self, levels: Quantiles, inference: Inference, clusters: Positions | None
    ) -> Solution:
        """Only each level's plane is kept, and not its rows: those would be rows times levels."""
        sample, p = self._censored_sample(), len(self._names)
        notes = describe.censoring_notes(self._design) if self._traits.censoring else []
        estimator = self._usual_estimator(sample) if sample.limits else None
        if estimator is None:
            planes = sample.problem.path(levels.levels, sample.weights)
            fits = [
                QuantileEstimate(q, "", each) for q, each in zip(levels.levels, planes, strict=True)
            ]
        else:
            found = (without_flat_directions(sample, e) for e in estimator.each(levels.levels))
            fits = [replace(e, fitted_rows=None, refit_rows=None) for e in found]
            fits.sort(key=lambda estimate: estimate.q)
            notes += self._grid_notes(fits[0])
        identified = [fit for fit in fits if fit.plane]

        def replicator() -> _Replication:
            repeat = estimator.repeating(identified) if estimator else _Uncensored.of(identified)
            sizes = typical_sizes(sample.problem.regressors)
            return _Replication(self._controlled.prepared(), sample, repeat, sizes)

        return replace(
            self._solution(self._title, levels, sample, [], columns=(), notes=notes),
            values=np.array([e.plane.params if e.plane else np.full(p, np.nan) for e in fits]),
            nulls=[e.plane.null if e.plane else np.eye(p) for e in fits],
            replicator=replicator,
        )

    def _in_groups(self: _Self, groups: Sequence[Group]) -> Sequence[_Self]:
        """A group gets every control that either one needs, as a row brings all its controls."""
        models, added = super()._in_groups(groups), set[str]()
        for group, model in zip(groups, models, strict=True):
            with naming(group):
                added.update(model._controlled.added)
        for model in models:
            if set(model._controlled.added) != added:
                model._controlled = model._controlled.adding(added)
        return models


@dataclass(frozen=True)
class _Uncensored:
    quantiles: Array
    starts: Array

    @classmethod
    def of(cls, fits: Sequence[QuantileEstimate]) -> _Uncensored:
        starts = [fit.plane.coefficients for fit in fits if fit.plane]
        return cls(np.array([fit.q for fit in fits]), np.array(starts))

    def __call__(self, sample: CensoredSample, stage: Stage) -> Draw:
        return Draw(*sample.problem.refit(self.quantiles, sample.weights, self.starts))


@dataclass(frozen=True)
class _Replication:
    """The whole estimator under other weights. Its planes keep their undetermined directions."""

    controlled: ControlledDesign
    sample: CensoredSample
    repeat: Callable[[CensoredSample, Stage], Draw]
    sizes: Array

    def __call__(self, weights: Array) -> Array:
        stage = self.controlled.reweighted(weights)
        draw = self.repeat(self.sample.at(stage), stage)
        nulls = [np.empty(0)] * len(draw.coefficients)
        for k, plane in draw.partial.items():
            nulls[k] = plane.null
        return as_planes(draw.coefficients, nulls, self.sizes)
