"""Arellano and Bonhomme's quantile regression under sample selection."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from cqreg._design.design import Design
from cqreg._effects.predictor import Predictor, Rows
from cqreg._effects.responses import Response, of_quantiles
from cqreg._errors import CQRegError, SpecificationWarning, WeakInstrumentWarning
from cqreg._fit.options import Inference, Options, Quantiles, option
from cqreg._fit.solution import Note, Solution
from cqreg._models.copula.copulas import COPULAS, LARGEST_RHO, Levels
from cqreg._models.copula.estimator import Estimator, Variables
from cqreg._models.copula.results import QRegSelResults
from cqreg._models.copula.solution import ROBUST, solve
from cqreg._models.shared.distributions import Distributional
from cqreg._models.shared.probit import CHANCE
from cqreg._models.shared.selection import SelectionModel
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted
from cqreg._support.traits import Traits

# Leaving out this share of the rows moves no quantile by more than as many percentiles.
_NEGLIGIBLE = 0.02
_SENSITIVE = (
    "The intervals may be too short: rho_set() and conf_int(method='union') of this sample's fit() "
    "show by how much."
)


@dataclass(frozen=True, kw_only=True)
class CopulaOptions(Options):
    copula: str = option(checks.choice, tuple(COPULAS))


class QRegSel(SelectionModel[CopulaOptions], Distributional[CopulaOptions]):
    """Quantile regression under selection from arrays. See `qregsel` for the options."""

    _options_class = CopulaOptions
    _results = QRegSelResults
    _traits = Traits(quantiles=True, censoring=True, selection=True)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        selection: str | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        derived: Mapping[str, str] | None = None,
        copula: str = "gaussian",
        left: Any = None,
        right: Any = None,
    ) -> QRegSel:
        """Quantile regression for an outcome that is seen only in selected rows.

        The coefficients describe the quantiles of everyone's outcome, selected or not.

        Parameters
        ----------
        copula : {"gaussian", "frank"}
            What ties the outcome's rank to the selection equation's error.
        left, right : number, str, array or None
            Censoring points of the selected rows, such as a top code, fixed or row by row. By
            default nothing is censored.

        Notes
        -----
        A probit gives each row's probability of selection. Given the copula's parameter rho, the
        population's quantile q is then a known quantile of each selected row, and a quantile
        regression with those levels estimates it. rho is the value at which the residuals' signs,
        over the nine deciles, are unrelated to that probability. So every decile must be linear in
        the regressors, and selection needs a variable that the outcome equation excludes.

        Under censoring each quantile is fitted to the rows whose fit is well within the limits.
        That extension is cqreg's own.

        References
        ----------
        Arellano, M. and S. Bonhomme (2017). Quantile selection models with an application to
        understanding changes in wage inequality. *Econometrica* 85, 1-28.

        Examples
        --------
        >>> mroz = cqreg.datasets.load_mroz()
        >>> works = "inlf ~ educ + exper + nwifeinc + age + kidslt6"
        >>> res = cqreg.qregsel("lwage ~ educ + exper", mroz, selection=works).fit([0.25, 0.75])
        >>> res.params.loc["educ"].round(3).to_dict()
        {0.25: 0.114, 0.75: 0.115}
        """
        cls._require_selection(selection)
        return cls._create(
            data,
            subset,
            missing,
            CopulaOptions(copula=copula),
            formula=formula,
            selection=selection,
            weights=weights,
            left=left,
            right=right,
            derived=derived,
        )

    def fit(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        rho: float | None = None,
        cov_type: str = "analytic",
        reps: int = 200,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> QRegSelResults:
        """Estimate the model. The estimate of rho does not depend on the quantiles asked for.

        Parameters
        ----------
        rho : float, optional
            Fix the copula's correlation, between -0.99 and 0.99, in place of estimating it. It is
            positive where high outcomes are selected, and 0 gives ordinary quantile regression.
        """
        quantiles, fixed = Quantiles.checked(q), _checked_rho(rho)
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds
        )

        return self._fit(
            QRegSelResults,
            inference,
            lambda model, clusters: model._solved(quantiles, fixed, inference, clusters),
            len(quantiles),
        )

    @property
    def _responses(self) -> Mapping[str, Response]:
        return {**of_quantiles(self._setup.specification), "probability": CHANCE}

    def _solved(
        self, levels: Quantiles, rho: float | None, inference: Inference, clusters: Positions | None
    ) -> Solution:
        design, estimator, excludes = self._design, self._estimator(), self._has_exclusion
        return solve(design, estimator, levels, rho, inference, clusters, has_exclusion=excludes)

    def _on_grid(
        self, levels: Quantiles, inference: Inference, clusters: Positions | None
    ) -> Solution:
        design = self._design
        rho = 0.0 if design.nobs == design.whole.nobs else None
        solution = self._solved(levels, rho, inference, clusters)
        rows = Predictor.of(design, self._names).sample_rows(self._responses["censored"])
        return replace(solution, notes=pooling_notes(design, solution, rows))

    def _observed_cells(self, solution: Solution, rows: Rows) -> Callable[[slice], Array]:
        return chance_given_rank(self._design, solution, rows, self._options.copula)

    def _estimator(self) -> Estimator:
        design = self._design
        return Estimator(Variables.of(design, self._options.copula), design.whole.weights)


def _checked_rho(rho: object) -> float | None:
    if rho is None:
        return None
    if isinstance(rho, bool) or not isinstance(rho, Real) or not abs(float(rho)) <= LARGEST_RHO:
        raise CQRegError(
            f"rho must be a number from -{LARGEST_RHO} to {LARGEST_RHO}, or None to estimate it; "
            f"got {rho!r}. Under Frank's copula it is the rank correlation, and not theta."
        )
    return float(rho)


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
