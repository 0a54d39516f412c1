"""A model fitted at every level of a grid: its planes, their replications, and what they miss."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from cqreg._design.design import Design
from cqreg._design.groups import Group
from cqreg._design.limits import Limits
from cqreg._distributions.pooling import (
    NEAREST,
    Pooled,
    Pooler,
    Population,
    as_planes,
    grid_levels,
    typical_sizes,
)
from cqreg._distributions.statistics import DECILES, Reader
from cqreg._effects.predictor import Predictor, Rows
from cqreg._effects.responses import Response
from cqreg._errors import ConvergenceWarning, CQRegError, NotIdentifiedError, SpecificationWarning
from cqreg._fit import describe
from cqreg._fit.caveats import give_warnings
from cqreg._fit.clusters import cluster_notes
from cqreg._fit.first_stage import record_first_stage
from cqreg._fit.options import Inference, Quantiles
from cqreg._fit.pipeline import inference_fact
from cqreg._fit.record import Extra, FirstStageRecord, Record
from cqreg._fit.solution import Note, Solution
from cqreg._fit.support import support
from cqreg._inference.bootstrap import Resampler
from cqreg._inference.estimates import Estimates
from cqreg._results.base import Fitted
from cqreg._support.arrays import Array, Mask, Positions

# In shares of the rows. The benchmark `distributions` counts the false alarms that they give.
_TOLERATED_DOUBT, _TOLERATED_GAP = 0.05, 0.02
_TOLERATED_FAILURES = 0.05


class OnGrid(Fitted, Protocol):
    """What distributions ask of a model. `_models.shared.distributions` describes each member."""

    @property
    def _names(self) -> tuple[str, ...]: ...

    @property
    def _ranks_follow_treatment(self) -> bool: ...

    def _on_grid(
        self, levels: Quantiles, inference: Inference, clusters: Positions | None
    ) -> Solution: ...

    def _observed_cells(
        self, solution: Solution, rows: Rows
    ) -> Callable[[slice], Array] | None: ...


@dataclass(frozen=True)
class Request:
    """The checked arguments of `fit_distribution` and `decompose`."""

    q: tuple[float, ...]
    grid: int
    latent: bool
    inference: Inference

    def resampler(
        self,
        replicate: Callable[[Array], Array],
        shape: tuple[int, ...],
        design: Design,
        clusters: Positions | None,
    ) -> Resampler:
        pairs, seed = self.inference.cov_type == "pairs_bootstrap", self.inference.seed
        return Resampler(replicate, shape, design.whole.weights, clusters, pairs, seed)

    def facts(self, clusters: Positions | None) -> list[tuple[str, str]]:
        latent = [("Distribution of", "the latent outcome, within its limits")] * self.latent
        inference = inference_fact(self.inference, clusters)
        return [*latent, ("Grid", f"{self.grid} levels"), ("Inference", inference)]


@dataclass(frozen=True)
class GridFit:
    """A model's `solution` on the grid, and the same as `planes`.

    `planes` is (levels, 2, k), and `sizes` (k,).
    """

    model: OnGrid
    solution: Solution
    planes: Array
    sizes: Array
    first_stage: FirstStageRecord | None
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, model: OnGrid, request: Request, clusters: Positions | None) -> GridFit:
        design, inference = model._setup.design, request.inference
        solution = model._on_grid(Quantiles(grid_levels(request.grid), True), inference, clusters)
        width = len(solution.names) - solution.n_ancillary
        values = solution.values[:, :width]
        if np.isnan(values).all():
            raise NotIdentifiedError(
                f"The model of {design.outcome_name!r} is not identified at any level of the grid. "
                "fit() says why at any one of them."
            )
        regressors = (
            design.regressors.matrix if solution.regressors is None else solution.regressors
        )
        sizes = typical_sizes(regressors)
        nulls = solution.nulls and [null[:, :width] for null in solution.nulls]
        first_stage, notes = record_first_stage(design, solution, clusters)
        notes += [note for note in solution.notes if note.q is None]
        notes += _level_notes(solution.notes, request.grid)
        notes += support_notes(design, solution, inference, clusters)
        planes = as_planes(values, nulls, sizes)
        return cls(model, solution, planes, sizes, first_stage, tuple(notes))

    def replication(self) -> _Replication:
        return _Replication(self.solution.replicator(), self.planes, self.sizes)

    @cached_property
    def predictor(self) -> Predictor:
        estimates = Estimates(self.solution.names, self.solution.values)
        record = table_record("", estimates, (), (), "none", 0, None, self.first_stage)
        return self.model._predictor(record)

    def facts(self, nobs: int) -> list[tuple[str, str]]:
        design = self.model._setup.design
        return [("Model", self.solution.title), *describe.facts(design, self.solution, nobs)]


@dataclass(frozen=True)
class _Replication:
    """From a draw's row weights to planes. A level that the full sample lacks stays NaN."""

    replicate: Callable[[Array], Array]
    planes: Array
    sizes: Array

    def __call__(self, weights: Array) -> Array:
        drawn, planes = self.replicate(weights), self.planes.copy()
        identified = ~np.isnan(planes[:, 0, 0])
        if drawn.ndim == 2:  # Coefficients alone, which mean what they do in the full sample.
            drawn = as_planes(drawn[:, : len(self.sizes)], None, self.sizes)
        planes[identified] = drawn
        return planes


