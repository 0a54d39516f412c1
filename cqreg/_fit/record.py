"""A fit as plain data: all that its tables need, and all that a saved file holds of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from cqreg._inference.estimates import Estimates
from cqreg._support.arrays import Array, Positions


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


_Extra = TypeVar("_Extra", bound=Extra)


@dataclass(frozen=True)
class FirstStageRecord:
    """The least-squares regression of each of the m `endogenous` variables: arrays are (m, ·).

    `strength` has F, its p-value, the partial R2 and, from format 3 on, the instruments' share. A
    model with control variables names the `method` that estimated them. `controls` has each
    variable's vhat and vrank, and after them any vresid.
    """

    endogenous: tuple[str, ...]
    regressors: tuple[str, ...]
    params: Array
    errors: Array
    strength: Array
    method: str | None
    controls: Mapping[str, Array]

    @property
    def vhat(self) -> Array:
        """As in `Controls`."""
        columns, paired = list(self.controls.values()), 2 * len(self.endogenous)
        return np.array(columns[:paired:2] + columns[paired:])


@dataclass(frozen=True)
class RowResults:
    """The (Q, n) `fitted` values, and the (n,) `outcome`, which is NaN if not selected."""

    fitted: Array
    outcome: Array


@dataclass(frozen=True)
class Record:
    """`estimates` has the reported coefficients first, then any ancillary parameters.

    `intercept` and `control_terms` are positions among them. A note's quantile is None where it
    concerns the whole fit. `nulls` has, for each quantile, the (r, k) directions that its rows
    left undetermined, and each column of `diagnostics` an entry. Only a `loaded` fit has
    `rows`, so that reading them evaluates no formula. `cluster_labels` has, for each way of
    clustering, a hash of each cluster's label, by which two fits can tell that they share it.

    Where there are `nulls`, `estimates` is one solution of many. `estimable_only` is false in the
    first release's files, whose tables showed that solution and go on doing so.
    """

    title: str
    estimates: Estimates
    n_reported: int
    cov_type: str
    nobs: int
    facts: tuple[tuple[str, str], ...]
    notes: tuple[tuple[float | None, str], ...]
    nulls: tuple[Array, ...]
    diagnostics: Mapping[str, Array]
    clusters: Positions | None
    first_stage: FirstStageRecord | None
    intercept: int | None
    control_terms: tuple[int, ...]
    extras: tuple[Extra | Deferred, ...]
    rows: RowResults | None = None
    loaded: bool = False
    estimable_only: bool = True
    outcome_mean: float = np.nan
    cluster_labels: tuple[Array, ...] = ()

    @property
    def reported(self) -> Estimates:
        """The coefficients as tables show them."""
        estimates = self.estimates.take(range(self.n_reported))
        return estimates.estimable(self.nulls) if self.estimable_only else estimates

    def contrasts(self, matrix: Array, names: Sequence[str]) -> Estimates:
        """Combinations of one quantile's coefficients, which may be known where those are not."""
        estimates = self.estimates.take(range(self.n_reported))
        if not self.estimable_only:
            return estimates.combine(matrix, names)
        return estimates.contrasts(matrix, names, self.nulls[0])

    @property
    def clustered(self) -> bool:
        return self.clusters is not None

    @property
    def fit_arguments(self) -> dict[str, object]:
        """Those that give another fit these identified quantiles, and errors of this kind."""
        estimates = self.estimates
        given: dict[str, object] = {"seed": estimates.seed}
        given["cluster"] = False if self.clusters is None else self.clusters
        if self.cov_type != "none":
            given["cov_type"] = self.cov_type
        if estimates.draws is not None:
            given["reps"] = len(estimates.draws)
        if estimates.quantiles:
            given["q"] = np.compress(np.isfinite(estimates.values).any(axis=1), estimates.quantiles)
        return given

    def find(self, kind: type[_Extra]) -> _Extra | None:
        """The extra of this kind, if the fit has one."""
        for extra in self.extras:
            if isinstance(extra, Deferred) and extra.kind is kind:
                extra = extra.built
            if isinstance(extra, kind):
                return extra
        return None

    def extra(self, kind: type[_Extra]) -> _Extra:
        """An extra that the results class lists in `_extras`, so that loading has checked it."""
        extra = self.find(kind)
        assert extra is not None
        return extra

    def at(self, position: int) -> Record:
        """The record of one quantile."""
        estimates = replace(self.estimates.take(at=[position]), many=False)
        return replace(
            self,
            estimates=estimates,
            notes=tuple(
                note for note in self.notes if note[0] in (None, *(estimates.quantiles or ()))
            ),
            nulls=self.nulls[position : position + 1],
            diagnostics={name: column[[position]] for name, column in self.diagnostics.items()},
            extras=tuple(extra.at(position) for extra in self.extras),
            rows=self.rows and replace(self.rows, fitted=self.rows.fitted[[position]]),
        )
