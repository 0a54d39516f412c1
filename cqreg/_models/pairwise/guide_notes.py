"""What to tell the reader of a Blundell-Powell fit: what chose its rows, and if they suffice."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from cqreg._errors import SpecificationWarning
from cqreg._fit.solution import Note
from cqreg._models.pairwise.local_quantiles import PairwiseQuantile
from cqreg._support import weighted
from cqreg._support.arrays import Array

_LEAST_WEIGHT = 0.02


def facts(fits: Sequence[PairwiseQuantile]) -> list[tuple[str, str]]:
    if not (guided := [f"{fit.q:g}" for fit in fits if fit.guide]):
        return []
    where = "" if len(guided) == len(fits) else f" at q = {', '.join(guided)}"
    return [("Guide", f"a pilot fit chose the rows{where}")]


def unguided(q: float) -> Note:
    text = (
        f"At q = {q:g} many rows lie near the limit, where local fits choose them by their own "
        "errors. The slopes may be far off, usually toward zero. Use guide='auto'."
    )
    return Note(text, SpecificationWarning, q)


def doubtful(q: float) -> Note:
    text = (
        f"At q = {q:g} local fits in three or more continuous variables are noisy, and many rows "
        "lie near the limit. The slopes may be biased toward zero by about a standard error. Use "
        "guide=True, or a quantile nearer the median."
    )
    return Note(text, SpecificationWarning, q)


def on_rows(fits: Sequence[PairwiseQuantile], weights: Array) -> Iterator[Note]:
    for fit in fits:
        if fit.guide and fit.guide.pilot.thin:
            text = (
                f"At q = {fit.q:g} the quantile hardly clears the limit: the rows used have the "
                f"weight of {fit.trust.sum():.0f}, for a pilot fit of {len(fit.guide.pilot.terms)} "
                "terms. The slopes may be biased and their intervals too short. Use a quantile "
                "further from the limit, or fewer regressors."
            )
            yield Note(text, SpecificationWarning, fit.q)
        elif not fit.guide and (mean := weighted.mean(fit.trust, weights)) < _LEAST_WEIGHT:
            text = (
                f"At q = {fit.q:g} the local quantiles hardly clear the limit (mean weight "
                f"{mean:.3f}), so few rows carry the estimates. Prefer quantiles further from "
                "the limit."
            )
            yield Note(text, SpecificationWarning, fit.q)
