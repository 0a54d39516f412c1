"""The record of a first stage, and notes on whatever is wrong with it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cqreg._design.columns import distinct
from cqreg._design.design import Design, Endogeneity
from cqreg._design.links.budget import UNFINISHED
from cqreg._design.links.graph import Dependence
from cqreg._errors import DataError, SpecificationWarning, WeakInstrumentWarning
from cqreg._fit.record import FirstStageRecord
from cqreg._fit.solution import Note, Solution
from cqreg._inference.instruments import Strength, instrument_strength
from cqreg._inference.sandwich import ways
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import listing
from cqreg.first_stage import OLS
from cqreg.first_stage._base import FirstStageData
from cqreg.first_stage._controls import Controls
from cqreg.first_stage._share import LEAST_SHARE, InstrumentShare

WEAK = 10
_FEW_VALUES = 10
# The share of a variance that single precision leaves unexplained.
_ROUNDING = 1e-11


def record_first_stage(
    design: Design, solution: Solution, clusters: Positions | None
) -> tuple[FirstStageRecord | None, list[Note]]:
    first, controls = design.endogeneity, solution.controls
    if first is None:
        return None, []
    if solution.first_stage:
        return solution.first_stage, [*_instrumented_notes(first), *_doubt_notes(design)]
    linear = controls or Controls.estimate(design, OLS())
    strengths = [
        _strength(design, data, first.n_excluded, clusters)
        for data in linear.data[: linear.n_endogenous]
    ]
    measures = [(each.f_stat, each.f_pvalue, each.partial_r2) for each in strengths]
    share = solution.instrument_share or InstrumentShare.of_any_function(design, linear)
    record = FirstStageRecord(
        first.encoder.names,
        first.regressors.names,
        np.array([each.coefficients for each in strengths]),
        np.array([each.errors for each in strengths]),
        np.column_stack([measures, share.shares]),
        controls.method._label if controls else None,
        _control_columns(design, controls, solution.vhat) if controls else {},
    )
    if controls is None:  # Such a model judges its instruments itself.
        return record, [*_instrumented_notes(first), *_doubt_notes(design)]
    notes = [*_dependence_notes(first), *_doubt_notes(design)]
    for name, values, strength in zip(record.endogenous, first.values, strengths, strict=True):
        notes += _discreteness_notes(name, values)
        notes += _strength_notes(name, strength, first)
    if solution.instrument_share is None:
        notes += shape_warnings(first, share, "Compare with first_stage='ols', whose share is 1.")
    return record, notes + [Note(fit.remark) for fit in controls.fits if fit.remark]


def low_share(first: Endogeneity, share: InstrumentShare, k: int) -> str:
    """A clause on the k-th endogenous variable, whose estimate leans on the control's shape."""
    name, value = first.encoder.names[k], share.shares[k]
    if value < LEAST_SHARE:
        # Rounded down, so that it reads as under the threshold.
        return (
            f"the instruments' share of the variation that identifies the effect of {name!r} is "
            f"only {min(value, LEAST_SHARE - 0.01):.2f}, and the control's shape supplies the rest"
        )
    return (
        f"the control's shape helps to identify the effect of {name!r} (the instruments' share "
        f"is {value:.3f}), by enough to matter in a sample of this size"
    )


def shape_warnings(first: Endogeneity, share: InstrumentShare, cure: str) -> Iterator[Note]:
    # A first stage that holds a function of d has a graver warning.
    for k in () if first.dependent_used else share.low:
        yield Note(
            f"With this control, {low_share(first, share, k)}. The estimates are biased unless "
            f"the control's form is exactly right, however small their errors. {cure}",
            SpecificationWarning,
        )


def _control_columns(design: Design, controls: Controls, vhat: Array | None) -> dict[str, Array]:
    vhat = controls.vhat if vhat is None else vhat
    if controls.kept is not None:
        vhat = np.where(controls.kept, vhat, np.nan)
    return controls.variables(design).columns(vhat)


