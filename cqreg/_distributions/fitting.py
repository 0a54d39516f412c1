"""`fit_distribution` and `decompose`, for any model that can be fitted on a grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cqreg._design.design import Design
from cqreg._design.groups import Group
from cqreg._distributions import process
from cqreg._distributions.pooling import Pooler, Population
from cqreg._distributions.results import BesideSample, Decomposition, Distribution, Planes
from cqreg._distributions.scenarios import Counterfactuals
from cqreg._distributions.statistics import Reader, difference, joined
from cqreg._effects.predictor import Predictor, Rows
from cqreg._errors import NO_ROWS, Unidentified
from cqreg._fit import describe
from cqreg._fit.record import Extra
from cqreg._fit.solution import Note
from cqreg._inference.bootstrap import bootstrap
from cqreg._inference.estimates import Estimates
from cqreg._support.arrays import Array, Mask, Positions

_SAMPLE_ITSELF = (
    "These are the sample's own statistics. The model gives the distribution under any treatment "
    "that is set for everyone, by under(at=...), but not who takes which."
)
_OWN_LIMITS = (
    "Each row keeps its own limit, so a difference in the groups' limits counts as composition. "
    "kind='latent' compares them within the limits that all rows share."
)


def fitted_distribution(
    model: process.OnGrid, request: process.Request, clusters: Positions | None
) -> Distribution:
    design, inference, draws = model._setup.design, request.inference, None
    fit = process.GridFit.of(model, request, clusters)
    resampler = request.resampler(np.asarray, fit.planes.shape, design, clusters)
    if inference.bootstraps:
        refitting = replace(resampler, replicate=fit.replication())
        draws = bootstrap(refitting, inference.reps, inference.n_jobs, inference.progress)
    reader = Reader.of(design, request.q, request.latent)
    scenarios = Counterfactuals(model, fit.predictor, reader, fit.planes, draws, resampler)
    scenarios = replace(scenarios, n_jobs=inference.n_jobs, progress=inference.progress)
    estimates, rows = scenarios.of_sample(), scenarios.sample.rows
    notes = [*fit.notes, *process.grid_notes(fit.planes, scenarios.pooler)]
    extras: list[Extra] = [Planes(fit.planes, draws, request.latent)]
    if model._ranks_follow_treatment:
        title, misses = "Sample distribution", [Note(_SAMPLE_ITSELF)]
    else:
        population = scenarios.population(scenarios.sample)
        table, misses = process.beside_sample(fit, scenarios.pooler, rows, population)
        title, extras = "Fitted distribution", [*extras, BesideSample.of(table)]
    notes += misses + process.failure_notes(estimates) + reader.heap_notes(estimates, design.limits)
    facts = [*fit.facts(len(rows)), *fit.solution.facts, *request.facts(clusters)]
    estimates = process.warned_of(estimates, notes)
    described = inference.cov_type, len(rows), clusters, fit.first_stage, extras
    results = Distribution(process.table_record(title, estimates, facts, notes, *described), model)
    results._counterfactuals = scenarios
    return results


@dataclass(frozen=True)
class _Side:
    """One group's `fit` and `rows`, those as a `population`, and how the fit meets its sample."""

    group: Group
    fit: process.GridFit
    pooler: Pooler
    rows: Rows
    population: Population
    table: pd.DataFrame
    notes: list[Note]

    @classmethod
    def of(
        cls,
        group: Group,
        model: process.OnGrid,
        shared: Population,
        request: process.Request,
        clusters: Positions | None,
    ) -> _Side:
        if clusters is not None:
            clusters = np.unique(clusters[group.rows], return_inverse=True)[1]
        with process.naming(group):
            fit, pooler = (
                process.GridFit.of(model, request, clusters),
                process.pooler_of(model, request.grid),
            )
        rows = fit.predictor.sample_rows(process.response_of(model))
        population = _population(shared, np.flatnonzero(group.rows)[rows.present], fit, rows)
        table, misses = process.beside_sample(fit, pooler, rows, population)
        # One group need not reach a limit. The whole sample is judged for that.
        on_limits = describe.censoring_notes(model._setup.design)
        notes = [note for note in fit.notes if note not in on_limits]
        return cls(
            group,
            fit,
            pooler,
            rows,
            population,
            table,
            notes + process.grid_notes(fit.planes, pooler) + misses,
        )


@dataclass(frozen=True)
class _Gap:
    """Gives Q(0, 0), Q(0, 1) and Q(1, 1), where Q(a, b) is group a's planes on group b's rows."""

    poolers: Sequence[Pooler]
    populations: Sequence[Population]
    reader: Reader

    def statistics(self, planes: Sequence[Array], weights: Array | None = None) -> Array:
        statistics = []
        for k, rows in zip((0, 0, 1), self.populations, strict=True):
            drawn = None if weights is None else weights[rows.places]
            pooled = self.poolers[k](planes[k], self.reader.within_limits(rows), drawn)
            statistics.append(self.reader(pooled, checked=weights is None))
        return np.array(statistics)


@dataclass(frozen=True)
class _Replication:
    """One draw of the weights serves both groups' fits and all three pools."""

    gap: _Gap
    refits: Sequence[tuple[Mask, Callable[[Array], Array]]]

    def __call__(self, weights: Array) -> Array:
        if not all(weights[rows].any() for rows, _ in self.refits):
            raise Unidentified(NO_ROWS)
        planes = [refit(weights[rows] / weights[rows].mean()) for rows, refit in self.refits]
        return self.gap.statistics(planes, weights)


