"""Quantile regression, with or without a control variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cqreg._errors import CQRegError
from cqreg._fit.options import Inference, Quantiles
from cqreg._fit.solution import Solution
from cqreg._formula.terms import absorbs
from cqreg._models.quantile.absorbed.notes import on_dummies
from cqreg._models.quantile.absorbed.solution import AbsorbedSolution
from cqreg._models.quantile.base import (
    AUTO,
    QUANTILE,
    QuantileOptions,
    control_for,
    first_stage_for,
)
from cqreg._models.quantile.covariance import COV_TYPES, sparsity_covariance
from cqreg._models.quantile.grid import GridModel
from cqreg._models.quantile.results import QuantileResults
from cqreg._models.shared.censored import uncensored
from cqreg._support import checks
from cqreg._support.traits import Traits
from cqreg.first_stage._base import FirstStage


class QuantReg(GridModel[QuantileOptions]):
    """Quantile regression and quantile IV from arrays. See `quantreg` for the options."""

    _traits = Traits(quantiles=True, instruments=True, control=True, absorbs=True)
    _options_class = QuantileOptions

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        first_stage: str | FirstStage = QUANTILE,
        first_stage_exog: str | None = None,
        derived: Mapping[str, str] | None = None,
        control: str = AUTO,
        trim: float = 0.0,
        convention: str = "paper",
        absorb: Any = None,
    ) -> QuantReg:
        """Uncensored quantile regression; with a ``|`` part, quantile IV by control function.

        Notes
        -----
        The q-th conditional quantile of the outcome is xβ(q), and the estimate minimises the
        weighted check loss exactly. With a ``|`` part a control variable from the first stage
        joins the regressors, so the endogenous variable must be continuous. For a binary one use
        `ivqr`, and for an outcome with a limit `cqiv`.

        References
        ----------
        Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46(1), 33-50.

        Lee, S. (2007). Endogeneity in quantile regression models: a control function approach.
        Journal of Econometrics 141(2), 1131-1158.

        Examples
        --------
        >>> data = cqreg.datasets.load_budget()
        >>> res = cqreg.quantreg("food ~ logexp + nkids", data).fit(0.5, cov_type="analytic")
        >>> res.params.round(3).to_dict()
        {'Intercept': 0.982, 'logexp': -0.154, 'nkids': 0.042}
        """
        method = first_stage_for(first_stage, convention, absorbing=absorbs(formula, absorb))
        terms, rule = control_for(control, "vhat", convention)
        model = cls._create(
            data,
            subset,
            missing,
            QuantileOptions(first_stage=method, trim=trim, convention=convention, control=rule),
            formula=formula,
            weights=weights,
            first_stage_exog=first_stage_exog,
            derived=derived,
            control=terms,
            absorb=absorb,
        )
        model._check_first_stage(QUANTILE)
        return model

    def fit(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        cov_type: str = "weighted_bootstrap",
        reps: int = 200,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
        bias_correction: str | None = None,
        bandwidth_alpha: float = 0.05,
    ) -> QuantileResults:
        """Estimate the model.

        Without a ``|`` part or clusters, `cov_type` may also be ``"iid"`` or ``"nid"``: the errors
        of Stata's ``qreg`` by default and with ``vce(robust)``. The second is R's ``se="nid"``.

        Parameters
        ----------
        bandwidth_alpha : float
            The bandwidth of ``"iid"`` and ``"nid"`` is the best for tests of this size.
        """
        quantiles = Quantiles.checked(q)
        inference = Inference.checked(
            cov_type,
            reps,
            cluster,
            seed,
            n_jobs,
            progress,
            cov_kwds=cov_kwds,
            others=COV_TYPES,
        )
        alpha = checks.share("bandwidth_alpha", bandwidth_alpha)
        corrected = self._corrects(bias_correction, quantiles)
        return self._fit(
            QuantileResults,
            inference,
            lambda model, _: model._estimate(quantiles, corrected, inference, alpha),
            len(quantiles),
        )

    def _estimate(
        self, quantiles: Quantiles, corrected: bool, inference: Inference, alpha: float
    ) -> Solution:
        design, cov_type = self._design, inference.cov_type
        clustered = inference.cluster is not None and inference.cluster is not False
        beyond = clustered or design.endogeneity or design.absorbed
        if cov_type in COV_TYPES and beyond:
            raise CQRegError(
                f"{cov_type=} allows for no clusters, first stage or absorbed effects. Use "
                "cov_type='robust' or a bootstrap."
            )
        title = self._title
        sample, columns = self._censored_sample(), ("n_selected", "objective")
        if self._design.absorbed is None:
            estimates = uncensored(sample, quantiles.levels)
            notes = list(on_dummies(self._design))
            solved = self._solution(
                title, quantiles, sample, estimates, columns=columns, notes=notes
            )
            if cov_type not in COV_TYPES:
                return solved
            return replace(
                solved,
                covariance=lambda _: sparsity_covariance(sample, estimates, cov_type, alpha),
            )
        absorbed = AbsorbedSolution.of(self._controlled, sample, quantiles.levels, None, corrected)
        return absorbed.complete(
            self._solution(title, quantiles, sample, absorbed.estimates, columns=columns)
        )
