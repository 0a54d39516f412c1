"""What CQIV, QuantReg and SCFCQ share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from cqreg._effects.responses import Response, of_quantiles
from cqreg._errors import CQRegError, SpecificationWarning, warn
from cqreg._fit.first_stage import low_share, shape_warnings
from cqreg._fit.options import ConventionOptions, Inference, Quantiles, option
from cqreg._fit.solution import Note, Solution
from cqreg._fit.support import heap_notes
from cqreg._formula.terms import names_in
from cqreg._models.quantile.absorbed import notes as absorbed_notes
from cqreg._models.quantile.covariance import quantile_covariance
from cqreg._models.quantile.refit import Estimator, FullRefit, Refit
from cqreg._models.quantile.results import QuantileResults
from cqreg._models.shared.base import ResultsT, Self
from cqreg._models.shared.censored import (
    CensoredSample,
    QuantileEstimate,
    null_objective,
    rows_on_fit,
    tame_outcome,
    without_flat_directions,
)
from cqreg._models.shared.control_function import ControlFunctionModel, ControlOptions
from cqreg._solvers.products import check_loss
from cqreg._support import checks
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted
from cqreg._support.defaults import DefaultText, is_default
from cqreg._support.threads import serial_blas
from cqreg.first_stage import OLS, Quantile, _registry
from cqreg.first_stage._base import FirstStage
from cqreg.first_stage._controls import ControlledDesign
from cqreg.first_stage._share import InstrumentShare, completed

_ROWS_A_COEFFICIENT = 10
QUANTILE, AUTO = DefaultText("quantile"), DefaultText("auto")


@dataclass(frozen=True, kw_only=True)
class QuantileOptions(ControlOptions, ConventionOptions):
    """`control` says how the specification's control terms came about.

    Those ``"given"`` stand, as all did in earlier releases. The others gain `vresid` if needed.
    """

    control: str = option(checks.choice, ("given", "auto", "cv"), default="given")


OptionsT = TypeVar("OptionsT", bound=QuantileOptions, covariant=True)


def first_stage_for(given: object, convention: object, *, absorbing: bool) -> FirstStage:
    """The convention and absorbed effects each have defaults of their own."""
    chosen = "ols" if absorbing and is_default(given) else given
    method = _registry.resolve(chosen, stata=isinstance(convention, str) and convention == "stata")
    if absorbing and not isinstance(method, OLS | Quantile):
        raise CQRegError(
            f"The first stage {method._key!r} cannot absorb effects. Use first_stage='ols', the "
            "default with them, or 'quantile' where groups are long."
        )
    return method


def control_for(given: str, usual: str, convention: object = "paper") -> tuple[str, str]:
    """The control terms, and the option `control`. Stata's convention adds nothing unasked."""
    if not isinstance(given, str) or given != "auto":
        if isinstance(given, str) and given == "cv":
            raise CQRegError(
                "control='cv' chooses the order of scfcq's series. Here, write the terms, as in "
                "control='vhat + I(vhat**2) + vresid', or leave control out."
            )
        return given, "given"
    as_stata = is_default(given) and isinstance(convention, str) and convention == "stata"
    return usual, "given" if as_stata else "auto"


class _ReachedError(Exception):
    """A fit has reached a wild outcome, so that its value counts."""


