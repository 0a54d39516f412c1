"""From an estimator's solution to a record: inference, facts and warnings, once for all models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from cqreg._design.clusters import split_ways
from cqreg._design.columns import distinct
from cqreg._design.design import Design
from cqreg._errors import NotIdentifiedError, NotIdentifiedWarning
from cqreg._fit import describe
from cqreg._fit.caveats import give_warnings, gravest_first
from cqreg._fit.clusters import cluster_notes, jackknife_plans, with_jackknife
from cqreg._fit.first_stage import record_first_stage
from cqreg._fit.options import Inference
from cqreg._fit.record import Record
from cqreg._fit.solution import Note, Solution, at_quantile
from cqreg._fit.support import support, uncertainty_notes
from cqreg._inference.bootstrap import Resampler, bootstrap
from cqreg._inference.estimates import Estimates, Freedom
from cqreg._inference.sandwich import cluster_counts, clustered
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions
from cqreg._support.checks import counted, listing
from cqreg._support.memory import require_memory


def require_room(design: Design, inference: Inference, n_quantiles: int) -> None:
    """Refuse a fit whose results cannot be held, before any of it is computed."""
    width = len(design.regressors.names) + len(design.parsed.control.terms)
    if design.selection is not None:
        width += len(design.selection.regressors.names)
    # Each quantile keeps a few one-byte flags for every row.
    job = f"A fit of {counted(n_quantiles, 'quantile')} on {counted(design.nobs, 'row')}"
    require_memory(n_quantiles * (design.nobs / 2 + width**2), job, "Fit fewer quantiles at once.")
    if inference.bootstraps:
        require_memory(
            4 * inference.reps * n_quantiles * width,
            f"A bootstrap of {inference.reps:,} replications",
            "Use fewer reps: 200 to 2,000 is usual.",
        )
    elif inference.cov_type != "none":
        require_memory(
            4 * (n_quantiles * width) ** 2,
            f"The covariance of {n_quantiles * width:,} estimates",
            "Fit fewer quantiles at once, or use the bootstrap.",
        )


def make_record(
    design: Design, solution: Solution, inference: Inference, clusters: Positions | None
) -> Record:
    levels = tuple(map(float, solution.quantiles.levels)) if solution.quantiles else None
    nulls = tuple(solution.nulls or (_null(design, solution, params) for params in solution.values))
    notes = _identification_notes(design, solution, nulls, levels)
    basis = support(design, solution, inference, clusters)
    notes += basis.notes
    first_stage, first_stage_notes = record_first_stage(design, solution, clusters)
    before = [*first_stage_notes, *solution.notes, *notes]
    if clusters is not None and inference.cov_type != "none":
        before += cluster_notes(design, solution, clusters, inference.cov_type, basis.named)
    before = gravest_first(before)
    caveats = give_warnings(before)

    many = bool(solution.quantiles and solution.quantiles.many)
    estimates = Estimates(
        solution.names,
        solution.values,
        levels,
        many,
        seed=inference.seed,
        high_leverage=basis.high_leverage,
    )
    plans, left_out = [], None
    if inference.cov_type == "jackknife":
        plans = jackknife_plans(design, solution, clusters, inference.seed)
        estimates, left_out = with_jackknife(estimates, design, solution, inference, plans)
    else:
        estimates = with_uncertainty(estimates, design, solution, inference, clusters)
    n_reported = len(solution.names) - solution.n_ancillary
    failed, after = uncertainty_notes(estimates.take(range(n_reported)), nulls, inference, left_out)
    estimates = replace(estimates, caveats=caveats + give_warnings(after))

    kept = solution.controls.kept if solution.controls else None
    rows = slice(None) if kept is None else kept
    nobs = design.whole.nobs if kept is None else int(kept.sum())
    facts = [*describe.facts(design, solution, nobs), *solution.facts]
    facts.append(
        ("Inference", inference_fact(inference, clusters, any(p.quartered for p in plans)))
    )
    return Record(
        solution.title,
        estimates,
        n_reported,
        inference.cov_type,
        nobs,
        tuple(facts),
        tuple((note.q, note.text) for note in before + after),
        nulls,
        _diagnostics(solution.diagnostics, failed),
        clusters,
        first_stage,
        solution.intercept,
        tuple(solution.control_terms),
        tuple(solution.extras),
        outcome_mean=float(weighted.mean(design.outcome[rows], design.weights[rows])),
    )


def _null(design: Design, solution: Solution, values: Array) -> Array:
    """The directions in which coefficients can move without changing the fit."""
    null = np.eye(len(values))[np.isnan(values)]
    if solution.slopes_only and (hidden := design.regressors.adding_to_constant()):
        constant = np.array([hidden.get(name, 0.0) for name in solution.names])
        null[np.flatnonzero(null @ constant)[-1:]] = constant
    return null


def _diagnostics(
    by_quantile: Sequence[Mapping[str, str | float]], failed: Array
) -> dict[str, Array]:
    names = dict.fromkeys(name for each in by_quantile for name in each)
    columns = {name: np.array([each.get(name, np.nan) for each in by_quantile]) for name in names}
    return {**columns, "failed_reps": failed}


def _collinearity_advice(design: Design, null: Array) -> str:
    """Another base helps only if each relation among several columns involves a dummy."""
    block = design.regressors
    dummies = [
        "[T." in name or distinct(column, 3) == 2
        for name, column in zip(block.names, block.matrix, strict=True)
    ]
    if all(
        any(compress(dummies, direction)) for direction in null if np.count_nonzero(direction) > 1
    ):
        return (
            ", as when a factor's base level lies at the limit. Choose another base, as in "
            "C(group, contr.treatment(base='b')), or merge levels."
        )
    return ". Try a quantile that selects more rows, or take one of these regressors out."


def _identification_notes(
    design: Design, solution: Solution, nulls: Sequence[Array], levels: tuple[float, ...] | None
) -> list[Note]:
    notes = []
    by_quantile = zip(levels or [None], solution.values, nulls, solution.diagnostics, strict=True)
    for q, values, null, diagnostics in by_quantile:
        if np.isnan(values).all():
            advice = solution.advice.get(q) or describe.identification_advice(design, q)
            text = f"The model{at_quantile(q)} is {diagnostics['status']}. {advice}"
        elif solution.slopes_only and (hidden := design.regressors.adding_to_constant()):
            text = (
                f"The coefficients of {listing(hidden)}{at_quantile(q)} are not identified: their "
                "columns add up to a constant, which this estimator differences away. Take '0 +' "
                "or '- 1' out of the formula, so that a factor gets a base level, or leave one of "
                "these columns out."
            )
        elif (null.any(axis=0) & ~np.isnan(values)).any():
            names = listing(np.array(solution.names)[null.any(axis=0)])
            text = (
                f"The coefficients of {names}{at_quantile(q)} are not identified: among the rows "
                f"selected their columns are collinear{_collinearity_advice(design, null)} t_test, "
                "predict and get_margeff still give what those rows determine."
            )
        elif np.isnan(values).any():
            names = listing(np.array(solution.names)[np.isnan(values)])
            text = (
                f"The coefficient of {names}{at_quantile(q)} is not identified: among the rows "
                "selected, the column is constant or collinear with others. The other coefficients "
                "describe those rows. Merge rare categories, or take the term out."
            )
        else:
            continue
        notes.append(Note(text, NotIdentifiedWarning, q))
    if np.isnan(solution.values).all():
        opening = "No quantile asked for is identified. " if len(notes) > 1 else ""
        nearest = -1 if design.limits.left is not None else 0
        raise NotIdentifiedError(opening + notes[nearest].text)
    return notes


def with_uncertainty(
    estimates: Estimates,
    design: Design,
    solution: Solution,
    inference: Inference,
    clusters: Positions | None,
) -> Estimates:
    """By a bootstrap or a formula."""
    values = estimates.values
    identified = ~np.isnan(values).all(axis=1)
    if inference.bootstraps:
        pairs = inference.cov_type == "pairs_bootstrap"
        resampler = Resampler(
            solution.replicator(),
            values[identified].shape,
            design.whole.weights,
            clusters,
            pairs,
            inference.seed,
        )
        draws = np.full((inference.reps, *values.shape), np.nan)
        draws[:, identified] = bootstrap(
            resampler, inference.reps, inference.n_jobs, inference.progress
        )
        return replace(
            estimates, draws=np.where(np.isnan(values), np.nan, draws), freedom=freedom_of(clusters)
        )
    if inference.cov_type == "none":
        return estimates
    return with_analytic_covariance(estimates, solution, clusters)


def with_analytic_covariance(
    estimates: Estimates, solution: Solution, clusters: Positions | None
) -> Estimates:
    values = estimates.values
    identified = ~np.isnan(values).all(axis=1)
    covariance, known = np.zeros((values.size,) * 2), np.repeat(identified, values.shape[1])
    if known.any():
        covariance[np.ix_(known, known)] = (
            solution.covariance(None)
            if clusters is None
            else clustered(solution.covariance, clusters, values.shape[1])
        )
    unknown = np.isnan(values.ravel())
    covariance[unknown] = covariance[:, unknown] = np.nan
    return replace(estimates, analytic=covariance, freedom=freedom_of(clusters))


def freedom_of(clusters: Positions | None) -> Freedom | None:
    """Two-way errors have the degrees of freedom of the way with fewer clusters."""
    if clusters is None or clusters.ndim == 1:
        return None
    return Freedom(min(cluster_counts(clusters)) - 1.0)


def inference_fact(
    inference: Inference, clusters: Positions | None, quartered: bool = False
) -> str:
    """`quartered` says that a jackknife left out many clusters at a time."""
    text = inference.cov_type.replace("_", " ")
    if inference.bootstraps:
        text += f", {counted(inference.reps, 'replication')}, seed {inference.seed}"
    counts = [] if clusters is None else cluster_counts(clusters)
    if counts and inference.cov_type != "none":
        names = [inference.cluster] if len(counts) == 1 else split_ways(inference.cluster)
        by = (f" of {name}" if isinstance(name, str) else "" for name in names)
        text += ", " + " and ".join(counted(count, "cluster") + next(by) for count in counts)
    if quartered:
        text += f", leaving out random quarters, seed {inference.seed}"
    elif inference.cov_type == "jackknife" and not counts:
        text += ", leaving out each row"
    return text