def _strength(
    design: Design, data: FirstStageData, n_excluded: int, clusters: Positions | None
) -> Strength:
    """With absorbed effects, everything is measured within their levels."""
    if (absorbed := design.absorbed) is None:
        return instrument_strength(data, n_excluded, design.weights, clusters)
    data = replace(data, endogenous=absorbed.within(data.endogenous[None])[0])
    # Effects that are nested in clusters cost no degrees of freedom.
    nested = clusters is not None and any(map(absorbed.factors.is_nested_in, ways(clusters)))
    effects = absorbed.n_effects - (absorbed.factors.n_groups if nested else 1)
    found = instrument_strength(data, n_excluded, design.weights, clusters, effects)
    return replace(found, coefficients=found.coefficients[1:], errors=found.errors[1:])


def _instrumented_notes(first: Endogeneity) -> Iterator[Note]:
    if first.dependent:
        terms = ", ".join(first.dependent)
        yield Note(f"Instrumented too, as functions of an endogenous variable: {terms}.")


def _dependence_notes(first: Endogeneity) -> Iterator[Note]:
    if left_out := [label for label in first.dependent if label not in first.dependent_used]:
        yield Note(
            "Left out of the first stage, as functions of an endogenous variable: "
            f"{', '.join(left_out)}."
        )
    if first.dependent_used:
        yield Note(
            f"The first stage includes {listing(first.dependent_used)}, a function of an "
            "endogenous variable, which defeats the correction for endogeneity. Name the truly "
            "exogenous terms in first_stage_exog= (Stata's firstvar).",
            SpecificationWarning,
        )


def _doubt_notes(design: Design) -> Iterator[Note]:
    dependence = Dependence(design.sample.columns, design.links.edges)
    endogenous = set(dependence.endogenous_variables(design.parsed.equation))
    if design.links.unfinished:
        yield Note(UNFINISHED, SpecificationWarning)
    for name, source in design.links.doubts.items():
        if endogenous.intersection(design.links.variables([source])):
            yield Note(
                f"{name!r} may have been made from the endogenous {source!r}, but the data cannot "
                "tell, and it stays in the first stage. If it was, the correction for endogeneity "
                "is lost: state the link with derived=. If not, derived={} ends this warning.",
                SpecificationWarning,
            )


def _discreteness_notes(name: str, column: Array) -> Iterator[Note]:
    if (values := distinct(column, _FEW_VALUES + 1)) <= _FEW_VALUES:
        yield Note(
            f"The endogenous variable {name!r} has only {values} distinct values. A control "
            "variable needs a continuous one, so the correction is at best approximate: compare "
            "cqreg.ivqr, which needs none. They are also too few to be sure which columns were "
            "made from it: state any with derived=.",
            SpecificationWarning,
        )


def _strength_notes(name: str, strength: Strength, first: Endogeneity) -> Iterator[Note]:
    if not first.dependent_used and strength.r2 > 1 - _ROUNDING:
        raise DataError(
            f"{name!r} is collinear with the instruments and the exogenous regressors, so its "
            "control variable is only rounding error. Use instruments that it was not made from."
        )
    if not first.dependent_used and (strength.exogenous_r2 > 0.97 or strength.r2 > 0.995):
        yield Note(
            f"The first stage fits {name!r} almost perfectly (R2 = {strength.r2:.4f}). If a "
            "regressor is computed from it, the correction for endogeneity vanishes: state that "
            "with derived=, as in derived={'x2': 'x**2'}.",
            SpecificationWarning,
        )
    if strength.f_stat < WEAK:
        yield Note(
            f"The instruments for {name!r} are weak: the first-stage F is {strength.f_stat:.3g}, "
            f"under {WEAK}. The estimates are unreliable. Find stronger instruments, or "
            "use cqreg.ivqr, whose robust_set() holds however weak they are.",
            WeakInstrumentWarning,
        )
