"""The results: a distribution's statistics, the fitted distribution, and a decomposition."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from cqreg._catalogue import pickled
from cqreg._distributions.process import OnGrid, failure_notes, warned_of
from cqreg._distributions.scenarios import Counterfactuals
from cqreg._distributions.statistics import (
    DECILES,
    Reader,
    Statistics,
    difference,
    joined,
    quantile_name,
)
from cqreg._effects.marginal import DYDX
from cqreg._errors import CQRegError, DataError
from cqreg._fit.record import Extra, Record
from cqreg._fit.solution import Note
from cqreg._inference import hypotheses
from cqreg._inference.bootstrap import Resampler
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._report import layout, plots
from cqreg._report.statistics import sample_statistics
from cqreg._report.summary import SummaryWithFrames
from cqreg._report.table import Cell, Page, Row, Table
from cqreg._results import advice
from cqreg._results.base import Fitted
from cqreg._results.coefficients import EstimateTable
from cqreg._results.margins import MarginalEffects
from cqreg._saving import archive, documents, schema
from cqreg._saving.kinds import Fields, Many, Numbers, Optional, require
from cqreg._saving.schema import Saved
from cqreg._support import checks
from cqreg._support.arrays import Array, is_constant
from cqreg._support.habits import by_name, translating

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PARTS = ("total", "composition", "structure")
_NOUNS = {"total": "gap"} | dict.fromkeys(("base", "counterfactual", "other"), "distribution")


@dataclass(frozen=True)
class BesideSample(Extra):
    """The `values` (statistics, columns) of fitted distributions and of the sample's."""

    statistics: tuple[str, ...]
    columns: tuple[str, ...]
    values: Array

    @classmethod
    def of(cls, table: pd.DataFrame) -> BesideSample:
        return cls(tuple(table.index), tuple(table.columns), table.to_numpy())


@dataclass(frozen=True)
class Planes(Extra):
    """What other scenarios need of a fitted distribution: its `planes`, and their `draws`.

    `planes` is (levels, 2, k), and `draws` (B, levels, 2, k).
    """

    planes: Array
    draws: Array | None
    latent: bool


schema.store(
    "beside_sample",
    Fields(
        BesideSample,
        statistics=Many(schema.TEXT, "statistics"),
        columns=Many(schema.TEXT, "columns"),
        values=Numbers("statistics", "columns"),
    ).apart(),
)
schema.store(
    "planes",
    Fields(
        Planes,
        planes=Numbers("levels", 2, "regressors"),
        draws=Optional(Numbers(None, "levels", 2, "regressors")),
        latent=schema.FLAG,
    ).apart(),
)


