"""What a summary says about the sample and its censoring."""

from collections.abc import Iterator

import numpy as np

from cqreg._design.columns import distinct
from cqreg._design.design import Design
from cqreg._errors import DataError, NotIdentifiedError, SpecificationWarning
from cqreg._fit.solution import Note, Solution
from cqreg._support import weighted
from cqreg._support.checks import counted

_FEWEST_ROWS = 5
_LEAST_SHARE = 0.01
# A rounded outcome has ties everywhere. Below this share, a mass point must exceed its neighbours.
_EVIDENT_SHARE = 0.1
_NEIGHBOURS = 5


def facts(design: Design, solution: Solution, nobs: int) -> Iterator[tuple[str, str]]:
    specification, sample, first = design.specification, design.whole.sample, design.endogeneity
    yield "Outcome", design.outcome_name
    dropped = {"for missing values": sample.n_missing, "by the first stage": len(sample) - nobs}
    dropped["as singletons"] = sample.n_singletons
    lost = ", ".join(f"{count:,} dropped {why}" for why, count in dropped.items() if count)
    yield "Observations", f"{nobs:,} ({lost})" if lost else f"{nobs:,}"
    if design.selection is not None:
        yield (
            "Selected",
            f"{design.nobs:,} ({design.nobs / nobs:.1%}), by {design.selection.outcome_name}",
        )
    if specification.weights is not None:
        yield "Weights", specification.weights
    if design.limits:
        yield "Censored", "; ".join(_censoring(design, solution))
    if first is not None:
        yield "Endogenous", ", ".join(first.encoder.names)
        yield "Instruments", ", ".join(term.label for term in design.parsed.equation.excluded)
    if solution.controls is not None:
        yield "First stage", solution.controls.method._label


def _censoring(design: Design, solution: Solution) -> Iterator[str]:
    """Among the rows that count as observations: a first stage may have dropped some."""
    kept = solution.controls.kept if solution.controls else None
    rows = slice(None) if kept is None else kept
    given = design.specification.left, design.specification.right
    for side, limit, name in zip(("left", "right"), design.limits.bounds, given, strict=True):
        if limit is not None:
            at = (design.outcome == limit)[rows]
            point = name if isinstance(name, str) else f"{name:.10g}"
            share = weighted.mean(at, design.weights[rows])
            yield f"{counted(int(at.sum()), 'row')} ({share:.1%}) {side}-censored at {point}"


def identification_advice(design: Design, q: float | None) -> str:
    limits = design.limits
    if q is None or not limits:
        return "Use more rows, fewer regressors or a wider bandwidth."
    shares = [
        weighted.mean(design.outcome == c, design.weights) if c is not None else 0.0
        for c in limits.bounds
    ]
    direction = "higher" if limits.right is None or shares[0] - q > shares[1] - (1 - q) else "lower"
    direction = "lower" if limits.left is None else direction
    return (
        f"{sum(shares):.1%} of {design.outcome_name!r} is censored, and this quantile lies at the "
        f"limit for all or nearly all rows. Try {direction} quantiles."
    )


def censoring_notes(design: Design, no_left: str = "left=None") -> list[Note]:
    """Notes on limits that bind nowhere. Raises where every row is censored."""
    if design.limits and design.limits.censored(design.outcome).all():
        raise NotIdentifiedError(
            f"{design.outcome_name!r} is at its censoring point in every row, so nothing can be "
            "estimated. Check left=, right= and subset=."
        )
    return mass_point_notes(design, no_left) + [
        Note(
            f"No row of {design.outcome_name!r} is at its {side} limit, so the fit is not "
            f"censored on that side; its values run from {design.outcome.min():g} to "
            f"{design.outcome.max():g}. Is {side}= the true censoring point?",
            SpecificationWarning,
        )
        for side, limit in zip(("left", "right"), design.limits.bounds, strict=True)
        if limit is not None and not np.any(design.outcome == limit)
    ]


def require_continuous(design: Design) -> None:
    first = design.endogeneity
    for name, values in zip(first.encoder.names, first.values, strict=True) if first else ():
        if distinct(values, 3) < 3:
            raise DataError(
                f"The endogenous variable {name!r} is binary, and a control variable needs a "
                "continuous one. Use cqreg.ivqr with the same formula: Chernozhukov and Hansen's "
                "IV quantile regression takes binary treatments, and left= or right= for censoring."
            )


def mass_point_notes(design: Design, no_left: str) -> list[Note]:
    """`no_left` is how this model is told that there is no left limit."""
    specification, side = design.specification, design.specification.unsaid_limit
    inside = design.outcome[~design.limits.censored(design.outcome)]
    if side is None or not len(inside):
        return []
    sign = 1.0 if side == "left" else -1.0
    end = sign * (sign * design.outcome).min()
    count = np.count_nonzero(inside == end)
    share = count / design.nobs
    if count < _FEWEST_ROWS or share < _LEAST_SHARE:
        return []
    beside = np.unique(sign * inside, return_counts=True)[1][1 : 1 + _NEIGHBOURS].max(initial=0)
    if share < _EVIDENT_SHARE and count < beside + 3 * np.sqrt(beside):
        return []
    limits = {"left": specification.left, "right": specification.right, side: float(end)}
    given = [
        f"{k}={limit!r}".removesuffix(".0") for k, limit in limits.items() if limit is not None
    ]
    text = (
        f"{design.outcome_name!r} is at its {'minimum' if sign > 0 else 'maximum'}, {end:g}, in "
        f"{counted(count, 'row')} ({share:.1%}), and the model has no {side} limit. If they are "
        f"censored, pass {', '.join(given)}"
        f"{' (scfcq takes one limit: use cqiv)' if len(given) > 1 else ''}. If not, say so with "
        f"{no_left if sign > 0 else 'right=np.inf'}."
    )
    return [Note(text, SpecificationWarning)]
