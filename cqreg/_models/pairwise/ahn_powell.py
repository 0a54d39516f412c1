"""Ahn and Powell's semiparametric sample selection model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cqreg._effects.responses import Latent, Response
from cqreg._errors import CQRegError, SpecificationWarning, Unidentified
from cqreg._fit.solution import Note, Solution
from cqreg._models.pairwise.scale_shape import residual_scale, selection_statistic
from cqreg._models.pairwise.selection import SelectionFit
from cqreg._models.pairwise.selection_base import (
    CONSTANT_SCALE,
    PairwiseSelectionModel,
    SelectionOptions,
)
from cqreg._models.shared.selection import FOR_VARYING_SCALE, SLIGHT_SELECTION
from cqreg._support.arrays import Positions
from cqreg._support.traits import Traits

_CLEARLY_VARIES = 5e-3


class AhnPowell(PairwiseSelectionModel):
    """Ahn and Powell's selection estimator from arrays. See `ahn_powell` for the options."""

    _traits = Traits(instruments=True, selection=True, predicts=False)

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
        propensity: str = "auto",
        propensity_bandwidth: float = 2.0,
        propensity_neighbours: float = 10,
        pair_bandwidth: float = 2.0,
        kernel: str = "biweight",
    ) -> AhnPowell:
        """Sample selection with errors of unknown distribution. It gives slopes, and no intercept.

        Notes
        -----
        Two selected observations with the same probability of selection have the same selection
        bias, so least squares on their differences is free of it. That needs a variable that moves
        selection alone, and errors whose scale does not depend on the regressors.

        With a part ``| d ~ z`` it is two-stage least squares on the same differences. The
        instruments join the selection equation, and d must stay out of it.

        References
        ----------
        Ahn, H. and Powell, J. L. (1993). Semiparametric estimation of censored selection models
        with a nonparametric selection mechanism. Journal of Econometrics 58(1-2), 3-29.

        Examples
        --------
        >>> data = cqreg.datasets.simulate("ahn-powell", n=2000, seed=1)
        >>> res = cqreg.ahn_powell("y ~ x + w", data, selection="d ~ x + w + z").fit()
        >>> list(res.params.index)
        ['x', 'w']
        """
        cls._require_selection(selection)
        options = SelectionOptions(
            propensity=propensity,
            propensity_bandwidth=propensity_bandwidth,
            propensity_neighbours=propensity_neighbours,
            pair_bandwidth=pair_bandwidth,
            kernel=kernel,
        )
        return cls._create(
            data,
            subset,
            missing,
            options,
            formula=formula,
            selection=selection,
            weights=weights,
            derived=derived,
        )

    @property
    def _responses(self) -> Mapping[str, Response]:
        return {"latent": Latent("the unconditional mean")}

    def _estimate(self, n_jobs: int, clusters: Positions | None) -> Solution:
        solution, fit, _ = self._fitted(
            "Ahn-Powell selection model", self._choice(n_jobs), None, n_jobs
        )
        instruments = self._instruments
        if instruments is None:
            return replace(solution, notes=self._scale_notes(fit, clusters))
        # A cubic stands in for the pairs, which hold the propensity fixed.
        propensity = fit.propensity.values[self._selected]
        propensity = np.nan_to_num(propensity, nan=float(np.nanmean(propensity)))
        cubic = {f"propensity{name}": propensity**k for k, name in enumerate(("", "**2", "**3"), 1)}
        return self._instrumented(solution, instruments, cubic, clusters)

    def _scale_notes(self, fit: SelectionFit, clusters: Positions | None) -> list[Note]:
        """A screen that needs no local quantile fits. Without selection, any scale will do."""
        if not selection_statistic(fit, self._design.outcome) > SLIGHT_SELECTION:
            return []
        try:
            shape = self._shape(residual_scale(fit), fit.propensity)
            if (
                not self._test(shape.against_constant(), CONSTANT_SCALE, clusters).pvalue
                < _CLEARLY_VARIES
            ):
                return []
            curved = self._test(shape.curvature(), "", clusters).pvalue < _CLEARLY_VARIES
        except (Unidentified, CQRegError):  # Too few rows or clusters to tell.
            return []
        advice = FOR_VARYING_SCALE
        if curved:
            advice = "chen_khan, as the scale is curved, or qregsel with the regressors' squares"
        text = (
            "The errors are heteroskedastic (see homoskedasticity_test()). The selection bias then "
            f"differs between rows of equal propensity, and the slopes may be biased. Use {advice}."
        )
        return [Note(text, SpecificationWarning)]
