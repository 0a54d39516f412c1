"""Censored quantile IV, and censored quantile regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqreg._design.control_terms import ControlTerms
from cqreg._errors import CQRegError
from cqreg._fit import describe
from cqreg._fit.options import Inference, Quantiles, option
from cqreg._fit.solution import Solution
from cqreg._formula.absorbed import absorbs
from cqreg._models.quantile import steps_notes
from cqreg._models.quantile.absorbed.estimator import Rule
from cqreg._models.quantile.absorbed.notes import on_dummies
from cqreg._models.quantile.absorbed.solution import AbsorbedSolution
from cqreg._models.quantile.base import QUANTILE, QuantileModel, QuantileOptions, first_stage_for
from cqreg._models.quantile.censored_iv import CensoredIV
from cqreg._models.quantile.results import QuantileResults
from cqreg._models.quantile.three_step import Steps
from cqreg._models.shared.base import AT_ZERO
from cqreg._models.shared.censored import uncensored
from cqreg._solvers.likelihood.binary import LINKS
from cqreg._support import checks
from cqreg._support.defaults import DefaultText, is_default
from cqreg.first_stage._base import FirstStage
from cqreg.first_stage._controls import learn_terms

_DIAGNOSTICS = (
    "k0", "pct_j0", "cutoff", "pct_above", "pct_j1", "pct_j0_in_j1", "n_j1_not_j0",
    "objective_step2", "objective_step3", "step_kept", "n_selected", "objective",
)  # fmt: skip
_AUTO = DefaultText("auto")


@dataclass(frozen=True, kw_only=True)
class CQIVOptions(QuantileOptions):
    selector_link: str = option(checks.choice, LINKS)


class CQIV(QuantileModel[CQIVOptions]):
    """Censored quantile IV from arrays. See `cqiv` for the options."""

    _options_class = CQIVOptions

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        left: Any = AT_ZERO,
        right: Any = None,
        first_stage: str | FirstStage = QUANTILE,
        first_stage_exog: str | None = None,
        derived: Mapping[str, str] | None = None,
        control: str = "vhat",
        selector: str | None = None,
        selector_link: str = "probit",
        trim: float = 0.0,
        convention: str = "paper",
        absorb: Any = None,
    ) -> CQIV:
        """Censored quantile IV; without a ``|`` part, censored quantile regression.

        Parameters
        ----------
        formula : str
            ``outcome ~ exogenous terms | endogenous ~ instruments``.
        data : data frame or dict of columns
            From pandas, polars or pyarrow. It is never modified.
        weights : str or array, optional
            Sampling weights. Only their ratios matter.
        subset : str or boolean array, optional
            The rows to use, such as ``"age > 30"``.
        missing : {"drop", "raise"}
            What to do with rows that lack a value which some stage needs.
        left, right : number, str, array or None
            Censoring points, fixed or row by row. Giving only `right` turns `left` off.
        first_stage : str or an object from `cqreg.first_stage`
            ``"quantile"``, ``"distribution"``, ``"ols"``, ``"location-scale"``,
            ``"local-linear"`` or ``"local-polynomial"``.
        first_stage_exog : str, optional
            Terms that replace the exogenous ones in the first stage.
        derived : dict, optional
            Columns that are functions of others, such as ``{"logexp2": "logexp**2"}``. They add
            to the links recognised from the data; ``{}`` recognises none.
        control : str
            The control terms, in the rank ``vrank`` and its normal quantile ``vhat``.
        selector : str, optional
            The regressors of step 1. By default the outcome equation's, and a varying limit.
        selector_link : {"probit", "logit"}
            The binary model of step 1.
        trim : float
            The share of rows with extreme regressors to leave out of the second stage.
        convention : {"paper", "stata"}
            ``"stata"`` takes the defaults of Stata's ``cqiv`` command.
        absorb : str or array, optional
            Factors with an effect for each level, such as ``"firm + year"``; the same as a part
            ``| firm + year`` in the formula. The first stage is then ``"ols"`` by default, and
            errors are clustered on the factor with the most levels.

        Examples
        --------
        >>> data = cqreg.datasets.load_budget()
        >>> model = cqreg.cqiv("alcohol ~ logexp2 + nkids | logexp ~ logincome", data)
        >>> list(model.fit(q=[0.25, 0.5, 0.75]).params.index)
        ['Intercept', 'logexp2', 'nkids', 'logexp', 'vhat']
        """
        options = CQIVOptions(
            first_stage=first_stage_for(
                first_stage, convention, absorbing=absorbs(formula, absorb)
            ),
            trim=trim,
            convention=convention,
            selector_link=selector_link,
        )
        model = cls._create(
            data,
            subset,
            missing,
            options,
            formula=formula,
            weights=weights,
            left=left,
            right=right,
            first_stage_exog=first_stage_exog,
            derived=derived,
            control=control,
            selector=selector,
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
        method: str = "three-step",
        drop1: float = 0.10,
        drop2: float = 0.03,
        steps: int | str = _AUTO,
        refit: str = "full",
        bias_correction: str | None = None,
    ) -> QuantileResults:
        """Estimate the model.

        Parameters
        ----------
        q : float or sequence of float
            Quantiles strictly between 0 and 1. Results list them once each, ascending.
        cov_type : {"weighted_bootstrap", "pairs_bootstrap", "analytic", "none"}
            How to compute standard errors. statsmodels' ``"robust"``, ``"HC0"``, ``"HC1"`` and
            ``"cluster"`` mean ``"analytic"``.
        reps : int
            Bootstrap replications.
        cluster : str or array, optional
            Each row's cluster. With absorbed effects the default is the largest factor, and
            ``False`` makes each row its own.
        cov_kwds : dict, optional
            ``{"groups": ...}``, which is statsmodels' spelling of `cluster`.
        seed : int or None
            The same seed gives the same draws, whatever `n_jobs` or the joblib backend is.
        n_jobs : int
            Threads; -1 is one for each core.
        progress : bool, optional
            Force the progress bar on or off. By default it appears after a second.
        method : {"three-step", "powell"}
            Chernozhukov and Hong's steps, or a local minimum of Powell's objective.
        drop1, drop2 : float
            The shares of rows nearest the limit that steps 1 and 2 leave out.
        steps : "auto" or int
            ``"auto"`` takes the paper's three steps, and reports a later one where that fits
            clearly better. A number from 2 up is the last step to try. With
            ``convention="stata"`` the default is 3.
        refit : {"full", "one-step", "fixed"}
            After the first stage, a replication repeats every step, selects rows with the full
            sample's fit (as the paper does), or keeps the full sample's rows.
        bias_correction : {None, "jackknife"}
            With absorbed effects, correct for short groups by fitting each group's earlier and
            later rows apart.
        """
        quantiles = Quantiles.checked(q)
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds
        )
        if is_default(steps) and self._options.convention == "stata":
            steps = 3
        auto = isinstance(steps, str) and checks.choice("steps", steps, ("auto",)) == "auto"
        rule = Steps(
            checks.share("drop1", drop1, zero_allowed=True),
            checks.share("drop2", drop2, zero_allowed=True),
            3 if auto else min(checks.whole_number("steps", steps, 2), 10**9),
            auto,
        )
        direct = checks.choice("method", method, ("three-step", "powell")) == "powell"
        checks.choice("refit", refit, ("full", "one-step", "fixed"))
        corrected = self._corrects(bias_correction, quantiles)
        if direct and self._design.absorbed:
            raise CQRegError(
                "method='powell' cannot absorb effects. Use the default method, whose steps also "
                "descend on Powell's objective, or write C(firm) for a factor's dummies."
            )
        return self._fit(
            QuantileResults,
            inference,
            lambda model, _: model._estimate(quantiles, rule, direct, refit, inference, corrected),
            len(quantiles),
        )

    def _estimate(
        self,
        quantiles: Quantiles,
        steps: Steps,
        direct: bool,
        refit: str,
        inference: Inference,
        corrected: bool,
    ) -> Solution:
        notes = [*describe.censoring_notes(self._design), *on_dummies(self._design)]
        sample, stage, estimator = self._censored_sample(), self._controlled.stage, None
        link, absorbed = self._options.selector_link, None
        if self._design.absorbed:
            rule = Rule(steps, link, self._selector(), refit)
            absorbed = AbsorbedSolution.of(
                self._controlled, sample, quantiles.levels, rule, corrected
            )
            estimates = absorbed.estimates
        elif sample.limits:
            estimator = CensoredIV.of(sample, stage, steps, link, self._selector(), direct)
            estimates = estimator.estimate(quantiles.levels)
        else:
            estimates = uncensored(sample, quantiles.levels)
        if sample.limits:
            notes += [] if direct else steps_notes.on_steps(estimates, steps)
            fitted = absorbed.parts[0].estimator.sample if absorbed else sample
            notes += steps_notes.on_trust(fitted, estimates, inference, refit)
        title = "Censored quantile IV (CQIV)" if stage.controls else "Censored quantile regression"
        taken = steps_notes.steps_taken(estimates, steps)
        method = f"{taken}, drop1 = {steps.drop1:g}, drop2 = {steps.drop2:g}"
        solution = self._solution(
            title,
            quantiles,
            sample,
            estimates,
            columns=_DIAGNOSTICS,
            refit=refit,
            estimator=estimator,
            facts=[("Method", "Powell (a local minimum)" if direct else method)],
            notes=notes,
        )
        return absorbed.complete(solution) if absorbed else solution

    def _selector(self) -> ControlTerms | None:
        controls = self._controlled.stage.controls
        if self._setup.parsed.selector is None:
            return None
        terms, matrix = learn_terms(self._setup.parsed.selector, self._design, controls)
        return terms.tabulated(controls.vhat if controls else np.empty((0, 0)), matrix)
