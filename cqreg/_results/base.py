"""The results that every model returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import pandas as pd

from cqreg._catalogue import pickled
from cqreg._design.clusters import sample_column
from cqreg._design.design import SURPLUS
from cqreg._design.setup import Setup
from cqreg._effects import curves, prediction
from cqreg._effects.marginal import Measure, marginal_effects
from cqreg._effects.prediction import Prediction, labelled_rows
from cqreg._effects.predictor import FittedEquation, Predictor
from cqreg._effects.responses import Response
from cqreg._errors import CQRegError, CQRegWarning
from cqreg._fit.record import Extra, Record, RowResults
from cqreg._inference import hypotheses
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._report.layout import Style, estimates_table, quantiles_label, with_warnings
from cqreg._report.statistics import sample_statistics
from cqreg._report.table import Cell, Page, Table
from cqreg._report.terms import patterns
from cqreg._results import advice
from cqreg._results.familiar import Familiar
from cqreg._results.first_stage import FirstStageResults
from cqreg._results.margins import MarginalEffects, effects_table
from cqreg._saving import archive, documents
from cqreg._saving.kinds import require
from cqreg._saving.schema import Saved, SavedModel
from cqreg._support import checks
from cqreg._support.arrays import Array
from cqreg._support.defaults import DefaultText, is_default
from cqreg._support.habits import translating, where_available
from cqreg._support.traits import Traits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CORNER = DefaultText("corner")
# `predict` and `get_margeff` take any of these words for the observed outcome.
OBSERVED = ("censored", "corner", "observed")
_NO_LEVELS = (
    "This estimator differences the intercept and the control function away, so it cannot "
    "predict the outcome's level."
)


class Fitted(Protocol):
    """What all results ask of their model. A family's results extend it with what they need."""

    _traits: ClassVar[Traits]
    _setup: Setup

    @property
    def _responses(self) -> Mapping[str, Response]: ...

    def _predictor(self, record: Record) -> Predictor: ...

    def _refitted(self, setup: Setup, arguments: Mapping[str, object]) -> Results: ...

    def _saved(self) -> SavedModel: ...


