"""The order of a group's rows in time, and how little a short group tells of its own effect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cqreg._design.absorbed import Absorbed
from cqreg._models.shared.within import LeastSquares
from cqreg._support.arrays import Array, Positions

# A bias of this many standard errors takes a 95% interval's coverage down to 92%.
TOLERATED_BIAS = 0.5
# The groups' mean size from which the jackknife of the moment estimator holds off the median.
FEWEST_ROWS = 4.5
# The chance that some regressor seems to change the spread when none does.
_LEVEL = 0.1
_CORRELATIONS = np.linspace(0.0, 0.98, 50)


@dataclass(frozen=True)
class Timeline:
    """`rows` lists the sample group by group, each in the `order` that the summary names.

    `rows` is (n,), and `sizes` (groups,).
    """

    rows: Positions
    sizes: Positions
    order: str

    @classmethod
    def of(cls, absorbed: Absorbed, outcome: Array) -> Timeline:
        """By an absorbed number or date that no group repeats; failing that, as the rows come.

        Rows sorted by the outcome have lost their order in time, and are shuffled.
        """
        factors = absorbed.factors
        rows, sizes, groups = factors.groups.rows, factors.groups.sizes, factors.codes[0]
        others = zip(absorbed.names[1:], absorbed.levels[1:], factors.codes[1:], strict=True)
        for name, levels, codes in others:
            if levels.dtype.kind in "iufM":
                cells = groups * factors.n_levels + codes
                by_period = np.argsort(cells, kind="stable")
                if np.diff(cells[by_period]).all():
                    return cls(by_period, sizes, f"by {name}")
        changes = np.diff(outcome[rows])[np.diff(groups[rows]) == 0]
        if changes.min() >= 0 or changes.max() <= 0:
            shuffled = np.lexsort((np.random.default_rng(0).random(len(rows)), groups))
            return cls(shuffled, sizes, "at random")
        return cls(rows, sizes, "in row order")

    def places(self) -> Positions:
        """Each row's place in its group, from zero."""
        places = np.empty(len(self.rows), np.int64)
        starts = np.cumsum(self.sizes) - self.sizes
        places[self.rows] = np.arange(len(places)) - np.repeat(starts, self.sizes)
        return places

    def effective_size(self, regression: LeastSquares, residuals: Array) -> float:
        """How many independent rows would fix a group's mean as well as its own rows do.

        The errors are taken to be AR(1), with correlation r. A mean of T of them has a variance
        of v = (1 + r)/(1 - r)/T - 2r(1 - r^T)/((1 - r)T)², in units of theirs. Their differences
        have 2(1 - r), and their deviations from the mean 1 - v; the sample's ratio gives r.
        """
        scaled, weights = np.zeros((2, len(self.rows)))
        scaled[regression.rows], weights[regression.rows] = residuals, regression.weights
        starts = np.cumsum(self.sizes) - self.sizes
        means = np.add.reduceat(weights[self.rows], starts) / self.sizes
        scaled = scaled[self.rows] * np.repeat(np.sqrt(means), self.sizes)
        changes = np.diff(scaled)
        changes[starts[1:] - 1] = 0.0
        sizes, counts = np.unique(self.sizes, return_counts=True)
        r = _CORRELATIONS[:, None]
        v = (1 + r) / (1 - r) / sizes - 2 * r * (1 - r**sizes) / ((1 - r) * sizes) ** 2
        pairs = counts * (sizes - 1)
        ratios = 2 * (1 - _CORRELATIONS) * pairs.sum() / ((1 - v) @ (counts * sizes))
        observed = changes @ changes / (scaled @ scaled or 1.0)
        # Groups of two rows give the same ratio at any correlation.
        nearest = np.argmin(np.abs(ratios - observed)) if sizes.max() > 2 else 0
        return float(pairs.sum() / (v[nearest] @ pairs))


@dataclass(frozen=True)
class ShortGroups:
    """What decides the bias from short groups. As text, it describes them.

    Attributes
    ----------
    size, effective_size : float
        The groups' mean number of rows, and how many independent rows those are worth.
    scale : (k,) array
        Each regressor's effect on the errors' mean size; zero where the sample shows none.
    scales : (m,) array
        The fitted size of each residual.
    """

    name: str
    size: float
    effective_size: float
    scale: Array
    scales: Array

    @classmethod
    def of(
        cls, absorbed: Absorbed, timeline: Timeline, regression: LeastSquares, residuals: Array
    ) -> ShortGroups:
        groups, size = absorbed.factors.codes[0], float(timeline.sizes.mean())
        scale, unexplained = regression.fit(np.abs(residuals))
        moments = (each * unexplained for each in regression.basis)
        influences = regression.inverse @ regression.summing(groups, len(groups))(moments)
        scale *= np.abs(scale) > -ndtri(_LEVEL / 2 / len(scale)) * np.linalg.norm(
            influences, axis=1
        )
        # Each residual takes in its group's other errors. With T normal errors, that leaves
        # (T - 2)/√(T(T - 1)) of the effect.
        rows = max(size, 3.0)
        scale *= np.sqrt(rows * (rows - 1)) / (rows - 2)
        effective = timeline.effective_size(regression, residuals)
        return cls(absorbed.names[0], size, effective, scale, np.abs(residuals) - unexplained)

    @property
    def serial(self) -> bool:
        """Whether serial correlation costs the groups a quarter of their rows or more."""
        return self.effective_size < 0.75 * self.size

    def __str__(self) -> str:
        worth = f", which serial correlation makes worth {self.effective_size:.1f}" * self.serial
        return f"the levels of {self.name!r} average {self.size:.1f} rows{worth}"
