"""What a fitted distribution would be for other rows: changed, shifted, or from other data."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.design import Design
from cqreg._design.encoder import require_finite
from cqreg._design.links.graph import Dependence
from cqreg._design.new_data import new_frame
from cqreg._distributions import process
from cqreg._distributions.pooling import Pooler, Population
from cqreg._distributions.statistics import Reader, less
from cqreg._effects import marginal
from cqreg._effects.averages import Change, changes_in, why_no_derivative
from cqreg._effects.predictor import Predictor, Rows
from cqreg._effects.scenario import Scenario
from cqreg._errors import CQRegError, DataError, SpecificationWarning
from cqreg._fit.solution import Note
from cqreg._inference.bootstrap import Resampler, progress_bar
from cqreg._inference.estimates import Estimates
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted, listing
from cqreg._support.threads import on_threads, serial_blas, worker_count

# A marginal effect moves its variable by this share of a standard deviation each way.
_STEP = 0.1


@dataclass(frozen=True)
class Counterfactuals:
    """Pools any rows under a fit's `planes`, and under each of their `draws`.

    A draw's planes are pooled with that draw's row weights, which the `resampler` makes again
    from the seed. Without them the errors would miss the sampling of the rows themselves.
    """

    model: process.OnGrid
    predictor: Predictor
    reader: Reader
    planes: Array
    draws: Array | None
    resampler: Resampler
    n_jobs: int = -1
    progress: bool | None = None

    @cached_property
    def pooler(self) -> Pooler:
        return process.pooler_of(self.model, len(self.planes))

    @cached_property
    def sample(self) -> Scenario:
        return Scenario.at(self.predictor, process.response_of(self.model), "overall")

    def population(self, scenario: Scenario) -> Population:
        population = process.population_of(scenario.predictor, scenario.response, scenario.rows)
        require_finite(population.regressors, self.model._names)
        return population

    def values(self, population: Population) -> Array:
        pooled = self.pooler(self.planes, self.reader.within_limits(population))
        return self.reader(pooled, checked=True)

    def statistics(self, population: Population, *, resample: bool = True) -> Estimates:
        """Rows from outside the sample get weights of their own, if they are to `resample`."""
        sample, values = self.resampler, self.values(population)[None]
        estimates = Estimates(self.reader.names, values, seed=sample.seed)
        draws = self.draws
        if draws is None:
            return estimates
        rows, outside = self.reader.within_limits(population), population.places < 0
        ones = np.ones(outside.sum())
        apart = replace(sample, weights=ones, clusters=None, seed=sample.seed + 2**32)
        ratios = population.weights / np.where(outside, 1.0, sample.weights[population.places])

        def one(b: int) -> Array:
            if np.isnan(draws[b, :, 1]).any():  # The replication failed as a whole.
                return np.full(values.shape, np.nan)
            weights = sample.row_weights(b)[population.places]
            if len(ones):
                weights[outside] = apart.row_weights(b) if resample else 1.0
            found = self.reader(self.pooler(draws[b], rows, ratios * weights))
            return np.where(np.isnan(values), np.nan, found)

        workers = worker_count(self.n_jobs) if len(ratios) * len(self.planes) > 2e5 else 1
        results = []
        with serial_blas(), progress_bar(len(draws), self.progress and None, "pooling") as advance:
            for result in on_threads(one, range(len(draws)), workers):
                results.append(result)
                advance(1)
        return replace(estimates, draws=np.array(results))

    def of_sample(self, *, draws: bool = True) -> Estimates:
        """Of the fitted rows; where the model says nothing of those, of the outcome itself."""
        fit = self if draws else replace(self, draws=None)
        population = self.population(self.sample)
        if not self.model._ranks_follow_treatment:
            return fit.statistics(population)
        itself = np.array([[[1.0], [0.0]]])
        drawn = None if fit.draws is None else np.broadcast_to(itself, (len(fit.draws), 1, 2, 1))
        outcome = replace(population, regressors=self.predictor.design.outcome[None])
        return replace(self, planes=itself, draws=drawn).statistics(outcome)

    def doubt_notes(self, population: Population, scenario: str) -> list[Note]:
        return process.doubt_notes(
            process.doubt(self.pooler, self.planes, population), self._doubt, scenario
        )

    @cached_property
    def _doubt(self) -> float:
        return process.doubt(self.pooler, self.planes, self.population(self.sample))

    def under(
        self, at: object, shift: object, data: object, resample: bool
    ) -> tuple[Estimates, str, list[Note]]:
        """The statistics, the scenario in words, and the notes on it."""
        at, shift = _changes("at", at), _changes("shift", shift)
        scenario, words, notes = self.sample, [], list[Note]()
        self._require_treatment_set(at)
        places = np.flatnonzero(scenario.rows.present)
        if data is not None:
            rows, places, notes = _other_rows(self, data)
            scenario, new = replace(scenario, rows=rows), np.count_nonzero(places < 0)
            words.append(f"{counted(len(rows), 'row')} of other data")
            if new < len(rows):
                words[-1] += f" ({len(rows) - new:,} of them the sample's)"
            if new and resample and self.draws is not None and self.resampler.clusters is not None:
                notes.append(Note(_UNCLUSTERED, SpecificationWarning))
        scenario = _shifted(scenario, shift).setting(at) if at else _shifted(scenario, shift)
        words += [f"{name} = {value}" for name, value in at.items()]
        words += [f"{name} {amount:+g}" for name, amount in shift.items()]
        for name in at.keys() & shift.keys():
            raise CQRegError(f"{name!r} is both set in at= and moved in shift=. Keep one.")
        text = ", ".join(words) or "the sample as it is"
        population = replace(self.population(scenario), places=places)
        notes += [*self.doubt_notes(population, text), *_beyond_sample(scenario, [*at, *shift])]
        notes += _link_notes(scenario, [*at, *shift])
        estimates = self.statistics(population, resample=resample)
        return estimates, text, notes + self.reader.limit_notes(estimates.values, population.limits)

    def _require_treatment_set(self, at: Mapping[str, object]) -> None:
        design = self.predictor.design
        treatments = Dependence(design.sample.columns, design.links.edges).endogenous_variables
        unset = [name for name in treatments(design.parsed.equation) if name not in at]
        if self.model._ranks_follow_treatment and unset:
            raise CQRegError(
                f"This model leaves open who takes {listing(unset)}, so a scenario must set it "
                f"for everyone, as in under(at={{{unset[0]!r}: 1}}). For other scenarios with a "
                "continuous treatment, use cqiv."
            )

    def marginal_effects(
        self, variables: str | Iterable[str] | None, at: object
    ) -> tuple[dict[str, Estimates], list[Note]]:
        """Each variable's effect on every statistic."""
        held = _changes("at", at)
        if self.model._ranks_follow_treatment:
            raise CQRegError(
                "This model leaves open who takes the treatment, so it has no marginal effects on "
                "the distribution. Subtract two calls of under(at=...) that set the treatment."
            )
        scenario = self.sample.setting(held) if held else self.sample
        chosen, effects, notes = marginal.chosen_variables(scenario, variables), {}, []
        population = self.population(scenario)
        for name in chosen:
            for change in changes_in(scenario, name, relative=False):
                caution = why_no_derivative(scenario, change)
                if caution:
                    notes.append(Note(caution, SpecificationWarning))
                    change = replace(change, rise=np.zeros(change.rise.shape))
                ends, width = _ends(scenario, population, name, change)
                for end in ends if change.base is not None else ():
                    notes += self.doubt_notes(end, f"everyone at one level of {name}")[:1]
                low, high = map(self.statistics, ends)
                width = np.nan if caution else width
                draws = (
                    None
                    if low.draws is None or high.draws is None
                    else less(high.draws, low.draws) / width
                )
                effects[change.name] = replace(
                    low, values=less(high.values, low.values) / width, draws=draws
                )
        notes += map(Note, marginal.base_remarks(scenario, chosen, marginal.DYDX))
        return effects, notes + _link_notes(scenario, chosen)