class Results(Familiar):
    """A fitted model. Every model's results have these members."""

    # The kinds of extra that these results read from their record.
    _extras: ClassVar[tuple[type[Extra], ...]] = ()

    def __init__(self, record: Record, model: Fitted) -> None:
        super().__init__(record.reported)
        self._record, self._model = record, model

    @classmethod
    def _check(cls, record: Record) -> None:
        """Refuse a loaded record that is sound in itself, but not of this kind of fit."""
        require(all(map(record.find, cls._extras)), "are incomplete", "extras")

    @property
    def model(self) -> Any:
        """The model, on the sample that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.nobs

    @property
    def cov_type(self) -> str:
        """How the standard errors were computed."""
        return self._record.cov_type

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row a quantile: its ``status``, and the estimator's own checks."""
        quantiles = self._estimates.quantiles
        index = pd.Index(quantiles, name="quantile") if quantiles else None
        return pd.DataFrame(self._record.diagnostics, index, copy=True)

    @property
    def first_stage(self) -> FirstStageResults | None:
        """The first stage; None where nothing is endogenous."""
        if (first := self._record.first_stage) is None:
            return None
        return FirstStageResults(first, self._index, self._record.clustered)

    @property
    @where_available
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """What `predict` gives for the sample."""
        return labelled_rows(self._rows.fitted, self._index, self._estimates)

    @property
    @where_available
    def resid(self) -> pd.Series | pd.DataFrame:
        """The outcome less the fitted values."""
        return labelled_rows(self._rows.outcome - self._rows.fitted, self._index, self._estimates)

    @translating(advice.PREDICTION_KEYWORDS)
    def predict(
        self, data: Any = None, which: str = "censored", vrank: Any = None, rearrange: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Predict for the sample or for new rows.

        A new row's control comes from the first stage, so changing an endogenous variable changes
        its control too, and the difference is no causal effect. For "what if", hold `vrank`, or
        use the model's ``fit_distribution().under(...)``.

        Parameters
        ----------
        data : data frame, optional
            New rows. Derived columns that it lacks are computed. Incomplete rows give NaN.
            A model built from arrays also takes an array of the regressors, in the order of the
            coefficients, or a tuple of arrays as in its constructor.
        which : str
            ``"censored"`` is the observed outcome's quantile (for Tobit, its mean), and
            ``"latent"`` ignores the limits. Tobit and Heckman add ``"conditional"``, the mean
            given no censoring or given selection, and ``"probability"``, the chance of that.
            Heckman's default is the mean over selected and unselected rows alike.
        vrank : float, array or dict, optional
            Hold the control at this rank; the instruments are then not needed.
        rearrange : bool
            Sort each row's quantiles where they cross.
        """
        data = self._new_data(data)
        return prediction.predict(self._equation(self._response(which)), data, vrank, rearrange)

    @translating(advice.PREDICTION_KEYWORDS)
    def get_prediction(
        self, data: Any = None, which: str = "censored", vrank: Any = None, rearrange: bool = False
    ) -> Prediction:
        """The same as `predict`, with standard errors and intervals, given each row's control."""
        data = self._new_data(data)
        return Prediction(self._equation(self._response(which)), data, vrank, rearrange)

    @translating(advice.MARGIN_KEYWORDS)
    def get_margeff(
        self,
        kind: str = CORNER,
        at: str | Mapping[str, Any] = "overall",
        variables: str | Iterable[str] | None = None,
        *,
        method: str = "dydx",
        over: str | Sequence[str] | None = None,
    ) -> MarginalEffects:
        """Marginal effects by variable, through every term that depends on it.

        The control and the limits are held fixed. Factors and 0/1 variables get differences from
        their base. The standard errors take the sample's regressors and controls as given.

        Parameters
        ----------
        kind : str
            ``"corner"`` is the effect on the observed outcome, and ``"latent"`` ignores the
            limits. Tobit and Heckman add ``"conditional"`` and ``"probability"``.
        at : {"overall", "mean"} or dict
            Average over the sample, evaluate at the variables' means, or average with some
            variables (or ``"vrank"``) held at given values. A list of values, as in
            ``{"age": [30, 50]}``, gives a row for each, named like ``educ[age=30]``.
        variables : str or list of str, optional
            By default all. A derived column has no effect of its own unless it is named here.
        method : {"dydx", "eyex", "dyex", "eydx"}
            As in statsmodels, ``e`` stands for a logarithm: ``"eyex"`` is the elasticity. With
            ``ey``, rows whose prediction is zero are left out, with a warning.
        over : str or list of str, optional
            Columns of the data. Each of their subgroups gets its own average, in a row named like
            ``educ[married=1]``. The rows have a joint covariance, so `wald_test` compares them.
        """
        response, measure = self._effect_on(kind), Measure.named(method)
        if measure.log_outcome and not self._model._traits.predicts:
            raise CQRegError(f"{_NO_LEVELS} An elasticity divides by it. Use method='dyex'.")
        setup, groups = self._model._setup, None
        if names := patterns("over", over):
            columns = (sample_column(name, setup.sample, setup.source, "over") for name in names)
            groups = pd.DataFrame(dict(zip(names, (c.array for c in columns), strict=True)))
        effects = marginal_effects(self._equation(response), at, variables, measure, groups)
        return effects_table(effects, self._record, response.label, at, names, self)

    def exogeneity_test(self) -> HypothesisTest:
        """Wald test that the control terms are zero, at every quantile fitted."""
        controls = self._record.control_terms
        if not controls:
            raise CQRegError(
                "exogeneity_test tests the coefficients of the control terms, and this model has "
                "none. It needs a '| d ~ z' part, in a model without selection that estimates the "
                "outcome's level."
            )
        null = "no endogeneity (the control terms are zero)"
        return hypotheses.joint_zero(self._estimates.take(controls), null)

    def overid_test(self, **options: Any) -> HypothesisTest:
        """Test that the surplus instruments have no effect on the outcome, at any quantile fitted.

        It needs more instruments than endogenous variables. The model is fitted again with the
        surplus ones among its regressors, and their coefficients are tested.

        Parameters
        ----------
        **options
            Arguments of that `fit`. The quantiles, `cov_type`, `reps`, `seed` and clusters are by
            default this fit's, and the rest are the model's defaults.
        """
        record, setup = self._record, self._model._setup
        if (first := setup.design.endogeneity) is None:
            raise CQRegError("overid_test tests instruments, and needs a '| d ~ z1 + z2' part.")
        hypotheses.require_surplus(first.n_excluded, len(first.values))
        with warnings.catch_warnings():  # This fit has given those that concern the user.
            warnings.simplefilter("ignore", CQRegWarning)
            wider = self._model._refitted(setup.for_overid_test(), record.fit_arguments | options)
        added = [k for k, name in enumerate(wider._estimates.names) if name.startswith(SURPLUS)]
        return hypotheses.joint_zero(wider._estimates.take(added), hypotheses.EXCLUDED)

    def plot_curves(
        self,
        variable: str,
        by: str | None = None,
        vrank: float | Iterable[float] = 0.5,
        *,
        which: str = "censored",
        ax: Axes | None = None,
        legend: bool = True,
    ) -> Figure:
        """Plot the fitted curves in one variable, a line for each quantile.

        Other variables are at their means, and factors at their shares.

        Parameters
        ----------
        variable : str
            On the horizontal axis.
        by : str, optional
            A panel for each of this variable's levels, or for its quartiles.
        vrank : float or list of float
            The control's rank. Several give a panel each.
        which : str
            As in `predict`.
        ax : matplotlib Axes, optional
            Where to draw a single panel.
        legend : bool
            Whether to draw the legend.
        """
        response = self._response(which)
        y_label = self._model._setup.outcome_name
        if which != "censored":
            y_label += f": {response.label.removeprefix('the ')}"
        return curves.fitted_curves(
            self._equation(response), (variable, y_label), by, vrank, ax, legend
        )

    @translating(advice.SAVE_KEYWORDS)
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results and their sample's columns to a file that `cqreg.load` reads."""
        archive.write(path, self._saved())

    def __reduce__(self) -> tuple[object, ...]:
        return pickled(self._saved(), type(self.model), type(self))

    def __repr__(self) -> str:
        quantiles = self._estimates.quantiles
        at = f" at {quantiles_label(quantiles)}" if quantiles else ""
        return (
            f"<{self._record.title} of {self._model._setup.outcome_name}{at}, "
            f"on {self.nobs:,} rows: call .summary() for the table>"
        )

    @property
    def _origin(self) -> Results:
        return self

    @property
    def _slopes(self) -> list[int]:
        return [k for k in super()._slopes if k != self._record.intercept]

    def _contrasts(self, matrix: Array, names: Sequence[str]) -> Estimates:
        return self._record.contrasts(matrix, names)

    def _page(self, style: Style) -> Page:
        record, estimates = self._record, self._estimates
        facts, tables = record.facts, self._tables(style)
        if estimates.quantiles and len(estimates.quantiles) == 1:
            facts = (*facts[:1], ("Quantile", f"{estimates.quantiles[0]:g}"), *facts[1:])
        if self.first_stage is not None:
            tables.append(self.first_stage._strength_table())
        notes = *style.legend(estimates), *with_warnings((n for _, n in record.notes), estimates)
        return Page(record.title, facts, tuple(tables), (*notes, *self._model._setup.link_notes))

    def _tables(self, style: Style) -> list[Table]:
        return [estimates_table(self._estimates, style)]

    @property
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        return [sample_statistics(self._record)] * len(self._estimates.values)

    def _new_data(self, data: Any) -> Any:
        """Results whose columns were computed before the fit compute them here for new rows."""
        return data

    def _response(self, which: str) -> Response:
        responses = self._model._responses
        if not self._model._traits.predicts:
            raise CQRegError(f"{_NO_LEVELS} Its slopes are in params and get_margeff().")
        which = "censored" if which in OBSERVED else which
        return responses[checks.choice("which", which, responses)]

    def _effect_on(self, kind: str) -> Response:
        responses = {k.replace("censored", "corner"): r for k, r in self._model._responses.items()}
        if kind in OBSERVED:
            if "corner" not in responses and not is_default(kind):
                raise CQRegError(f"{_NO_LEVELS} Use kind='latent'.")
            kind = "corner" if "corner" in responses else "latent"
        return responses[checks.choice("kind", kind, responses)]

    def _equation(self, response: Response) -> FittedEquation:
        return FittedEquation(self._predictor, response, self._record.estimates, self._record.nulls)

    @cached_property
    def _predictor(self) -> Predictor:
        record = self._record
        predictor = self._model._predictor(record)
        if record.rows:
            response = self._response("censored")
            equation = FittedEquation(predictor, response, record.estimates, record.nulls)
            prediction.require_unchanged(equation, record.rows.fitted)
        return predictor

    @property
    def _index(self) -> pd.Index:
        return self._model._setup.sample.index

    @cached_property
    def _rows(self) -> RowResults:
        if self._record.rows:
            return self._record.rows
        response = self._response("censored")
        if self._record.loaded:  # Reading what a file holds never evaluates its formula.
            raise CQRegError("These results were saved without fitted values. Use predict().")
        return prediction.row_results(self._equation(response))

    def _record_to_save(self) -> Record:
        """With what tables read beside the estimates, so that they evaluate no loaded formula."""
        with suppress(CQRegError):  # Some models have no fitted values.
            return replace(self._record, rows=self._rows)
        return self._record

    def _saved(self) -> Saved:
        kind = documents.public_name(type(self))
        return Saved(self._model._saved(), kind, self._record_to_save())
