"""The bootstrap and the jackknife, for any estimator that is a function of row weights."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from cqreg._errors import CQRegError, Unidentified
from cqreg._inference import sandwich
from cqreg._solvers.jit import repeated
from cqreg._solvers.quantile.problem import SolverError
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.memory import free_memory
from cqreg._support.threads import on_threads, serial_blas, worker_count

# Seconds of work in one task: short enough for Ctrl-C and the bar, long enough to be worth sending.
_THREAD_TASK, _REMOTE_TASK = 0.03, 0.5
_ATTEMPTS = 5
_QUARTERED_REPS = 200


@runtime_checkable
class Batched(Protocol):
    """An estimator that can also run many replications in one call."""

    def many(self, weights: Array) -> tuple[Array, Mask]:
        """From (reps, nobs) weights: the draws, and which are left to do one at a time."""


@dataclass(frozen=True, eq=False)
class Resampler:
    """Replication b weights the rows, or the clusters, with child b of the seed's sequence.

    Two-way clusters take three bootstraps, each with its own `stream` of random numbers.

    `weights` is (n,), and `clusters` has each row's number.
    """

    replicate: Callable[[Array], Array]
    shape: tuple[int, ...]
    weights: Array
    clusters: Positions | None
    pairs: bool
    seed: int
    stream: tuple[int, ...] = ()

    def __sizeof__(self) -> int:
        """Dask sends an argument to each worker once, if it looks large."""
        return max(self.weights.nbytes * (1 + self.shape[-1]), 10**6)

    def row_weights(self, replication: int) -> Array:
        key = (replication, *self.stream)
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
        units = len(self.weights) if self.clusters is None else self.clusters.max() + 1
        if self.pairs:
            drawn: Array = np.bincount(random.integers(units, size=units), minlength=units)
        else:
            drawn = random.standard_exponential(units)
        return self.weights * (drawn if self.clusters is None else drawn[self.clusters])


@dataclass(frozen=True, eq=False)
class LeavingOut(Resampler):
    """Replication g leaves out cluster g, but for a `trace` that still determines its own dummy.

    If `quartered`, each four replications split the clusters at random and leave out a quarter
    each. Leaving out a few rows moves a quantile by a gap or two between residuals, so that its
    variance would be as noisy as those gaps in any size of sample (Shao and Wu, 1989).
    """

    quartered: bool = False
    trace: float = 1e-6

    @property
    def count(self) -> int:
        return len(self.weights) if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def reps(self) -> int:
        return _QUARTERED_REPS if self.quartered else self.count

    def row_weights(self, replication: int) -> Array:
        out = np.arange(self.count) == replication
        if self.quartered:
            random = np.random.default_rng([self.seed, replication // 4, *self.stream])
            out = random.permutation(self.count) % 4 == replication % 4
        kept = np.where(out, self.trace, 1.0)
        return self.weights * (kept if self.clusters is None else kept[self.clusters])

    def covariance(self, left_out: Array, values: Array) -> Array:
        """(G - 1)/G · Σ(b₋g - b)(b₋g - b)'. The other replications stand in for any that failed."""
        shifts = (left_out - values).reshape(len(left_out), -1)
        shifts[np.abs(shifts) <= 1e-12 * np.abs(values.ravel())] = 0.0
        good, groups = (
            np.count_nonzero(~np.isnan(shifts), axis=0),
            4 if self.quartered else self.count,
        )
        shifts = np.nan_to_num(shifts) * np.sqrt((groups - 1) / np.where(good > 1, good, np.nan))
        covariance: Array = shifts.T @ shifts
        return covariance


def _run(resampler: Resampler, replications: range) -> tuple[range, Array]:
    """A replication that fails stays NaN. It is never drawn again."""
    draws, left = np.empty((len(replications), *resampler.shape)), np.ones(len(replications), bool)
    with serial_blas():
        if isinstance(resampler.replicate, Batched):
            weights = np.array([resampler.row_weights(number) for number in replications])
            draws, left = resampler.replicate.many(weights)
        for k in np.flatnonzero(left):
            draws[k] = np.nan
            with suppress(Unidentified, SolverError, np.linalg.LinAlgError):
                draws[k] = resampler.replicate(resampler.row_weights(replications[k]))
    return replications, draws


