"""Inference with few or unequal clusters: the jackknife, and the warning that advises it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cqreg._design.design import Design
from cqreg._errors import SpecificationWarning
from cqreg._fit.options import Inference
from cqreg._fit.solution import Note, Solution
from cqreg._inference import sandwich
from cqreg._inference.bootstrap import LeavingOut, jackknife
from cqreg._inference.estimates import Estimates, Freedom, effective_number
from cqreg._solvers.absorbed.factors import Runs
from cqreg._solvers.whitening import factorise, inverse_of
from cqreg._support.arrays import Array, Mask, Positions, is_constant
from cqreg._support.checks import listing
from cqreg._support.memory import require_memory
from cqreg._support.weighted import pulled_in

# The jackknife leaves out clusters one by one if there are this few; or up to the second number,
# if the estimator is smooth or they have so many rows on average.
_FEW_ENOUGH, _MOST_ALONE, _ENOUGH_ROWS = 100, 2000, 100
# More clusters than that are pooled into this many, to count the effective ones.
_POOLED = 500

_FEW_CLUSTERS, _FEW_IN_TWO_WAYS = 20, 5
# A term needs more effective clusters, the more of its variance is from what their rows share.
# benchmarks/replicate/clusters.py measures the coverage on either side of these.
_SHARED, _ENOUGH = (0.2, 0.6), (7.5, 15.5)
# So does one that a quarter of the clusters never vary: the shocks around it are hard to detect.
_ENOUGH_FOR_TREATMENT = 13.0
_ONE_DECIDES = 1.25
_MOST_NAMED = 6
_CURE = "Fit with cov_type='jackknife', whose intervals allow for that."


def jackknife_plans(
    design: Design, solution: Solution, clusters: Positions | None, seed: int
) -> list[LeavingOut]:
    """There is one, or three for two-way clusters."""
    weights, values = design.whole.weights, solution.values
    shape = values[~np.isnan(values).all(axis=1)].shape
    likelihood, replicate = solution.n_ancillary and not solution.quantiles, solution.replicator()
    plans = []
    for k, each in enumerate(
        [np.arange(len(weights))] if clusters is None else sandwich.groupings(clusters)
    ):
        count = int(each.max()) + 1
        alone = count <= _MOST_ALONE and (likelihood or count * _ENOUGH_ROWS <= len(each))
        alone = alone or count <= min(_FEW_ENOUGH, len(each) - 1) or count < 8
        plans.append(LeavingOut(replicate, shape, weights, each, False, seed, (k,), not alone))
    return plans


def with_jackknife(
    estimates: Estimates,
    design: Design,
    solution: Solution,
    inference: Inference,
    plans: list[LeavingOut],
) -> tuple[Estimates, Array]:
    """The estimates with its covariance, and its replications: (replication, quantile, name)."""
    values, left_out, parts = estimates.values, [], []
    for plan, found in zip(
        plans, jackknife(plans, inference.n_jobs, inference.progress), strict=True
    ):
        left_out.append(np.full((len(found), *values.shape), np.nan))
        left_out[-1][:, ~np.isnan(values).all(axis=1)] = found
        parts.append(plan.covariance(left_out[-1], values))
    covariance = (
        parts[0] if len(parts) == 1 else sandwich.combined(parts, values.shape[1], replicated=True)
    )
    estimates = replace(estimates, analytic=covariance)
    freedom = _freedom(design, solution, estimates, [_pooled(plan) for plan in plans[:2]])
    return replace(estimates, freedom=freedom), np.concatenate(left_out)


def _pooled(plan: LeavingOut) -> Positions:
    """Each row's cluster. Among very many, those that weigh most seldom share a random pool."""
    assert plan.clusters is not None
    if not plan.quartered or plan.count <= _POOLED:
        return plan.clusters
    pools: Positions = np.random.default_rng(plan.seed).permutation(plan.count) % _POOLED
    return pools[plan.clusters]


