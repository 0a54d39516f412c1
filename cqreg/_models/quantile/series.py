"""The order of SCFCQ's series in the rank, by cross-validation (Wang, section 6.1, guideline 6).

The paper names no criterion. This one is Powell's objective on the observations left out, summed
over three quantiles that censoring spares. So the order does not depend on the quantiles asked for.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cqreg._errors import DataError, NotIdentifiedError
from cqreg._formula.specification import parse
from cqreg._models.quantile.sequential import Sequential, Walk
from cqreg._models.shared.censored import CensoredSample, uncensored
from cqreg._support.arrays import Array
from cqreg.first_stage._controls import ControlledDesign

_HIGHEST_ORDER, _FOLDS = 6, 5
# The quantiles, as shares of the way from the censored part of the outcome to its other end.
_PLACES = np.array([0.25, 0.5, 0.75])


def powers(order: int) -> str:
    return " + ".join(["vrank", *(f"I(vrank**{power})" for power in range(2, order + 1))])


def cross_validated_order(controlled: ControlledDesign) -> int:
    """Every candidate has the controls that were added to `controlled`."""
    design, controls = controlled.design, controlled.stage.controls
    assert controls is not None
    # Dealt out in order of the control, the folds are balanced and ignore the order of the rows.
    folds = np.empty(design.nobs, int)
    folds[np.lexsort([design.outcome, controls.vhat[0].round(9)])] = np.arange(design.nobs) % _FOLDS
    losses = np.full(_HIGHEST_ORDER, np.inf)
    for k in range(_HIGHEST_ORDER):
        parsed = parse(replace(design.specification, control=powers(k + 1)), design.sample.columns)
        try:
            candidate = replace(controlled, design=replace(design, parsed=parsed))
            losses[k] = _loss(candidate.adding(controlled.added), folds)
        except DataError:  # There are too few rows for this order.
            break
    if np.isinf(losses).all():
        raise NotIdentifiedError(
            "control='cv' cannot choose an order: with a fifth of the rows left out, no series "
            "gives a fit. Leave control out, or write a short one such as control='vrank'."
        )
    # Losses that differ by less than one observation's mean loss are tied.
    return 1 + int(np.argmax(losses <= losses.min() * (1 + 1 / design.nobs)))


def _loss(controlled: ControlledDesign, folds: Array) -> float:
    """Infinite if some fold has no fit."""
    design, stage = controlled.design, controlled.stage
    whole, mirrored = CensoredSample.of(design, stage, tame=True), design.limits.left is None
    censored = whole.percent(design.limits.censored(design.outcome)) / 100 if whole.limits else 0.0
    heights = censored + (1 - censored) * _PLACES
    quantiles = np.sort(1 - heights if mirrored else heights)
    walk = Walk(max(0.95, (1 + heights[-1]) / 2), (1 - censored) / 16, 0.1, 0.03, mirrored)
    total = 0.0
    for fold in range(_FOLDS):
        fitted, left_out = (
            replace(whole, weights=stage.weights * rows) for rows in (folds != fold, folds == fold)
        )
        if whole.limits:
            estimates = Sequential(fitted, walk).estimate(quantiles)
        else:
            estimates = uncensored(fitted, quantiles)
        total += sum(left_out.objective(e.plane, e.q) if e.plane else np.inf for e in estimates)
    return total
