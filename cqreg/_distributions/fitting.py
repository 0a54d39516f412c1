"""`fit_distribution` and `decompose`, for any model that can be fitted on a grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cqreg._design.groups import Group
from cqreg._distributions.pooling import Pooler, Population
from cqreg._distributions.process import (
    GridFit,
    OnGrid,
    Request,
    beside_sample,
    doubt,
    doubt_notes,
    failure_notes,
    grid_notes,
    pooler_of,
    population_of,
    response_of,
    table_record,
    with_warnings,
)
from cqreg._distributions.results import BesideSample, Decomposition, Distribution, Planes
from cqreg._distributions.scenarios import Counterfactuals
from cqreg._distributions.statistics import Reader, difference, joined
from cqreg._effects.predictor import Predictor, Rows
from cqreg._fit import describe
from cqreg._fit.extras import Extra
from cqreg._fit.solution import Note
from cqreg._inference.bootstrap import bootstrap
from cqreg._inference.estimates import Estimates
from cqreg._support.arrays import Array, Mask, Positions

_SAMPLE_ITSELF = (
    "These are the sample's own statistics. The model gives the distribution under any treatment "
    "that is set for everyone, by under(at=...), but not who takes which."
)


def fitted_distribution(
    model: OnGrid, request: Request, clusters: Positions | None
) -> Distribution:
    design, inference, draws = model._setup.design, request.inference, None
    fit = GridFit.of(model, request, clusters)
    resampler = request.resampler(np.asarray, fit.planes.shape, design, clusters)
    if inference.bootstraps:
        refitting = replace(resampler, replicate=fit.replication())
        draws = bootstrap(refitting, inference.reps, inference.n_jobs, inference.progress)
    reader, running = (
        Reader.of(design, request.q, request.latent),
        (inference.n_jobs, inference.progress),
    )
    scenarios = Counterfactuals(
        model, fit.predictor, reader, fit.planes, draws, resampler, *running
    )
    estimates, rows = scenarios.of_sample(), scenarios.sample.rows
    notes = [*fit.notes, *grid_notes(fit.planes, scenarios.pooler)]
    extras: list[Extra] = [Planes(fit.planes, draws, request.latent)]
    if model._ranks_follow_treatment:
        title, misses = "Sample distribution", [Note(_SAMPLE_ITSELF)]
    else:
        population = scenarios.population(scenarios.sample)
        table, misses = beside_sample(fit, scenarios.pooler, rows, population)
        title, extras = "Fitted distribution", [*extras, BesideSample.of(table)]
    notes += misses + failure_notes(estimates)
    facts = [*fit.facts(len(rows)), *fit.solution.facts, *request.facts(clusters)]
    estimates = with_warnings(estimates, notes)
    described = inference.cov_type, len(rows), clusters, fit.first_stage, extras
    results = Distribution(table_record(title, estimates, facts, notes, *described), model)
    results._counterfactuals = scenarios
    return results


@dataclass(frozen=True)
class _Side:
    """One group: its `rows` in the whole sample, how it is pooled, and its `population`."""

    rows: Mask
    pooler: Pooler
    population: Population


@dataclass(frozen=True)
class _Gap:
    """Q(a, b) is group a's planes on group b's rows. It gives Q(0, 0), Q(0, 1) and Q(1, 1)."""

    base: _Side
    other: _Side
    counterfactual: Population
    reader: Reader

    def statistics(self, planes: Sequence[Array], weights: Array | None = None) -> Array:
        lines = []
        sides = (self.base, self.base, self.other)
        populations = self.base.population, self.counterfactual, self.other.population
        for side, own, rows in zip(sides, (planes[0], *planes), populations, strict=True):
            drawn = None if weights is None else weights[rows.places]
            pooled = side.pooler(own, self.reader.within_limits(rows), drawn)
            lines.append(self.reader(pooled, checked=weights is None))
        return np.array(lines)


@dataclass(frozen=True)
class _Replication:
    """One draw of the weights serves both groups' fits and all three pools."""

    gap: _Gap
    refits: Sequence[Callable[[Array], Array]]

    def __call__(self, weights: Array) -> Array:
        parts = (weights[side.rows] for side in (self.gap.base, self.gap.other))
        planes = [refit(own / own.mean()) for refit, own in zip(self.refits, parts, strict=True)]
        return self.gap.statistics(planes, weights)