@dataclass(frozen=True)
class _Equation:
    """Least squares for one equation, which shows how each row bears on each coefficient.

    `columns` (p, rows) are its `regressors` less any absorbed effects, or their fits on the
    instruments. `places` maps their positions to those of the estimates, and `rows` are the
    equation's among the whole sample.
    """

    design: Design
    regressors: Array
    columns: Array
    places: dict[int, int]
    rows: Mask | slice
    weights: Array

    @classmethod
    def all_of(cls, design: Design, solution: Solution) -> list[_Equation]:
        """The outcome's equation, and then any selection equation that is among the estimates."""
        reported = solution.names[: len(solution.names) - solution.n_ancillary]
        regressors, names, first = solution.regressors, reported, design.endogeneity
        if regressors is None:
            regressors, names = design.regressors.matrix, design.regressors.names
        columns = design.absorbed.within(regressors) if design.absorbed else regressors
        if solution.regressors is None and first and first.values.shape[1] == design.nobs:
            instruments = first.regressors.matrix
            moments = instruments @ (columns * design.weights).T
            columns = (_inverse(instruments, design.weights) @ moments).T @ instruments
        if solution.slopes_only:
            columns = np.vstack([columns, np.ones(design.nobs)])
        places = {k: reported.index(name) for k, name in enumerate(names) if name in reported}
        whole = design.whole
        rows = slice(None) if whole is design else design.sample.rows[whole.sample.rows]
        found = [cls(design, regressors, columns, places, rows, design.weights)]
        names, matrix = whole.regressors.names, whole.regressors.matrix
        if design.selection and solution.names[len(reported) :][: len(names)] == names:
            places = {k: len(reported) + k for k in range(len(names))}
            found.append(cls(whole, matrix, matrix, places, slice(None), whole.weights))
        return found

    @cached_property
    def inverse(self) -> Array:
        return _inverse(self.columns, self.weights)

    def influence(self, columns: int | list[int]) -> Array:
        """Rows of (X'WX)⁻¹X'W."""
        influence: Array = self.inverse[columns] @ self.columns
        influence *= self.weights
        return influence

    @cached_property
    def residuals(self) -> Array:
        """Clipped, as a few outliers would hide what the others share, and standardised."""
        outcome, absorbed = pulled_in(self.design.outcome), self.design.absorbed
        outcome = absorbed.within(outcome[None])[0] if absorbed else outcome
        rest = outcome - (self.inverse @ (self.columns @ (self.weights * outcome))) @ self.columns
        rest = np.clip(rest, *np.quantile(rest, [0.05, 0.95]))
        standardised: Array = (rest - rest.mean()) / (rest.std() or 1.0)
        return standardised


def _inverse(columns: Array, weights: Array) -> Array:
    """(X'WX)⁻¹, with zeros for the columns that depend on earlier ones."""
    factor = factorise(columns, weights)
    root = np.zeros((len(columns), len(factor.upper)))
    root[factor.kept] = inverse_of(factor.upper)
    inverse: Array = root @ root.T / weights.sum()
    return inverse


def _freedom(
    design: Design, solution: Solution, estimates: Estimates, ways: list[Positions]
) -> Freedom:
    """Each estimate's effective clusters, among the rows that its quantile fitted."""
    (n_quantiles, p), (outcome, *others) = (
        estimates.values.shape,
        _Equation.all_of(design, solution),
    )
    fitted = [
        outcome if rows is None or rows.all() or not rows.any() else _on(outcome, rows)
        for rows in solution.fitted_rows or [None]
    ]
    if all(each is outcome for each in fitted):
        fitted = [outcome]
    counts = [int(way.max()) + 1 for way in ways]
    job = f"A jackknife of {p:,} coefficients"
    require_memory(sum(counts) * len(fitted) * p**2, job, "Absorb large factors, or bootstrap.")
    variances = np.nan_to_num(estimates.errors**2)
    variances = variances if len(fitted) == n_quantiles else variances.max(axis=0, keepdims=True)
    parts = tuple(
        np.array([_parts([own, *others], way, v) for own, v in zip(fitted, variances, strict=True)])
        for way in ways
    )
    return Freedom(min(counts) - 1.0, parts, np.eye(n_quantiles * p).reshape(-1, n_quantiles, p))


def _on(equation: _Equation, rows: Mask) -> _Equation:
    return replace(equation, weights=equation.weights * rows)


def _parts(equations: list[_Equation], clusters: Positions, variances: Array) -> Array:
    """Each cluster's sum of aa', as (cluster, p, p), on the scale of the estimates' `variances`.

    A parameter without a column, such as sigma, rests on all rows alike.
    """
    count, p, outcome = clusters.max() + 1, len(variances), equations[0]
    parts, sizes = (
        np.zeros((count, p, p)),
        np.bincount(clusters[outcome.rows], outcome.weights**2, count),
    )
    parts[:, range(p), range(p)] = np.outer(sizes / sizes.sum(), variances)
    for equation in equations:
        places, runs = list(equation.places.values()), Runs.of(clusters[equation.rows])
        influence = equation.influence(list(equation.places))
        totals = np.einsum("ji,ji->j", influence, influence)
        known = (totals > 0) & (variances[places] > 0)
        scale = np.median(variances[places][known] / totals[known]) if known.any() else 1.0
        for cluster, rows in zip(runs.levels, np.split(runs.rows, runs.starts[1:-1]), strict=True):
            parts[cluster][np.ix_(places, places)] = (
                scale * influence[:, rows] @ influence[:, rows].T
            )
        absent = np.setdiff1d(np.arange(count), runs.levels)
        parts[np.ix_(absent.tolist(), places, places)] = 0.0
    return parts


