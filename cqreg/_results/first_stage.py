"""The first stage, as results show it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cqreg._errors import CQRegError
from cqreg._fit.record import FirstStageRecord
from cqreg._inference.estimates import Estimates
from cqreg._report.layout import Style, estimates_table
from cqreg._report.summary import Summary
from cqreg._report.table import Page, Row, Table, fixed, number
from cqreg._results import advice
from cqreg._support.habits import Advising
from cqreg._support.traits import naming_models


class FirstStageResults(Advising):
    """The estimated control variables, and the strength of the instruments."""

    _advice = advice.FIRST_STAGE

    def __init__(self, record: FirstStageRecord, index: pd.Index, clustered: bool) -> None:
        self._record, self._index = record, index
        self._errors = "clustered" if clustered else "robust"

    @property
    def regressors(self) -> list[str]:
        """The names of the first stage's regressors."""
        return list(self._record.regressors)

    @property
    def control(self) -> pd.DataFrame:
        """``vhat``, ``vrank`` and, where the model uses it, ``vresid`` for each row."""
        if not self._record.controls:
            raise CQRegError(naming_models("This model has no control variable; <control> do."))
        return pd.DataFrame(self._record.controls, self._index, copy=True)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``f_stat``, ``f_pvalue`` and ``partial_r2``, and the ``instrument_share``.

        There is one row an endogenous variable. The first three are of the linear first stage; F
        is HC1-robust, or clustered. The share is the part of the identifying variation that the
        instruments supply, and not the control's shape, before ``control="auto"`` adds anything.
        Fits saved by earlier releases lack it.
        """
        strength = self._record.strength
        columns = ["f_stat", "f_pvalue", "partial_r2", "instrument_share"][: strength.shape[1]]
        return pd.DataFrame(strength, list(self._record.endogenous), columns, copy=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The instruments' strength, and the linear regressions that it is measured on."""
        record, tables = self._record, [self._strength_table()]
        for name, params, errors in zip(
            record.endogenous, record.params, record.errors, strict=True
        ):
            regression = Estimates(
                tuple(record.regressors), params[None], analytic=np.diag(errors**2)
            )
            tables.append(estimates_table(regression, Style(alpha), f"Least squares for {name}"))
        method = (("Control variable", record.method),) if record.method else ()
        facts = *method, ("Inference", self._errors)
        return Summary(Page("First stage", facts, tuple(tables), ()))

    def _strength_table(self) -> Table:
        record = self._record
        strength = record.strength if record.method else record.strength[:, :3]
        rows = (
            Row(name, (number(f), fixed(p, 3), number(r2), *(fixed(each, 3) for each in share)))
            for name, (f, p, r2, *share) in zip(record.endogenous, strength, strict=True)
        )
        header = (f"{self._errors} F", "P>F", "partial R2", "instruments' share")
        return Table((header[: strength.shape[1]],), tuple(rows), title="Instrument strength")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