@contextmanager
def naming(group: Group) -> Iterator[None]:
    """Say in any error which group's fit raised it."""
    try:
        yield
    except CQRegError as error:
        raise type(error)(f"In the group {group.label}: {error}") from None


def response_of(model: Fitted) -> Response:
    return model._responses["censored"]


def pooler_of(model: OnGrid, grid: int) -> Pooler:
    design, tails_only = model._setup.design, model._ranks_follow_treatment
    return Pooler.of(design.outcome, design.weights, design.limits, grid, tails_only=tails_only)


def population_of(predictor: Predictor, response: Response, rows: Rows) -> Population:
    """Rows of the sample, changed or not."""
    specification, matrix = predictor.design.specification, predictor.matrix(rows, response)
    limits = Limits.of(specification.left, specification.right, rows.columns)
    return Population(matrix, rows.weights, limits, np.flatnonzero(rows.present))


def observed(design: Design, present: Mask) -> Callable[[Array], Pooled]:
    """The outcome's own distribution in the `present` rows, as a function of the rows' weights."""
    seen = design.sample.rows[design.whole.sample.rows]
    values, places = np.unique(design.outcome, return_inverse=True)
    at_limits = np.array([design.outcome == c for c in (design.limits.lower, design.limits.upper)])

    def under(weights: Array) -> Pooled:
        own = (weights * present)[seen] / (weights @ (present & seen))
        return Pooled(values, np.bincount(places, own), at_limits @ own)

    return under


def beside_sample(
    fit: GridFit, pooler: Pooler, rows: Rows, population: Population
) -> tuple[pd.DataFrame, list[Note]]:
    """The fitted statistics and the sample's, and a warning if the two distributions differ.

    The bar is on the largest gap between their distribution functions at an observed outcome.
    """
    design, cells = fit.model._setup.design, fit.model._observed_cells(fit.solution, rows)
    sample = observed(design, rows.present)(design.whole.weights)
    fitted = pooler(fit.planes, replace(population, cell_weights=cells))
    reader = Reader(DECILES, ("mean", "at_limit")[: 1 + bool(design.limits)])
    table = pd.DataFrame({"fitted": reader(fitted), "sample": reader(sample)}, list(reader.names))
    gaps = fitted.share_up_to(pooler.with_bin(sample.values)) - np.cumsum(sample.shares)
    worst, rows_worth = np.abs(gaps).argmax(), design.weights.sum() ** 2 / (design.weights**2).sum()
    table.loc["largest gap"] = abs(gaps[worst]), np.nan
    if abs(gaps[worst]) <= max(_TOLERATED_GAP, rows_worth**-0.5, 1 / len(fit.planes)):
        return table, []
    share = sample.shares[: worst + 1].sum()
    text = (
        f"The model misses the sample: it has {design.outcome_name!r} at or below "
        f"{sample.values[worst]:.6g} in {share + gaps[worst]:.1%} of the rows, and the sample in "
        f"{share:.1%}. Counterfactuals share that error. Add squares or interactions, or transform "
        "the outcome; if it is heaped there, read only the quantiles far from the heap."
    )
    return table, [Note(text, SpecificationWarning)]


def doubt(pooler: Pooler, planes: Array, population: Population) -> float:
    """How far the share at the limit falls if cells without an estimate take the nearest one."""
    if not population.limits or not (np.isnan(planes).any() or planes[:, 1].any()):
        return 0.0
    at_limit, copied = (pooler(planes, population, nearest=each) for each in (False, True))
    return float(at_limit.at_limits.sum() - copied.at_limits.sum())


