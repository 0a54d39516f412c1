"""Powell's (1986) estimator: descend its non-convex objective from many starts; keep the best."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cqreg._errors import OK, Unidentified
from cqreg._models.quantile.fitter import Fitter
from cqreg._models.quantile.three_step import Steps, StoppingRule, beats, gain, three_step, verdict
from cqreg._models.shared.censored import NO_GAIN, CensoredSample, QuantileEstimate
from cqreg._solvers.quantile.problem import Plane
from cqreg._support.arrays import Array

# The perturbations are part of the estimator, so they do not follow the bootstrap's seed.
_SEED = 1986
# Perturbations, in rough standard errors.
_JUMPS = (1.0, 3.0, 10.0)
_MOST_RESTARTS = 45
_ROWS_FOR_RESTARTS = 200_000
_PROGRESS = 1e-12
# Where step 1 finds no rows, a fit must clear the limits for this share of the sample to count.
_LEAST_CLEAR = 0.05


@dataclass(frozen=True)
class _Search:
    """Powell's objective at one quantile, on the rows with weight, in whitened coordinates."""

    rows: Array
    y: Array
    weights: Array
    lower: Array
    upper: Array
    q: float

    def loss(self, plane: Array) -> float:
        residual = self.y - np.clip(plane @ self.rows, self.lower, self.upper)
        return float((residual * (self.q - (residual < 0))) @ self.weights)

    def line_minimum(self, plane: Array, direction: Array) -> tuple[int, float] | None:
        """The row at whose outcome the objective is lowest along a whole line, and the step.

        The objective is piecewise linear. Its slope rises where a fit passes the outcome and
        falls where a fit passes a limit (Fitzenberger 1997).
        """
        change = direction @ self.rows
        moving = np.flatnonzero(np.abs(change) > 1e-9 * np.linalg.norm(direction))
        if not len(moving):
            return None
        change, fit = change[moving], (plane @ self.rows)[moving]
        mass = self.weights[moving] * np.abs(change)
        steps, bends, slope = [(self.y[moving] - fit) / change], [mass], 0.0
        for limit, share, starts_beyond in (
            (self.lower[moving], self.q, change > 0),
            (self.upper[moving], 1 - self.q, change < 0),
        ):
            finite = np.isfinite(limit)
            steps.append(((limit - fit) / change)[finite])
            bends.append(-share * mass[finite])
            slope -= share * mass[starts_beyond & ~finite].sum()
        places = np.concatenate(steps)
        order = np.argsort(places)
        slopes = slope + np.cumsum(np.concatenate(bends)[order])
        heights = np.concatenate([[0.0], np.cumsum(slopes[:-1] * np.diff(places[order]))])
        best = order[np.where(order < len(moving), heights, np.inf).argmin()]
        return int(moving[best]), float(places[best])

    def descend(self, plane: Array) -> tuple[float, Array]:
        """Reach a vertex, then follow edges until none leads lower."""
        p = len(plane)
        edges, loss, turn, idle = np.eye(p), np.inf, 0, 0
        while idle < p:
            slot, filling = turn % p, turn < p
            turn, idle = turn + 1, idle + 1
            found = self.line_minimum(plane, edges[slot])
            if found is None:
                continue
            row, step = found
            trial = plane + step * edges[slot]
            there = self.loss(trial)
            if filling or there < loss * (1 - _PROGRESS):
                reach = edges @ self.rows[:, row]
                entering = edges[slot] / reach[slot]
                edges -= np.outer(reach, entering)
                edges[slot], plane, loss, idle = entering, trial, there, 1
        return self.loss(plane), plane


def powell(fitter: Fitter, q: float, steps: Steps, stopping: StoppingRule) -> QuantileEstimate:
    """Descend from the paper's fit and others; and from `auto`'s fit, if that is lower still."""
    sample, paper = fitter.sample, three_step(fitter, q, steps._replace(auto=False), stopping)
    best = _descended(sample, paper, _other_starts(sample, paper), restarts=True)
    if steps.auto:
        further = three_step(replace(fitter, opening=[]), q, steps, stopping)
        if beats(_objective(further), _objective(best)):
            best = _descended(sample, further, [], restarts=True)
    if not best.plane:
        return best
    saved = gain(fitter.objective_at_limit(q), _objective(best), stopping.rows)
    if steps.auto and not saved:
        return QuantileEstimate(q, NO_GAIN, diagnostics=paper.diagnostics)
    return replace(best, status=verdict(saved), gain=saved, shortfall=0.0, fresh=False)


