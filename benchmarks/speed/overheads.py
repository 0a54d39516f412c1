"""What comes before a fit: compiling, starting a process, and reading a file."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cqreg
from benchmarks.speed.timing import Result, best_times, seconds

_DEPENDENCIES = (
    "import formulaic, joblib, numba, numpy, pandas, psutil, scipy.linalg, scipy.special"
)
_EVERY_MODEL = """
import cqreg
budget, mroz = cqreg.datasets.load_budget(), cqreg.datasets.load_mroz()
for model in (cqreg.cqiv, cqreg.scfcq, cqreg.quantreg, cqreg.ivqr, cqreg.blundell_powell):
    model("alcohol ~ nkids | logexp ~ logincome", budget).fit(0.6)
cqreg.tobit("alcohol ~ nkids | logexp ~ logincome", budget).fit()
for model in (cqreg.heckman, cqreg.ahn_powell, cqreg.chen_khan, cqreg.qregsel):
    model("lwage ~ educ + exper", mroz, selection="inlf ~ educ + exper + age + nwifeinc").fit()
for model in (cqreg.mmqreg, cqreg.rifreg):
    model("food ~ logexp", budget, absorb="age").fit()
"""


def start_up() -> Iterator[Result]:
    """A later run of the demo is timed with everything compiled, which is its quickest."""

    def python(*arguments: str, cache: str = "") -> None:
        settings = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
        settings.update({"NUMBA_CACHE_DIR": cache} if cache else {})
        subprocess.run([sys.executable, *arguments], env=settings, check=True, capture_output=True)

    def first_and_second(*arguments: str) -> np.ndarray:
        with tempfile.TemporaryDirectory() as cache:
            clock = [time.perf_counter()]
            for _ in range(2):
                python(*arguments, cache=cache)
                clock.append(time.perf_counter())
        return np.diff(clock)

    demo = "-m", "cqreg", "demo"
    starts = partial(python, *demo), partial(python, "-c", _DEPENDENCIES)
    later, imports = best_times(*starts, least_runs=5)[0]
    work, against = "cqreg demo, in a new process", f"the imports: {seconds(imports)}"
    yield Result(work, seconds(later), against, later - imports, "s more", most=1)
    against, (first, second) = f"once compiled: {seconds(later)}", first_and_second(*demo)
    work = "cqreg demo, the first time ever"
    yield Result(work, seconds(first), against, first / later, "× the time", most=5)
    yield Result(
        "cqreg demo, the second time", seconds(second), against, second / later, "× the time"
    )
    wait = -np.diff(first_and_second("-c", _EVERY_MODEL)).item()
    work, against = "All waits in a first fit of every model", f"the demo: {seconds(later)}"
    yield Result(work, seconds(wait), against, wait / later, "× the time", most=8)


def reading(rows: int = 500_000) -> Iterator[Result]:
    random = np.random.default_rng(0)
    numbers = pd.DataFrame(random.normal(size=(rows, 8))).add_prefix("x")
    survey = numbers.round(4).assign(
        year=random.integers(1990, 2020, rows),
        region=random.choice(["north", "south", "east", "west"], rows),
        wage=np.where(random.random(rows) < 0.1, np.nan, random.lognormal(size=rows).round(2)),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name, table in {"numbers": numbers, "numbers, text and gaps": survey}.items():
            table.to_csv(path, index=False)
            readers = (partial(reader, path) for reader in (pd.read_csv, cqreg.read_data))
            (theirs, ours), read = best_times(*readers)
            pd.testing.assert_frame_equal(read, table, check_exact=True)
            work, against = f"Reading {rows:,} rows of {name}", f"read_csv: {seconds(theirs)}"
            yield Result(work, seconds(ours), against, ours / theirs, "× the time")
