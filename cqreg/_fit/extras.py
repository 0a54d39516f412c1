"""What only some fits have. A family defines its own kinds, and gives them to `schema.store`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cqreg._support.arrays import Array


@dataclass(frozen=True)
class Extra:
    def at(self, position: int) -> Extra:
        """The part that belongs to one quantile."""
        return self


@dataclass(frozen=True)
class Deferred:
    """An extra that is built when it is first read."""

    kind: type[Extra]
    build: Callable[[], Extra]

    @cached_property
    def built(self) -> Extra:
        return self.build()

    def at(self, position: int) -> Deferred:
        return Deferred(self.kind, lambda: self.built.at(position))


@dataclass(frozen=True)
class AbsorbedEffects(Extra):
    """The arrays are (Q, levels), with the levels of each factor in turn.

    A wholly censored level's effect is infinite. `null_effects` are as in the solver's fit.
    """

    levels: Mapping[str, pd.Index]
    effects: Array
    errors: Array
    null_effects: Array

    def by_factor(self) -> dict[str, Array]:
        ends = np.cumsum([len(levels) for levels in self.levels.values()])
        return dict(zip(self.levels, np.split(self.effects, ends[:-1], axis=1), strict=True))

    def at(self, position: int) -> AbsorbedEffects:
        parts = self.effects, self.errors, self.null_effects
        return AbsorbedEffects(self.levels, *(part[[position]] for part in parts))