def decomposition(
    model: process.OnGrid,
    groups: Sequence[Group],
    models: Sequence[process.OnGrid],
    request: process.Request,
    clusters: Positions | None,
) -> Decomposition:
    """`models` are those of the `groups`, the base first."""
    design, inference, response = model._setup.design, request.inference, process.response_of(model)
    # The terms are evaluated on the whole sample, so that each means the same in both groups.
    plain = Predictor.of(design, design.regressors.names)
    shared = process.population_of(plain, response, plain.sample_rows(response))
    sides = [_Side.of(*own, shared, request, clusters) for own in zip(groups, models, strict=True)]
    base, other = sides
    ranked = replace(other.rows, vhat=_at_same_ranks(other, base))
    counterfactual = _population(shared, other.population.places, base.fit, ranked)
    populations = base.population, counterfactual, other.population
    reader = Reader.of(design, request.q, request.latent)
    gap = _Gap([side.pooler for side in sides], populations, reader)
    values = gap.statistics([side.fit.planes for side in sides])
    levels = Estimates(reader.names, values, seed=inference.seed)
    if inference.bootstraps:
        refits = [(side.group.rows, side.fit.replication()) for side in sides]
        resampler = request.resampler(_Replication(gap, refits), values.shape, design, clusters)
        draws = bootstrap(resampler, inference.reps, inference.n_jobs, inference.progress)
        levels = replace(levels, draws=draws + 0 * values)
    before, between, after = (levels.take(at=[k]) for k in range(3))
    parts = {"total": difference(after, before), "composition": difference(between, before)}
    parts |= {"structure": difference(after, between)}
    parts |= {"base": before, "counterfactual": between, "other": after}

    notes = describe.censoring_notes(design) if model._traits.censoring else []
    for side in sides:
        notes += [
            n if n in base.notes and n in other.notes else _of(side.group, n) for n in side.notes
        ]
    own, of_base = (
        process.doubt(base.pooler, base.fit.planes, each) for each in populations[1::-1]
    )
    notes += process.doubt_notes(
        own, of_base, f"the rows of {groups[1].label}, fitted as {groups[0].label}"
    )
    notes += process.failure_notes(levels) + reader.heap_notes(levels, design.limits)
    notes += reader.limit_notes(values, design.limits)
    if not request.latent and any(np.ndim(limit) for _, limit in design.limits.sides):
        notes.append(Note(_OWN_LIMITS))
    notes, nobs = list(dict.fromkeys(notes)), len(base.rows) + len(other.rows)
    table = pd.concat([side.table.add_prefix(f"{side.group.label}: ") for side in sides], axis=1)
    facts = [*_gap_facts(design, base, other).items(), *request.facts(clusters)]
    described = facts, notes, inference.cov_type, nobs, clusters, None, [BesideSample.of(table)]
    estimates = process.warned_of(joined(parts), notes)
    return Decomposition(process.table_record("Decomposition", estimates, *described), model)


def _of(group: Group, note: Note) -> Note:
    return replace(note, text=f"{group.label}: {note.text}")


def _gap_facts(design: Design, base: _Side, other: _Side) -> dict[str, str]:
    solution, nobs = base.fit.solution, len(base.rows) + len(other.rows)
    sizes = (f"{side.group.label} ({len(side.rows):,} rows)" for side in (other, base))
    facts = {"Gap": " less ".join(sizes), "Model": solution.title}
    facts |= describe.facts(design, replace(solution, controls=None), design.whole.nobs)
    left_out = design.whole.nobs - nobs
    if left_out:
        facts["Observations"] = f"{nobs:,} ({left_out:,} more are in neither group's fit)"
    if solution.controls:
        terms = ", ".join(solution.names[k] for k in solution.control_terms)
        facts["First stage"] = f"{solution.controls.method._label}; each group has its own {terms}"
    return facts


def _population(
    shared: Population, places: Positions, fit: process.GridFit, rows: Rows
) -> Population:
    """The sample's rows at some `places`, with a fit's terms in the controls that `rows` have."""
    picked, controlled = np.searchsorted(shared.places, places), fit.predictor.controlled
    regressors = shared.regressors[:, picked]
    if controlled and controlled.terms:
        regressors = np.vstack([regressors, controlled.terms.encode(rows.columns, rows.vhat)])
    return Population(regressors, shared.weights[picked], shared.limits[picked], places)


def _at_same_ranks(other: _Side, base: _Side) -> Array:
    """For each of a group's controls, the base group's value at the same rank.

    A control stands for the rank of a row's unobservable in its own first stage. A residual's
    scale and shape belong to its group, so the base's coefficients do not apply to another's.
    """

    def ranks(control: Array, weights: Array) -> tuple[Array, Positions, Array]:
        values, places = np.unique(control, return_inverse=True)
        shares = np.bincount(places, weights) / weights.sum()
        return values, places, np.cumsum(shares) - shares / 2

    def ranked(side: _Side) -> dict[str, tuple[Array, Positions, Array]]:
        """By name, as the groups may have added their controls in another order."""
        controls, design = side.fit.solution.controls, side.fit.model._setup.design
        names = [own[0] for own in controls.variables(design).names] if controls else []
        return {n: ranks(v, side.rows.weights) for n, v in zip(names, side.rows.vhat, strict=True)}

    own, moved = ranked(other), np.empty(other.rows.vhat.shape)
    for shifted, (name, (values, _, levels)) in zip(moved, ranked(base).items(), strict=True):
        _, places, shares = own[name]
        shifted[:] = np.interp(shares, levels, values)[places]
    return moved
