"""Run R's quantreg as a peer. Arrays travel as raw doubles, so both sides see the same data."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# With R's small default heap a full garbage collection falls inside many calls, and can make them
# four times as long. Nor should the memory that it frees go back to the system between calls.
_ROOMY = {
    "R_VSIZE": "1G",
    "R_NSIZE": "8M",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": "4000000000",
}

_PREAMBLE = """
suppressMessages(library(quantreg))
options(warn = -1)
load_array <- function(name, shape) {
  values <- readBin(name, "double", prod(shape))
  if (length(shape) > 1) array(values, shape) else values
}
report <- function(...) cat(gsub("NA|NaN", "NaN", sprintf("%.17g", c(...))), sep = ",")
"""
_TRIAL = """
x <- matrix(rnorm(4000 * 60), 4000)
y <- rnorm(4000)
report(min(replicate(10, system.time(rq.fit.fnb(x, y, 0.5))[["elapsed"]])))
"""


@cache
def version() -> str | None:
    """The version of quantreg, or None where R or the package is not installed."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("quantreg")))']
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout or None


def blas() -> str:
    """The library that R uses. With the reference one, dense wide fits take twice as long."""
    command = ["Rscript", "-e", 'cat(extSoftVersion()["BLAS"])']
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@cache
def best_kernel() -> str:
    """OpenBLAS takes a slower kernel on a processor newer than itself, so each is tried."""
    times = {}
    for kernel in ("", "Haswell", "SkylakeX"):
        with suppress(subprocess.CalledProcessError):  # The processor lacks its instructions.
            times[kernel] = _run(_TRIAL, None, {}, kernel)[0]
    return min(times, key=times.get)


def environment(kernel: str) -> dict[str, str]:
    """For a peer's process: one thread, ample memory, and this kernel of OpenBLAS, if any."""
    settings = {**os.environ, **ONE_THREAD, **_ROOMY, "OPENBLAS_CORETYPE": kernel}
    return {name: value for name, value in settings.items() if value}


def run(code: str, timeout: float | None = None, **arrays: Any) -> np.ndarray:
    """Run `code`, in which the arrays are variables; return the numbers that it `report`s."""
    return _run(code, timeout, arrays, best_kernel())


def _run(code: str, timeout: float | None, arrays: dict[str, Any], kernel: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        lines = [_PREAMBLE]
        for name, values in arrays.items():
            values = np.atleast_1d(np.asarray(values, float))
            values.ravel(order="F").tofile(Path(folder, name))
            shape = ", ".join(map(str, values.shape))
            lines.append(f'{name} <- load_array("{name}", c({shape}))')
        Path(folder, "script.R").write_text("\n".join([*lines, code]))
        done = subprocess.run(
            ["Rscript", "script.R"],
            cwd=folder,
            env=environment(kernel),
            capture_output=True,
            text=True,
            timeout=timeout,
            check=True,
        )
    return np.array(json.loads(f"[{done.stdout.splitlines()[-1]}]"), float)
