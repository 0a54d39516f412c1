"""Named estimates with their inference: the part that results and marginal effects share."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cqreg._effects.prediction import labelled_rows
from cqreg._errors import CQRegError, SpecificationWarning, warn
from cqreg._inference import hypotheses
from cqreg._inference.estimates import Caveat, Estimates
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._report import plots
from cqreg._report.layout import Stars, Style, estimates_table, warning_texts
from cqreg._report.statistics import statistics_table
from cqreg._report.summary import Summary, SummaryWithFrames
from cqreg._report.table import Cell, Page
from cqreg._report.terms import Patterns, Terms, patterns
from cqreg._results import advice
from cqreg._results.contrasts import FRAME_COLUMNS, Contrasts, inference_frame
from cqreg._results.etable import ETableColumn
from cqreg._support.arrays import Array
from cqreg._support.checks import suggestion
from cqreg._support.defaults import DefaultFloat, DefaultInt, DefaultText, is_default
from cqreg._support.habits import Advising, alias, translating
from cqreg._support.traits import naming_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ALPHA, _METHOD, _DIGITS = DefaultFloat(0.05), DefaultText("normal"), DefaultInt(4)
_SUMMARY_COL = "statsmodels.iolib.summary2"
_SUMMARY2_COLUMNS = "Coef.", "Std.Err.", "z", "P>|z|"
# linearmodels takes the confidence level where statsmodels takes alpha.
_MISTAKEN_ALPHA = 0.8
_Table = TypeVar("_Table", bound="EstimateTable")
_SHARED_FACTS = "Outcome", "Observations", "Effect on", "Evaluated", "Inference"


class Coefficients(Advising, ABC):
    """Estimates by name. With a sequence of quantiles, each table has a column a quantile."""

    _quantity, _heading = "Coefficient", "coef"
    _advice = advice.ESTIMATES

    std_errors, tstats = alias("bse"), alias("tvalues")

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates

    @abstractmethod
    def _page(self, style: Style) -> Page: ...

    @property
    @abstractmethod
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        """What stands under each quantile's column in a table of several fits."""

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The estimates; NaN where they are not identified."""
        return self._labelled(self._estimates.values)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """Standard errors; NaN with ``cov_type="none"``."""
        return self._labelled(self._estimates.errors)

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """Estimates over their standard errors."""
        return self._labelled(self._estimates.statistics)

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values from the normal distribution, or from t with `df_inference`."""
        return self._labelled(self._estimates.pvalues)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t, as after a jackknife or with two-way clusters."""
        return self._estimates.freedom is not None

    @property
    def df_inference(self) -> pd.Series | pd.DataFrame:
        """Each estimate's degrees of freedom; infinite where inference is normal.

        After a jackknife they are its effective clusters less one, and at least one.
        """
        degrees, values = self._estimates.degrees, self._estimates.values
        return self._labelled(np.full(values.shape, np.inf) if degrees is None else degrees)

    @property
    def draws(self) -> pd.DataFrame | None:
        """The bootstrap draws, one row a replication; None without a bootstrap."""
        draws = self._estimates.draws
        if draws is None:
            return None
        index = pd.RangeIndex(len(draws), name="replication")
        return pd.DataFrame(draws.reshape(len(draws), -1), index, self._flat_index, copy=True)

    @property
    def caveats(self) -> list[Caveat]:
        """The warnings that the fit gave, each with its ``text``, ``category`` and ``q``.

        The category is the name of the warning's class. `q` is None where a warning concerns the
        whole fit.
        """
        return list(self._estimates.caveats)

    @translating(advice.COVARIANCE_KEYWORDS)
    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix, across the quantiles too where there are several."""
        index = self._flat_index
        return pd.DataFrame(self._estimates.covariance, index, index, copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        return self.cov_params()

    @translating(advice.INTERVAL_KEYWORDS)
    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            One less the confidence level. linearmodels' ``level=0.95`` works in its place.
        method : {"normal", "percentile", "symmetric", "uniform"}
            The middle two need a bootstrap. ``"uniform"`` is a band that covers a term at all
            the quantiles at once. ``"normal"`` takes t quantiles where `use_t` is true.
        """
        # statsmodels goes on to an error about array shapes; this call is its last one here.
        if self._estimates.many and sys._getframe(2).f_globals.get("__name__") == _SUMMARY_COL:
            first = (self._estimates.quantiles or ())[0]
            raise CQRegError(
                "summary_col takes one quantile a column. Pick each with res[q], as in "
                f"summary_col([res[{first:g}], ...]), or use cqreg.compare, which takes them all."
            )
        low, high = self._estimates.interval(alpha, method)
        if alpha >= _MISTAKEN_ALPHA:
            text = (
                f"conf_int({alpha:g}) gives a {100 * (1 - alpha):.4g}% interval: alpha is one less "
                f"the confidence level. For a {100 * alpha:.4g}% interval, pass level={alpha:g}."
            )
            warn(SpecificationWarning(text))
        return pd.DataFrame({"lower": low.ravel(), "upper": high.ravel()}, self._flat_index)

    def tidy(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """A long table, with a row for each quantile and term."""
        estimates = self._estimates
        low, high = estimates.interval(alpha, method)
        columns: dict[str, ArrayLike] = {
            "quantile": np.repeat(estimates.quantiles or [np.nan], len(estimates.names)),
            "term": list(estimates.names) * len(estimates.values),
            "estimate": estimates.values,
            "std_error": estimates.errors,
            "statistic": estimates.statistics,
            "p_value": estimates.pvalues,
            "conf_low": low,
            "conf_high": high,
        }
        if estimates.degrees is not None:
            columns["df"] = estimates.degrees
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates, errors, tests and intervals, in statsmodels' columns."""
        return inference_frame(self._estimates, alpha, self._frame_columns, self._flat_index)

    @translating(advice.SUMMARY_KEYWORDS)
    def summary(
        self,
        alpha: float = _ALPHA,
        *,
        method: str = _METHOD,
        stars: Stars = False,
        digits: int = _DIGITS,
        intervals: bool | None = None,
        decimals: int | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
        order: Patterns = None,
        labels: Mapping[str, str] | None = None,
        stats: Patterns = None,
        title: str | None = None,
        warnings: bool = True,
    ) -> Summary:
        """The estimates, with notes on whatever needs attention, as a table to print or export.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        stars : bool or list of float
            Mark significance at 10%, 5% and 1%, or at the levels given.
        digits : int
            The least number of significant digits of a term's typical estimate. All the term's
            numbers have the same decimals.
        intervals : bool, optional
            Whether to show confidence intervals. By default a table of more than three quantiles
            leaves them out, unless `alpha` or `method` is given.
        decimals : int, optional
            The same number of decimals in every row, in place of `digits`.
        keep, drop, order : str or list of str, optional
            The terms to show, in this order; those to leave out; and those to put first. Each is a
            name, a factor, or a pattern such as ``"C(ind)*"``.
        labels : dict, optional
            What to call terms, variables and the outcome.
        stats : str or list of str, optional
            Add a table of these statistics, named as in `cqreg.compare`.
        title : str, optional
            In place of the model's name.
        warnings : bool
            ``False`` leaves the fit's warnings out of the notes, for a paper. `caveats` keeps them.
        """
        given = {"alpha": alpha, "method": method, "digits": digits}
        options = {**self._house_style, **{k: v for k, v in given.items() if not is_default(v)}}
        if intervals is not None:
            options["intervals"] = intervals
        elif options.keys() & {"alpha", "method"}:
            options.setdefault("intervals", True)
        terms = Terms.checked(keep, drop, order, labels)
        style = Style(stars=stars, decimals=decimals, terms=terms, warnings=warnings, **options)
        page = self._page(style)
        if wanted := patterns("stats", stats):
            rows = self._statistics_with(wanted)
            table = statistics_table(rows, self._estimates.quantiles, wanted, style)
            page = replace(page, tables=(*page.tables, table))
        return Summary(style.finished(page, title))

    def summary2(self, alpha: float = _ALPHA, **options: Any) -> SummaryWithFrames:
        """`summary`, with its facts and its estimates as data frames in ``tables``."""
        page = self.summary(alpha, **options)._page
        columns = *_SUMMARY2_COLUMNS, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        method = options.get("method", "normal")
        frame = inference_frame(self._estimates, alpha, columns, self._flat_index, method)
        return SummaryWithFrames(page, frame)

    def to_list(self) -> list[object]:
        """The columns that maketables' ``ETable`` asks for, one a quantile."""
        by_quantile = enumerate(self._statistics)
        return [ETableColumn(self._estimates.take(at=[k]), rows) for k, rows in by_quantile]

    @translating(advice.TEST_KEYWORDS)
    def t_test(self, hypothesis: Any) -> Contrasts:
        """Test each of some linear restrictions on its own, at one quantile.

        Parameters
        ----------
        hypothesis : str, matrix, or tuple of a matrix and a vector
            Such as ``"nkids = 0"`` or ``"a - b = 1, c = 0"``.
        """
        return Contrasts(*self._restrictions(hypothesis, "t_test"))

    @translating(advice.TEST_KEYWORDS)
    def wald_test(self, hypothesis: Any, value: Any = None) -> HypothesisTest:
        """Test linear restrictions jointly, at one quantile. They are written as in `t_test`.

        As in linearmodels, a matrix may have its right-hand sides in `value`.
        """
        return self._wald(hypothesis if value is None else (hypothesis, value), "wald_test")

    def equality_test(self, terms: str | Iterable[str] | None = None) -> HypothesisTest:
        """Wald test that terms (by default all slopes) are equal across the quantiles.

        After a bootstrap the p-value is Hotelling's, which allows for the noise in a large
        covariance matrix from few replications.
        """
        positions = self._slopes if terms is None else self._positions(terms)
        if not positions:
            raise CQRegError("The model has no slopes. Name the terms to compare in terms=.")
        return hypotheses.equality(self._estimates.take(positions))

    def interquantile(self, lower: float = 0.25, upper: float = 0.75) -> EstimateTable:
        """The estimates at the `upper` quantile less those at the `lower`, as Stata's ``iqreg``.

        A positive difference says that the variable spreads the outcome out. The standard errors
        allow for the covariance between the two quantiles.

        Examples
        --------
        >>> res = cqreg.quantreg("food ~ logexp", cqreg.datasets.load_budget()).fit([0.1, 0.9])
        >>> bool(res.interquantile(0.1, 0.9).params["logexp"] < 0)
        True
        """
        if not self._estimates.quantiles:
            raise CQRegError(naming_models("These estimates have no quantiles; <quantiles> do."))
        try:
            places = [self._position_of(lower), self._position_of(upper)]
        except KeyError as error:
            raise CQRegError(f"{error.args[0]} Fit both, as in q=[{lower}, {upper}].") from None
        if places[0] >= places[1]:
            raise CQRegError(f"The lower quantile comes first; got {lower} and {upper}.")
        both = self._estimates.take(at=places)
        spread = both.less_first()
        page = self._page(Style())
        facts = ("Model", page.title), *(f for f in page.facts if f[0] in _SHARED_FACTS)
        title = f"Interquantile differences, q = {upper:g} less q = {lower:g}"
        table = EstimateTable(spread, title, facts, sample=self._shared_statistics)
        return table._as(
            f"{self._quantity}: q = {upper:g} less q = {lower:g}", "diff", self._origin
        )

    def process_test(self, term: str, null: str = "constant") -> HypothesisTest:
        """Kolmogorov-Smirnov test on one term over the quantiles.

        Parameters
        ----------
        term : str
        null : {"constant", "zero", "positive", "negative"}
            What the term is at every quantile. The last two include zero.
        """
        return hypotheses.process(self._estimates.take(self._positions([term])), null)

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        alpha: float = 0.05,
        uniform: bool = True,
        ax: Axes | None = None,
        legend: bool = True,
    ) -> Figure:
        """Plot terms against the quantile, one panel each, with confidence bands.

        With one quantile or none, one panel shows each term's estimate and interval.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all; a single panel leaves out the intercept, which would squash the rest.
        alpha : float
            One less the confidence level.
        uniform : bool
            Draw the uniform band around the pointwise one.
        ax : matplotlib Axes, optional
            Where to draw a single panel.
        legend : bool
            Whether to draw the legend.
        """
        slopes = self._slopes if len(self._estimates.values) == 1 else []
        shown = self._estimates.take((slopes or None) if terms is None else self._positions(terms))
        return plots.estimates_figure(
            shown, self._quantity, alpha, uniform=uniform, ax=ax, with_legend=legend
        )

    @property
    def _origin(self) -> Any:
        """The results that these estimates come from, where they are known."""
        return vars(self).get("_source")

    @property
    def _house_style(self) -> Mapping[str, Any]:
        """Defaults of `summary` that the fit itself has set."""
        return {}

    @property
    def _frame_columns(self) -> tuple[str, ...]:
        return FRAME_COLUMNS

    @property
    def _slopes(self) -> list[int]:
        return [k for k, name in enumerate(self._estimates.names) if name != "Intercept"]

    @property
    def _flat_index(self) -> pd.Index:
        quantiles, names = self._estimates.quantiles, list(self._estimates.names)
        if not self._estimates.many:
            return pd.Index(names)
        return pd.MultiIndex.from_product([quantiles, names], names=["quantile", "term"])

    @property
    def _shared_statistics(self) -> dict[str, Cell]:
        """Those that are the same at every quantile."""
        first, *others = self._statistics
        return {k: cell for k, cell in first.items() if all(s.get(k) == cell for s in others)}

    def _statistics_with(self, wanted: Sequence[str]) -> Sequence[Mapping[str, Cell]]:
        """`_statistics`, and any that are computed only when a table names them."""
        return self._statistics

    def _labelled(self, values: Array) -> pd.Series | pd.DataFrame:
        return labelled_rows(values, pd.Index(list(self._estimates.names)), self._estimates)

    def _positions(self, terms: str | Iterable[str]) -> list[int]:
        names, terms = self._estimates.names, [terms] if isinstance(terms, str) else list(terms)
        if not terms:
            raise CQRegError("terms is empty. Name some, or leave it out for all.")
        terms = [term if term in names else hypotheses.respelt(str(term), names) for term in terms]
        for term in terms:
            if term not in names:
                raise CQRegError(f"There is no term {term!r}. {suggestion(term, names)}")
        return [names.index(term) for term in terms]

    def _wald(self, hypothesis: Any, method: str) -> HypothesisTest:
        contrasts, targets = self._restrictions(hypothesis, method)
        null = ", ".join(hypotheses.equations(contrasts, targets))
        return hypotheses.wald(contrasts, targets, null)

    def _require_one_quantile(self, member: str, call: str = "") -> None:
        estimates = self._estimates
        if estimates.quantiles and len(estimates.quantiles) > 1:
            raise CQRegError(
                f"{member} is for one quantile: pick it first, as in "
                f"res[{estimates.quantiles[0]:g}].{member}{call}. equality_test compares quantiles."
            )

    def _restrictions(self, hypothesis: Any, method: str) -> tuple[Estimates, Array]:
        estimates = self._estimates
        self._require_one_quantile(method, "(...)")
        estimates.require_uncertainty(method)
        matrix, names, targets = hypotheses.restrictions(estimates.names, hypothesis)
        return self._contrasts(matrix, names), targets

    def _contrasts(self, matrix: Array, names: Sequence[str]) -> Estimates:
        return self._estimates.combine(matrix, names)

    def _position_of(self, q: float) -> int:
        quantiles = self._estimates.quantiles or ()
        if isinstance(q, float | int | np.number):
            for position, level in enumerate(quantiles):
                if abs(level - q) < 1e-7:
                    return position
        fitted = ", ".join(f"{level:g}" for level in quantiles) or "none"
        raise KeyError(f"{q!r} is not among the quantiles fitted: {fitted}.")

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    __iter__ = None