def doubt_notes(own: float, of_sample: float, scenario: str) -> list[Note]:
    if not own > of_sample + _TOLERATED_DOUBT:
        return []
    text = (
        f"The scenario leaves the data ({scenario}). Where the sample is nearly all at the limit "
        "the model has no estimate, and the scenario's rows are put at the limit too: "
        f"{100 * own:.0f} points of its share there are in doubt. That share and the quantiles "
        "near it are biased toward the limit. Read the other quantiles, or try a smaller change."
    )
    return [Note(text, SpecificationWarning)]


def grid_notes(planes: Array, pooler: Pooler) -> list[Note]:
    """One count, in place of a warning for each level."""
    lost, partly = np.isnan(planes[:, 0, 0]), planes[:, 1].any(axis=1)
    if not (lost | partly).any():
        return []
    copied = pooler.sides[lost | partly] == NEAREST
    rules = {"put at the limit": not copied.all(), "copied from the nearest level": copied.any()}
    counts = {"for any row": lost.sum(), "for some rows": partly.sum()}
    where = " and ".join(f"{rows} at {count}" for rows, count in counts.items() if count)
    text = (
        f"There is no estimate {where} of the grid's {len(planes)} levels. Those quantiles are "
        f"{', or else '.join(rule for rule, used in rules.items() if used)}."
    )
    doubtful = np.count_nonzero(lost & (pooler.sides == NEAREST)) > len(planes) / 4
    return [Note(text, SpecificationWarning if doubtful else None)]


def support_notes(
    design: Design, solution: Solution, inference: Inference, clusters: Positions | None
) -> Iterator[Note]:
    """Those of `fit` on terms that few rows or clusters decide, once for all levels."""
    if not inference.bootstraps:
        return
    overall = np.zeros((1, len(solution.names)))
    whole = replace(solution, values=overall, quantiles=None, fitted_rows=None, nulls=None)
    basis = support(design, whole, inference, clusters)
    few = [] if clusters is None else cluster_notes(design, whole, clusters, "", basis.named)
    for note in (*basis.notes, *few):
        advice = "Read them with care, or cluster at a finer level."
        yield replace(note, text=re.sub(r"Fit with cov_type='jackknife'.*", advice, note.text))


def _level_notes(notes: Sequence[Note], grid: int) -> Iterator[Note]:
    """A model's warnings on single levels count only where they concern most of the grid."""
    warned = [note for note in notes if note.q is not None and note.category]
    count = len({note.q for note in warned})
    if count > grid / 2:
        middle = warned[len(warned) // 2]
        text = f"{count} of the grid's {grid} levels have a warning, such as this. {middle.text}"
        yield Note(text, middle.category)


def failure_notes(estimates: Estimates) -> list[Note]:
    if estimates.draws is None:
        return []
    reps = len(estimates.draws)
    lost = np.isnan(estimates.draws) & ~np.isnan(estimates.values)
    failed = int(lost.any(axis=(1, 2)).sum())
    if failed:
        text = f"{failed} of {reps} replications failed, and are left out of the standard errors."
        if failed <= _TOLERATED_FAILURES * reps:
            return [Note(text)]
        advice = "These may be too small: merge rare levels, or try cov_type='weighted_bootstrap'."
        return [Note(f"{text} {advice}", ConvergenceWarning)]
    return []


def warned_of(estimates: Estimates, notes: Iterable[Note]) -> Estimates:
    """Give the notes' warnings, and keep them with the estimates."""
    caveats = estimates.caveats + give_warnings(replace(note, q=None) for note in notes)
    return replace(estimates, caveats=tuple(dict.fromkeys(caveats)))


def table_record(
    title: str,
    estimates: Estimates,
    facts: Iterable[tuple[str, str]],
    notes: Iterable[Note],
    cov_type: str,
    nobs: int,
    clusters: Positions | None,
    first_stage: FirstStageRecord | None = None,
    extras: Iterable[Extra] = (),
) -> Record:
    """The record of one set of statistics, which saves as a fit's does. It gives no warnings."""
    width, remarks = len(estimates.names), tuple((None, note.text) for note in notes)
    return Record(
        title, estimates, width, cov_type, nobs, tuple(facts), remarks, (np.empty((0, width)),),
        {"status": np.array(["ok"])}, clusters, first_stage, None, (), tuple(extras),
    )  # fmt: skip