class QuantileModel(ControlFunctionModel[OptionsT]):
    _results = QuantileResults
    _tames = False
    _arguments = """
        control : str
            The control terms, in the rank ``vrank``, its normal quantile ``vhat`` and the
            standardised least-squares residual ``vresid``. ``"auto"`` is the paper's ``"vhat"``,
            plus ``vresid`` where the shape of ``vhat`` would help to identify the estimate.
        convention : {"paper", "stata"}
            ``"stata"`` takes the defaults of Stata's ``cqiv`` command, with ``control="vhat"``.
        bias_correction : {None, "jackknife"}
            With absorbed effects, correct for short groups by fitting each group's earlier and
            later rows apart.
    """

    def _check_first_stage(self, default: object) -> None:
        """Whoever chooses a first stage believes that something is instrumented."""
        parsed, options = self._setup.parsed, self._options
        usual = first_stage_for(default, options.convention, absorbing=bool(parsed.absorbed))
        if not parsed.equation.endogenous and options.first_stage != usual:
            text = (
                "first_stage= has no effect, and nothing is corrected for endogeneity: the "
                "formula has no '|' part. Name the endogenous variable and its instrument, as in "
                "'y ~ x | d ~ z', or leave first_stage out."
            )
            warn(SpecificationWarning(text))

    @cached_property
    def _with_share(self) -> tuple[ControlledDesign, InstrumentShare | None]:
        """The design with any `vresid`, and the instruments' share without it."""
        design, options = self._design, self._options
        with serial_blas():
            controlled = ControlledDesign.estimate(design, options.first_stage, options.trim)
            share = InstrumentShare.of_terms(controlled) if controlled.terms else None
            if share and share.low and options.control != "given":
                controlled = completed(controlled, share.low)
        return controlled, share

    @cached_property
    def _controlled(self) -> ControlledDesign:
        return self._with_share[0]

    @property
    def _responses(self) -> Mapping[str, Response]:
        return of_quantiles(self._setup.specification)

    def _null_objective(self, q: float) -> float:
        design = self._design
        return null_objective(design.outcome, self._controlled.stage.weights, design.limits, q)

    def _censored_sample(self) -> CensoredSample:
        strict = self._options.convention == "stata"
        return CensoredSample.of(
            self._design, self._controlled.stage, strict=strict, tame=self._tames
        )

    def _fit(
        self: Self,
        results: type[ResultsT],
        inference: Inference,
        solve: Callable[[Self, Positions | None], Solution],
        n_quantiles: int = 1,
    ) -> ResultsT:
        """Wild outcomes are pulled in first. The fit stands unless it reaches one of them."""

        def tamed(model: Self, clusters: Positions | None) -> Solution:
            if tame_outcome(model._design) is not model._design.outcome:
                twin = model._on(model._setup, model._options)
                assert isinstance(twin, QuantileModel)
                twin._tames = True
                with suppress(_ReachedError):
                    return solve(twin, clusters)
            return solve(model, clusters)

        return super()._fit(results, inference, tamed, n_quantiles)

    def _corrects(self, bias_correction: object, quantiles: Quantiles) -> bool:
        if bias_correction is None:
            return False
        checks.choice("bias_correction", bias_correction, ("jackknife",))
        absorbed_notes.require_jackknife(self._design.absorbed, quantiles.levels)
        return True

    def _solution(
        self,
        title: str,
        quantiles: Quantiles,
        sample: CensoredSample,
        estimates: Sequence[QuantileEstimate],
        *,
        columns: Sequence[str],
        refit: str = "one-step",
        estimator: Estimator | None = None,
        facts: Sequence[tuple[str, str]] = (),
        notes: Sequence[Note] = (),
    ) -> Solution:
        """`columns` are the diagnostics to report, and `estimator` is needed for a full refit."""
        controlled, p = self._controlled, len(self._names)
        if self._tames:
            estimates = _with_own_losses(sample, self._design.outcome, estimates)
        if sample.limits and not sample.strict and not self._design.absorbed:
            estimates = [without_flat_directions(sample, estimate) for estimate in estimates]
        identified = [estimate for estimate in estimates if estimate.plane]

        def replicator() -> Callable[[Array], Array]:
            if refit == "full" and estimator and sample.limits:
                return FullRefit.of(controlled, sample, estimator, identified).batched()
            reselect, hold = refit == "one-step", refit == "fixed-control"
            once = Refit.of(controlled, sample, identified, reselect=reselect, hold_controls=hold)
            return once.batched()

        return Solution(
            title,
            self._names,
            np.array([e.plane.params if e.plane else np.full(p, np.nan) for e in estimates]),
            [
                {"status": e.status, **{c: e.diagnostics.get(c, np.nan) for c in columns}}
                for e in estimates
            ],
            replicator,
            lambda clusters: quantile_covariance(
                controlled.prepared(), sample, identified, clusters
            ),
            quantiles,
            nulls=[e.plane.null if e.plane else np.eye(p) for e in estimates],
            controls=controlled.stage.controls,
            instrument_share=self._with_share[1],
            facts=[*self._shared_facts(sample, estimates), *facts],
            notes=[*self._control_notes(), *notes, *self._shared_notes(sample, identified)],
            intercept=self._design.regressors.intercept,
            control_terms=controlled.control_positions,
            fitted_rows=[estimate.fitted_rows for estimate in estimates],
            regressors=controlled.stage.regressors,
        )

    def _shared_facts(
        self, sample: CensoredSample, estimates: Sequence[QuantileEstimate]
    ) -> list[tuple[str, str]]:
        facts, untrimmed = [], self._controlled.untrimmed
        if self._options.convention == "stata":
            facts.append(("Convention", "Stata"))
        if untrimmed is not None:
            facts.append(
                ("Trimmed", f"{counted(int((~untrimmed).sum()), 'row')} with extreme regressors")
            )
        if sample.limits and len(estimates) == 1 and estimates[0].plane:
            facts.append(("Rows selected", f"{estimates[0].diagnostics['n_selected']:,}"))
        return facts

    def _control_notes(self) -> Iterator[Note]:
        first, share, parsed = self._design.endogeneity, self._with_share[1], self._setup.parsed
        if first is None or share is None:
            return
        if "vresid" in set(names_in(parsed.control.terms)) - parsed.reserved:
            text = (
                "control= reads the data's own column 'vresid', so standard errors take it as "
                "known. For cqreg's residual, which they allow for, drop or rename that column."
            )
            yield Note(text, SpecificationWarning)
        elif self._options.control == "given":
            cure = "Use control='auto', which adds the first stage's residual 'vresid'."
            if self._options.convention == "stata":
                cure += " In a Stata command, write control(auto)."
            if self._setup.specification.control != "vhat":
                cure = "Add the first stage's residual to the terms of control=, as '+ vresid'."
            yield from shape_warnings(first, share, cure)
        else:
            for k in share.low:
                vhat, _, vresid = parsed.control_names[k]
                text = (
                    f"{vresid}, the first stage's residual, is added to the controls. Without it, "
                    f"{low_share(first, share, k)}."
                )
                if vhat in self._controlled.added:
                    text += f" {vhat} is added too, for the tails that the series misses."
                yield Note(text)

    def _shared_notes(
        self, sample: CensoredSample, estimates: Sequence[QuantileEstimate]
    ) -> list[Note]:
        notes, p = [], len(self._names)
        if redundant := self._controlled.redundant:
            notes.append(
                Note(f"Control terms left out, as the others span them: {', '.join(redundant)}.")
            )
        for estimate in estimates:
            on_fit, rank = rows_on_fit(sample, estimate)
            fitted = int(estimate.diagnostics["n_selected"])
            notes += heap_notes(self.endog_names, estimate.q, on_fit, rank, fitted)
        for estimate in estimates if sample.limits else ():
            rows = int(estimate.diagnostics["n_selected"])
            if rows < min(_ROWS_A_COEFFICIENT * p, self._design.nobs / 4):
                text = (
                    f"At q = {estimate.q:g} only {counted(rows, 'row')} are selected for "
                    f"{counted(p, 'coefficient')}, so the estimates are "
                    "unreliable. Prefer quantiles further from the limit."
                )
                notes.append(Note(text, SpecificationWarning, estimate.q))
        return notes


def _with_own_losses(
    tame: CensoredSample, outcome: Array, estimates: Sequence[QuantileEstimate]
) -> list[QuantileEstimate]:
    """The estimates with the loss that pulling in the `outcome` took out of each objective."""
    if not tame.is_exact_for(outcome, estimates):
        raise _ReachedError
    restored = []
    for each in estimates:
        loss = check_loss(outcome - tame.problem.outcome, tame.weights, float(each.q))
        facts = {k: v + loss if "objective" in k else v for k, v in each.diagnostics.items()}
        restored.append(replace(each, diagnostics=facts))
    return restored