class Names(NamedTuple):
    endog_names: str
    exog_names: list[str]


class EstimateTable(Coefficients):
    """Estimates that stand apart from a model's coefficients, with the same inference."""

    # The statistics of the sample. What the first release pickled has none.
    _sample: Mapping[str, Cell] | None = None

    def __init__(
        self,
        estimates: Estimates,
        title: str,
        facts: tuple[tuple[str, str], ...] = (),
        notes: tuple[str, ...] = (),
        sample: Mapping[str, Cell] | None = None,
    ) -> None:
        super().__init__(estimates)
        self._title, self._facts, self._notes, self._sample = title, facts, notes, sample

    def __getitem__(self: _Table, q: float) -> _Table:
        """The estimates at one quantile."""
        one = object.__new__(type(self))
        vars(one).update(vars(self))
        one._estimates = replace(self._estimates.take(at=[self._position_of(q)]), many=False)
        return one

    def __getstate__(self) -> dict[str, object]:
        """A table's pickle leaves out the fit behind it, which holds the whole sample."""
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def _as(self: _Table, quantity: str, heading: str, source: object) -> _Table:
        self._quantity, self._heading, self._source = quantity, heading, source
        return self

    @property
    def model(self) -> Names:
        """The names of the outcome and of the estimates, where statsmodels' tables look."""
        outcome = dict(self._facts).get("Outcome", self._title)
        return Names(outcome, list(self._estimates.names))

    @property
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        return [self._sample or {}] * len(self._estimates.values)

    def _page(self, style: Style) -> Page:
        estimates, facts = self._estimates, self._facts
        if estimates.quantiles and len(estimates.quantiles) == 1:
            facts += (("Quantile", f"{estimates.quantiles[0]:g}"),)
        table = estimates_table(estimates, style, heading=self._heading)
        notes = *style.legend(estimates), *self._notes, *warning_texts(estimates).values()
        return Page(self._title, facts, (table,), notes)

    def __repr__(self) -> str:
        return self.summary().as_text()
