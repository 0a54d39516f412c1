"""What the distribution of everyone's outcome needs beyond a fit at many quantiles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cqreg._design.design import Design
from cqreg._effects.predictor import Rows
from cqreg._errors import SpecificationWarning, WeakInstrumentWarning
from cqreg._fit.solution import Note, Solution
from cqreg._models.copula.copulas import Levels
from cqreg._models.copula.solution import ROBUST
from cqreg._support import weighted
from cqreg._support.arrays import Array
from cqreg._support.checks import counted

# Leaving out this share of the rows moves no quantile by more than as many percentiles.
_NEGLIGIBLE = 0.02
_SENSITIVE = (
    "The intervals may be too short: rho_set() and conf_int(method='union') of this sample's fit() "
    "show by how much."
)


def pooling_notes(design: Design, solution: Solution, rows: Rows) -> list[Note]:
    """The fit's notes as they bear on a distribution over these `rows` of the sample."""
    whole, notes = design.whole, list(solution.notes)
    unselected = weighted.mean(whole.outcome == 0, whole.weights)
    if not unselected:
        return [Note("Everyone is selected, so no correction is made."), *notes]
    if unselected < _NEGLIGIBLE:
        notes = [note for note in notes if note.category is not WeakInstrumentWarning]
    notes = [replace(note, text=note.text.replace(ROBUST, _SENSITIVE)) for note in notes]
    text = (
        f"The distribution is everyone's, selected or not, with rho = {_common(solution)[-1]:.3f}. "
        "Beside the sample, the fit is that among the selected."
    )
    lost = np.count_nonzero(~rows.present)
    if lost:
        gap = (
            f"The distribution leaves out {counted(lost, 'unselected row')} where a regressor or "
            "limit is missing, or has a level that no selected row has. To describe everyone, use "
            "only regressors that are known for everyone."
        )
        notable = weighted.mean(~rows.present, whole.weights) > _NEGLIGIBLE
        notes.append(Note(gap, SpecificationWarning if notable else None))
    return [Note(text), *notes]


def chance_given_rank(
    design: Design, solution: Solution, rows: Rows, copula: str
) -> Callable[[slice], Array]:
    """For a run of the `rows`, the weights (levels, rows) that give the selected outcomes.

    A selected row's rank lies in one of the grid's equal parts with the chance by which G rises
    across it. The other rows have no weight.
    """
    common, size = _common(solution), len(solution.values)
    index = (common[:-1] @ design.whole.regressors.matrix)[rows.present]
    selected = design.whole.outcome[rows.present]

    def chances(block: slice) -> Array:
        levels = Levels(copula, index[block])(np.arange(1, size) / size, common[-1])
        rises = np.maximum(np.diff(levels, axis=0, prepend=0.0, append=1.0), 0.0)
        return np.asarray(size * selected[block] * rises)

    return chances


def _common(solution: Solution) -> Array:
    """The probit's coefficients and ρ."""
    return np.asarray(np.fmax.reduce(solution.values[:, -solution.n_ancillary :]))
