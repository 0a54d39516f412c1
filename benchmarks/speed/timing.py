"""How a time is taken, and how it is set against its target."""

from __future__ import annotations

import multiprocessing
import os
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

_Value = TypeVar("_Value")

# Every contestant runs again and again for this long, and its best time counts. A fixed number
# of runs would let a slow spell of the machine cover all those of a quick contestant.
SECONDS = float(os.environ.get("CQREG_BENCH_SECONDS", "3"))


def best_times(*works: Callable[[], _Value], least_runs: int = 1) -> tuple[list[float], _Value]:
    """Contestants take turns, so that slow spells fall on all. The value is the last one's."""
    times: list[float] = []
    while len(times) < least_runs * len(works) or sum(times) < SECONDS * len(works):
        for work in works:
            started = time.perf_counter()
            value = work()
            times.append(time.perf_counter() - started)
    return [min(times[k :: len(works)]) for k in range(len(works))], value


def best_time(work: Callable[[], _Value], least_runs: int = 1) -> tuple[float, _Value]:
    (best,), value = best_times(work, least_runs=least_runs)
    return best, value


def timed_in_r(expression: str) -> str:
    """R code that reports the best time of `expression`, taken the same way, then its value."""
    return f"""
    times <- c()
    begun <- proc.time()[["elapsed"]]
    while (proc.time()[["elapsed"]] - begun < {SECONDS} * ifelse(length(times) < 3, 2, 1)) {{
      gc(full = FALSE)
      started <- Sys.time()
      value <- {expression}
      times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
    }}
    report(min(times), value)
    """


def isolated(work: Callable[..., _Value], *arguments: Any, timeout: float | None = None) -> _Value:
    """Run in a new process, which has its own peak memory and may crash or be cut short."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(work, arguments).get(timeout)


def peak_memory() -> float:
    """This process's peak in MB, with Python, its libraries and the data; NaN if unknown."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * float(peak[1] if peak else "nan") / 1e6


def check_loss(x: np.ndarray, y: np.ndarray, params: np.ndarray, q: float) -> float:
    residuals = y - x @ params
    return float(residuals @ (q - (residuals < 0)))


def excess_loss(ours: np.ndarray, theirs: np.ndarray) -> float:
    """How far a peer's check losses lie above cqreg's, at most. None may lie below."""
    excess = np.asarray(theirs) / ours - 1
    if np.any(excess < -1e-9):
        raise AssertionError(f"A peer's check loss is lower than cqreg's by {-excess.min():.1e}")
    return float(excess.max())


def seconds(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


@dataclass(frozen=True)
class Result:
    """`figure` is judged against `least` or `most`. It is NaN where the peer is absent."""

    work: str
    ours: str
    against: str
    figure: float
    unit: str = "× as fast"
    least: float | None = None
    most: float | None = None
    peers: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def speed_up(
        cls, work: str, ours: float, peer: str, theirs: float, least: float, **more: Any
    ) -> Result:
        against = f"{peer}: {'absent' if np.isnan(theirs) else seconds(theirs)}"
        return cls(work, seconds(ours), against, theirs / ours, least=least, **more)

    def line(self) -> dict[str, str]:
        target, met = "", True
        if self.least is not None:
            target, met = f"≥ {self.least:g}", self.figure >= self.least
        elif self.most is not None:
            target, met = f"≤ {self.most:g}", self.figure <= self.most
        known = not np.isnan(self.figure)
        return {
            "Work": self.work,
            "cqreg": self.ours,
            "Against": self.against,
            "Result": f"{float(f'{self.figure:.3g}'):g} {self.unit}" if known else "",
            "Target": f"{target}{', missed' if known and not met else ''}",
        }
