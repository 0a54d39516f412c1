"""How intervals cover by the shape of their bootstrap draws: the basis of those warnings.

Run with ``python -m benchmarks.draw_shapes``.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import cqreg
from benchmarks.replicate.surveys import CENSORED
from cqreg._fit.support import Shape

_BINS = {
    "offset": [0, 0.5, 1, 1.25, np.inf],
    "wildness": [0, 1.5, 2, np.inf],
    "split": [0, 0.75, 0.85, 1],
}


def fits(samples: int = 45, reps: int = 100) -> Iterator[pd.DataFrame]:
    """Default fits at each design's four quantiles nearest the limit, a row for each term."""
    for name, design in CENSORED.items():
        levels = design.quantiles[-4:] if design.left is None else design.quantiles[:4]
        for seed in range(1000, 1000 + samples):
            model = cqreg.cqiv(design.formula, design.sample(seed), **design.options)
            res = model.fit(levels, reps=reps, cluster=design.cluster)
            for q in levels:
                one = res[q]
                shape = Shape.of(one.draws.to_numpy(), one.params.to_numpy())
                miss = (one.params - design.coefficients(q)).reindex(one.params.index)
                columns = {"design": name, "q": q, "miss": miss, "error": one.bse, **vars(shape)}
                yield pd.DataFrame(columns).dropna(subset=["miss", "offset"]).reset_index()


def table(terms: pd.DataFrame) -> pd.DataFrame:
    spread = terms.groupby(["design", "q", "index"])["miss"].transform("std")
    terms = terms.assign(
        covers=terms["miss"].abs() <= 1.96 * terms["error"], ratio=terms["error"] / spread
    )
    parts = {
        measure: terms.groupby(pd.cut(terms[measure], bins), observed=False).agg(
            count=("covers", "size"), coverage=("covers", "mean"), error_ratio=("ratio", "median")
        )
        for measure, bins in _BINS.items()
    }
    return pd.concat(parts)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cqreg.CQRegWarning)
    print(table(pd.concat(fits(), ignore_index=True)).round(2))
