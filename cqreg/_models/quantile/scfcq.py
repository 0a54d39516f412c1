"""Wang's sequential control function censored quantile estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cqreg._errors import CQRegError, SpecificationWarning
from cqreg._fit import describe
from cqreg._fit.options import Inference, Quantiles
from cqreg._fit.solution import Note, Solution
from cqreg._models.quantile import steps_notes
from cqreg._models.quantile.base import AUTO, QuantileOptions, control_for
from cqreg._models.quantile.grid import DROP1, DROP2, GridModel
from cqreg._models.quantile.results import QuantileResults
from cqreg._models.quantile.sequential import Sequential, Walk, cross_validated_order, powers
from cqreg._models.shared.base import AT_ZERO
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate, uncensored
from cqreg._support import checks
from cqreg._support.defaults import DefaultFloat, is_default
from cqreg._support.threads import serial_blas
from cqreg._support.traits import Traits
from cqreg.first_stage import _registry
from cqreg.first_stage._base import FirstStage

_DIAGNOSTICS = ("pct_initial", "cutoff", "pct_above", "pct_j1", "n_selected", "objective")
_START, _SMALL_SAMPLE, _SMALL_SAMPLE_START = DefaultFloat(0.99), 300, 0.95
_FIRST_STAGE = "location-scale"
_LEAST_INITIAL = 90
_STEP, _SMALLEST_STEP = 0.01, 1e-4


class SCFCQ(GridModel[QuantileOptions]):
    """Wang's sequential estimator from arrays. See `scfcq` for the options."""

    _traits = Traits(quantiles=True, censoring=True, instruments=True, control=True)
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
        left: Any = AT_ZERO,
        right: Any = None,
        first_stage: str | FirstStage = _FIRST_STAGE,
        first_stage_exog: str | None = None,
        derived: Mapping[str, str] | None = None,
        control: str = AUTO,
        trim: float = 0.01,
    ) -> SCFCQ:
        """Wang's sequential control function censored quantile estimator.

        It walks down from a quantile that censoring does not reach, and selects the rows at each
        level by the fit at the one before. It takes one limit only.

        Parameters
        ----------
        control : str
            The control terms, in ``vrank``, ``vhat`` and ``vresid``. ``"auto"`` is a cubic in
            ``vrank``. ``"cv"`` chooses its order by cross-validation, and takes one more. Both add
            ``vresid`` where the series' shape would help to identify the estimate.

        Notes
        -----
        The model is `cqiv`'s, with a series in the control variable in place of one linear term.
        No binary model selects the observations. In return, the quantile at which the walk starts
        must clear the limit for nearly all of them; the fit warns where it does not.

        References
        ----------
        Wang, X. Distributional effects in censored quantile regressions with endogeneity and
        heteroskedasticity. Working paper, Jinan University.

        Examples
        --------
        >>> data = cqreg.datasets.load_budget()
        >>> formula = "alcohol ~ logexp2 + nkids | logexp ~ logincome"
        >>> res = cqreg.scfcq(formula, data).fit([0.5, 0.75], reps=50)
        >>> list(res.diagnostics["status"])
        ['ok', 'ok']
        """
        chosen = isinstance(control, str) and control == "cv"
        terms, rule = (powers(3), "cv") if chosen else control_for(control, powers(3))
        model = cls._create(
            data,
            subset,
            missing,
            QuantileOptions(first_stage=_registry.resolve(first_stage), trim=trim, control=rule),
            formula=formula,
            weights=weights,
            left=left,
            right=right,
            first_stage_exog=first_stage_exog,
            derived=derived,
            control=terms,
        )
        model._check_first_stage(_FIRST_STAGE)
        return model._cross_validated() if chosen and model._design.endogeneity else model

    def _cross_validated(self) -> SCFCQ:
        """The model with its series written out, so that all later fits keep it."""
        setup = self._setup
        with serial_blas():
            order = cross_validated_order(self._controlled) + 1
        specification = replace(setup.specification, control=powers(order))
        settled = replace(setup, specification=specification, known_links=setup.recognised)
        return self._on(settled, self._options)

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
        q_start: float = _START,
        q_step: float = _STEP,
        drop1: float = DROP1,
        drop2: float = DROP2,
        refit: str = "full",
    ) -> QuantileResults:
        """Estimate the model.

        Parameters
        ----------
        q_start : float
            Where the walk starts; by default 0.95 with fewer than 300 rows. Under right
            censoring it starts at one less this, and goes up.
        q_step : float
            The distance between its levels.
        drop1, drop2 : float
            The shares of rows nearest the limit that each level's two selections leave out.
        refit : {"full", "one-step", "fixed", "fixed-control"}
            As in `CQIV.fit`. ``"fixed-control"`` is the paper's bootstrap, which does not
            estimate the first stage again: its intervals cover too little.
        """
        quantiles = Quantiles.checked(q)
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds
        )
        walk = Walk(
            self._usual_walk.start if is_default(q_start) else checks.share("q_start", q_start),
            checks.share("q_step", q_step),
            checks.share("drop1", drop1, zero_allowed=True),
            checks.share("drop2", drop2, zero_allowed=True),
            mirrored=self._usual_walk.mirrored,
        )
        if walk.step < _SMALLEST_STEP:
            raise CQRegError(f"q_step must be at least {_SMALLEST_STEP}; 0.01 is usual.")
        if walk.mirrored and walk.start < 0.5:
            walk = walk._replace(start=1 - walk.start)  # It was given as the quantile of y itself.
        checks.choice("refit", refit, ("full", "one-step", "fixed", "fixed-control"))
        return self._fit(
            QuantileResults,
            inference,
            lambda model, _: model._estimate(quantiles, walk, refit, inference),
            len(quantiles),
        )

    @property
    def _title(self) -> str:
        return "Sequential censored quantile estimator (SCFCQ)"

    @property
    def _usual_walk(self) -> Walk:
        start = _SMALL_SAMPLE_START if len(self._setup.sample) < _SMALL_SAMPLE else float(_START)
        return Walk(start, _STEP, DROP1, DROP2, self._setup.specification.left is None)

    def _usual_estimator(self, sample: CensoredSample) -> Sequential:
        return Sequential(sample, self._usual_walk)

    def _grid_notes(self, estimate: QuantileEstimate) -> list[Note]:
        return _initial_notes(estimate, self._usual_walk)

    def _check(self) -> None:
        if (
            self._setup.specification.left is not None
            and self._setup.specification.right is not None
        ):
            raise CQRegError(
                "scfcq walks away from one uncensored tail, so it takes left or right but not "
                "both. For two limits, use cqiv."
            )
        super()._check()

    def _estimate(
        self, quantiles: Quantiles, walk: Walk, refit: str, inference: Inference
    ) -> Solution:
        notes, sample = describe.censoring_notes(self._design), self._censored_sample()
        start = walk.start if self._setup.specification.right is None else 1 - walk.start
        estimator = Sequential(sample, walk)
        if not sample.limits:
            estimates = uncensored(sample, quantiles.levels)
        else:
            estimates = estimator.estimate(quantiles.levels)
            notes += steps_notes.on_trust(sample, estimates, inference, refit)
            notes += _initial_notes(estimates[0], walk, "a more extreme q_start, or with ")
        if refit == "fixed-control" and inference.bootstraps:
            notes.append(
                Note("The bootstrap holds the control fixed, so its intervals cover too little.")
            )
        facts = [("Walk", f"from q = {start:g} in steps of {walk.step:g}")]
        if self._options.control == "cv" and self._design.endogeneity:
            order = str(self._setup.specification.control).count("vrank")
            facts.append(("Series", f"order {order}, one more than cross-validation chose"))
        return self._solution(
            self._title,
            quantiles,
            sample,
            estimates,
            columns=_DIAGNOSTICS,
            refit=refit,
            estimator=estimator,
            facts=facts,
            notes=notes,
        )


def _initial_notes(estimate: QuantileEstimate, walk: Walk, other_check: str = "") -> list[Note]:
    clear, start = estimate.diagnostics["pct_initial"], abs(walk.mirrored - walk.start)
    text = (
        f"The initial condition is in doubt: the first fit, at q = {start:g}, clears the limit for "
        f"only {clear:.0f}% of the rows. Compare with {other_check}cqiv, which needs no such "
        "condition."
    )
    return [Note(text, SpecificationWarning)] if clear < _LEAST_INITIAL else []
