"""Time cqreg and its peers on the same data. Run it on an otherwise idle machine.

Each part replaces its own rows in the tables as soon as it ends.
"""

import argparse
import os
import platform
import time
import warnings
from collections.abc import Iterator
from importlib import metadata

import pandas as pd
from threadpoolctl import threadpool_limits

import cqreg
from benchmarks import r
from benchmarks.output import RESULTS
from benchmarks.speed import (
    absorbed,
    analyses,
    distributions,
    growth,
    ivqr,
    overheads,
    selection,
    single_fits,
    width,
)

PARTS = {
    "engel": analyses.engel,
    "walk": analyses.walk,
    "cold": single_fits.small,
    "large": single_fits.large,
    "quantiles": single_fits.many_quantiles,
    "dummies": single_fits.dummies,
    "absorbed": absorbed.fits,
    "bootstrap": analyses.bootstrap,
    "residual": analyses.residual,
    "threads": analyses.threads,
    "rows": growth.rows,
    "pairwise": growth.pairwise,
    "ivqr": ivqr.fits,
    "selection": selection.fits,
    "distributions": distributions.fits,
    "effects": width.effects,
    "columns": width.columns,
    "grid": width.grid,
    "start": overheads.start_up,
    "reading": overheads.reading,
}


def _versions() -> Iterator[tuple[str, str]]:
    yield "Machine", f"{platform.machine()}, {os.cpu_count()} cores"
    yield "Python", platform.python_version()
    yield "R's quantreg", r.version() or "absent"
    if r.version():
        yield "R's BLAS", "/".join(r.blas().split("/")[-2:])
        yield "The peers' OpenBLAS kernel", r.best_kernel() or "its own choice"
    for package in ("numpy", "numba", "pandas", "statsmodels", "pinball-qr", "pyqreg2"):
        try:
            yield package, metadata.version(package)
        except metadata.PackageNotFoundError:
            yield package, "absent"


def _replace_rows(name: str, part: str, rows: list[dict[str, str]]) -> None:
    file = RESULTS / f"{name}.csv"
    old = pd.read_csv(file, dtype=str)
    table = pd.concat([old[old["Part"] != part], pd.DataFrame(rows).assign(Part=part)])
    order = table["Part"].map(list(PARTS).index).to_numpy().argsort(kind="stable")
    table.iloc[order].to_csv(file, index=False)


def _run(part: str, save: bool) -> None:
    results, started = [], time.perf_counter()
    for result in PARTS[part]():
        print(" | ".join(result.line().values()), flush=True)
        results.append(result)
    print(f"{part} took {time.perf_counter() - started:.0f} s\n", flush=True)
    if save:
        _replace_rows("speed", part, [each.line() for each in results])
        _replace_rows(
            "speed-peers", part, [{"Work": x.work, **x.peers} for x in results if x.peers]
        )
        setup = pd.DataFrame(_versions(), columns=["Component", "Version"])
        setup.to_csv(RESULTS / "speed-setup.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--no-save", action="store_true", help="only print the results")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if r.version() and ("/blas/libblas" in r.blas() or "libRblas.so" in r.blas()):
        parser.error("R uses the reference BLAS, which would flatter cqreg. Install OpenBLAS.")
    os.environ.update(r.ONE_THREAD)
    warnings.simplefilter("ignore", cqreg.CQRegWarning)
    cqreg.precompile()
    with threadpool_limits(1):
        for part in arguments.parts or PARTS:
            _run(part, not arguments.no_save)


if __name__ == "__main__":
    main()
