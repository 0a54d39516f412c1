"""Results that also know their command, and what Stata would store for it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cqreg._design.columns import as_frame
from cqreg._errors import FormulaError
from cqreg._fit.record import Extra, Record
from cqreg._inference.estimates import INTERVALS, Estimates
from cqreg._models.copula.results import QRegSelResults
from cqreg._models.ivqr.results import IVQRResults
from cqreg._models.moments.results import MMQRegResults
from cqreg._models.normal.results import HeckmanResults, LikelihoodResults
from cqreg._models.quantile.results import QuantileResults
from cqreg._report.layout import frame_table, quantile_label
from cqreg._report.statistics import sample_statistics
from cqreg._report.terms import Terms
from cqreg._results.base import Results
from cqreg._results.coefficients import Coefficients
from cqreg._results.margins import MarginalEffects
from cqreg._saving import schema
from cqreg._saving.kinds import ByName, Fields, Optional, Plain, Sized, require
from cqreg._solvers.smoothing.density import normal_density
from cqreg._stata.expressions import stata_values
from cqreg._stata.panel import OPERATOR

if TYPE_CHECKING:
    from cqreg._effects.predictor import FittedEquation
    from cqreg._effects.responses import Response
    from cqreg._fit.record import RowResults
    from cqreg._report.layout import Style
    from cqreg._report.table import Cell, Page, Table
    from cqreg._support.arrays import Array


ROBUSTNESS = {
    "k0": "Step 1 cutoff (k0)",
    "pct_j0": "Percent of rows in J0",
    "cutoff": "Step 2 cutoff",
    "pct_above": "Percent fitted within the limit",
    "pct_j1": "Percent of rows in J1",
    "pct_j0_in_j1": "Percent of J0 in J1",
    "n_j1_not_j0": "Rows in J1 and not in J0",
    "objective_step2": "Objective after step 2",
    "objective_step3": "Objective after step 3",
    "step_kept": "Step reported",
}

_CORNER = "Average corner-solution marginal effects"


@dataclass(frozen=True)
class StataCommand(Extra):
    """A command's `text`, its equivalent in `python`, and what its options ask to see.

    `stored` has the scalars and macros of e(). `alpha`, `method` and `digits` are the defaults of
    its tables. `appendix` has further tables by their title, each with a column a quantile.
    """

    text: str
    python: str
    stored: Mapping[str, str | float | None]
    alpha: float
    method: str
    digits: int
    viewlog: bool
    corner: Estimates | None
    appendix: Mapping[str, pd.DataFrame]

    def at(self, position: int) -> StataCommand:
        return replace(self, appendix={k: v.iloc[:, [position]] for k, v in self.appendix.items()})


def _check_command(command: StataCommand) -> None:
    for title, table in command.appendix.items():
        numeric = map(pd.api.types.is_numeric_dtype, (table.columns, *table.dtypes))
        require(all(numeric), "is not a table of numbers by quantile", "appendix", title)


schema.store(
    "stata",
    Fields(
        StataCommand,
        _check_command,
        text=schema.TEXT,
        python=schema.TEXT,
        stored=ByName(schema.SCALAR),
        alpha=schema.SHARE,
        method=schema.one_of(*INTERVALS),
        digits=Plain((int,), lambda digits: 0 < digits < 18),
        viewlog=schema.FLAG,
        corner=Optional(schema.ESTIMATES.apart()),
        appendix=ByName(Sized((pd.DataFrame,), "quantiles")),
    ),
)


class StataCommandResults(Results):
    """What `cqreg.stata` adds to the results of any model."""

    @property
    def command(self) -> str:
        """The command, on one line and without its comments."""
        return self._own.text

    @property
    def python(self) -> str:
        """Code that gives the same numbers, from a pandas data frame called ``data``."""
        effects = "\neffects = res.get_margeff()" if self._own.corner else ""
        return f"{self._own.python}{effects}"

    @property
    def corner(self) -> MarginalEffects | None:
        """The marginal effects that the option ``corner`` asks for; None without it."""
        every, shown = self._own.corner, self._estimates
        if every is None:
            return None
        at = [(every.quantiles or ()).index(q) for q in shown.quantiles or ()]
        return MarginalEffects(replace(every.take(at=at), many=shown.many), _CORNER)

    @property
    def e(self) -> dict[str, Any]:
        """Stata's stored results by name: ``res.e["N"]`` is ``e(N)``."""
        return {"N": self.nobs, **self._own.stored, "b": self.params, "V": self.cov_params()}

    def conf_int(self, alpha: float | None = None, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals; by default at the command's ``level``, and of its kind."""
        return super().conf_int(**self._chosen(alpha, method))

    def tidy(self, alpha: float | None = None, method: str | None = None) -> pd.DataFrame:
        """A long table, with a row for each quantile and term and the intervals of `conf_int`."""
        return super().tidy(**self._chosen(alpha, method))

    def _new_data(self, data: Any) -> Any:
        """Lags and differences that new rows lack are made as they were for the fit."""
        xtset = self._own.stored.get("xtset")
        if xtset is None or not (isinstance(data, Mapping) or hasattr(data, "columns")):
            return data
        frame = as_frame(data)
        for name in self._model._setup.sample.columns:
            if name not in frame and re.match(rf"(?:{OPERATOR})+\.", name):
                with suppress(FormulaError):
                    frame = frame.assign(**{name: stata_values(name, frame, xtset=str(xtset))})
        return frame

    @property
    def _own(self) -> StataCommand:
        return self._record.extra(StataCommand)

    @property
    def _intervals(self) -> dict[str, Any]:
        return {"alpha": self._own.alpha, "method": self._own.method}

    @property
    def _house_style(self) -> dict[str, Any]:
        return {**self._intervals, "digits": self._own.digits}

    def _chosen(self, alpha: float | None, method: str | None) -> dict[str, Any]:
        given = {"alpha": alpha, "method": method}
        return {**self._intervals, **{k: v for k, v in given.items() if v is not None}}

    def _tables(self, style: Style) -> list[Table]:
        tables, corner, first_stage = super()._tables(style), self.corner, self.first_stage
        if corner is not None:
            effects = replace(corner._page(style).tables[0], title=_CORNER)
            tables = [effects, replace(tables[0], title="Coefficients"), *tables[1:]]
        if self._own.viewlog and first_stage is not None:
            _strength, *regressions = first_stage.summary(style.alpha)._page.tables
            tables += regressions
        for title, frame in self._own.appendix.items():
            tables.append(frame_table(frame.rename(columns=quantile_label), title, style.digits))
        return tables


class StataResults(StataCommandResults, QuantileResults):
    """Results of the command ``cqiv``. Its intervals are symmetric ones from the bootstrap."""

    _extras = (StataCommand,)

    @classmethod
    def _check(cls, record: Record) -> None:
        super()._check(record)
        own, corner = record.estimates, record.extra(StataCommand).corner
        covered = corner is None or {*(own.quantiles or ())} <= {*(corner.quantiles or ())}
        require(covered, "lacks a quantile", "corner")

    @property
    def e(self) -> dict[str, Any]:
        """Stata's stored results by name: ``res.e["obs"]`` is ``e(obs)``.

        ``results`` has a row for each quantile, in percent, and term; with ``corner`` it holds
        the marginal effects. ``robustcheck`` has a row a quantile, or is None if uncensored.
        """
        diagnostics = self.diagnostics
        percents = pd.Index(np.round(100 * diagnostics.index, 10), name="quantile")
        robustcheck = None
        if set(ROBUSTNESS) <= set(diagnostics):
            robustcheck = diagnostics[list(ROBUSTNESS)].set_axis(percents)
        return {
            "obs": self.nobs,
            **self._own.stored,
            "results": self._matrix(self.corner or self, percents),
            "quantiles": percents.tolist(),
            "robustcheck": robustcheck,
        }

    def _matrix(self, reported: Coefficients, percents: pd.Index) -> pd.DataFrame:
        tidy, draws = reported.tidy(**self._intervals), reported.draws
        columns = {
            "coefficient": tidy["estimate"].to_numpy(),
            "mean": np.nan if draws is None else draws.mean().to_numpy(),
            "se": tidy["std_error"].to_numpy(),
            "lower": tidy["conf_low"].to_numpy(),
            "upper": tidy["conf_high"].to_numpy(),
        }
        terms = pd.Index(reported.params.index, name="term")
        return pd.DataFrame(columns, pd.MultiIndex.from_product([percents, terms]))


class StataQregResults(StataCommandResults, QuantileResults):
    """Results of the commands ``qreg``, ``bsqreg`` and ``sqreg``."""

    _extras = (StataCommand,)


class StataIqregResults(StataQregResults):
    """Results of the command ``iqreg``: the upper quantile's coefficients less the lower's.

    Predictions and marginal effects are of that range too. ``res[0.25]`` is one quantile's fit.
    """

    def __init__(self, record: Record, model: Any) -> None:
        super().__init__(record, model)
        self._both, self._estimates = QuantileResults(record, model), self._estimates.less_first()

    @property
    def python(self) -> str:
        """Code that gives the same numbers, from a pandas data frame called ``data``."""
        return f"{super().python}\nres = res.interquantile{self._record.estimates.quantiles}"

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's fitted range."""
        return self._both.fittedvalues.diff(axis=1).iloc[:, 1].rename(None)

    q = property(attrgetter("_both.q"), doc="The two quantiles.")
    resid = property(attrgetter("_both.resid"), doc="The residuals at each quantile.")
    diagnostics = property(attrgetter("_both.diagnostics"), doc="A row for each quantile.")

    def __getitem__(self, q: float) -> Any:
        return self._both[q]

    def _pseudo_r_squared(self) -> float | pd.Series:
        return self._both._pseudo_r_squared()

    @property
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        return [sample_statistics(self._record)]

    def _contrasts(self, matrix: Array, names: Sequence[str]) -> Estimates:
        return self._estimates.combine(matrix, names)

    def _equation(self, response: Response) -> FittedEquation:
        both = self._both._equation(response)
        return replace(both, estimates=self._estimates, nulls=[np.vstack(both.nulls)])

    @property
    def _rows(self) -> RowResults:
        return self._both._rows

    def _page(self, style: Style) -> Page:
        lower, upper = self._record.estimates.quantiles or ()
        title = f"Interquantile regression, q = {upper:g} less q = {lower:g}"
        return replace(super()._page(style), title=title)


class StataQRegSelResults(StataCommandResults, QRegSelResults):
    """Results of the command ``qregsel``."""

    _extras = (*QRegSelResults._extras, StataCommand)


class StataIVQRResults(StataCommandResults, IVQRResults):
    """Results of the command ``ivqregress``."""

    _extras = (*IVQRResults._extras, StataCommand)


class StataMMQRegResults(StataCommandResults, MMQRegResults):
    """Results of the commands ``xtqreg`` and ``mmqreg``."""

    _extras = (*MMQRegResults._extras, StataCommand)

    @property
    def e(self) -> dict[str, Any]:
        """Stata's stored results by name, with ``b_location`` and ``b_scale``."""
        return {**super().e, "b_location": self.location, "b_scale": self.scale}

    def _tables(self, style: Style) -> list[Table]:
        tables = super()._tables(style)
        if self._own.viewlog:
            moments = self.moments._page(replace(style, terms=Terms()))
            tables.append(replace(moments.tables[0], title=moments.title))
        return tables


class StataTobitResults(StataCommandResults, LikelihoodResults):
    """Results of the commands ``tobit`` and ``ivtobit``."""

    _extras = (*LikelihoodResults._extras, StataCommand)


class StataHeckmanResults(StataCommandResults, HeckmanResults):
    """Results of the command ``heckman``."""

    _extras = (*HeckmanResults._extras, StataCommand)

    @property
    def mills(self) -> pd.Series:
        """Each row's inverse Mills ratio, which ``mills()`` would put in the data."""
        chance = self.predict(which="probability")
        return normal_density(ndtri(chance.to_numpy())) / chance