_UNCLUSTERED = (
    "The other data's rows are resampled one by one, apart from the sample's clusters, so the "
    "errors may be too small. Pass resample=False if they are a whole population, or put both "
    "samples in one data frame and use decompose with cluster=."
)


def _changes(argument: str, given: object) -> Mapping[str, object]:
    if given is not None and not isinstance(given, Mapping):
        advice = " Give other rows as data=." if hasattr(given, "columns") else ""
        raise CQRegError(f"{argument} must be a dict, such as {{'educ': 12}}.{advice}")
    return given or {}


def _shifted(scenario: Scenario, amounts: Mapping[str, object]) -> Scenario:
    rows, changes = scenario.rows, {}
    for name, amount in amounts.items():
        scenario.require_variable(name, given=amounts)
        if name in scenario.factors:
            raise CQRegError(f"{name!r} is a factor, and cannot be shifted. Set its level in at=.")
        if not isinstance(amount, Real) or not np.isfinite(float(amount)):
            raise CQRegError(
                f"Give one number by which to shift {name!r}; got {amount!r}. For a change that "
                "differs by row, change a copy of the data and pass it as data=."
            )
        changes[name] = cols.as_numbers(rows.columns[name], name) + float(amount)
    return (
        replace(scenario, rows=scenario.predictor.changed(rows, changes)) if changes else scenario
    )


