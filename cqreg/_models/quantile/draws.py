"""A replication's planes as coefficients, and runs of replications in one compiled call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from cqreg._solvers.estimable import comparable
from cqreg._solvers.quantile.problem import Plane, QuantileProblem
from cqreg._support.arrays import Array, Mask

_NULL_ROUNDING = 1e-8

# For each line of weights and each quantile, it writes a report as `Draw.from_kernel` reads it, and
# clears the mark that says that the fit is left to do.
Fill: TypeAlias = Callable[[Array, Array, Mask], None]


@dataclass(frozen=True)
class Draw:
    """A line of coefficients for each quantile, and by position the planes partly undetermined."""

    coefficients: Array
    partial: dict[int, Plane] = field(default_factory=dict)

    @classmethod
    def from_kernel(cls, problem: QuantileProblem, reports: Array) -> Draw:
        """For each quantile, `reports` has the whitened plane and below it any null directions."""
        draw = cls(problem.original(reports[:, 0]))
        for k in np.flatnonzero(reports[:, 1].any(axis=1)):
            null = problem.whitened.original(reports[k, 1:][reports[k, 1:].any(axis=1)])
            sizes = np.abs(null) * problem.whitened.sizes
            null[sizes < _NULL_ROUNDING * sizes.max(axis=1, keepdims=True)] = 0.0
            draw.partial[int(k)] = Plane(draw.coefficients[k], null)
        return draw

    def put(self, k: int, plane: Plane | None) -> None:
        self.coefficients[k] = plane.coefficients if plane else np.nan
        self.partial.pop(int(k), None)
        if plane and len(plane.null):
            self.partial[int(k)] = plane

    def comparable_with(self, planes: Sequence[Plane]) -> Array:
        """The coefficients, with the meaning that they have in the full sample's planes."""
        for k, (line, reference) in enumerate(zip(self.coefficients, planes, strict=True)):
            if (k in self.partial or len(reference.null)) and not np.isnan(line).all():
                null = self.partial[k].null if k in self.partial else reference.null[:0]
                line[:] = comparable(line, null, reference.null)
        return self.coefficients


@dataclass(frozen=True)
class Batched:
    """A replication, `one`, that a kernel can also run for many lines of weights at a time."""

    one: Callable[[Array], Array]
    fill: Fill
    problem: QuantileProblem
    planes: tuple[Plane, ...]

    def __call__(self, weights: Array) -> Array:
        return self.one(weights)

    def many(self, weights: Array) -> tuple[Array, Mask]:
        """The draws, and which of them the kernel has left to `one`."""
        shape, p = (len(weights), len(self.planes)), len(self.problem.regressors)
        reports, left = np.zeros((*shape, p + 1, p)), np.ones(shape, bool)
        self.fill(weights, reports, left)
        draws, undone = self.problem.original(reports[:, :, 0].copy()), left.any(axis=1)
        partial = reports[:, :, 1].any(axis=(1, 2)) | any(len(each.null) for each in self.planes)
        for b in np.flatnonzero(partial & ~undone):
            draws[b] = Draw.from_kernel(self.problem, reports[b]).comparable_with(self.planes)
        return draws, np.asarray(undone)
