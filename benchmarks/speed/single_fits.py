"""Plain quantile regression from arrays: cqreg's whole public call against the peers' solvers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import cqreg
from benchmarks.speed.peers import PEERS
from benchmarks.speed.timing import Result, best_time, check_loss, excess_loss, seconds

# Each kind of data, and the quantile at which it is fitted.
KINDS = {"normal": 0.5, "heavy tails": 0.9, "censored": 0.5}


def draw(kind: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Ten columns. Heavy tails come with heteroskedasticity, and censoring with four dummies."""
    random = np.random.default_rng(n)
    x = np.column_stack([np.ones(n), random.standard_normal((n, 9))])
    errors = random.standard_normal(n)
    if kind == "heavy tails":
        x[:, 1:5] = random.standard_t(3, (n, 4))
        errors = (1 + np.abs(x[:, 1])) * random.standard_t(2, n)
    if kind == "censored":
        x[:, 6:] = x[:, 6:] > [0, 0.5, 1, 1.5]
        return x, np.maximum(x.sum(axis=1) / 2 + errors, 0)
    return x, x.sum(axis=1) + errors


def _race(
    work: str, x: np.ndarray, y: np.ndarray, q: np.ndarray, peers: list[str], least: float
) -> Result:
    def losses(params: np.ndarray) -> np.ndarray:
        lines = zip(params.reshape(len(q), -1), q, strict=True)
        return np.array([check_loss(x, y, line, level) for line, level in lines])

    ours, fit = best_time(lambda: cqreg.QuantReg(y, x).fit(q, cov_type="none"), least_runs=3)
    lowest, times, cells = losses(fit.params.to_numpy().T), {}, {"cqreg": seconds(ours)}
    for name in peers:
        answer = PEERS[name](x, y, q if len(q) > 1 else q.item())
        if isinstance(answer, str):
            cells[name] = answer
            continue
        excess = excess_loss(lowest, losses(answer[1:]))
        cells[name] = seconds(answer[0]) + ("" if excess < 1e-6 else f" (+{excess:.0e})")
        if excess < 1e-3:
            times[name] = answer[0]
    fastest = min(times, key=times.get, default=peers[0])
    return Result.speed_up(work, ours, fastest, times.get(fastest, np.nan), least, peers=cells)


def small() -> Iterator[Result]:
    for kind, q in KINDS.items():
        work = f"One fit, n = 10,000, {kind}"
        yield _race(work, *draw(kind, 10**4), np.array([q]), list(PEERS), least=3)


def large() -> Iterator[Result]:
    """Against the peers that preprocess. The others take several times as long at this size."""
    peers = [name for name in PEERS if "pfn" in name or "preproc" in name]
    for n in (10**5, 10**6):
        for kind, q in KINDS.items():
            work, least = f"One fit, n = {n:,}, {kind}", 3 if kind == "heavy tails" else 4
            yield _race(work, *draw(kind, n), np.array([q]), peers, least)


def many_quantiles() -> Iterator[Result]:
    for n in (10**4, 10**5):
        for kind in ("normal", "heavy tails"):
            work = f"50 quantiles, n = {n:,}, {kind}"
            yield _race(work, *draw(kind, n), np.arange(1, 51) / 51, ["R pfnb"], least=3)


def dummies() -> Iterator[Result]:
    (x, y), random = draw("heavy tails", 10**5), np.random.default_rng(0)
    for levels in (51, 51):
        sizes = random.uniform(0.2, 1, levels)
        effects = np.eye(levels)[random.choice(levels, len(y), p=sizes / sizes.sum()), 1:]
        x, y = np.column_stack([x, effects]), y + effects @ random.standard_normal(levels - 1)
    yield _race("One fit, n = 100,000, 100 dummies", x, y, np.array([0.5]), list(PEERS), least=1)