def powell_again(
    fitter: Fitter, full: QuantileEstimate, steps: Steps, stopping: StoppingRule
) -> Plane | None:
    """A replication starts from the full sample's fit. That has many starts of its own."""
    assert full.plane is not None
    start = three_step(fitter, full.q, steps, stopping)
    return _descended(fitter.sample, start, [full.plane], restarts=False).plane


def _objective(estimate: QuantileEstimate) -> float:
    return float(estimate.diagnostics.get("objective", np.inf))


def _other_starts(sample: CensoredSample, three_step: QuantileEstimate) -> list[Plane]:
    """The uncensored fit, and fits at neighbouring quantiles on the rows that step 3 used."""
    q, rows = three_step.q, three_step.fitted_rows
    weights, reach = sample.weights if rows is None else sample.weights * rows, min(q, 1 - q) / 5
    neighbours = sample.problem.path(np.array([q - reach, q + reach]), weights)
    return [sample.problem.solve(q, sample.weights), *neighbours]


def _descended(
    sample: CensoredSample, three_step: QuantileEstimate, others: Sequence[Plane], restarts: bool
) -> QuantileEstimate:
    """Start from the three-step fit and from `others`; with `restarts`, perturb the best too."""
    q, problem, active = three_step.q, sample.problem, sample.active
    limits = sample.limits[active]
    y, weights = problem.outcome[active], sample.weights[active]
    lower, upper = np.broadcast_to(limits.lower, y.shape), np.broadcast_to(limits.upper, y.shape)
    search = _Search(problem.whitened.rows.compress(active, axis=1), y, weights, lower, upper, q)
    least = 0.0 if three_step.plane else _LEAST_CLEAR * len(y)
    best, lowest = three_step.plane, _objective(three_step)

    def consider(start: Array) -> None:
        nonlocal best, lowest
        loss, end = search.descend(start)
        if loss >= lowest * (1 - _PROGRESS):
            return
        plane = _settled(sample, Plane.determined(problem.whitened.original(end)), q)
        if not plane or (sample.margin(plane) > sample.rounding)[active].sum() < least:
            return
        if (loss := sample.objective(plane, q)) < lowest:
            best, lowest = plane, loss

    for start in filter(None, (three_step.plane, *others)):
        consider(problem.whitened.whiten(start.coefficients))
    random = np.random.default_rng(_SEED)
    mirror = -1.0 if problem.prefer_high else 1.0
    for k in range(min(_MOST_RESTARTS, 3 + _ROWS_FOR_RESTARTS // len(y)) if restarts else 0):
        if best is not None:
            size = _JUMPS[k % len(_JUMPS)] * lowest / weights.sum() / np.sqrt(len(y) * q * (1 - q))
            jump = 2 * size * mirror * random.standard_normal(len(search.rows))
            consider(problem.whitened.whiten(best.coefficients) + jump)
    if best is None:
        return three_step
    clear = active & (sample.margin(best) > sample.rounding)
    facts = {
        **three_step.diagnostics,
        "objective": lowest,
        "n_selected": int(np.count_nonzero(clear)),
    }
    facts.update(pct_above=sample.percent(clear), step_kept=np.nan)
    return replace(
        three_step,
        status=OK,
        plane=best,
        fitted_rows=clear,
        refit_rows=clear,
        cutoff=3 * sample.rounding,
        diagnostics=facts,
    )


def _settled(sample: CensoredSample, plane: Plane, q: float) -> Plane | None:
    """Refit the rows that the plane clears; None if they give no sound fit.

    That drops what they cannot determine, and settles ties as every other fit does.
    """
    clear = sample.active & (sample.margin(plane) > sample.rounding)
    with suppress(Unidentified):
        refitted = sample.fit(clear, q, plane)[0]
        no_worse = sample.objective(refitted, q) <= sample.objective(plane, q) * (1 + _PROGRESS)
        return refitted if no_worse or len(refitted.null) else plane
    return None
