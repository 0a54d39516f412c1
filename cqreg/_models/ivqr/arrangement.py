"""Sort a design's columns into the exogenous, the endogenous and the instruments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._design.design import Design
from cqreg._design.limits import Limits
from cqreg._errors import FormulaError
from cqreg._models.ivqr.equation import Variables
from cqreg._solvers.whitening import factorise
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted, listing


@dataclass(frozen=True)
class Arrangement:
    """`order` has the place of each of (β, α) among the design's regressors.

    Every column that depends on an endogenous variable is `instrumented`.
    """

    variables: Variables
    weights: Array
    order: Positions
    instrumented: tuple[str, ...]

    @classmethod
    def of(cls, design: Design) -> Arrangement:
        first, block = design.endogeneity, design.regressors
        if first is None:
            raise FormulaError(
                "ivqr needs an endogenous variable and its instruments, as in 'y ~ x | d ~ z'. "
                "With nothing endogenous, use quantreg, or cqiv for a censored outcome."
            )
        labels = {*first.dependent, *(term.label for term in design.parsed.equation.endogenous)}
        endogenous = np.array([bool(t and t.label in labels) for t in block.encoder.sources])
        names = tuple(np.array(block.names)[endogenous].tolist())
        if first.dependent_used:
            raise FormulaError(
                f"first_stage_exog has {listing(first.dependent_used)}, a function of an "
                "endogenous variable, and ivqr would use it as an instrument. Take it out."
            )
        x, stage = block.matrix[~endogenous], first.regressors.matrix
        instruments = stage[-first.n_excluded :]
        if None not in block.encoder.sources or design.parsed.first_stage_exog is not None:
            # Whatever the first stage has beyond x is an instrument, its intercept included.
            instruments = stage[factorise(np.vstack([x, stage]), design.weights).kept[len(x) :]]
        if len(instruments) < len(names):
            raise FormulaError(_too_few(names, len(instruments), first.dependent))
        exogenous = np.vstack([x, instruments])
        y = design.outcome
        reached = (c if c is not None and np.any(y == c) else None for c in design.limits.bounds)
        variables = Variables(y, exogenous, len(x), block.matrix[endogenous], Limits(*reached))
        return cls(variables, design.weights, np.argsort(endogenous, kind="stable"), names)

    def for_design(self, values: Array) -> Array:
        """Values whose last axis runs over (β, α), in the order of the design's regressors."""
        return values[..., np.argsort(self.order)]


def _too_few(names: tuple[str, ...], instruments: int, dependent: tuple[str, ...]) -> str:
    text = (
        f"ivqr needs an instrument for each endogenous column. The formula has {len(names)} of "
        f"those ({listing(names)}), and {counted(instruments, 'instrument')}."
    )
    if not dependent:
        return f"{text} Add instruments, or merge the treatment's levels."
    return (
        f"{text} Terms made from an endogenous variable count too. Give each its own instrument, "
        "as z:x for d:x or I(z**2) for I(d**2), or take it out."
    )