def bootstrap(resampler: Resampler, reps: int, n_jobs: int, progress: bool | None) -> Array:
    """The draws, (reps, *shape), with NaN for those that failed."""
    groupings = [] if resampler.clusters is None else sandwich.groupings(resampler.clusters)
    if len(groupings) < 2:
        one_way = replace(resampler, clusters=groupings[0]) if groupings else resampler
        return _replicated("bootstrap", [(one_way, reps)], n_jobs, progress)[0]
    if reps <= (width := resampler.shape[-1]) + 1:
        raise CQRegError(
            f"A two-way bootstrap needs more replications than coefficients, and has {reps} for "
            f"{width}. Raise reps, or use cov_type='analytic'."
        )
    runs = [(replace(resampler, clusters=g, stream=(k,)), reps) for k, g in enumerate(groupings)]
    draws = _replicated("bootstrap", runs, n_jobs, progress)
    # The weights make a variance this much smaller than the formula with its G/(G - 1).
    counts = (grouping.max() + 1 for grouping in groupings)
    factors = ((count + (not resampler.pairs)) / (count - 1) for count in counts)
    scaled = [each * np.sqrt(factor) for each, factor in zip(draws, factors, strict=True)]
    centre = np.ma.masked_invalid(np.concatenate(draws)).mean(axis=0).filled(np.nan)
    combined: Array = centre + sandwich.combined_draws(scaled)
    return combined


def jackknife(plans: Sequence[LeavingOut], n_jobs: int, progress: bool | None) -> list[Array]:
    """For each plan, the estimates without each of its groups: (reps, *shape)."""
    found = _replicated("jackknife", [(plan, plan.reps) for plan in plans], n_jobs, progress)
    for estimates, plan in zip(found, plans, strict=True):
        failed = np.isnan(estimates).all(axis=-1).reshape(len(estimates), -1).any(axis=1)
        # A search may stall on weights so far apart, and yet succeed without those rows.
        for g in np.flatnonzero(failed):
            again = _run(replace(plan, trace=0.0), range(g, g + 1))[1][0]
            estimates[g] = np.where(np.isnan(estimates[g]), again, estimates[g])
    return found


def _replicated(
    name: str, runs: Sequence[tuple[Resampler, int]], n_jobs: int, progress: bool | None
) -> list[Array]:
    found = [np.empty((reps, *resampler.shape)) for resampler, reps in runs]
    with progress_bar(sum(map(len, found)), progress, name) as advance:
        for draws, (resampler, reps) in zip(found, runs, strict=True):
            started = time.perf_counter()
            with repeated(reps):
                draws[:1] = _run(resampler, range(1))[1]
            advance(1)
            seconds = time.perf_counter() - started
            for done, values in _in_parallel(resampler, reps, n_jobs, seconds):
                draws[done.start : done.stop] = values
                advance(len(done))
    return found


def _in_parallel(
    resampler: Resampler, reps: int, n_jobs: int, seconds_each: float
) -> Iterator[tuple[range, Array]]:
    backend, workers = get_active_backend(prefer="threads")[0], worker_count(n_jobs)
    if not getattr(backend, "uses_threads", False):
        parts = _parts(reps, _REMOTE_TASK / seconds_each, workers)
        return _on_backend(resampler, parts, n_jobs, backend.supports_return_generator)
    footprint = 8 * len(resampler.weights) * (4 * resampler.shape[-1] + 12)
    if footprint > 10**7:
        workers = max(1, min(workers, int(free_memory() / footprint)))
    parts = _parts(reps, _THREAD_TASK / seconds_each, workers)
    return on_threads(partial(_run, resampler), parts, workers)


def _parts(reps: int, longest: float, workers: int) -> Iterator[range]:
    """The replications after the first, in runs that shrink so that the workers end together."""
    first = 1
    while first < reps:
        size = max(1, int(min(longest, (reps - first) / (2 * workers))))
        yield range(first, first + size)
        first += size


def _on_backend(
    resampler: Resampler, parts: Iterable[range], n_jobs: int, streams: bool
) -> Iterator[tuple[range, Array]]:
    waiting, results = dict.fromkeys(parts), "generator" if streams else "list"
    for attempt in range(1, _ATTEMPTS + 1):
        pool = Parallel(n_jobs, return_as=results, batch_size=1, max_nbytes=None)
        try:
            for done, values in pool(delayed(_run)(resampler, part) for part in list(waiting)):
                del waiting[done]
                yield done, values
            return
        except CancelledError:
            # A Dask worker died with the only copy of the data. Send it again.
            if attempt == _ATTEMPTS:
                raise


@contextmanager
def progress_bar(
    total: int, progress: bool | None, name: str = "bootstrap"
) -> Iterator[Callable[[int], object]]:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if progress else 1
    with tqdm(total=total, desc=name, unit="rep", delay=delay, leave=bool(progress)) as bar:
        yield bar.update