class Unconditional(EstimateTable):
    """Statistics of the outcome's unconditional distribution. Intervals are percentile ones by
    default, as normal ones cover too little near a limit."""

    _estimates: Statistics
    _quantity, _heading = "Statistic", "estimate"
    _extras: ClassVar[tuple[type[Extra], ...]] = ()
    _advice = advice.ESTIMATES | by_name(
        {
            "under get_margeff": "Call it on the distribution that fit_distribution() returned. "
            "One call of under takes data=, at= and shift= together.",
            "predict fittedvalues resid": "A distribution has no rows. Use the model's fit().",
        }
    )

    def __init__(self, record: Record, model: Fitted) -> None:
        super().__init__(Statistics.of(record.estimates), record.title, record.facts)
        self._record, self._model = record, model

    @classmethod
    def _check(cls, record: Record) -> None:
        require(all(map(record.find, cls._extras)), "are incomplete", "extras")
        require(not record.estimates.quantiles, "are not expected", "quantiles")

    @property
    def model(self) -> Any:
        """The model, on the sample that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self._record.nobs

    @property
    def cov_type(self) -> str:
        """How the standard errors were computed."""
        return self._record.cov_type

    @property
    def beside_sample(self) -> pd.DataFrame | None:
        """The fitted deciles, mean and share at the limit beside the sample's, and the largest gap
        between the two distribution functions."""
        table = self._record.find(BesideSample)
        return table and pd.DataFrame(
            table.values, [*table.statistics], [*table.columns], copy=True
        )

    @translating(advice.INTERVAL_KEYWORDS)
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : {"percentile", "normal", "symmetric", "uniform"}
            ``"uniform"`` is a band that covers all the quantiles at once. The other statistics
            then have normal intervals.
        """
        return super().conf_int(alpha, method)

    def tidy(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """A long table, with a row for each statistic."""
        table = super().tidy(alpha, method)
        for places in self._estimates.places().values():
            table.loc[list(places.values()), "quantile"] = list(places)
        return table

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates, errors, tests and intervals, in statsmodels' columns."""
        table = super().summary_frame(alpha)
        table.iloc[:, -2:] = self.conf_int(alpha).to_numpy()
        return table

    def summary2(self, alpha: float = 0.05, **options: Any) -> SummaryWithFrames:
        """`summary`, with its facts and its estimates as data frames in ``tables``."""
        return super().summary2(alpha, **{**self._house_style, **options})

    @translating(advice.SAVE_KEYWORDS)
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results and their sample's columns to a file that `cqreg.load` reads."""
        archive.write(path, self._saved())

    def __reduce__(self) -> tuple[object, ...]:
        return pickled(self._saved(), type(self._model), type(self))

    @property
    def _origin(self) -> Unconditional:
        return self

    def _saved(self) -> Saved:
        return Saved(self._model._saved(), documents.public_name(type(self)), self._record)

    @property
    def _house_style(self) -> Mapping[str, Any]:
        return {"method": "percentile"}

    @property
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        return [sample_statistics(self._record)]

    def _page(self, style: layout.Style) -> Page:
        record = self._record
        tables, legend = self._tables(style)
        beside = record.find(BesideSample)
        if beside:
            rows = []
            for name, numbers in zip(beside.statistics, beside.values, strict=True):
                notation = style.notation(numbers, numbers[:0])
                cells = (Cell("" if np.isnan(x) else notation(x), (x,)) for x in numbers.tolist())
                rows.append(Row(name, tuple(cells)))
            tables.append(Table((beside.columns,), tuple(rows), title="Fitted beside the sample"))
        notes = layout.with_warnings((note for _, note in record.notes), self._estimates)
        return Page(record.title, record.facts, tuple(tables), (*legend, *notes))

    def _tables(self, style: layout.Style) -> tuple[list[Table], list[str]]:
        """The estimates, and their legend."""
        table = layout.estimates_table(self._estimates, style, heading=self._heading)
        return [table], style.legend(self._estimates)

    def _derived(
        self,
        title: str,
        estimates: Estimates,
        facts: Mapping[str, str],
        notes: Iterable[Note] = (),
    ) -> DistributionStatistics:
        """Other statistics of the same fit. The `facts` come first, and replace any so named."""
        record, notes = self._record, list(notes)
        record = replace(
            record,
            title=title,
            estimates=warned_of(estimates, notes),
            n_reported=len(estimates.names),
            nulls=(np.empty((0, len(estimates.names))),),
            facts=(*facts.items(), *(fact for fact in record.facts if fact[0] not in facts)),
            notes=tuple(dict.fromkeys((*record.notes, *((None, note.text) for note in notes)))),
            extras=tuple(extra for extra in record.extras if isinstance(extra, BesideSample)),
        )
        return DistributionStatistics(record, self._model)

    def _draw(
        self,
        processes: Sequence[Statistics],
        y_label: str,
        alpha: float,
        uniform: bool,
        ax: Axes | None,
    ) -> tuple[Figure, list[Axes], dict[str, Artist]]:
        figure, axes = plots.panels(len(processes), ax, share_y=True)
        handles: dict[str, Artist] = {}
        for panel, process in zip(axes, processes, strict=True):
            x = np.array(process.quantiles)
            handles |= plots.draw_process(
                panel, x, process, alpha, uniform=uniform, method="percentile"
            )
        plots.label_panels(axes, "Quantile", y_label, [each.names[0] for each in processes])
        return figure, axes, handles

    def _finish(
        self, figure: Figure, axes: list[Axes], handles: dict[str, Artist], legend: bool
    ) -> Figure:
        if legend and len(handles) > 1:
            plots.legend(figure, axes, handles)
        plots.caption(figure, axes, plots.warned(self._estimates.caveats))
        return figure


class DistributionStatistics(Unconditional):
    """A counterfactual distribution, a difference of two, or one part of a decomposition.

    Its `params` are the quantiles ``"q10"``, ..., the ``"mean"``, the share ``"at_limit"``, the
    range ``"q90-q10"`` and, for an outcome that is never negative, the ``"gini"`` coefficient.
    ``a - b`` gives the difference of two, with errors that allow for their dependence.
    """

    def __sub__(self, other: DistributionStatistics) -> DistributionStatistics:
        if not isinstance(other, DistributionStatistics):
            return NotImplemented
        if (self.draws is not None or other.draws is not None) and not self._shares_draws(other):
            raise CQRegError(
                "These distributions do not share their bootstrap draws, so their difference would "
                "have wrong errors. Fit both on the same rows with the same cov_type, reps, "
                "cluster and seed. For two separate samples, use cqreg.difference or decompose."
            )
        sides = [
            dict(each._record.facts).get("Scenario", "the sample as it is")
            for each in (self, other)
        ]
        facts = {"Scenario": f"({sides[0]}) less ({sides[1]})"}
        if self._model._setup.specification != other._model._setup.specification:
            facts["Less that of"] = repr(other._model).strip("<>")
        estimates = difference(self._estimates, other._estimates)
        notes = [Note(text) for _, text in other._record.notes]
        return self._derived("Difference of distributions", estimates, facts, notes)

    def _shares_draws(self, other: DistributionStatistics) -> bool:
        """Row labels alone would not do, as most samples are numbered from 0."""
        one, two = (each._model._setup.sample for each in (self, other))
        columns = (
            (one.columns[name], two.columns[name])
            for name in one.columns.keys() & two.columns.keys()
        )
        kinds = [(r.cov_type, r.estimates.seed) for r in (self._record, other._record)]
        draws = self._estimates.draws, other._estimates.draws
        return (
            kinds[0] == kinds[1]
            and len({None if each is None else len(each) for each in draws}) == 1
            and np.array_equal(
                np.asarray(self._record.clusters), np.asarray(other._record.clusters)
            )
            and one.index.equals(two.index)
            and any(
                pd.Series(a).equals(pd.Series(b)) and not is_constant(pd.factorize(a)[0])
                for a, b in columns
            )
        )

    def process_test(self, null: str = "constant") -> HypothesisTest:  # type: ignore[override]
        """Kolmogorov-Smirnov test over the quantiles.

        Parameters
        ----------
        null : {"constant", "zero", "positive", "negative"}
            What the estimate is at every quantile. For a difference, ``"zero"`` is no effect and
            ``"positive"`` is first-order dominance. The last two include zero.
        """
        return hypotheses.process(self._estimates.by_quantile(self._subject), null)

    def equality_test(self) -> HypothesisTest:  # type: ignore[override]
        """Wald test that the estimate is the same at every quantile."""
        return hypotheses.equality(self._estimates.by_quantile(self._subject))

    def interquantile(self, lower: float = 0.1, upper: float = 0.9) -> DistributionStatistics:
        """The `upper` quantile less the `lower`, both of which must be among those reported."""
        ends = [quantile_name(checks.share("q", q)) for q in (upper, lower)]
        high, low = (self._estimates.take(self._positions(name)) for name in ends)
        spread = difference(high, replace(low, names=high.names))
        return self._derived(self._title, replace(spread, names=("-".join(ends),)), {})

    def plot(  # type: ignore[override]
        self,
        *,
        alpha: float = 0.05,
        uniform: bool = True,
        legend: bool = True,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the estimates against the quantile, with confidence bands.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        uniform : bool
            Draw the uniform band around the pointwise one.
        legend : bool
        ax : matplotlib Axes, optional
            Where to draw.
        """
        facts, title = dict(self._record.facts), self._record.title
        process = self._estimates.by_quantile(facts.get("Scenario", title))
        y_label = (
            facts["Outcome"]
            if title.endswith("distribution")
            else f"Difference in {facts['Outcome']}"
        )
        figure, axes, handles = self._draw([process], y_label, alpha, uniform, ax)
        beside = self.beside_sample
        if isinstance(self, Distribution) and beside is not None:
            sample = beside["sample"].to_numpy()[: len(DECILES)]
            handles["Sample"] = axes[0].plot(DECILES, sample, "s", fillstyle="none", zorder=4)[0]
        return self._finish(figure, axes, handles, legend)

    @property
    def _subject(self) -> str:
        return f"the {self._record.title.lower()}"


class Distribution(DistributionStatistics):
    """The outcome's fitted distribution. Counterfactual ones follow from it without a new fit."""

    _extras = (Planes,)
    _model: OnGrid

    def under(
        self,
        at: Mapping[str, Any] | None = None,
        shift: Mapping[str, float] | None = None,
        data: Any = None,
        *,
        resample: bool = True,
    ) -> DistributionStatistics:
        """The distribution that the outcome would have if the regressors were different.

        Derived columns follow, and each row keeps its weight and its control.

        Parameters
        ----------
        at : dict, optional
            Values to give every row, such as ``{"union": 1}``.
        shift : dict, optional
            Amounts to add, such as ``{"educ": 1}``.
        data : data frame, optional
            Other rows. Those with the sample's row labels and outcomes count as the sample's,
            changed. New ones get their control from this first stage, and need the instruments.
        resample : bool
            Whether new rows are a sample of their own, or else a fixed population.
        """
        estimates, text, notes = self._counterfactuals.under(at, shift, data, resample)
        estimates = replace(estimates, caveats=self._estimates.caveats)
        notes += failure_notes(estimates)
        return self._derived("Counterfactual distribution", estimates, {"Scenario": text}, notes)

    def get_margeff(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        statistic: str | None = None,
    ) -> MarginalEffects:
        """The effect on the unconditional quantiles of raising a variable in every row.

        A number's effect is a central difference, over a tenth of its standard deviation each
        way. Factors and 0/1 variables get the difference between everyone at a level and
        everyone at the base.

        Parameters
        ----------
        variables : str or list of str, optional
            By default all.
        at : dict, optional
            Values to give every row first.
        statistic : str, optional
            One of the names in `params`, such as ``"gini"``, in place of the quantiles.
        """
        if statistic is not None:
            checks.choice("statistic", statistic, self._estimates.names)
        effects, notes = self._counterfactuals.marginal_effects(variables, at)
        picked = [
            Statistics.of(each).by_quantile("")
            if statistic is None
            else each.take([each.names.index(statistic)])
            for each in effects.values()
        ]
        found = joined(dict(zip(effects, picked, strict=True)))
        estimates = Estimates(
            tuple(effects), found.values, found.quantiles, found.many, found.draws,
            seed=found.seed, caveats=self._estimates.caveats,
        )  # fmt: skip
        notes += failure_notes(estimates)
        held = "".join(f", {name} = {value}" for name, value in (at or {}).items())
        facts = [
            fact for fact in self._record.facts if fact[0] in ("Model", "Outcome", "Inference")
        ]
        facts.insert(2, ("Effect on", f"unconditional {statistic or 'quantiles'}{held}"))
        remarks = tuple(note.text for note in notes if not note.category)
        described = DYDX.title, tuple(facts), remarks, sample_statistics(self._record)
        table = MarginalEffects(warned_of(estimates, notes), *described)
        return table._as(DYDX.quantity, DYDX.heading, self)

    @cached_property
    def _counterfactuals(self) -> Counterfactuals:
        """Of a fit that was saved. A new one has them already."""
        record, model, fit = self._record, self._model, self._record.extra(Planes)
        design, q = model._setup.design, tuple(self._estimates.places()[None])
        pairs, seed = record.cov_type == "pairs_bootstrap", record.estimates.seed
        resampler = Resampler(np.asarray, (), design.whole.weights, record.clusters, pairs, seed)
        reader, predictor = Reader.of(design, q, fit.latent), model._predictor(record)
        found = Counterfactuals(model, predictor, reader, fit.planes, fit.draws, resampler)
        saved = record.estimates.values[0]
        if not np.allclose(
            found.of_sample(draws=False).values[0], saved, 1e-4, 1e-4 * found.pooler.spread, True
        ):
            raise DataError(
                "The formula no longer gives the distribution that was saved: a function that it "
                "calls has changed. The tables still hold; restore the function, or fit again."
            )
        return found


class Decomposition(Unconditional):
    """The gap between two groups' distributions, in the part due to their regressors and the rest.

    Its own `params` and `bse` have a column for each part. ``gap["counterfactual"]``,
    ``gap["base"]`` and ``gap["other"]`` are the three distributions behind them.
    """

    _all: Statistics

    def __init__(self, record: Record, model: Fitted) -> None:
        """The record's estimates are `joined` parts: those in `PARTS`, and any others."""
        super().__init__(record, model)
        self._all = every = self._estimates
        shown = [k for k, name in enumerate(every.names) if name.rpartition(": ")[0] in PARTS]
        self._estimates = Statistics.of(every.take(shown))

    @classmethod
    def _check(cls, record: Record) -> None:
        super()._check(record)
        parts = [name.rpartition(": ")[0] for name in record.estimates.names]
        require(len(set(map(parts.count, PARTS)) | {0}) == 2, "lack a part", "names")
        require(set(PARTS) <= set(parts), "lack a part", "names")

    @property
    def total(self) -> DistributionStatistics:
        """The other group's distribution less the base's: composition plus structure."""
        return self["total"]

    @property
    def composition(self) -> DistributionStatistics:
        """What the base would gain from the other group's regressors, at its own coefficients."""
        return self["composition"]

    @property
    def structure(self) -> DistributionStatistics:
        """What the other group gains from having its own coefficients, and not the base's."""
        return self["structure"]

    def __getitem__(self, part: str) -> DistributionStatistics:  # type: ignore[override]
        """One part, or one of the distributions."""
        split = [name.rpartition(": ")[::2] for name in self._all.names]
        checks.choice("part", part, dict(split))
        own = self._all.take([k for k, (key, _) in enumerate(split) if key == part])
        own = replace(own, names=tuple(name for key, name in split if key == part))
        title = f"{part[:1].upper()}{part[1:]} {_NOUNS.get(part, 'effect')}"
        return self._derived(title, own, {"Scenario": part})

    def tidy(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """A long table, with a row for each part and statistic."""
        table = super().tidy(alpha, method).assign(term=self._flat_index.get_level_values(1))
        table.insert(0, "part", self._flat_index.get_level_values(0))
        return table

    def process_test(self, term: str = "total", null: str = "constant") -> HypothesisTest:
        """The `DistributionStatistics.process_test` of one part, which `term` names."""
        return self[term].process_test(null)

    def equality_test(self, terms: Any = "total") -> HypothesisTest:
        """The `DistributionStatistics.equality_test` of one part, which `terms` names."""
        return self[terms].equality_test()

    def plot(  # type: ignore[override]
        self,
        parts: str | Iterable[str] = PARTS,
        *,
        alpha: float = 0.05,
        uniform: bool = True,
        legend: bool = True,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the `parts` against the quantile, a panel each. The other arguments are as in
        `DistributionStatistics.plot`."""
        names = [parts] if isinstance(parts, str) else parts
        processes = [self[name]._estimates.by_quantile(name.capitalize()) for name in names]
        y_label = f"Gap in {dict(self._record.facts)['Outcome']}"
        return self._finish(*self._draw(processes, y_label, alpha, uniform, ax), legend)

    @property
    def _flat_index(self) -> pd.Index:
        pairs = [name.rpartition(": ")[::2] for name in self._estimates.names]
        return pd.MultiIndex.from_tuples(pairs, names=["part", "term"])

    def _labelled(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(PARTS), -1).T, self._names, PARTS, copy=True)

    @property
    def _names(self) -> list[str]:
        return list(self._flat_index.unique(1))

    def _tables(self, style: layout.Style) -> tuple[list[Table], list[str]]:
        """A column for each part, so that a statistic has one notation in all three."""
        estimates, names = self._estimates, self._names
        found = np.array(layout.entries(estimates, style), object).reshape(len(PARTS), -1).T
        shown, stacks = style.terms.shown(names), []
        for across in found[[names.index(name) for name in shown]]:
            notation = style.notation(*np.array([(each.value, each.error) for each in across]).T)
            stacks.append([replace(each, notation=notation).in_stack(style) for each in across])
        rows = layout.stacked_rows(map(style.terms.label, shown), stacks, style.depth(estimates))
        return [Table((PARTS,), rows, terms=tuple(names))], style.legend(estimates, stacked=True)
