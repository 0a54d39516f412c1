"""Marginal effects as results return them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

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

    def __getitem__(self, q: float) -> MarginalEffects:
        """The effects at one quantile."""
        estimates = replace(self._estimates.take(lines=[self._line_of(q)]), many=False)
        one = MarginalEffects(estimates, self._title, self._facts, self._notes, self._sample)
        return one._headed(self._quantity, self._heading)

    def _headed(self, quantity: str, heading: str) -> MarginalEffects:
        self._quantity, self._heading = quantity, heading
        return self


def effects_table(effects: Effects, record: Record, effect_on: str, at: object) -> MarginalEffects:
    known = dict(record.facts)
    facts = (
        ("Model", record.title),
        ("Outcome", known["Outcome"]),
        ("Effect on", effect_on),
        ("Evaluated", _where(effects.n_rows, record.nobs, at)),
        ("Inference", known["Inference"]),
    )
    measure, sample = effects.measure, sample_statistics(record)
    table = MarginalEffects(effects.estimates, measure.title, facts, effects.remarks, sample)
    return table._headed(measure.quantity, measure.heading)


def _where(n_rows: int, nobs: int, at: object) -> str:
    rows = "the sample"
    if n_rows < nobs:
        rows = f"the {n_rows:,} rows in which every regressor is known"
    if isinstance(at, Mapping):
        held = ", ".join(f"{name} = {value}" for name, value in at.items())
        return f"averaged over {rows}, with {held}" if at else f"averaged over {rows}"
    return f"at the means of {rows}" if at == "mean" else f"averaged over {rows}"
