"""Terms that involve the control variables, rebuilt from arrays in each replication."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from cqreg._design.columns import Columns
from cqreg._design.design import Design
from cqreg._design.encoder import Encoder
from cqreg._formula.terms import TermList
from cqreg._support.arrays import Array

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

_GRID_POINTS = 2048


@dataclass(frozen=True)
class ControlVariables:
    """Names the rows of an array of controls: (vhat, vrank) for a first stage's, or (vresid,).

    `scales` is 1 where vhat is a normal quantile, and otherwise its deviation. `owners` has the
    position of each row's endogenous variable.
    """

    names: tuple[tuple[str, ...], ...]
    scales: tuple[float, ...]
    owners: tuple[int, ...]

    def columns(self, vhat: Array) -> dict[str, Array]:
        columns = {}
        for (name, *rank), scale, values in zip(self.names, self.scales, vhat, strict=True):
            columns[name] = values
            if rank:
                columns[rank[0]] = ndtr(values / scale)
        return columns

    def read_by(self, names: Sequence[str]) -> list[int]:
        return [k for k, own in enumerate(self.names) if set(own) & set(names)]


@dataclass(frozen=True)
class _Product:
    """A column that is a fixed `factor` times a `function` of one control. None is the identity."""

    control: int
    factor: Array | None = None
    function: CubicSpline | None = None

    def __call__(self, vhat: Array) -> Array:
        values = vhat[self.control]
        if self.function is not None:
            values = self.function(np.clip(values, self.function.x[0], self.function.x[-1]))
        result: Array = values if self.factor is None else values * self.factor
        return result


@dataclass(frozen=True)
class ControlTerms:
    """Terms in the sample's columns and the controls.

    Nearly every such term is a fixed column times a function of one control, which is tabulated
    so that formulaic stays out of the bootstrap. Any other term falls back on `encoder`.
    """

    encoder: Encoder
    variables: ControlVariables
    columns: Columns
    products: tuple[_Product | Array, ...] | None = None

    @classmethod
    def learn(
        cls, terms: TermList, design: Design, variables: ControlVariables, vhat: Array
    ) -> tuple[ControlTerms, Array]:
        sample = design.sample
        columns = {**sample.columns, **variables.columns(vhat)}
        encoder, matrix = Encoder.learn(terms, columns, sample.context, design.nobs)
        own = [name for name in encoder.variables if not variables.read_by([name])]
        return cls(encoder, variables, {name: columns[name] for name in own}), matrix

    def pick(self, positions: Array) -> ControlTerms:
        return replace(self, encoder=self.encoder.pick(positions), products=None)

    def encode(self, columns: Columns, vhat: Array) -> Array:
        """The terms on any rows, through formulaic."""
        return self.encoder.encode({**columns, **self.variables.columns(vhat)}, vhat.shape[1])

    def rebuild(self, vhat: Array) -> Sequence[Array] | Array:
        """The terms on the sample's rows, for other values of the controls."""
        if self.products is None:
            return self.encode(self.columns, vhat)
        return [part(vhat) if isinstance(part, _Product) else part for part in self.products]

    @property
    def linear(self) -> bool:
        """Whether each tabulated term is a control itself, or free of them."""
        return self.products is not None and not any(
            isinstance(part, _Product) and part.function is not None for part in self.products
        )

    def tabulated(self, vhat: Array, matrix: Array) -> ControlTerms:
        """The same terms made quick to rebuild, if each reproduces its row of `matrix`."""
        products = tuple(self._product(k, vhat, row) for k, row in enumerate(matrix))
        for part, row in zip(products, matrix, strict=True):
            if part is None or (
                isinstance(part, _Product)
                and not np.abs(part(vhat) - row).max() <= 1e-6 * np.abs(row).max()
            ):
                return self
        return replace(self, products=tuple(part for part in products if part is not None))

    def _product(self, k: int, vhat: Array, row: Array) -> _Product | Array | None:
        source = self.encoder.sources[k]
        controls = self.variables.read_by(source.names) if source else []
        if source is None or not controls:
            return row
        if len(controls) > 1:
            return None
        (control,) = controls
        if np.array_equal(row, vhat[control]):
            return _Product(control)

        # The row with the largest value shows the function; its control shows the factor.
        anchor, (low, high) = np.abs(row).argmax(), (vhat[control].min(), vhat[control].max())
        grid = np.linspace(low - (high - low) / 4, high + (high - low) / 4, _GRID_POINTS)
        copies = np.full(_GRID_POINTS, anchor)
        along = vhat[:, copies]
        along[control] = grid
        curve = self.encode({name: c[copies] for name, c in self.columns.items()}, along)[k]
        if not np.isfinite(curve).all():
            return None
        factor = None
        if set(source.names) & set(self.columns):
            held = vhat[:, np.full(len(row), anchor)]
            factor = self.encode(self.columns, held)[k] / row[anchor]
        from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

        return _Product(control, factor, CubicSpline(grid, curve))