def decomposition(
    model: OnGrid,
    groups: Sequence[Group],
    models: Sequence[OnGrid],
    request: Request,
    clusters: Positions | None,
) -> Decomposition:
    """`models` are those of the `groups`, the base first."""
    design, inference, response = model._setup.design, request.inference, response_of(model)
    # The terms are evaluated on the whole sample, so that each means the same in both groups.
    plain = Predictor.of(design, design.regressors.names)
    everyone = plain.sample_rows(response)
    shared, fits, sides, own_rows = population_of(plain, response, everyone), [], [], []
    notes, tables = [], {}
    for group, own in zip(groups, models, strict=True):
        codes = (
            None if clusters is None else np.unique(clusters[group.rows], return_inverse=True)[1]
        )
        fit = GridFit.of(own, request, codes, f" in the group {group.label}")
        rows, pooler = fit.predictor.sample_rows(response), pooler_of(own, request.grid)
        population = _population(shared, np.flatnonzero(group.rows)[rows.present], fit, rows)
        tables[group.label], misses = beside_sample(fit, pooler, rows, population)
        found = [*fit.notes, *grid_notes(fit.planes, pooler), *misses]
        notes += [replace(note, text=f"{group.label}: {note.text}") for note in found]
        fits.append(fit)
        own_rows.append(rows)
        sides.append(_Side(group.rows, pooler, population))

    base, other = sides
    ranked = replace(own_rows[1], vhat=_at_same_ranks(own_rows[1], own_rows[0]))
    counterfactual = _population(shared, other.population.places, fits[0], ranked)
    doubts = (
        doubt(base.pooler, fits[0].planes, each) for each in (counterfactual, base.population)
    )
    notes += doubt_notes(
        *doubts, f"the rows of {groups[1].label} under the fit of {groups[0].label}"
    )
    reader = Reader.of(design, request.q, request.latent)
    gap, draws = _Gap(base, other, counterfactual, reader), None
    values = gap.statistics([fit.planes for fit in fits])
    if inference.bootstraps:
        replicate = _Replication(gap, [fit.replication() for fit in fits])
        resampler = request.resampler(replicate, values.shape, design, clusters)
        draws = (
            bootstrap(resampler, inference.reps, inference.n_jobs, inference.progress) + 0 * values
        )
    lines = Estimates(reader.names, values, draws=draws, seed=inference.seed)
    pools = dict(
        zip(
            ("base", "counterfactual", "other"),
            (lines.take(lines=[k]) for k in range(3)),
            strict=True,
        )
    )
    estimates = joined(
        {
            "total": difference(pools["other"], pools["base"]),
            "composition": difference(pools["counterfactual"], pools["base"]),
            "structure": difference(pools["other"], pools["counterfactual"]),
            **pools,
        }
    )
    notes += failure_notes(lines) + reader.limit_notes(values, design.limits)

    sizes = [len(rows) for rows in own_rows]
    facts = dict(
        describe.facts(design, replace(fits[0].solution, controls=None), design.whole.nobs)
    )
    if sum(sizes) < design.whole.nobs:
        facts["Observations"] = (
            f"{sum(sizes):,} ({design.whole.nobs - sum(sizes):,} more are in neither group's fit)"
        )
    if controls := fits[0].solution.controls:
        facts["First stage"] = f"{controls.method._label}, in each group"
    gap_fact = " less ".join(f"{groups[k].label} ({sizes[k]:,} rows)" for k in (1, 0))
    described = [
        ("Gap", gap_fact),
        ("Model", fits[0].solution.title),
        *facts.items(),
        *request.facts(clusters),
    ]
    table = pd.concat([each.add_prefix(f"{label}: ") for label, each in tables.items()], axis=1)
    record = table_record(
        "Decomposition", with_warnings(estimates, notes), described, notes, inference.cov_type,
        sum(sizes), clusters, extras=[BesideSample.of(table)],
    )  # fmt: skip
    return Decomposition(record, model)


def _population(shared: Population, places: Positions, fit: GridFit, rows: Rows) -> Population:
    """The sample's rows at some `places`, with a fit's terms in the controls that `rows` have."""
    picked, controlled = np.searchsorted(shared.places, places), fit.predictor.controlled
    regressors = shared.regressors[:, picked]
    if controlled and controlled.terms:
        regressors = np.vstack([regressors, controlled.terms.encode(rows.columns, rows.vhat)])
    return Population(regressors, shared.weights[picked], shared.limits[picked], places)


def _at_same_ranks(rows: Rows, base: Rows) -> Array:
    """For each of a group's controls, the base group's value at the same rank.

    A control stands for the rank of a row's unobservable in its own first stage. A residual's
    scale and shape belong to its group, so the base's coefficients do not apply to another's.
    """

    def ranks(control: Array, weights: Array) -> tuple[Array, Positions, Array]:
        values, places = np.unique(control, return_inverse=True)
        shares = np.bincount(places, weights) / weights.sum()
        return values, places, np.cumsum(shares) - shares / 2

    moved = np.empty(rows.vhat.shape)
    for line, own, theirs in zip(moved, rows.vhat, base.vhat, strict=True):
        (_, places, shares), (values, _, levels) = (
            ranks(own, rows.weights),
            ranks(theirs, base.weights),
        )
        line[:] = np.interp(shares, levels, values)[places]
    return moved
