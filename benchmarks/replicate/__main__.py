"""Replicate the papers' tables and figures, and measure the size and coverage of inference."""

import argparse
import tempfile
from math import inf
from pathlib import Path

from benchmarks.output import RESULTS, publish
from benchmarks.replicate import (
    absorbed,
    assumptions,
    clusters,
    coverage,
    cqiv_2015,
    distributions,
    engel,
    first_stages,
    guide,
    inference,
    ivqr,
    pairwise,
    powell,
    propensity,
    rif,
    selection,
    short_panels,
    stata_2019,
    wang,
    zeros,
)
from benchmarks.replicate.simulation import Simulator
from benchmarks.replicate.surveys import DESIGNS

STUDIES = {
    "survey": coverage.study,
    "first-stages": first_stages.study,
    "zeros": zeros.study,
    "cqiv": cqiv_2015.study,
    "engel": engel.study,
    "stata": stata_2019.study,
    "wang": wang.study,
    "powell": powell.study,
    "pairwise": pairwise.study,
    "guide": guide.study,
    "propensity": propensity.study,
    "assumptions": assumptions.study,
    "inference": inference.study,
    "clusters": clusters.study,
    "ivqr": ivqr.study,
    "selection": selection.study,
    "absorbed": absorbed.study,
    "short-panels": short_panels.study,
    "rif": rif.study,
    "distributions": distributions.study,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.replicate", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="two samples each, to check the code")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; one a core by default")
    parser.add_argument("--output", type=Path, help="the folder to write to")
    parser.add_argument("--samples", type=int, help="samples in each cell")
    parser.add_argument("--reps", type=int, help="bootstrap replications in each sample")
    parts = parser.add_argument_group(
        "running survey, first-stages and zeros in parts",
        "The first three options may be repeated.",
    )
    parts.add_argument(
        "--estimator", action="append", choices=coverage.ESTIMATORS | first_stages.ESTIMATORS
    )
    parts.add_argument(
        "--design",
        action="append",
        choices=[*DESIGNS, *first_stages.DESIGNS, *zeros.CASES],
        metavar="NAME",
        help=f"one of {', '.join(DESIGNS | first_stages.DESIGNS)},"
        " or an outcome of zeros such as charity.gift",
    )
    parts.add_argument(
        "--size",
        action="append",
        type=int,
        choices={*coverage.SIZES, *first_stages.SIZES},
        help="times the usual rows",
    )
    parts.add_argument(
        "--seconds",
        type=float,
        default=inf,
        help="start no new sample of an estimator, design and size after this long",
    )
    parts.add_argument(
        "--cache",
        type=Path,
        help="a folder that keeps each sample's results, so that a later run goes on from them;"
        " empty it when the code changes",
    )
    parts.add_argument(
        "--merge",
        action="store_true",
        help="fit nothing, and make the tables from all that --cache holds for these --reps",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    if arguments.merge and not arguments.cache:
        parser.error("--merge needs --cache")
    only = {kind: vars(arguments)[kind] for kind in ("estimator", "design", "size")}
    only = {kind: choices for kind, choices in only.items() if choices}
    # Part of a study must not replace the table of the whole.
    whole = not (arguments.quick or only or arguments.seconds < inf)
    folder = arguments.output or (RESULTS if whole else Path(tempfile.mkdtemp()))
    simulator = Simulator(
        quick=arguments.quick,
        jobs=arguments.jobs,
        samples=arguments.samples,
        replications=arguments.reps,
        only=only,
        cache=arguments.cache,
        merge=arguments.merge,
        seconds=arguments.seconds,
    )
    for name in arguments.studies or STUDIES:
        publish(STUDIES[name](simulator), folder)
    print(f"Tables and figures are in {folder}")


if __name__ == "__main__":
    main()
