"""The operations that the censored estimators are made of: choose rows, and fit them.

The estimators are written once, as sequences of these. `Fitter` performs them on any sample;
`CompiledFitter` does so in a form that can be compiled, for the bootstrap.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cqreg._errors import NO_ROWS, OK, Unidentified
from cqreg._models.quantile.compiled import CompiledFitter
from cqreg._models.shared.censored import PROBABILITY_ROUNDING, CensoredSample, Subsample
from cqreg._solvers.jit import compiled_as
from cqreg._solvers.quantile.problem import Plane
from cqreg._support.arrays import Array


@dataclass(frozen=True)
class Fit:
    """A quantile regression on some rows. Unless it is `sound`, `status` says why there is none."""

    sample: CensoredSample
    q: float
    status: str
    subsample: Subsample | None
    plane: Plane | None = None
    margin: Array | None = None

    @property
    def sound(self) -> bool:
        return self.plane is not None

    @cached_property
    def objective(self) -> float:
        return self.sample.objective(self.plane, self.q) if self.plane else np.inf

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.subsample.rows)) if self.subsample else 0


@dataclass
class Fitter:
    """`start` only speeds up the first fit. `opening` keeps the first two, for diagnostics."""

    sample: CensoredSample
    probabilities: Array | None = None
    start: Plane | None = None
    opening: list[Fit] = field(default_factory=list)

    def fit_all(self, q: float) -> Fit:
        return self._fit(q, Subsample(self.sample.active, -np.inf), None)

    def fit_likely(self, q: float, drop: float) -> Fit:
        """Fit the rows whose probability of being uncensored implies that quantile q is."""
        assert self.probabilities is not None
        excess = np.minimum(self.probabilities[0] - (1 - q), self.probabilities[1] - q)
        return self._fit(q, self._select(excess, drop, PROBABILITY_ROUNDING), self.start)

    def fit_clear(self, q: float, guide: Fit, drop: float) -> Fit:
        """Fit the rows that an earlier, sound fit puts clear of the limits."""
        assert guide.margin is not None
        return self._fit(q, self._select(guide.margin, drop, self.sample.rounding), guide.plane)

    def objective_at_limit(self, q: float) -> float:
        """Powell's objective of putting every row at a limit."""
        above, below = self.sample.heights
        return min(q * above, (1 - q) * below)

    def _select(self, margin: Array, drop: float, rounding: float) -> Subsample | None:
        try:
            return self.sample.select(margin, drop, rounding)
        except Unidentified:
            return None

    def _fit(self, q: float, subsample: Subsample | None, start: Plane | None) -> Fit:
        fit = Fit(self.sample, q, NO_ROWS, None)
        if subsample is not None:
            try:
                fit = Fit(self.sample, q, OK, subsample, *self.sample.fit(subsample.rows, q, start))
            except Unidentified as reason:
                fit = Fit(self.sample, q, str(reason), subsample)
        if len(self.opening) < 2:
            self.opening.append(fit)
        return fit


@compiled_as(CompiledFitter.fit_all)
def fit_all(fitter: Fitter, q: float) -> Fit:
    return fitter.fit_all(q)


@compiled_as(CompiledFitter.fit_likely)
def fit_likely(fitter: Fitter, q: float, drop: float) -> Fit:
    return fitter.fit_likely(q, drop)


@compiled_as(CompiledFitter.fit_clear)
def fit_clear(fitter: Fitter, q: float, guide: Fit, drop: float) -> Fit:
    return fitter.fit_clear(q, guide, drop)


@compiled_as(CompiledFitter.objective_at_limit)
def objective_at_limit(fitter: Fitter, q: float) -> float:
    return fitter.objective_at_limit(q)
