"""Marginal effects as results return them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from cqreg._effects.marginal import DYDX, Effects
from cqreg._fit.record import Record
from cqreg._report.statistics import sample_statistics
from cqreg._results.coefficients import EstimateTable
from cqreg._support.habits import alias


class MarginalEffects(EstimateTable):
    """Marginal effects by variable, with the same tables, tests and plots as coefficients."""

    _quantity, _heading = DYDX.quantity, DYDX.heading

    margeff, margeff_se = alias("params"), alias("bse")

    @property
    def _frame_columns(self) -> tuple[str, ...]:
        """The last is misspelt as in statsmodels, whose users' programs ask for it so."""
        return self._heading, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."


def effects_table(
    effects: Effects,
    record: Record,
    effect_on: str,
    at: object,
    over: Sequence[str],
    source: object,
) -> MarginalEffects:
    known = dict(record.facts)
    facts = (
        ("Model", record.title),
        ("Outcome", known["Outcome"]),
        ("Effect on", effect_on),
        ("Evaluated", _where(effects.n_rows, record.nobs, at, over)),
        ("Inference", known["Inference"]),
    )
    measure, sample = effects.measure, sample_statistics(record)
    table = MarginalEffects(effects.estimates, measure.title, facts, effects.remarks, sample)
    return table._as(measure.quantity, measure.heading, source)


def _where(n_rows: int, nobs: int, at: object, over: Sequence[str]) -> str:
    rows = "the sample"
    if n_rows < nobs:
        rows = f"the {n_rows:,} rows in which every regressor is known"
    if over:
        rows = f"each group of {' and '.join(over)} in {rows}"
    if isinstance(at, Mapping):
        held = ", ".join(f"{name} = {value}" for name, value in at.items())
        return f"averaged over {rows}, with {held}" if at else f"averaged over {rows}"
    return f"at the means of {rows}" if at == "mean" else f"averaged over {rows}"
