"""Time cqreg and its peers on the same data. Run it on an otherwise idle machine."""

import argparse
import json
import os
import platform
import warnings
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

import cqreg
from benchmarks import r
from benchmarks.output import RESULTS, Exhibits, publish
from benchmarks.speed import (
    absorbed,
    analyses,
    distributions,
    growth,
    ivqr,
    overheads,
    selection,
    single_fits,
)

_KEPT = Path("build", "speed")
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
    "start": overheads.start_up,
    "reading": overheads.reading,
}


def _versions() -> Iterator[tuple[str, str]]:
    yield "Machine", f"{platform.machine()}, {os.cpu_count()} cores"
    yield "Python", platform.python_version()
    yield "R's quantreg", r.version() or "absent"
    for package in ("numpy", "numba", "pandas", "statsmodels", "pinball-qr", "pyqreg2"):
        try:
            yield package, metadata.version(package)
        except metadata.PackageNotFoundError:
            yield package, "absent"


def _run(part: str) -> None:
    results = []
    for result in PARTS[part]():
        print(" | ".join(result.line().values()), flush=True)
        results.append({"line": result.line(), "peers": result.peers})
    _KEPT.mkdir(parents=True, exist_ok=True)
    (_KEPT / f"{part}.json").write_text(json.dumps(results))


def _exhibits() -> Exhibits:
    results = [x for part in PARTS for x in json.loads((_KEPT / f"{part}.json").read_text())]
    peers = ({"Work": x["line"]["Work"], **x["peers"]} for x in results if x["peers"])
    yield "speed", pd.DataFrame(x["line"] for x in results)
    yield "speed-peers", pd.DataFrame(peers)
    yield "speed-setup", pd.DataFrame(_versions(), columns=["Component", "Version"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument(
        "--merge",
        action="store_true",
        help=f"make the manual's tables from each part's last run, which {_KEPT} holds",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    os.environ.update(r.ONE_THREAD)
    warnings.simplefilter("ignore", cqreg.CQRegWarning)
    with threadpool_limits(1):
        for part in arguments.parts or ([] if arguments.merge else PARTS):
            _run(part)
    if arguments.merge or not arguments.parts:
        if missing := [part for part in PARTS if not (_KEPT / f"{part}.json").exists()]:
            parser.error(f"these parts have not been run: {', '.join(missing)}")
        publish(_exhibits(), RESULTS)


if __name__ == "__main__":
    main()
