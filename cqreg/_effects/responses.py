"""How each kind of prediction follows from a model's linear indices.

Indices are (equations, vectors, n). `params` has the coefficient vectors, (vectors, k), with any
ancillary parameters last.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cqreg._design.limits import Limits
from cqreg._formula.specification import Specification
from cqreg._support.arrays import Array

# Of an index, relative to its largest value.
ROUNDING = 1e-11


@dataclass(frozen=True)
class Response(ABC):
    """`label` names the quantity in tables and plots."""

    label: str

    smooth: ClassVar[bool] = True
    uses_limits: ClassVar[bool] = True
    uses_selection: ClassVar[bool] = False
    # Its one index is that of the selection equation.
    selection_only: ClassVar[bool] = False

    def bounds(self, limits: Limits) -> Limits:
        """The range that the level lies in."""
        return limits

    @abstractmethod
    def level(self, index: Array, params: Array, limits: Limits) -> Array: ...

    @abstractmethod
    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        """The derivative of the level, where `change` is that of the indices."""


class Latent(Response):
    uses_limits = False

    def level(self, index: Array, params: Array, limits: Limits) -> Array:
        values: Array = index[0]
        return values

    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        values: Array = change[0]
        return values


class Clipped(Response):
    """A quantile of the observed outcome is that of the latent one, held within the limits."""

    smooth = False

    def level(self, index: Array, params: Array, limits: Limits) -> Array:
        return limits.clip(index[0])

    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        # A fit passes exactly through some rows. Where those are censored it is at the limit, not
        # within it, whichever way rounding falls.
        margin = limits.margin(index[0])
        rounding = ROUNDING * np.abs(index[0]).max(axis=1, keepdims=True)
        values: Array = change[0] * np.where(np.isnan(margin), np.nan, margin > rounding)
        return values


def of_quantiles(specification: Specification) -> dict[str, Response]:
    """What a quantile model predicts, by the value of `which`."""
    if specification.left is None and specification.right is None:
        return dict.fromkeys(("censored", "latent"), Latent("quantiles"))
    return {"censored": Clipped("observed quantiles"), "latent": Latent("latent quantiles")}