def cluster_notes(
    design: Design,
    solution: Solution,
    clusters: Positions,
    cov_type: str,
    named: Collection[str] = (),
) -> list[Note]:
    """Warnings on terms with too few effective clusters, but for those already `named`."""
    ways, equation = sandwich.ways(clusters), _Equation.all_of(design, solution)[0]
    count, few, one = min(sandwich.cluster_counts(clusters)), dict[str, float](), []
    for way in ways:
        terms = _effective_clusters(equation, solution, way[equation.rows], named)
        for name, plain, number, enough in terms:
            if plain < _ONE_DECIDES:
                one.append(name)
            # Two-way tests have allowed for `count` already.
            elif number < (enough if len(ways) == 1 else min(enough, count / 3)):
                few[name] = min(number, few.get(name, np.inf))
    notes = []
    if one:
        text = (
            f"In effect one cluster decides {listing(dict.fromkeys(one))}. One cluster shows no "
            "spread, so no interval or test can be trusted there. Cluster at a finer level, or "
            "take the term out."
        )
        notes.append(Note(text, SpecificationWarning))
    listed = ", ".join(
        f"{n!r} ({few[n]:.1f})" for n in sorted(few, key=few.__getitem__)[:_MOST_NAMED]
    )
    listed += f" and {len(few) - _MOST_NAMED} more" if len(few) > _MOST_NAMED else ""
    text = f"There are few effective clusters for {listed}: most of the weight lies in a few"
    scarce = count < (_FEW_CLUSTERS if len(ways) == 1 else _FEW_IN_TWO_WAYS)
    if scarce:
        text = f"There are only {count} clusters{' in one way' * (len(ways) > 1)}"
        if few and min(few.values()) < count - 1:
            text += f", and in effect fewer for {listed}"
    if (few or scarce) and cov_type != "jackknife":
        text = f"{text}. Clustered errors then tend to be too small. {_CURE}"
        notes.append(Note(text, SpecificationWarning))
    return notes


def _effective_clusters(
    equation: _Equation, solution: Solution, clusters: Positions, named: Collection[str]
) -> Iterator[tuple[str, float, float, float]]:
    """For each slope: its name, its effective clusters without ρ and with it, and those it needs.

    A cluster's part of the variance is Σa² + ρ(Σa)², for errors that have a correlation ρ within it
    (Carter, Schnepel and Steigerwald, 2017). Absorbing the clusters' effects makes Σa zero. What
    is left is shared by the rows with one value of the regressor, as in a state before a law.
    """
    largest, first = np.bincount(clusters).max(), equation.design.endogeneity
    for column, place in equation.places.items():
        regressor, name = equation.regressors[column], solution.names[place]
        nuisance = place in solution.control_terms or (
            is_constant(regressor) and len(equation.places) > 1
        )
        if nuisance or name in named or np.isnan(solution.values[:, place]).all():
            continue
        influence = equation.influence(column)
        own = np.bincount(clusters, influence**2)
        number = float(effective_number(own))
        if not number < _ENOUGH[1] * largest:
            continue
        whole = np.zeros_like(clusters)
        parts = own + _shared(equation.residuals, influence, clusters, whole)[0]
        endogenous = first and name in first.encoder.names
        key = first.regressors.matrix[-1] if first and endogenous else regressor
        least = 0.0
        if (
            number < 10 * _ENOUGH[1]
            and len(key) == len(clusters)
            and _repeats(key[clusters == own.argmax()])
        ):
            values = pd.factorize(key)[0]
            cells = pd.factorize(clusters * (values.max() + 1) + values)[0]
            shared, owners = _shared(equation.residuals, influence, cells, clusters, 2.5)
            parts += np.bincount(owners, shared, len(parts))
            least = _ENOUGH_FOR_TREATMENT * bool(np.mean(np.bincount(owners) == 1) >= 0.25)
        enough = max(least, float(np.interp(1 - own.sum() / parts.sum(), _SHARED, _ENOUGH)))
        if effective_number(influence**2) > 1.5 * number:  # Else it is a matter of outlying rows.
            yield name, number, float(effective_number(parts)), enough


def _repeats(values: Array) -> bool:
    return 4 * len(np.unique(values)) <= 3 * len(values)


def _shared(
    residuals: Array, influence: Array, groups: Positions, outer: Positions, doubt: float = 0.0
) -> tuple[Array, Positions]:
    """Each group's ρ(Σa)², and its `outer` group. ρ is from the analysis of variance in those.

    It is lowered by `doubt` times the standard error that it has if it is zero.
    """
    sizes, around = np.bincount(groups), np.bincount(outer)
    owners = np.zeros(len(sizes), np.int64)
    owners[groups] = outer
    sums = np.bincount(groups, residuals)
    between = (sums**2 / np.maximum(sizes, 1)).sum()
    spare = len(groups) - np.count_nonzero(sizes)
    if spare < len(groups) / 4:
        return np.zeros(len(sizes)), owners
    within = (residuals @ residuals - between) / spare
    between -= (np.bincount(owners, sums, len(around)) ** 2 / np.maximum(around, 1)).sum()
    degrees = np.count_nonzero(sizes) - np.count_nonzero(around)
    excess = between - within * (degrees + doubt * np.sqrt(2 * degrees))
    rows = len(groups) - (sizes**2 / np.maximum(around[owners], 1)).sum()
    ratio = max(excess, 0.0) / max(rows * within, 1e-9)
    return ratio * np.bincount(groups, influence) ** 2, owners
