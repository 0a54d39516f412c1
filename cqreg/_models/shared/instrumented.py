"""The instruments of a selection model, and their strength among the selected rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqreg._design.design import Design
from cqreg._errors import FormulaError, WeakInstrumentWarning
from cqreg._fit.first_stage import WEAK
from cqreg._fit.record import FirstStageRecord
from cqreg._fit.solution import Note
from cqreg._inference.instruments import Strength, instrument_strength
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted, listing
from cqreg.first_stage._base import FirstStageData


@dataclass(frozen=True)
class Instruments:
    """The exogenous variables (l, m) in the selected rows. The last `n_excluded` are instruments.

    The first is the intercept. `instrumented` places the endogenous columns among the regressors.
    """

    design: Design
    names: Sequence[str]
    matrix: Array
    n_excluded: int
    instrumented: list[int]

    @classmethod
    def of(cls, design: Design, *, with_selectors: bool) -> Instruments | None:
        """`with_selectors` makes instruments of the selection equation's variables too."""
        first = design.endogeneity
        if first is None:
            return None
        moving = {*first.dependent, *(term.label for term in design.parsed.equation.endogenous)}
        sources = enumerate(design.regressors.encoder.sources)
        instrumented = [k for k, term in sources if term and term.label in moving]
        names, matrix = first.regressors.names, first.regressors.matrix
        included, whole = len(names) - first.n_excluded, design.whole
        if with_selectors:
            names += whole.regressors.names
            matrix = np.vstack([matrix, whole.regressors.matrix[:, whole.outcome == 1]])
        kept = np.flatnonzero(Whitened.of(matrix, design.weights)[1].kept)
        if first.n_excluded < len(instrumented):
            columns = [design.regressors.names[k] for k in instrumented]
            raise FormulaError(
                f"{listing(columns)} are endogenous, and the formula has only "
                f"{counted(first.n_excluded, 'instrument')}. Each column needs one: instrument "
                "d**2 with z**2, and d:x with z:x."
            )
        return cls(
            design, [names[k] for k in kept], matrix[kept], len(kept) - included, instrumented
        )

    def first_stage(
        self, corrections: dict[str, Array], clusters: Positions | None
    ) -> tuple[FirstStageRecord, list[Note]]:
        """Least squares given the `corrections` for selection, which are no instruments."""
        design, included = self.design, len(self.names) - self.n_excluded
        names = [*self.names[:included], *corrections, *self.names[included:]]
        matrix = np.vstack([self.matrix[:included], *corrections.values(), self.matrix[included:]])
        whitened, factor = Whitened.of(matrix, design.weights)
        n_excluded = int(factor.kept[-self.n_excluded :].sum())
        endogenous = design.regressors.matrix[self.instrumented]
        if n_excluded < len(endogenous):
            raise FormulaError(
                "The correction for selection leaves the instruments no variation. Add to "
                "selection= a variable that is neither a regressor nor an instrument."
            )
        if clusters is not None:
            clusters = clusters[design.whole.outcome == 1]

        def strength(values: Array) -> Strength:
            data = FirstStageData(whitened.matrix, whitened, values)
            return instrument_strength(data, n_excluded, design.weights, clusters)

        found = list(map(strength, endogenous))
        record = FirstStageRecord(
            tuple(design.regressors.names[k] for k in self.instrumented),
            tuple(name for name, kept in zip(names, factor.kept, strict=True) if kept),
            np.array([each.coefficients for each in found]),
            np.array([each.errors for each in found]),
            np.array([(each.f_stat, each.f_pvalue, each.partial_r2, 1.0) for each in found]),
            None,
            {},
        )
        # Sanderson and Windmeijer's (2016) F: what the instruments move apart from the others.
        moved, notes = whitened.whiten(record.params)[:, -n_excluded:], []
        for k, name in enumerate(record.endogenous):
            others = np.arange(len(moved)) != k
            slopes = np.linalg.lstsq(moved[others].T, moved[k], rcond=None)[0]
            f_stat = strength(endogenous[k] - slopes @ endogenous[others]).f_stat
            f_stat *= n_excluded / (n_excluded - others.sum())
            if f_stat < WEAK:
                given = " given the other endogenous columns" * bool(others.any())
                text = (
                    f"The instruments for {name!r} are weak: among the selected rows the "
                    f"first-stage F{given} is {f_stat:.3g}, under {WEAK}. Estimates and intervals "
                    "are unreliable. Find stronger instruments."
                )
                notes.append(Note(text, WeakInstrumentWarning))
        return record, notes