def _link_notes(scenario: Scenario, moved: list[str]) -> list[Note]:
    doubts = [Note(text, SpecificationWarning) for text in marginal.link_doubts(scenario, moved)]
    return doubts + [Note(text) for text in marginal.links_followed(scenario, moved)]


def _beyond_sample(scenario: Scenario, names: Iterable[str]) -> Iterator[Note]:
    for name in (n for n in names if n in scenario.rows.columns and n not in scenario.factors):
        seen, values = scenario.observed(name), scenario.rows.columns[name]
        share = weighted.mean((values < seen.min()) | (values > seen.max()), scenario.rows.weights)
        if share > 0.25:
            text = f"{name!r} lies outside the sample's range in {share:.0%} of the scenario's rows"
            yield Note(f"{text}, where only the formula's form decides the outcome.")


def _other_rows(fit: Counterfactuals, data: object) -> tuple[Rows, Positions, list[Note]]:
    """The complete rows of other data, and their places in the sample: -1 for a new row.

    A row of the sample keeps its control and its weight, however its regressors were changed.
    """
    predictor, response, own = fit.sample.predictor, fit.sample.response, fit.sample.rows
    design, frame, notes = predictor.design, new_frame(predictor.design, data), []
    places = _places_in_sample(design.whole, frame)
    places[~own.present[places]] = -1
    no_first_stage = 0.5 if predictor.fits and (places >= 0).all() else None
    rows = predictor.new_rows(frame, response, no_first_stage)
    if not len(rows):
        raise DataError("data has no row with all the variables that the model needs.")
    lost = len(frame) - len(rows)
    if lost:
        notes.append(Note(f"Left out of the other data as incomplete: {counted(lost, 'row')}."))
    places = places[rows.present]
    vhat = np.where(places < 0, rows.vhat, predictor.vhat[:, places])
    weights, name = (
        np.where(places < 0, 1.0, design.whole.weights[places]),
        design.specification.weights,
    )
    if name is not None and cols.has_column(frame, name):
        weights = cols.as_numbers(
            cols.plain(cols.named_column(frame, name)[rows.present], name), name
        )
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise DataError(f"The weights ({name}) of data must be zero or positive in every row.")
    elif name is not None and (places < 0).any():
        text = f"The fit is weighted, but data has no column {name!r}: its new rows count equally."
        notes.append(Note(text, SpecificationWarning))
    return replace(rows, vhat=vhat, weights=weights), places, notes


def _places_in_sample(design: Design, frame: pd.DataFrame) -> Positions:
    """Rows are the sample's if their labels are, and the outcome agrees: failing an outcome, some
    other column that varies. Labels alone would not do, as most frames are numbered from 0."""
    index, columns, none = design.sample.index, design.sample.columns, np.full(len(frame), -1)
    if frame.index.equals(index):
        places = np.arange(len(frame))
    elif index.is_unique and index.nlevels == frame.index.nlevels:
        places = index.get_indexer(frame.index)
    else:
        return none
    shared = [name for name in columns if name in frame.columns]
    outcome = [name for name in design.parsed.equation.outcome.names if name in shared]
    for name in outcome or shared:
        then = pd.Series(columns[name][places[places >= 0]])
        now = cols.named_column(frame, name)[places >= 0].reset_index(drop=True)
        if then.nunique() > 1 and (then.astype(object) == now.astype(object))[then.notna()].all():
            return np.asarray(places, np.int64)
    return none


def _ends(
    scenario: Scenario, population: Population, name: str, change: Change
) -> tuple[list[Population], float]:
    """The rows before and after a change, and how far apart they are in the variable's units.

    A number's terms move along their tangents, which stay within a logarithm's or a spline's
    domain. The step is shorter where it would move a term by much of its own spread.
    """
    start, weights, width = change.base, population.weights, 1.0
    if start is None:
        terms = population.regressors[change.at]
        spread = scenario.observed(name).astype(float).std()
        for term, rise in zip(terms, change.rise, strict=True):
            slope = np.sqrt(weighted.mean(rise**2, weights))
            if slope > 0:
                room = 2 * weighted.deviation(term, weights) / slope
                spread = min(spread, room) if room > 1e-6 * spread else spread
        width = 2 * _STEP * spread
        start = terms - change.rise * width / 2
    ends = []
    for terms in (start, start + change.rise * width):
        regressors = population.regressors.copy()
        regressors[change.at] = terms
        ends.append(replace(population, regressors=regressors))
    return ends, width
